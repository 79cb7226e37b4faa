"""The time and accuracy of realigning a run of 64 x 64 x 35 voxels and 200 volumes.

Each step that estimates motion is then compared with niimath's, on the same planted motion.
"""

import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec
from nilearn.datasets import load_mni152_template
from scipy import ndimage

from benchmarks.measure import show
from benchmarks.real_scans import SHARED
from benchmarks.realignment_peer import allineate, moco, repeated_moco
from bidslin.realign.images import _follow, realign_run, reference_volume
from bidslin.realign.mutual_information import register_contrasts
from bidslin.realign.resampling import Spline, moved
from bidslin.realign.rigid import align_from_afar, head_centre, rigid_matrix, rigid_parameters

_SHAPE = (64, 64, 35)
_VOLUMES = 200
_REAL_SCANS = {
    "raw-motion": SHARED / "raw-motion/bold.nii.gz",
    "studyforrest": SHARED / "studyforrest/sub-02/func/sub-02_task-oneback_bold.nii.gz",
}


def _write_moving_run(path: Path) -> np.ndarray:
    """Write a textured head that wanders by up to 3 mm and 3 degrees, and return its transforms."""
    rng = np.random.default_rng(0)
    affine = np.diag([3.0, 3.0, 3.5, 1.0])
    affine[:3, 3] = -affine[:3, :3] @ (np.array(_SHAPE) - 1) / 2
    world = moved(affine, np.indices(_SHAPE).reshape(3, -1))
    inside = (np.linalg.norm(world.T / [68, 84, 54], axis=1) < 1).reshape(_SHAPE)
    texture = ndimage.gaussian_filter(rng.standard_normal(_SHAPE), 1.2)
    head = Spline(ndimage.gaussian_filter(inside * (1000 + 150 * texture / texture.std()), 0.6))
    walk = rng.standard_normal((_VOLUMES, 6)).cumsum(axis=0)
    walk *= np.array([3, 3, 3, *np.radians([3, 3, 3])]) / np.abs(walk).max(axis=0)
    transforms = np.array([rigid_matrix(parameters, np.zeros(3)) for parameters in walk])
    data = np.empty((*_SHAPE, _VOLUMES), np.int16, order="F")
    for number, transform in enumerate(transforms):
        volume = head.at(moved(np.linalg.inv(transform @ affine), world)).reshape(_SHAPE)
        data[..., number] = np.abs(volume + 15 * rng.standard_normal(_SHAPE))
    nib.save(nib.Nifti1Image(data, affine), path)
    return transforms


def _motion(values: list[float], centre: np.ndarray) -> np.ndarray:
    """The transform of three shifts in mm and three rotations in degrees."""
    return rigid_matrix(np.array([*values[:3], *np.radians(values[3:])]), centre)


def _score(title: str, estimate: Callable[[], np.ndarray], truth: np.ndarray, centre: np.ndarray) -> None:
    """Show an estimator's largest errors, and its time with that of the programs it starts."""
    start = sum(os.times()[:4])
    misses = np.reshape(estimate() @ np.linalg.inv(truth), (-1, 4, 4))
    cpu = sum(os.times()[:4]) - start
    errors = np.abs([rigid_parameters(miss, centre) for miss in misses])
    shift, turn = errors[:, :3].max(), np.degrees(errors[:, 3:].max())
    show(f"  {title}", f"{shift:.3f} mm | {turn:.3f} degrees | {cpu:.1f} CPU s")


def _within_a_run(
    title: str, fixed: np.ndarray, volumes: np.ndarray, affine: np.ndarray, truth: np.ndarray
) -> None:
    show(f"within a run: {title}")
    centre = head_centre(fixed, affine)
    _score("bidslin", partial(_follow, volumes, affine, fixed, threads=1), truth, centre)
    _score("niimath -moco", partial(moco, fixed, volumes, affine), truth, centre)
    _score("niimath -moco, three passes", partial(repeated_moco, fixed, volumes, affine), truth, centre)


def _real_scan(name: str, path: Path) -> None:
    """Plant motion of up to 3 mm and 3 degrees in a real volume, and then activation without motion."""
    image, rng = nib.load(path), np.random.default_rng(2)
    volume = np.asarray(image.dataobj[..., 5], float)
    centre = head_centre(volume, image.affine)
    moves = [[0] * 6, [3, 3, -3, 3, -3, -3], *rng.uniform(-3, 3, (7, 6))]
    truth = np.array([_motion(move, centre) for move in moves])
    scans = []
    for transform in truth:
        matrix = np.linalg.inv(transform @ image.affine) @ image.affine
        # The outer slices are cut off afterwards, so that real tissue moves into view.
        scan = ndimage.affine_transform(volume, matrix, order=4, mode="nearest")[:, :, 3:-3]
        scans.append(scan + rng.normal(0, 0.02 * volume[volume > volume.mean()].mean(), scan.shape))
    _within_a_run(name, scans[0], np.array(scans[1:]), image.slicer[:, :, 3:-3].affine, truth[1:])

    world = moved(image.affine, np.indices(volume.shape).reshape(3, -1)).T
    occipital = (np.linalg.norm(world - centre - [15, -60, 0], axis=1) < 20).reshape(volume.shape)
    volumes = np.array([volume, volume * (1 + 0.1 * occipital)])
    _within_a_run(f"{name}, 10 % activation", volume, volumes, image.affine, np.eye(4))


def _phantom() -> None:
    """The tests' small head with smooth texture: activated, and in another session."""
    shape, origin, rng = (30, 34, 26), np.zeros(3), np.random.default_rng(0)
    waves, phases = rng.normal(0, 0.16, (3, 12)), rng.uniform(0, 6, 12)

    def centred(axes: np.ndarray) -> np.ndarray:
        return from_matvec(axes, -axes @ (np.array(shape) - 1) / 2)

    def head(affine: np.ndarray) -> np.ndarray:
        world = moved(affine, np.indices(shape).reshape(3, -1)).T
        outline = 0.5 - 0.5 * np.tanh(10 * (np.linalg.norm(world / [44, 54, 38], axis=1) - 1))
        return np.float32(outline * (1000 + 60 * np.sin(world @ waves + phases).sum(axis=1))).reshape(shape)

    affine = centred(np.diag([4.0, 4, 4]))
    still, active = head(affine), head(affine)
    active[5:11, 12:20, 10:16] *= 1.1
    _within_a_run("phantom, 10 % activation", still, np.array([still, active]), affine, np.eye(4))

    show("run to reference: phantom, another session")
    truth = _motion([40, -60, 30, 12, -8, 10], origin)
    oblique = _motion([44, -55, 28, 17, -6, 11], origin) @ centred(np.diag([-4.0, 4, 4.5]))
    later = head(np.linalg.inv(truth) @ oblique)
    images = nib.Nifti1Image(still, affine), nib.Nifti1Image(later, oblique)
    _score("bidslin", lambda: align_from_afar(still, affine, later, oblique)[0], truth, origin)
    _score("niimath -allineate", partial(allineate, *images, "ls"), truth, origin)


def _anatomy() -> None:
    """The template's brain, inverted and unevenly bright, against the template under a scalp."""
    template, rng, origin = load_mni152_template(resolution=2), np.random.default_rng(0), np.zeros(3)
    t1w, shape, axes = template.get_fdata(), (64, 64, 32), np.diag([-3.0, 3, 3.5])
    brain = ndimage.binary_fill_holes(t1w > 0.2)
    affine = _motion([0, -18, 15, 15, 0, 0], origin) @ from_matvec(axes, -axes @ (np.array(shape) - 1) / 2)
    inverted = ndimage.gaussian_filter(brain * (1.5 - t1w), 0.7)
    bold = ndimage.affine_transform(inverted, np.linalg.inv(template.affine) @ affine, output_shape=shape)
    bold = np.float32(np.abs(bold * np.linspace(1.2, 0.8, 64)[:, None] + rng.normal(0, 0.02, shape)))
    scalp = np.abs(ndimage.distance_transform_edt(~brain) - 5) < 1.5
    anatomy = np.float32(np.abs(t1w + scalp + rng.normal(0, 0.03, t1w.shape)))
    truth = _motion([3, -5, 6, 6, -3, 4], origin)
    images = nib.Nifti1Image(bold, affine), nib.Nifti1Image(anatomy, truth @ template.affine)
    show("reference to T1w: the template under a scalp")
    _score("bidslin", lambda: register_contrasts(bold, affine, anatomy, images[1].affine)[0], truth, origin)
    _score("niimath -allineate", partial(allineate, *images, "nmi"), truth, origin)


def _real_pair(path: Path) -> None:
    """A real scan against the template. No fit is the true one, but it should follow a displaced template."""
    image, template, origin = nib.load(path), load_mni152_template(resolution=2), np.zeros(3)
    bold, t1w = np.float32(image.dataobj[..., 5:10]).mean(axis=-1), template.get_fdata(dtype=np.float32)
    planted = _motion([30, -40, 25, -14, 6, 8], origin)

    def ours(affine: np.ndarray) -> np.ndarray:
        return register_contrasts(bold, image.affine, t1w, affine)[0]

    def theirs(affine: np.ndarray) -> np.ndarray:
        return allineate(nib.Nifti1Image(bold, image.affine), nib.Nifti1Image(t1w, affine), "nmi")

    def displacement(register: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return register(planted @ template.affine) @ np.linalg.inv(register(template.affine))

    show("reference to T1w: a real scan, fitted twice")
    _score("bidslin", partial(displacement, ours), planted, planted[:3, 3])
    _score("niimath -allineate", partial(displacement, theirs), planted, planted[:3, 3])


def _against_niimath(run: Path, truth: np.ndarray) -> None:
    image = nib.load(run)
    volumes = np.moveaxis(image.get_fdata(dtype=np.float32), -1, 0)
    _within_a_run("the run above", volumes[0], volumes, image.affine, truth @ np.linalg.inv(truth[0]))
    for name, path in _REAL_SCANS.items():
        if path.exists():
            _real_scan(name, path)
        else:
            show(f"within a run: {name}", f"skipped, since there is no {path}")
    _phantom()
    _anatomy()
    if _REAL_SCANS["studyforrest"].exists():
        _real_pair(_REAL_SCANS["studyforrest"])


def one_run(data: Path) -> None:
    data.mkdir(parents=True, exist_ok=True)
    path = data / "moving_bold.nii.gz"
    truth = _write_moving_run(path)
    times = list(np.linspace(0, 2, _SHAPE[2], endpoint=False))
    start, cpu_start = time.perf_counter(), time.process_time()
    reference = reference_volume(path)
    result = realign_run(path, reference, repetition_time=2, slice_timing=times, slice_axis=2, threads=1)
    wall, cpu = time.perf_counter() - start, time.process_time() - cpu_start
    show("reference, motion, slice timing, confounds", f"{wall:.1f} s | {cpu:.1f} CPU s, on one thread")
    # The reference lies wherever the head typically did, so motion is compared from the first volume.
    found = result.transforms @ np.linalg.inv(result.transforms[0])
    misses = found @ truth[0] @ np.linalg.inv(truth)
    errors = np.abs([rigid_parameters(miss, np.zeros(3)) for miss in misses])
    show("largest error", f"{errors[:, :3].max():.3f} mm | {np.degrees(errors[:, 3:].max()):.3f} degrees")
    _against_niimath(path, truth)
