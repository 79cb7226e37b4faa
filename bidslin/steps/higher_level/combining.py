"""Combining runs, sessions or subjects."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bidslin.dataset.entities import stem
from bidslin.derivatives.records import load_record
from bidslin.derivatives.results import Output, Result
from bidslin.design.coding import variable_name
from bidslin.design.contrasts import HigherContrast
from bidslin.design.event_sizes import inherit_percent
from bidslin.errors import InputError, counted, listing
from bidslin.images.geometry import Geometry
from bidslin.images.series import Budget
from bidslin.notes import Notes
from bidslin.planning.higher_level.input_maps import ASSUMED_DOF
from bidslin.stats.basis import independent_rows
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.mixed import Combination
from bidslin.stats.higher_level.outliers import residual_sizes, stand_out
from bidslin.steps.contrasts import contrast_output
from bidslin.steps.first_level.loading import notes_for
from bidslin.steps.frames import check_inputs
from bidslin.steps.higher_level.estimators import fit_inputs
from bidslin.steps.higher_level.inputs import InputMaps, covered, distinction, locate
from bidslin.steps.higher_level.weights import summarise_weights
from bidslin.steps.peaks import highest_peaks, inputs_table, response_table, strength
from bidslin.tasks.higher_level import PLAIN_MEAN, GroupFit

_LEAST_DISPERSION = 0.2


def _names(task: GroupFit) -> list[str]:
    """A label for each input: what tells it from the others."""
    several_contrasts = len({effect.contrast for effect in task.inputs}) > 1
    names = []
    for effect in task.inputs:
        name = distinction(effect, task)
        if several_contrasts and effect.contrast:
            name = f"{name} {effect.contrast}" if name else effect.contrast
        names.append(name or stem(effect.entities))
    return names


def _passes_through(task: GroupFit, maps: Sequence[InputMaps]) -> bool:
    """One input, unchanged: its finished maps can be copied."""
    is_single = len(maps) == 1 and len(task.design.columns) == 1
    if not is_single or task.masks or task.geometry.tabular or "z" not in maps[0].paths:
        return False
    return all(
        contrast.test == "t"
        and contrast.divisor == 1
        and contrast.weights(task.design) == task.design.matrix[0]
        for contrast in task.contrasts
    )


def _add_peak_tables(
    task: GroupFit, outputs: Sequence[Output], inputs: Inputs, combination: Combination, geometry: Geometry
) -> None:
    """Where each contrast is strongest: its response if it has one, and a group's inputs."""
    is_group = task.subject is None and len(task.inputs) > 1
    for contrast, output in zip(task.contrasts, outputs):
        if not (is_group or output.curves):
            continue
        estimate = combination.estimates[contrast.name]
        peaks = highest_peaks(strength(estimate), geometry)
        if is_group:
            output.tables["peaks"] = inputs_table(task, contrast, _names(task), inputs, geometry, peaks)
        if output.curves and estimate.effects is not None and estimate.covariance is not None:
            output.tables["peakresponse"] = response_table(estimate, output.curves, geometry, peaks)


def _describe_group(task: GroupFit, inputs: Inputs, whole: Output, notes: Notes) -> None:
    sizes = residual_sizes(inputs, task.design.matrix)
    groups = np.array(task.variance_groups)
    for group in set(task.variance_groups):  # a member of a wide group is no outlier
        sizes[groups == group] /= max(np.median(sizes[groups == group]), 1e-9)
    flagged = stand_out(sizes)
    whole.tables["inputs"] = {"input": _names(task), "residual_size": sizes, "stands_out": flagged}
    if flagged.any():
        verb = "stands" if flagged.sum() == 1 else "stand"
        what = "_inputs.tsv has the weights of --robust" if task.robust else "none was removed"
        notes.warn(f"{listing(np.array(_names(task))[flagged])} {verb} out from the rest; {what}")


def _note_components(
    task: GroupFit, combination: Combination, outputs: Sequence[Output], notes: Notes
) -> None:
    """Record the F tests that had too few inputs for all their effects."""
    for contrast, output in zip(task.contrasts, outputs):
        tested = combination.estimates[contrast.name].numerator_dof
        n_rows = len(independent_rows(contrast.weights(task.design)))
        if tested and tested < n_rows * task.n_components:
            output.metadata["PrincipalComponents"] = tested // n_rows
            say = notes.warn if tested == n_rows else notes.tell
            say(
                f"contrast '{contrast.name}' has too few inputs to test {task.n_components} effects freely, "
                f"and tests their first {counted(tested // n_rows, 'principal component')}"
            )


def _estimator(task: GroupFit, combination: Combination) -> dict[str, Any]:
    facts: dict[str, Any] = {"Method": combination.method, "Covariance": "model"}
    if task.correlated or task.inputs[0].joint:
        facts["CorrelatedEffects"] = True
    elif task.sandwich and task.method != PLAIN_MEAN and task.design.basis.dof > 0:
        facts["Covariance"] = "sandwich (HC3)"
        facts["DegreesOfFreedomMethod"] = "Bell-McCaffrey"
    if task.variance_groups:
        facts["VarianceGroups"] = dict(sorted(Counter(task.variance_groups).items()))
    elif task.subject is None and len(task.design.columns) > 1 and combination.method != "fixed":
        facts["VarianceGroups"] = {"all": len(task.inputs)}
    if task.robust:
        facts["Robust"] = True
    if task.units:
        facts |= {"Covariance": "sandwich (CR2)", "VarianceSmoothingFWHM": task.variance_smoothing}
        if task.repeated_in:
            facts |= {"RandomIntercept": task.repeated_in, "IndependentUnits": len(set(task.units))}
    elif combination.method == "mixed":
        assert combination.between_variance is not None
        facts["VarianceSmoothingFWHM"] = task.variance_smoothing
        facts["ResidualFWHM"] = round(combination.smoothness, 2)
        facts["NegativeVarianceShare"] = float(np.mean(combination.between_variance < 0))
        if task.variance_smoothing:
            facts["VarianceEstimator"] = "moderated" if task.moderated else "smoothed"
        if combination.prior_dof is not None:
            facts["PriorDegreesOfFreedom"] = round(combination.prior_dof, 2)
    return facts


def _combine(
    task: GroupFit, maps: Sequence[InputMaps], budget: Budget, whole: Output, notes: Notes
) -> tuple[Geometry, list[Output], dict[str, Any]]:
    """Fit the inputs. Gives where, each contrast's output, and the sidecars' `Estimator`."""
    geometry = covered(task, maps, budget.threads)
    inputs, combination = fit_inputs(task, maps, geometry, budget)
    if empty := [name for name, estimate in combination.estimates.items() if not np.any(estimate.dof)]:
        raise InputError(
            f"{notes.where}: contrast '{empty[0]}' can be estimated nowhere. "
            "Check that the inputs overlap and differ."
        )
    if combination.dispersion is not None and combination.dispersion < _LEAST_DISPERSION:
        notes.warn(
            "its inputs agree far better than their variances allow, so its p-values are not to be trusted. "
            "Check that none is a copy of another"
        )
    outputs = [
        contrast_output(task, contrast, combination.estimates[contrast.name]) for contrast in task.contrasts
    ]
    _note_components(task, combination, outputs, notes)
    if n_lacking := int((combination.count < len(maps)).sum()):
        whole.maps["count"] = combination.count.astype(np.float32)
        notes.tell(
            f"the estimates in {counted(n_lacking, geometry.element)} lack some inputs; "
            f"see the {'map of count' if task.method == PLAIN_MEAN else 'maps of count and dof'}"
        )
    if combination.between_variance is not None:
        whole.maps["betweenVariance"] = np.maximum(combination.between_variance, 0).astype(np.float32)
    if combination.group_variances is not None:
        whole.maps["groupVariances"] = np.maximum(combination.group_variances, 0).astype(np.float32)
    if combination.visit_variance is not None:
        whole.maps["visitVariance"] = combination.visit_variance.astype(np.float32)
    if task.subject is None and len(maps) > 1 and not task.inputs[0].joint:
        _describe_group(task, inputs, whole, notes)
    if combination.weights is not None:
        means, whole.maps["weights"] = summarise_weights(combination.weights, task.n_components)
        whole.tables["inputs"] = {"input": _names(task), **whole.tables.get("inputs", {}), "weight": means}
    _add_peak_tables(task, outputs, inputs, combination, geometry)
    return geometry, outputs, _estimator(task, combination)


def comparison_facts(task: GroupFit) -> dict[str, Any]:
    """What the record says of the contrasts' meaning: the parts of their descriptions, as data."""
    comparisons: dict[str, dict[str, Any]] = {contrast.name: {} for contrast in task.contrasts}
    for contrast, comparison in zip(task.contrasts, comparisons.values()):
        if isinstance(contrast, HigherContrast) and contrast.description:
            comparison["Words"] = contrast.comparison
        if contrast.divisor != 1:
            comparison["PercentDivisor"] = contrast.divisor
        if joint := task.inputs[0].joint:
            comparison["JointOver"] = joint.effects
    references = {variable_name(factor): level for factor, level in task.design.coding.references.items()}
    return {"Comparisons": comparisons, "ReferenceLevels": references}


def _sources(task: GroupFit, maps: Sequence[InputMaps], out_dir: Path) -> list[str]:
    """Each input's effect map, or its record if `--outputs minimal` may remove the map."""
    sources = []
    for effect, input_maps in zip(task.inputs, maps):
        # What a group reads is always kept.
        record = load_record(out_dir, effect.task) if effect.task and task.subject else None
        for path in [record.path] if record and record.is_minimal else input_maps.first_paths:
            sources.append(
                f"bids::{path.relative_to(out_dir)}" if path.is_relative_to(out_dir) else str(path)
            )
    return sources


def combine(task: GroupFit, budget: Budget, out_dir: Path) -> Result:
    """Combine runs, sessions or subjects by fixed effects, mixed effects or ordinary least squares."""
    notes = notes_for(task)
    maps = [locate(effect, out_dir) for effect in task.inputs]
    units = {input_maps.units for input_maps in maps} - {"arbitrary"}
    if len(units) > 1:
        raise InputError(
            f"{notes.where}: its inputs are in different units ({listing(sorted(units))}). "
            "Scale all runs alike."
        )
    check_inputs(task, out_dir, notes)
    design = {name: column.values for name, column in task.design.columns.items()}
    whole = Output(tables={"design": design}, sheet="quality")
    estimator: dict[str, Any] = {"Method": "fixed"}
    if _passes_through(task, maps):
        geometry = task.geometry
        outputs = [contrast_output(task, contrast, None) for contrast in task.contrasts]
        for output in outputs:
            output.copies = dict(maps[0].paths)
            output.metadata["DegreesOfFreedom"] = maps[0].dof
    else:
        geometry, outputs, estimator = _combine(task, maps, budget, whole, notes)
    has_trains = any("pscTrain" in input_maps.paths for input_maps in maps)
    of_percent = inherit_percent([input_maps.sidecar for input_maps in maps], has_trains)
    below = {str(input_maps.sidecar.get("RunContrast", "")) for input_maps in maps}
    for output in outputs:
        if len(below) == 1 and "" not in below:
            output.metadata["RunContrast"] = min(below)
        if task.has_percent or output.curves:
            output.metadata |= of_percent
        output.metadata["NumberOfInputs"] = len(maps)
        if any(effect.external and effect.external.lacks_dof for effect in task.inputs):
            output.metadata["AssumedInputDegreesOfFreedom"] = ASSUMED_DOF
        if not task.has_variances:
            output.metadata["InputVariances"] = False
    facts = {
        "Estimator": estimator,
        "EffectUnits": maps[0].units,
        "Inputs": _names(task),
        "Subjects": list(dict.fromkeys(effect.entities.get("sub") for effect in task.inputs)),
        "Element": geometry.element,
        "FromMaps": any(effect.external for effect in task.inputs),
        **comparison_facts(task),
    }
    if not task.has_variances:
        facts["InputVariances"] = False
    if task.design.voxelwise:
        facts["VoxelwiseCovariates"] = list(task.design.voxelwise.files)
    return Result(task, geometry, [whole, *outputs], facts, _sources(task, maps, out_dir), notes.all())
