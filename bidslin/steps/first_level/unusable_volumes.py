"""What leaving volumes out does to a design, and to what can be estimated from it."""

from collections.abc import Mapping

import numpy as np

from bidslin.design.matrix import Column, Design
from bidslin.errors import InputError, counted, listing
from bidslin.images.series import Series
from bidslin.notes import Notes
from bidslin.stats.blocks import Array
from bidslin.tasks.first_level import RunFit


def spike_columns(series: Series) -> dict[str, Column]:
    """A column for each volume that the data showed to be unusable, which takes it out of the fit."""
    columns = {}
    for start, bright, damaged in zip(series.bounds, series.bright, series.damaged):
        for kind, volumes in (("bright", bright), ("damaged", damaged)):
            for volume in volumes:
                spike = np.arange(series.bounds[-1]) == start + volume
                columns[f"{kind}_volume_{start + volume}"] = Column(spike.astype(float), "confound")
    return columns


def check_estimable(task: RunFit, design: Design, series: Series, notes: Notes) -> None:
    """Refuse a fit whose damaged volumes leave nothing to estimate a contrast from."""
    n_damaged = sum(map(len, series.damaged))
    if not n_damaged:
        return
    cause = f"{listing(task.images, 4)}: without the {counted(n_damaged, 'damaged volume')}"
    remedy = "Mend the image, or --exclude the run."
    if design.basis.dof <= task.noise_order:
        raise InputError(f"{cause}, too few are left for the design's columns. {remedy}")
    lost = []
    for contrast in task.contrasts:
        if not design.basis.estimable(contrast.weights(design)):
            lost.append(f"contrast '{contrast.name}'")
    if not task.contrasts:  # a beta series estimates its columns themselves
        for name in task.design.of_role("task"):
            was_estimable = task.design.basis.estimable(task.design.vector({name: 1.0}))
            if was_estimable and not design.basis.estimable(design.vector({name: 1.0})):
                lost.append(f"'{name}'")
    if lost:
        raise InputError(f"{cause}, {listing(lost)} cannot be estimated. {remedy}")
    warn_of_lost({name: column.values for name, column in design.of_role("task").items()}, series, notes)


def warn_of_lost(regressors: Mapping[str, Array], series: Series, notes: Notes) -> None:
    """Warn of regressors that have more than half of their sum of squares in damaged volumes."""
    rows = [start + volume for start, damaged in zip(series.bounds, series.damaged) for volume in damaged]
    lost = [name for name, values in regressors.items() if (values[rows] ** 2).sum() > (values**2).sum() / 2]
    if lost:
        notes.warn(
            f"most of the response to {listing(lost)} lies in damaged volumes, so do not rely on its estimate"
        )
