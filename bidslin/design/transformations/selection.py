"""Transformations that choose, name, split and recode variables."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from bidslin.design.transformations.operands import Operands, transformation
from bidslin.design.variables import Variable, Variables
from bidslin.errors import InputError, nearest
from bidslin.model.expressions import Expression, is_missing
from bidslin.model.names import level_name
from bidslin.model.spellings import without_zero_decimals
from bidslin.stats.blocks import Array

Attribute = Literal["value", "amplitude", "onset", "duration"]
_FIELDS = {"value": "values", "amplitude": "values", "onset": "onsets", "duration": "durations"}


def _kept(operands: Operands, variable: Variable, rows: Array) -> Variable:
    """Keep only these rows of a variable.

    Events are dropped; samples become 0; inputs above the run level become missing, and are left out.
    """
    if operands.variables.timing is not None and not variable.dense:
        return variable.subset(rows)
    values = variable.values.copy()
    if variable.is_text:
        values[~rows] = None
    elif variable.dense:
        values[~rows] = 0
    else:
        values[~rows] = np.nan
    return variable.holding(values)


@transformation("Copy", needs_output=True)
def copy(operands: Operands) -> None:
    """Copy each input under a new name."""
    for name, output in operands.each():
        operands.variables[output] = operands.variables[name]


@transformation("Rename", needs_output=True)
def rename(operands: Operands) -> None:
    """Give each input a new name. All move at once, so two can swap names."""
    moved = [(name, output, operands.variables[name]) for name, output in operands.each()]
    for name, _, _ in moved:
        operands.variables.delete(name)
    for _, output, variable in moved:
        operands.variables[output] = variable


@transformation("Delete", outputs=False)
def delete(operands: Operands) -> None:
    """Remove the inputs."""
    for name, _ in operands.each():
        operands.variables.delete(name)


@transformation("Select", outputs=False)
def select(operands: Operands) -> None:
    """Remove every variable but the inputs."""
    chosen = {name: operands.variables[name] for name, _ in operands.each()}
    for name in operands.variables.names(everything=True):
        operands.variables.delete(name)
    for name, variable in chosen.items():
        operands.variables[name] = variable


@transformation("Group")
def group(operands: Operands, group_name: str | None = None) -> None:
    """Name a group of variables, for later instructions and X to refer to.

    The instruction's own Name is taken, so the group's name stands in Output, or in GroupName.
    """
    titles = [group_name] if group_name else operands.outputs
    if len(titles) != 1:
        raise InputError("Group needs one Output, the name of the group.")
    if operands.variables.get(titles[0]) is not None:
        raise InputError(f"'{titles[0]}' is already a variable. Give the group another name.")
    operands.variables.groups[titles[0]] = [member for member, _ in replace(operands, outputs=[]).each()]


@transformation("DropNA")
def drop_missing(operands: Operands) -> None:
    """Leave out each input's missing values."""
    for name, output in operands.each():
        variable = operands.variables[name]
        operands.variables[output] = _kept(operands, variable, ~variable.missing)


def _reference(variables: Variables, name: str, levels: list[str], ref_level: str | float | None) -> str:
    """The level that RefLevel names, or else the first, with a note that says so."""
    if ref_level is not None:
        wanted = level_name(ref_level)
        for spelling in (wanted, without_zero_decimals(wanted)):
            if spelling in levels:
                return spelling
        raise InputError(f"'{name}' has no level '{wanted}'. {nearest(wanted, levels)}")
    remedy = "Give RefLevel to choose."
    variables.usage.settle(f"the reference level of '{name}'", f"'{levels[0]}'", remedy, variables.notes)
    if variables[name].is_text and levels[0] != min(levels):
        variables.notes.warn(
            f"the reference level of '{name}' is '{levels[0]}', the first in natural order; "
            f"pybids would take '{min(levels)}'. {remedy}"
        )
    else:
        variables.notes.tell(f"the reference level of '{name}' is '{levels[0]}'")
    return levels[0]


@transformation("Factor")
def factor(
    operands: Operands,
    constraint: Literal["none", "drop_one", "mean_zero"] = "none",
    ref_level: str | float | None = None,
    sep: str = ".",
) -> None:
    """Make an indicator variable for each level of each input."""
    variables = operands.variables
    if ref_level is not None and constraint == "none":
        variables.notes.tell(f"Factor leaves out its RefLevel '{level_name(ref_level)}', as pybids does")
        constraint = "drop_one"
    for name, output in operands.each():
        variable = variables[name]
        levels = variable.levels if constraint == "none" else variables.levels_of(name)
        variable.check_pieces(name, len(variable.levels))
        reference = None
        if constraint != "none" and len(levels) > 1:
            reference = _reference(variables, name, levels, ref_level)
            variables.delete(f"{output}{sep}{reference}")
        for level in variable.levels:
            if level == reference:
                continue
            values = variables.indicator(variable, level).values
            if reference is not None and constraint == "mean_zero":
                values -= variable.is_level(reference) / (len(levels) - 1)
            variables[f"{output}{sep}{level}"] = variable.holding(values)
            variables.indicators.add(f"{output}{sep}{level}")
        variables.unlist(name)


def _query(inputs: list[str], query: str, by: list[str] | None) -> Expression:
    return Expression(query, [*inputs, *(by or [])])


@transformation("Filter", check=_query)
def keep_where(operands: Operands, query: str, by: list[str] | None = None) -> None:
    """Keep the rows of each input for which the query is true."""
    # The query may name an input, so none is replaced until all are filtered.
    results = {}
    for name, output in operands.each():
        expression = _query([name], query, by)
        if (names := operands.every(by or [])) is None or operands.every(expression.names) is None:
            continue
        used = list(dict.fromkeys([*names, *expression.names]))
        variable = operands.variables[name]
        columns = operands.beside(name, used)
        truth = expression.evaluate({key: column.values for key, column in zip(used, columns)})
        if np.asarray(truth).dtype != bool:
            raise InputError(f"Query '{query}' is not true or false for each row. Write a comparison.")
        results[output] = _kept(operands, variable, np.broadcast_to(truth, len(variable.values)))
    for output, variable in results.items():
        operands.variables[output] = variable


def _combinations(factors: list[Variable]) -> list[tuple[str, ...]]:
    """The combinations of levels that occur, in the order of the levels."""
    complete = ~np.any([column.missing for column in factors], axis=0)
    found = set(zip(*(map(level_name, column.values[complete].tolist()) for column in factors)))
    ranks = [{level: rank for rank, level in enumerate(column.levels)} for column in factors]
    return sorted(found, key=lambda levels: [rank[level] for rank, level in zip(ranks, levels)])


@transformation("Split")
def split(operands: Operands, by: list[str]) -> None:
    """Split each input into one variable for each combination of the levels of `by`.

    Results are named as in pybids: `rt.trial_type[go]`.
    """
    for name, output in operands.each():
        if not (by_name := operands.factors(name, by)):
            continue
        variable, names, factors = operands.variables[name], list(by_name), list(by_name.values())
        combinations = _combinations(factors)
        variable.check_pieces(", ".join(names), len(combinations))
        for levels in combinations:
            rows = np.all([column.is_level(level) for column, level in zip(factors, levels)], axis=0)
            piece = _kept(operands, variable, rows)
            if operands.variables.timing is None and not variable.is_text:
                unknown = np.any([column.missing for column in factors], axis=0)
                piece = piece.holding(np.where(rows | unknown, piece.values, 0))
            labels = [f"{key}[{level}]" for key, level in zip(names, levels)]
            operands.variables[".".join([output, *labels])] = piece


@transformation("Replace")
def recode(
    operands: Operands, replace: dict[str, str | float | bool | None], attribute: Attribute = "value"
) -> None:
    """Replace values, onsets or durations according to a mapping."""

    def new(value: Any) -> Any:
        if is_missing(value):
            return replace.get("n/a")
        if not isinstance(value, str):
            # The keys of a JSON object are text, even those that stand for numbers.
            for key, replacement in replace.items():
                if _as_number(key) == value:
                    return replacement
        elif value not in replace and _as_number(value) is not None:
            # Codes held as text: 1 and 1.0 are one code.
            for key, replacement in replace.items():
                if without_zero_decimals(key) == without_zero_decimals(value):
                    return replacement
        return replace.get(value, value)

    for name, output in operands.each():
        values = [new(value) for value in getattr(operands.variables[name], _FIELDS[attribute]).tolist()]
        values = [None if value == "n/a" else value for value in values]
        if any(isinstance(value, str) for value in values):
            result = np.array(
                [None if value is None else level_name(value) for value in values], dtype=object
            )
        else:
            result = np.array(values, dtype=float)
        operands.variables[output] = _with_attribute(operands.variables[name], attribute, result)


def _as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _with_attribute(variable: Variable, attribute: str, values: Array) -> Variable:
    """A copy of the variable with new values, onsets or durations."""
    if _FIELDS[attribute] != "values" and (values.dtype == object or variable.dense):
        raise InputError(f"only events have an {attribute} to set, and it must be a number.")
    if attribute == "duration" and (values < 0).any():
        raise InputError("a duration would be negative. Filter those events out first.")
    return replace(variable, **{_FIELDS[attribute]: values})  # type: ignore[arg-type]


@transformation("Assign")
def assign(
    operands: Operands, target: list[str], input_attr: Attribute = "value", target_attr: Attribute = "value"
) -> None:
    """Copy the inputs' values, onsets or durations to the targets.

    Without Output the result replaces the target.
    """
    if not (donors := operands.every(operands.inputs)):
        return
    for number, (name, output) in enumerate(replace(operands, inputs=target).each()):
        if len(donors) not in (1, len(target)):
            raise InputError("Assign needs one Input, or one for each Target.")
        if len(donors) == 1:
            donor_name = donors[0]
        elif name in target:
            donor_name = donors[target.index(name)]
        else:
            donor_name = donors[number]
        donor, receiver = operands.variables[donor_name], operands.variables[name]
        if donor.dense or receiver.dense:
            raise InputError(
                "Assign works on events, not on time series. Apply it before Convolve or ToDense."
            )
        if np.isin(receiver.rows, donor.rows).all():
            donor = donor.subset(np.isin(donor.rows, receiver.rows))
        elif len(donor.rows) != len(receiver.rows):
            raise InputError(
                f"'{donor_name}' has {len(donor.rows)} events and '{name}' has {len(receiver.rows)}."
            )
        values = getattr(donor, _FIELDS[input_attr])
        operands.variables[output] = _with_attribute(receiver, target_attr, values)
