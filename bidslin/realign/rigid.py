"""Rigid motion between volumes of one contrast, by least squares (Friston et al. 1995).

A transform is a (4, 4) matrix in world millimetres. It takes a point of the head in the fixed volume to
where that point lies in the moving one.
"""

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bidslin.images.brain_mask import bright
from bidslin.images.volume import FWHM_PER_SD
from bidslin.realign.resampling import Spline, depth, moved
from bidslin.stats.blocks import Array

HEAD_RADIUS = 50.0  # mm; turns radians into a distance, as in Power et al. (2012)
_MOST_POINTS = 20_000
_MOST_STEPS = 40
_SETTLED = 0.002  # mm


def rigid_matrix(parameters: Array, centre: Array) -> Array:
    """The transform that rotates about x, y and then z through `centre` (radians), and then shifts (mm).

    `parameters` are the three shifts followed by the three rotations.
    """
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", parameters[3:]).as_matrix()
    matrix[:3, 3] = centre + parameters[:3] - matrix[:3, :3] @ centre
    return matrix


def rigid_matrix_of_arcs(parameters: Array, centre: Array) -> Array:
    """As `rigid_matrix`, with all parameters in mm: the rotations are arcs on the head."""
    return rigid_matrix(np.concatenate([parameters[:3], parameters[3:] / HEAD_RADIUS]), centre)


def rigid_parameters(matrix: Array, centre: Array) -> Array:
    """The inverse of `rigid_matrix`."""
    shifts = matrix[:3, :3] @ centre + matrix[:3, 3] - centre
    return np.concatenate([shifts, Rotation.from_matrix(matrix[:3, :3]).as_euler("xyz")])


def blurred(volume: Array, affine: Array, fwhm: float) -> Array:
    """Smooth a volume with a Gaussian of `fwhm` mm."""
    sigma = fwhm / FWHM_PER_SD / voxel_sizes(affine)
    return ndimage.gaussian_filter(volume, sigma, output=np.float32, mode="nearest", truncate=3)


def head_centre(volume: Array, affine: Array) -> Array:
    """The centre of the bright voxels, in world mm."""
    return moved(affine, np.argwhere(bright(volume)).mean(axis=0)[:, None])[:, 0]


def head_points(volume: Array, most: int) -> Array:
    """Voxel coordinates (3, n) in and around the head, the same on every call.

    They lie off the grid: on it, interpolation would smooth least at no motion, and so bias the estimate.
    """
    random = np.random.default_rng(0)
    voxels = np.argwhere(ndimage.binary_dilation(bright(volume))).T
    if voxels.shape[1] > most:
        voxels = voxels[:, np.sort(random.choice(voxels.shape[1], most, replace=False))]
    return voxels + random.uniform(-0.5, 0.5, voxels.shape)


def _edge_weights(voxels: Array, shape: tuple[int, ...]) -> Array:
    """Weights that fade to 0 at the grid's faces, where smoothing lacked the tissue beyond."""
    return np.clip(depth(voxels, shape) - 0.5, 0, 1)


class Target:
    """A fixed volume, prepared so that many others can be aligned to it.

    `detail` is the FWHM of the smoothing, in voxels of the mean size, so that small brains are served too.
    """

    def __init__(self, volume: Array, affine: Array, detail: float = 1.75) -> None:
        self._fwhm = detail * float(voxel_sizes(affine).mean())
        self._centre = head_centre(volume, affine)
        voxels = head_points(volume, _MOST_POINTS)
        self._points = moved(affine, voxels)
        self._weights = _edge_weights(voxels, volume.shape)
        spline = Spline(blurred(volume, affine, self._fwhm))
        self._values = spline.at(voxels).astype(float)
        slopes = []
        for step in 0.05 * np.eye(3)[:, :, None]:
            slopes.append((spline.at(voxels + step) - spline.at(voxels - step)) / 0.1)
        gradient = np.array(slopes).T @ np.linalg.inv(affine[:3, :3])
        turning = np.cross(self._points.T - self._centre, gradient) / HEAD_RADIUS
        # The last two columns let the volumes differ in brightness, by a factor and an offset.
        level = np.full(len(gradient), self._values.mean())
        self._design = np.column_stack([gradient, turning, self._values, level])

    def align(self, volume: Array, affine: Array, start: Array) -> tuple[Array, float]:
        """The transform to a moving volume, by Gauss-Newton steps from `start`, and the correlation there.

        The correlation is 0 for a volume that is blank or hardly overlaps.
        """
        spline = Spline(blurred(volume, affine, self._fwhm))
        to_voxels = np.linalg.inv(affine)
        transform = start
        for _ in range(_MOST_STEPS):
            voxels = moved(to_voxels @ transform, self._points)
            weights = self._weights * _edge_weights(voxels, volume.shape)
            values = spline.at(voxels).astype(float)
            used = weights > 0
            if weights.sum() <= 0.1 * self._weights.sum() or np.ptp(values[used]) == 0:
                return start, 0.0
            (fixed_variance, covariance), (_, variance) = np.cov(self._values, values, aweights=weights)
            if covariance <= 0:
                return start, 0.0
            residuals = values * np.sqrt(fixed_variance / variance) - self._values
            residuals -= np.median(residuals[used])
            # Cauchy weights keep activation, eye movements and spikes from passing for motion.
            spread = max(1.4826 * np.median(np.abs(residuals[used])), 1e-3 * np.sqrt(fixed_variance))
            weighted = self._design.T * (weights / (1 + (residuals / (4 * spread)) ** 2))
            step = np.linalg.lstsq(weighted @ self._design, weighted @ residuals, rcond=1e-10)[0][:6]
            transform = transform @ np.linalg.inv(rigid_matrix_of_arcs(step, self._centre))
            if np.abs(step).max() < _SETTLED:
                break
        return transform, float(covariance / np.sqrt(fixed_variance * variance))


def align_from_afar(
    fixed: Array, fixed_affine: Array, moving: Array, moving_affine: Array
) -> tuple[Array, float]:
    """Align volumes that may come from different sessions, from coarse to fine. Returns as `Target.align`."""
    centred = np.eye(4)
    centred[:3, 3] = head_centre(moving, moving_affine) - head_centre(fixed, fixed_affine)
    targets = [Target(fixed, fixed_affine, detail) for detail in (6, 3, 1.75)]
    found = []
    for transform in (np.eye(4), centred):
        for target in targets:
            transform, correlation = target.align(moving, moving_affine, transform)
        found.append((transform, correlation))
    return max(found, key=lambda result: result[1])
