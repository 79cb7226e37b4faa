"""The workflows of the three levels. The command composes the same ones that a pipeline gets."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline import engine as pe

from bidslin.interfaces.design import GroupDesign, RunDesign
from bidslin.interfaces.glm import AnalysisStep, CombineEffects, ComputeContrasts, FitRuns
from bidslin.interfaces.listing import MAP_FIELDS, SelectMaps
from bidslin.interfaces.sinks import WriteDerivatives
from bidslin.settings.analysis import DEFAULT_ANALYSIS, analysis_named
from bidslin.tasks.fit import STATISTICS
from bidslin.tasks.higher_level import COMBINING
from bidslin.workflows.resources import PROCESS_GB, Resources

_MAPS = ["effect_maps", "variance_maps", "psc_maps", "dof"]


def interface_for(function: str) -> Any:
    """The interface that wraps the step with this dotted name."""
    public = {
        analysis_named(DEFAULT_ANALYSIS).steps["fit"]: FitRuns,
        COMBINING["fit"]: CombineEffects,
        STATISTICS: ComputeContrasts,
    }
    return public[function]() if function in public else AnalysisStep(function=function)


def level_wf(name: str, design: Any, steps: Mapping[str, str], resources: Resources, **inputs: Any) -> Any:
    """The node `design`, a node for each of the `steps`, and the sink `ds_maps`, in a row.

    All after `design` get these `inputs`.
    """
    interfaces = {step: interface_for(function) for step, function in steps.items()}
    nodes = [design]
    for step, interface in {**interfaces, "ds_maps": WriteDerivatives()}.items():
        interface.inputs.trait_set(data_gb=resources.data_gb, **inputs)
        # Only the first step holds the data.
        mem_gb = resources.mem_gb if len(nodes) == 1 else resources.light_gb
        nodes.append(pe.Node(interface, name=step, n_procs=resources.threads, mem_gb=mem_gb))
    workflow = pe.Workflow(name=name)
    workflow.connect([(before, after, [("out_file", "in_file")]) for before, after in pairwise(nodes)])
    return workflow


def listed_files_wf(
    name: str,
    fields: list[str],
    design: Any,
    steps: Mapping[str, str],
    out_dir: str | Path | None,
    threads: int,
    mem_gb: float,
) -> Any:
    """A level's workflow between an inputnode with these `fields`, and an outputnode that lists its maps."""
    inputnode = pe.Node(IdentityInterface(fields=fields, mandatory_inputs=False), name="inputnode")
    outputnode = pe.Node(IdentityInterface(fields=[*MAP_FIELDS, "notes"]), name="outputnode")
    planner, select = pe.Node(design, name="design"), pe.Node(SelectMaps(), name="select")
    resources = Resources(threads, mem_gb, max(mem_gb - 2 * PROCESS_GB, 0.01), min(mem_gb, 0.5))
    workflow = level_wf(name, planner, steps, resources, **({"out_dir": out_dir} if out_dir else {}))
    workflow.connect(
        [
            (inputnode, planner, [(field, field) for field in fields]),
            (planner, outputnode, [("notes", "notes")]),
            (workflow.get_node("ds_maps"), select, [("out_dir", "out_dir"), ("records", "records")]),
            (select, outputnode, [(field, field) for field in MAP_FIELDS]),
        ]
    )
    return workflow


def init_first_level_wf(
    *,
    contrasts: Mapping[str, str] | None = None,
    hrf: str = "spm",
    confounds: Sequence[str] = (),
    high_pass: float = 128.0,
    smoothing: float = 0.0,
    noise_model: str = "auto",
    scaling: str = "voxel",
    dummy_scans: int = 0,
    out_dir: str | Path | None = None,
    num_threads: int = 1,
    mem_gb: float = 2.0,
    name: str = "first_level_wf",
) -> Any:
    """Fit one run.

    Parameters
    ----------
    contrasts
        Expressions by name, as for `--contrast`. By default each condition, and each pair if there are few.
    hrf, confounds, high_pass, smoothing, noise_model, scaling, dummy_scans
        As the command's options of these names.
    out_dir
        The derivatives folder. By default the maps stay in the work folder.
    num_threads, mem_gb, name
        What each step may use, and the workflow's name.

    Returns
    -------
    nipype.Workflow
        Its `inputnode` takes `bold_file`, `events_file` and `repetition_time`, and optionally `mask_file`,
        `confounds_file` and `start_time`, which is otherwise read from the image's sidecars.

        Its `outputnode` has `contrasts`, `effect_maps`, `variance_maps`, `t_maps`, `z_maps`, `p_maps`,
        `psc_maps` and `dof`, each a list with an entry for each t contrast. It also has `f_contrasts`,
        `f_maps`, `design_files`, `mask_files` and `notes`, and all files by kind in `maps` and `tables`.

    Examples
    --------
    >>> workflow = init_first_level_wf(contrasts={"faces": "face - house"}, smoothing=6)
    >>> workflow.inputs.inputnode.repetition_time = 2.0
    >>> workflow.list_node_names()
    ['contrasts', 'design', 'ds_maps', 'fit', 'inputnode', 'outputnode', 'select']
    """
    design = RunDesign(
        contrasts=dict(contrasts or {}),
        hrf=hrf,
        confounds=[confounds] if isinstance(confounds, str) else list(confounds),
        high_pass=high_pass,
        smoothing=smoothing,
        noise_model=noise_model,
        scaling=scaling,
        dummy_scans=dummy_scans,
    )
    fields = ["bold_file", "events_file", "repetition_time", "mask_file", "confounds_file", "start_time"]
    steps = analysis_named(DEFAULT_ANALYSIS).steps
    return listed_files_wf(name, fields, design, steps, out_dir, num_threads, mem_gb)


def init_second_level_wf(
    *,
    effects: str = "fixed",
    variance_smoothing: float = 10.0,
    out_dir: str | Path | None = None,
    num_threads: int = 1,
    mem_gb: float = 1.0,
    name: str = "second_level_wf",
) -> Any:
    """Combine one subject's runs, contrast by contrast.

    Parameters
    ----------
    effects
        `fixed`, `mixed` or `ols`.
    variance_smoothing
        For mixed effects, the FWHM in mm by which the ratio of the variances is smoothed.
    out_dir
        The derivatives folder. By default the maps stay in the work folder.
    num_threads, mem_gb, name
        What each step may use, and the workflow's name.

    Returns
    -------
    nipype.Workflow
        Its `inputnode` takes `effect_maps` and `variance_maps`, and optionally `psc_maps` and `dof`. Each has
        an entry for each run: a file, or the first level's list. Degrees of freedom are otherwise read from
        sidecars. Its `outputnode` is that of `init_first_level_wf`.

    Examples
    --------
    >>> workflow = init_second_level_wf(effects="mixed")
    >>> type(workflow.get_node("fit").interface).__name__
    'CombineEffects'
    """
    design = GroupDesign(level="subject", effects=effects, variance_smoothing=variance_smoothing)
    return listed_files_wf(name, _MAPS, design, COMBINING, out_dir, num_threads, mem_gb)


def init_third_level_wf(
    *,
    effects: str = "mixed",
    formula: str | None = None,
    contrasts: Mapping[str, str] | None = None,
    variance_smoothing: float = 10.0,
    variance_estimator: str = "moderated",
    sandwich: bool = False,
    variance_groups: str | Sequence[str] = (),
    robust: bool = False,
    out_dir: str | Path | None = None,
    num_threads: int = 1,
    mem_gb: float = 1.0,
    name: str = "third_level_wf",
) -> Any:
    """Combine subjects, contrast by contrast.

    Parameters
    ----------
    effects, formula, contrasts
        As `--group-effects`, `--group-formula` and `--group-contrast`. By default the mean is tested.
    variance_smoothing, variance_estimator, variance_groups, sandwich, robust
        As the command's options of these names.
    out_dir
        The derivatives folder. By default the maps stay in the work folder.
    num_threads, mem_gb, name
        What each step may use, and the workflow's name.

    Returns
    -------
    nipype.Workflow
        Its `inputnode` is that of `init_second_level_wf`, with an entry for each subject. For a `formula` it
        also takes `participants_file`, and `subjects` if the file names do not give their labels. For
        repeated measures there is an entry for each session or run, named with `ses-` or `run-`. Its
        `outputnode` is that of `init_first_level_wf`.

    Examples
    --------
    >>> workflow = init_third_level_wf(formula="1 + age", contrasts={"older": "age"})
    >>> workflow.get_node("design").inputs.formula
    '1 + age'
    """
    design = GroupDesign(
        effects=effects,
        formula=formula or "",
        contrasts=dict(contrasts or {}),
        variance_smoothing=variance_smoothing,
        variance_estimator=variance_estimator,
        sandwich=sandwich,
    )
    # Inputs that stay undefined leave the node's hash, and so a pipeline's cached results, as they are.
    if variance_groups:
        design.inputs.variance_groups = (
            [variance_groups] if isinstance(variance_groups, str) else [*variance_groups]
        )
    if robust:
        design.inputs.robust = True
    return listed_files_wf(
        name, [*_MAPS, "participants_file", "subjects"], design, COMBINING, out_dir, num_threads, mem_gb
    )
