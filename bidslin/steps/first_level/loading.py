"""Reading a task's runs, ready to fit."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from bidslin.dataset.entities import stem
from bidslin.errors import InputError, listing
from bidslin.images.geometry import named
from bidslin.images.reader import alignment, read_header, read_mask
from bidslin.images.series import Budget, Series, read_series
from bidslin.notes import Notes
from bidslin.stats.blocks import Array
from bidslin.stats.first_level.quality import lacks_baseline
from bidslin.steps.frames import check_joined_runs
from bidslin.tasks.first_level import SeriesTask
from bidslin.tasks.task import Task

_NO_BASELINE = (
    "{}: the data have no positive baseline, as if already demeaned, so they cannot be scaled to percent. "
    "Use images that keep their mean, or --scaling none."
)
_MOST_WITHOUT_BASELINE = 0.25
_VOLUMES_TO_CONFIRM = 12


def notes_for(task: Task) -> Notes:
    """An empty collection of notes, labelled with the task's entities."""
    return Notes(stem(task.entities), task.subject)


def refuse_demeaned(task: SeriesTask) -> None:
    """Refuse runs with no baseline to scale by, judging by their first volumes before any fitting.

    A damaged image is left for its own fit to report.
    """
    if getattr(task, "scaling", "voxel") == "none" or task.geometry.kind != "volume":
        return
    for run in task.runs:
        is_demeaned = False
        with suppress(InputError):
            header = read_header(run.source.paths)
            assert header.first_volume is not None
            order = alignment(header, task.geometry)
            first = header.first_volume()[order]
            if not (first < 0).any():  # then no mask need be read
                continue
            inside = read_mask(task.masks[0], task.geometry) if task.masks else slice(None)
            if lacks_baseline(first[inside]):
                # The first volume alone may be damaged.
                volumes = islice(chain.from_iterable(header.batches()), _VOLUMES_TO_CONFIRM)
                is_demeaned = bool(np.mean([lacks_baseline(row[order][inside]) for row in volumes]) > 0.5)
        if is_demeaned:
            raise InputError(_NO_BASELINE.format(named(run.source.paths)))


def load(task: SeriesTask, budget: Budget, notes: Notes) -> Series:
    """Read, mask and smooth a task's runs, and note what was left out."""
    sources = [run.source for run in task.runs]
    series = read_series(
        sources, task.geometry, task.masks, budget, fwhm=task.smoothing, find_head=task.find_head
    )
    if series.unusable:
        tell = notes.warn if task.masks else notes.tell
        tell(f"{series.unusable} {task.geometry.element}(s) are constant or not finite, and were masked out")
    for run, bright in zip(task.runs, series.bright):
        if bright:
            notes.about(run.name, notes.subject).warn(
                f"{len(bright)} bright first volume(s) were left out of the baseline and the fit"
            )
    for run, damaged in zip(task.runs, series.damaged):
        for cause in dict.fromkeys(damaged.values()):
            numbers = [run.source.dropped + volume for volume in damaged if damaged[volume] == cause]
            notes.warn(
                f"{run.name}: {len(numbers)} volume(s) are {cause}, and were left out "
                f"({listing(numbers)}, counting from 0)"
            )
    check_joined_runs(task, series, notes)
    return series


def percent_scale(
    series: Series, scaling: str, paths: Sequence[object], notes: Notes
) -> tuple[Series, Array | None]:
    """The series, and the factors (runs, features) that turn it into percent of its baseline.

    Scaling by voxel drops the features that have no baseline. Without scaling the factors are None.
    """
    if scaling == "none":
        return series, None
    # A mean below the series' own standard deviation is no baseline.
    positive = (series.baseline > 0).all(axis=0) & ((series.tsnr > 1) | (series.tsnr == 0))
    if (~positive).mean() > _MOST_WITHOUT_BASELINE and np.median(series.tsnr) < 2:
        raise InputError(_NO_BASELINE.format(paths[0]))
    if scaling == "grand":
        return series, np.broadcast_to(
            100 / series.baseline.mean(axis=1, keepdims=True), series.baseline.shape
        )
    if not positive.all():
        notes.warn(
            f"{(~positive).sum()} {series.geometry.element}(s) have no positive baseline, and were masked out"
        )
        series = series.keep(positive)
    return series, 100 / series.baseline
