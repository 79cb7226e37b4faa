"""What a task's events hold: conditions, and the modulators that vary within them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bidslin.dataset.entities import GEOMETRY, natural, stem
from bidslin.dataset.labels import LONGEST_STEM
from bidslin.dataset.runs.run import Run
from bidslin.dataset.tables.events import conditions
from bidslin.dataset.tables.reader import Table
from bidslin.model.options.vocabulary import Weights, mean_of


def _varying_within(table: Table, column: str) -> list[str]:
    """The conditions within which a column has more than one value."""
    values = table.numbers(column)
    trial_types = table.text("trial_type")
    varying = []
    for condition in conditions(table):
        within_condition = values[(trial_types == condition) & np.isfinite(values)]
        if len(set(within_condition)) > 1:
            varying.append(condition)
    return varying


def _slope_column(modulator: str, condition: str) -> str:
    return f"{modulator}.trial_type[{condition}]"


@dataclass
class TaskEvents:
    """A task's conditions, and for each modulator the conditions within which it varies.

    It is gathered over the whole study, so that every subject gets the same model. `runs` are the chosen
    ones. `varies_in` holds subjects, by modulator and condition.
    """

    conditions: list[str] = field(default_factory=list)
    columns: set[str] = field(default_factory=set)
    varies_in: dict[str, dict[str, set[str | None]]] = field(default_factory=dict)
    runs: list[Run] = field(default_factory=list)
    other_runs: list[Run] = field(default_factory=list)

    @property
    def longest_label(self) -> int:
        """How long a contrast's label may be, beside the longest name of a run in the study."""
        # Only the chosen runs are named by the space that --realign will put them in.
        space = {
            key: value for run in self.runs[:1] for key, value in run.entities.items() if key in GEOMETRY
        }
        entities = [run.entities for run in self.runs] + [
            space | dict(run.entities) for run in self.other_runs
        ]
        return LONGEST_STEM - len("_contrast-") - max(map(len, map(stem, entities)), default=0)

    def add(self, run: Run, modulators: Sequence[str], is_chosen: bool = True) -> None:
        """Take in the conditions, columns and modulators of one run's events."""
        if (table := run.events) is None:
            return
        (self.runs if is_chosen else self.other_runs).append(run)
        if new := set(conditions(table)).difference(self.conditions):
            self.conditions = sorted([*self.conditions, *new], key=natural)
        self.columns.update(table.columns)
        for name in modulators:
            if (column := table.spelling(name)) is not None:
                self.columns.add(name)
                by_condition = self.varies_in.setdefault(name, {})
                for condition in _varying_within(table, column):
                    by_condition.setdefault(condition, set()).add(run.subject)

    @property
    def modulators(self) -> list[str]:
        """The modulators that vary within some condition."""
        return [name for name, by_condition in self.varies_in.items() if by_condition]

    def slopes(self, modulator: str) -> dict[str, str]:
        """Name a modulator's design column for each condition within which it varies."""
        varying = sorted(self.varies_in[modulator], key=natural)
        return {condition: _slope_column(modulator, condition) for condition in varying}

    def all_slopes(self) -> dict[str, str]:
        """The design column of each slope, by its name `condition:modulator`."""
        return {
            f"{condition}:{modulator}": column
            for modulator in self.modulators
            for condition, column in self.slopes(modulator).items()
        }

    def commonly_modulated(self, modulator: str) -> list[str]:
        """The conditions within which a modulator varies in the most subjects: as a rule, in all."""
        counts = {condition: len(subjects) for condition, subjects in self.varies_in[modulator].items()}
        most = max(counts.values())
        return sorted((condition for condition in counts if counts[condition] == most), key=natural)

    def overall_slope(self, modulator: str) -> Weights:
        """A modulator's mean slope. A rare condition in it would cost every subject who lacks that one."""
        common = self.commonly_modulated(modulator)
        return mean_of([{_slope_column(modulator, condition): 1.0} for condition in common])

    def meanings(self) -> list[dict[str, Weights]]:
        """Each kind of name that `--contrast` accepts, with weights on the design's columns."""
        columns = {condition: f"trial_type.{condition}" for condition in self.conditions}
        slopes = self.all_slopes()
        return [
            {condition: {column: 1.0} for condition, column in columns.items()},
            {name: {column: 1.0} for name, column in slopes.items()},
            {modulator: self.overall_slope(modulator) for modulator in self.modulators},
            {column: {column: 1.0} for column in columns.values()},
        ]
