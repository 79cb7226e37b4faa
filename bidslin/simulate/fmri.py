"""A raw BIDS dataset with derivatives in the style of fMRIPrep, in MNI space."""

import os
import shutil
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from bidslin.dataset.tables.confounds import MOTION
from bidslin.derivatives.atomic import write_file, write_text
from bidslin.images.geometry import Map
from bidslin.images.template import template_on
from bidslin.images.volume import Volume
from bidslin.simulate import signals
from bidslin.simulate.moving import write_anatomy, write_moving_bold
from bidslin.simulate.paradigms import CONDITIONS, SCENARIOS, Paradigm, Task
from bidslin.simulate.study import (
    Study,
    describe,
    is_patient,
    write_json,
    write_participants,
    write_series,
    write_table,
)
from bidslin.stats.blocks import Array

SPACE = "space-MNI152NLin2009cAsym"
_CORNER, _EXTENT = np.array([-96.0, -132.0, -78.0]), np.array([192.0, 228.0, 192.0])
_CENTRES = {
    "visual": (0, -84, 4),
    "face": (40, -54, -14),
    "house": (-26, -44, -8),
    "body": (46, -70, 6),
    "tool": (-46, -62, 2),
    "word": (-48, 14, 18),
    "scene": (24, -42, 8),
    "number": (36, -50, 44),
    "pattern": (-30, -60, 46),
}
_SLICES_PER_TR = 8


class Brain:
    """The grid, its baseline, and a sphere for each source."""

    def __init__(self, study: Study) -> None:
        if study.shape:
            shape = np.array(study.shape, dtype=int)
            sizes = _EXTENT / shape
            origin = _CORNER + sizes / 2
        else:
            shape = np.array(_EXTENT // study.voxel_size + 1, dtype=int)
            sizes = np.full(3, study.voxel_size)
            origin = _CORNER
        affine = np.diag([*sizes, 1.0])
        affine[:3, 3] = origin
        grid = Volume(tuple(shape.tolist()), affine, code=4)
        anatomy = template_on(grid)
        inside = anatomy > 0.2
        self.grid = grid.within(inside if inside.sum() >= 8 else None)
        self.baseline = (9000 + 4000 * (1 - anatomy[self.grid.mask])).astype(np.float32)
        coordinates = self.grid.coordinates(np.flatnonzero(self.grid.mask))
        self.angles = np.arctan2(coordinates[2] - 4.1, coordinates[0] + 0.1) % (2 * np.pi)
        self.regions: dict[str, Array] = {}
        for name, centre in _CENTRES.items():
            distances = np.linalg.norm(coordinates - np.array(centre)[:, None], axis=0)
            radius = 24 if name == "visual" else 15
            # However coarse the grid, a sphere has four voxels.
            self.regions[name] = distances <= max(radius, np.sort(distances)[3])

    def smooth_field(self, rng: np.random.Generator) -> Array:
        """Spatially smooth Gaussian noise (voxels,), with a mean square of 1."""
        field = self.grid.smoother(12.0)(rng.standard_normal((1, self.grid.n_features)))[0]
        return field / np.sqrt(np.mean(field**2))

    def write_map(self, path: Path, values: Array) -> None:
        write_file(path, self.grid.encode(Map(values))[0].write)

    def write_bold(self, path: Path, percent: Array, tr: float, rng: np.random.Generator) -> None:
        """Write changes from the baseline in `percent` (volumes, voxels) as int16, amid background noise."""

        def volumes() -> Iterator[Array]:
            for row in percent:
                volume = rng.integers(0, 120, self.grid.size, dtype=np.int16)
                volume[self.grid.mask] = np.rint(np.clip(self.baseline * (1 + row / 100), 0, 32767))
                yield volume

        write_series(path, self.grid, 4, tr, len(percent), volumes())


def _confounds(rng: np.random.Generator, count: int, tr: float) -> dict[str, Array]:
    """The columns of a confounds table of `count` volumes, named as fMRIPrep names them."""
    motion = signals.slow_noise(rng, (count, 6), tr, 40) * np.repeat([0.08, 0.001], 3)
    columns = dict(zip(MOTION, motion.T))
    for name in MOTION:
        columns[f"{name}_derivative1"] = np.diff(columns[name], prepend=np.nan)
        for term in (name, f"{name}_derivative1"):
            columns[f"{term}_power2"] = columns[term] ** 2
    tissue = 10_000 + 10 * signals.slow_noise(rng, (count, 3), tr)
    columns |= dict(zip(("global_signal", "csf", "white_matter"), tissue.T))
    # Rotations count as arcs on a sphere of 50 mm.
    mm_per_unit = np.repeat([1, 50], 3)
    columns["framewise_displacement"] = np.abs(np.diff(motion, axis=0, prepend=np.nan)) @ mm_per_unit
    components = signals.slow_noise(rng, (count, 6), tr, 4).T / np.sqrt(count)
    for number, component in enumerate(components):
        columns[f"a_comp_cor_{number:02}"] = component
    for order in range(1, int(2 * count * tr / 128) + 1):
        cosine = np.cos(np.pi * order * (np.arange(count) + 0.5) / count)
        columns[f"cosine{order - 1:02}"] = np.sqrt(2 / count) * cosine
    return columns


def _signal(
    study: Study, brain: Brain, paradigm: Paradigm, subject: int, rng: np.random.Generator, series: Array
) -> None:
    """Add the planted responses to `series`."""
    group_difference = study.group_difference if is_patient(subject) else 0.0
    # Where responses adapt, the groups differ in how much is lost and not in the first response.
    effect = study.effect if paradigm.fading else study.effect + group_difference
    between_sd = 0.0 if study.scenario == "linearity" else study.between_sd
    for number, (name, course) in enumerate(paradigm.courses.items()):
        region = brain.regions[name]
        parts = [(course, effect * region, between_sd)]
        if name in paradigm.fading:
            lost = study.effect * (1 - study.adaptation) + group_difference
            parts.append((-paradigm.fading[name], lost * region, study.between_sd))
        for part, (shape, mean, spread) in enumerate(parts):
            varied = spread * brain.smooth_field(study.rng(subject, number, part, 0))
            varied += study.between_run_sd * brain.smooth_field(rng)
            # A sinusoid's amplitude has no sign, so variation about 0 would be a response in the group too.
            if study.vary_in == "regions" or study.scenario == "phase-encoded":
                varied *= region
            size = mean + varied
            for row, value in zip(series, shape):
                row += value * size


def _noise(
    study: Study, brain: Brain, confounds: dict[str, Array], subject: int, tr: float, rng: np.random.Generator
) -> Array:
    """A run's noise (volumes, voxels) in percent, with some motion and drift that the confounds explain."""
    count = len(confounds["trans_z"])
    series = signals.fmri_noise(rng, (count, brain.grid.n_features), tr)
    series *= np.float32(study.noise * np.exp(study.rng(subject).uniform(-0.35, 0.35)))
    motion = confounds["trans_z"] - confounds["trans_z"].mean()
    drift = confounds.get("cosine00", np.zeros(count))
    motion_loading = 2 * brain.smooth_field(rng)
    drift_loading = 0.3 * np.sqrt(count) * brain.smooth_field(rng)
    loadings = study.noise * np.array([motion_loading, drift_loading])
    for row, values in zip(series, np.array([motion, drift]).T):
        row += values @ loadings
    return series


def _write_run(
    study: Study, brain: Brain, task: Task, subject: int, session: int, run: int, is_main: bool
) -> None:
    """Simulate one run, and write its raw and preprocessed files."""
    rng = study.rng(subject, run, 1 + is_main + 2 * session)
    tr = study.tr or task.tr
    count = study.volumes if is_main and study.volumes else round(task.volumes * task.tr / tr)
    # Slice timing is corrected to the middle of the acquisition.
    start = round(tr * (_SLICES_PER_TR - 1) / _SLICES_PER_TR / 2, 4)
    times = start + tr * np.arange(count)
    paradigm = task.make(study, rng, times, brain.angles)
    confounds = _confounds(rng, count, tr)
    series = _noise(study, brain, confounds, subject, tr, rng)
    in_session = replace(study, effect=study.effect + session * study.session_difference)
    _signal(in_session, brain, paradigm, subject, rng, series)

    levels = [f"sub-{study.labels[subject]}"]
    if study.sessions > 1:
        levels.append(f"ses-{session + 1}")
    label = "/".join(levels)
    stem = f"{'_'.join(levels)}_task-{task.name}_run-{run + 1}"
    raw = study.out_dir / label / "func"
    derived = study.out_dir / "derivatives" / "fmriprep" / label / "func"
    bold = derived / f"{stem}_{SPACE}_desc-preproc_bold.nii.gz"
    brain.write_bold(bold, series, tr, rng)
    write_table(raw / f"{stem}_events.tsv", paradigm.events)
    if study.motion:
        moving_rng = study.rng(subject, run, session, is_main, 1)
        write_moving_bold(raw / f"{stem}_bold.nii.gz", study, subject, brain.grid, series, tr, moving_rng)
        # All slices show the same moment.
        write_json(raw / f"{stem}_bold.json", {"SliceTimingCorrected": True, "StartTime": start})
    else:
        try:
            os.link(bold, raw / f"{stem}_bold.nii.gz")
        except OSError:
            shutil.copyfile(bold, raw / f"{stem}_bold.nii.gz")
    timing: dict[str, Any] = {"TaskName": task.name, "RepetitionTime": tr}
    write_json(study.out_dir / f"task-{task.name}_bold.json", timing | {"MagneticFieldStrength": 3})
    write_json(
        derived / f"{stem}_{SPACE}_desc-preproc_bold.json",
        timing | {"SkullStripped": False, "SliceTimingCorrected": True, "StartTime": start},
    )
    brain.write_map(derived / f"{stem}_{SPACE}_desc-brain_mask.nii.gz", np.ones(brain.grid.n_features, bool))
    write_json(
        derived / f"{stem}_{SPACE}_desc-brain_mask.json",
        {"Type": "Brain", "Sources": [f"bids::{label}/func/{bold.name}"]},
    )
    write_table(derived / f"{stem}_desc-confounds_timeseries.tsv", confounds)
    components = {
        name: {"Method": "aCompCor", "Mask": "combined", "Retained": True}
        for name in confounds
        if "comp_cor" in name
    }
    write_json(derived / f"{stem}_desc-confounds_timeseries.json", components)


def _write_truth(study: Study, brain: Brain) -> None:
    folder = study.truth_dir
    sources = CONDITIONS[: study.conditions] if study.scenario == "task" else ("visual",)
    write_json(
        folder / "truth.json",
        {**asdict(study), "out_dir": ".", "centres_mm": {name: _CENTRES[name] for name in sources}},
    )
    labels = np.zeros(brain.grid.n_features, np.float32)
    for number, name in enumerate(sources, 1):
        brain.write_map(folder / f"{name}_effect.nii.gz", study.effect * brain.regions[name])
        labels[brain.regions[name]] = number
    brain.write_map(folder / "regions.nii.gz", labels)
    write_table(
        folder / "regions.tsv",
        {"index": range(1, len(sources) + 1), "name": [f"{name} area" for name in sources]},
    )
    if study.scenario == "phase-encoded":
        brain.write_map(folder / "phase.nii.gz", brain.angles * brain.regions["visual"])


def simulate_fmri(study: Study) -> None:
    """Write the study's raw dataset, its preprocessed derivatives, and the planted truth."""
    brain = Brain(study)
    derived = study.out_dir / "derivatives" / "fmriprep"
    for subject in range(study.subjects):
        if study.motion:
            write_anatomy(study, subject, _CENTRES["visual"], radius=20)
        for number, task in enumerate(SCENARIOS[study.scenario]):
            # The numbers of runs and volumes that were asked for apply to the first task alone.
            is_main = number == 0
            n_runs = study.runs if is_main and study.runs else task.runs
            for session, run in np.ndindex(study.sessions, n_runs):
                _write_run(study, brain, task, subject, session, run, is_main)
    describe(study.out_dir, f"A simulated {study.scenario} study", derived=False)
    describe(derived, "Simulated preprocessed data", derived=True)
    write_text(derived / ".bidsignore", "*_timeseries.tsv\n*_timeseries.json\n")
    write_participants(study)
    _write_truth(study, brain)
