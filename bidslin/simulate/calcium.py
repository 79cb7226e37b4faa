"""Volumetric calcium movies of densely packed blobs, after Huang et al. 2019."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bidslin.analyses.calcium.movies import require_extra
from bidslin.derivatives.atomic import write_text
from bidslin.errors import InputError
from bidslin.images.volume import FWHM_PER_SD
from bidslin.simulate import signals
from bidslin.simulate.study import Study, describe, write_json, write_participants, write_table
from bidslin.stats.blocks import Array

N_BLOBS, TAU_OFF, TAU_ON = 80, 0.8, 0.08
STIMULI = ("central", "dorsal")
_SHAPE, _PIXEL = (14, 72, 72), np.array([1.0, 0.4, 0.4])
_KINDS = ("central", "dorsal", "both", "jitter", "silent")
_PHOTONS, _BACKGROUND, _STIMULUS_SECONDS = 60.0, 6.0, 3.0


def _pack(rng: np.random.Generator) -> tuple[Array, Array]:
    """Centres (blobs, 3) and diameters, in micrometres. Neighbours all but touch."""
    diameters = np.sort(rng.uniform(2.1, 3.7, N_BLOBS))[::-1]
    centres = np.zeros((0, 3))
    margin = np.array([1.0, 2.8, 2.8])
    while len(centres) < N_BLOBS:
        centre = rng.uniform(margin, (np.array(_SHAPE) - 1) * _PIXEL - margin)
        n_placed = len(centres)
        least_distances = 0.62 * (diameters[:n_placed] + diameters[n_placed])
        if (np.linalg.norm(centres - centre, axis=1) > least_distances).all():
            centres = np.vstack([centres, centre])
    return centres, diameters


def _render(centres: Array, diameters: Array, brightness: Array) -> Array:
    """Spheres with soft edges, half as bright at their diameter as at their centre."""
    image = np.full(_SHAPE, _BACKGROUND)
    for centre, diameter, value in zip(centres, diameters, brightness):
        box, offsets = [], []
        for length, pixel, position in zip(_SHAPE, _PIXEL, centre):
            span = slice(max(0, int((position - diameter) / pixel)), int((position + diameter) / pixel) + 2)
            box.append(span)
            offsets.append(np.arange(length)[span] * pixel - position)
        z, y, x = offsets
        squared = (z[:, None, None] ** 2 + y[:, None] ** 2 + x**2) * (FWHM_PER_SD / diameter) ** 2 / 2
        image[tuple(box)] += value * np.exp(-(squared**1.75) * np.log(2) ** -0.75)
    return image


def _courses_by_kind(onsets: Array, stimuli: Array, times: Array) -> dict[str, Array]:
    """The unit time course (volumes,) of each kind of blob."""
    fine = np.arange(0, 12, signals.STEP) + signals.STEP / 2
    kernel = (1 - np.exp(-fine / TAU_ON)) * np.exp(-fine / TAU_OFF)
    kernel /= kernel.sum()
    peak = signals.height(kernel, _STIMULUS_SECONDS)
    courses = {}
    for name in STIMULI:
        course = signals.response(kernel, onsets[stimuli == name], _STIMULUS_SECONDS, 1.0, times)
        courses[name] = course / peak
    courses["both"] = courses["central"] + 0.5 * courses["dorsal"]
    volumes = np.arange(len(times))
    first = np.searchsorted(times, onsets - 1e-6)
    courses["jitter"] = np.isin(volumes, first) + 0.6 * np.isin(volumes, first + 1)
    courses["silent"] = 0 * times
    return courses


def _write_movie(study: Study, subject: int, run: int, folder: Path, stem: str) -> None:
    """Write one run's movie, sidecar and events, and the blobs and shifts that were planted in it."""
    import tifffile

    rng = study.rng(subject, run, 1)
    tr = study.tr or 0.25
    count = study.volumes or 240
    times = tr * np.arange(count)
    onsets = np.arange(16 * tr, times[-1] - 2 * _STIMULUS_SECONDS, 9.0).round(3)
    if len(onsets) < len(STIMULI):
        raise InputError("--volumes: the movie is too short for both stimuli. Ask for more volumes.")
    stimuli = np.resize(STIMULI, len(onsets))
    courses = _courses_by_kind(onsets, stimuli, times)

    # The blobs come from the subject's streams, so that all runs show the same tissue.
    centres, diameters = _pack(study.rng(subject))
    kinds = study.rng(subject).permutation(np.resize(_KINDS, N_BLOBS))
    resting = _PHOTONS * study.rng(subject, 0).uniform(0.7, 1.3, N_BLOBS)
    changes = np.array([courses[kind] for kind in kinds]).T * study.effect / 5
    shifts = signals.slow_noise(rng, (count, 2), tr, 5.0) + 0.3 * rng.standard_normal((count, 2))

    def planes() -> Iterator[Array]:
        for shift, change in zip(shifts, changes):
            expected = _render(centres + np.array([0, *shift]) * _PIXEL, diameters, resting * (1 + change))
            yield from rng.poisson(expected).astype(np.uint16)

    sizes = {"PhysicalSizeZ": _PIXEL[0], "PhysicalSizeY": _PIXEL[1], "PhysicalSizeX": _PIXEL[2]}
    units = {f"{key}Unit": "µm" for key in sizes}
    folder.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(
        folder / f"{stem}_2PE.ome.tif",
        planes(),
        shape=(count, *_SHAPE),
        dtype=np.uint16,
        metadata={"axes": "TZYX", **sizes, **units},
    )
    write_json(
        folder / f"{stem}_2PE.json", {"RepetitionTime": tr, "PixelSize": _PIXEL[::-1], "PixelSizeUnits": "um"}
    )
    write_table(
        folder / f"{stem}_events.tsv",
        {"onset": onsets, "duration": [_STIMULUS_SECONDS] * len(onsets), "trial_type": stimuli.tolist()},
    )
    write_table(
        study.truth_dir / f"{stem}_blobs.tsv",
        {**dict(zip("zyx", centres.T)), "diameter": diameters, "kind": kinds.tolist()},
    )
    write_table(study.truth_dir / f"{stem}_shifts.tsv", {"x": shifts[:, 1], "y": shifts[:, 0]})


def simulate_calcium(study: Study) -> None:
    """Write a BIDS microscopy dataset of two-photon movies, with its truth in derivatives/truth."""
    require_extra()
    runs = study.runs or 1
    for subject, label in enumerate(study.labels):
        for run in range(runs):
            stem = f"sub-{label}_sample-a_task-light"
            if runs > 1:
                stem += f"_run-{run + 1}"
            _write_movie(study, subject, run, study.out_dir / f"sub-{label}" / "micr", stem)
    describe(study.out_dir, "A simulated calcium imaging study", derived=False)
    write_participants(study)
    samples = {
        "sample_id": ["sample-a"] * study.subjects,
        "participant_id": [f"sub-{label}" for label in study.labels],
        "sample_type": ["tissue"] * study.subjects,
    }
    write_table(study.out_dir / "samples.tsv", samples)
    # BIDS has no task entity or events for microscopy yet.
    write_text(study.out_dir / ".bidsignore", "*_task-*_2PE.*\n*_events.tsv\n")
    truth = {"tau_off": TAU_OFF, "tau_on": TAU_ON, "peak_dff": study.effect / 5}
    write_json(study.truth_dir / "truth.json", truth)
