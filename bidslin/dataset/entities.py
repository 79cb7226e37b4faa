"""The one entity matcher: BIDS names taken apart, compared and put together."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

Entities = Mapping[str, str]
Key = TypeVar("Key")
Member = TypeVar("Member")

_SHORT = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "resolution": "res",
    "density": "den",
    "description": "desc",
    "hemisphere": "hemi",
}
ACQUISITION = ("sub", "ses", "sample", "task", "acq", "ce", "rec", "dir", "run", "echo", "part", "chunk")
_LONG = {key: name for name, key in _SHORT.items() if key in ACQUISITION}
# Images that differ in one of these do not have the same elements, and never meet in a fit.
GEOMETRY = ("hemi", "space", "cohort", "res", "den", "atlas")
KNOWN = (*_SHORT, *ACQUISITION, *GEOMETRY, "desc")
STATED_LABEL = r" \(contrast-([A-Za-z0-9]+)\)"
_NUMERIC = ("run", "echo", "chunk", "res")
_ORDER = (*ACQUISITION, None, *GEOMETRY, "desc", "contrast", "stat")
_NATIVE_SPACES = (None, "T1w", "T2w", "anat", "func", "boldref", "sbref", "run", "session", "orig", "native",
                  "individual", "scanner", "fsnative", "ACPC")  # fmt: skip


@dataclass(frozen=True)
class File:
    """A file, with its BIDS name taken apart."""

    path: Path
    entities: Entities
    suffix: str
    extension: str


def short(name: str) -> str:
    """`subject` -> `sub`: the key as file names spell it."""
    return _SHORT.get(name, name)


def long(key: str) -> str:
    """`sub` -> `subject`: the key as pybids and Stats Models spell it."""
    return _LONG.get(key, key)


def parse_entities(stem: str) -> dict[str, str]:
    """The key-value pairs of a name such as `sub-01_task-faces`."""
    return dict(piece.split("-", 1) for piece in stem.split("_") if "-" in piece)


def parse(path: Path) -> File:
    """Take a file's BIDS name apart. Folders and link targets play no part."""
    head, _, last = path.name.rpartition("_")
    suffix, dot, extension = last.partition(".")
    return File(path, parse_entities(head), suffix, dot + extension)


def sidecar_of(path: Path) -> Path:
    """The JSON file that goes with an image or a table."""
    return path.with_name(path.name.split(".")[0] + ".json")


def comparable(key: str, value: str | None) -> str | None:
    """An entity's value in the form in which it is compared. Indices are numbers: run-01 is run-1."""
    if value and key in _NUMERIC and value.isdecimal():
        return str(int(value))
    return value


def same(key: str, first: str | None, second: str | None) -> bool:
    """Whether two values of an entity mean the same."""
    return first == second or comparable(key, first) == comparable(key, second)


def key_of(entities: Entities, keys: Iterable[str]) -> tuple[str | None, ...]:
    """The values of these entities, as a key to group by. Absent is a value like any other."""
    return tuple(comparable(key, entities.get(key)) for key in keys)


def group_by(members: Iterable[Member], key: Callable[[Member], Key]) -> dict[Key, list[Member]]:
    """The members by their key, all in order of appearance."""
    groups: dict[Key, list[Member]] = {}
    for member in members:
        groups.setdefault(key(member), []).append(member)
    return groups


def covers(general: Entities, specific: Entities, ignoring: Iterable[str] = ()) -> bool:
    """Whether `specific` has every entity of `general`, with the same value."""
    return all(same(key, value, specific.get(key)) for key, value in general.items() if key not in ignoring)


def accepts(key: str, wanted: Any, value: str | None) -> bool:
    """Whether an entity's value passes a filter.

    `wanted` is a label or a list of them; None stands for absent and "*" for any label.
    """
    options = wanted if isinstance(wanted, list | tuple) else [wanted]
    for option in options:
        if option is None or value is None:
            matched = option is value
        elif isinstance(option, int) and value.isdecimal():
            matched = option == int(value)
        else:
            matched = option == "*" or same(key, str(option).removeprefix(f"{key}-"), value)
        if matched:
            return True
    return False


def shared(many: Iterable[Entities]) -> dict[str, str]:
    """The entities that all have alike, in the first one's spelling."""
    first, *rest = many
    return {
        key: value for key, value in first.items() if all(same(key, value, other.get(key)) for other in rest)
    }


def is_native(entities: Entities) -> bool:
    """Whether the data lie in the subject's own space rather than a template's."""
    return entities.get("space") in _NATIVE_SPACES


@lru_cache(maxsize=256)
def _in_order(keys: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(sorted(keys, key=lambda key: _ORDER.index(key if key in _ORDER else None)))


def stem(entities: Entities) -> str:
    """Entities joined in their standard order, such as `sub-01_task-faces`."""
    return "_".join([f"{key}-{entities[key]}" for key in _in_order(tuple(entities))])


@lru_cache(maxsize=4096)
def label(name: str) -> str:
    """Camel case, in ASCII letters and digits: `trial_type.go_left` -> `trialTypeGoLeft`.

    A name may state its own label, which then stands for all before it: `CS+ (contrast-CSPlus)` -> `CSPlus`.
    """
    name = re.sub(f"^.*{STATED_LABEL}", r"\1", name, flags=re.DOTALL)
    plain = "".join(char for char in unicodedata.normalize("NFKD", name) if not unicodedata.combining(char))
    words = re.findall(r"[^\W_]+", plain) or [plain or name]
    joined = words[0] + "".join(word[0].upper() + word[1:] for word in words[1:])
    return re.sub(r"[^A-Za-z0-9]", lambda match: f"u{ord(match[0]):04x}", joined)


def natural(text: str) -> list[Any]:
    """A sort key under which run-2 comes before run-10."""
    return [int(piece) if index % 2 else piece for index, piece in enumerate(re.split(r"([0-9]+)", text))]
