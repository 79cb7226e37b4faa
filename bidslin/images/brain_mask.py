"""A brain mask for volumes that come without one."""

import numpy as np

from bidslin.images.geometry import Geometry
from bidslin.images.volume import Volume
from bidslin.stats.blocks import Array
from bidslin.stats.first_level.quality import lacks_baseline


def bright(image: Array) -> Array:
    """Which voxels stand out from the background."""
    return image > 0.2 * np.quantile(image[image > 0], 0.98)


def _without_scalp(head: Array) -> Array:
    """Keep what lies near the large, thick parts: that drops the eyes and the scalp, and keeps the cortex."""
    from scipy import ndimage

    eroded = ndimage.binary_erosion(ndimage.binary_fill_holes(head), iterations=2, border_value=1)
    labels, _ = ndimage.label(eroded)
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    core = (sizes > 0.1 * sizes.max())[labels]
    brain = ndimage.binary_fill_holes(head & ndimage.maximum_filter(core, size=5))
    # A slab or a phantom may be too thin to have a core.
    return brain if brain.sum() > 0.7 * head.sum() else head


def brain_mask(volumes: Array, geometry: Geometry) -> Array:
    """Estimate a brain mask (elements,) from the intensity of a run's first (volumes, elements).

    Data without a baseline have no background to find, so all their non-zero elements are kept.
    """
    with np.errstate(invalid="ignore"):
        mean = np.nan_to_num(volumes.mean(axis=0, dtype=float), posinf=0, neginf=0)
    if not (mean > 0).any() or lacks_baseline(volumes[:, :: max(1, volumes.shape[1] // 10_000)]):
        return (volumes != 0).any(axis=0)
    if not isinstance(geometry, Volume):
        return bright(mean)
    return _without_scalp(bright(mean).reshape(geometry.shape[::-1])).ravel()
