"""The one table reader: events, confounds, participants, scans, sessions and atlas names."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import zip_longest
from pathlib import Path

import numpy as np

from bidslin import limits
from bidslin.dataset.text import read_text
from bidslin.errors import InputError, listing
from bidslin.stats.blocks import Array

_MISSING = frozenset(("", "n/a", "N/A", "n/A", "N/a", "NA", "na", "NaN", "nan", "NAN", "#N/A", "<NA>"))
_STANDARD_NAMES = (
    "onset",
    "duration",
    "trial_type",
    "participant_id",
    "session_id",
    "filename",
    "index",
    "name",
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DIGITS_AND_SIGNS = re.compile(r"[0-9.eE+-]*")
_COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+", re.ASCII)
# Blank lines, comments and Excel's hint of the separator may stand above the header.
_PREAMBLE = re.compile(r'[\s,;]*|#[^\t]*\s*|"?sep=.?"?\s*')
# A line with one of these is a table's header, whatever stands above it.
_KEY_COLUMNS = frozenset(("onset", "participant_id", "session_id", "filename", "trans_x", "index"))
_MOST_TITLE_LINES = 10
# Among numbers these mean n/a, but they are also names: negative affect, or a syllable.
_MAY_BE_NAMES = ("NA", "na")
_BOOLEANS = {"true": 1.0, "false": 0.0}
Cell = str | None


def are_mostly_numbers(numeric: int, distinct: int) -> bool:
    """Whether a column is meant as numbers, when `numeric` of its `distinct` cells are."""
    return numeric == distinct or numeric >= max(3, 0.6 * distinct)


def _plain_numbers(cells: Sequence[Cell]) -> Array | None:
    """All cells at once, if each is missing or a finite number in digits with a decimal point."""
    if not _DIGITS_AND_SIGNS.fullmatch("".join(filter(None, cells))):
        return None
    try:
        numbers = np.array([np.nan if cell is None else float(cell) for cell in cells])
    except ValueError:
        return None
    return None if np.isinf(numbers).any() else numbers


@dataclass(frozen=True)
class Table:
    """A table whose cells are text, or `None` where missing.

    `lines` are the rows' places in the file, and `doubts` are warnings about how it was read.
    `maybe_names` has, by column and row, the missing cells that could also be names, such as `NA`.
    """

    path: Path
    columns: dict[str, Sequence[Cell]]
    lines: list[int]
    doubts: list[str] = field(default_factory=list)
    maybe_names: dict[str, dict[int, str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int, column: str) -> str:
        """Where a cell is, for messages."""
        return f"{self.path}, column '{column}', row {row + 1} (line {self.lines[row]})"

    def spelling(self, name: str) -> str | None:
        """The column of this name, or else the only one that differs from it in letter case alone."""
        if name in self.columns:
            return name
        alike = [column for column in self.columns if column.casefold() == name.casefold()]
        return alike[0] if len(alike) == 1 else None

    def require(self, *names: str) -> None:
        """Raise an error unless the table has these columns."""
        if absent := [name for name in names if name not in self.columns]:
            raise InputError(
                f"{self.path}: has no column {' or '.join(map(repr, absent))}; its first line gives "
                f"{listing(map(repr, self.columns), 8)}. The first line must name the columns."
            )

    @cached_property
    def _has_decimal_commas(self) -> bool:
        with_comma = (cell for column in self.columns.values() for cell in column if cell and "," in cell)
        return any(_COMMA_NUMBER.fullmatch(cell) and not _THOUSANDS.fullmatch(cell) for cell in with_comma)

    def number(self, cell: str) -> float | None:
        """The number that a cell of this table spells, if any."""
        cell = cell.replace("\u2212", "-")
        if _COMMA_NUMBER.fullmatch(cell) and self._has_decimal_commas:
            cell = cell.replace(",", ".")
        if not _NUMBER.fullmatch(cell):
            return _BOOLEANS.get(cell.lower())
        number = float(cell)
        return number if math.isfinite(number) else None

    def is_numeric(self, cell: str) -> bool:
        """Whether a cell is meant as a number, even one whose comma is unclear."""
        return self.number(cell) is not None or bool(_THOUSANDS.fullmatch(cell))

    def number_at(self, row: int, column: str) -> float:
        """A cell as a number, NaN where missing. Anything else that is no number is an error."""
        cell = self.columns[column][row]
        if cell is None:
            return np.nan
        if (number := self.number(cell)) is not None:
            return number
        if _THOUSANDS.fullmatch(cell):
            problem = "could have a decimal comma or a thousands separator"
        else:
            problem = "is not a number"
        raise InputError(
            f"{self.place(row, column)}: '{cell}' {problem}. "
            "Write plain numbers with a decimal point, and n/a for none."
        )

    def numbers(self, column: str) -> Array:
        """A column as numbers, NaN where missing. Anything else that is no number is an error."""
        plain = _plain_numbers(self.columns[column])
        if plain is not None:
            return plain
        return np.array([self.number_at(row, column) for row in range(len(self))], dtype=float)

    def text(self, column: str) -> Array:
        """A column as text, None where missing."""
        return np.array(list(self.columns[column]), dtype=object)

    def names(self, column: str) -> list[Cell]:
        """A column whose cells name things. `NA` is a name there, unless all others are numbers."""
        cells = list(self.columns[column])
        present = [cell for cell in cells if cell is not None]
        if not present or not all(map(self.is_numeric, present)):
            for row, name in self.maybe_names.get(column, {}).items():
                cells[row] = name
        return cells

    def values(self, column: str) -> Array:
        """A column as numbers if it holds numbers, else as text.

        A stray word among many numbers is an error, lest an age become a factor.
        """
        plain = _plain_numbers(self.columns[column])
        if plain is not None:
            return plain
        cells = {cell for cell in self.columns[column] if cell is not None}
        if are_mostly_numbers(sum(map(self.is_numeric, cells)), len(cells)):
            return self.numbers(column)
        return self.text(column)


def _separator(header: str) -> str | None:
    if "\t" in header.strip():
        return "\t"
    unquoted = re.sub(r'"[^"]*"', "", header)
    commonest = max(";,|", key=unquoted.count)
    return commonest if commonest in unquoted else None


def _split(lines: list[str], separator: str, path: Path) -> list[tuple[int, list[str]]]:
    """Split lines into cells, minding quotation marks. Each row comes with the index of its line."""
    if not any('"' in line for line in lines):
        return [(number, line.split(separator)) for number, line in enumerate(lines)]
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        rows = [(reader.line_num - 1, row) for row in reader]
        # A lone quote mark would swallow the rows after it.
        if not any("\n" in cell and separator in cell for _, row in rows for cell in row):
            return rows
    except csv.Error:
        pass
    if separator != "\t":
        raise InputError(
            f"{path}: a quotation mark is not closed. Close it, or save the table tab-separated."
        )
    unquoted = [[re.sub(r'^\s*"(.*)"\s*$', r"\1", cell) for cell in line.split("\t")] for line in lines]
    return list(enumerate(unquoted))


@lru_cache(maxsize=4096)
def standard_name(name: str) -> str:
    """A standard column's name as BIDS spells it: `trial_type` for `Trial Type`. Others stay as they are."""
    folded = re.sub(r"[\s_-]+", "", name).lower()
    return next((known for known in _STANDARD_NAMES if known.replace("_", "") == folded), name)


def _column_names(header: list[str]) -> list[str]:
    """A header's names, with `Onset` as `onset`. An exact name beats a near one, which keeps its spelling."""
    names = []
    for name in header:
        standard = standard_name(name)
        rivals = (
            {other for other in header if standard_name(other) == standard} if standard != name else {name}
        )
        closest = {other for other in rivals if other.lower() == standard} or rivals
        names.append(standard if standard not in header and closest == {name} else name)
    return names


def _filled_cells(line: str, separator: str | None) -> list[str]:
    cells = [cell.strip(' "') for cell in line.split(separator)]
    return [cell for cell in cells if cell]


def _title_lines(lines: list[str]) -> int:
    """How many lines stand above the header."""
    top = lines[: _MOST_TITLE_LINES + 1]
    for number, line in enumerate(top):
        cells = _filled_cells(line, _separator(line))
        # A title may hold the word "onset" too, but lacks the separator of the rows below it.
        is_prose = _separator(line) is None and len(cells) > 1 and any(map(_separator, top[number + 1 :]))
        is_prose = is_prose and not {"onset", "duration"} <= set(map(standard_name, cells))
        if not is_prose and _KEY_COLUMNS.intersection(map(standard_name, cells)):
            is_data = any(_NUMBER.fullmatch(cell) for cell in cells)
            return 0 if is_data else number
    # Other headers are known by being several words below lines of a single cell.
    for number, line in enumerate(top):
        cells = _filled_cells(line, _separator(line) or "\t")
        if len(cells) > 1:
            return 0 if any(_NUMBER.fullmatch(cell) or cell in _MISSING for cell in cells) else number
    return 0


def read_table(path: Path, header: Sequence[str] | None = None) -> Table:
    """Read a table, whatever its separator and encoding.

    `header` names the columns of a file that has no line for them.
    """
    text, guessed = read_text(path, limits.TABLE_BYTES)
    doubts = [f"{path} is not UTF-8 and was read as Windows-1252; check accented names"] if guessed else []
    lines = text.split("\n")
    first = next((number for number, line in enumerate(lines) if not _PREAMBLE.fullmatch(line)), None)
    if first is None:
        return Table(path, {}, [], doubts)
    if header is None and (n_titles := _title_lines(lines[first:])):
        first += n_titles
        doubts.append(f"{path}: the column names are in line {first + 1}; the title above them was skipped")
    lines = lines[first:]
    separator = _separator(lines[0]) if header is None else "\t"
    if separator is None and all(len(line.split()) in (0, len(lines[0].split())) for line in lines):
        # The columns are separated by spaces.
        lines = ["\t".join(line.split()) for line in lines]
    rows = []
    for offset, raw_cells in _split(lines, separator or "\t", path):
        row = list(map(str.strip, raw_cells))
        if any(row):
            rows.append((first + offset + 1, row))
    names = list(header or ())
    if header is None and rows:
        _, first_row = rows.pop(0)
        names = _column_names(first_row)
    limits.check(
        len(names), limits.TABLE_COLUMNS, f"{path}: columns", "Check that the table is not transposed."
    )
    while names and not names[-1]:
        names.pop()
    for line, row in rows:
        if any(row[len(names) :]):
            raise InputError(
                f"{path}, line {line}: has more cells than the {len(names)} that the first line names. "
                "Start with one line of column names, and separate cells with tabs."
            )
    if short := [line for line, row in rows if len(row) < len(names)]:
        doubts.append(
            f"{path}: line {listing(short, 5)} has too few cells; the last columns were taken as n/a"
        )
    columns: dict[str, Sequence[Cell]] = {}
    maybe_names: dict[str, dict[int, str]] = {}
    by_column = zip_longest(names, *(row[: len(names)] for _, row in rows), fillvalue="")
    for name, *written in by_column:
        cells: Sequence[Cell] = written
        if not _MISSING.isdisjoint(written):
            cells = [None if cell in _MISSING else cell for cell in written]
            for number, cell in enumerate(written):
                if cell in _MAY_BE_NAMES:
                    maybe_names.setdefault(name, {})[number] = cell
        if name and columns.setdefault(name, cells) != cells:
            raise InputError(f"{path}: two columns are called '{name}'. Rename or remove one.")
    return Table(path, columns, [line for line, _ in rows], doubts, maybe_names)
