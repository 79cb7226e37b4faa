"""The steps of realignment as Nipype interfaces."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    InputMultiObject,
    SimpleInterface,
    TraitedSpec,
    traits,
)

from bidslin.errors import InputError
from bidslin.images.reader import read_header
from bidslin.images.series import Budget
from bidslin.realign.records import FOLDER
from bidslin.realign.tasks import Realignment, Reference, check_slices

RUN_OUTPUTS = {
    "bold_files": "bold",
    "mask_files": "mask",
    "confounds_files": "confounds",
    "transform_files": "transforms",
}


class _PlanInputSpec(BaseInterfaceInputSpec):
    bold_files = InputMultiObject(File(exists=True), mandatory=True, desc="one subject's raw runs")
    repetition_time = traits.Float(mandatory=True)
    slice_timing = traits.List(traits.Float, desc="each slice's time, in seconds")
    slice_axis = traits.Enum(2, 0, 1, usedefault=True)
    dummy_scans = traits.Int(0, usedefault=True, desc="first volumes that the model will drop")
    reference_file = File(exists=True, desc="the run to align to (default: the first)")
    t1w_file = File(exists=True)
    out_dir = traits.Str()


class _PlanOutputSpec(TraitedSpec):
    reference = traits.Any()
    jobs = traits.List()
    out_dir = traits.Str()


class PlanRealignment(SimpleInterface):
    """Check one subject's raw runs, and say what is to be done with each."""

    input_spec = _PlanInputSpec
    output_spec = _PlanOutputSpec
    # The tasks' fingerprints must be those of the files as they are now.
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        inputs = self.inputs
        if inputs.repetition_time <= 0:
            raise InputError(f"repetition_time is {inputs.repetition_time:g}. Give a positive time.")
        t1w = Path(inputs.t1w_file) if inputs.t1w_file else None
        reference = Reference(bold=Path(inputs.reference_file or inputs.bold_files[0]), t1w=t1w).sealed()
        slices = tuple(inputs.slice_timing) if inputs.slice_timing else None
        jobs: dict[str, Realignment] = {}
        for bold in map(Path, inputs.bold_files):
            n_volumes = read_header((bold,)).n_volumes
            if not 0 <= inputs.dummy_scans < n_volumes:
                raise InputError(
                    f"{bold}: has {n_volumes} volumes, but dummy_scans is {inputs.dummy_scans}. "
                    f"Give 0 to {n_volumes - 1}."
                )
            if slices:
                check_slices(bold, slices, inputs.slice_axis, inputs.repetition_time)
            job = Realignment(
                bold=bold,
                reference=reference,
                repetition_time=inputs.repetition_time,
                slice_timing=slices,
                slice_axis=inputs.slice_axis,
                dropped=inputs.dummy_scans,
            ).sealed()
            if job.key in jobs:
                raise InputError(f"{bold}: has the name of {jobs[job.key].bold}. Rename one.")
            jobs[job.key] = job
        self._results.update(
            reference=reference, jobs=list(jobs.values()), out_dir=inputs.out_dir or runtime.cwd
        )
        return runtime


class _ReferenceInputSpec(BaseInterfaceInputSpec):
    reference = traits.Any(mandatory=True)
    out_dir = traits.Str(mandatory=True)


class _ReferenceOutputSpec(TraitedSpec):
    out_dir = traits.Str()
    reference_file = File(exists=True)


class MakeReference(SimpleInterface):
    """Make a subject's reference volume, and register it to the T1w image."""

    input_spec = _ReferenceInputSpec
    output_spec = _ReferenceOutputSpec
    # The dataset's records, not Nipype's cache, say what is current.
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        from bidslin.realign.steps import make_reference

        out_dir, reference = Path(self.inputs.out_dir), self.inputs.reference
        make_reference(reference, Budget(), out_dir)
        image = out_dir / FOLDER / reference.files["image"]
        self._results.update(out_dir=str(out_dir), reference_file=str(image))
        return runtime


class _RealignInputSpec(BaseInterfaceInputSpec):
    job = traits.Any(mandatory=True)
    out_dir = traits.Str(mandatory=True, desc="it must hold the reference")
    num_threads = traits.Int(1, usedefault=True, nohash=True)


class _RealignOutputSpec(TraitedSpec):
    bold_files = File(exists=True)
    mask_files = File(exists=True)
    confounds_files = File(exists=True)
    transform_files = File(exists=True)
    start_times = traits.Float()


class RealignRun(SimpleInterface):
    """Align a run's volumes to the reference, and correct its slice timing."""

    input_spec = _RealignInputSpec
    output_spec = _RealignOutputSpec
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        from bidslin.dataset.text import read_json
        from bidslin.realign.steps import realign

        out_dir, job = Path(self.inputs.out_dir), self.inputs.job
        realign(job, Budget(self.inputs.num_threads), out_dir)
        root = out_dir / FOLDER
        for field, kind in RUN_OUTPUTS.items():
            self._results[field] = str(root / job.files[kind])
        self._results["start_times"] = read_json(root / job.files["sidecar"]).get("StartTime", 0.0)
        return runtime
