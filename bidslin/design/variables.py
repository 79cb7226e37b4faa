"""The collection of variables that one fit can see."""

import fnmatch
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bidslin import limits
from bidslin.dataset.runs.timing import Timing
from bidslin.design.event_sizes import EventSize
from bidslin.design.events import Events
from bidslin.design.joint import Curves
from bidslin.design.variable import Variable, resample
from bidslin.design.variable import levels_in as levels_in
from bidslin.errors import InputError
from bidslin.model.names import is_glob
from bidslin.model.spellings import bidslin_spellings
from bidslin.notes import Notes
from bidslin.stats.blocks import Array


@dataclass
class Usage:
    """The names that a node asked for over all its fits: one that no fit has is an error."""

    asked: dict[tuple[str, str], str] = field(default_factory=dict)
    found: set[tuple[str, str]] = field(default_factory=set)
    known: set[str] = field(default_factory=set)
    excused: set[str] = field(default_factory=set)
    meanings: dict[str, str] = field(default_factory=dict)

    def settle(self, what: str, meaning: str, remedy: str, notes: Notes) -> None:
        """Remember what something means in one fit, and warn if it meant something else in another."""
        first = self.meanings.setdefault(what, meaning)
        if meaning != first:
            notes.warn(
                f"{what} is {meaning} here, but {first} elsewhere, so results differ in meaning. {remedy}"
            )

    def note(self, kind: str, name: str, place: str, found: bool) -> None:
        """Record that a name was asked for at `place`, and whether this fit has it."""
        if found:
            self.found.add((kind, name))
        else:
            self.asked.setdefault((kind, name), place)

    def never_found(self) -> dict[str, tuple[str, str]]:
        """The names that no fit has, each with its kind and its place in the model."""
        absent = {}
        # Backwards, so that a name asked for as several kinds keeps the first.
        for (kind, name), place in reversed(self.asked.items()):
            if (kind, name) not in self.found and name not in self.excused:
                absent[name] = (kind, place)
        return absent


@dataclass(frozen=True)
class VariableLookup:
    """Variables that are read when first asked for. Globs see only the lookups that are `listed`."""

    names: Callable[[], Iterable[str]]
    get: Callable[[str], Variable | None]
    listed: bool = True


class Variables:
    """The variables that one fit can see, by name.

    `column.level` names a level's 0/1 indicator without a Factor step. `timing` is None above the run level.
    """

    def __init__(
        self, lookups: Sequence[VariableLookup], timing: Timing | None, usage: Usage, notes: Notes
    ) -> None:
        self._lookups = lookups
        self.timing = timing
        self.usage = usage
        self.notes = notes
        self._made: dict[str, Variable] = {}
        self._read: dict[str, Variable | None] = {}
        self._deleted: set[str] = set()
        self._unlisted: set[str] = set()
        self.indicators: set[str] = set()  # Those that Factor made.
        self.groups: dict[str, list[str]] = {}
        # For each convolved variable: its columns, each with its share in a t contrast of the whole.
        self.bases: dict[str, dict[str, float]] = {}
        self.event_sizes: dict[str, EventSize] = {}
        self.events: dict[str, Events] = {}
        self.aliases: dict[str, str] = {}
        self.curves: dict[str, Curves] = {}
        # A column's levels in the whole study, of which this fit may lack some.
        self.study_levels: Callable[[str], Sequence[str]] = lambda name: ()
        # For the methods text: each convolved variable as it was before.
        self.before_convolution: dict[str, Variable] = {}
        # The run's entities, by which Groupby and Split may go. Above the run level they are variables.
        self.entities: Mapping[str, str] = {}
        self.responses: set[str] = set()
        self.row_name: Callable[[Array], str] = str
        # By row, whether an event's condition has no duration in the whole study. None if no event has one.
        self.is_impulse: Array | None = None

    def __setitem__(self, name: str, variable: Variable) -> None:
        limits.check(
            len(self._made) + 1, limits.VARIABLES, "variables", "Factor or Split has too many levels."
        )
        self._made[name] = variable
        self._deleted.discard(name)
        self._unlisted.discard(name)

    def delete(self, name: str) -> None:
        """Remove a variable, whether it was made or read from a file."""
        self._made.pop(name, None)
        self._deleted.add(name)

    def unlist(self, name: str) -> None:
        """Hide a variable from globs. It can still be named."""
        self._unlisted.add(name)

    def _whole_variable(self, name: str) -> Variable | None:
        """The variable of exactly this name, which is not taken for `column.level`."""
        if name in self._made or name in self._deleted:
            return self._made.get(name)
        if name not in self._read:
            candidates = (lookup.get(name) for lookup in self._lookups)
            self._read[name] = next(filter(None, candidates), None)
        return self._read[name]

    def levels_of(self, name: str) -> list[str]:
        """A variable's levels in the whole study; those of this fit alone if a transformation made it."""
        here = self[name].levels
        everywhere = [] if name in self._made else list(self.study_levels(name))
        return everywhere if set(here) <= set(everywhere) else here

    def indicator(self, variable: Variable, level: str) -> Variable:
        """The 0/1 indicator of one level.

        An event without a level is in none; a subject without one is unknown, never 0.
        """
        values = variable.is_level(level).astype(float)
        if self.timing is None:
            values[variable.missing] = np.nan
        return variable.holding(values)

    def _is_numbered_level(self, name: str) -> bool:
        """Whether a transformation made this variable for a level that is a whole number, as `load.1`."""
        if name in self.indicators:
            return name[-1].isdigit()
        return name in self._made and re.search(r"\.-?\d+$", name) is not None

    def get(self, name: str) -> Variable | None:
        """The variable, or the indicator `column.level`, of this name; None if there is none."""
        if (variable := self._whole_variable(name)) is not None or name in self._deleted:
            return variable
        for dot in re.finditer(r"\.", name):
            whole, level = self._whole_variable(name[: dot.start()]), name[dot.end() :]
            if level == "0" and self._is_numbered_level(name[: dot.start()]):
                continue  # `load.1.0` is pybids' name for `load.1`, not the rows where that is 0.
            if whole is not None and level in whole.levels:
                return self.indicator(whole, level)
        return None

    def spelling(self, name: str) -> str:
        """The name that a variable has here, if `name` is how pybids spells it; otherwise `name`."""
        for spelling in (name, *bidslin_spellings(name)):
            if spelling in self.bases or spelling in self._deleted or self.get(spelling) is not None:
                return spelling
        return name

    def __getitem__(self, name: str) -> Variable:
        variable = self.get(name) or self.get(self.spelling(name))
        assert variable is not None, name
        return variable

    def names(self, everything: bool = False) -> list[str]:
        """The names that globs see, or with `everything` the unlisted ones too."""
        lookups = [lookup for lookup in self._lookups if lookup.listed or everything]
        names = [name for lookup in lookups for name in lookup.names()] + list(self._made)
        hidden = self._deleted if everything else self._deleted | self._unlisted
        return [name for name in dict.fromkeys(names) if name not in hidden]

    def _with_levels(self, names: list[str], prefix: str) -> list[str]:
        """The names, followed by `name.level` for the text variables that `prefix` may refer to."""
        levels = []
        for name in names:
            is_meant = prefix.startswith(f"{name}.") or (name == "trial_type" and "." in prefix)
            if is_meant and self[name].is_text:
                levels += [f"{name}.{level}" for level in self[name].levels]
        return list(dict.fromkeys(names + [name for name in levels if name not in self._deleted]))

    def _matching(self, pattern: str) -> list[str]:
        """The variables that a glob matches."""
        candidates = self._with_levels(self.names(), pattern)
        matches = [name for name in candidates if fnmatch.fnmatchcase(name, pattern)]
        if not matches:
            # pybids calls FIR columns rt_0, rt_1 and so on.
            delays = [name for name in candidates if "_delay_" in name]
            matches = [name for name in delays if fnmatch.fnmatchcase(name.replace("_delay_", "_"), pattern)]
        if not matches:
            aliased = [self.aliases[alias] for alias in fnmatch.filter(self.aliases, pattern)]
            matches = [name for name in aliased if name in candidates]
        limits.check(len(matches), limits.VARIABLES, f"variables that match '{pattern}'", "Narrow the glob.")
        return matches

    def find(self, patterns: Iterable[str], place: str, respell: bool = True) -> list[str]:
        """The variables that names, groups and globs stand for here. What is absent is recorded.

        With `respell`, a name in pybids' spelling finds its variable too.
        """
        found: list[str] = []
        for pattern in patterns:
            spelled = self.spelling(pattern) if respell else pattern
            if pattern in self.groups:
                matches = [name for name in self.groups[pattern] if self.get(name) is not None]
            elif self.get(spelled) is not None:
                matches = [spelled]
            elif spelled in self.bases:
                matches = [name for name in self.bases[spelled] if name in self._made]
            elif is_glob(pattern):
                matches = self._matching(pattern)
            else:
                matches = []
            if not is_glob(pattern):
                self.usage.note("variable", pattern, place, bool(matches))
            if not matches:
                self.notes.warn(f"nothing here is called '{pattern}'; fitted without it")
                self.usage.known.update(self._with_levels(self.names(everything=True), pattern + "."))
            found += matches
        return list(dict.fromkeys(found))

    def as_numbers(self, names: Iterable[str]) -> dict[str, Variable]:
        """These variables, those of text replaced by the indicators of their levels."""
        expanded: dict[str, Variable] = {}
        names = list(names)
        limits.check(len(names), limits.DESIGN_COLUMNS, "columns in a design", "Check X and its globs.")
        for name in names:
            variable = self[name]
            if variable.is_text:
                variable.check_pieces(name, len(variable.levels))
                for level in variable.levels:
                    expanded[f"{name}.{level}"] = self.indicator(variable, level)
            else:
                expanded[name] = variable
        return expanded

    def with_impulses(self, variable: Variable) -> Variable:
        """The variable, with durations of 0 if all its events are of conditions that never have one."""
        if self.is_impulse is None or variable.dense:
            return variable
        events = variable.subset(variable.values != 0)
        if len(events.rows) and np.isnan(events.durations).all() and self.is_impulse[events.rows].all():
            return replace(variable, durations=np.zeros(len(variable.rows)))
        return variable

    def complete(self, name: str, variable: Variable) -> Variable:
        """The events that count: those with a value other than 0, an onset and a duration."""
        events = variable.subset(variable.numbers(name) != 0)
        if (timed := self.with_impulses(events)) is not events:
            self.notes.warn(f"'{name}' has no duration in any run, so its events count as impulses")
            events = timed
        unknown = ~np.isfinite(events.values + events.onsets + events.durations)
        if unknown.any() and not variable.dense:
            if np.isnan(events.durations).all() and self.is_impulse is None:
                raise InputError(
                    f"'{name}' has no duration ({self.row_name(events.rows)}). Write 0 for an impulse."
                )
            self.notes.warn(
                f"'{name}' leaves out events with n/a in onset, duration or value "
                f"({self.row_name(events.rows[unknown])})"
            )
        return events.subset(~unknown)

    def densified(self, name: str, variable: Variable, starts: Array, spacing: float) -> Variable:
        """A numeric variable as a dense series with these samples."""
        variable.numbers(name)  # Refuses text.
        if not variable.dense:
            variable = self.complete(name, variable)
        return resample(variable, starts, spacing)

    def aligned(self, names: Sequence[str]) -> list[Variable]:
        """These variables on common rows, or on the finest grid if any is dense.

        An event that one of them lacks is 0 there.
        """
        variables = [self[name] for name in names]
        if dense := [variable for variable in variables if variable.dense]:
            finest = min(dense, key=lambda variable: variable.durations[0])
            return [
                self.densified(name, variable, finest.onsets, finest.durations[0])
                for name, variable in zip(names, variables)
            ]
        rows, first = np.unique(np.concatenate([variable.rows for variable in variables]), return_index=True)
        onsets = np.concatenate([variable.onsets for variable in variables])[first]
        durations = np.concatenate([variable.durations for variable in variables])[first]
        result = []
        for name, variable in zip(names, variables):
            at = np.searchsorted(rows, variable.rows)
            if not np.allclose(
                [onsets[at], durations[at]], [variable.onsets, variable.durations], equal_nan=True
            ):
                raise InputError(
                    f"'{name}' and '{names[0]}' differ in their events' timing. Apply ToDense first."
                )
            if variable.is_text:
                absent = None
            elif self.timing:
                absent = 0.0
            else:
                absent = np.nan
            values = np.full(len(rows), absent, dtype=variable.values.dtype)
            values[at] = variable.values
            result.append(replace(variable, values=values, onsets=onsets, durations=durations, rows=rows))
        return result
