"""niimath's estimates of rigid motion, as transforms in bidslin's convention, on one thread."""

import json
import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import niimath
import numpy as np
from nibabel.affines import from_matvec, voxel_sizes
from scipy.spatial.transform import Rotation

from bidslin.realign.resampling import Spline, depth, moved


def _run(folder: str, fixed: nib.Nifti1Image, moving: nib.Nifti1Image, *arguments: str) -> None:
    fixed.to_filename(Path(folder, "fixed.nii"))
    moving.to_filename(Path(folder, "moving.nii"))
    command = [niimath.bin, "moving.nii", "-p", "1", "-gz", "0", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"failed: {command}\n{done.stderr}")


def moco(fixed: np.ndarray, volumes: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """The transforms from a fixed volume to each of (volumes, x, y, z), by `-moco`."""
    # On an upright grid about the origin, AFNI's six parameters are plain world axes.
    sizes = voxel_sizes(affine)
    upright = from_matvec(np.diag(sizes), -sizes * (np.array(fixed.shape) - 1) / 2)
    images = [nib.Nifti1Image(np.float32(data), upright) for data in (fixed, np.moveaxis(volumes, 0, -1))]
    with tempfile.TemporaryDirectory() as folder:
        _run(folder, *images, "-moco", "-ref", "fixed.nii", "-estimate", "motion.1D")
        rows = np.loadtxt(Path(folder, "motion.1D"))
    corrections = []
    for roll, pitch, yaw, superior, left, posterior in rows:
        turn = Rotation.from_euler("zxy", [roll, -pitch, -yaw], degrees=True).as_matrix()
        corrections.append(from_matvec(turn, [-left, -posterior, superior]))
    to_world = affine @ np.linalg.inv(upright)
    return to_world @ np.linalg.inv(to_world @ np.array(corrections))


def repeated_moco(fixed: np.ndarray, volumes: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """As `moco`, with two more passes over the resampled volumes. The fixed one fills what left the view."""
    transforms = moco(fixed, volumes, affine)
    grid = np.indices(fixed.shape).reshape(3, -1)
    for _ in range(2):
        aligned = []
        for volume, transform in zip(volumes, transforms):
            voxels = moved(np.linalg.inv(affine) @ transform @ affine, grid)
            aligned.append(
                np.where(depth(voxels, fixed.shape) >= 0, Spline(volume).at(voxels), fixed.ravel())
            )
        transforms = transforms @ moco(fixed, np.reshape(aligned, volumes.shape), affine)
    return transforms


def allineate(fixed: nib.Nifti1Image, moving: nib.Nifti1Image, cost: str) -> np.ndarray:
    """The rigid transform from one image to another, by `-allineate`."""
    # Of its starts, -com does best: -cmass ends far off when the headers put the heads apart.
    options = ["-warp", "shr", "-cost", cost, "-com", "-savemat", "found.json"]
    with tempfile.TemporaryDirectory() as folder:
        _run(folder, fixed, moving, "-allineate", "fixed.nii", *options, "aligned.nii")
        return np.array(json.loads(Path(folder, "found.json").read_text())["fixed_to_moving"])
