"""Planning from loose files, for pipelines that have no BIDS folder."""

from abc import abstractmethod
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
from bidslin.interfaces.base import StoredMapsInputSpec, logged, save
from bidslin.planning.nipype_inputs import maps as loose_groups
from bidslin.planning.nipype_inputs import runs as loose
from bidslin.tasks.plan import GroupFit, Plan, RunFit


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
    def plan(self, given: dict[str, Any]) -> Plan:
        """Make the plan from the inputs that are set."""

    def give_designs(self, fits: list[Any], folder: Path) -> None:
        """Write the designs as tables, where the interface has outputs for them."""

    def _run_interface(self, runtime: Any) -> Any:
        plan = self.plan(self.inputs.get_traitsfree())
        names.check_names(plan.tasks)
        self._results["notes"] = logged(loose.notes_of(plan))
        self._results["out_file"] = save(Path(runtime.cwd, "tasks.pickle"), plan.fits)
        self.give_designs(plan.fits, Path(runtime.cwd))
        return runtime


def _write_design(fit: RunFit | GroupFit, folder: Path) -> str:
    path = folder / names.output(fit, "", "design", ".tsv").name
    write_text(path, table_text({name: column.values for name, column in fit.design.columns.items()}))
    return str(path)


class _RunDesignInputSpec(BaseInterfaceInputSpec):
    bold_file = File(exists=True, mandatory=True)
    events_file = File(exists=True, mandatory=True)
    repetition_time = traits.Float(mandatory=True, desc="seconds")
    start_time = traits.Float(
        0.0, usedefault=True, desc="the time within a volume that slices were corrected to"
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
    """The design and contrasts of one run, from its events and confounds."""

    input_spec = _RunDesignInputSpec
    output_spec = _RunDesignOutputSpec

    def plan(self, given: dict[str, Any]) -> Plan:
        return loose.plan_run(**given)

    def give_designs(self, fits: list[Any], folder: Path) -> None:
        self._results["design_file"] = _write_design(fits[0], folder)


class _GroupDesignInputSpec(StoredMapsInputSpec):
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


class GroupDesign(_Design):
    """The design and contrasts that combine runs or subjects, for each incoming contrast."""

    input_spec = _GroupDesignInputSpec
    output_spec = _GroupDesignOutputSpec

    def plan(self, given: dict[str, Any]) -> Plan:
        return loose_groups.plan_group(**given)

    def give_designs(self, fits: list[Any], folder: Path) -> None:
        self._results["design_files"] = [_write_design(fit, folder) for fit in fits]


class _AnalysisDesignInputSpec(BaseInterfaceInputSpec):
    analysis = traits.Str(mandatory=True)
    options = traits.Dict(traits.Str, traits.Any, usedefault=True, desc="named like their flags")
    bold_files = InputMultiObject(File(exists=True), mandatory=True)
    events_files = InputMultiObject(File(exists=True))
    confounds_files = InputMultiObject(File(exists=True))
    repetition_time = traits.Float(mandatory=True, desc="seconds")
    mask_file = File(exists=True)
    metadata = traits.Dict(traits.Str, traits.Any, desc="further fields of the images' sidecars")


class AnalysisDesign(_Design):
    """The tasks of one analysis for one subject's runs."""

    input_spec = _AnalysisDesignInputSpec

    def plan(self, given: dict[str, Any]) -> Plan:
        return loose.plan_analysis(**given)
