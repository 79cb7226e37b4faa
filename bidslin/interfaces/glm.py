"""Fitting and contrasts. Each takes the step before's `in_file` or ordinary files, and gives both."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, traits

from bidslin.dataset.maps import pairing
from bidslin.derivatives.names import check_names
from bidslin.derivatives.records import Record
from bidslin.derivatives.results import Result
from bidslin.derivatives.writer import write_result
from bidslin.errors import InputError
from bidslin.images.series import Budget
from bidslin.interfaces.base import (
    MapsInputSpec,
    Step,
    StepInputSpec,
    StepOutputSpec,
    load_from,
)
from bidslin.interfaces.listing import MapsSpec, record_at
from bidslin.notes import Notes
from bidslin.planning.nipype_inputs.designs import notes_on_design, told_apart, with_design
from bidslin.planning.nipype_inputs.maps import plan_rows
from bidslin.planning.nipype_inputs.runs import plan_bare_run
from bidslin.settings.analysis import load_function
from bidslin.steps.contrasts import add_statistics
from bidslin.steps.external_maps import external_estimate, load_external, replace_estimates, write_estimates
from bidslin.tasks.first_level import SeriesTask
from bidslin.tasks.higher_level import GroupFit
from bidslin.tasks.plan import Plan


class _MapsOutputSpec(StepOutputSpec, MapsSpec):
    notes = traits.List(traits.Str, desc="what this step skipped, assumed or doubted")


def _require(inputs: dict[str, Any], *names: str) -> None:
    if absent := [name for name in names if not inputs.get(name)]:
        raise InputError(f"Without in_file, {' and '.join(absent)} must be given.")


def _picked(inputs: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: inputs[name] for name in names if name in inputs}


def _refuse_beside_in_file(inputs: dict[str, Any], *names: str) -> None:
    if unused := list(_picked(inputs, *names)):
        raise InputError(f"{', '.join(unused)} cannot go with in_file, which already says it. Drop one.")


class _FitInputSpec(StepInputSpec):
    design_file = File(exists=True, desc="a table with a column for each regressor; it replaces in_file's")
    contrasts = traits.Dict(traits.Str, traits.Str, desc="expressions of the design's columns, by name")


class _Fit(Step):
    """Fits the tasks of `in_file`, or one that the inputs named in `alone` describe."""

    output_spec = _MapsOutputSpec
    alone: tuple[str, ...]
    # The interface that gives its `in_file`, and the kind of task in that.
    planner: str
    kind: type

    @abstractmethod
    def plan_alone(self, inputs: dict[str, Any]) -> Plan:
        """Plan the fits from ordinary files, where there is no `in_file`."""

    def items(self, notes: Notes) -> Iterable[Any]:
        inputs = self.inputs.get_traitsfree()
        planning_notes = []
        if "in_file" in inputs:
            _refuse_beside_in_file(inputs, *self.alone)
            tasks = list(load_from(self.planner, self.kind, inputs["in_file"], inputs["tidy"]))
        else:
            plan = self.plan_alone(inputs)
            tasks, planning_notes = plan.fits, plan.all_notes
        if inputs.get("contrasts") and len(tasks) > 1:
            raise InputError(
                f"`contrasts` would give {len(tasks)} fits the same names. Give it to GroupDesign."
            )
        if inputs.get("design_file") or inputs.get("contrasts"):
            path = Path(inputs["design_file"]) if "design_file" in inputs else None
            tasks = [with_design(task, path, inputs.get("contrasts", {})) for task in tasks]
            planning_notes = [note for task in tasks for note in notes_on_design(task, planning_notes)]
        check_names(tasks)
        notes.add(*planning_notes)
        return tasks

    def apply(self, item: Any, budget: Budget, out_dir: Path, notes: Notes) -> Any:
        result = load_function(item.steps["fit"])(item, budget, out_dir)
        notes.add(*result.notes)
        return result

    def write_maps(self, result: Any, budget: Budget) -> Record | None:
        folder = budget.folder / "estimates"
        return record_at(folder, write_estimates(folder, result))


class _FitRunsInputSpec(_FitInputSpec):
    bold_file = File(exists=True, desc="without in_file: the series")
    repetition_time = traits.Float(desc="without in_file: seconds")
    mask_file = File(exists=True, desc="without in_file (default: computed from the series)")
    smoothing = traits.Float(desc="without in_file: FWHM in mm (default: none)")
    noise_model = traits.Str(desc="without in_file: as --noise-model")
    scaling = traits.Enum("voxel", "grand", "none", desc="without in_file: as --scaling")


class FitRuns(_Fit):
    """Read a run once, and fit a design under its noise model.

    Parameters
    ----------
    in_file
        The `out_file` of `RunDesign`.
    design_file, contrasts
        A table with a column for each regressor, and expressions of those. They replace the planned ones.
    bold_file, repetition_time, mask_file, smoothing, noise_model, scaling
        In place of `in_file`. The first two are then needed, with `design_file` and `contrasts`.

    Returns
    -------
    out_file
        The estimates, for `ComputeContrasts` or `WriteDerivatives`.
    contrasts, effect_maps, variance_maps, dof, mask_files, notes
        The t contrasts' estimates as ordinary files.

    Examples
    --------
    >>> fit = FitRuns(bold_file="bold.nii.gz", repetition_time=2.0, design_file="design.tsv")
    >>> fit.run(contrasts={"rising": "ramp"}).outputs.contrasts
    ['rising']
    """

    input_spec = _FitRunsInputSpec
    planner, kind = "RunDesign", SeriesTask
    alone = ("bold_file", "repetition_time", "mask_file", "smoothing", "noise_model", "scaling")

    def plan_alone(self, inputs: dict[str, Any]) -> Plan:
        _require(inputs, "bold_file", "repetition_time", "design_file", "contrasts")
        return plan_bare_run(**_picked(inputs, *self.alone))


class _AnalysisStepInputSpec(StepInputSpec):
    function = traits.Str(mandatory=True, desc="its dotted name; it is imported only when it runs")
    # Without it the hash would differ from that of the nodes in a user's work folder.
    skip_current = traits.Enum(False, usedefault=True)


class AnalysisStep(FitRuns):
    """One of the steps in which an analysis fits its runs or pools its subjects."""

    input_spec: Any = _AnalysisStepInputSpec
    output_spec: Any = StepOutputSpec
    items = Step.items
    write_maps = Step.write_maps

    def apply(self, item: Any, budget: Budget, out_dir: Path, notes: Notes) -> Any:
        return load_function(self.inputs.function)(item, budget, out_dir)


class _CombineInputSpec(_FitInputSpec, MapsInputSpec):
    effect_maps = InputMultiObject(File(exists=True), desc="without in_file: one for each row of the design")
    variance_maps = InputMultiObject(File(exists=True), desc="without in_file: like effect_maps")
    dof = InputMultiObject(
        traits.Float, desc="without in_file: like effect_maps (default: from the sidecars)"
    )
    effects = traits.Enum("mixed", "fixed", "ols", desc="without in_file (default: mixed)")
    variance_smoothing = traits.Float(desc="without in_file: as --variance-smoothing")


class CombineEffects(_Fit):
    """Combine runs or subjects by fixed, ordinary or mixed effects.

    Parameters
    ----------
    in_file
        The `out_file` of `GroupDesign`.
    design_file, contrasts
        A table with a row for each input, and expressions of its columns. They replace the planned ones.
    effect_maps, variance_maps, dof, effects, variance_smoothing
        In place of `in_file`: the maps of one contrast, whose mean is taken unless there is a `design_file`.

    Returns
    -------
    out_file, contrasts, effect_maps, variance_maps, dof, mask_files, notes
        As from `FitRuns`.

    Examples
    --------
    >>> effects = [f"sub-{number}_stat-effect_statmap.nii.gz" for number in range(1, 5)]
    >>> variances = [name.replace("effect", "variance") for name in effects]
    >>> CombineEffects(effect_maps=effects, variance_maps=variances, effects="ols").run().outputs.dof
    [3.0]
    """

    input_spec = _CombineInputSpec
    planner, kind = "GroupDesign", GroupFit
    alone = ("effect_maps", "variance_maps", "dof", "effects", "variance_smoothing")

    def plan_alone(self, inputs: dict[str, Any]) -> Plan:
        _require(inputs, "effect_maps", "variance_maps")
        if "design_file" in inputs:
            _require(inputs, "contrasts")
        return plan_rows(**_picked(inputs, *self.alone))


class _ContrastsInputSpec(StepInputSpec, MapsInputSpec):
    effect_maps = InputMultiObject(File(exists=True), desc="one for each t contrast; they replace in_file's")
    variance_maps = InputMultiObject(File(exists=True), desc="like effect_maps")
    dof = InputMultiObject(traits.Float, desc="like effect_maps (default: in_file's, or from the sidecars)")


class ComputeContrasts(Step):
    """Turn estimates into t, F, z and p maps.

    Parameters
    ----------
    in_file
        The `out_file` of `FitRuns` or `CombineEffects`.
    effect_maps, variance_maps, dof
        One for each t contrast. Beside `in_file` they replace the fit's own, so that a step can change them
        in between.

    Returns
    -------
    out_file
        The maps, for `WriteDerivatives`.
    t_maps, z_maps, p_maps, f_maps
        The same as ordinary files, with the other outputs of `SelectMaps`.

    Examples
    --------
    >>> maps = {f"{stat}_maps": [f"sub-1_stat-{stat}_statmap.nii.gz"] for stat in ("effect", "variance")}
    >>> len(ComputeContrasts(**maps, dof=[100]).run().outputs.z_maps)
    1
    """

    input_spec = _ContrastsInputSpec
    output_spec = _MapsOutputSpec

    def items(self, notes: Notes) -> Iterable[Result]:
        inputs = self.inputs.get_traitsfree()
        effects = [Path(name) for name in inputs.get("effect_maps", [])]
        variances = [Path(name) for name in inputs.get("variance_maps", [])]
        dof = list(inputs.get("dof", []))
        if len(variances) != len(effects) or len(dof) not in (0, len(effects)):
            raise InputError("variance_maps and dof must have an entry for each of effect_maps.")
        pairing.check_dof(dof)
        if math.inf in dof:
            raise InputError("dof has the value inf. For known variances give a large number, such as 1e6.")
        if "in_file" not in inputs:
            _require(inputs, "effect_maps")
            tasks = told_apart(list(map(external_estimate, effects, variances, dof or [None] * len(effects))))
            pairing.check_estimates(effects, variances, notes)
            check_names(tasks)
            return map(load_external, tasks)
        fits = load_from("FitRuns or CombineEffects", Result, inputs["in_file"], inputs["tidy"])
        if not effects:
            return fits
        pairing.check_estimates(effects, variances, notes)
        results = list(fits)
        if len(results) != 1:
            raise InputError(f"in_file holds {len(results)} fits, and effect_maps can replace those of one.")
        replace_estimates(results[0], effects, variances, dof)
        return results

    def apply(self, item: Any, budget: Budget, out_dir: Path, notes: Notes) -> Any:
        return add_statistics(item, budget, out_dir)

    def write_maps(self, result: Any, budget: Budget) -> Record | None:
        folder = budget.folder / "maps"
        return record_at(folder, write_result(folder, result, budget.threads))
