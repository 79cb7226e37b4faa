"""One variable: its values, their times and their levels."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bidslin import limits
from bidslin.dataset.entities import group_by, natural
from bidslin.errors import InputError
from bidslin.model.names import level_name
from bidslin.stats.blocks import Array


def levels_in(values: Iterable[Any]) -> list[str]:
    """The names of the distinct values: numbers by size, and text in natural order (mg5 before mg10)."""
    found = set(values)
    if any(isinstance(value, str) for value in found):
        return sorted(set(map(level_name, found)), key=natural)
    return [level_name(value) for value in sorted(found)]


@dataclass(frozen=True)
class Variable:
    """Values that each hold from an onset for a duration: events, or the samples of a dense series.

    Values are numbers with NaN, or text with None. `rows` say which rows of a table they came from; above
    the run level these are the inputs, and there is no time. `height` is a regressor's peak for one event,
    and `seen` the share of that peak which falls within the run.
    """

    values: Array
    onsets: Array
    durations: Array
    rows: Array
    dense: bool = False
    of_task: bool = False
    convolved: bool = False
    height: float = 1.0
    seen: float = 1.0

    @classmethod
    def of_inputs(cls, values: Array) -> "Variable":
        """A variable above the run level: one value for each input, and no time."""
        return cls(values, np.zeros(len(values)), np.zeros(len(values)), np.arange(len(values)))

    @classmethod
    def sampled(cls, values: Array, starts: Array, spacing: float, **traits: Any) -> "Variable":
        """A dense series, whose samples begin at `starts` and last `spacing` seconds."""
        return cls(values, starts, np.full(len(starts), spacing), np.arange(len(starts)), True, **traits)

    @property
    def is_text(self) -> bool:
        """Whether the values are text rather than numbers."""
        return self.values.dtype == object

    @property
    def missing(self) -> Array:
        """A mask of the rows that have no value."""
        if self.is_text:
            return np.array([value is None for value in self.values], bool)
        return np.isnan(self.values)

    @cached_property
    def levels(self) -> list[str]:
        """The names of the distinct values, in order."""
        return levels_in(self.values[~self.missing].tolist())

    @cached_property
    def _rows_by_level(self) -> dict[str, list[int]]:
        values = self.values.tolist()
        rows = [row for row, value in enumerate(values) if value is not None]
        return group_by(rows, lambda row: level_name(values[row]))

    def is_level(self, level: str) -> Array:
        """A mask of the rows that have this level."""
        mask = np.zeros(len(self.values), bool)
        mask[self._rows_by_level.get(level, [])] = True
        return mask

    def check_pieces(self, name: str, count: int) -> None:
        """Refuse to make `count` variables of this one if they are too many. `name` is for the message."""
        remedy = "Use a column with fewer distinct values."
        limits.check(count, limits.VARIABLES, f"variables for the levels of '{name}'", remedy)
        limits.check(count * len(self.values), limits.SAMPLES, f"values for the levels of '{name}'", remedy)

    def holding(self, values: Array) -> "Variable":
        """A copy with other values."""
        return replace(self, values=values)

    def subset(self, kept: Array) -> "Variable":
        """A copy with only the rows that `kept` selects."""
        return replace(
            self,
            values=self.values[kept],
            onsets=self.onsets[kept],
            durations=self.durations[kept],
            rows=self.rows[kept],
        )

    def numbers(self, name: str) -> Array:
        """The values, which must be numbers. `name` is for the error message."""
        if self.is_text:
            raise InputError(
                f"'{name}' holds text ({', '.join(self.levels[:3])}), where numbers are needed. "
                f"Name one level, as '{name}.{self.levels[0] if self.levels else 'x'}', or use Factor."
            )
        return self.values


def resample(variable: Variable, starts: Array, spacing: float) -> Variable:
    """Resample a variable to a dense series, by its mean over each new sample's interval.

    An impulse counts in full in the sample that holds it.
    """
    if variable.dense and len(starts) == len(variable.onsets) and np.allclose(starts, variable.onsets):
        return variable
    known = variable.subset(np.isfinite(variable.values + variable.onsets + variable.durations))
    lasting = known.subset(known.durations > 0)
    edges = np.concatenate([lasting.onsets, lasting.onsets + lasting.durations])
    order = np.argsort(edges, kind="stable")

    def integral(values: Array) -> Array:
        if not len(edges):
            return np.zeros(len(starts))
        level = np.cumsum(np.concatenate([values, -values])[order])
        area = np.concatenate([[0], np.cumsum(level[:-1] * np.diff(edges[order]))])
        return np.interp(starts + spacing, edges[order], area) - np.interp(starts, edges[order], area)

    # Between events the value is 0, but beyond the samples of a series it is unknown.
    covered = integral(np.ones(len(lasting.values))) if variable.dense else np.full(len(starts), spacing)
    inside = covered > 1e-6 * spacing
    values = np.where(inside, integral(lasting.values) / np.where(inside, covered, 1), np.nan)
    # Sums that should cancel leave rounding error, which logical transformations would take for true.
    values[np.abs(values) < 1e-9 * np.abs(lasting.values).max(initial=0)] = 0
    impulses = known.subset(known.durations == 0)
    sample = np.searchsorted(starts, impulses.onsets + 1e-7, side="right") - 1
    held = (sample >= 0) & (impulses.onsets < starts[sample] + spacing)
    values += np.bincount(sample[held], impulses.values[held], len(starts))
    traits = {name: getattr(variable, name) for name in ("of_task", "convolved", "height", "seen")}
    return Variable.sampled(values, starts, spacing, **traits)
