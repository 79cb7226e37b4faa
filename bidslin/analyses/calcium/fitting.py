"""The linear model of the regions' traces (Huang et al. 2019), its tests, groups and trial averages."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from bidslin.analyses.calcium.planning import CalciumFit
from bidslin.design.trials import Trial, regressor
from bidslin.errors import InputError
from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array
from bidslin.stats.first_level.glm import FittedNoise
from bidslin.stats.first_level.responses import calcium_response
from bidslin.stats.inference.corrections import uncorrected_p
from bidslin.stats.tails import t_to_z

# An average runs from this long before the onset until the response has decayed to under 1 %.
_SECONDS_BEFORE, _DECAY_TIMES_AFTER = 1.0, 5


@dataclass(frozen=True)
class Responses:
    """One fit of all regions.

    `tests` has each condition's effect, t, p and active, each of shape (regions,). `differences` has the p of
    the difference between each pair of conditions.
    """

    design: dict[str, Array]
    dof: int
    tests: dict[str, dict[str, Array]]
    differences: dict[frozenset[str], Array]

    @property
    def n_active(self) -> int:
        """How many regions are active in any condition."""
        return int(np.any([test["active"] for test in self.tests.values()], axis=0).sum())


def trials_by_condition(task: CalciumFit) -> dict[str, list[Trial]]:
    """Each condition's trials in order of time, with the conditions in order of name."""
    found: dict[str, list[Trial]] = {}
    for trial in task.trials:
        found.setdefault(trial.condition, []).append(trial)
    return dict(sorted(found.items()))


def make_design(task: CalciumFit, tau_off: float) -> dict[str, Array]:
    """The predictors of Huang et al. 2019: each condition's response and onset frames, and a constant.

    Responses peak at 1, so that an effect is the peak dF/F of one stimulation.
    """
    times = task.timing.times
    response = calcium_response(tau_off, task.options.tau_on)
    earliest = times[0] - task.timing.repetition_time
    columns: dict[str, Array] = {}
    for condition, trials in trials_by_condition(task).items():
        height = response.height(float(np.median([trial.duration for trial in trials])))
        columns[f"trial_type.{condition}"] = regressor(response, trials, times) / height
        onsets = [trial.onset - 1e-6 for trial in trials if trial.onset > earliest]
        first_frames = np.searchsorted(times, onsets)
        for frame in range(task.options.jitter_frames):
            is_marked = np.isin(np.arange(len(times)), first_frames + frame)
            columns[f"jitter_{frame + 1}.{condition}"] = is_marked.astype(float)
    columns["intercept"] = np.ones(len(times))
    return columns


def as_matrix(design: dict[str, Array]) -> Array:
    """A design's columns as a matrix (frames, predictors)."""
    return np.array(list(design.values())).T


def t_tests(fitted: FittedNoise, weights: list[Array]) -> list[dict[str, Array]]:
    """Every region's effect, t and two-sided p, for each vector of weights."""
    tests = []
    for estimate in fitted.contrasts(weights, dtype=float):
        assert estimate.effect is not None and estimate.variance is not None
        t = estimate.effect / np.sqrt(estimate.variance)
        tests.append({"effect": estimate.effect, "t": t, "p": uncorrected_p(t_to_z(t, estimate.dof), "both")})
    return tests


def fit_responses(task: CalciumFit, traces: Array, tau_off: float, noise_order: int) -> Responses:
    """Fit traces (frames, regions), and test each condition and each difference of two."""
    design = make_design(task, tau_off)
    fitted = FittedNoise(traces, as_matrix(design), noise_order)
    units = dict(zip(design, np.eye(len(design))))
    weights = {condition: units[f"trial_type.{condition}"] for condition in trials_by_condition(task)}
    lost = [name for name, row in weights.items() if not fitted.basis.estimable(row)]
    if lost:
        raise InputError(
            f"{task.movie}: the response to '{lost[0]}' cannot be told from jitter or other "
            "stimuli. Lower --jitter-frames."
        )
    tests = {}
    for condition, test in zip(weights, t_tests(fitted, list(weights.values()))):
        tests[condition] = test | {"active": test["p"] < task.options.active_p}
    pairs = list(itertools.combinations(weights, 2))
    compared = t_tests(fitted, [weights[first] - weights[second] for first, second in pairs])
    differences = {frozenset(pair): test["p"] for pair, test in zip(pairs, compared)}
    return Responses(design, fitted.basis.dof, tests, differences)


def fitted_tau_off(task: CalciumFit, traces: Array) -> float:
    """The decay time that minimises the summed log residual power of traces (frames, regions)."""

    def misfit(log_tau: float) -> float:
        residuals = Basis(as_matrix(make_design(task, np.exp(log_tau)))).residual(traces)
        return float(np.log((residuals**2).sum(axis=0) + 1e-300).sum())

    best = optimize.minimize_scalar(misfit, bounds=np.log([0.02, 30]), method="bounded")
    return float(np.exp(best.x))


def group_name(responses: Responses, region: int, tie_p: float) -> str:
    """The stimuli that the region at this index responds to, the strongest first, as in "a > b ~ c".

    Neighbours in that order tie unless they differ at `tie_p`. Tied stimuli are listed by name, so that
    noise does not split a group.
    """
    effects = {}
    for condition, test in responses.tests.items():
        if test["active"][region]:
            effects[condition] = test["effect"][region]
    ranks: list[list[str]] = []
    previous = None
    for condition in sorted(effects, key=lambda condition: -effects[condition]):
        name = f"{condition} (down)" if effects[condition] < 0 else condition
        is_tied = False
        if previous is not None and effects[previous] * effects[condition] > 0:
            is_tied = responses.differences[frozenset((previous, condition))][region] > tie_p
        if is_tied:
            ranks[-1].append(name)
        else:
            ranks.append([name])
        previous = condition
    return " > ".join(" ~ ".join(sorted(rank)) for rank in ranks) or "none"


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
