"""The variables of one run: its events, confounds and physiological recordings."""

from functools import cache
from pathlib import Path

import numpy as np

from bidslin.dataset.runs.run import Run
from bidslin.dataset.runs.timing import Metadata, Timing, number
from bidslin.dataset.tables.confounds import Confounds
from bidslin.dataset.tables.reader import Table, read_table
from bidslin.design.variables import Usage, Variable, VariableLookup, Variables
from bidslin.errors import InputError, listing
from bidslin.notes import Notes
from bidslin.stats.blocks import Array


def _in_time(table: Table) -> Array:
    """The events in order of time, so that the order of the file's rows changes nothing."""
    kinds = np.array([cell or "" for cell in table.columns["trial_type"]])
    return np.lexsort((kinds, table.numbers("duration"), table.numbers("onset")))


def _events(table: Table, order: Array) -> VariableLookup:
    onsets, durations = table.numbers("onset"), table.numbers("duration")

    def get(name: str) -> Variable | None:
        if (column := table.spelling(name)) is None:
            return None
        values = table.text(column) if column == "trial_type" else table.values(column)
        return Variable(values[order], onsets[order], durations[order], np.arange(len(order)), of_task=True)

    return VariableLookup(lambda: [name for name in table.columns if name not in ("onset", "duration")], get)


def _confounds(confounds: Confounds, timing: Timing) -> VariableLookup:
    def get(name: str) -> Variable | None:
        if not confounds.spelling(name):
            return None
        return Variable.sampled(confounds.column(name), timing.starts, timing.repetition_time)

    return VariableLookup(lambda: confounds.names, get)


def _recordings(run: Run) -> VariableLookup:
    @cache
    def columns() -> dict[str, tuple[Path, Metadata]]:
        """The recording that holds each column."""
        found = {}
        for path, metadata in run.recordings():
            for name in metadata["Columns"][0] if "Columns" in metadata else []:
                found[str(name)] = (path, metadata)
        return found

    def get(name: str) -> Variable | None:
        if name not in columns():
            return None
        path, metadata = columns()[name]
        rate, start = number(metadata, "SamplingFrequency"), number(metadata, "StartTime")
        if not rate or rate < 0 or start is None:
            raise InputError(f"{path}: its sidecar needs SamplingFrequency and StartTime. Add them.")
        values = read_table(path, metadata["Columns"][0]).numbers(name)
        if not len(values):
            raise InputError(f"{path}: is empty. Fetch or make the file again.")
        return Variable.sampled(values, start + np.arange(len(values)) / rate, 1 / rate)

    return VariableLookup(lambda: list(columns()), get)


def run_variables(
    run: Run, confounds: Confounds | None, timing: Timing, usage: Usage, notes: Notes
) -> Variables:
    """A run's variables. A name is sought in its events, then its confounds, then its recordings."""
    lookups = []
    table = run.events
    if table is not None:
        order = _in_time(table)
        lookups.append(_events(table, order))
    if confounds:
        lookups.append(_confounds(confounds, timing))
    lookups.append(_recordings(run))
    variables = Variables(lookups, timing, usage, notes)
    variables.entities = run.entities
    variables.aliases = confounds.modern_names if confounds else {}
    if table is not None:
        lines = np.array(table.lines)[order]
        if np.isfinite(table.numbers("duration")).any():
            kinds = table.text("trial_type")[order]
            variables.is_impulse = np.array([kind in run.event_rules.impulses for kind in kinds])
        variables.row_name = lambda rows: f"{table.path}, line {listing(sorted(lines[rows]), 5)}"
    return variables
