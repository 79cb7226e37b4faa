"""What a task's events hold: conditions, and the modulators that vary within them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bidslin.dataset.entities import ACQUISITION, Entities, natural, parse, stem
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

    The first fields describe the chosen runs. Names are decided for the study, so `other_conditions` and
    `varies_in` (subjects, by modulator and condition) also know of the subjects that were not chosen.
    """

    conditions: list[str] = field(default_factory=list)
    modulated: dict[str, list[str]] = field(default_factory=dict)
    columns: set[str] = field(default_factory=set)
    runs: list[Run] = field(default_factory=list)
    other_conditions: set[str] = field(default_factory=set)
    varies_in: dict[str, dict[str, set[str | None]]] = field(default_factory=dict)
    other_runs: list[Entities] = field(default_factory=list)

    @property
    def room_for_label(self) -> int:
        """How long a contrast's label may be, beside the longest name of a run in the study."""
        entities = [dict(run.entities) for run in self.runs]
        if entities:
            # The others' images are not indexed, and are taken to be in the same space.
            space = {key: value for key, value in entities[0].items() if key not in ACQUISITION}
            entities += [space | dict(other) for other in self.other_runs]
        return LONGEST_STEM - len("_contrast-") - max(map(len, map(stem, entities)), default=0)

    @property
    def study_conditions(self) -> list[str]:
        """The conditions that any subject has."""
        return sorted({*self.conditions, *self.other_conditions}, key=natural)

    def add(self, run: Run, modulators: Sequence[str]) -> None:
        """Take in the conditions, columns and modulators of one run's events."""
        if (table := run.events) is None:
            return
        self.runs.append(run)
        self.conditions = sorted({*self.conditions, *conditions(table)}, key=natural)
        self.columns |= set(table.columns)
        for name, varying in self._count_variation(table, run.subject, modulators).items():
            self.columns.add(name)
            self.modulated[name] = sorted({*self.modulated.get(name, []), *varying}, key=natural)

    def add_other(self, table: Table, subject: str, modulators: Sequence[str]) -> None:
        """Take in the events of a subject who was not chosen."""
        self.other_runs.append(parse(table.path).entities)
        self.other_conditions.update(conditions(table))
        self._count_variation(table, subject, modulators)

    def _count_variation(
        self, table: Table, subject: str | None, modulators: Sequence[str]
    ) -> dict[str, list[str]]:
        """Record, and return, the conditions within which each of a table's modulators varies."""
        found = {}
        for name in modulators:
            if (column := table.spelling(name)) is not None:
                found[name] = _varying_within(table, column)
                for condition in found[name]:
                    self.varies_in.setdefault(name, {}).setdefault(condition, set()).add(subject)
        return found

    def slopes(self, modulator: str) -> dict[str, str]:
        """Name a modulator's design column for each condition within which it varies."""
        varying = self.modulated.get(modulator, [])
        return {condition: _slope_column(modulator, condition) for condition in varying}

    def study_slopes(self) -> dict[str, str]:
        """The design column of each slope that any subject has, by its name `condition:modulator`."""
        slopes = {}
        for modulator, by_condition in self.varies_in.items():
            for condition in sorted(by_condition, key=natural):
                slopes[f"{condition}:{modulator}"] = _slope_column(modulator, condition)
        return slopes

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
        columns = {condition: f"trial_type.{condition}" for condition in self.study_conditions}
        slopes = self.study_slopes()
        return [
            {condition: {column: 1.0} for condition, column in columns.items()},
            {name: {column: 1.0} for name, column in slopes.items()},
            {modulator: self.overall_slope(modulator) for modulator in self.varies_in},
            {column: {column: 1.0} for column in columns.values()},
        ]
