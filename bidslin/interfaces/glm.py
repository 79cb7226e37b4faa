"""Fitting and contrasts. Each takes the step before's `in_file` or ordinary files, and gives both."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, SimpleInterface, traits

from bidslin.dataset.maps import pairing
from bidslin.derivatives.names import check_names
from bidslin.derivatives.results import Result
from bidslin.derivatives.writer import write_result
from bidslin.errors import InputError
from bidslin.interfaces.base import (
    StepInputSpec,
    StepOutputSpec,
    StoredMapsInputSpec,
    budget_of,
    load_from,
    logged,
    save,
)
from bidslin.interfaces.listing import MapsSpec, list_maps
from bidslin.notes import Note, Notes
from bidslin.planning.nipype_inputs import maps as loose_groups
from bidslin.planning.nipype_inputs import runs as loose
from bidslin.planning.nipype_inputs.designs import notes_on_design, told_apart, with_design
from bidslin.settings.analysis import analysis_named, load_function
from bidslin.steps.contrasts import add_statistics
from bidslin.steps.external_maps import given_estimate, load_given, replace_estimates, write_estimates
from bidslin.tasks.plan import GroupFit, Plan, SeriesTask


class _MapsOutputSpec(StepOutputSpec, MapsSpec):
    notes = traits.List(traits.Str, desc="what this step skipped, assumed or doubted")


def _require(given: dict[str, Any], *names: str) -> None:
    if absent := [name for name in names if not given.get(name)]:
        raise InputError(f"Without in_file, {' and '.join(absent)} must be given.")


def _picked(given: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given}


def _refuse_beside_in_file(given: dict[str, Any], *names: str) -> None:
    if unused := list(_picked(given, *names)):
        raise InputError(f"{', '.join(unused)} cannot go with in_file, which already says it. Drop one.")


class _FitInputSpec(StepInputSpec):
    design_file = File(exists=True, desc="a table with a column for each regressor; it replaces in_file's")
    contrasts = traits.Dict(traits.Str, traits.Str, desc="expressions of the design's columns, by name")


class _Fit(SimpleInterface):
    """Fits the tasks of `in_file`, or one that the inputs named in `alone` describe."""

    output_spec = _MapsOutputSpec
    alone: tuple[str, ...]
    # The interface that gives its `in_file`, and the kind of task in that.
    planner: str
    kind: type

    @abstractmethod
    def plan_alone(self, given: dict[str, Any]) -> Plan:
        """Plan the fits from ordinary files, where there is no `in_file`."""

    @abstractmethod
    def function_for(self, task: Any) -> str:
        """The dotted name of the function that fits a task."""

    def _tasks(self) -> tuple[list[Any], list[Note]]:
        """The tasks to fit, and the notes on planning them here."""
        given = self.inputs.get_traitsfree()
        notes = []
        if "in_file" in given:
            _refuse_beside_in_file(given, *self.alone)
            tasks = list(load_from(self.planner, self.kind, given["in_file"], given["tidy"]))
        else:
            plan = self.plan_alone(given)
            tasks, notes = plan.fits, loose.notes_of(plan)
        if not (given.get("design_file") or given.get("contrasts")):
            return tasks, notes
        if given.get("contrasts") and len(tasks) > 1:
            raise InputError(
                f"`contrasts` would give {len(tasks)} fits the same names. Give it to GroupDesign."
            )
        path = Path(given["design_file"]) if "design_file" in given else None
        tasks = [with_design(task, path, given.get("contrasts", {})) for task in tasks]
        return tasks, [note for task in tasks for note in notes_on_design(task, notes)]

    def _run_interface(self, runtime: Any) -> Any:
        here = Path(runtime.cwd)
        budget = budget_of(self.inputs, runtime.cwd)
        out_dir = Path(self.inputs.out_dir or here)
        tasks, notes = self._tasks()
        check_names(tasks)
        records = []

        def fit(task: Any) -> Result:
            result = load_function(self.function_for(task))(task, budget, out_dir)
            records.append(write_estimates(here / "estimates", result))
            notes.extend(result.notes)
            return result

        out_file = save(here / "results.pickle", map(fit, tasks))
        self._results.update(list_maps(here / "estimates", records), out_file=out_file, notes=logged(notes))
        return runtime


class _FitRunsInputSpec(_FitInputSpec):
    bold_file = File(exists=True, desc="without in_file: the series")
    repetition_time = traits.Float(desc="without in_file: seconds")
    mask_file = File(exists=True, desc="without in_file (default: computed from the series)")
    smoothing = traits.Float(desc="without in_file: FWHM in mm (default: none)")
    noise_model = traits.Str(desc="without in_file: as --noise-model")
    scaling = traits.Enum("voxel", "grand", "none", desc="without in_file: as --scaling")


class FitRuns(_Fit):
    """Read a run once, and fit a design under its noise model.

    After `RunDesign`, a `design_file` replaces the planned design. Alone, it needs `bold_file`,
    `repetition_time`, `design_file` and `contrasts`. It gives `effect_maps`, `variance_maps`, `dof` and
    `mask_files`.
    """

    input_spec = _FitRunsInputSpec
    planner, kind = "RunDesign", SeriesTask
    alone = ("bold_file", "repetition_time", "mask_file", "smoothing", "noise_model", "scaling")

    def plan_alone(self, given: dict[str, Any]) -> Plan:
        _require(given, "bold_file", "repetition_time", "design_file", "contrasts")
        return loose.plan_bare_run(**_picked(given, *self.alone))

    def function_for(self, task: Any) -> str:
        return analysis_named(task.analysis).steps["fit"]


class _CombineInputSpec(_FitInputSpec, StoredMapsInputSpec):
    effect_maps = InputMultiObject(File(exists=True), desc="without in_file: one for each row of the design")
    variance_maps = InputMultiObject(File(exists=True), desc="without in_file: like effect_maps")
    dof = InputMultiObject(
        traits.Float, desc="without in_file: like effect_maps (default: from the sidecars)"
    )
    effects = traits.Enum("mixed", "fixed", "ols", desc="without in_file (default: mixed)")
    variance_smoothing = traits.Float(desc="without in_file: as --variance-smoothing")


class CombineEffects(_Fit):
    """Combine runs or subjects by fixed, ordinary or mixed effects.

    After `GroupDesign`, a `design_file` replaces the planned design. Alone, it needs `effect_maps` and
    `variance_maps` of one contrast, and gives their mean unless it has a `design_file` and `contrasts`.
    """

    input_spec = _CombineInputSpec
    planner, kind = "GroupDesign", GroupFit
    alone = ("effect_maps", "variance_maps", "dof", "effects", "variance_smoothing")

    def plan_alone(self, given: dict[str, Any]) -> Plan:
        _require(given, "effect_maps", "variance_maps")
        if "design_file" in given:
            _require(given, "contrasts")
        return loose_groups.plan_rows(**_picked(given, *self.alone))

    def function_for(self, task: Any) -> str:
        return "bidslin.steps.higher_level.combining.combine"


class _ContrastsInputSpec(StepInputSpec, StoredMapsInputSpec):
    effect_maps = InputMultiObject(File(exists=True), desc="one for each t contrast; they replace in_file's")
    variance_maps = InputMultiObject(File(exists=True), desc="like effect_maps")
    dof = InputMultiObject(traits.Float, desc="like effect_maps (default: in_file's, or from the sidecars)")


class ComputeContrasts(SimpleInterface):
    """Turn estimates into t, F, z and p maps.

    They come from `in_file`, from `effect_maps` and `variance_maps`, or from both: the maps then replace the
    fit's own, so that a step can change them in between.
    """

    input_spec = _ContrastsInputSpec
    output_spec = _MapsOutputSpec

    def _estimates(self, notes: Notes) -> Iterable[Result]:
        given = self.inputs.get_traitsfree()
        effects = [Path(name) for name in given.get("effect_maps", [])]
        variances = [Path(name) for name in given.get("variance_maps", [])]
        dof = list(given.get("dof", []))
        if len(variances) != len(effects) or len(dof) not in (0, len(effects)):
            raise InputError("variance_maps and dof must have an entry for each of effect_maps.")
        pairing.check_dof(dof)
        if math.inf in dof:
            raise InputError("dof has the value inf. For known variances give a large number, such as 1e6.")
        if "in_file" not in given:
            _require(given, "effect_maps")
            tasks = told_apart(list(map(given_estimate, effects, variances, dof or [None] * len(effects))))
            pairing.check_estimates(effects, variances, notes)
            check_names(tasks)
            return map(load_given, tasks)
        fits = load_from("FitRuns or CombineEffects", Result, given["in_file"], given["tidy"])
        if not effects:
            return fits
        pairing.check_estimates(effects, variances, notes)
        results = list(fits)
        if len(results) != 1:
            raise InputError(f"in_file holds {len(results)} fits, and effect_maps can replace those of one.")
        replace_estimates(results[0], effects, variances, dof)
        return results

    def _run_interface(self, runtime: Any) -> Any:
        here = Path(runtime.cwd)
        budget = budget_of(self.inputs, runtime.cwd)
        notes = Notes()
        records = []

        def complete(result: Result) -> Result:
            add_statistics(result, budget, here)
            records.append(write_result(here / "maps", result, budget.threads))
            return result

        out_file = save(here / "results.pickle", map(complete, self._estimates(notes)))
        self._results.update(list_maps(here / "maps", records), out_file=out_file, notes=logged(notes.all()))
        return runtime
