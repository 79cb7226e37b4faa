"""Raw scans of a head that moves, with a T1w image and a mask drawn on it."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bidslin.derivatives.atomic import write_file
from bidslin.images.geometry import Map
from bidslin.images.template import template_on
from bidslin.images.volume import FWHM_PER_SD, Volume
from bidslin.simulate import signals
from bidslin.simulate.study import Study, write_series
from bidslin.stats.blocks import Array

_T1W_MM = 2.0


@cache
def _anatomy() -> tuple[Volume, Array]:
    """The T1w image's grid, and its intensity (x, y, z) from 0 to 1."""
    affine = nib.affines.from_matvec(_T1W_MM * np.eye(3), [-96, -132, -78])
    grid = Volume((97, 115, 97), affine)
    return grid, template_on(grid).reshape(grid.shape, order="F")


@cache
def _functional_contrast(voxel_size: float) -> Array:
    """The anatomy with white matter dark and fluid bright, blurred as voxels of this size blur it."""
    _, t1w = _anatomy()
    sharp = np.where(t1w > 0.2, 16_000 - 9000 * t1w, 0)
    return ndimage.gaussian_filter(sharp, 1.5 * voxel_size / _T1W_MM / FWHM_PER_SD)


def _rigid(parameters: Array) -> Array:
    """The matrix of three shifts in mm and three turns in degrees."""
    turn = Rotation.from_euler("xyz", parameters[3:], degrees=True).as_matrix()
    return nib.affines.from_matvec(turn, parameters[:3])


def write_anatomy(study: Study, subject: int, centre: tuple[int, int, int], radius: float) -> None:
    """Write a subject's T1w image, and among the truth a sphere on its grid as a mask."""
    grid, t1w = _anatomy()
    name = f"sub-{study.labels[subject]}"
    image = grid.encode(Map(1000 * t1w.ravel(order="F")))[0]
    write_file(study.out_dir / name / "anat" / f"{name}_T1w.nii.gz", image.write)
    distances = np.linalg.norm(grid.coordinates() - np.array(centre)[:, None], axis=0)
    mask = grid.encode(Map((distances <= radius) & (t1w.ravel(order="F") > 0.2)))[0]
    write_file(study.truth_dir / "anatomical_mask.nii.gz", mask.write)


def write_moving_bold(
    path: Path, study: Study, subject: int, grid: Volume, percent: Array, tr: float, rng: np.random.Generator
) -> None:
    """Write changes in `percent` (volumes, voxels) as the scanner sees them in a moving head.

    The head lies elsewhere than in the T1w image, elsewhere again in each run, and wanders within it.
    """
    since_anatomy = study.rng(subject, 0, 0, 0, 0).uniform(-2, 2, 6)
    wandering = signals.slow_noise(rng, (len(percent), 6), tr, 40)
    within_run = wandering / np.abs(wandering).max(axis=0)
    positions = study.motion * (since_anatomy + (rng.uniform(-1, 1, 6) + within_run) / 2)
    anatomy_grid, _ = _anatomy()
    baseline = _functional_contrast(float(grid.voxel_size.max()))

    def volumes() -> Iterator[Array]:
        for row, position in zip(percent, positions):
            to_head = _rigid(position) @ grid.affine
            change = np.zeros(grid.size, np.float32)
            change[grid.mask] = row
            seen = []
            for values, source in ((baseline, anatomy_grid), (change.reshape(grid.shape, order="F"), grid)):
                mapping = np.linalg.solve(source.affine, to_head)
                seen.append(ndimage.affine_transform(values, mapping, output_shape=grid.shape, order=1))
            volume = seen[0] * (1 + seen[1] / 100) + rng.uniform(0, 20, grid.shape)
            yield np.rint(np.clip(volume, 0, 32767)).astype(np.int16).ravel(order="F")

    write_series(path, grid, 1, tr, len(percent), volumes())
