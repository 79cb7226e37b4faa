"""Realign raw runs: head motion, slice timing, and the way to the anatomy."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import nibabel as nib
import numpy as np

from bidslin.errors import InputError
from bidslin.images.brain_mask import brain_mask
from bidslin.images.files import load_image
from bidslin.images.volume import Volume, volume_header
from bidslin.realign.confounds import motion_confounds, signal_confounds
from bidslin.realign.mutual_information import register_contrasts
from bidslin.realign.resampling import Spline, correct_slice_timing, depth, moved
from bidslin.realign.rigid import Target, align_from_afar, head_centre, rigid_parameters
from bidslin.stats.blocks import Array, in_threads, spans
from bidslin.stats.first_level.quality import bright_start, lacks_baseline

_REFERENCE_VOLUMES = 15
_FEWEST_SLICES = 4
_LEAST_CORRELATION = 0.5
_LEAST_INFORMATION = 1.02
# Each stretch of volumes is followed from a fresh start, so that threads do not change the result.
_STRETCH = 10


@dataclass(frozen=True)
class Realigned:
    """A run on the grid of the subject's reference.

    `transforms` (volumes, 4, 4) take world mm from that reference to each raw volume. The motion among the
    `confounds` is that within the run, from its own reference, as in fMRIPrep. `start_time` is the time in
    a volume that its slices were moved to, or None if they were not.
    """

    image: nib.Nifti1Image
    mask: nib.Nifti1Image
    transforms: Array
    confounds: dict[str, Array]
    start_time: float | None


def _open(path: Path, *, is_run: bool) -> nib.Nifti1Image:
    """Open a run or an anatomical image, and refuse one that cannot be aligned in three dimensions."""
    image = load_image(path)
    kind = "a 4D run" if is_run else "one 3D volume"
    if not isinstance(image, nib.Nifti1Image):
        raise InputError(f"{path}: is not a NIfTI volume, so it cannot be aligned. Give {kind}.")
    n_volumes = int(np.prod(image.shape[3:]))
    if image.ndim < 3 or (n_volumes > 1) != is_run or (is_run and image.shape[3] != n_volumes):
        raise InputError(f"{path}: has the shape {image.shape}, so it cannot be aligned. Give {kind}.")
    if min(image.shape[:3]) < _FEWEST_SLICES:
        raise InputError(
            f"{path}: is too thin to be aligned: its grid is {image.shape[:3]}, and motion in three "
            f"dimensions needs {_FEWEST_SLICES} voxels along each axis. Analyse it without realignment."
        )
    volume_header(path, image)  # refuses a damaged header
    # Bits 0 to 2 code the unit of space: 1 is metres and 3 is micrometres.
    if int(image.header["xyzt_units"]) & 0b111 in (1, 3):
        raise InputError(
            f"{path}: its header gives positions in metres or micrometres, and realignment needs "
            "millimetres. Convert its affine, or mend xyzt_units if that is wrong."
        )
    return image


def _read(path: Path, image: nib.Nifti1Image, chosen: Sequence[int]) -> Array:
    """Read the chosen volumes, in rising order, as (volumes, x, y, z). What is not finite becomes 0."""
    shape = image.shape[:3]
    volumes = np.empty((len(chosen), *shape), np.float32)
    places = {int(number): place for place, number in enumerate(chosen)}
    for number, row in enumerate(chain.from_iterable(volume_header(path, image).batches())):
        if number in places:
            volumes[places[number]] = np.nan_to_num(row, posinf=0, neginf=0).reshape(shape, order="F")
    return volumes


def _image(data: Array, affine: Array, like: nib.Nifti1Image) -> nib.Nifti1Image:
    """An image with a fresh header, which keeps only the name of the space that `like` is in."""
    image = nib.Nifti1Image(data, affine)
    image.set_sform(affine, int(like.header["sform_code"]) or int(like.header["qform_code"]) or 1)
    image.header.set_xyzt_units("mm", "sec")
    return image


def _require_head(path: Path, volume: Array) -> None:
    if volume.max() <= max(volume.min(), 0) or lacks_baseline(volume):
        raise InputError(
            f"{path}: shows no head to align: it is blank, or has no positive baseline. "
            "Give the magnitude image as it came from the scanner."
        )


def _reference_volumes(path: Path, n_volumes: int, dropped: int) -> list[int]:
    """The volumes that a run's reference is made of."""
    if not 0 <= dropped < n_volumes:
        raise InputError(f"{path}: cannot drop {dropped} of its {n_volumes} volumes. Drop fewer.")
    return sorted(set(np.linspace(dropped, n_volumes - 1, _REFERENCE_VOLUMES).round().astype(int)))


def _sample(volume: Array, to_voxels: Array, points: Array) -> tuple[Array, Array]:
    """A volume's values where the matrix `to_voxels` takes `points` (3, n), and which lie within it."""
    voxels = moved(to_voxels, points)
    # A voxel reaches half its width beyond its centre.
    return Spline(volume).at(voxels), depth(voxels, volume.shape) >= -0.5


def _follow(volumes: Array, affine: Array, fixed: Array, threads: int) -> Array:
    """The transforms (volumes, 4, 4) from a fixed volume to each of a run's, all on one grid."""
    coarse, fine = Target(fixed, affine, detail=4), Target(fixed, affine)

    def follow_stretch(span: slice) -> list[Array]:
        transforms = []
        transform, last_correlation = np.eye(4), 1.0
        for volume in volumes[span]:
            transform, correlation = fine.align(volume, affine, transform)
            # A jerk may carry the head beyond the reach of the fine search.
            if correlation < min(0.95, last_correlation - 0.02):
                nearer, _ = coarse.align(volume, affine, np.eye(4))
                again, better = fine.align(volume, affine, nearer)
                if better > correlation:
                    transform, correlation = again, better
            transforms.append(transform)
            last_correlation = correlation or last_correlation
        return transforms

    return np.concatenate(in_threads(follow_stretch, spans(len(volumes), _STRETCH), threads))


def _robust_reference(path: Path, volumes: Array, affine: Array) -> Array:
    """The median of some volumes, after aligning them to the most typical one."""
    median = np.median(volumes, axis=0)
    typical = volumes[np.argmin([np.abs(volume - median).mean() for volume in volumes])]
    _require_head(path, typical)
    grid = np.indices(typical.shape, dtype=float).reshape(3, -1)
    aligned = []
    for volume, transform in zip(volumes, _follow(volumes, affine, typical, threads=1)):
        values, inside = _sample(volume, np.linalg.inv(affine) @ transform @ affine, grid)
        aligned.append(np.where(inside, values, typical.ravel()))
    return np.median(aligned, axis=0).reshape(typical.shape)


def reference_volume(bold: Path, dropped: int = 0) -> nib.Nifti1Image:
    """A run's robust reference: the median of up to 15 aligned volumes, after the first `dropped`."""
    image = _open(bold, is_run=True)
    volumes = _read(bold, image, _reference_volumes(bold, image.shape[3], dropped))
    return _image(_robust_reference(bold, volumes, image.affine), image.affine, image)


def _slice_times(
    bold: Path, shape: tuple[int, ...], slice_timing: Sequence[float], slice_axis: int, repetition_time: float
) -> Array:
    times = np.asarray(slice_timing, dtype=float)
    if times.shape != (shape[slice_axis],):
        raise InputError(
            f"{bold}: SliceTiming lists {times.size} times, but axis {'ijk'[slice_axis]} has "
            f"{shape[slice_axis]} slices. Mend SliceTiming or SliceEncodingDirection in its sidecar."
        )
    if not ((times >= 0) & (times <= repetition_time)).all():
        raise InputError(
            f"{bold}: SliceTiming runs from {times.min():g} to {times.max():g}, outside the repetition "
            f"time of {repetition_time:g} s. Give it in seconds from the start of the volume."
        )
    return times


def _resample(volumes: Array, to_voxels: Array, shape: tuple[int, ...], threads: int) -> tuple[Array, Array]:
    """Resample each volume onto a grid by its matrix, overwriting `volumes` if they have its shape.

    Also returns which voxels of the grid every volume covers.
    """
    result = volumes if volumes.shape[1:] == shape else np.empty((len(volumes), *shape), np.float32)
    grid = np.indices(shape, dtype=float).reshape(3, -1)

    def resample_stretch(span: slice) -> Array:
        covered = np.ones(grid.shape[1], bool)
        for number in range(span.start, span.stop):
            values, inside = _sample(volumes[number], to_voxels[number], grid)
            result[number] = (values * inside).reshape(shape)
            covered &= inside
        return covered

    covered = in_threads(resample_stretch, spans(len(volumes), _STRETCH), threads)
    return result, np.all(covered, axis=0).reshape(shape)


def realign_run(
    bold: Path,
    reference: nib.Nifti1Image,
    *,
    repetition_time: float,
    slice_timing: Sequence[float] | None,
    slice_axis: int,
    threads: int,
    dropped: int = 0,
) -> Realigned:
    """Correct a run's slice timing and motion, with one resampling onto the grid of `reference`.

    `slice_timing` is in seconds, in the order of the slices along `slice_axis`: reverse the sidecar's list
    if its SliceEncodingDirection is negative. The first `dropped` volumes are realigned and kept, but stay
    out of the run's own reference and of the interpolation in time, where their brightness would spread.
    """
    image = _open(bold, is_run=True)
    affine, n_volumes = image.affine, image.shape[3]
    _reference_volumes(bold, n_volumes, dropped)  # refuses too many before the run is read
    times = None
    if slice_timing is not None:
        times = _slice_times(bold, image.shape, slice_timing, slice_axis, repetition_time)
    volumes = _read(bold, image, range(n_volumes))
    # Bright first volumes that nobody asked to drop would spread just the same.
    dropped += bright_start(volumes[dropped:].mean(axis=(1, 2, 3), dtype=float))
    chosen = _reference_volumes(bold, n_volumes, dropped)

    run_reference = _robust_reference(bold, volumes[chosen], affine)
    fixed = np.asarray(reference.dataobj, np.float32)
    between, correlation = align_from_afar(fixed, reference.affine, run_reference, affine)
    if correlation < _LEAST_CORRELATION:
        raise InputError(
            f"{bold}: could not be aligned to the subject's reference (they correlate by {correlation:.2f} "
            "at best). Check that it shows the same head and that its header is right, or leave it out."
        )
    # Motion is estimated first, since interpolation in time mixes volumes in which the head lay differently.
    within = _follow(volumes, affine, run_reference, threads)
    transforms = within @ between

    start_time = None
    if times is not None:
        start_time = float(times.min() + times.max()) / 2
        correct_slice_timing(volumes[dropped:], (start_time - times) / repetition_time, slice_axis)
    to_voxels = np.linalg.inv(affine) @ transforms @ reference.affine
    volumes, covered = _resample(volumes, to_voxels, fixed.shape, threads)

    mean = volumes[dropped:].mean(axis=0, dtype=float)
    brain = brain_mask(mean.reshape(1, -1, order="F"), Volume(mean.shape, reference.affine))
    mask = covered & brain.reshape(mean.shape, order="F")
    if not mask.any():
        raise InputError(
            f"{bold}: no part of the brain stays in view in every volume. "
            "Look for damaged volumes, or leave the run out."
        )
    centre = head_centre(run_reference, affine)
    confounds = motion_confounds(np.array([rigid_parameters(matrix, centre) for matrix in within]))
    confounds |= signal_confounds(volumes.reshape(n_volumes, -1), np.flatnonzero(mask))
    realigned = _image(np.moveaxis(volumes, 0, -1), reference.affine, reference)
    realigned.header.set_zooms((*realigned.header.get_zooms()[:3], repetition_time))
    mask_image = _image(mask.astype(np.uint8), reference.affine, reference)
    return Realigned(realigned, mask_image, transforms, confounds, start_time)


def register_to_anatomy(reference: nib.Nifti1Image, t1w: Path) -> Array:
    """The rigid transform (4, 4) from a BOLD reference to a T1w image, in world mm."""
    image = _open(t1w, is_run=False)
    anatomy = _read(t1w, image, [0])[0]
    _require_head(t1w, anatomy)
    bold = np.asarray(reference.dataobj, np.float32)
    transform, information = register_contrasts(bold, reference.affine, anatomy, image.affine)
    if information < _LEAST_INFORMATION:
        raise InputError(
            f"{t1w}: the BOLD reference could not be aligned to it. Check that it shows the same head, "
            "covers at least half of the BOLD image, and has the right orientation in its header."
        )
    return transform
