"""The designs of fits: planned from a pipeline's files, or taken from the plan of a whole study."""

from abc import abstractmethod
from itertools import chain, repeat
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

from bidslin.derivatives import names
from bidslin.derivatives.atomic import table_text, write_text
from bidslin.derivatives.reruns.freshness import is_done
from bidslin.interfaces.base import MapsInputSpec, StepOutputSpec, load, logged, save
from bidslin.interfaces.listing import Folder
from bidslin.planning.nipype_inputs.maps import plan_group
from bidslin.planning.nipype_inputs.runs import plan_analysis, plan_run, sidecar_timing
from bidslin.tasks.fingerprints import digest
from bidslin.tasks.fit import Fit
from bidslin.tasks.plan import Plan


class _DesignOutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="the planned fits; its format is private")
    notes = traits.List(traits.Str, desc="what was skipped or assumed")


class _RunDesignOutputSpec(_DesignOutputSpec):
    design_file = File(exists=True, desc="a table with a column for each regressor")


class _GroupDesignOutputSpec(_DesignOutputSpec):
    design_files = traits.List(File(exists=True), desc="for each incoming contrast, a table of its columns")


class _Design(SimpleInterface):
    output_spec = _DesignOutputSpec

    @abstractmethod
    def plan(self, inputs: dict[str, Any]) -> Plan:
        """Make the plan from the inputs that are set."""

    def give_designs(self, fits: list[Any], folder: Path) -> None:
        """Write the designs as tables, where the interface has outputs for them."""

    def _run_interface(self, runtime: Any) -> Any:
        plan = self.plan(self.inputs.get_traitsfree())
        names.check_names(plan.tasks)
        self._results["notes"] = logged(plan.all_notes)
        self._results["out_file"] = save(Path(runtime.cwd, "tasks.pickle"), plan.fits)
        self.give_designs(plan.fits, Path(runtime.cwd))
        return runtime


def _write_design(fit: Fit, folder: Path) -> str:
    path = folder / names.output(fit, "", "design", ".tsv").name
    write_text(path, table_text(fit.design.table()))
    return str(path)


class _SeriesInputSpec(BaseInterfaceInputSpec):
    """Inputs whose hash also covers the timing that is read from the images' sidecars."""

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        hashed, value = super().get_hashval(hash_method)
        inputs = self.get_traitsfree()
        images = inputs.get("bold_files", [inputs["bold_file"]] if "bold_file" in inputs else [])
        events = inputs.get("events_files", [inputs.get("events_file")])
        start_time = inputs.get("start_time", inputs.get("options", {}).get("start_time"))
        timings = [
            sidecar_timing(Path(image), table, inputs.get("repetition_time", 1.0), start_time)
            for image, table in zip(images, chain(events, repeat(None)))
        ]
        if not any(timings):
            return hashed, value
        return [*hashed, ("timing", digest(timings))], digest(value, timings)


class _RunDesignInputSpec(_SeriesInputSpec):
    bold_file = File(exists=True, mandatory=True)
    events_file = File(exists=True, mandatory=True)
    repetition_time = traits.Float(mandatory=True, desc="seconds")
    start_time = traits.Float(
        desc="the time within a volume that slices were corrected to (default: from the sidecars)"
    )
    mask_file = File(exists=True)
    confounds_file = File(exists=True)
    contrasts = traits.Dict(traits.Str, traits.Str, desc="expressions by name, as for --contrast")
    hrf = traits.Str("spm", usedefault=True)
    confounds = traits.List(traits.Str, desc="as for --confounds")
    high_pass = traits.Float(128.0, usedefault=True, desc="seconds")
    smoothing = traits.Float(0.0, usedefault=True, desc="FWHM in mm")
    noise_model = traits.Str("auto", usedefault=True)
    scaling = traits.Enum("voxel", "grand", "none", usedefault=True)
    dummy_scans = traits.Int(0, usedefault=True)


class RunDesign(_Design):
    """The design and contrasts of one run, from its events and confounds.

    Parameters
    ----------
    bold_file, events_file, repetition_time
        The run, its events and its TR in seconds.
    mask_file, confounds_file, start_time
        Optional. The start time is otherwise read from the image's sidecars.
    contrasts, hrf, confounds, high_pass, smoothing, noise_model, scaling, dummy_scans
        As for `init_first_level_wf`.

    Returns
    -------
    out_file, design_file, notes
        The plan for `FitRuns`, the design as a table, and what was skipped or assumed.

    Examples
    --------
    >>> design = RunDesign(bold_file="bold.nii.gz", events_file="events.tsv", repetition_time=2.0).run()
    >>> Path(design.outputs.design_file).read_text().split()[:2]
    ['trial_type.face', 'trial_type.house']
    """

    input_spec = _RunDesignInputSpec
    output_spec = _RunDesignOutputSpec

    def plan(self, inputs: dict[str, Any]) -> Plan:
        return plan_run(**inputs)

    def give_designs(self, fits: list[Any], folder: Path) -> None:
        self._results["design_file"] = _write_design(fits[0], folder)


class _GroupDesignInputSpec(MapsInputSpec):
    effect_maps = traits.List(
        mandatory=True, desc="for each run or subject: a file, or a list of one for each contrast"
    )
    variance_maps = traits.List(mandatory=True, desc="like effect_maps")
    psc_maps = traits.List(desc="like effect_maps")
    dof = traits.List(desc="like effect_maps; by default from the sidecars")
    subjects = traits.List(traits.Str, desc="a label for each subject; by default from the file names")
    participants_file = File(exists=True)
    level = traits.Enum("dataset", "subject", usedefault=True)
    effects = traits.Enum("mixed", "fixed", "ols", usedefault=True)
    formula = traits.Str(desc="as for --group-formula")
    contrasts = traits.Dict(traits.Str, traits.Str, desc="expressions by name, as for --group-contrast")
    variance_smoothing = traits.Float(10.0, usedefault=True, desc="FWHM in mm")
    variance_estimator = traits.Enum("moderated", "smoothed", usedefault=True)
    sandwich = traits.Bool(False, usedefault=True)
    variance_groups = InputMultiObject(traits.Str, desc="as for --variance-groups")
    robust = traits.Bool(desc="as for --robust")


class GroupDesign(_Design):
    """The design and contrasts that combine runs or subjects, for each incoming contrast.

    Parameters
    ----------
    effect_maps, variance_maps, psc_maps, dof
        For each run or subject: a value, or a list with one for each contrast. The last two are optional.
    level
        `dataset` to combine subjects, or `subject` to combine runs.
    effects, formula, contrasts, participants_file, subjects
        As for `init_third_level_wf`.
    variance_smoothing, variance_estimator, variance_groups, sandwich, robust
        As the command's options of these names.

    Returns
    -------
    out_file, design_files, notes
        The plan for `CombineEffects`, each design as a table, and what was skipped or assumed.

    Examples
    --------
    >>> effects = [f"sub-{number}_stat-effect_statmap.nii.gz" for number in range(1, 5)]
    >>> variances = [name.replace("effect", "variance") for name in effects]
    >>> design = GroupDesign(effect_maps=effects, variance_maps=variances, dof=[100] * 4).run()
    >>> Path(design.outputs.design_files[0]).read_text().split()[0]
    'intercept'
    """

    input_spec = _GroupDesignInputSpec
    output_spec = _GroupDesignOutputSpec

    def plan(self, inputs: dict[str, Any]) -> Plan:
        return plan_group(**inputs)

    def give_designs(self, fits: list[Any], folder: Path) -> None:
        self._results["design_files"] = [_write_design(fit, folder) for fit in fits]


class _AnalysisDesignInputSpec(_SeriesInputSpec):
    analysis = traits.Str(mandatory=True)
    options = traits.Dict(traits.Str, traits.Any, usedefault=True, desc="named like their flags")
    bold_files = InputMultiObject(File(exists=True), mandatory=True)
    events_files = InputMultiObject(File(exists=True))
    confounds_files = InputMultiObject(File(exists=True))
    repetition_time = traits.Float(mandatory=True, desc="seconds")
    mask_file = File(exists=True)
    metadata = traits.Dict(traits.Str, traits.Any, desc="further fields of the images' sidecars")


class AnalysisDesign(RunDesign):
    """The tasks of one analysis for one subject's runs."""

    input_spec: Any = _AnalysisDesignInputSpec
    output_spec: Any = _DesignOutputSpec
    give_designs = _Design.give_designs

    def plan(self, inputs: dict[str, Any]) -> Plan:
        return plan_analysis(**inputs)


class _PlannedInputSpec(BaseInterfaceInputSpec):
    in_file = File(exists=True, mandatory=True, desc="this workflow's part of the study's plan")
    out_dir = Folder(desc="if given, the tasks whose results it holds are passed over")
    after = traits.Any(desc="anything that must be finished first")


class _Planned:
    """A study is planned whole, to report all its problems before any fit. This hands on a part."""

    input_spec: Any = _PlannedInputSpec
    output_spec: Any = StepOutputSpec
    inputs: Any
    _results: dict[str, Any]

    def _run_interface(self, runtime: Any) -> Any:
        path = self.inputs.in_file
        if out_dir := self.inputs.out_dir:
            due = (task for task in load(path, False) if not is_done(Path(out_dir), task))
            path = save(Path(runtime.cwd, "tasks.pickle"), due)
        self._results["out_file"] = path
        return runtime


class PlannedRunDesign(_Planned, RunDesign):
    """The designs of runs, from the plan of their study."""


class PlannedGroupDesign(_Planned, GroupDesign):
    """The designs that combine runs or subjects, from the plan of their study."""
