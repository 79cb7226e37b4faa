"""Counts, ranges and lists as they are written in a paper."""

import re
from collections.abc import Iterable, Sequence

from bidslin import errors

_NUMBER = re.compile(r"(?<![\w.])(\d+(?:\.\d+)?)(?!\w|\.\d)")


def _rounded(value: float) -> str:
    return str(int(value)) if value == int(value) else f"{value:.4g}"


def span(values: Iterable[float]) -> str:
    """The range of the values: "2", or "1.5 to 2"."""
    ordered = sorted(values)
    least, most = _rounded(ordered[0]), _rounded(ordered[-1])
    return least if least == most else f"{least} to {most}"


def counted(counts: int | Iterable[int], noun: str) -> str:
    """A count, or a range of counts, with its noun: "1 run", "2 to 3 runs"."""
    ordered = sorted([counts] if isinstance(counts, int) else counts)
    least, most = ordered[0], ordered[-1]
    words = errors.counted(most, noun)
    return words if least == most else f"{least} to {words}"


def joined(items: Iterable[str], most: int = 40, word: str = "and") -> str:
    """The distinct items as "a, b and c". Those beyond `most` are counted."""
    shown = list(dict.fromkeys(items))
    if len(shown) > most + 1:
        shown = [*shown[:most], f"{len(shown) - most} more"]
    if len(shown) < 2:
        return "".join(shown)
    return f"{', '.join(shown[:-1])} {word} {shown[-1]}"


def merged(texts: Sequence[str]) -> list[str]:
    """The sentences of several fits' texts, each once, with a range wherever their numbers differ."""
    alike: dict[tuple[str, ...], list[list[str]]] = {}
    for text in texts:
        for sentence in re.split(r"(?<=\.) (?=[A-Z])", text):
            pieces = _NUMBER.split(sentence)  # Words and numbers alternate.
            wording = tuple(re.sub(r"s\b", "", words) for words in pieces[::2])  # Plurals do not count.
            alike.setdefault(wording, []).append(pieces)
    sentences = []
    for variants in alike.values():
        pieces = []
        for index, choices in enumerate(zip(*variants)):
            if index % 2 and len(set(choices)) > 1:
                pieces.append(span(map(float, choices)))
            else:
                pieces.append(max(choices, key=len))
        sentence = "".join(pieces)
        if len(variants) < len(texts):
            sentence = f"{sentence.removesuffix('.')} (in {len(variants)} of {len(texts)} fits)."
        sentences.append(sentence)
    return sentences
