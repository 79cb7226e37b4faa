"""The Study: all that is known of the inputs, and what is decided over all of their subjects.

Choosing subjects only selects from it. The others' files are read when a decision needs them, and a fault in
those is left for their own jobs to report.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Self

from bidslin.dataset.anatomy import read_atlas
from bidslin.dataset.entities import Entities, covers, natural, parse, parse_entities, short
from bidslin.dataset.maps.statmaps import ExternalMaps
from bidslin.dataset.root import Root
from bidslin.dataset.runs.run import Run
from bidslin.dataset.tables.confounds import Confounds
from bidslin.dataset.tables.covariates import Covariates
from bidslin.dataset.tables.events import EventRules, conditions, plain_code, without_duration
from bidslin.dataset.tables.reader import Table
from bidslin.dataset.tables.scrubbing import ScrubRule, scrub_rule
from bidslin.errors import InputError, Problems
from bidslin.images.geometry import Paths
from bidslin.images.regions import Atlas
from bidslin.notes import Notes

# In this order, the newer name wins where two releases of fMRIPrep wrote into one folder.
_CONFOUNDS = ("_desc-confounds_timeseries.tsv", "_desc-confounds_regressors.tsv", "_confounds.tsv")


def exclusion(pattern: str) -> dict[str, str]:
    """The entities of an `--exclude` pattern: `sub-04_run-2`, or a bare subject label."""
    entities = {short(key): value for key, value in parse_entities(pattern).items()}
    return entities or {"sub": pattern}


def is_excluded(entities: Entities, patterns: Iterable[str]) -> bool:
    """Whether one of the patterns of `--exclude` matches these entities."""
    return any(covers(exclusion(pattern), entities) for pattern in patterns)


def _events_of(runs: Iterable[Run]) -> Iterator[Table]:
    for run in runs:
        with suppress(InputError):  # reported when the run is planned
            if run.events is not None:
                yield run.events


def _depends_on_study(table: Table) -> bool:
    """Whether the reading of an events table depends on what the others hold."""
    return bool(without_duration(table)) or any(plain_code(name) != name for name in conditions(table))


def _event_rules(tables: Sequence[Table], columns: tuple[str, ...]) -> EventRules:
    """Decide how a task's codes are spelled, and which of its conditions are impulses."""
    if not any(map(_depends_on_study, tables)):
        return EventRules(columns)
    names = {name for table in tables for name in conditions(table)}
    shortest: dict[str, str] = {}
    for name in sorted(names, key=lambda name: (len(name), name)):
        shortest.setdefault(plain_code(name), name)
    spellings = {name: shortest[plain_code(name)] for name in names}
    impulses = set(shortest.values())
    for table in tables:
        impulses -= {spellings[name] for name in set(conditions(table)) - without_duration(table)}
    respelled = {name: spelling for name, spelling in spellings.items() if name != spelling}
    return EventRules(columns, respelled, frozenset(impulses))


def _with_rules(run: Run, rules: EventRules) -> Run:
    return run if run.event_rules == rules else replace(run, event_rules=rules)


def _confounds_in(dataset: Path) -> list[Path]:
    """Each run's confounds table in a dataset."""
    of_run: dict[tuple[Path, str], Path] = {}
    for ending in _CONFOUNDS:
        for folders in ("sub-*/func", "sub-*/ses-*/func"):
            for path in sorted(dataset.glob(f"{folders}/sub-*{ending}")):
                of_run.setdefault((path.parent, path.name.removesuffix(ending).removesuffix("_bold")), path)
    return list(of_run.values())


@dataclass(kw_only=True)
class Study:
    """The `runs` or `maps` of the chosen `subjects`. `dataset/sources.py` has the ways to read one.

    Attributes
    ----------
    other_runs
        Gives the runs of the subjects that were not chosen.
    condition_columns, exclude
        Where the events' conditions are read from, and what has no say in the study's decisions.
    expected
        Variables that a model may name although no chosen run has them.
    is_realigned, has_stand_ins
        Whether the runs are those of `--realign`, and whether they are stand-ins for those.
    problems
        All that has been found wrong so far.
    """

    runs: Sequence[Run] = ()
    maps: Sequence[ExternalMaps] = ()
    subjects: Sequence[str] = ()
    bids_dir: Path = Path()
    roots: Sequence[Root] = ()
    covariates: Covariates = field(default_factory=lambda: Covariates(None))
    filters: Mapping[str, Any] = field(default_factory=dict)
    other_runs: Callable[[], Sequence[Run]] = list
    condition_columns: tuple[str, ...] | None = None
    exclude: Sequence[str] = ()
    expected: set[str] = field(default_factory=set)
    is_realigned: bool = False
    has_stand_ins: bool = False
    notes: Notes = field(default_factory=Notes)
    problems: Problems = field(default_factory=Problems)
    atlas: Callable[[Paths], Atlas] = field(default_factory=lambda: cache(read_atlas))

    @property
    def rows(self) -> list[Entities]:
        """The entities of each chosen run or map."""
        return [run.entities for run in self.runs] + [maps.entities for maps in self.maps]

    def of_task(self, task: str | None) -> Self:
        """The part of the study that belongs to one task."""

        def among(members: Iterable[Any]) -> list[Any]:
            return [member for member in members if member.entities.get("task") == task]

        others = cache(lambda: among(self.other_runs()))
        return replace(self, runs=among(self.runs), maps=among(self.maps), other_runs=others)

    def reading_events(self, columns: Sequence[str], exclude: Sequence[str]) -> Self:
        """The study with its conditions read from `columns`, by one rule for all runs of a task."""
        plain = EventRules(tuple(columns))
        if plain.columns == self.condition_columns:
            return replace(self, exclude=exclude)
        runs = [_with_rules(run, plain) for run in self.runs]

        @cache
        def all_runs() -> list[Run]:
            members = [*runs, *(_with_rules(run, plain) for run in self.other_runs())]
            by_task: dict[str | None, list[Table]] = {}
            for run in members:
                by_task.setdefault(run.entities.get("task"), []).extend(_events_of([run]))
            rules = {task: _event_rules(tables, plain.columns) for task, tables in by_task.items()}
            return [_with_rules(run, rules[run.entities.get("task")]) for run in members]

        return replace(
            self,
            runs=all_runs()[: len(runs)] if any(map(_depends_on_study, _events_of(runs))) else runs,
            other_runs=lambda: all_runs()[len(runs) :],
            condition_columns=plain.columns,
            exclude=exclude,
        )

    def included(self, runs: Iterable[Run]) -> list[Run]:
        """Those of the runs that are not excluded."""
        return [run for run in runs if not is_excluded(run.entities, self.exclude)]

    def all_runs(self) -> list[Run]:
        """Every subject's included runs, in an order that does not depend on who was chosen."""
        runs = self.included([*self.runs, *self.other_runs()])
        return sorted(runs, key=lambda run: natural(run.subject or ""))

    def event_values(self, name: str) -> set[Any]:
        """The values that a column of the events takes in the whole study."""
        values = set()
        for table in _events_of(self.all_runs()):
            if column := table.spelling(name):
                with suppress(InputError):
                    values.update((table.text if column == "trial_type" else table.values)(column).tolist())
        # Only NaN differs from itself.
        return {value for value in values if value is not None and value == value}

    @cached_property
    def other_sessions(self) -> list[Entities]:
        """The subject, session and task of what the subjects that were not chosen bring to their fits."""
        found = {}
        for entities in self._other_rows():
            row = {key: entities[key] for key in ("sub", "ses", "task") if key in entities}
            if "ses" in row and not is_excluded(entities, self.exclude):
                found[tuple(row.values())] = row
        return list(found.values())

    def _other_rows(self) -> Iterable[Entities]:
        runs = self.other_runs()
        with suppress(InputError):
            if any(run.events for run in self.runs):  # then a run without events is not fitted
                return [run.entities for run in runs if any(_events_of([run]))]
        return [run.entities for run in runs]

    @cached_property
    def scrub_rule(self) -> ScrubRule:
        """The one rule by which all runs of the chosen runs' tasks are scrubbed."""
        tables = [run.confounds for run in self.included(self.runs) if run.confounds]
        tasks = {run.entities.get("task") for run in self.runs}
        datasets: set[Path] = set()
        for run in self.runs:
            if run.confounds:
                datasets.update(root.path for root in run.roots if run.confounds.is_relative_to(root.path))
        for dataset in sorted(datasets):
            for path in _confounds_in(dataset):
                entities = parse(path).entities
                if entities.get("task") in tasks and not is_excluded(entities, self.exclude):
                    tables.append(path)
        movements = []
        for path in dict.fromkeys(tables):
            with suppress(InputError):  # reported with its own run
                movements.append(Confounds(path, None, path).movement())
        return scrub_rule(movements)

    def has_variable(self, name: str) -> bool:
        """Whether a name that no chosen run has is another subject's, and so no typing error."""
        return name in self.expected

    def runs_of(self, task: str, notes: Notes) -> Sequence[Run]:
        """The chosen subjects' runs of a further task, such as a localizer, selected or not."""
        return ()

    def first_notes(self) -> Notes:
        """What a model of these runs or maps has to say of them, before it is planned."""
        notes = Notes()
        notes.add(*self.notes.all())
        return notes
