"""The repeats of a stimulus: the t of each, and the average of their traces."""

from typing import Any

import numpy as np

from bidslin.analyses.calcium.fitting import as_matrix, make_design, t_tests, trials_by_condition
from bidslin.analyses.calcium.planning import CalciumFit
from bidslin.design.trials import regressor
from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array
from bidslin.stats.first_level.glm import FittedNoise
from bidslin.stats.first_level.responses import calcium_response

# An average runs from this long before the onset until the response has decayed to under 1 %.
_SECONDS_BEFORE, _DECAY_TIMES_AFTER = 1.0, 5


def mean_and_sem(values: Array) -> tuple[Array, Array]:
    """The mean over the first axis and its standard error, without NaNs. Too few values give NaN."""
    count = np.isfinite(values).sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.nansum(values, axis=0) / count
        variance = np.nansum((values - mean) ** 2, axis=0) / (count - 1)
        return mean, np.where(count > 1, np.sqrt(variance / count), np.nan)


def fit_repeats(task: CalciumFit, traces: Array, tau_off: float) -> dict[str, dict[str, Array]]:
    """Each condition's effect and t as (repeats, regions), from one fit with a predictor for each repeat.

    The repeats share the onset frames and the constant. One that cannot be told from the rest is NaN.
    """
    response = calcium_response(tau_off, task.options.tau_on)
    columns, places = [], []
    found = {}
    for condition, trials in trials_by_condition(task).items():
        found[condition] = {name: np.full((len(trials), traces.shape[1]), np.nan) for name in ("effect", "t")}
        for repeat, trial in enumerate(trials):
            columns.append(regressor(response, [trial], task.timing.times) / response.height(trial.duration))
            places.append((condition, repeat))
    shared = make_design(task, tau_off)
    shared = {name: column for name, column in shared.items() if not name.startswith("trial_type.")}
    design = np.column_stack([*columns, as_matrix(shared)])
    basis = Basis(design)
    if basis.dof < max(1, 4 * task.noise_order):
        return found
    weights = {}
    for place, row in zip(places, np.eye(design.shape[1])):
        if basis.estimable(row):
            weights[place] = row
    tests = t_tests(FittedNoise(traces, design, task.noise_order), list(weights.values()))
    for (condition, repeat), test in zip(weights, tests):
        for name in ("effect", "t"):
            found[condition][name][repeat] = test[name]
    return found


def repeat_rows(
    task: CalciumFit, regions: Array, repeats: dict[str, dict[str, Array]]
) -> list[dict[str, Any]]:
    """A table row for each region, condition and repeat."""
    by_condition = trials_by_condition(task)
    rows = []
    for index, region in enumerate(regions):
        for condition, trials in by_condition.items():
            for repeat, trial in enumerate(trials):
                row = {"region": region, "condition": condition, "repeat": repeat + 1, "onset": trial.onset}
                for name, values in repeats[condition].items():
                    row[name] = values[repeat, index]
                rows.append(row)
    return rows


def average_rows(task: CalciumFit, regions: Array, traces: Array, tau_off: float) -> list[dict[str, Any]]:
    """Table rows with the mean dF/F over repeats and its SEM, by condition and time since the onset.

    Traces are interpolated linearly. A repeat counts at those times at which the movie covers it.
    """
    times, step = task.timing.times, task.timing.repetition_time
    names = [f"region_{region}" for region in regions]
    rows = []
    for condition, trials in trials_by_condition(task).items():
        last = np.median([trial.duration for trial in trials]) + _DECAY_TIMES_AFTER * tau_off
        last = min(last, times[-1] - trials[0].onset)
        lags = step * np.arange(-np.ceil(_SECONDS_BEFORE / step), np.ceil(last / step) + 1)
        wanted = np.add.outer([trial.onset for trial in trials], lags)
        is_covered = (wanted > times[0] - 1e-6) & (wanted < times[-1] + 1e-6)
        epochs = np.stack([np.interp(wanted, times, trace) for trace in traces.T], axis=-1)
        epochs[~is_covered] = np.nan
        for statistic, values in zip(("mean", "sem"), mean_and_sem(epochs)):
            for lag, count, at_lag in zip(lags, is_covered.sum(axis=0), values):
                row = {"condition": condition, "statistic": statistic, "time": lag, "repeats": count}
                rows.append(row | dict(zip(names, at_lag)))
    return rows
