"""A formula's columns. Each term's values are worked out here, and formulaic codes the factors."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bidslin.design.coding import Coding
from bidslin.design.variable import Variable
from bidslin.errors import InputError, nearest
from bidslin.model.formula import Factor, Formula
from bidslin.model.names import level_name
from bidslin.model.schema import INTERCEPT
from bidslin.stats.blocks import Array

_NUMBERED_PART = re.compile(r"f(\d+)(?:\[(T\.)?(\d+)\])?")


def _values(factor: Factor, lookup: Callable[[str], Variable], n_rows: int) -> Variable:
    if factor.expression is None:
        return lookup(factor.names[0])
    inputs = {name: lookup(name) for name in factor.names}
    result = factor.expression.evaluate({name: variable.values for name, variable in inputs.items()})
    values = np.broadcast_to(result, n_rows)
    if values.dtype.kind in "OU":
        return Variable.of_inputs(values.astype(object))
    known = np.isfinite(values) & ~np.any([variable.missing for variable in inputs.values()], axis=0)
    return Variable.of_inputs(np.where(known, values, np.nan))


def _model_matrix(formula: Formula, data: Mapping[str, Any], n_rows: int) -> dict[str, Array]:
    """formulaic's columns. It knows the factors by number, so that any text may be a name or a level."""
    if formula.terms == ((),):  # pandas and formulaic are slow to import, and slow to make a column of ones
        return {"Intercept": np.ones(n_rows)}
    import formulaic
    import pandas as pd

    numbered = {text: f"f{number}" for number, text in enumerate(data)}
    terms = [":".join(numbered[factor.text] for factor in term) or "1" for term in formula.terms]
    table = pd.DataFrame({numbered[text]: values for text, values in data.items()}, index=range(n_rows))
    matrix = formulaic.Formula(terms).get_model_matrix(table, context={})
    return {name: matrix[name].to_numpy(float) for name in matrix.columns}


def _categorical(codes: list[int], n_levels: int) -> Any:
    import pandas as pd

    return pd.Categorical(codes, range(n_levels))


def _levels(factor: Factor, levels: list[str]) -> list[str]:
    """The levels with the reference first, as treatment coding takes it."""
    if factor.reference not in (None, *levels):
        raise InputError(
            f"{factor.text}: there is no level '{factor.reference}'. {nearest(factor.reference, levels)}"
        )
    return sorted(levels, key=lambda level: level != factor.reference) or ["n/a"]


def _mean(values: Array) -> float:
    """The mean, as exactly 0 where only rounding error is left."""
    if not len(values) or abs(values.mean()) <= 1e-9 * values.std():
        return 0.0
    return float(values.mean())


def formula_columns(
    formula: Formula,
    lookup: Callable[[str], Variable],
    n_rows: int,
    levels_of: Callable[[str], list[str]] | None = None,
) -> tuple[dict[str, Array], Coding]:
    """The design's columns, NaN in rows that lack a value, and what they mean.

    `levels_of` gives a variable's levels in the whole study, so that a column means the same in every fit.
    """
    factors = {factor.text: factor for term in formula.terms for factor in term}
    data, levels, absent, means = {}, {}, {}, {}
    unknown = np.zeros(n_rows, bool)
    for text, factor in factors.items():
        variable = _values(factor, lookup, n_rows)
        unknown |= variable.missing
        if not (variable.is_text or factor.categorical):
            data[text] = np.nan_to_num(variable.values)
            means[text] = _mean(variable.values[~variable.missing])
            continue
        present = variable.levels
        levels[text] = _levels(
            factor, levels_of(factor.names[0]) if levels_of and not factor.expression else present
        )
        absent[text] = [level for level in levels[text] if level not in present]
        code_of = {level: code for code, level in enumerate(levels[text])}
        codes = [
            0 if value is None else code_of.get(level_name(value), 0) for value in variable.values.tolist()
        ]
        data[text] = _categorical(codes, len(code_of))
    texts = list(data)
    columns, parts, treated = {}, {}, {}
    for numbered, values in _model_matrix(formula, data, n_rows).items():
        pieces, column_parts, differences = [], {}, []
        for number, treatment, code in _NUMBERED_PART.findall(numbered):
            text = texts[int(number)]
            column_parts[text] = levels[text][int(code)] if code else None
            pieces.append(f"{text}[{treatment}{column_parts[text]}]" if code else text)
            if treatment:
                differences.append(text)
        name = ":".join(pieces) or INTERCEPT
        columns[name] = np.where(unknown, np.nan, values)
        parts[name], treated[name] = column_parts, differences
    return columns, Coding(levels, absent, means, parts, treated)
