"""Checking the images of a voxel-wise covariate, and the values that stand in for them in a design."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from bidslin.dataset.tables.cells import Entry
from bidslin.dataset.tables.image_cells import image_paths
from bidslin.errors import InputError
from bidslin.images.geometry import Geometry, Header, Paths, named
from bidslin.images.reader import alignment, read_rows, single_map_header
from bidslin.stats.blocks import Array

_MOST_FAULTS = 5
# Means that spread less than this share of the voxels' own spread would make a badly conditioned basis.
_LEAST_SPREAD = 0.01


@dataclass(frozen=True)
class _Summary:
    """A map's `mean`, and a `probe`: a fixed random sum, which varies between maps as one voxel does."""

    header: Header
    mean: float
    probe: float


@lru_cache(maxsize=2)
def _probe_weights(size: int) -> Array:
    return np.random.default_rng(0).standard_normal(size)


def _summary(paths: Paths) -> _Summary:
    header = single_map_header(paths)
    values = read_rows(header)[0].astype(float)
    if not np.isfinite(values).any():
        raise InputError(f"{named(paths)}: holds no numbers, only NaN. Make the map again.")
    values[~np.isfinite(values)] = 0
    count = max(int(np.count_nonzero(values)), 1)
    return _Summary(header, values.sum() / count, _probe_weights(len(values)) @ values / np.sqrt(count))


class CovariateMaps:
    """The maps that a node's covariates name. Each is read once, however many fits use it."""

    def __init__(self, bids_dir: Path | None) -> None:
        self._bids_dir = bids_dir
        self._summaries: dict[Paths, _Summary] = {}

    def _checked(self, entry: Entry, geometry: Geometry) -> Paths:
        paths = image_paths(entry, self._bids_dir)
        try:
            if paths not in self._summaries:
                self._summaries[paths] = _summary(paths)
            alignment(self._summaries[paths].header, geometry)
        except InputError as error:
            raise InputError(f"{entry.table.place(entry.row, entry.column)}: {error}") from None
        return paths

    def files(
        self, name: str, entries: Sequence[Entry | None], geometries: Sequence[Geometry]
    ) -> tuple[Paths, ...]:
        """Each input's files, which must suit its geometry. An input without a cell has none."""
        if any(geometry.tabular for geometry in geometries):
            raise InputError(
                f"'{name}' is a column of images, and these inputs are regions. Drop --aggregate, or list "
                "each subject's mean over the region of interest as a column of numbers."
            )
        files, faults = [], []
        for entry, geometry in zip(entries, geometries):
            try:
                files.append(self._checked(entry, geometry) if entry else ())
            except InputError as error:
                faults.append(str(error))
        if faults := list(dict.fromkeys(faults)):
            if len(faults) > _MOST_FAULTS:
                faults[_MOST_FAULTS:] = [f"{len(faults) - _MOST_FAULTS} more of '{name}' cannot be used."]
            raise InputError(*faults)
        return tuple(files)

    def stand_ins(self, files: Sequence[Paths]) -> Array:
        """Each map's mean where it is not 0, or NaN for no map.

        The design's rank is judged on these. Maps that were scaled to one mean still differ voxel by voxel,
        so their probes are added.
        """
        known = np.array([bool(paths) for paths in files])
        means = np.array([self._summaries[paths].mean for paths in files if paths])
        probes = np.array([self._summaries[paths].probe for paths in files if paths])
        values = np.full(len(files), np.nan)
        if known.any():
            values[known] = means if means.std() >= _LEAST_SPREAD * probes.std() else means + probes
        return values
