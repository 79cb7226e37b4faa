"""Making a subject's reference, and realigning a run to it."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage

from bidslin.derivatives.atomic import json_text, table_text, write_file, write_text
from bidslin.images.files import load_image
from bidslin.images.nifti import write_gzipped
from bidslin.images.series import Budget
from bidslin.realign.folder import provide
from bidslin.realign.images import realign_run, reference_volume, register_to_anatomy
from bidslin.realign.records import FOLDER
from bidslin.realign.tasks import Realignment, Reference
from bidslin.stats.blocks import Array


def _write_image(path: Path, values: Array, affine: Array, repetition_time: float = 1.0) -> None:
    """Write a volume or a series as float32, or a boolean mask as bytes."""
    dtype = np.uint8 if values.dtype == bool else np.float32
    header = nib.Nifti1Header()
    header.set_data_shape(values.shape)
    header.set_data_dtype(dtype)
    header.set_qform(affine, "aligned")
    header.set_sform(affine, "aligned")
    header["pixdim"][4] = repetition_time
    header.set_xyzt_units("mm", "sec")
    series = values if values.ndim == 4 else values[..., None]
    volumes = (series[..., index].ravel(order="F").astype(dtype) for index in range(series.shape[3]))
    write_file(path, lambda stream: write_gzipped(stream, header, volumes))


def _write_reference(reference: Reference, paths: Mapping[str, Path]) -> None:
    image = reference_volume(reference.bold)
    _write_image(paths["image"], image.get_fdata(), image.affine)
    if reference.t1w is None:
        return
    to_anatomy = register_to_anatomy(image, reference.t1w)
    rows = [" ".join(f"{value:.10g}" for value in row) for row in to_anatomy]
    write_text(paths["transform"], "\n".join(rows) + "\n")
    # The report is made from saved files alone, so it gets the anatomy on the runs' grid.
    t1w = load_image(reference.t1w)
    affine = to_anatomy @ image.affine
    values = np.nan_to_num(t1w.get_fdata(dtype=np.float32).reshape(t1w.shape[:3]))
    anatomy = ndimage.affine_transform(
        values, np.linalg.solve(t1w.affine, affine), output_shape=image.shape, order=1
    )
    _write_image(paths["anatomy"], anatomy, affine)


def make_reference(reference: Reference, budget: Budget, out_dir: Path) -> None:
    """Leave the reference, and its registration to the T1w image, in the dataset of realigned runs."""
    provide(out_dir / FOLDER, reference, partial(_write_reference, reference))


def _sidecar(job: Realignment, start_time: float | None) -> dict[str, Any]:
    sidecar: dict[str, Any] = {"RepetitionTime": job.repetition_time, "SkullStripped": False}
    # Otherwise the raw sidecar's word on slice timing still holds.
    if not job.was_corrected:
        sidecar |= {"SliceTimingCorrected": start_time is not None, "StartTime": start_time or 0.0}
    sidecar["Realignment"] = {
        "Source": job.bold.name,
        "Reference": job.reference.bold.name,
        "T1w": job.reference.t1w.name if job.reference.t1w else None,
        "Files": job.reference.files | job.files,
    }
    return sidecar


def _write_run(job: Realignment, root: Path, threads: int, paths: Mapping[str, Path]) -> None:
    reference = load_image(root / job.reference.files["image"])
    done = realign_run(
        job.bold,
        reference,
        repetition_time=job.repetition_time,
        slice_timing=job.slice_timing,
        slice_axis=job.slice_axis,
        threads=threads,
        dropped=job.dropped,
    )
    affine = reference.affine
    if job.reference.t1w:
        # Moving the grid into the anatomy's frame needs no second resampling.
        affine = np.loadtxt(root / job.reference.files["transform"]) @ affine
    series = np.asanyarray(done.image.dataobj)
    _write_image(paths["bold"], series, affine, job.repetition_time)
    _write_image(paths["mean"], series.mean(axis=3), affine)
    _write_image(paths["mask"], np.asanyarray(done.mask.dataobj) > 0, affine)
    write_text(paths["confounds"], table_text(done.confounds))
    cells = {f"m{row + 1}{column + 1}": done.transforms[:, row, column] for row, column in np.ndindex(3, 4)}
    write_text(paths["transforms"], table_text(cells))
    write_text(paths["sidecar"], json_text(_sidecar(job, done.start_time)))


def realign(job: Realignment, budget: Budget, out_dir: Path) -> None:
    """Leave a run in the dataset of realigned runs, which must hold its reference."""
    root = out_dir / FOLDER
    provide(root, job, partial(_write_run, job, root, budget.threads))
