"""The design of one run, and of several fitted together."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from bidslin.dataset.runs.timing import Timing
from bidslin.dataset.tables.confounds import DEFAULT, STRATEGIES, Confounds, confound_kind, is_strategy
from bidslin.design import transformations
from bidslin.design.events import Events
from bidslin.design.filters import Filters, takes_compcor_cosines
from bidslin.design.formula import formula_columns
from bidslin.design.hrf_derivatives import leave_out_unnamed_derivatives
from bidslin.design.joint import Curves
from bidslin.design.matrix import Column, Design, replace_variables
from bidslin.design.transformations.timing import convolve_variable
from bidslin.design.variables import Variable, Variables
from bidslin.errors import InputError, listing
from bidslin.model.formula import Formula, parse_formula
from bidslin.model.names import snake_keys
from bidslin.model.schema import INTERCEPT, Node
from bidslin.notes import Notes
from bidslin.stats.basis import variance_inflation
from bidslin.stats.blocks import Array

_HIGH_INFLATION = 10


@dataclass(frozen=True)
class RunDesigner:
    """Builds the design matrix of one run from a Run node."""

    node: Node
    variables: Variables
    confounds: Confounds | None
    timing: Timing
    place: Callable[[str], str]
    # For the methods text: what Model.HRF convolved, and the task columns that nothing did.
    convolved: dict[str, Variable] = field(default_factory=dict)
    unconvolved: list[str] = field(default_factory=list)

    @property
    def _notes(self) -> Notes:
        return self.variables.notes

    @cached_property
    def filters(self) -> Filters:
        """The maker of this run's high-pass and low-pass columns."""
        return Filters(self.node, self.confounds, self.timing, self._notes, self.place("Model.Options"))

    def _sampled(self, name: str, variable: Variable) -> Variable:
        if not variable.dense:
            self._notes.warn(f"'{name}' enters the design as a boxcar, without a response function")
        sampled = self.variables.densified(name, variable, self.timing.starts, self.timing.repetition_time)
        if np.isnan(sampled.values).any():
            volume = int(np.isnan(sampled.values).argmax())
            raise InputError(
                f"{self._notes.where}: '{name}' has no value at volume {volume}. It must cover the run."
            )
        return sampled

    def _column(self, name: str, variable: Variable) -> Column:
        sampled = self._sampled(name, variable)
        if sampled.of_task and not sampled.convolved:
            self.unconvolved.append(name)
        return Column(sampled.values, "task" if sampled.of_task else "confound", sampled.height, sampled.seen)

    def _named(self, names: list[str]) -> dict[str, Column]:
        """Each variable's column; one that was convolved brings all the columns of its basis."""
        found = {}
        for name, variable in self.variables.as_numbers(names).items():
            basis = self.variables.bases.get(name) or {}
            column_names = list(basis) if name in basis else [name]
            for column_name in column_names:
                member = self.variables.get(column_name)
                if member is None and column_name == name:
                    member = variable
                if member is not None:
                    found[column_name] = self._column(column_name, member)
        return found

    def _convolve(self, in_design: Collection[str]) -> list[str]:
        """Apply Model.HRF, and give the names of the design's variables afterwards."""
        response, place = self.node.Model.HRF, self.place("Model.HRF")
        names = self.variables.as_numbers(in_design)
        leave_out_unnamed_derivatives(self.node, self.variables, names)
        if response is None:
            return list(names)
        parameters = snake_keys(response.Parameters)
        to_convolve = self.variables.as_numbers(self.variables.find(response.Variables, place))
        for name, variable in to_convolve.items():
            if name in names:
                convolve_variable(self.variables, name, variable, name, response.Model, parameters)
                self.convolved[name] = variable
            elif name in response.Variables:
                raise InputError(
                    f"{place}: '{name}' is not in X or the Formula. Add it there, or remove it here."
                )
        return [column for name in names for column in self.variables.bases.get(name, [name])]

    def _of_formula(self, formula: Formula, present: list[str]) -> dict[str, Column]:
        columns: dict[str, Column] = {}
        products = []
        for term in formula.terms:
            names = [name for factor in term for name in factor.names]
            if len(term) == 1 and term[0].expression is None:
                itself_or_level = re.compile(rf"{re.escape(names[0])}(\..+)?")
                of_term = [name for name in present if itself_or_level.fullmatch(name)]
                of_basis = [name for name in self.variables.bases.get(names[0], []) if name not in of_term]
                columns |= self._named(of_term + of_basis)
            elif all(self.variables.get(name) is not None for name in names):
                products.append(term)
        if products:

            def lookup(name: str) -> Variable:
                return self._sampled(name, self.variables[name])

            made, _ = formula_columns(Formula(tuple(products)), lookup, len(self.timing.starts))
            if bad := [name for name, values in made.items() if np.isnan(values).any()]:
                raise InputError(
                    f"{self.place('Model.Formula')}: '{bad[0]}' is not finite in {self._notes.where}."
                )
            for name, values in made.items():
                columns[name] = Column(values, "drift" if name == INTERCEPT else "task")
        return columns

    def modelled(self) -> dict[str, Column]:
        """The columns that X or the Formula names."""
        model, starts = self.node.Model, self.timing.starts
        per_volume = partial(Variable.sampled, starts=starts, spacing=self.timing.repetition_time)
        transformations.apply(self.node.instructions, self.variables, self.place)
        replace_variables(self.node, self.variables, len(starts), per_volume, self.place("Model.Options"))
        if model.Formula:
            formula = parse_formula(model.Formula)
            present = self._convolve(
                self.variables.find(formula.names, self.place("Model.Formula"), respell=False)
            )
            return self._of_formula(formula, present)
        named = self.variables.find([name for name in model.X if name != INTERCEPT], self.place("Model.X"))
        columns = self._named(self._convolve(named))
        if INTERCEPT in model.X:
            columns[INTERCEPT] = Column(np.ones(len(starts)), "drift")
        return columns

    def nuisance(self) -> dict[str, Column]:
        """The columns that `--confounds` chooses."""
        columns: dict[str, Column] = {}
        place = self.place("Model.Software.bidslin.Confounds")
        for name in self.node.options.Confounds:
            # A variable wins over a strategy of the same name, except for these two.
            is_reserved = name in ("none", DEFAULT)
            if not is_strategy(name) or (not is_reserved and self.variables.get(name) is not None):
                self.variables.usage.known.update(STRATEGIES)
                found = self.variables.find([name], place)
                for column_name, column in self._named(found).items():
                    columns[column_name] = replace(column, role="confound")
                continue
            chosen = self.confounds.strategy(name, self._notes) if self.confounds else None
            if not is_reserved:
                self.variables.usage.note("strategy", name, place, chosen is not None)
            if chosen is None and name != "none":
                lacking = "motion parameters" if name == DEFAULT else f"confounds for '{name}'"
                self._notes.warn(f"no {lacking} were found; fitted without")
            if self.confounds and chosen:
                for column_name in chosen:
                    if confound_kind(column_name) == "cosine" and not takes_compcor_cosines(self.node):
                        continue
                    columns[column_name] = Column(self.confounds.column(column_name), "confound")
        return columns

    def finish(self, columns: dict[str, Column]) -> Design:
        """Add confounds, filters and an intercept, and drop the columns that are empty in this run."""
        columns = columns | {name: column for name, column in self.nuisance().items() if name not in columns}
        columns |= self.filters.columns(columns)
        if INTERCEPT in columns:
            columns[INTERCEPT] = columns.pop(INTERCEPT)  # It goes last.
        empty = {name for name, column in columns.items() if np.abs(column.values).max() <= 1e-12}
        if lost := [name for name in columns if name in empty and columns[name].role == "task"]:
            self._notes.warn(f"{listing(lost, 5)}: zero throughout this run, and left out")
        kept = {name: column for name, column in columns.items() if name not in empty}
        design = Design(
            kept,
            dict(self.variables.bases),
            empty=frozenset(empty),
            curves=dict(self.variables.curves),
            event_sizes=dict(self.variables.event_sizes),
            events=dict(self.variables.events),
        )
        ones = np.ones(len(self.timing.starts))
        if INTERCEPT not in columns and not (design.columns and design.basis.spans(ones)):
            self._notes.tell("the model names no intercept; one was added")
            design = design.plus({INTERCEPT: Column(ones, "drift")})
        return design


def join_runs(designs: Sequence[Design], names: Sequence[str], shared: Collection[str]) -> Design:
    """One design for runs that are fitted together.

    Task columns, and the `shared` ones that contrasts name, span the runs; the rest stay within each.
    """
    if len(designs) == 1:
        return designs[0]
    lengths = [len(design.matrix) for design in designs]
    starts = np.cumsum([0, *lengths])
    of_runs: dict[str, list[Column]] = {}
    values: dict[str, Array] = defaultdict(lambda: np.zeros(starts[-1]))
    bases: dict[str, Mapping[str, float]] = {}
    empty: set[str] = set()
    for design, run, start, length in zip(designs, names, starts, lengths):
        for name, column in design.columns.items():
            key = name if column.role == "task" or name in shared else f"{name}_{run}"
            values[key][start : start + length] = column.values
            of_runs.setdefault(key, []).append(column)
        bases.update(design.bases)
        empty.update(design.empty)
    columns = {}
    task_first = sorted(of_runs, key=lambda name: of_runs[name][0].role != "task")
    for name in task_first:
        height = float(np.median([column.height for column in of_runs[name]]))
        seen = max(column.seen for column in of_runs[name])
        columns[name] = Column(values[name], of_runs[name][0].role, height, seen)
    curves, events = {}, {}
    for name in bases:
        if members := [design.curves[name] for design in designs if name in design.curves]:
            curves[name] = Curves.mean(members)
        by_run = {run: design.events[name] for run, design in enumerate(designs) if name in design.events}
        if by_run:
            events[name] = Events.joined(by_run)
    event_sizes = {}
    for name in columns:
        if sizes := [design.event_sizes[name] for design in designs if name in design.event_sizes]:
            duration, pile_up = np.median([(size.duration, size.pile_up) for size in sizes], axis=0).tolist()
            event_sizes[name] = replace(sizes[0], duration=duration, pile_up=pile_up)
    return Design(columns, bases, frozenset(empty), curves=curves, event_sizes=event_sizes, events=events)


def warn_of_collinearity(design: Design, notes: Notes) -> None:
    """Warn of task regressors with a high variance inflation factor."""
    task = design.of_role("task")
    factors = variance_inflation(design.matrix, [design.positions[name] for name in task], design.basis)
    high = [f"{name} ({factor:.3g})" for name, factor in zip(task, factors) if factor > _HIGH_INFLATION]
    if high:
        notes.warn(f"collinear design: variance inflation above {_HIGH_INFLATION} for {listing(high, 4)}")
