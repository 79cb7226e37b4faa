"""Events files, checked against the run that they describe."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bidslin.dataset.entities import natural
from bidslin.dataset.tables.reader import Cell, Table, read_table, standard_name
from bidslin.errors import InputError, listing, nearest
from bidslin.notes import Notes

ONLY_CONDITION = "event"
_MOST_LIKELY_LEVELS = 20


@dataclass(frozen=True)
class EventRules:
    """How a task's events are read.

    `columns` hold the conditions, in place of `trial_type`. `spellings` respell codes, as `1.0` to `1`.
    `impulses` are the conditions that have no duration anywhere in the study.
    """

    columns: tuple[str, ...] = ()
    spellings: Mapping[str, str] = field(default_factory=dict)
    impulses: frozenset[str] = frozenset()


def plain_code(name: str) -> str:
    """A whole number without its decimals: `1.0` -> `1`. Other names stay, as 1.1 and 1.10 may differ."""
    return re.sub(r"^(-?[0-9]+)[.,]0{1,2}$|^(-?[0-9]+)\.0+$", r"\1\2", name)


def _likely_columns(table: Table) -> list[str]:
    """The columns that could hold conditions, having a few values that repeat. Those of words come first."""
    is_of_numbers = {}
    for column in table.columns:
        cells = [cell for cell in table.names(column) if cell is not None]
        n_levels = len(set(cells))
        if column not in ("onset", "duration") and 1 < n_levels < min(len(cells), _MOST_LIKELY_LEVELS + 1):
            is_of_numbers[column] = all(map(table.is_numeric, cells))
    return sorted(is_of_numbers, key=lambda column: is_of_numbers[column])


def _names_in(table: Table, column: str) -> list[Cell]:
    names = table.names(column)
    if names != list(table.columns[column]):
        table.doubts.append(
            f"'{min(table.maybe_names[column].values())}' in column '{column}' is taken as a condition's "
            "name. If it means that there is none, write n/a"
        )
    return names


def _crossed(table: Table, wanted: Sequence[str]) -> list[Cell]:
    """Each row's values in these columns, joined by `_`; None if it lacks any of them."""
    columns = []
    for name in wanted:
        column = table.spelling(name) or table.spelling(standard_name(name))
        if column is None:
            raise InputError(
                f"{table.path}: has no column '{name}' for --condition-column. {nearest(name, table.columns)}"
            )
        columns.append(_names_in(table, column))
    crossed: list[Cell] = []
    meanings: dict[str, list[str]] = {}
    for cells in zip(*columns):
        values = [plain_code(cell) for cell in cells if cell is not None]
        name = "_".join(values)
        if len(values) == len(cells) and meanings.setdefault(name, values) != values:
            raise InputError(
                f"{table.path}: {meanings[name]} and {values} would both be the condition '{name}'. "
                "Give the columns of --condition-column in another order."
            )
        crossed.append(name if len(values) == len(cells) else None)
    return crossed


def read_events(path: Path | None, rules: EventRules | None = None) -> Table | None:
    """Read an events file, with its conditions in `trial_type`; None where there are no events.

    If no column gives conditions, all events are one condition.
    """
    rules = rules or EventRules()
    table = read_table(path) if path else None
    if table is None or not table.columns:
        return None
    table.require("onset", "duration")
    if not len(table):
        return None
    names = []
    if rules.columns:
        names = _crossed(table, rules.columns)
    elif "trial_type" in table.columns:
        names = _names_in(table, "trial_type")
    if not (rules.columns or any(names)):
        names = [ONLY_CONDITION] * len(table)
        doubt = f"{table.path.name} gives no trial_type: all events are one condition, '{ONLY_CONDITION}'"
        if likely := _likely_columns(table):
            doubt += f". If the conditions are in {listing(likely, 8)}, say so with --condition-column"
        table.doubts.append(doubt)
    for name in sorted(rules.spellings.keys() & set(names)):
        table.doubts.append(f"the code {name} is taken as {rules.spellings[name]}, as other events spell it")
    table.columns["trial_type"] = [name and rules.spellings.get(name, name) for name in names]
    return table


def without_duration(table: Table) -> set[str]:
    """The conditions none of whose events has a duration."""
    rows = zip(table.columns["trial_type"], table.columns["duration"])
    return set(conditions(table)) - {name for name, duration in rows if duration is not None}


def note_unused_modulation(table: Table, model_text: str, notes: Notes) -> None:
    """Point out a `modulation` column that the model does not name, since nilearn would apply it unasked."""
    column = table.spelling("modulation")
    if column is None or "modulation" in model_text.lower():
        return
    if any(cell is not None and table.number(cell) != 1 for cell in table.columns[column]):
        notes.tell(
            f"the events' column '{column}' is not used: every event has the height 1. "
            f"To fit its slope, give --modulator {column}"
        )


def conditions(table: Table) -> list[str]:
    """The distinct values of `trial_type`, in order."""
    return sorted({cell for cell in table.columns["trial_type"] if cell is not None}, key=natural)


def excuse_unneeded(table: Table, is_needed: Callable[[str], bool]) -> None:
    """Mend, with a doubt, the times that cannot be read in rows whose condition no contrast needs."""
    for column, stand_in, outcome in (("onset", None, "is left out"), ("duration", "0", "is an impulse")):
        cells = list(table.columns[column])
        for row, (cell, condition) in enumerate(zip(cells, table.columns["trial_type"])):
            if cell is None:
                continue
            number = table.number(cell)
            is_unreadable = number is None or (column == "duration" and number < 0)
            if is_unreadable and not (condition is not None and is_needed(condition)):
                cells[row] = stand_in
                table.doubts.append(
                    f"'{cell}' is no {column} ({table.path.name}, line {table.lines[row]}); as no contrast "
                    f"needs that event, it {outcome}"
                )
        table.columns[column] = cells


def check_events(table: Table, run_end: float, notes: Notes) -> None:
    """Refuse events that cannot belong to a run ending at `run_end` seconds, and note doubtful ones."""
    onsets, durations = table.numbers("onset"), table.numbers("duration")
    lines = np.array(table.lines)
    if (durations < 0).any():
        row = int(np.argmax(durations < 0))
        raise InputError(f"{table.place(row, 'duration')}: is negative. Write 0 for an impulse.")
    known, lengths = onsets[np.isfinite(onsets)], durations[np.isfinite(durations)]
    late = onsets >= run_end
    mostly_late = len(known) > 0 and late.sum() >= len(known) / 2
    if mostly_late and 10 * run_end < known.max() < 2000 * run_end:
        raise InputError(
            f"{table.path}: onsets reach {known.max():g} in a run of {run_end:g} s, so they seem to be in "
            "milliseconds. Give onsets and durations in seconds."
        )
    if len(known) and late.sum() == len(known):
        raise InputError(
            f"{table.path}: every event starts after the run's end at {run_end:g} s. "
            "Count onsets in seconds from the first volume, and check RepetitionTime."
        )
    if len(lengths) > 1 and np.median(lengths) > run_end:
        raise InputError(
            f"{table.path}: most durations outlast the run of {run_end:g} s, "
            "so they seem to be in milliseconds. "
            "Give them in seconds."
        )
    for doubt in table.doubts:
        notes.warn(doubt)
    name = table.path.name
    if late.any():
        notes.warn(
            f"{late.sum()} event(s) start after the run's end at {run_end:g} s and have no effect "
            f"({name}, line {listing(lines[late], 5)})"
        )
    rows = list(zip(*table.columns.values()))
    counts = Counter(rows)
    if repeated := [line for line, row in zip(lines, rows) if counts[row] > 1]:
        notes.warn(f"duplicate events add up ({name}, line {listing(repeated, 6)})")
    if untyped := [line for line, cell in zip(lines, table.columns["trial_type"]) if cell is None]:
        notes.tell(f"events with trial_type n/a belong to no condition ({name}, line {listing(untyped, 5)})")
    spellings = Counter(condition.casefold() for condition in conditions(table))
    if alike := [condition for condition in conditions(table) if spellings[condition.casefold()] > 1]:
        notes.warn(f"conditions {listing(alike)} differ only in letter case, and are kept apart ({name})")
