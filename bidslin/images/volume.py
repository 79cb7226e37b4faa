"""Voxels on a grid. Elements are in file order: x changes fastest."""

import copy
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np

from bidslin import limits
from bidslin.errors import InputError
from bidslin.images.geometry import Geometry, Header, ImageFile, Map
from bidslin.images.nifti import DataBlock, write_gzipped
from bidslin.stats.blocks import Array, Smoother

if TYPE_CHECKING:
    from bidslin.images.blur import Blur

FWHM_PER_SD = float(np.sqrt(8 * np.log(2)))
_MM_PER_UNIT = {"meter": 1000.0, "micron": 0.001}
_SECONDS_BY_UNIT_CODE = {16: 1e-3, 24: 1e-6}


class Volume(Geometry):
    """A grid of voxels. `code` is NIfTI's code for the affine's space, and `unit` is that of the affine."""

    kind = "volume"
    element = "voxel"
    # Whether it is known to be registered to the anatomy, so that a mask on any grid can be laid over it.
    is_on_anatomy = False

    def __init__(self, shape: tuple[int, ...], affine: Array, code: int = 2, unit: str = "mm") -> None:
        self.shape, self.affine = shape, affine
        self._code, self._unit = code, unit
        self.size = shape[0] * shape[1] * shape[2]
        self.voxel_size = np.linalg.norm(affine[:3, :3], axis=0) * _MM_PER_UNIT.get(unit, 1.0)
        self.dimension = max(1, sum(length > 1 for length in shape))

    def on_anatomy(self) -> "Volume":
        """A copy that is known to be registered to the anatomy."""
        registered = copy.copy(self)
        registered.is_on_anatomy = True
        return registered

    def identity(self) -> Any:
        # Adding 0.0 turns -0.0 into 0.0.
        return self.shape, (np.round(self.affine, 3) + 0.0).tolist()

    def describe(self) -> str:
        sizes = "x".join(f"{size:.3g}" for size in self.voxel_size)
        origin = ", ".join(f"{value:.4g}" for value in self.affine[:3, 3])
        return f"a {'x'.join(map(str, self.shape))} grid of {sizes} mm voxels from ({origin})"

    def order_of(self, other: Geometry) -> Array | slice | None:
        """The index that puts an image of `other` in this order. Its axes may be swapped or flipped."""
        if not isinstance(other, Volume):
            return None
        if other.shape == self.shape and np.array_equal(other.affine, self.affine):
            return slice(None)
        mapping = np.linalg.solve(other.affine, self.affine)[:3]
        whole = np.rint(mapping).astype(int)
        drift = np.abs(mapping - whole) @ np.array([*self.shape, 1])
        axes = np.abs(whole[:, :3])
        if drift.max() > 0.02 or not np.array_equal(axes @ axes.T, np.eye(3)):
            return None
        corners = np.sort([whole[:, 3], whole @ [*np.subtract(self.shape, 1), 1]], axis=0)
        if corners[0].any() or tuple(corners[1] + 1) != other.shape:
            return None
        if np.array_equal(whole, np.eye(4)[:3]):
            return slice(None)
        voxels = whole[:, :3] @ self.voxels(np.arange(self.size)) + whole[:, 3:]
        return np.ravel_multi_index(tuple(voxels), other.shape, order="F")

    def voxels(self, elements: Array) -> Array:
        """The voxel indices (3, n) of elements."""
        return np.array(np.unravel_index(elements, self.shape, order="F"))

    def coordinates(self, elements: Array | None = None) -> Array:
        """The world positions (3, n) of elements, or of all."""
        elements = np.arange(self.size) if elements is None else elements
        return self.affine[:3, :3] @ self.voxels(elements) + self.affine[:3, 3:]

    def values_at(self, values: Array, coordinates: Array) -> Array:
        """An image (elements,) at the voxel nearest to each world position (3, n); 0 outside the grid."""
        inverse = np.linalg.inv(self.affine)
        voxels = np.rint(inverse[:3, :3] @ coordinates + inverse[:3, 3:]).astype(int)
        inside = ((voxels >= 0) & (voxels < np.array(self.shape)[:, None])).all(axis=0)
        return values[np.ravel_multi_index(tuple(voxels), self.shape, mode="clip", order="F")] * inside

    def _box(self) -> Array:
        """The mask within its bounding box, indexed (z, y, x)."""
        grid = self.mask.reshape(self.shape[::-1])
        used = [np.flatnonzero(grid.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        return np.ascontiguousarray(grid[tuple(slice(axis[0], axis[-1] + 1) for axis in used)])

    def _blur(self, fwhm: float, power: int = 1) -> "Blur":
        """A Gaussian that is cut off at four standard deviations, to some `power`."""
        from bidslin.images.blur import Blur  # numba is slow to import

        box = self._box()
        weights = []
        for length, size in zip(box.shape, self.voxel_size[::-1]):
            distance = np.arange(length) * size * FWHM_PER_SD / fwhm
            weights.append(np.exp(-0.5 * power * distance[distance <= 4] ** 2))
        return Blur(box, weights)

    def smoother(self, fwhm: float) -> Smoother:
        """Gaussian smoothing within the mask, renormalised so that the mask's edge is not dimmed."""
        blur = self._blur(fwhm)
        return partial(blur, factors=1 / blur.total_weights())

    def pooled_count(self, fwhm: float) -> float:
        squares = self._blur(fwhm, power=2).total_weights()
        return float(1 / np.mean(squares / self._blur(fwhm).total_weights() ** 2, dtype=float))

    def edges(self) -> tuple[Array, Array]:
        """Voxels that share a face."""
        box = self._box()
        index = np.zeros(box.shape, np.int32)
        index[box] = np.arange(self.n_features, dtype=np.int32)
        pairs, lengths = [], []
        for axis, size in enumerate(self.voxel_size[::-1]):
            leading = (slice(None),) * axis
            before = (*leading, slice(None, -1))
            after = (*leading, slice(1, None))
            both = box[before] & box[after]
            pairs.append(np.array([index[before][both], index[after][both]]))
            lengths.append(np.full(pairs[-1].shape[1], size, np.float32))
        return np.hstack(pairs), np.concatenate(lengths)

    def locate(self, features: Array) -> dict[str, list[Any]]:
        elements = np.flatnonzero(self.mask)[features]
        positions = np.round(self.coordinates(elements), 2).tolist()
        indices = self.voxels(elements).tolist()
        return dict(zip("xyzijk", positions + indices))

    def encode(self, image: Map) -> list[ImageFile]:
        rows = image.rows()
        dtype: type[np.generic]
        if isinstance(image.values, np.ndarray) and image.values.dtype.kind == "b":
            dtype = np.uint8
        elif image.intent == "label":
            dtype = np.int32
        else:
            dtype = np.float32
        shape = (*self.shape, rows.count) if image.is_series else self.shape
        header = nib.Nifti2Header() if max(shape) >= 2**15 else nib.Nifti1Header()
        header.set_data_shape(shape)
        header.set_data_dtype(dtype)
        header.set_qform(self.affine, self._code)
        header.set_sform(self.affine, self._code)
        header["pixdim"][4] = rows.spacing
        header.set_xyzt_units(self._unit, "sec")
        header.set_intent(image.intent, image.intent_parameters)
        volumes = (self.spread(row.astype(dtype), image.outside) for batch in rows.batches() for row in batch)
        return [ImageFile(".nii.gz", lambda stream: write_gzipped(stream, header, volumes))]


def volume_header(path: Path, image: Any) -> Header:
    """The header of a NIfTI image that nibabel has opened, checked for damage and against the limits."""
    shape = (*map(int, image.shape), 1, 1, 1)
    if sum(length > 1 for length in shape[3:]) > 1:
        raise InputError(
            f"{path}: has shape {image.shape}; an image has three axes of space and one of time."
        )
    n_volumes = max(shape[3:])
    remedy = "If the image is not really so large, its header is damaged."
    limits.check(shape[0] * shape[1] * shape[2], limits.VOXELS, f"{path}: voxels in a volume", remedy)
    limits.check(n_volumes, limits.VOLUMES, f"{path}: volumes", remedy)
    block = DataBlock(path, image.dataobj, n_volumes)
    header = image.header
    affine = np.array(image.affine, dtype=float)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{path}: the affine is singular or not finite. Mend the header's sform or qform.")
    # NIfTI codes the unit of space in bits 0 to 2, and that of time in bits 3 to 5.
    units = int(header["xyzt_units"])
    space_unit = {1: "meter", 3: "micron"}.get(units & 0b000111, "mm")
    seconds = _SECONDS_BY_UNIT_CODE.get(units & 0b111000, 1.0)
    geometry = Volume(shape[:3], affine, int(header["sform_code"] or header["qform_code"] or 2), space_unit)
    return Header(
        (path,), geometry, n_volumes, float(header["pixdim"][4]) * seconds, block.batches, block.first_row
    )
