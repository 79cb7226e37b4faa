"""Where a contrast is strongest, and the tables of what its inputs and its response are there."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bidslin.derivatives.atomic import columns_of
from bidslin.design.joint import Curves
from bidslin.design.matrix import Contrast
from bidslin.images.geometry import Geometry
from bidslin.stats.blocks import Array
from bidslin.stats.covariances import variances_of_sums
from bidslin.stats.estimate import Estimate
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.inference.clusters import cluster_peaks, label_clusters
from bidslin.steps.higher_level.input_variables import traits_of_inputs
from bidslin.tasks.plan import GroupFit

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


def inputs_table(
    task: GroupFit, contrast: Contrast, names: Sequence[str], inputs: Inputs, geometry: Geometry, peaks: Array
) -> dict[str, list[Any]]:
    """Each input's effect at each peak, with its subject, levels and covariate.

    An input of a joint test has a row for each of its effects.
    """
    traits = traits_of_inputs(task, contrast)
    joint = task.inputs[0].joint
    rows = []
    for number, feature in enumerate(peaks, 1):
        peak = slice(feature, feature + 1)
        place = _place(geometry, feature)
        effects, variances, _, present = (matrix[:, 0] for matrix in inputs.block(peak))
        percents = (
            np.full(len(effects), np.nan) if inputs.percents is None else inputs.percents[:, peak][:, 0]
        )
        if not task.has_variances:
            variances = np.full(len(effects), np.nan)
        numbers = np.where(present, [effects, np.sqrt(variances), percents], np.nan).T.tolist()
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
