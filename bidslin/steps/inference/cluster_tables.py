"""The tables of what survives correction: its clusters, and their local maxima."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bidslin.derivatives.records import Record
from bidslin.design.matrix import Contrast
from bidslin.images import default_atlas
from bidslin.images.geometry import Geometry
from bidslin.images.reader import atlas_labels
from bidslin.images.search_mask import positions_in_mm
from bidslin.images.volume import Volume
from bidslin.stats.blocks import Array
from bidslin.stats.inference.clusters import cluster_peaks, local_maxima, spaced_maxima
from bidslin.stats.inference.corrections import uncorrected_p
from bidslin.stats.inference.true_discoveries import least_active
from bidslin.stats.tails import t_critical
from bidslin.stats.units import margin_in_percent
from bidslin.tasks.inference import Inference

MAXIMA_PER_CLUSTER = 10
MAXIMA_DISTANCE_MM = 8.0
# Like the intervals beside it, the bound on active voxels has 95 % confidence whatever the threshold.
ACTIVE_SHARE_ALPHA = 0.05


@dataclass(frozen=True)
class Tested:
    """One contrast's saved maps. It was `estimated` at some features, and tested at those of `geometry`."""

    record: Record
    contrast: Contrast
    estimated: Geometry
    geometry: Geometry
    maps_read: dict[str, Array] = field(default_factory=dict)

    def read(self, stat: str) -> Array:
        """One statistic's map (elements,)."""
        if stat not in self.maps_read:
            self.maps_read[stat] = self.record.read(stat, self.geometry, self.contrast.name)
        return self.maps_read[stat]


def _percent_columns(tested: Tested, elements: Array) -> dict[str, Any]:
    """The effect at these elements, and in percent with its 95 % interval."""
    name = tested.contrast.name
    available = tested.record.maps(name)
    columns = dict.fromkeys(("effect", "psc", "psc_low", "psc_high"), np.full(len(elements), np.nan))
    if "effect" not in available or not len(elements):
        return columns
    effect = tested.read("effect")
    columns["effect"] = effect[elements]
    if "psc" not in available:
        return columns
    percent = tested.read("psc")
    if "dof" in available:
        dof = tested.read("dof")[elements]
    else:
        dof = tested.record.metadata(name)["DegreesOfFreedom"]
    margin = t_critical(0.025, dof) * np.sqrt(tested.read("variance")[elements])
    # The whole map gives the scale, so that a search mask does not change an interval.
    everywhere = tested.estimated.mask
    margin = margin_in_percent(margin, effect[everywhere], percent[everywhere]).astype(np.float32)
    columns["psc"] = percent[elements]
    columns["psc_low"] = percent[elements] - margin
    columns["psc_high"] = percent[elements] + margin
    if "pscTrain" in available:
        columns["psc_train"] = tested.read("pscTrain")[elements]
    return columns


def _label_column(task: Inference, geometry: Geometry, elements: Array) -> dict[str, Any]:
    """The region of each element, if there is an atlas."""
    if task.atlas:
        regions = atlas_labels(task.atlas, geometry, elements)
        return {"label": np.array([task.atlas.names.get(index) for index in regions.tolist()], object)}
    if task.uses_default_atlas:
        return {"label": np.array(default_atlas.region_names(positions_in_mm(geometry, elements).T), object)}
    return {}


def atlas_metadata(task: Inference) -> dict[str, str]:
    """The sidecar fields that say where the regions' names come from."""
    if task.atlas:
        return {"Atlas": " and ".join(path.name for path in task.atlas.paths)}
    if task.uses_default_atlas:
        return {"Atlas": default_atlas.NAME, "AtlasReference": default_atlas.REFERENCE}
    return {}


def _without_higher_corner(grid: Volume, candidates: Array, labels: Array, heights: Array) -> Array:
    """The candidates that none of the 26 voxels around them exceeds within their cluster.

    By faces alone, every voxel on a diagonal ridge would be a maximum.
    """
    features = grid.spread(np.arange(len(labels), dtype=np.int32), -1).reshape(grid.shape, order="F")
    padded = np.pad(features, 1, constant_values=-1)
    voxels = grid.voxels(np.flatnonzero(grid.mask)[candidates])
    around = padded[tuple(voxels[:, None] + np.indices((3, 3, 3)).reshape(3, 27, 1))]
    is_higher = (around >= 0) & (heights[around] > heights[candidates])
    return candidates[~(is_higher & (labels[around] == labels[candidates])).any(axis=0)]


def _find_maxima(geometry: Geometry, labels: Array, heights: Array, pairs: Array) -> Array:
    """The features that are listed as local maxima, highest first. Each cluster's peak is among them."""
    candidates = local_maxima(labels, heights, pairs)
    if geometry.tabular or not len(candidates):
        return candidates
    if isinstance(geometry, Volume):
        candidates = _without_higher_corner(geometry, candidates, labels, heights)
    positions = positions_in_mm(geometry, np.flatnonzero(geometry.mask)[candidates])
    return candidates[spaced_maxima(labels[candidates], positions, MAXIMA_DISTANCE_MM, MAXIMA_PER_CLUSTER)]


def signal_elements(tested: Tested, z: Array, labels: Array) -> list[Array]:
    """For each cluster in the table's order, the elements whose mean stands for it.

    For an F test that is the peak alone, since effects of opposite signs would cancel.
    """
    elements = np.flatnonzero(tested.geometry.mask)
    peaks = cluster_peaks(labels, np.abs(z))
    if tested.contrast.test == "F":
        return list(elements[peaks, None])
    by_label = np.split(elements[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels)))
    return [by_label[label] for label in labels[peaks]]


def peak_tables(
    task: Inference, tested: Tested, z: Array, p: Array, labels: Array, pairs: Array
) -> dict[str, Any]:
    """The tables "clusters" and, except for regions, "maxima", of the clusters that `labels` numbers."""
    geometry = tested.geometry
    peaks = cluster_peaks(labels, np.abs(z))
    numbers = np.zeros(labels.max() + 1, int)
    numbers[labels[peaks]] = np.arange(1, len(peaks) + 1)
    maxima = _find_maxima(geometry, labels, np.abs(z), pairs)
    maxima = maxima[np.argsort(numbers[labels[maxima]], kind="stable")]
    elements = np.flatnonzero(geometry.mask)[maxima]
    details = _percent_columns(tested, elements) | _label_column(task, geometry, elements)

    smallest_p = np.ones(labels.max() + 1)
    np.minimum.at(smallest_p, labels[labels > 0], p[labels > 0])
    sizes = np.bincount(labels)[labels[peaks]]
    clusters = {"cluster": numbers[labels[peaks]], **geometry.locate(peaks), "size": sizes}
    if isinstance(geometry, Volume):
        clusters["size_mm3"] = np.round(sizes * np.prod(geometry.voxel_size), 1)
    clusters |= {"peak_z": z[peaks], "p_corrected": smallest_p[labels[peaks]]}
    tail = "positive" if tested.contrast.test == "F" else task.tail
    active = least_active(uncorrected_p(z, tail), labels, ACTIVE_SHARE_ALPHA)[labels[peaks]]
    # A cluster's first maximum is its peak.
    cluster_of = numbers[labels[maxima]]
    firsts = np.unique(cluster_of, return_index=True)[1]
    clusters |= {name: column[firsts] for name, column in details.items()}
    clusters |= {"min_active": active, "min_active_share": active / sizes}
    if geometry.tabular:
        return {"clusters": clusters}
    listed = {"cluster": cluster_of, **geometry.locate(maxima), "peak_z": z[maxima], "p_corrected": p[maxima]}
    return {"clusters": clusters, "maxima": listed | details}
