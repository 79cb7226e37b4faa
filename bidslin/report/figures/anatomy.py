"""What lies under a volume's maps: the template, the subject's T1w image, or the mean image."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bidslin.dataset.entities import parse_entities
from bidslin.errors import InputError
from bidslin.images.reader import read_map, read_mask, single_map_header
from bidslin.images.template import mni_template
from bidslin.images.volume import Volume
from bidslin.stats.blocks import Array


@dataclass(frozen=True)
class View:
    """An image with its axes turned to the nearest of right, anterior and superior."""

    values: Array
    affine: Array

    @classmethod
    def of(cls, geometry: Volume, values: Array) -> "View":
        """The view of a map (voxels,) that covers the whole grid of `geometry`."""
        turn = nib.orientations.io_orientation(geometry.affine)
        grid = nib.orientations.apply_orientation(values.reshape(geometry.shape, order="F"), turn)
        return cls(grid, geometry.affine @ nib.orientations.inv_ornt_aff(turn, geometry.shape))

    @cached_property
    def sizes(self) -> Array:
        """The voxel's edges (3,), in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def is_upright(self) -> bool:
        """Whether its slices are planes of constant x, y or z."""
        return bool(np.allclose(self.affine[:3, :3] / self.sizes, np.eye(3), atol=0.01))

    @cached_property
    def occupied(self) -> Array:
        """The first and last voxel (3, 2) along each axis that holds something."""
        held = np.abs(self.values) > 0
        if not held.any():
            return np.array([[0, length - 1] for length in self.values.shape])
        return np.array([np.flatnonzero(held.any(axis=rest))[[0, -1]] for rest in ((1, 2), (0, 2), (0, 1))])


@dataclass(frozen=True)
class Anatomy(View):
    """A background in grey levels from 1 to 255, and 0 outside the head. `name` is for captions."""

    name: str
    is_template: bool = False
    # Planes that were drawn before: the mosaics of a report all cut the same ones.
    planes: dict[Any, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def from_image(cls, geometry: Volume, values: Array, name: str, is_template: bool = False) -> "Anatomy":
        """The part of an image (voxels,) that is above 0."""
        whole = View.of(geometry, np.fmax(values, 0))
        box = whole.values[tuple(slice(first, last + 1) for first, last in whole.occupied)]
        inside = box[box > 0]
        brightest = np.quantile(inside[:: 1 + len(inside) // 50_000], 0.99) if len(inside) else 1.0
        grey = np.ceil(np.minimum(box * np.float32(255 / brightest), 255)).astype(np.uint8)
        affine = whole.affine @ nib.affines.from_matvec(np.eye(3), whole.occupied[:, 0])
        return cls(grey, affine, name, is_template)

    def frame(self, data: View) -> Array:
        """The low and high edges (3, 2), in voxels of `data`, of a box that takes in both images."""
        corners = np.array(list(product(*[(-0.5, length - 0.5) for length in self.values.shape])))
        corners = nib.affines.apply_affine(np.linalg.solve(data.affine, self.affine), corners)
        low = np.minimum(corners.min(axis=0), data.occupied[:, 0] - 0.5)
        high = np.maximum(corners.max(axis=0), data.occupied[:, 1] + 0.5)
        return np.array([low, high]).T


@cache
def template() -> Anatomy:
    """The MNI template at 1 mm."""
    return Anatomy.from_image(*mni_template(), "the MNI152 2009 template", is_template=True)


def _t1w_path(bold: Path) -> Path | None:
    """The preprocessed T1w image of a run's session, or else of its subject, if there is just one."""
    for folder in bold.parents[1:3]:
        if not folder.name.startswith(("sub-", "ses-")):
            continue
        for pattern in ("anat/sub-*_desc-preproc_T1w.nii*", "ses-*/anat/sub-*_desc-preproc_T1w.nii*"):
            found = folder.glob(pattern)
            paths = [path for path in found if parse_entities(path.name).get("space", "T1w") == "T1w"]
            if paths:
                return paths[0] if len(paths) == 1 else None
    return None


@lru_cache(maxsize=1)
def _read_t1w(path: Path, changed_at: int) -> Anatomy | None:
    geometry = single_map_header((path,)).geometry
    if not isinstance(geometry, Volume):
        return None
    values = read_map((path,), geometry)
    mask = path.with_name(path.name.replace("_desc-preproc_T1w", "_desc-brain_mask"))
    if mask.exists():
        values = values * read_mask((mask,), geometry)
    return Anatomy.from_image(geometry, values, "the subject's T1w image")


def subject_anatomy(images: Sequence[str]) -> Anatomy | None:
    """The T1w image beside a run's `images`. None if it cannot be read: a report does not need the inputs."""
    try:
        path = _t1w_path(Path(images[0])) if images else None
        return _read_t1w(path, path.stat().st_mtime_ns) if path else None
    except (InputError, OSError):
        return None
