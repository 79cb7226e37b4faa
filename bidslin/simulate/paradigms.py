"""Each fMRI scenario's events, and the time courses that it plants."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidslin.errors import InputError
from bidslin.simulate import signals
from bidslin.simulate.study import Study
from bidslin.stats.blocks import Array

CONDITIONS = ("face", "house", "body", "tool", "word", "scene", "number", "pattern")
CYCLE_SECONDS = 60.0


@dataclass(frozen=True)
class Paradigm:
    """One run's events table, and the responses planted for it.

    `courses` are each source's unit response (time,) or (time, voxels); `fading` is the share of it that
    adaptation removes, which a patient's lacks in part.
    """

    events: dict[str, list[Any]]
    courses: dict[str, Array]
    fading: dict[str, Array]


@dataclass(frozen=True)
class Task:
    """A task's name, its default runs, volumes and TR, and the function that makes a run's paradigm.

    `make` takes the study, the run's random stream, the volumes' times, and each voxel's polar angle.
    """

    name: str
    runs: int
    volumes: int
    tr: float
    make: Callable[[Study, np.random.Generator, Array, Array], Paradigm]


def _events(onsets: Array, durations: Array | float, kinds: Array, **more: Array) -> dict[str, list[Any]]:
    durations = np.broadcast_to(durations, len(onsets))
    columns = {"onset": onsets, "duration": durations, "trial_type": kinds, **more}
    return {name: np.asarray(values).tolist() for name, values in columns.items()}


def _unit_course(onsets: Array, duration: float, times: Array, amplitudes: Array | float = 1.0) -> Array:
    """The BOLD response (time,) to events, scaled so that an isolated one has height 1."""
    kernel = signals.haemodynamic()
    course = signals.response(kernel, onsets, duration, amplitudes, times)
    return course / signals.height(kernel, duration)


def _enough(onsets: Array, fewest: int) -> None:
    if len(onsets) < fewest:
        raise InputError(f"--volumes: the run is too short for {fewest} stimuli. Ask for more volumes.")


def task(study: Study, rng: np.random.Generator, times: Array, angles: Array) -> Paradigm:
    """Blocks or jittered events of several conditions in shuffled order, each with a region of its own."""
    if study.design == "block":
        duration = float(min(16, (times[-1] - 6) // (2 * study.conditions)))
        onsets = np.arange(6, times[-1] - 1.5 * duration, 1.75 * duration) if duration >= 2 else np.zeros(0)
    else:
        duration = 1.0
        onsets = np.round(2 + np.cumsum(rng.uniform(3, 9, len(times) * 3)), 2)
        onsets = onsets[onsets < times[-1] - 8]
    _enough(onsets, study.conditions)
    names = CONDITIONS[: study.conditions]
    kinds = np.concatenate([rng.permutation(names) for _ in onsets])[: len(onsets)]
    events = _events(onsets, duration, kinds, response_time=rng.uniform(0.4, 1.2, len(onsets)).round(3))
    courses = {name: _unit_course(onsets[kinds == name], duration, times) for name in names}
    return Paradigm(events, courses, fading={})


def adaptation(study: Study, rng: np.random.Generator, times: Array, angles: Array) -> Paradigm:
    """Blocks of 20 s, every 40 s, whose response fades linearly from the first to the last."""
    onsets = np.arange(12, times[-1] - 36, 40.0)
    _enough(onsets, 2)
    fading = _unit_course(onsets, 20.0, times, np.linspace(0, 1, len(onsets)))
    return Paradigm(
        _events(onsets, 20.0, np.array(["visual"] * len(onsets))),
        {"visual": _unit_course(onsets, 20.0, times)},
        {"visual": fading},
    )


def phase_encoded(study: Study, rng: np.random.Generator, times: Array, angles: Array) -> Paradigm:
    """A rotating wedge: each voxel follows a sinusoid, phased by its angle, that fades cycle by cycle."""
    count = int((times[-1] + times[1] - times[0]) // CYCLE_SECONDS)
    onsets = np.arange(count) * CYCLE_SECONDS
    _enough(onsets, 2)
    wave = np.cos(2 * np.pi * times[:, None] / CYCLE_SECONDS - angles).astype(np.float32)
    progress = np.minimum(times // CYCLE_SECONDS / (count - 1), 1)
    return Paradigm(
        _events(onsets, CYCLE_SECONDS, np.array(["wedge"] * count)),
        {"visual": wave},
        {"visual": wave * progress[:, None]},
    )


def localizer(study: Study, rng: np.random.Generator, times: Array, angles: Array) -> Paradigm:
    """Checkerboard blocks of 30 s, every 60 s."""
    onsets = np.arange(30, times[-1] - 20, 60.0)
    return Paradigm(
        _events(onsets, 30.0, np.array(["checkerboard"] * len(onsets))),
        {"visual": 1.5 * _unit_course(onsets, 30.0, times)},
        {},
    )


def linearity(study: Study, rng: np.random.Generator, times: Array, angles: Array) -> Paradigm:
    """Lin et al. 2021: 90 s of lead-in, then 1, 3 and 6 s steps of contrast, each followed by 30 s.

    Unless `linear`, 1 s increments are 1.6 times too large, and 1 s decrements scatter to both sides.
    """
    cells = [(kind, duration) for kind in ("increment", "decrement") for duration in (1.0, 3.0, 6.0)]
    repeats = int((times[-1] - 88) // sum(duration + 30 for _, duration in cells))
    trials = [cells[trial % len(cells)] for trial in rng.permutation(len(cells) * max(repeats, 0))]
    kinds = np.array([kind for kind, _ in trials])
    durations = np.array([duration for _, duration in trials])
    onsets = 90 + np.cumsum(durations + 30) - (durations + 30)
    _enough(onsets, len(cells))
    kernel = signals.haemodynamic()
    gains = {}
    if not study.linear:
        gains["increment", 1.0] = np.array(1.6)
        gains["decrement", 1.0] = np.exp(0.6 * np.sin(5 * angles))
    pedestal = signals.response(kernel, np.array([30.0]), times[-1], 0.5, times)
    course = pedestal[:, None] * np.ones(len(angles), np.float32)
    for kind, duration in cells:
        in_cell = (kinds == kind) & (durations == duration)
        amplitude = 1.0 if kind == "increment" else -0.8
        response = signals.response(kernel, onsets[in_cell], duration, amplitude, times)
        course += response[:, None] * gains.get((kind, duration), 1.0)
    return Paradigm(_events(onsets, durations, kinds), {"visual": course}, {})


SCENARIOS = {
    "task": [Task("objects", 2, 120, 2.0, task)],
    "adaptation": [Task("blocks", 2, 168, 2.0, adaptation)],
    "phase-encoded": [Task("wedge", 2, 180, 2.0, phase_encoded)],
    "linearity": [Task("contrast", 3, 890, 1.0, linearity), Task("localizer", 1, 240, 1.0, localizer)],
}
