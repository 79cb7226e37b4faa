"""Adaptation: does the response shrink from one cycle or block to another?

The two tested cycles each get their own response, intercept and linear drift, inside one design for the whole
run. So the noise model comes from the whole run, and the variance of their difference is exact.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from bidslin.analyses.adaptation import AdaptationOptions
from bidslin.analyses.adaptation.blocks import (
    block_span,
    block_window,
    blocks_of,
    brief_conditions,
    within_blocks,
)
from bidslin.dataset.entities import label
from bidslin.dataset.labels import distinct_spellings, with_label
from bidslin.dataset.runs.run import Run
from bidslin.dataset.tables.confounds import confound_kind
from bidslin.design.matrix import Column, Contrast, Design
from bidslin.design.trials import Trial, regressor, single_response, trials_of
from bidslin.errors import InputError
from bidslin.model.schema import INTERCEPT
from bidslin.planning.first_level.runs import OpenRun, RunGroup, RunPlanner
from bidslin.stats.blocks import Array
from bidslin.stats.first_level import drift
from bidslin.tasks.first_level import RunFit
from bidslin.tasks.task import Task

_FEWEST_VOLUMES = 6
TESTS = {"adaptation": (1.0, -1.0), "first": (1.0, 0.0), "last": (0.0, 1.0), "mean": (0.5, 0.5)}
PHASES = ("cos", "sin")


@dataclass(frozen=True, kw_only=True)
class AdaptationFit(RunFit):
    """The task of fitting one run for adaptation.

    `by_cycle` is a descriptive design with a response for each cycle, and `cycles` names those responses by
    condition. `period` is in seconds, and None for a block design.
    """

    revision: ClassVar[int] = 1
    by_cycle: Design
    cycles: Mapping[str, tuple[str, ...]]
    tested: tuple[int, int]
    period: float | None = None
    # When the first cycle of a phase-encoded design starts. The design's columns already depend on it.
    start: float | None = field(default=None, compare=False)

    @property
    def working_bytes(self) -> float:
        return super().working_bytes + 16.0 * self.n_features * sum(map(len, self.cycles.values()))


def _positions(cycles: tuple[int, int], count: int) -> tuple[int, int] | None:
    """The indices of the two tested cycles among `count`, or None unless both exist and differ."""
    first, last = (cycle - 1 if cycle > 0 else count + cycle for cycle in cycles)
    if first != last and 0 <= first < count and 0 <= last < count:
        return first, last
    return None


def _responses(
    name: str, courses: Sequence[Array], tested: tuple[int, int] | None, height: float
) -> dict[str, Column]:
    """A column for each tested cycle; the others share a response, and a steady change in it."""
    apart = tested or ()
    columns = {}
    for title, position in zip(("first", "last"), apart):
        columns[f"{name}_{title}"] = Column(courses[position], height=height)
    others = np.array([position for position in range(len(courses)) if position not in apart])
    if len(others):
        shared = np.sum([courses[position] for position in others], axis=0)
        columns[f"{name}_others"] = Column(shared, height=height)
    if len(others) > 1:
        ramp = (others - others.mean()) / len(others)
        columns[f"{name}_change"] = Column(ramp @ np.array(courses)[others])
    return columns


def _stretches(run: OpenRun, windows: Sequence[tuple[float, float]]) -> dict[str, Column]:
    """An intercept and a drift for each tested window, and for each stretch between them."""
    timing = run.facts.timing
    cutoff = run.designer.node.Model.Options.HighPassFilterCutoffHz
    cuts = [0]
    for cut in sorted(np.searchsorted(timing.times, np.ravel(windows) - 1e-6)):
        if cut - cuts[-1] >= _FEWEST_VOLUMES and len(timing.times) - cut >= _FEWEST_VOLUMES:
            cuts.append(int(cut))
    columns = {}
    for number, (start, stop) in enumerate(zip(cuts, [*cuts[1:], len(timing.times)]), 1):
        times = timing.times[start:stop]
        cosines = drift.slow_cosines(times, timing.repetition_time, cutoff or 0)[:, 1:]
        parts = {INTERCEPT: np.ones(len(times)), "slope": drift.polynomials(times, 1)[:, 0]}
        for order, cosine in enumerate(cosines.T, 2):
            parts[f"drift{order}"] = cosine
        for name, values in parts.items():
            columns[f"{name}_{number}"] = Column(np.pad(values, (start, len(timing.times) - stop)), "drift")
    return columns


@dataclass
class _Parts:
    """What either kind of design contributes."""

    columns: dict[str, Column]
    by_cycle: dict[str, Column]
    cycles: dict[str, tuple[str, ...]]
    windows: list[tuple[float, float]]
    contrasts: list[Contrast]
    start: float | None = None


def _contrasts(prefix: str, column: str, spelled: str = "") -> list[Contrast]:
    """The t contrasts of TESTS, between the first and last cycle of a response.

    Their labels begin with that of `spelled`, if it is given.
    """
    contrasts = []
    for test, (first, last) in TESTS.items():
        name = prefix + test.title() if prefix else test
        if spelled:
            name = with_label(name, label(spelled + test.title()))
        weights = {f"{column}_first": first, f"{column}_last": last}
        contrasts.append(Contrast(name, "t", (weights,)))
    return contrasts


def _warn_of_single_trials(condition: str, run: OpenRun) -> None:
    run.notes.warn(
        f"'{condition}' comes as brief events, not as blocks, so its adaptation contrast compares two single "
        "trials and is mostly noise. To test repetition suppression, give first and repeated presentations "
        'their own trial_type, drop --analysis adaptation, and use --contrast "suppression=first - repeated"'
    )


def _block_parts(run: OpenRun, options: AdaptationOptions, spellings: Mapping[str, str]) -> _Parts:
    """The columns and contrasts of a block design, in which each block of a condition is a cycle."""
    timing = run.facts.timing
    response = single_response(run.designer)
    blocks = blocks_of(trials_of(run.variables))
    spans = [block_span(block) for block in blocks]
    brief = brief_conditions(blocks)
    # Events such as button presses must not move the blocks' windows, which have baselines of their own.
    incidental = within_blocks(blocks, brief)
    onsets = np.array([block[0].onset for block in blocks if block[0].condition not in incidental])

    parts = _Parts({}, {}, {}, [], [])
    first_windows: list[tuple[float, float]] = []
    last_windows: list[tuple[float, float]] = []
    for condition in dict.fromkeys(block[0].condition for block in blocks):
        name = f"trial_type.{condition}"
        whole: list[int] = []
        cut: list[Trial] = []
        for index, block in enumerate(blocks):
            if block[0].condition != condition:
                continue
            start, stop = spans[index]
            if timing.starts[0] - 1e-6 <= start and stop <= timing.end + 1e-6:
                whole.append(index)
            else:
                cut += block
        if cut:
            run.notes.skip(
                f"'{condition}': a block at {cut[0].onset:g} s is cut off by the run's start or end, "
                "and is not tested",
                "inestimable",
            )
            column = Column(regressor(response, cut, timing.times), "confound")
            parts.columns[f"{name}_cut"] = parts.by_cycle[f"{name}_cut"] = column
        tested = _positions(options.cycles, len(whole))
        if tested is None:
            run.notes.skip(
                f"'{condition}' has {len(whole)} whole block(s): "
                f"too few to compare cycles {options.cycles[0]} and {options.cycles[1]}",
                "inestimable",
            )
        if not whole:
            continue

        # The height of the response is that to the block of median length.
        lengths = [spans[index][1] - spans[index][0] for index in whole]
        typical = blocks[whole[int(np.argsort(lengths)[len(lengths) // 2])]]
        fine_times = typical[0].onset + np.arange(0, np.median(lengths) + response.length, 0.1)
        if len(typical) == 1:
            height = response.height(typical[0].duration)
        else:
            height = regressor(response, typical, fine_times).max()

        courses = [regressor(response, blocks[index], timing.times) for index in whole]
        parts.columns |= _responses(name, courses, tested, height)
        # The tail of the block before a tested one reaches into its window, so its size must be its own too.
        if tested and len(whole) > 4:
            for before in {position - 1 for position in tested} - {-1, *tested}:
                parts.columns[f"{name}_{before + 1}"] = Column(courses[before], "confound")
        cycle_columns = {}
        for number, course in enumerate(courses, 1):
            cycle_columns[f"{name}_{number}"] = Column(course, height=height)
        parts.by_cycle |= cycle_columns
        if tested:
            parts.cycles[condition] = tuple(cycle_columns)
            parts.contrasts += _contrasts(condition, name, spellings.get(condition, condition))
            if condition in brief:
                _warn_of_single_trials(condition, run)
            if condition not in incidental:
                for windows, position in zip((first_windows, last_windows), tested):
                    windows.append(block_window(blocks[whole[position]], onsets, timing.end))

    # With several conditions, a cycle runs through the tested block of each.
    for windows in (first_windows, last_windows):
        if windows:
            starts, stops = zip(*windows)
            parts.windows.append((min(starts), max(stops)))
    return parts


def _phase_parts(run: OpenRun, options: AdaptationOptions, period: float) -> _Parts:
    """The columns and contrasts of a phase-encoded design: a cosine and a sine for each cycle."""
    timing = run.facts.timing
    if options.cycle_start is not None:
        start = options.cycle_start
    elif run.run.events:
        start = min((trial.onset for trial in trials_of(run.variables)), default=0.0)
    else:
        start = 0.0
    if period < _FEWEST_VOLUMES * timing.repetition_time:
        raise InputError(
            f"--cycle-period {period:g}: a cycle needs {_FEWEST_VOLUMES} volumes or more, at TR "
            f"{timing.repetition_time:g}. Give the period in seconds."
        )
    numbers = np.floor((timing.starts - start) / period + 1e-6).astype(int)
    slack = timing.repetition_time / 2
    whole = []
    for number in np.unique(numbers):
        if number >= 0 and timing.starts[0] - slack <= start + number * period <= timing.end + slack - period:
            whole.append(number)
    tested = _positions(options.cycles, len(whole))
    if tested is None:
        run.notes.skip(
            f"{len(whole)} whole cycle(s) of {period:g} s: "
            f"too few to compare cycles {options.cycles[0]} and {options.cycles[1]}",
            "inestimable",
        )
        return _Parts({}, {}, {}, [], [])
    if len(whole) == 2:
        run.notes.warn(
            "with two cycles the phase comes from the tested ones: 'adaptation' holds its rate, "
            "but 'first', 'last' and 'mean' are biased upward"
        )
    cut = (numbers >= 0) & ~np.isin(numbers, whole)
    if cut.sum() > 1:
        run.notes.skip("a cycle is cut off by the run's start or end, and is not tested", "inestimable")
    windows = []
    for position in tested:
        times = timing.times[numbers == whole[position]]
        windows.append((times[0], times[-1] + slack))
    cycles = {"": tuple(str(index + 1) for index in range(len(whole)))}
    parts = _Parts({}, {}, cycles, windows, _contrasts("", "cos"), start)
    for phase, wave in zip(PHASES, (np.cos, np.sin)):
        course = wave(2 * np.pi * (timing.times - start) / period)
        courses = [course * (numbers == number) for number in whole]
        parts.columns |= _responses(phase, courses, tested, 1.0)
        for cycle, cycle_course in enumerate(courses, 1):
            parts.by_cycle[f"{phase}_{cycle}"] = Column(cycle_course)
        if cut.sum() > 1:
            parts.columns[f"{phase}_cut"] = parts.by_cycle[f"{phase}_cut"] = Column(course * cut, "confound")
    return parts


def plan(planner: RunPlanner, runs: Sequence[Run], options: AdaptationOptions) -> list[Task]:
    """Plan an adaptation fit for each run that has both tested cycles."""
    if 0 in options.cycles or options.cycles[0] == options.cycles[1]:
        raise InputError("--cycles takes two different cycles, counted from 1, or back from the last as -1.")
    if options.cycle_start is not None and not options.cycle_period:
        raise InputError("--cycle-start applies to phase-encoded designs. Add --cycle-period, or drop it.")

    def plan_run(group: RunGroup) -> AdaptationFit | None:
        (run,) = group.runs
        if not options.cycle_period and not trials_of(run.variables):
            run.notes.leave_out("no event has a condition, an onset and a duration", "no events")
            return None
        if options.cycle_period:
            parts = _phase_parts(run, options, options.cycle_period)
        else:
            levels = run.variables.levels_of("trial_type")
            parts = _block_parts(run, options, distinct_spellings(levels))
        if not parts.contrasts:
            return None
        ones = {INTERCEPT: Column(np.ones(len(run.facts.timing.times)), "drift")}
        by_cycle = run.designer.finish(parts.by_cycle | ones)
        columns = dict(parts.columns)
        for name, column in by_cycle.of_role("confound").items():
            # Each stretch has drift terms of its own, in place of the whole run's cosines.
            if confound_kind(name) != "cosine":
                columns[name] = column
        columns |= _stretches(run, parts.windows)
        nonzero = {name: column for name, column in columns.items() if column.values.any()}
        design = replace(by_cycle, columns=nonzero)
        contrasts = planner.context.contrasts(design, run.notes, parts.contrasts)
        if not contrasts:
            return None
        return AdaptationFit(
            **planner.fit_fields(group, design),
            contrasts=contrasts,
            by_cycle=by_cycle,
            cycles=parts.cycles,
            tested=options.cycles,
            period=options.cycle_period,
            start=parts.start,
        )

    return planner.each_group(runs, plan_run, needs_events=not options.cycle_period, alone=True)
