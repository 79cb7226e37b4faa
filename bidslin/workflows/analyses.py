"""Workflows for the further analyses, and for inference alone."""

from argparse import ArgumentTypeError
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline import engine as pe

from bidslin.errors import InputError
from bidslin.interfaces.design import AnalysisDesign
from bidslin.interfaces.inference import CorrectMaps
from bidslin.planning.nipype_inputs.runs import analysis_settings, with_absolute_paths
from bidslin.settings import values
from bidslin.settings.analysis import DEFAULT_ANALYSIS, Analysis, all_analyses, analysis_named
from bidslin.workflows.levels import listed_files_wf

_RUN_FIELDS = ["bold_files", "events_files", "repetition_time", "mask_file", "confounds_files", "metadata"]
_MAP_FIELDS = ["z_maps", "effect_maps", "variance_maps", "dof", "design_file", "mask_file"]
_CORRECTED_FIELDS = [
    "z_maps",
    "thresholded_maps",
    "corrected_p_maps",
    "cluster_tables",
    "maxima_tables",
    "means_tables",
    "notes",
]
_DOCSTRING = """{summary}

Parameters
----------
**options
    Those of `init_analysis_wf`, other than `analysis`.

Returns
-------
nipype.Workflow
    As from `init_analysis_wf`.

Examples
--------
>>> init_{name}_wf(num_threads=2).name
'{name}_wf'
"""


def init_analysis_wf(
    *,
    analysis: str,
    out_dir: str | Path | None = None,
    num_threads: int = 1,
    mem_gb: float = 2.0,
    name: str | None = None,
    **options: Any,
) -> Any:
    """Run one analysis on one subject's runs.

    Parameters
    ----------
    analysis
        As for `--analysis`.
    out_dir
        The derivatives folder. By default the maps stay in the work folder.
    num_threads, mem_gb, name
        What each step may use, and the workflow's name.
    **options
        The analysis's own options and those that act on runs, named like their flags: `cycle_period=60`.

    Returns
    -------
    nipype.Workflow
        Its `inputnode` takes `bold_files`, `events_files` and `repetition_time`, and optionally `mask_file`,
        `confounds_files` and `metadata` (fields that override the sidecars', such as `PixelSize`). A
        localizer's runs are among the files, and are known by the `task-` in their names. Its `outputnode` is
        that of `init_first_level_wf`, whose `maps` and `tables` hold all files.

    Examples
    --------
    >>> init_analysis_wf(analysis="adaptation", cycle_period=60).name
    'adaptation_wf'
    """
    analysis_settings(analysis, options)  # so that a wrong option is refused now, and not when the graph runs
    design = AnalysisDesign(analysis=analysis, options=with_absolute_paths(options))
    steps = analysis_named(analysis).steps
    return listed_files_wf(name or f"{analysis}_wf", _RUN_FIELDS, design, steps, out_dir, num_threads, mem_gb)


def _factory(analysis: Analysis) -> Callable[..., Any]:
    def factory(**options: Any) -> Any:
        return init_analysis_wf(analysis=analysis.name, **options)

    factory.__name__ = factory.__qualname__ = f"init_{analysis.name}_wf"
    factory.__doc__ = _DOCSTRING.format(summary=analysis.summary, name=analysis.name)
    return factory


def analysis_factories() -> dict[str, Callable[..., Any]]:
    """`init_<name>_wf` for each analysis but the default, whose workflow is `init_first_level_wf`."""
    factories = [_factory(analysis) for analysis in all_analyses() if analysis.name != DEFAULT_ANALYSIS]
    return {factory.__name__: factory for factory in factories}


def init_inference_wf(
    *,
    correction: str = "fdr",
    alpha: float = 0.05,
    two_sided: bool = True,
    contrasts: Mapping[str, str] | None = None,
    cluster_threshold: float | None = None,
    n_permutations: int | None = None,
    seed: int | None = None,
    tail: str = "both",
    min_cluster_size: int | None = None,
    search_mask: str | Path | Sequence[str | Path] = (),
    out_dir: str | Path | None = None,
    num_threads: int = 1,
    mem_gb: float = 1.0,
    name: str = "inference_wf",
) -> Any:
    """Correct any package's maps for the number of tests.

    Parameters
    ----------
    correction, alpha, tail, min_cluster_size, cluster_threshold, n_permutations, seed
        As the command's options of these names.
    two_sided
        False for the z maps of F tests.
    contrasts
        Expressions of the columns of `design_file`, by name.
    search_mask
        A file or a sphere such as "40,-52,-18,10", or a list of them.
    out_dir
        The derivatives folder. By default the maps stay in the work folder.
    num_threads, mem_gb, name
        What each step may use, and the workflow's name.

    Returns
    -------
    nipype.Workflow
        Its `inputnode` takes finished `z_maps`; or, which permutation needs, the subjects' `effect_maps`,
        with optionally their `variance_maps` and `dof` and a `design_file`. Either can have a `mask_file`.
        Its `outputnode` has `z_maps`, `thresholded_maps`, `corrected_p_maps`, `cluster_tables`,
        `maxima_tables`, `means_tables` and `notes`.

    Examples
    --------
    >>> init_inference_wf(correction="tfce", n_permutations=1000).list_node_names()
    ['correct', 'inputnode', 'outputnode']
    """
    areas = [search_mask] if isinstance(search_mask, str | Path) else search_mask
    try:
        search = [values.search_mask(str(area)) for area in areas]
    except ArgumentTypeError as error:
        raise InputError(f"search_mask: {error}.") from None
    optional = {
        "contrasts": dict(contrasts) if contrasts else None,
        "cluster_threshold": cluster_threshold,
        "n_permutations": n_permutations,
        "seed": seed,
        "min_cluster_size": min_cluster_size,
        "search_mask": search,
        "out_dir": str(Path(out_dir).absolute()) if out_dir else None,
    }
    interface = CorrectMaps(correction=correction, alpha=alpha, two_sided=two_sided, tail=tail)
    interface.inputs.trait_set(**{key: value for key, value in optional.items() if value is not None})
    inputnode = pe.Node(IdentityInterface(fields=_MAP_FIELDS, mandatory_inputs=False), name="inputnode")
    correct = pe.Node(interface, name="correct", n_procs=num_threads, mem_gb=mem_gb)
    outputnode = pe.Node(IdentityInterface(fields=_CORRECTED_FIELDS), name="outputnode")
    workflow = pe.Workflow(name=name)
    workflow.connect(
        [
            (inputnode, correct, [(field, field) for field in _MAP_FIELDS]),
            (correct, outputnode, [(field, field) for field in _CORRECTED_FIELDS]),
        ]
    )
    return workflow
