"""Linearity: which trials of each subject measure which response."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bidslin.analyses.linearity import LinearityOptions
from bidslin.analyses.linearity.durations import nominal_durations
from bidslin.dataset.anatomy import NO_MESH
from bidslin.dataset.entities import GEOMETRY, key_of, shared, stem
from bidslin.dataset.runs.run import Run
from bidslin.design.trials import Trial, trials_of
from bidslin.errors import InputError, listing, nearest
from bidslin.planning.first_level.runs import OpenRun, RunGroup, RunPlanner
from bidslin.tasks.first_level import SeriesTask
from bidslin.tasks.task import Task

_PAPER_LEAD_IN = 90.0
# Lin et al. kept 12 to 26 voxels for four stimuli, which is at least three for each.
_USUAL_EXTENT = 3


@dataclass(frozen=True)
class Condition:
    """One kind of stimulus (a trial type) at one duration, in seconds."""

    kind: str
    duration: float

    @property
    def name(self) -> str:
        """The name of its outputs, such as `increment_1p5s`."""
        return f"{self.kind}_{self.duration:g}s".replace(".", "p")


def pairs_of(conditions: Sequence[Condition]) -> dict[str, tuple[Condition, Condition]]:
    """Every (short, long) pair of one kind, by name, among conditions that are sorted by duration."""
    pairs = {}
    for short, long in itertools.combinations(conditions, 2):
        if short.kind == long.kind:
            name = f"{short.name}_to_{long.duration:g}s".replace(".", "p")
            pairs[name] = (short, long)
    return pairs


@dataclass(frozen=True, kw_only=True)
class LinearityFit(SeriesTask):
    """The task of testing one subject's responses for linearity.

    `runs` are the task's, then the localizer's. `trials` has each run's trials, and `measured` the condition
    of each whole trial of the task's runs, by the trial's index.
    """

    revision: ClassVar[int] = 2
    n_localizers: int
    trials: tuple[tuple[Trial, ...], ...]
    conditions: tuple[Condition, ...]
    measured: tuple[Mapping[int, Condition], ...]
    options: LinearityOptions
    seed: int

    @property
    def kinds(self) -> list[str]:
        """The kinds of stimulus that are measured."""
        return list(dict.fromkeys(condition.kind for condition in self.conditions))

    @property
    def least_cluster(self) -> int:
        """The fewest voxels of a selected cluster: 1 where their neighbours are unknown."""
        if self.geometry.space is None:
            return 1
        return self.options.localizer_extent or _USUAL_EXTENT

    @property
    def chance_rate(self) -> float:
        """The share of voxels without a response that pass one prediction's chance level of Dice."""
        if self.options.chance_correction == "none":
            return self.options.chance_alpha
        return self.options.chance_alpha / len(pairs_of(self.conditions))

    def summary(self) -> list[str]:
        return ["responses: " + ", ".join(condition.name for condition in self.conditions)]

    @property
    def working_bytes(self) -> float:
        lags = self.options.response_window / self.runs[0].timing.repetition_time
        return super().working_bytes + 24.0 * self.n_features * len(self.conditions) * lags


def _without_lead_in(run: OpenRun, options: LinearityOptions) -> OpenRun:
    """The run without the volumes of its lead-in."""
    facts = run.facts
    trials = trials_of(run.variables)
    lead_in = options.lead_in
    if lead_in is None:
        lead_in = _PAPER_LEAD_IN
        if trials:
            # One volume before the first trial stays, as its baseline.
            lead_in = min(lead_in, trials[0].onset - facts.timing.repetition_time)
    count = int(np.searchsorted(facts.timing.times, lead_in - 1e-6))
    if len(facts.timing.starts) - count < options.response_window / facts.timing.repetition_time + 2:
        raise InputError(
            f"{run.run.name}: a lead-in of {lead_in:g} s leaves less than one response. Lower --lead-in."
        )
    unsteady = tuple(volume - count for volume in facts.source.unsteady if volume >= count)
    source = replace(facts.source, dropped=facts.source.dropped + count, unsteady=unsteady)
    return replace(run, facts=replace(facts, source=source, timing=facts.timing.without_first(count)))


def _measured(
    run: OpenRun, trials: Sequence[Trial], nominal: Mapping[float, float], window: float
) -> dict[int, Condition]:
    """The condition of each trial whose response window lies within the run, by the trial's index."""
    timing = run.facts.timing
    last_lag = (np.ceil(window / timing.repetition_time - 1e-6) - 1) * timing.repetition_time
    earliest = timing.starts[0] - 1e-6
    latest = timing.end - timing.repetition_time - last_lag + 1e-6
    whole = {}
    lost = []
    for index, trial in enumerate(trials):
        if trial.duration > 0 and earliest <= trial.onset <= latest:
            whole[index] = Condition(trial.condition, nominal[trial.duration])
        else:
            lost.append(f"{trial.onset:g}")
    if lost:
        run.notes.skip(
            f"trial(s) at {listing(lost, 5)} s are cut off by the lead-in or the end of the run, "
            "or have no duration",
            "inestimable",
        )
    return whole


def _check_one_repetition_time(runs: Sequence[OpenRun], where: str) -> None:
    """Refuse runs of one task whose volumes do not sample a response at the same lags."""
    examples = {round(run.facts.timing.repetition_time, 3): run.run.name for run in runs}
    if len(examples) > 1:
        found = listing([f"{seconds:g} s in {name}" for seconds, name in examples.items()])
        raise InputError(
            f"{where}: the runs of one task differ in TR ({found}), so their trials cannot be averaged. "
            "--exclude all but those of one TR."
        )


def _plan_subject(
    planner: RunPlanner, runs: list[OpenRun], localizers: list[OpenRun], options: LinearityOptions
) -> LinearityFit | None:
    """Plan one subject's runs of one task, or None if there is nothing to compare."""
    common = shared(run.run.entities for run in runs)
    entities = {key: value for key, value in common.items() if key != "run"}
    notes = planner.context.notes.about(stem(entities), entities["sub"])
    if options.localizer_task and not localizers:
        notes.leave_out(f"has no run of the localizer, task {options.localizer_task}", "no run")
        return None
    # The localizer is fitted apart, so its TR may differ from the task's.
    _check_one_repetition_time(runs, notes.where)
    _check_one_repetition_time(localizers, notes.where)
    if any(np.ptp(np.diff(run.facts.timing.starts)) > 1e-3 for run in (*runs, *localizers)):
        raise InputError(
            f"{notes.where}: the linearity analysis filters in time, and needs evenly spaced volumes."
        )
    runs = [_without_lead_in(run, options) for run in runs]
    trials = [trials_of(run.variables) for run in (*runs, *localizers)]
    durations = []
    for run_trials in trials[: len(runs)]:
        durations += [trial.duration for trial in run_trials]
    nominal = nominal_durations(durations)
    measured = []
    present: set[Condition] = set()
    for run, run_trials in zip(runs, trials):
        whole = _measured(run, run_trials, nominal, options.response_window)
        measured.append(whole)
        present.update(whole.values())

    candidates = sorted(present, key=lambda condition: (condition.kind, condition.duration))
    pairs = pairs_of(candidates).values()
    conditions = []
    for condition in candidates:
        if any(condition in pair for pair in pairs):
            conditions.append(condition)
        else:
            notes.skip(
                f"'{condition.kind}' has only one duration ({condition.duration:g} s); "
                "linearity compares two or more",
                "inestimable",
            )
    kinds = {trial.condition for trial in itertools.chain(*trials)}
    for kind in set(options.decrement) - kinds:
        raise InputError(f"--decrement: {notes.where} has no trial_type '{kind}'. {nearest(kind, kinds)}")
    if not conditions:
        return None
    if max(condition.duration for condition in conditions) >= options.response_window:
        raise InputError(
            f"{notes.where}: a stimulus outlasts the {options.response_window:g} s that are kept. "
            "Raise --response-window."
        )
    fields: dict[str, Any] = planner.series_fields(RunGroup([*runs, *localizers], notes))
    if localizers and fields["geometry"].space is None:
        if (options.localizer_extent or 1) > 1 or options.localizer_clusters:
            raise InputError(
                f"{notes.where}: --localizer-extent and --localizer-clusters need a mesh. {NO_MESH}"
            )
        notes.tell("there is no mesh, so the selection has no cluster step")
    fields.update(entities=entities, node="subject", level="subject")
    return LinearityFit(
        **fields,
        n_localizers=len(localizers),
        trials=tuple(map(tuple, trials)),
        conditions=tuple(conditions),
        measured=tuple(measured),
        options=options,
        seed=planner.options.Seed,
    ).sealed()


def _check_options(options: LinearityOptions) -> None:
    """Refuse options that the others leave without effect."""
    if options.snr_band and options.snr_noise == "all":
        raise InputError("--snr-band has no effect with --snr-noise all. Drop one of them.")
    is_set = {
        "--localizer-sign": options.localizer_sign != "up",
        "--localizer-extent": options.localizer_extent,
        "--localizer-clusters": options.localizer_clusters,
    }
    for flag, value in is_set.items():
        if value and not options.localizer_task:
            raise InputError(f"{flag} has no effect without a localizer. Give --localizer-task, or drop it.")


def plan(planner: RunPlanner, runs: Sequence[Run], options: LinearityOptions) -> list[Task]:
    """Plan a fit for each subject, space and task, together with that subject's localizer runs."""
    problems = planner.context.study.problems
    by_subject: dict[Any, list[OpenRun]] = {}
    _check_options(options)
    for run in runs:
        with problems.gather():
            subject_runs = by_subject.setdefault(key_of(run.entities, ("sub", *GEOMETRY)), [])
            opened = planner.open(run, needs_events=True)
            if opened is not None:
                subject_runs.append(opened)

    tasks: list[Task] = []
    for subject_runs in by_subject.values():
        localizers = []
        by_task: dict[str, list[OpenRun]] = {}
        for opened in subject_runs:
            task_name = opened.run.entities["task"]
            if task_name == options.localizer_task:
                localizers.append(opened)
            else:
                by_task.setdefault(task_name, []).append(opened)
        for task_runs in by_task.values():
            with problems.gather():
                task = _plan_subject(planner, task_runs, localizers, options)
                if task is not None:
                    tasks.append(task)
    return tasks
