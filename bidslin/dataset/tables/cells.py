"""What the cells of a covariate hold, numbers or text, and which of them are doubtful."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bidslin.dataset.tables.reader import Table, are_mostly_numbers
from bidslin.errors import InputError
from bidslin.stats.blocks import Array

_PLACEHOLDER = re.compile(
    r"[-\u2013\u2014?._*/]+|none|null|unknown|missing|n\.?[ad]\.?|not (available|applicable|known)|#\S+[!?]",
    re.IGNORECASE,
)
_MISSING_CODE = re.compile(r"-?(9{2,}|7{3,}|8{3,})|-9")
_MOST_DOUBTS = 5


@dataclass(frozen=True, eq=False)
class Entry:
    """A cell that is not n/a, with the `Levels` that its table's sidecars declare for the column."""

    table: Table
    column: str
    row: int
    levels: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        return self.table.columns[self.column][self.row] or ""

    @property
    def number(self) -> float | None:
        return self.table.number(self.text)

    @property
    def value(self) -> float | str:
        """The number if it is one, so that 1 and 1.0 compare equal, and else the text."""
        return self.text if self.number is None else self.number

    @property
    def is_declared(self) -> bool:
        """Whether the cell is one of the `Levels`."""
        if self.text in self.levels:
            return True
        return self.number is not None and self.number in map(self.table.number, self.levels)

    def __str__(self) -> str:
        return f"{self.table.place(self.row, self.column)}: '{self.text}'"


@dataclass(frozen=True)
class Reading:
    """How a covariate is read, as decided from the cells in use.

    `spellings` has the texts by their case-folded form, and is None for numbers. `numbers` are the distinct
    numbers, and `is_declared` says that all cells are among the `Levels`.
    """

    spellings: dict[str, str] | None = None
    numbers: frozenset[float] = frozenset()
    is_declared: bool = False
    doubts: list[str] = field(default_factory=list)

    def values(self, entries: Sequence[Entry | None]) -> Array:
        """Numbers with NaN, or text with None. Cells that had no say in the reading cannot upset it."""
        if self.spellings is None:
            return np.array([entry.number if entry else None for entry in entries], dtype=float)
        texts = [
            self.spellings.get(entry.text.casefold(), entry.text) if entry else None for entry in entries
        ]
        return np.array(texts, dtype=object)


def _spellings(entries: Iterable[Entry]) -> dict[str, str]:
    spellings: dict[str, str] = {}
    for entry in entries:
        first = spellings.setdefault(entry.text.casefold(), entry.text)
        if first != entry.text:
            raise InputError(
                f"{entry} and '{first}' differ only in letter case, and would be two groups. "
                "Spell them alike."
            )
    return spellings


def _doubts_of_text(entries: Sequence[Entry]) -> list[str]:
    numbers = sum(entry.number is not None for entry in entries)
    are_words_rare = 2 * numbers >= len(entries)
    doubts = {}
    for entry in entries:
        if entry.is_declared or entry.text in doubts:
            continue
        if _PLACEHOLDER.fullmatch(entry.text) or (_MISSING_CODE.fullmatch(entry.text) and not are_words_rare):
            problem = "looks like a missing value, but counts as a group"
        elif entry.levels:
            problem = "is not among the sidecar's Levels, and counts as a group"
        elif entry.number is None and are_words_rare:
            problem = "is a word among numbers, so each value counts as a group"
        else:
            continue
        doubts[entry.text] = f"{entry} {problem}. Write n/a for none, or list it under Levels in the sidecar"
    return list(doubts.values())


def _doubts_of_numbers(entries: Sequence[Entry]) -> list[str]:
    by_number: dict[float, Entry] = {}
    for entry in entries:
        by_number.setdefault(entry.table.number_at(entry.row, entry.column), entry)
    ordinary = [number for number in by_number if not _MISSING_CODE.fullmatch(f"{number:g}")]
    low, high = min(ordinary, default=-np.inf), max(ordinary, default=np.inf)
    declared = sum(entry.is_declared for entry in by_number.values())
    # Levels that cover only a few values annotate a continuous scale.
    are_codes = declared > len(by_number) / 2 and declared > 1
    doubts = []
    for number, entry in by_number.items():
        if max(low - number, number - high) > max(2 * (high - low), abs(number) / 2):
            doubts.append(
                f"{entry} is far outside the other values ({low:g} to {high:g}), and counts as a number. "
                "If it stands for a missing value, write n/a"
            )
        elif are_codes and not entry.is_declared:
            doubts.append(
                f"{entry} is not among the sidecar's Levels, so the column counts as numbers. "
                "Correct it, or add it to the Levels"
            )
    return doubts


def reading_of(entries: Sequence[Entry]) -> Reading:
    """Decide between numbers and text. A stray word among many numbers is an error, lest age be a factor."""
    doubts = []
    for table in {entry.table.path: entry.table for entry in entries}.values():
        doubts += table.doubts
    is_declared = all(entry.is_declared for entry in entries)
    distinct = {entry.text: entry for entry in entries}.values()
    words = [entry for entry in distinct if not entry.table.is_numeric(entry.text)]
    is_text_by_levels = bool(words) and is_declared
    if is_text_by_levels or not are_mostly_numbers(len(distinct) - len(words), len(distinct)):
        return Reading(_spellings(entries), doubts=doubts + _doubts_of_text(entries)[:_MOST_DOUBTS])
    doubts += _doubts_of_numbers(entries)[:_MOST_DOUBTS]
    numbers = frozenset(entry.number for entry in distinct if entry.number is not None)
    return Reading(None, numbers, is_declared, doubts)
