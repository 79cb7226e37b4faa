"""The groups, visits and covariate that a contrast is about, read back from a group's design."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bidslin.design.coding import variable_name
from bidslin.design.matrix import Contrast, Design
from bidslin.tasks.plan import GroupFit


def _levels(design: Design, factor: str) -> list[str] | None:
    """Each input's level of a factor, or None if the columns do not tell."""
    coding = design.coding
    found = np.full(len(design.matrix), None, dtype=object)
    for name, column in design.columns.items():
        parts = coding.parts[name]
        if factor in parts and None not in parts.values():
            found[column.values != 0] = parts[factor]
    # The reference level has no column.
    others = [level for level in coding.levels[factor] if level not in (*found, *coding.absent[factor])]
    if len(others) > 1 or (not others and None in list(found)):
        return None
    return [others[0] if level is None else level for level in found]


def _covariate(design: Design, covariate: str) -> list[float] | None:
    """Each input's value of a covariate: its own column, or the sum of its columns for each level."""
    terms: dict[tuple[str, ...], Any] = {}
    for name, column in design.columns.items():
        parts = design.coding.parts[name]
        if [key for key in parts if parts[key] is None] == [covariate] and not design.coding.treated[name]:
            terms[tuple(parts)] = terms.get(tuple(parts), 0) + column.values
    return terms[min(terms, key=len)].tolist() if terms else None


def _of_formula(design: Design, weighed: Sequence[str], subjects: Sequence[str]) -> dict[str, Any]:
    coding = design.coding
    named = {factor for name in weighed for factor in coding.parts[name]}
    traits: dict[str, Any] = {}
    for covariate in coding.means:
        # A mean at the average age weighs age too, but is no slope.
        is_slope = all(covariate in coding.parts[name] for name in weighed)
        if is_slope and not traits and (values := _covariate(design, covariate)):
            traits[f"covariate_{covariate}"] = values
    has_slope = bool(traits)
    for factor in coding.levels:
        levels = _levels(design, factor)
        if levels is None or variable_name(factor) == "subject":
            continue
        is_within = len(set(zip(subjects, levels))) > len(set(subjects))
        if factor in named or (not has_slope and (is_within or named.isdisjoint(coding.levels))):
            traits[f"factor_{variable_name(factor)}"] = levels
    return traits


def _of_columns(design: Design, weighed: Sequence[str]) -> dict[str, Any]:
    """Without a formula, columns of 0 and 1 mark groups, and others are covariates."""
    varying = {name: design.columns[name].values for name in weighed if np.ptp(design.columns[name].values)}
    marks = {name: values for name, values in varying.items() if np.isin(values, (0, 1)).all()}
    if len(weighed) == 1 and varying and not marks:
        return {f"covariate_{weighed[0]}": varying[weighed[0]].tolist()}
    if not marks:
        return {}
    levels = []
    for index in range(len(design.matrix)):
        levels.append(", ".join(name for name, values in marks.items() if values[index]) or "others")
    return {"factor_column": levels}


def traits_of_inputs(task: GroupFit, contrast: Contrast) -> dict[str, list[Any]]:
    """Columns with a value for each input: `subject`, any `factor_<name>`, and one `covariate_<name>`."""
    design = task.design
    weighed = [name for name in design.names if any(row.get(name) for row in contrast.rows)]
    subjects = [effect.entities.get("sub", effect.name) for effect in task.inputs]
    if design.coding.parts:
        return {"subject": subjects, **_of_formula(design, weighed, subjects)}
    return {"subject": subjects, **_of_columns(design, weighed)}
