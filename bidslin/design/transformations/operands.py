"""What every transformation shares: finding its inputs and naming its outputs."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from bidslin import limits
from bidslin.dataset.entities import ACQUISITION, comparable, short
from bidslin.design.variables import Variable, Variables
from bidslin.errors import InputError
from bidslin.stats.blocks import Array

Function = TypeVar("Function", bound=Callable[..., None])
DENSE_RATE = 10.0


@dataclass(frozen=True)
class Kind:
    """A registered transformation: its function, and what its instructions need.

    One that `combines` its inputs needs exactly one Output.
    """

    name: str
    function: Callable[..., None]
    parameters: list[inspect.Parameter]
    outputs: bool = True
    needs_output: bool = False
    combines: bool = False
    needs_time: bool = False
    check: Callable[..., Any] | None = None


REGISTERED: dict[str, Kind] = {}


def transformation(name: str, **traits: Any) -> Callable[[Function], Function]:
    """Register a function as the transformation `name`.

    The function's parameters after the first are the instruction's keys.
    """

    def register(function: Function) -> Function:
        _, *parameters = inspect.signature(function).parameters.values()
        REGISTERED[name.lower()] = Kind(name, function, parameters, **traits)
        return function

    return register


@dataclass(frozen=True)
class Operands:
    """The inputs and outputs of one instruction, and the variables that it works on."""

    variables: Variables
    place: str
    inputs: list[str]
    outputs: list[str]
    suffix: str = ""
    dense: bool = False
    prefix: str = ""

    def _affixed(self, names: list[str]) -> list[str]:
        return [self.prefix + name + self.suffix for name in names]

    @contextmanager
    def _dense_if_asked(self, names: list[str]) -> Iterator[None]:
        """With Dense, let these inputs be series for a while. Those that get no result are events again."""
        events = {name: self.variables[name] for name in names if self.dense}
        series = {name: self.at_rate(name, DENSE_RATE) for name in events if not events[name].dense}
        for name, variable in series.items():
            self.variables[name] = variable
        yield
        for name, variable in series.items():
            if self.variables.get(name) is variable:
                self.variables[name] = events[name]

    def each(self) -> Iterator[tuple[str, str]]:
        """Each input that exists here, with the name of its result."""
        matches = [self.variables.find([pattern], self.place) for pattern in self.inputs]
        slots = []
        for names in matches:
            # An absent input keeps its turn, so that the others keep their own outputs.
            slots += names or [""]
        if self.outputs and len(self.outputs) != len(slots):
            raise InputError(f"{len(slots)} inputs need as many names in Output, not {len(self.outputs)}.")
        done = set()
        outputs = self._affixed(self.outputs or slots)
        for name, output in zip(slots, outputs):
            if not name:
                self.variables.usage.excused.add(output)
            elif (name, output) not in done:
                done.add((name, output))
                with self._dense_if_asked([name]):
                    yield name, output

    def every(self, patterns: list[str]) -> list[str] | None:
        """The variables that the patterns stand for; None, with the result unmade, if any is absent."""
        matches = [self.variables.find([pattern], self.place) for pattern in patterns]
        if all(matches):
            return [name for names in matches for name in names]
        self.variables.usage.excused.update(self._affixed(self.outputs))
        return None

    def combine(self, function: Callable[[Array], Array]) -> None:
        """One result from all inputs, which arrive as the rows of a matrix."""
        if not (names := self.every(self.inputs)):
            return
        with self._dense_if_asked(names):
            aligned = self.variables.aligned(names)
        values = function(np.array([variable.numbers(name) for name, variable in zip(names, aligned)]))
        heights = [variable.height for variable in aligned if variable.convolved]
        self.variables[self._affixed(self.outputs)[0]] = replace(
            aligned[0],
            values=values,
            of_task=any(variable.of_task for variable in aligned),
            convolved=bool(heights),
            height=float(np.mean(heights)) if heights else 1.0,
            seen=max(variable.seen for variable in aligned),
        )

    def beside(self, name: str, others: list[str]) -> list[Variable]:
        """The others' values at exactly the events or samples of `name`."""
        base = self.variables[name]
        if base.dense:
            return [
                self.variables.densified(other, self.variables[other], base.onsets, base.durations[0])
                for other in others
            ]
        if dense := [other for other in others if self.variables[other].dense]:
            raise InputError(f"'{dense[0]}' is a time series and '{name}' holds events. Apply ToDense first.")
        _, *aligned = self.variables.aligned([name, *others])
        return [variable.subset(np.isin(variable.rows, base.rows)) for variable in aligned]

    def _is_entity(self, key: str) -> bool:
        """Whether a name means one of the run's entities, such as `run`. A variable of that name wins."""
        is_run_level = self.variables.timing is not None
        return is_run_level and short(key) in ACQUISITION and self.variables.get(key) is None

    def factors(self, name: str, by: list[str]) -> dict[str, Variable] | None:
        """The variables or entities `by`, at the rows of `name`. None if a variable is absent."""
        base = self.variables[name]
        found = {}
        for key in by:
            if self._is_entity(key):
                # A run or session without a label is the only one.
                label = comparable(short(key), self.variables.entities.get(short(key))) or "1"
                found[key] = base.holding(np.full(len(base.values), label, dtype=object))
            elif names := self.every([key]):
                found |= dict(zip(names, self.beside(name, names)))
            else:
                return None
        return found

    def groups(self, name: str, groupby: list[str]) -> list[Array] | None:
        """The indices of each group of a variable's rows. None if a grouping variable is absent."""
        if (factors := self.factors(name, groupby)) is None:
            return None
        entities = [key for key in groupby if self._is_entity(key)]
        if entities and "run" not in entities:
            self.variables.notes.tell(
                f"'{name}' is transformed within each run, although Groupby names only {', '.join(groupby)}"
            )
        if not factors:
            return [np.arange(len(self.variables[name].values))]
        members: dict[str, list[int]] = {}
        for row, key in enumerate(zip(*(factor.values for factor in factors.values()))):
            members.setdefault(str(key), []).append(row)
        return [np.array(rows) for rows in members.values()]

    def at_rate(self, name: str, rate: float | str) -> Variable:
        """A variable as a dense series at `rate` Hz, or at the volumes if `rate` is "TR"."""
        timing = self.variables.timing
        assert timing is not None
        if isinstance(rate, str):
            return self.variables.densified(name, self.variables[name], timing.starts, timing.repetition_time)
        count = np.ceil(timing.end * rate - 1e-6)
        limits.check(count, limits.SAMPLES, "samples in a series", "Lower SamplingRate.")
        return self.variables.densified(name, self.variables[name], np.arange(count) / rate, 1 / rate)
