"""One subject's linearity analysis."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bidslin.analyses.linearity import signals
from bidslin.analyses.linearity.localizer import RunSet, Selection, select_voxels
from bidslin.analyses.linearity.methods import describe_check, describe_fit
from bidslin.analyses.linearity.planning import Condition, LinearityFit, pairs_of
from bidslin.analyses.linearity.two_gamma import BOUNDS, PARAMETERS, fit_responses
from bidslin.analyses.linearity.voxels import curve_rows
from bidslin.derivatives.atomic import columns_of
from bidslin.derivatives.results import Output, Result
from bidslin.design.trials import Trial
from bidslin.errors import InputError
from bidslin.images.geometry import Map
from bidslin.images.series import Budget, Series
from bidslin.notes import Notes
from bidslin.stats.blocks import Array, block_width, map_blocks
from bidslin.steps.first_level.loading import load, notes_for, percent_scale

# Enough for a quantile as central as the chance level of Dice.
_NULLS_FOR_DICE = 10_000
_FEWEST_NULLS_BEYOND = 5


@dataclass
class Measured:
    """A subject's measured responses, on their way to being compared.

    `responses` (conditions, lags, voxels) and `snr` (conditions, voxels) are of the `selected` features.
    `chance` is the chance level of Dice for each pair of durations. `kind_snr` has, for each kind, the SNR
    of all its trials.
    """

    result: Result
    selected: Array
    lags: Array
    responses: Array
    snr: Array
    chance: dict[str, float]
    kind_snr: dict[str, Array] = field(default_factory=dict)


def _condition_like(trial: Trial, known: list[Condition]) -> Condition:
    """The first known condition of the trial's kind and, to a tenth, its duration; or else a new one."""
    for condition in known:
        difference = abs(condition.duration - trial.duration)
        if condition.kind == trial.condition and difference <= 0.1 * condition.duration:
            return condition
    return Condition(trial.condition, trial.duration)


def _without_damaged_trials(task: LinearityFit, series: Series, notes: Notes) -> LinearityFit:
    """The task without the measured trials whose response, or the volume before it, is damaged."""
    measured = []
    for facts, trials, whole, damaged in zip(task.runs, task.trials, task.measured, series.damaged):
        times = facts.timing.times[list(damaged)]
        kept = {}
        for index, condition in whole.items():
            since = times - trials[index].onset
            if ((since >= -facts.timing.repetition_time) & (since < task.options.response_window)).any():
                notes.skip(
                    f"{facts.name}: the trial at {trials[index].onset:g} s has damaged volumes", "inestimable"
                )
            else:
                kept[index] = condition
        measured.append(kept)
    for condition in task.conditions:
        if not any(condition in kept.values() for kept in measured):
            raise InputError(
                f"{notes.where}: every trial of {condition.name} has damaged volumes. "
                "Mend the images, or leave this subject out."
            )
    return replace(task, measured=tuple(measured))


def _trials(task: LinearityFit, series: Series) -> tuple[list[signals.RunTrials], Array]:
    """Each run's trials with their conditions' numbers, and each condition's duration.

    Conditions are numbered with the measured ones first; the others only need to be modelled.
    """
    known = list(task.conditions)
    runs = []
    for facts, trials, whole, damaged in zip(task.runs, task.trials, task.measured, series.damaged):
        numbers = []
        for index, trial in enumerate(trials):
            condition = whole.get(index) or _condition_like(trial, known)
            if condition not in known:
                known.append(condition)
            numbers.append(known.index(condition))
        onsets = np.array([trial.onset for trial in trials])
        is_whole = np.array([index in whole for index in range(len(trials))], bool)
        runs.append(
            signals.RunTrials(facts.timing.times, onsets, np.array(numbers), is_whole, tuple(damaged))
        )
    return runs, np.array([condition.duration for condition in known])


def _predictions(task: LinearityFit, lags: Array, responses: Array) -> dict[str, tuple[Array, Array]]:
    """For each pair, the long response as predicted and as measured."""
    predictions = {}
    for name, (short, long) in pairs_of(task.conditions).items():
        matrix = signals.superposition(len(lags), lags[1], short.duration, long.duration)
        predicted = matrix @ responses[task.conditions.index(short)]
        predictions[name] = (predicted, responses[task.conditions.index(long)])
    return predictions


def _why_none(task: LinearityFit, selection: Selection) -> str:
    """The step of the selection that left no voxel."""
    if not selection.significant.any():
        return f"no voxel passes the localizer at q < {task.options.localizer_q:g}"
    if not selection.activated.any():
        return "the localizer only deactivates voxels (see --localizer-sign)"
    return f"the localizer activates no cluster of {task.least_cluster} voxels (see --localizer-extent)"


def _note_responding(task: LinearityFit, result: Result, p_values: Array, notes: Notes) -> None:
    """Record how many voxels respond in the main experiment. None is dropped: that would bias Dice."""
    count = int((p_values < signals.RESPONDING_ALPHA).sum())
    result.facts["Responding"] = count
    result.facts["Methods"].append(describe_check(task, count))
    if count < len(p_values) / 2:
        notes.warn(
            f"only {count} of {len(p_values)} analysed voxels respond above chance in the main experiment, "
            "so the results mostly describe noise. Check the events, and the localizer or mask"
        )


def _snr_samplers(task: LinearityFit, runs: list[signals.RunTrials], lags: Array) -> list[list[Any]]:
    """For each condition and then each kind, the matrices that cut its trials out of each run."""
    trial_sets = [[number] for number in range(len(task.conditions))]
    for kind in task.kinds:
        trial_sets.append([number for number, each in enumerate(task.conditions) if each.kind == kind])
    samplers = []
    for numbers in trial_sets:
        samplers.append([signals.trial_sampler(run, numbers, lags) for run in runs])
    return samplers


def measure(task: LinearityFit, budget: Budget, out_dir: Path) -> Measured:
    """Select voxels, then measure each condition's response and SNR, and the chance level of Dice."""
    notes = notes_for(task)
    options = task.options
    series, _ = percent_scale(load(task, budget, notes), "voxel", task.images, notes)
    n_runs = len(task.runs) - task.n_localizers
    whole = Output()
    selected = np.ones(series.geometry.n_features, bool)
    selection = None
    if task.n_localizers:
        localizer = RunSet(task, series, range(n_runs, len(task.runs)))
        selection = select_voxels(localizer, notes, budget.threads)
        whole.maps["localizerRSquare"] = selection.r_square
        selected = selection.selected
    whole.images["mask"] = Map(selected)
    whole.maps["mean"] = series.baseline[0]
    runs, durations = _trials(task, series)
    lags = np.arange(0, options.response_window - 1e-6, runs[0].spacing)
    deconvolved = signals.overlap(runs, lags[-1] + runs[0].spacing / 2)
    used = task
    if not deconvolved:
        used = _without_damaged_trials(task, series, notes)
        runs, durations = _trials(used, series)
    facts = {
        "Methods": describe_fit(used, deconvolved, len(selected), selection, any(series.damaged)),
        "Selected": int(selected.sum()),
        "ChanceAlpha": options.chance_alpha,
        "ChanceRate": task.chance_rate,
        "Element": series.geometry.element,
    }
    result = Result(task, series.geometry, [whole], facts, list(map(str, task.images)))
    if deconvolved:
        notes.tell(
            "trials overlap, so responses were deconvolved by an FIR model, whose intercept is the baseline"
        )
    if selection is not None and not selected.any():
        notes.skip(f"{_why_none(task, selection)}, so linearity was not tested")
        result.notes = notes.all()
        return Measured(result, selected, lags, np.zeros(0), np.zeros(0), {})
    try:
        weights = signals.measurement(
            runs, durations, len(task.conditions), lags, options.low_pass, options.trial_baseline
        )
    except InputError as error:
        raise InputError(f"{notes.where}: {error}") from None
    experiment = RunSet(task, series.keep(selected), range(n_runs))
    model = signals.TaskModel(runs, len(durations), len(lags), options.low_pass)
    samplers = _snr_samplers(task, runs, lags)

    def of_block(span: slice) -> dict[str, Array]:
        percent = experiment.percent(span)
        # SNR needs the high frequencies, so it comes from the series before the low-pass.
        detrended = [signals.detrend(run) for run in experiment.split(percent)]
        snr = []
        for run_samplers in samplers:
            joined = np.vstack([sampler @ run for sampler, run in zip(run_samplers, detrended)])
            snr.append(
                signals.task_snr(joined, len(lags), runs[0].spacing, options.snr_band, options.snr_noise)
            )
        responses = (weights @ percent).astype(np.float32)
        return {"responses": responses, "snr": np.array(snr), "r_square": model.r_square(percent)}

    def of_null(null: Array) -> Array:
        """The r squared of null series, and below it each pair's Dice."""
        dice = [signals.dice(*pair) for pair in _predictions(task, lags, weights @ null).values()]
        return np.array([model.r_square(null), *dice])

    maps = map_blocks(of_block, int(selected.sum()), block_width(series.bounds[-1], 2**20), budget.threads)
    n_null = min(options.n_null, _NULLS_FOR_DICE)
    null = experiment.under_null(experiment.sample(), n_null, of_null, budget.threads)
    if model.is_testable:
        r_square = np.zeros(len(selected), np.float32)
        r_square[selected] = maps["r_square"]
        whole.maps["taskRSquare"] = r_square
        _note_responding(task, result, signals.null_p_values(null[0], maps["r_square"]), notes)
    else:
        notes.tell("there are too few trials to check that the voxels respond in the main experiment")
    if null.shape[1] * task.chance_rate < _FEWEST_NULLS_BEYOND:
        notes.warn(
            f"{null.shape[1]} null series place the chance level of Dice, at p = {task.chance_rate:.2g}, "
            f"only roughly. Raise --chance-alpha, or --n-null up to {_NULLS_FOR_DICE}"
        )
    levels = np.quantile(null[1:], 1 - task.chance_rate, axis=1).tolist()
    chance = dict(zip(pairs_of(task.conditions), levels))
    result.notes = notes.all()
    snr, kind_snr = np.split(maps["snr"], [len(task.conditions)])
    return Measured(result, selected, lags, maps["responses"], snr, chance, dict(zip(task.kinds, kind_snr)))


def _signs(task: LinearityFit, measured: Measured, notes: Notes) -> dict[str, int]:
    """For each kind of stimulus, -1 if its response goes down and 1 if it goes up."""
    signs = {}
    early = (measured.lags >= 2) & (measured.lags <= 10)
    for kind in task.kinds:
        if task.options.decrement:
            is_down = kind in task.options.decrement
        else:
            responses = measured.responses[[condition.kind == kind for condition in task.conditions]]
            is_down = responses[:, early].mean() < 0
        signs[kind] = -1 if is_down else 1
        if is_down and not task.options.decrement:
            notes.tell(f"'{kind}' goes down on average, and was fitted as a decrement; --decrement sets this")
    return signs


def compare(measured: Measured, budget: Budget, out_dir: Path) -> Result:
    """Fit each response's amplitude, and compare long responses with short ones (Lin et al. 2021)."""
    result, selected, lags = measured.result, measured.selected, measured.lags
    task = result.task
    notes = notes_for(task)
    assert isinstance(task, LinearityFit)
    if not selected.any():
        return result

    signs = _signs(task, measured, notes)
    bounds = BOUNDS[task.options.fit_bounds]
    amplitudes = {}
    curves: list[dict[str, Any]] = []

    def add_output(name: str, metadata: dict[str, Any], maps: dict[str, Array]) -> None:
        """Add maps of the selected voxels, with zeros at all others."""
        output = Output(name, metadata)
        for stat, values in maps.items():
            full = np.zeros((*values.shape[:-1], len(selected)), np.float32)
            full[..., selected] = values
            output.maps[stat] = full
        result.outputs.append(output)

    for kind, snr in measured.kind_snr.items():
        add_output(f"{kind}_all", {"Kind": kind}, {"snr": snr})
    for condition, responses, snr in zip(task.conditions, measured.responses, measured.snr):
        fit = fit_responses(
            signs[condition.kind] * responses, lags, condition.duration, bounds, budget.threads
        )
        amplitudes[condition] = fit["amplitude"]
        share = np.mean(fit["parameters"][6] > 0.99 * bounds[1, 6])
        if share > 0.25:
            notes.warn(
                f"{condition.name}: A is at its bound in {share:.0%} of voxels; "
                "consider --fit-bounds flexible"
            )
        maps = {
            "response": responses,
            "snr": snr,
            "amplitude": signs[condition.kind] * fit["amplitude"],
            "parameters": fit["parameters"],
        }
        metadata = {
            "Kind": condition.kind,
            "Duration": condition.duration,
            "Sign": signs[condition.kind],
            "Lags": lags,
            "Parameters": PARAMETERS,
        }
        add_output(condition.name, metadata, maps)
        curves += curve_rows(condition.kind, condition.duration, None, lags, responses)
    for name, (predicted, observed) in _predictions(task, lags, measured.responses).items():
        short, long = pairs_of(task.conditions)[name]
        maps = {
            "dice": signals.dice(predicted, observed),
            "contrastIndex": signals.contrast_index(amplitudes[short], amplitudes[long]),
            "amplitudeRatio": amplitudes[short] / np.maximum(amplitudes[long], 1e-6),
        }
        metadata = {
            "Kind": short.kind,
            "Durations": [short.duration, long.duration],
            "Conditions": [short.name, long.name],
            "ChanceDice": measured.chance[name],
            "ChanceRate": task.chance_rate,
        }
        add_output(name, metadata, maps)
        curves += curve_rows(long.kind, long.duration, short.duration, lags, predicted)
    result.outputs[0].tables["responses"] = columns_of(curves)
    result.notes += notes.all()
    return result
