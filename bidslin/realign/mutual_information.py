"""Rigid registration across contrasts, by normalised mutual information (Studholme et al. 1999)."""

import itertools

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage, optimize, special

from bidslin.realign.resampling import depth, moved
from bidslin.realign.rigid import blurred, head_centre, head_points, rigid_matrix_of_arcs
from bidslin.stats.blocks import Array

_BINS = 32
_LEAST_OVERLAP = 0.5


def _in_bins(volume: Array) -> Array:
    """Scale intensities to fractional bin numbers. The brightest few, such as fat, share the last bin."""
    top = np.quantile(volume[volume > 0], 0.995)
    return np.clip(volume / top, 0, 1) * np.float32(_BINS - 1.001)


def _information(first: Array, second: Array) -> float:
    """(H(first) + H(second)) / H(both) of two lists of bin numbers: 1 if unrelated, at most 2."""
    rows, columns = first.astype(int), second.astype(int)
    down, right = first - rows, second - columns
    counts = np.zeros(_BINS**2)
    # Sharing each point among four bins makes the measure a smooth function of the motion.
    for row_step, row_share in ((0, 1 - down), (1, down)):
        for column_step, column_share in ((0, 1 - right), (1, right)):
            cells = (rows + row_step) * _BINS + columns + column_step
            counts += np.bincount(cells, row_share * column_share, _BINS**2)
    joint = counts.reshape(_BINS, _BINS) / counts.sum()
    apart = special.entr(joint.sum(axis=0)).sum() + special.entr(joint.sum(axis=1)).sum()
    return float(apart / max(special.entr(joint).sum(), 1e-12))


class _Match:
    """The two images at one smoothness. Its parameters are all in mm: rotations as arcs on the head."""

    def __init__(
        self, bold: Array, bold_affine: Array, anatomy: Array, affine: Array, detail: float, n_points: int
    ) -> None:
        self._size = float(voxel_sizes(bold_affine).mean())
        self._centre = head_centre(bold, bold_affine)
        voxels = head_points(bold, n_points)
        voxels = voxels[:, depth(voxels, bold.shape) >= 0]
        self._points = moved(bold_affine, voxels)
        smooth = _in_bins(blurred(bold, bold_affine, detail * self._size))
        self._values = ndimage.map_coordinates(smooth, voxels, order=1)
        # The anatomy is also blurred by what the BOLD image loses to its larger voxels.
        lost = max(self._size**2 - voxel_sizes(affine).mean() ** 2, 0)
        self._anatomy = _in_bins(blurred(anatomy, affine, np.sqrt((detail * self._size) ** 2 + lost)))
        self._to_voxels = np.linalg.inv(affine)

    def transform(self, parameters: Array) -> Array:
        return rigid_matrix_of_arcs(parameters, self._centre)

    def cost(self, parameters: Array) -> float:
        voxels = moved(self._to_voxels @ self.transform(parameters), self._points)
        inside = depth(voxels, self._anatomy.shape) >= 0
        if inside.mean() < _LEAST_OVERLAP:
            return 0.0
        values = ndimage.map_coordinates(self._anatomy, voxels[:, inside], order=1)
        return -_information(self._values[inside], values)

    def improve(self, start: Array, reach: float) -> Array:
        """The best parameters near `start`, by a simplex whose edges begin at `reach` voxels."""
        simplex = np.vstack([start, start + reach * self._size * np.eye(6)])
        options = {"initial_simplex": simplex, "xatol": 0.02 * reach * self._size, "fatol": 1, "maxfev": 600}
        return optimize.minimize(self.cost, start, method="Nelder-Mead", options=options).x


def register_contrasts(bold: Array, bold_affine: Array, anatomy: Array, affine: Array) -> tuple[Array, float]:
    """The transform from a BOLD volume to an anatomical one, and their normalised mutual information.

    The search starts both where the headers put the images, and with the heads' centres together.
    """
    coarse = _Match(bold, bold_affine, anatomy, affine, detail=2, n_points=4000)
    apart = head_centre(anatomy, affine) - head_centre(bold, bold_affine)
    # A neck and a face pull the anatomy's centre away from the brain's, so its surroundings are tried too.
    step = 4 * voxel_sizes(bold_affine).mean()
    guesses = []
    for offset in itertools.product((-1, 0, 1), range(-2, 3), range(-2, 5)):
        guesses.append(np.concatenate([apart + step * np.array(offset), np.zeros(3)]))
    starts = [np.zeros(6), *sorted(guesses, key=coarse.cost)[:2]]
    best = min((coarse.improve(start, reach=2) for start in starts), key=coarse.cost)
    del coarse
    fine = _Match(bold, bold_affine, anatomy, affine, detail=0.5, n_points=25_000)
    # A simplex can collapse before it arrives, so it is started a second time.
    for reach in (1, 0.25):
        best = fine.improve(best, reach)
    return fine.transform(best), -fine.cost(best)
