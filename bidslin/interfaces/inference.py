"""Correcting maps for the number of tests, whichever package made them."""

from collections.abc import Iterable
from dataclasses import replace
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

from bidslin.dataset.maps import pairing
from bidslin.derivatives.names import check_names
from bidslin.derivatives.reruns.freshness import is_done
from bidslin.derivatives.results import Result
from bidslin.errors import InputError
from bidslin.images.series import Budget
from bidslin.interfaces.base import StepInputSpec, budget_of, load, logged
from bidslin.interfaces.listing import Folder, list_maps, record_at
from bidslin.notes import Notes
from bidslin.planning.higher_level.input_maps import ASSUMED_DOF
from bidslin.planning.nipype_inputs.designs import (
    external_contrast,
    inference_on,
    notes_on_design,
    with_design,
)
from bidslin.planning.nipype_inputs.maps import plan_rows
from bidslin.planning.search_mask import check_reach, check_search_mask, parse_search_mask
from bidslin.settings import OPTIONS
from bidslin.settings.rules import PERMUTED
from bidslin.steps.contrasts import add_statistics
from bidslin.steps.external_maps import load_external, write_unit_variance
from bidslin.steps.preparation import deliver
from bidslin.tasks.inference import Inference

_OF_PERMUTATION = ("cluster_threshold", "n_permutations", "seed")
_OF_GROUPS = ("effect_maps", "variance_maps", "dof", "design_file", "contrasts", *_OF_PERMUTATION)


class _CorrectInputSpec(BaseInterfaceInputSpec):
    z_maps = InputMultiObject(File(exists=True), desc="finished maps to correct, each on its own")
    two_sided = traits.Bool(True, usedefault=True, desc="False for the z maps of F tests")
    effect_maps = InputMultiObject(File(exists=True), desc="or else one contrast's map for each subject")
    variance_maps = InputMultiObject(File(exists=True), desc="like effect_maps; without them all weigh alike")
    dof = traits.List(traits.Float, desc="like effect_maps (default: from the sidecars)")
    design_file = File(exists=True, desc="a table with a row for each of effect_maps (default: their mean)")
    contrasts = traits.Dict(traits.Str, traits.Str, desc="expressions of its columns, by name")
    mask_file = File(exists=True, desc="default: wherever the maps are finite and not 0")
    correction = traits.Enum(*OPTIONS["correction"].choices, usedefault=True)
    alpha = traits.Float(OPTIONS["alpha"].default, usedefault=True)
    tail = traits.Enum(*OPTIONS["tail"].choices, usedefault=True, desc="as --tail")
    min_cluster_size = traits.Int(desc="as --min-cluster-size")
    search_mask = traits.List(
        traits.Str, desc="as --search-mask: absolute paths, and spheres as X,Y,Z,RADIUS"
    )
    cluster_threshold = traits.Float(desc="as --cluster-threshold")
    n_permutations = traits.Int(desc="as --n-permutations")
    seed = traits.Int(desc="as --seed")
    out_dir = Folder(desc="the derivatives folder (default: this node's own)")
    num_threads = traits.Int(1, usedefault=True, nohash=True)


class _CorrectOutputSpec(TraitedSpec):
    z_maps = traits.List(File(exists=True), desc="the maps that were corrected")
    thresholded_maps = traits.List(File(exists=True), desc="z where it survives, and 0 elsewhere")
    corrected_p_maps = traits.List(File(exists=True))
    cluster_tables = traits.List(File(exists=True))
    maxima_tables = traits.List(File(exists=True))
    means_tables = traits.List(File(exists=True), desc="with a search_mask and effect_maps")
    notes = traits.List(traits.Str, desc="what was skipped, assumed or doubtful")


def _inference(fit: Any, inputs: dict[str, Any], notes: Notes) -> Inference:
    """The inference on one fit that the interface's inputs ask for."""
    names = ("correction", "alpha", "tail", "min_cluster_size", *_OF_PERMUTATION)
    task = inference_on(fit, {name: inputs[name] for name in names if name in inputs})
    search = parse_search_mask(inputs.get("search_mask", ()), lambda files: tuple(map(Path, files)))
    if search is None:
        return task
    check_search_mask(search, fit, notes)
    check_reach(search, fit, {})
    return replace(task, search_mask=search).sealed()


class CorrectMaps(SimpleInterface):
    """Threshold maps at a corrected p, and list the clusters that survive.

    Parameters
    ----------
    z_maps, two_sided
        Finished maps, which `fdr` or `bonferroni` can correct. `two_sided` is False for F tests.
    effect_maps, variance_maps, dof, design_file, contrasts
        Or else the subjects' maps, which permutation needs. The group's map is made of them first.
    mask_file, out_dir
        Where to test, and the derivatives folder.
    correction, alpha, tail, min_cluster_size, search_mask, cluster_threshold, n_permutations, seed
        As the command's options of these names.

    Returns
    -------
    z_maps, thresholded_maps, corrected_p_maps
        The maps that were corrected, z where it survives, and corrected p.
    cluster_tables, maxima_tables, means_tables, notes
        The tables of what survives, and what was assumed.

    Examples
    --------
    >>> effects = [f"sub-{number}_stat-effect_statmap.nii.gz" for number in range(1, 5)]
    >>> corrected = CorrectMaps(effect_maps=effects, correction="bonferroni").run()
    >>> corrected.outputs.cluster_tables[0].endswith("_clusters.tsv")
    True
    """

    input_spec = _CorrectInputSpec
    output_spec = _CorrectOutputSpec
    # Nipype's cache cannot know what has happened in out_dir since.
    _always_run = True

    def _correct(self, tasks: Iterable[Inference], budget: Budget, out_dir: Path, notes: Notes) -> list[Path]:
        """Correct the maps in `out_dir`, and give the paths of the new records."""
        from bidslin.steps.inference.correcting import infer

        records = []
        for task in tasks:
            result = infer(task, budget, out_dir)
            notes.add(*result.notes)
            records.append(deliver(out_dir, result, budget.threads))
        return records

    def _of_z_maps(self, inputs: dict[str, Any]) -> list[Result]:
        if unused := [name for name in _OF_GROUPS if name in inputs]:
            raise InputError(f"{', '.join(unused)} cannot go with z_maps. Drop one or the other.")
        if inputs["correction"] in PERMUTED:
            raise InputError(
                f"correction '{inputs['correction']}' permutes subjects. Give their effect_maps."
            )
        if not inputs["two_sided"] and inputs["tail"] != "both":
            raise InputError(
                "two_sided=False is for F tests, which have no tail to choose. Drop it, or tail."
            )
        for name in inputs["z_maps"]:
            pairing.check_stat(Path(name), "z")
        mask = Path(inputs["mask_file"]) if "mask_file" in inputs else None
        test = "t" if inputs["two_sided"] else "F"
        return [
            load_external(external_contrast({"z": Path(name)}, test, mask=mask)) for name in inputs["z_maps"]
        ]

    def _of_subjects(self, inputs: dict[str, Any], budget: Budget) -> list[Result]:
        from bidslin.steps.higher_level.combining import combine

        if not inputs["two_sided"]:
            raise InputError("two_sided applies to z_maps alone. For a one-sided t test, give tail.")
        effects = inputs["effect_maps"]
        variances = inputs.get("variance_maps")
        dof = inputs.get("dof")
        method = "mixed"
        if not variances:
            method = "ols"
            # The inputs' own degrees of freedom play no part here, so their absence needs no warning.
            dof = dof or [ASSUMED_DOF] * len(effects)
            variances = [
                write_unit_variance(Path(name), budget.folder / f"variance{number}")
                for number, name in enumerate(effects)
            ]
        plan = plan_rows(effects, variances, dof, mask_file=inputs.get("mask_file"), effects=method)
        (task,) = plan.fits
        notes = plan.all_notes
        if inputs.get("design_file") or inputs.get("contrasts"):
            design_file = Path(inputs["design_file"]) if "design_file" in inputs else None
            task = with_design(task, design_file, inputs.get("contrasts", {}))
            notes = notes_on_design(task, notes)
        if method == "ols" and not task.design.basis.dof:
            raise InputError(
                f"{len(effects)} effect map(s) for as many columns leave no degrees of freedom to estimate "
                "the error from. Give more subjects, or their variance_maps."
            )
        check_names([task])
        result = combine(task, budget, budget.folder)
        result.notes = [*notes, *result.notes]
        return [add_statistics(result, budget, budget.folder)]

    def _run_interface(self, runtime: Any) -> Any:
        inputs = {
            name: value for name, value in self.inputs.get_traitsfree().items() if value not in ([], {})
        }
        budget = Budget(inputs["num_threads"], folder=Path(runtime.cwd))
        out_dir = Path(inputs.get("out_dir") or runtime.cwd).absolute()
        if not (inputs.get("z_maps") or inputs.get("effect_maps")):
            raise InputError("Give z_maps, or the subjects' effect_maps.")
        fits = self._of_z_maps(inputs) if "z_maps" in inputs else self._of_subjects(inputs, budget)
        if len({fit.task.key.casefold() for fit in fits}) < len(fits):
            raise InputError("Two of z_maps would be written under one name. Give the files different names.")
        notes = Notes()
        notes.add(*(note for fit in fits for note in fit.notes))
        inferences = [_inference(fit.task, inputs, notes) for fit in fits]
        fitted = [deliver(out_dir, fit, budget.threads) for fit in fits]
        found = list_maps(
            record_at(out_dir, path) for path in self._correct(inferences, budget, out_dir, notes)
        )
        self._results.update(
            z_maps=list_maps(record_at(out_dir, path) for path in fitted)["maps"]["z"],
            thresholded_maps=found["maps"]["zThresholded"],
            corrected_p_maps=found["maps"]["pCorrected"],
            cluster_tables=found["tables"]["clusters"],
            maxima_tables=found["tables"].get("maxima", []),
            means_tables=found["tables"].get("means", []),
            notes=logged(notes.all()),
        )
        return runtime


class _PlannedInputSpec(StepInputSpec):
    skip_current = traits.Bool(False, usedefault=True, desc="pass over the tasks that out_dir already holds")


class _PlannedOutputSpec(TraitedSpec):
    records = traits.List(File(exists=True))


class PlannedCorrectMaps(CorrectMaps):
    """Correct the maps in `out_dir`, as the plan of their study says."""

    input_spec: Any = _PlannedInputSpec
    output_spec: Any = _PlannedOutputSpec

    def _run_interface(self, runtime: Any) -> Any:
        inputs, out_dir = self.inputs, Path(self.inputs.out_dir)
        tasks = load(inputs.in_file, inputs.tidy)
        due = (task for task in tasks if not (inputs.skip_current and is_done(out_dir, task)))
        records = self._correct(due, budget_of(inputs, runtime.cwd), out_dir, Notes())
        self._results["records"] = list(map(str, records))
        return runtime
