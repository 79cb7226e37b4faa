"""Fitting runs."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bidslin.derivatives.results import Output, Result
from bidslin.derivatives.writer import write_early
from bidslin.design.event_sizes import describe_run_percent
from bidslin.design.matrix import Column, Design, as_sum
from bidslin.errors import counted
from bidslin.images.geometry import Geometry, Map, Rows
from bidslin.images.series import Budget, Series, aggregate
from bidslin.notes import Notes
from bidslin.stats.basis import variance_inflation
from bidslin.stats.blocks import Array, spans
from bidslin.steps.contrasts import contrast_output
from bidslin.steps.first_level.diagnostics import add_peak_tables, carpet_table
from bidslin.steps.first_level.loading import load, notes_for, percent_scale
from bidslin.steps.first_level.unusable_volumes import check_estimable, spike_columns
from bidslin.tasks.first_level import RunFit

if TYPE_CHECKING:
    from bidslin.stats.first_level.glm import FittedNoise

_UNITS = {"voxel": "% of the voxel's mean", "grand": "% of the brain's mean", "none": "arbitrary"}


@dataclass(frozen=True)
class Fitted:
    """A run with its noise estimated.

    `design` is the planned one plus the `extra` columns that the data called for.
    """

    task: RunFit
    series: Series
    scale: Array | None
    design: Design
    extra: dict[str, Column]
    noise: "FittedNoise"
    notes: Notes


def _load_estimator() -> "type[FittedNoise]":
    from bidslin.stats.first_level import glm

    glm.load_kernels()
    return glm.FittedNoise


def fit_noise(task: RunFit, budget: Budget) -> Fitted:
    """Read and scale a task's runs, complete their design, and estimate their noise model."""
    notes = notes_for(task)
    # Inflating keeps only one core busy; meanwhile another loads numba, which takes most of a second.
    with ThreadPoolExecutor(1) as helper:
        estimator = helper.submit(_load_estimator)
        if budget.threads < 2:
            estimator.result()
        series = load(task, budget, notes)
    if task.atlas:
        series = aggregate(series, [run.source for run in task.runs], task.atlas, task.aggregate)
        if absent := series.geometry.size - series.geometry.n_features:
            notes.warn(
                f"this run has no usable {task.geometry.element} in {counted(absent, 'region')} of the atlas"
            )
    series, scale = percent_scale(series, task.scaling, task.images, notes)
    extra = spike_columns(series)
    design = task.design.plus(extra)
    check_estimable(task, design, series, notes)
    noise = estimator.result()(
        series.data,
        design.matrix,
        task.noise_order,
        bounds=series.bounds,
        scale=scale,
        space=series.geometry.space,
        tested=[index for index, column in enumerate(design.columns.values()) if column.role == "task"],
        threads=budget.threads,
    )
    if noise.looks_filtered:
        from bidslin.stats.first_level.glm import LOOKS_FILTERED

        notes.warn(LOOKS_FILTERED)
    if noise.pooling and not noise.pooling.fwhm:
        _note_unsmoothed(series.geometry, notes)
    return Fitted(task, series, scale, design, extra, noise, notes)


def _note_unsmoothed(geometry: Geometry, notes: Notes) -> None:
    consequence = "the degrees of freedom allow for their uncertainty"
    if geometry.tabular:
        notes.tell(f"autocorrelations are unsmoothed; {consequence}")
    elif geometry.space is None:
        notes.warn(f"autocorrelations are unsmoothed, as no mesh was found; {consequence}")
    else:
        notes.warn(
            f"autocorrelations are unsmoothed, as the mask has too few independent {geometry.element}s "
            f"near each other; {consequence}"
        )


def _check_decoys(fitted: Fitted) -> dict[str, Any] | None:
    """Test regressors that have no effect, and warn if they are rejected far more or less often than due."""
    from bidslin.stats.first_level.decoys import ALPHA, check_decoys

    regressors = [column.values for column in fitted.design.of_role("task").values()]
    check = check_decoys(fitted.noise, np.array(regressors).T)
    if check is None or fitted.noise.looks_filtered:
        return None
    if check.is_far_off and check.rate > ALPHA:
        remedy = "Look at the residual spectrum, the motion, and for events that the model lacks"
        if fitted.task.noise_order < 2:
            remedy = "Use --noise-model auto"
        fitted.notes.warn(
            f"decoy regressors were significant far more often than {ALPHA:.0%}, so p-values are probably "
            f"too small (the report has the rate). {remedy}"
        )
    elif check.is_far_off:
        fitted.notes.warn(
            f"decoy regressors were significant far less often than {ALPHA:.0%}, so p-values are probably "
            "too large (the report has the rate). Look at the residual spectrum"
        )
    return {
        "Alpha": ALPHA,
        "Rate": check.rate,
        "StandardError": check.standard_error,
        "Regressors": check.n_decoys,
        "Features": check.n_features,
        "FarOff": check.is_far_off,
    }


def _facts(fitted: Fitted) -> dict[str, Any]:
    """What the record says of the fit, for sidecars and reports."""
    task = fitted.task
    noise = fitted.noise
    design = fitted.design
    tested = list(design.of_role("task"))
    inflation = variance_inflation(design.matrix, [design.positions[name] for name in tested])
    estimator = {
        "Method": "generalised least squares" if task.noise_order else "ordinary least squares",
        "NoiseModel": f"ar{task.noise_order}" if task.noise_order else "ols",
        "AutocorrelationFWHM": round(noise.pooling.fwhm, 2) if noise.pooling else 0.0,
        "AutocorrelationPooling": "empirical Bayes" if noise.pooling and noise.pooling.pools else "none",
        "SmoothingFWHM": task.smoothing,
        "Scaling": task.scaling,
        "RepetitionTime": task.runs[0].timing.repetition_time,
        "StartTime": task.runs[0].timing.start_time,
        "StartTimeSource": task.runs[0].timing.source,
        "DummyScans": task.runs[0].source.dropped,
    }
    if task.atlas:
        estimator["Aggregate"] = task.aggregate
    return {
        **task.facts(),
        "Estimator": estimator,
        "EffectUnits": _UNITS[task.scaling],
        "Runs": [run.name for run in task.runs],
        "Volumes": len(design.matrix),
        "DegreesOfFreedom": noise.basis.dof,
        "Features": fitted.series.geometry.n_features,
        "Element": fitted.series.geometry.element,
        "ComputedMask": task.find_head,
        "Roles": {name: column.role for name, column in design.columns.items()},
        "VarianceInflation": dict(zip(tested, inflation)),
        "Decoys": _check_decoys(fitted),
        "MedianTSNR": float(np.median(fitted.series.tsnr)),
        "MagneticFieldStrength": task.runs[0].field_strength,
        "VoxelSize": getattr(fitted.series.geometry, "voxel_size", None),
    }


def _residuals(fitted: Fitted) -> Map:
    """The residual series (volumes, features), computed a few volumes at a time as it is written."""
    noise = fitted.noise
    series = fitted.series
    coefficients = noise.solve(lambda block: {"all": block.coefficients()}, noise.basis.rank)["all"]
    run_of = np.repeat(np.arange(len(series.bounds) - 1), np.diff(series.bounds))

    def rows(span: slice) -> Array:
        data = series.data[span, :] * (1.0 if fitted.scale is None else fitted.scale[run_of[span]])
        return data - noise.basis.vectors[span] @ coefficients

    spacing = fitted.task.runs[0].timing.repetition_time
    return Map(Rows(len(run_of), lambda: map(rows, spans(len(run_of), 4)), spacing))


def run_result(fitted: Fitted, outputs: list[Output], out_dir: Path) -> Result:
    """The contrasts' outputs, with the maps and tables that describe the fit as a whole."""
    from bidslin.stats.first_level.spectrum import residual_spectra

    task = fitted.task
    series = fitted.series
    whole = next((output for output in outputs if not output.contrast), None) or Output()
    whole.sheet = "quality"
    whole.metadata["DegreesOfFreedom"] = fitted.noise.basis.dof
    whole.maps |= {
        "rSquare": fitted.noise.r_square,
        "tsnr": series.tsnr,
        "mean": series.baseline.mean(axis=0),
    }
    if not series.geometry.tabular:
        whole.images["mask"] = Map(np.ones(series.geometry.n_features, bool))
    whole.tables["design"] = {name: column.values for name, column in fitted.design.columns.items()}
    whole.tables["spectrum"] = residual_spectra(fitted.noise, task.runs[0].timing.repetition_time)
    whole.tables["carpet"] = carpet_table(fitted)
    if all(run.displacement is not None for run in task.runs):
        whole.tables["motion"] = {
            "framewise_displacement": np.concatenate([run.displacement for run in task.runs])
        }
    written = {}
    if task.residuals:
        written = write_early(
            out_dir, task, series.geometry.encode(_residuals(fitted)), "bold", {"desc": "residuals"}
        )
    sources = [str(path) for path in task.images]
    for run in task.runs:
        sources += [str(path) for path in run.tables]
    outputs = [whole, *(output for output in outputs if output.contrast)]
    facts = _facts(fitted)
    return Result(task, series.geometry, outputs, facts, sources, fitted.notes.all(), written)


def estimate_contrasts(fitted: Fitted) -> list[Output]:
    """Estimate the task's contrasts, also in percent signal change where that is defined."""
    task = fitted.task
    design = fitted.design
    percents = [
        contrast.percent_weights(design) if fitted.scale is not None else None for contrast in task.contrasts
    ]
    # A design of the user's own does not say how high one event's response is.
    if any(weights is not None and np.isnan(weights).any() for weights in percents):
        percents = []
    trains = [
        None if percent is None else contrast.train_weights(design)
        for contrast, percent in zip(task.contrasts, percents)
    ]
    weights = [contrast.weights(design) for contrast in task.contrasts]
    joint = [index for index, contrast in enumerate(task.contrasts) if contrast.joint]
    estimates = fitted.noise.contrasts(weights, percents, joint=joint, train_weights=trains)
    outputs = []
    for contrast, estimate in zip(task.contrasts, estimates):
        output = contrast_output(task, contrast, estimate)
        outputs.append(output)
        output.metadata["RunContrast"] = "; ".join(map(as_sum, contrast.rows))
        if estimate.percent is not None or output.curves:
            has_trains = estimate.train_percent is not None
            output.metadata |= describe_run_percent(
                contrast.event_sizes(design), bool(output.curves), has_trains
            )
    if task.together:
        rows = [row for contrast, row in zip(task.contrasts, weights) if contrast.name in task.together]
        covariance = Map(fitted.noise.covariance(np.array(rows)), intent="estimate")
        outputs.append(
            Output(metadata={"CovarianceOf": list(task.together)}, maps={"covariance": covariance})
        )
    return outputs


def fit_run(task: RunFit, budget: Budget, out_dir: Path) -> Result:
    """Fit the first-level general linear model and estimate its contrasts."""
    fitted = fit_noise(task, budget)
    outputs = estimate_contrasts(fitted)
    peaks = add_peak_tables(fitted, outputs)
    result = run_result(fitted, outputs, out_dir)
    result.facts["Peaks"] = peaks
    return result
