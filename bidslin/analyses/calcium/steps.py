"""The steps from a calcium movie to its regions' responses. Each adds to the same `Progress`."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from bidslin.analyses.calcium.fitting import (
    Responses,
    as_matrix,
    average_rows,
    fit_repeats,
    fit_responses,
    fitted_tau_off,
    group_name,
    mean_and_sem,
    repeat_rows,
)
from bidslin.analyses.calcium.methods import describe_fit
from bidslin.analyses.calcium.movies import movie_grid, open_movie, read_still
from bidslin.analyses.calcium.planning import CalciumFit
from bidslin.analyses.calcium.registration import (
    Aligner,
    make_template,
    matched_field,
    moved_back,
    why_not_along_z,
)
from bidslin.analyses.calcium.segmentation import cleaning_radius, find_regions
from bidslin.derivatives.atomic import columns_of
from bidslin.derivatives.results import Output, Result
from bidslin.errors import InputError, listing
from bidslin.images.geometry import Map
from bidslin.images.series import Budget
from bidslin.notes import Notes
from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array
from bidslin.stats.first_level.quality import lag_one_correlation
from bidslin.steps.first_level.loading import notes_for

_TEMPLATE_FRAMES = 30
_TEMPLATE_BYTES = 2**27
_POOR_MATCH = 0.3
_PLAINLY_AUTOCORRELATED = 0.2
_COLUMNS = ("region", "condition", "x", "y", "z", "size", "diameter", "effect", "t", "p", "active", "group")


def _nothing() -> Any:
    return field(default_factory=lambda: np.zeros(0))


@dataclass
class Progress:
    """What the steps have learnt of one movie so far.

    `shifts` are (frames, 3), in planes, rows and columns. `mean`, `anatomy`, `labels` and the `matched`
    structural images are (planes, rows, columns). `traces` (frames, regions) are the dF/F of the labels in
    `regions`. `p_by_noise` has each condition's p under both noise models, if the residuals call for that.
    """

    task: CalciumFit
    notes: Notes
    shifts: Array
    mean: Array
    anatomy: Array = _nothing()
    labels: Array = _nothing()
    regions: Array = _nothing()
    traces: Array = _nothing()
    matched: list[Array] = field(default_factory=list)
    responses: Responses | None = None
    repeats: dict[str, dict[str, Array]] = field(default_factory=dict)
    p_by_noise: dict[str, dict[str, Array]] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)


def _frames(task: CalciumFit) -> Iterator[Array]:
    movie = open_movie(task.movie, image=task.options.movie_image, channel=task.options.movie_channel)
    for number, frame in enumerate(itertools.islice(movie.frames(), task.dropped, None)):
        if frame.dtype.kind == "f" and not np.isfinite(frame).all():
            raise InputError(
                f"{task.movie}: frame {number + task.dropped} has values that are not finite. Replace them."
            )
        yield frame


def _aligner(task: CalciumFit, n_frames: int, notes: Notes) -> tuple[Aligner, bool]:
    """An aligner to the template of the first frames, and whether it also works along z."""
    frames = [frame.astype(np.float32) for frame in itertools.islice(_frames(task), n_frames)]
    along_z = task.shape[0] > 1 and not task.options.planar_motion
    if along_z and (reason := why_not_along_z(sum(frames) / np.array(len(frames)))):
        notes.tell(f"motion along z was not corrected: {reason}")
        along_z = False
    return Aligner(make_template(frames, along_z), along_z), along_z


def align(task: CalciumFit, budget: Budget, out_dir: Path) -> Progress:
    """Find each frame's shift from a template of the first frames, and average the aligned frames."""
    notes = notes_for(task)
    affordable = min(budget.memory_bytes, _TEMPLATE_BYTES) // (4 * np.prod(task.shape))
    count = int(np.clip(affordable, 2, _TEMPLATE_FRAMES))
    aligner, along_z = _aligner(task, count, notes)
    shift: Array = np.zeros(3)
    shifts = []
    lost = []
    total = np.zeros(task.shape)
    for number, frame in enumerate(_frames(task)):
        displacement = aligner.displacement(frame)
        if np.isnan(displacement).any():
            lost.append(number)
        else:
            shift = displacement
        shifts.append(shift)
        total += moved_back(frame, shift)
    if lost:
        notes.warn(
            f"frame(s) {listing(lost, 6)} match the template nowhere near; "
            "each keeps the shift of the frame before"
        )
    deepest = np.abs(np.array(shifts)[:, 0]).max()
    if deepest > 0.5:
        notes.warn(
            f"the tissue moved by up to {deepest:.1f} planes along z, so regions that close to the first or "
            "last plane left the volume at times, and their traces are not reliable"
        )
    return Progress(task, notes, np.array(shifts), total / len(shifts), facts={"AlignedAlongZ": along_z})


def match_structure(progress: Progress, budget: Budget, out_dir: Path) -> Progress:
    """Find the movie's field in the structural images, if there are any.

    A second structural image is matched to the first, which looks more like the movie.
    """
    progress.anatomy = progress.mean
    for path in progress.task.structural:
        progress.anatomy, offset, correlation = matched_field(progress.anatomy, read_still(path))
        progress.matched.append(progress.anatomy)
        progress.facts.setdefault("Structural", []).append(
            {"File": path, "Offset": offset[::-1], "Correlation": correlation}
        )
        if correlation < _POOR_MATCH:
            progress.notes.warn(
                f"{path.name} matches poorly (r = {correlation:.2f}); check its field and pixel size"
            )
    return progress


def extract_regions(progress: Progress, budget: Budget, out_dir: Path) -> Progress:
    """Label the regions, from the user's label image or by segmentation, and drop the excluded ones."""
    task, options = progress.task, progress.task.options
    if task.labels:
        image = read_still(task.labels[0])
        if (image % 1).any() or image.min() < 0 or image.max() > 10**6:
            raise InputError(
                f"{task.labels[0]}: is no label image. It needs whole numbers, with 0 for no region."
            )
        labels = image.astype(np.int32)
    else:
        pixel_size = task.pixel_size[1:]
        progress.facts["CleaningRadius"] = cleaning_radius(options.diameter[0], pixel_size)
        if not progress.facts["CleaningRadius"]:
            progress.notes.tell(
                f"opening and closing were skipped: with pixels of {min(pixel_size):g} micrometres, "
                f"they would wipe out regions of {options.diameter[0]:g}"
            )
        labels = find_regions(progress.anatomy, pixel_size, options)
    absent = [number for number in options.exclude_regions if number not in labels]
    if absent:
        progress.notes.warn(f"--exclude-regions: there is no region {listing(absent)}")
    progress.labels = labels * ~np.isin(labels, options.exclude_regions)
    if not progress.labels.any():
        raise InputError(
            f"{task.movie}: no bright region of {options.diameter[0]:g} to {options.diameter[1]:g} "
            "micrometres was found. "
            "Check PixelSize, or set --diameter, --min-brightness or --labels."
        )
    return progress


def extract_traces(progress: Progress, budget: Budget, out_dir: Path) -> Progress:
    """Each region's dF/F = (F - F0) / F0 in the aligned frames, with F0 the mean of the first frames."""
    inside = progress.labels > 0
    regions, members, sizes = np.unique(progress.labels[inside], return_inverse=True, return_counts=True)
    aligned = (moved_back(frame, shift) for frame, shift in zip(_frames(progress.task), progress.shifts))
    brightness = np.array([np.bincount(members, frame[inside]) / sizes for frame in aligned])
    resting = brightness[: progress.task.options.baseline_frames].mean(axis=0)
    usable = (resting > 0) & (np.ptp(brightness, axis=0) > 1e-9 * np.abs(resting))
    if not usable.any():
        raise InputError(
            f"{progress.task.movie}: no region has a positive F0 and a trace that varies. "
            "Give raw fluorescence."
        )
    if not usable.all():
        progress.notes.skip(
            f"region(s) {listing(regions[~usable])} have no positive F0, or are constant", "inestimable"
        )
    progress.regions = regions[usable]
    progress.traces = brightness[:, usable] / resting[usable] - 1
    return progress


def _compare_noise_models(progress: Progress, responses: Responses, tau_off: float) -> None:
    """If the residuals are autocorrelated, keep the tests both with and without allowing for that."""
    task = progress.task
    lag_one = lag_one_correlation(Basis(as_matrix(responses.design)).residual(progress.traces))
    if lag_one <= _PLAINLY_AUTOCORRELATED:
        return
    order = task.noise_order
    if order:
        ordinary, allowing = fit_responses(task, progress.traces, tau_off, 0), responses
    else:
        order = task.auto_noise_order
        ordinary, allowing = responses, fit_responses(task, progress.traces, tau_off, order)
        progress.notes.warn(
            f"the residuals are autocorrelated ({lag_one:.2f} at lag 1), so these p-values are too small: "
            f"{ordinary.n_active} of {len(progress.regions)} regions are called active, but "
            f"{allowing.n_active} with --noise-model auto, which allows for it"
        )
    for condition in responses.tests:
        progress.p_by_noise[condition] = {
            "p_ols": ordinary.tests[condition]["p"],
            "p_ar": allowing.tests[condition]["p"],
        }
    progress.facts["Autocorrelation"] = {
        "LagOne": lag_one,
        "Order": order,
        "ActiveOLS": ordinary.n_active,
        "ActiveAR": allowing.n_active,
    }


def fit_traces(progress: Progress, budget: Budget, out_dir: Path) -> Progress:
    """Test each region's response to each condition and repeat, if asked with a fitted decay time."""
    task = progress.task
    tau_off = task.options.tau_off
    responses = fit_responses(task, progress.traces, tau_off, task.noise_order)
    if task.options.fit_tau_off:
        rising = [test["active"] & (test["effect"] > 0) for test in responses.tests.values()]
        responding = np.any(rising, axis=0)
        if responding.any():
            tau_off = fitted_tau_off(task, progress.traces[:, responding])
            responses = fit_responses(task, progress.traces, tau_off, task.noise_order)
            progress.facts["TauOffFitted"] = True
        else:
            progress.notes.warn(
                f"no region responds, so the decay time could not be fitted; {tau_off:g} s was used"
            )
    progress.responses = responses
    progress.facts |= {"TauOff": tau_off, "DegreesOfFreedom": responses.dof}
    _compare_noise_models(progress, responses, tau_off)
    progress.repeats = fit_repeats(task, progress.traces, tau_off)
    for condition, repeats in progress.repeats.items():
        if n_lost := int(np.isnan(repeats["t"]).all(axis=1).sum()):
            progress.notes.tell(f"{n_lost} repeat(s) of '{condition}' cannot be fitted apart, and have no t")
    return progress


def _region_rows(progress: Progress, responses: Responses) -> list[dict[str, Any]]:
    """A table row for each region and condition: the region's place and size, its test and its group."""
    task, labels = progress.task, progress.labels
    centres = np.array(ndimage.center_of_mass(labels > 0, labels, progress.regions)) * task.pixel_size
    areas = np.array(
        [np.bincount(plane.ravel(), minlength=labels.max() + 1)[progress.regions] for plane in labels]
    )
    diameters = 2 * np.sqrt(areas.max(axis=0) * task.pixel_size[1] * task.pixel_size[2] / np.pi)
    by_condition = {}
    for condition, test in responses.tests.items():
        mean, sem = mean_and_sem(progress.repeats[condition]["t"])
        by_condition[condition] = (
            test | {"t_mean": mean, "t_sem": sem} | progress.p_by_noise.get(condition, {})
        )
    rows = []
    for index, region in enumerate(progress.regions):
        z, y, x = centres[index].round(3)
        description = {
            "region": region,
            "x": x,
            "y": y,
            "z": z,
            "size": areas[:, index].sum(),
            "diameter": diameters[index].round(3),
            "group": group_name(responses, index, task.options.tie_p),
        }
        for condition, test in by_condition.items():
            statistics = {name: values[index] for name, values in test.items()}
            rows.append({**description, "condition": condition, **statistics})
    return rows


def group_responses(progress: Progress, budget: Budget, out_dir: Path) -> Result:
    """Group the regions by the stimuli that activate them, and gather the movie's images and tables."""
    task, labels, responses = progress.task, progress.labels, progress.responses
    assert responses is not None
    output = Output(metadata={key: progress.facts[key] for key in ("TauOff", "DegreesOfFreedom")})
    output.images = {"dseg": Map(labels.ravel(), intent="label"), "mean": Map(progress.anatomy.ravel())}
    # The last structural image is saved as the mean; the images that led to it show how well it matches.
    for name, image in zip(("functional", "intermediate"), [progress.mean, *progress.matched][:-1]):
        output.images[name] = Map(image.ravel())
    shifts = {"time": task.timing.times, "x": progress.shifts[:, 2], "y": progress.shifts[:, 1]}
    if progress.facts["AlignedAlongZ"]:
        shifts["z"] = progress.shifts[:, 0]
    output.tables = {
        "regions": columns_of(_region_rows(progress, responses), _COLUMNS),
        "repeats": columns_of(repeat_rows(task, progress.regions, progress.repeats)),
        "averages": columns_of(
            average_rows(task, progress.regions, progress.traces, progress.facts["TauOff"])
        ),
        "shifts": shifts,
        "traces": {f"region_{region}": trace for region, trace in zip(progress.regions, progress.traces.T)},
        "design": responses.design,
    }
    estimator = {
        "NoiseModel": f"ar{task.noise_order}" if task.noise_order else "ols",
        "RepetitionTime": task.timing.repetition_time,
    }
    stimuli = [[trial.condition, trial.onset, trial.duration] for trial in task.trials]
    methods = describe_fit(task, progress.facts, len(progress.regions))
    facts = progress.facts | {"Methods": list(methods), "Estimator": estimator, "Stimuli": stimuli}
    sources = [str(task.movie), str(task.events_file)]
    grid = movie_grid(task.shape, task.pixel_size)
    return Result(task, grid, [output], facts, sources, progress.notes.all())
