"""Counts, ranges and lists as they are written in a paper."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

from bidslin import errors

# An analysis may keep its sentences among a record's facts, under "Methods". Numbers that can differ between
# fits are pieces of their own, made by `figure`.
Piece = str | tuple[list[Any], str]
Sentence = str | Sequence[Piece]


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


def figure(number: float | Iterable[float], noun: str = "") -> Piece:
    """A piece of a sentence that may differ between fits: a number or several, with any noun they count."""
    return (list(number) if isinstance(number, Iterable) else [number], noun)


def merged(texts: Sequence[Sequence[Sentence]]) -> Iterator[str]:
    """The sentences of several fits, each once, with a range wherever their numbers differ."""
    alike: dict[tuple[str, ...], list[Sequence[Piece]]] = {}
    for sentence in chain.from_iterable(texts):
        pieces = [sentence] if isinstance(sentence, str) else sentence
        wording = tuple(piece if isinstance(piece, str) else piece[1] for piece in pieces)
        alike.setdefault(wording, []).append(pieces)
    for wording, variants in alike.items():
        text = ""
        for words, choices in zip(wording, zip(*variants)):
            if isinstance(choices[0], str):
                text += words
            else:
                numbers = [number for piece in choices for number in piece[0]]
                text += counted(numbers, words) if words else span(numbers)
        if len(variants) < len(texts):
            text = f"{text.removesuffix('.')} (in {len(variants)} of {len(texts)} fits)."
        yield text


def joined_pieces(items: Sequence[Sequence[Piece]]) -> list[Piece]:
    """The pieces of several phrases, as "a, b and c"."""
    pieces: list[Piece] = list(items[0])
    for number, item in enumerate(items[1:], 2):
        pieces += [" and " if number == len(items) else ", ", *item]
    return pieces
