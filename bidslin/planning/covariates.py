"""One node's covariates: each comes from one kind of table, and has one type in all of the node's fits."""

import fnmatch
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidslin.dataset.entities import Entities, label
from bidslin.dataset.tables.cells import Entry, Reading, reading_of
from bidslin.dataset.tables.covariates import Covariates
from bidslin.dataset.tables.image_cells import are_images
from bidslin.errors import InputError, listing
from bidslin.model.formula import Factor, parse_formula
from bidslin.model.names import level_name
from bidslin.model.schema import Node
from bidslin.notes import Notes
from bidslin.stats.blocks import Array

_NAME_OF_A_FACTOR = re.compile(
    r"(?:.*[_. -])?(site|scanner|group|cent(er|re)|cohort|arm|batch|condition|diagnosis|dx|treatment|"
    r"race|ethnicity|sex|gender|handedness|genotype|family|type|category)(?:[_. -]?(id|code|no|num|number))?",
    re.IGNORECASE,
)
_LARGEST_CODE = 100


def _factors_with(node: Node, name: str) -> list[Factor]:
    terms = parse_formula(node.Model.Formula).terms if node.Model.Formula else ()
    return [factor for term in terms for factor in term if name in factor.names]


def _stands_alone(node: Node, name: str) -> bool:
    """Whether the design takes a variable as it is, so that numbers give a slope."""
    if node.Model.Formula:
        return any(not (factor.expression or factor.categorical) for factor in _factors_with(node, name))
    return any(fnmatch.fnmatchcase(name, str(pattern)) for pattern in node.Model.X)


def _needs_numbers(node: Node, name: str) -> bool:
    """Whether the node may compute with a variable, or names its slope."""
    # In X a factor has a column for every level, which would leave the intercept without meaning.
    if not node.Model.Formula or node.instructions:
        return True
    conditions = [condition for contrast in node.Contrasts for condition in contrast.ConditionList]
    if node.DummyContrasts:
        conditions += node.DummyContrasts.Contrasts or []
    if any(name in re.sub(r"\(.*\)", "", str(condition)).split(":") for condition in conditions):
        return True
    return any(factor.expression for factor in _factors_with(node, name))


def _looks_like_codes(name: str, numbers: frozenset[float]) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)
    are_small = all(number.is_integer() and abs(number) <= _LARGEST_CODE for number in numbers)
    return are_small and bool(_NAME_OF_A_FACTOR.fullmatch(words))


@dataclass(frozen=True)
class _Source:
    """Where a covariate stands, and how it is read. `is_factor` turns its numbers into levels."""

    kind: str
    column: str
    only: Path | None
    reading: Reading
    is_factor: bool = False
    is_images: bool = False


@dataclass(frozen=True)
class _Found:
    """A column of one kind of table, or of `only` one table, with its cell for each of a node's inputs."""

    kind: str
    column: str
    only: Path | None
    entries: Sequence[Entry | None]

    @property
    def used(self) -> list[Entry]:
        return [entry for entry in self.entries if entry]

    @property
    def is_by_visit(self) -> bool:
        """Whether its rows describe sessions or scans, rather than whole subjects."""
        has_sessions = any("session_id" in entry.table.columns for entry in self.used)
        return has_sessions or self.kind in ("scans", "sessions")

    def adds_to(self, other: "_Found") -> bool:
        """Whether it gives some input a value that the `other` does not."""
        pairs = zip(self.entries, other.entries)
        return any(own and not (theirs and own.value == theirs.value) for own, theirs in pairs)


def _table_name(kind: str, only: Path | None) -> str:
    return f"phenotype/{only.name}" if only else f"{kind}.tsv"


class NodeCovariates:
    """The covariates of a node whose inputs are `rows`. No other row has a say in a column's type.

    Tables are searched in the order of `kinds`, but a visit's own value comes before its subject's.
    `other_sessions` gives the sessions of the subjects that were not chosen.
    """

    def __init__(
        self,
        tables: Covariates,
        kinds: Sequence[str],
        node: Node,
        rows: Sequence[Entities],
        notes: Notes,
        other_sessions: Callable[[], Sequence[Entities]] = list,
    ) -> None:
        self._tables, self._node, self._rows, self._notes = tables, node, rows, notes
        self._kinds, self._other_sessions = kinds, other_sessions
        self._sources: dict[str, _Source | InputError | None] = {}

    def _means_contrast(self, name: str) -> bool:
        """Whether a name stands for an incoming contrast, which a questionnaire's column must not replace."""
        if self._node.Model.Formula and "contrast" in self._node.GroupBy:
            return False
        return label(name) in {row.get("contrast") for row in self._rows}

    def _first(self, name: str) -> _Found | None:
        """The column in the first kind of table that has it."""
        for kind in self._kinds:
            only, column = None, name
            if kind == "phenotype":
                found = None if self._means_contrast(name) else self._tables.phenotype(name, self._rows)
                if found is None:
                    continue
                only, column = found
            entries = self._tables.entries(kind, column, self._rows, only)
            if entries is not None:
                return _Found(kind, column, only, entries)
        return None

    def _qualified(self, name: str) -> _Found | None:
        """The column that a name such as `participants.age` or `sessions.age` chooses."""
        kind, _, column = name.partition(".")
        if not column or kind not in ("participants", "sessions", "scans"):
            return None
        entries = self._tables.entries(kind, column, self._rows)
        return None if entries is None else _Found(kind, column, None, entries)

    def _finer_tables(self, name: str, first: _Found) -> list[tuple[str, Path | None]]:
        """The tables whose rows divide a subject further than those of the `first` do."""
        if first.is_by_visit:
            return [] if first.kind == "scans" else [("scans", None)]
        phenotypes = [] if self._means_contrast(name) else self._tables.visit_phenotypes(name)
        return [("scans", None), ("sessions", None), *(("phenotype", path) for path in phenotypes)]

    def _by_visit(self, name: str, first: _Found) -> _Found:
        """The column of the visits themselves, if the inputs are visits and it differs from the subjects'.

        Whenever a finer table has other values, a warning says which were taken.
        """
        coarse = _table_name(first.kind, first.only)
        are_visits = any("ses" in row or "run" in row for row in self._rows)
        passed_over = []
        for kind, only in self._finer_tables(name, first):
            fine = _table_name(kind, only)
            try:
                entries = self._tables.entries(kind, name, self._rows, only)
            except InputError as error:
                # The table cannot be read, or gives one input several values.
                passed_over.append(f"'{name}' was taken from {coarse}, since {fine} cannot be used: {error}")
                continue
            finer = _Found(kind, name, only, entries or [])
            if not finer.adds_to(first):
                continue
            if are_visits and not first.is_by_visit:
                self._notes.warn(
                    f"'{name}' differs between {coarse} and {fine}, and each visit's own value was taken "
                    f"from {fine}. Write {Path(coarse).stem}.{name} for the subject's value, or "
                    f"{Path(fine).stem}.{name} for the visit's"
                )
                return finer
            passed_over.append(
                f"'{name}' differs between {coarse} and {fine}, and was taken from {coarse}. Write "
                f"{Path(coarse).stem}.{name} or {Path(fine).stem}.{name} to choose"
            )
        for warning in passed_over:
            self._notes.warn(warning)
        return first

    def _find(self, name: str) -> _Source | None:
        first = self._first(name)
        found = self._by_visit(name, first) if first else self._qualified(name)
        if found is None:
            return None
        if are_images(found.used):
            return _Source(found.kind, found.column, found.only, Reading({}), is_images=True)
        source = _Source(found.kind, found.column, found.only, reading_of(found.used))
        self._warn_of_doubts(source, found.used)
        return replace(source, is_factor=self._decide_factor(name, source))

    def _warn_of_doubts(self, source: _Source, used: Sequence[Entry]) -> None:
        for doubt in source.reading.doubts:
            self._notes.warn(doubt)
        for path in dict.fromkeys(entry.table.path for entry in used):
            for sidecar in self._tables.sidecars(path, source.kind):
                if error := self._tables.unreadable.get(sidecar):
                    self._notes.warn(f"{error} Any Levels in it were not used")

    def _codes(self, source: _Source) -> set[float]:
        """A column's distinct numbers; within subjects, also those of the subjects not chosen."""
        codes = set(source.reading.numbers)
        # A subject who missed a visit must get the same design in a job of their own as among the others.
        if self._node.Level == "Subject" and source.reading.is_declared and 0 < len(codes) < 3:
            with suppress(InputError):
                others = self._tables.entries(source.kind, source.column, self._other_sessions(), source.only)
                for entry in others or []:
                    if entry and entry.is_declared and entry.number is not None:
                        codes.add(entry.number)
        return codes

    def _decide_factor(self, name: str, source: _Source) -> bool:
        """Whether numbers are the codes of a factor. Says so, and warns of codes that are left a slope."""
        if not _stands_alone(self._node, name):
            return False
        codes, reading = self._codes(source), source.reading
        # Two codes give the same test either way, and as numbers they can be centred or named in a contrast.
        if len(codes) < 3:
            return False
        shown = listing([level_name(code) for code in sorted(codes)], 6)
        if reading.is_declared and not _needs_numbers(self._node, name):
            self._notes.tell(
                f"'{name}' is a factor ({shown}), as its sidecar gives Levels. Write I({name}) for a slope"
            )
            return True
        if reading.is_declared or _looks_like_codes(name, reading.numbers):
            self._notes.warn(
                f"'{name}' holds the numbers {shown}, and is fitted as one slope. "
                f"If they stand for groups, write C({name}) in the formula"
            )
        return False

    def _source(self, name: str) -> _Source | None:
        if name not in self._sources:
            try:
                self._sources[name] = self._find(name)
            except InputError as error:
                # Every fit asks again, and must not search the whole study again.
                self._sources[name] = error
        source = self._sources[name]
        if isinstance(source, InputError):
            raise source.with_traceback(None)
        return source

    def images(self, name: str, rows: Sequence[Entities]) -> list[Entry | None] | None:
        """Each row's cell if the column lists images, and else None."""
        source = self._source(name)
        if source is None or not source.is_images:
            return None
        return self._tables.entries(source.kind, source.column, rows, source.only)

    def values(self, name: str, rows: Sequence[Entities]) -> Array | None:
        """Each row's value, as numbers with NaN or text with None; None if no table has the column."""
        source = self._source(name)
        if source is None:
            return None
        entries = self._tables.entries(source.kind, source.column, rows, source.only)
        if entries is None:
            return None
        values = source.reading.values(entries)
        if source.is_factor:
            return np.array(
                [None if np.isnan(code) else level_name(code) for code in values.tolist()], object
            )
        return values
