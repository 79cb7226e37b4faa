"""Separable smoothing of the voxels in a mask, plane by plane, so that the work stays in the cache."""

from collections.abc import Sequence

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.jit import kernel


@kernel
def _along_axis(source: Array, start: int, stride: int, weights: Array, target: Array) -> None:
    """Fill `target` with weighted sums round `source[start:]`, whose neighbours lie `stride` apart."""
    centre, before, after = source[start:], source[start - stride :], source[start + stride :]
    near, far = weights[0], weights[1]
    for i in range(len(target)):
        target[i] = near * centre[i] + far * (before[i] + after[i])
    # Two distances at a time, since storing the sum is what takes longest.
    for distance in range(2, len(weights), 2):
        near, far = weights[distance], weights[distance + 1]
        reach = distance * stride
        before, after = source[start - reach :], source[start + reach :]
        earlier, later = source[start - reach - stride :], source[start + reach + stride :]
        for i in range(len(target)):
            target[i] += near * (before[i] + after[i]) + far * (earlier[i] + later[i])


@kernel
def _blur_rows(
    rows: Array,
    places: Array,
    firsts: Array,
    shape: tuple[int, int, int],
    weights: tuple[Array, Array, Array],
    factors: Array,
) -> Array:
    """Smooth each of `rows` (rows, voxels), and multiply it by `factors`.

    The voxels of plane z are those from `firsts[z]`, and `places` says where each lies in its plane.
    """
    depth, height, width = shape
    along_z, along_y, along_x = weights
    area = height * width
    # Margins of zeros stand for what lies beyond the box.
    x_margin, y_margin, z_margin = len(along_x), len(along_y) * width, len(along_z) * area
    raw = np.zeros(area + 2 * x_margin, np.float32)
    after_x = np.zeros(area + 2 * y_margin, np.float32)
    after_y = np.zeros(depth * area + 2 * z_margin, np.float32)
    after_z = np.empty(area, np.float32)
    plane = raw[x_margin : x_margin + area]
    result = np.empty(rows.shape, np.float32)
    for row in range(len(rows)):
        for z in range(depth):
            in_plane, values = places[firsts[z] : firsts[z + 1]], rows[row, firsts[z] :]
            plane[:] = 0
            for i in range(len(in_plane)):
                plane[in_plane[i]] = values[i]
            _along_axis(raw, x_margin, 1, along_x, after_x[y_margin : y_margin + area])
            _along_axis(after_x, y_margin, width, along_y, after_y[z_margin + z * area :][:area])
        for z in range(depth):
            _along_axis(after_y, z_margin + z * area, area, along_z, after_z)
            in_plane, values = places[firsts[z] : firsts[z + 1]], result[row, firsts[z] :]
            plane_factors = factors[firsts[z] :]
            for i in range(len(in_plane)):
                values[i] = after_z[in_plane[i]] * plane_factors[i]
    return result


class Blur:
    """A symmetric kernel on the voxels of `box`, a mask indexed (z, y, x).

    `weights` gives, for z, y and x, the kernel at distances of 0, 1, 2 and more voxels.
    """

    def __init__(self, box: Array, weights: Sequence[Array]) -> None:
        self._weights = tuple(np.pad(axis, (0, len(axis) % 2)).astype(np.float32) for axis in weights)
        # Each line ends in zeros, so that a plane can be smoothed as one long line.
        padded = np.pad(box, ((0, 0), (0, 0), (0, len(self._weights[2]) - 1)))
        self._shape = padded.shape
        self._places = (np.flatnonzero(padded) % padded[0].size).astype(np.uint32)
        self._firsts = np.cumsum([0, *np.count_nonzero(box, axis=(1, 2))])

    def __call__(self, rows: Array, factors: Array) -> Array:
        """Smooth each of `rows` (rows, voxels), and multiply it by the float32 `factors` (voxels,)."""
        rows = np.require(rows, np.float32, ["C", "W"])
        if rows.shape[1:] != self._places.shape:  # the compiled loop would not notice
            raise ValueError(f"Rows of shape {rows.shape} do not fit a mask of {len(self._places)} voxels.")
        return _blur_rows(rows, self._places, self._firsts, self._shape, self._weights, factors)

    def total_weights(self) -> Array:
        """The sum of the kernel within the mask, round each voxel."""
        ones = np.ones(len(self._places), np.float32)
        return self(ones[None], ones)[0]
