"""Transformations that compute new values. A missing value stays missing, and affects no other row."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from bidslin.design.transformations.operands import Operands, transformation
from bidslin.design.variable import Variable
from bidslin.errors import InputError
from bidslin.stats.blocks import Array


def _truth(truths: Array, values: Array) -> Array:
    """Truth values as 0 and 1, and NaN where any of `values` is missing."""
    return np.where(np.isnan(np.atleast_2d(values)).any(axis=0), np.nan, truths)


def _placed_values(name: str, variable: Variable) -> Array:
    """The values, missing for events that cannot be placed in time.

    Such an event will be left out, so it must not move the others' mean.
    """
    unplaced = np.isnan(variable.onsets)
    if np.isfinite(variable.durations).any():
        unplaced |= np.isnan(variable.durations)
    return np.where(unplaced, np.nan, variable.numbers(name))


def _within_groups(
    operands: Operands, name: str, groupby: list[str], function: Callable[[Array], Array]
) -> Array | None:
    """Apply `function` to a variable's values group by group. None if a grouping variable is absent."""
    values = _placed_values(name, operands.variables[name])
    if (groups := operands.groups(name, groupby)) is None:
        return None
    result = np.full(len(values), np.nan)
    for members in groups:
        if not np.isnan(values[members]).all():
            result[members] = function(values[members])
    return result


def _centred(values: Array) -> Array:
    """Subtract the mean.

    A constant becomes exactly 0, not rounding error that could pass for a regressor.
    """
    centred = values - np.nanmean(values)
    if np.nanmax(values) > np.nanmin(values):
        return centred
    return centred * 0  # Unlike zeros, this keeps what is missing.


@transformation("Demean")
def demean(operands: Operands, groupby: list[str] | None = None) -> None:
    """Subtract each input's mean, within groups if there are any."""
    for name, output in operands.each():
        if (values := _within_groups(operands, name, groupby or [], _centred)) is not None:
            operands.variables[output] = operands.variables[name].holding(values)


@transformation("Scale")
def scale(
    operands: Operands,
    demean: bool = True,
    rescale: bool = True,
    replace_na: Literal["before", "after", "off"] = "off",
    groupby: list[str] | None = None,
) -> None:
    """Standardise each input to mean 0 and standard deviation 1, within groups if there are any."""

    def standardise(values: Array) -> Array:
        centred = _centred(values)
        shifted = centred if demean else values
        if not rescale:
            return shifted
        if np.nansum(centred**2):
            return shifted / np.nanstd(values, ddof=1)
        if replace_na != "after":
            raise InputError('a constant cannot be rescaled. Set ReplaceNa to "after" to make it 0.')
        return values * np.nan

    for name, output in operands.each():
        variable = operands.variables[name]
        if replace_na == "before":
            operands.variables[name] = variable.holding(np.nan_to_num(variable.numbers(name)))
        values = _within_groups(operands, name, groupby or [], standardise)
        operands.variables[name] = variable
        if values is not None:
            spread = np.nanstd(variable.values, ddof=1) if rescale and variable.convolved else 1
            if replace_na == "after":
                values = np.nan_to_num(values)
            operands.variables[output] = replace(
                variable, values=values, height=float(variable.height / (spread or 1))
            )


@transformation("Threshold")
def threshold(
    operands: Operands,
    threshold: float = 0.0,
    binarize: bool = False,
    above: bool = True,
    signed: bool = True,
) -> None:
    """Set the values that do not pass the threshold to 0, and with `binarize` the others to 1."""
    for name, output in operands.each():
        variable = operands.variables[name]
        values = variable.numbers(name)
        size, limit = (values, threshold) if signed else (np.abs(values), abs(threshold))
        passes = size >= limit if above else size <= limit
        kept = _truth(passes, values)
        if binarize:
            operands.variables[output] = replace(variable, values=kept, height=1.0)
        else:
            operands.variables[output] = variable.holding(kept * values)


@transformation("Not")
def negate(operands: Operands) -> None:
    """Logical not: 1 where the input is 0."""
    for name, output in operands.each():
        variable = operands.variables[name]
        values = variable.numbers(name)
        operands.variables[output] = replace(variable, values=_truth(values == 0, values), height=1.0)


@transformation("And", combines=True)
def conjoin(operands: Operands) -> None:
    """Logical and: 1 where no input is 0."""
    operands.combine(lambda values: _truth((values != 0).all(axis=0), values))


@transformation("Or", combines=True)
def disjoin(operands: Operands) -> None:
    """Logical or: 1 where any input is not 0."""
    operands.combine(lambda values: _truth((values != 0).any(axis=0), values))


@transformation("Product", combines=True)
def product(operands: Operands) -> None:
    """Multiply the inputs, row by row."""

    def multiply(values: Array) -> Array:
        result = values.prod(axis=0)
        if operands.variables.timing is not None:
            # An event of another condition needs no value for this one's modulator.
            result[(values == 0).any(axis=0)] = 0
        return result

    operands.combine(multiply)


@transformation("Sum", combines=True)
def add(operands: Operands, weights: list[float] | None = None) -> None:
    """Add the inputs, row by row, with optional weights."""

    def total(values: Array) -> Array:
        if weights is not None and len(weights) != len(values):
            raise InputError(f"{len(values)} inputs need as many Weights, not {len(weights)}.")
        return np.array(weights or [1.0] * len(values)) @ values

    operands.combine(total)


def _regressed_out(values: Array, columns: Array) -> Array:
    """What is left of the values without the columns' share."""
    known = np.isfinite(values + columns.sum(axis=1))
    if not known.any():
        return values * np.nan
    predictors, ones = columns[known], np.ones(known.sum())
    # Columns that add up to a constant own the mean. Beside an intercept they would get only part of it.
    nearest_to_ones = predictors @ np.linalg.lstsq(predictors, ones, rcond=None)[0]
    if not np.allclose(nearest_to_ones, 1, rtol=0, atol=1e-8):
        predictors = np.column_stack([predictors, ones])
    slopes = np.linalg.lstsq(predictors, values[known], rcond=None)[0][: columns.shape[1]]
    left = values - columns @ slopes
    # Rounding error must not pass for a regressor.
    return left * 0 if np.abs(left[known]).max() <= 1e-12 * np.abs(values[known]).max() else left


@transformation("Orthogonalize")
def orthogonalize(operands: Operands, other: list[str], groupby: list[str] | None = None) -> None:
    """Regress the `other` variables out of each input, within groups if there are any.

    As in pybids, the variable keeps its intercept, unless the others add up to a constant over its rows.
    """
    for name, output in operands.each():
        if not (others := operands.every(other)):
            continue
        original = variable = operands.variables[name]
        if not variable.dense and any(operands.variables[label].dense for label in others):
            variable, *against = operands.variables.aligned([name, *others])
            operands.variables[name] = variable
            groups = operands.groups(name, groupby or [])
            operands.variables[name] = original
        else:
            against, groups = operands.beside(name, others), operands.groups(name, groupby or [])
        if groups is None:
            continue
        values = _placed_values(name, variable)
        columns = np.array([regressor.numbers(label) for label, regressor in zip(others, against)]).T
        for members in groups:
            values[members] = _regressed_out(values[members], columns[members])
        operands.variables[output] = variable.holding(values)
