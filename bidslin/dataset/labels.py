"""File labels for names whose usual label would be shared with another name, or be too long."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable

from bidslin.dataset.entities import STATED_LABEL, label

# With its statistic, extension and temporary prefix, a file name must stay within 255 bytes.
LONGEST_STEM = 190
_READABLE_LENGTH = 32
_SIGNS = {"+": "plus", "-": "minus", "\u2212": "minus", "<": "less", ">": "more", "%": "percent"}
# A hyphen between two words is no sign.
_SIGN = re.compile(r"[+<>%\u2212]|(?<![^\W_])-|-(?![^\W_])")
_CYRILLIC = dict(zip("абвгдеёзийклмнопрстуфыэі", "abvgdeezijklmnoprstufyei"))
_CYRILLIC |= dict(zip("жхцчшщюяїє", ["zh", "kh", "ts", "ch", "sh", "shch", "yu", "ya", "yi", "ye"]))


def checksum(text: str) -> str:
    """Eight hexadecimal digits that depend on the exact text alone."""
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def folded_label(name: str) -> str:
    """A name's label, as a file system that ignores letter case sees it."""
    return label(name).casefold()


def short_label(name: str) -> str:
    """A label of at most 40 characters: the name's beginning in Latin letters, and its checksum."""
    latin = "".join(_CYRILLIC.get(char.lower(), char) for char in name)
    readable = re.sub(r"[uU][0-9a-f]{4}", "", label(latin))
    return readable[:_READABLE_LENGTH] + checksum(name)


def with_label(name: str, wanted: str) -> str:
    """The name, stating its label if that is not the usual one: `CS+ (contrast-CSPlus)`."""
    return name if label(name) == wanted else f"{name} (contrast-{wanted})"


def without_label(name: str) -> str:
    """The name as the events spell it: `CS+` for `CS+ (contrast-CSPlus)`."""
    return re.sub(STATED_LABEL, "", name)


def label_among(name: str, contrasts: Iterable[str]) -> str:
    """The label of the contrast that a name means. `CS-` is not `CS` if there is a contrast of that name."""
    return label(next((each for each in contrasts if without_label(each) == name), name))


def _clashing(spellings: dict[str, str]) -> list[str]:
    counts = Counter(map(folded_label, spellings.values()))
    return [name for name, spelling in spellings.items() if counts[folded_label(spelling)] > 1]


def distinct_spellings(names: Iterable[str]) -> dict[str, str]:
    """For each name, a text to make its label of, so that no two labels are alike in any letter case.

    That is the name itself where possible. Otherwise signs are spelled out, or else a checksum is added.
    The order of the names plays no part.
    """
    spellings = {name: name for name in names}
    in_need = _clashing(spellings)
    for name in in_need:
        spellings[name] = _SIGN.sub(lambda sign: f"_{_SIGNS[sign[0]]}_", name)
    for name in set(in_need).intersection(_clashing(spellings)):
        spellings[name] = f"{name}_{checksum(name)}"
    return spellings
