"""Interpolation of a run in space, by cubic splines, and in time, by a windowed sinc."""

import numpy as np
from scipy import ndimage

from bidslin.stats.blocks import Array
from bidslin.stats.interpolation import lanczos
from bidslin.stats.jit import kernel

_SINC_LOBES = 6


def moved(matrix: Array, points: Array) -> Array:
    """Apply a (4, 4) matrix to points (3, n)."""
    return matrix[:3, :3] @ points + matrix[:3, 3:]


def depth(voxels: Array, shape: tuple[int, ...]) -> Array:
    """How many voxels each point (3, n) lies inside the outermost voxel centres; negative outside."""
    last = np.array(shape)[:, None] - 1
    return np.minimum(voxels, last - voxels).min(axis=0)


@kernel
def _spline_values(padded: Array, voxels: Array) -> Array:
    """Evaluate cubic B-spline coefficients, padded by two on each side, at points (3, n)."""
    values = np.empty(voxels.shape[1], np.float32)
    weights = np.empty((3, 4))
    first = np.empty(3, np.uint64)
    for point in range(voxels.shape[1]):
        for axis in range(3):
            position = min(max(voxels[axis, point], 0.0), padded.shape[axis] - 5.0)
            whole = int(position)
            after = position - whole
            before = 1 - after
            first[axis] = whole + 1
            weights[axis, 0] = before**3 / 6
            weights[axis, 1] = 2 / 3 - after**2 + after**3 / 2
            weights[axis, 2] = 2 / 3 - before**2 + before**3 / 2
            weights[axis, 3] = after**3 / 6
        total = 0.0
        for i in range(4):
            for j in range(4):
                line = 0.0
                for k in range(4):
                    # Unsigned indices spare numba the check for negative ones.
                    x, y, z = first[0] + np.uint64(i), first[1] + np.uint64(j), first[2] + np.uint64(k)
                    line += weights[2, k] * padded[x, y, z]
                total += weights[0, i] * weights[1, j] * line
        values[point] = total
    return values


class Spline:
    """A volume that can be read between its voxels: as `ndimage.map_coordinates`, but faster."""

    def __init__(self, volume: Array) -> None:
        coefficients = ndimage.spline_filter(volume, order=3, output=np.float32, mode="mirror")
        self._padded = np.ascontiguousarray(np.pad(coefficients, 2, mode="reflect"))

    def at(self, voxels: Array) -> Array:
        """The values at voxel coordinates (3, n). Beyond the grid they are those of its edge."""
        return _spline_values(self._padded, np.ascontiguousarray(voxels, dtype=float))


def time_shifter(n_volumes: int, shift: float) -> Array:
    """The (volumes, volumes) matrix that reads a series `shift` volumes later, with a Lanczos kernel.

    The first and last values stand in for those beyond the ends.
    """
    offsets = np.arange(-_SINC_LOBES, _SINC_LOBES + 1)
    weights = lanczos(offsets - shift, _SINC_LOBES)
    weights /= weights.sum()
    matrix = np.zeros((n_volumes, n_volumes))
    rows = np.arange(n_volumes)
    for offset, weight in zip(offsets, weights):
        matrix[rows, np.clip(rows + offset, 0, n_volumes - 1)] += weight
    return matrix


def correct_slice_timing(volumes: Array, shifts: Array, slice_axis: int) -> None:
    """Read each slice of (volumes, x, y, z) later by its shift, in volumes. Works in place."""
    for one_slice, shift in zip(np.moveaxis(volumes, slice_axis + 1, 0), shifts, strict=True):
        series = one_slice.reshape(len(volumes), -1).astype(float)
        one_slice[:] = (time_shifter(len(volumes), shift) @ series).reshape(one_slice.shape)
