"""From estimates to statistical maps, alike at every level."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bidslin.derivatives.results import Output, Result
from bidslin.design.matrix import Contrast
from bidslin.images.geometry import Map
from bidslin.images.series import Budget
from bidslin.model.options.run_contrasts import contrast_json
from bidslin.stats.blocks import Array, in_threads
from bidslin.stats.covariances import variances_of_sums
from bidslin.stats.estimate import Estimate
from bidslin.stats.tails import f_to_z, t_to_z, upper_tail
from bidslin.stats.units import partial_r_square
from bidslin.tasks.fit import contrast_fingerprint
from bidslin.tasks.task import Detail, Task


def contrast_output(task: Task, contrast: Contrast, estimate: Estimate | None) -> Output:
    """A contrast's Output, with its weights as metadata and its estimate not yet made into maps."""
    metadata = contrast_json(contrast.name, contrast.rows, contrast.test)
    metadata = {key: metadata[key] for key in ("Test", "ConditionList", "Weights")}
    if contrast.description:
        metadata["Description"] = contrast.description
    output = Output(contrast.name, metadata, fingerprint=contrast_fingerprint(task, contrast))
    if estimate and estimate.percent is not None and contrast.divisor != 1:
        trains = None if estimate.train_percent is None else estimate.train_percent / contrast.divisor
        estimate = replace(estimate, percent=estimate.percent / contrast.divisor, train_percent=trains)
    if estimate and not contrast.joint:
        estimate = replace(estimate, effects=None, covariance=None)
    output.estimate = estimate
    if joint := contrast.joint:
        metadata["Effects"] = list(joint.effects)
        output.curves = joint.curves
        if joint.curves:
            metadata["ResponseTimes"] = joint.curves.times.round(6).tolist()
            curves = dict(zip(joint.effects, joint.curves.values.T))
            output.tables["basis"] = {"time": joint.curves.times, **curves}
    return output


def _map(values: Array, intent: str = "estimate", *parameters: float, outside: float = 0.0) -> Map:
    return Map(values.astype(np.float32, copy=False), outside, intent, parameters)


def _add_joint_maps(output: Output, effects: Array, covariance: Array) -> None:
    """The effects that an F contrast hands on, and the response that they describe."""
    output.maps["effects"] = _map(effects)
    output.maps["covariance"] = _map(covariance)
    if output.curves:
        curves = output.curves.values.astype(effects.dtype)
        output.maps["response"] = _map(curves @ effects)
        output.maps["responseError"] = _map(np.sqrt(variances_of_sums(curves, covariance)))


def _add_z_and_p(output: Output, z: Array, valid: Array, detail: Detail) -> None:
    output.maps["z"] = _map(z, "z score")
    if detail is Detail.ALL:
        # A p of 0 would have no logarithm.
        p = np.where(valid, np.maximum(upper_tail(z), np.finfo(np.float32).tiny), 1)
        output.maps["p"] = _map(p, "p value", outside=1.0)


def _complete(output: Output, detail: Detail) -> None:
    """Replace an output's estimate by its maps. It is tested only if the `detail` calls for that."""
    estimate, maps = output.estimate, output.maps
    output.estimate = None
    if estimate is None:
        return
    if estimate.effect is not None and estimate.variance is None:  # a plain mean, which cannot be tested
        maps["effect"] = _map(estimate.effect)
        return
    most = float(np.max(estimate.dof))
    dof = np.where(np.asarray(estimate.dof) > 0, estimate.dof, 1.0)
    output.metadata["DegreesOfFreedom"] = int(most) if most.is_integer() else round(most, 4)
    if np.ndim(estimate.dof):
        maps["dof"] = _map(np.asarray(estimate.dof), "none")
    if estimate.f is not None:
        rows = estimate.numerator_dof or 1
        output.metadata["NumeratorDegreesOfFreedom"] = rows
        maps["F"] = _map(estimate.f, "f test", rows, most)
        share = estimate.partial_r_square
        maps["partialRSquare"] = _map(partial_r_square(estimate.f, rows, dof) if share is None else share)
        if estimate.effects is not None and estimate.covariance is not None:
            _add_joint_maps(output, estimate.effects, estimate.covariance)
        if detail >= Detail.TESTS:
            valid = estimate.f > 0
            _add_z_and_p(output, f_to_z(estimate.f, rows, dof) * valid, valid, detail)
    else:
        assert estimate.effect is not None and estimate.variance is not None
        maps["effect"] = _map(estimate.effect)
        maps["variance"] = _map(estimate.variance)
        if estimate.percent is not None:
            maps["psc"] = _map(estimate.percent)
        if estimate.train_percent is not None:
            maps["pscTrain"] = _map(estimate.train_percent)
        if output.metadata["Test"] == "pass" or detail < Detail.TESTS:
            return
        valid = estimate.variance > 0
        t = estimate.effect / np.sqrt(np.where(valid, estimate.variance, np.inf))
        maps["t"] = _map(t, "t test", most)
        _add_z_and_p(output, t_to_z(t, dof), valid, detail)


def add_statistics(result: Result, budget: Budget, out_dir: Path) -> Result:
    """Turn each estimate into maps: its effect and variance, and t or F, z and p."""
    details = result.task.minimal.written if result.task.minimal else {}

    def complete(output: Output) -> None:
        _complete(output, details.get(output.contrast, Detail.ALL))

    in_threads(complete, result.outputs, budget.threads)
    return result
