"""Where a contrast is strongest, and the tables of what its inputs and its response are there."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bidslin.derivatives.atomic import columns_of
from bidslin.design.coding import variable_name
from bidslin.design.joint import Curves
from bidslin.design.matrix import Contrast, Design
from bidslin.images.geometry import Geometry
from bidslin.stats.blocks import Array
from bidslin.stats.covariances import variances_of_sums
from bidslin.stats.estimate import Estimate
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.inference.clusters import cluster_peaks, label_clusters
from bidslin.tasks.higher_level import GroupFit

_PEAKS = 3


def strength(estimate: Estimate) -> Array:
    """t, or the square root of F (features,)."""
    if estimate.f is not None:
        return np.sqrt(estimate.f)
    assert estimate.effect is not None and estimate.variance is not None
    return estimate.effect / np.sqrt(np.where(estimate.variance > 0, estimate.variance, np.inf))


def highest_peaks(values: Array, geometry: Geometry) -> Array:
    """The peaks of the highest few clusters of `values` (features,), of either sign."""
    heights = np.abs(values)
    is_high = heights >= min(3.1, 0.8 * heights.max())
    labels = label_clusters(values, is_high, geometry.edges()[0])
    return cluster_peaks(labels, heights)[:_PEAKS]


def _place(geometry: Geometry, feature: int) -> dict[str, Any]:
    return {name: values[0] for name, values in geometry.locate(np.array([feature])).items()}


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


def _traits_of_inputs(task: GroupFit, contrast: Contrast, design: Design) -> dict[str, list[Any]]:
    """Columns with a value for each input: `subject`, any `factor_<name>`, and one `covariate_<name>`."""
    weighed = [name for name in design.names if any(row.get(name) for row in contrast.rows)]
    subjects = [effect.entities.get("sub", effect.name) for effect in task.inputs]
    if design.coding.parts:
        return {"subject": subjects, **_of_formula(design, weighed, subjects)}
    return {"subject": subjects, **_of_columns(design, weighed)}


def inputs_table(
    task: GroupFit, contrast: Contrast, names: Sequence[str], inputs: Inputs, geometry: Geometry, peaks: Array
) -> dict[str, list[Any]]:
    """Each input's effect at each peak, with its subject, levels and covariate.

    An input of a joint test has a row for each of its effects.
    """
    traits = _traits_of_inputs(task, contrast, task.design)
    joint = task.inputs[0].joint
    rows = []
    for number, feature in enumerate(peaks, 1):
        peak = slice(feature, feature + 1)
        place = _place(geometry, feature)
        if inputs.voxelwise:
            matrix = inputs.voxelwise.matrices(peak)[0]
            traits = _traits_of_inputs(task, contrast, task.design.holding(matrix))
        effects, variances, _, present = (matrix[:, 0] for matrix in inputs.block(peak))
        unknown = np.full(len(effects), np.nan)
        errors = np.sqrt(variances) if task.has_variances else unknown
        percents = unknown if inputs.percents is None else inputs.percents[:, peak][:, 0]
        numbers = np.where(present, [effects, errors, percents], np.nan).T.tolist()
        for position, values in enumerate(numbers):
            index, component = divmod(position, task.n_components)
            row = {"peak": number, "input": names[index], **place}
            row |= dict(zip(("effect", "standard_error", "psc"), values))
            row |= {name: column[index] for name, column in traits.items()}
            if joint:
                row["component"] = joint.effects[component]
            rows.append(row)
    return columns_of(rows)


def response_table(estimate: Estimate, curves: Curves, geometry: Geometry, peaks: Array) -> dict[str, Any]:
    """The response and its standard error at each peak, so that a report need not read their 4D maps."""
    assert estimate.effects is not None and estimate.covariance is not None
    responses = curves.values @ estimate.effects[:, peaks]
    errors = np.sqrt(variances_of_sums(curves.values, estimate.covariance[:, peaks].astype(float)))
    rows = []
    for index, feature in enumerate(peaks):
        where = {"peak": index + 1, **_place(geometry, feature)}
        for time, response, error in zip(curves.times, responses[:, index], errors[:, index]):
            rows.append(where | {"time": time, "response": float(response), "standard_error": float(error)})
    return columns_of(rows)
