"""Realignment as a workflow to put in another pipeline."""

from pathlib import Path
from typing import Any

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline import engine as pe

from bidslin.realign.interfaces import RUN_OUTPUTS, MakeReference, PlanRealignment, RealignRun


def init_realign_wf(
    *, out_dir: str | Path | None = None, num_threads: int = 1, mem_gb: float = 4.0, name: str = "realign_wf"
) -> Any:
    """Align one subject's raw runs to one reference, and that to the T1w image.

    Parameters
    ----------
    out_dir
        The runs are written to `derivatives/realigned` in this folder. By default that is a node's own.
    num_threads, mem_gb, name
        What each step may use, and the workflow's name.

    Returns
    -------
    nipype.Workflow
        Its `inputnode` takes `bold_files` and `repetition_time`; optionally `slice_timing`, `slice_axis`,
        `dummy_scans`, `reference_file` (a run; by default the first) and `t1w_file`. Dummy scans are
        realigned and kept, but stay out of each run's own reference and of the slice-timing correction.

        Its `outputnode` has `bold_files`, `mask_files`, `confounds_files`, `transform_files` and
        `start_times`, with an entry for each run, and the reference volume as `reference_file`.

    Examples
    --------
    >>> init_realign_wf(out_dir="results").list_node_names()
    ['inputnode', 'outputnode', 'plan', 'realign', 'reference']
    """
    inputs = [
        "bold_files",
        "repetition_time",
        "slice_timing",
        "slice_axis",
        "dummy_scans",
        "reference_file",
        "t1w_file",
    ]
    outputs = [*RUN_OUTPUTS, "start_times"]
    inputnode = pe.Node(IdentityInterface(fields=inputs, mandatory_inputs=False), name="inputnode")
    inputnode.inputs.slice_axis = 2
    inputnode.inputs.dummy_scans = 0
    plan = pe.Node(PlanRealignment(), name="plan", mem_gb=0.2)
    if out_dir is not None:
        plan.inputs.out_dir = str(Path(out_dir).absolute())
    reference = pe.Node(MakeReference(), name="reference", mem_gb=min(mem_gb, 1.0))
    realign = pe.MapNode(
        RealignRun(num_threads=num_threads), ["job"], name="realign", n_procs=num_threads, mem_gb=mem_gb
    )
    outputnode = pe.Node(IdentityInterface(fields=[*outputs, "reference_file"]), name="outputnode")
    workflow = pe.Workflow(name=name)
    workflow.connect(
        [
            (inputnode, plan, [(field, field) for field in inputs]),
            (plan, reference, [("reference", "reference"), ("out_dir", "out_dir")]),
            (plan, realign, [("jobs", "job")]),
            (reference, realign, [("out_dir", "out_dir")]),
            (reference, outputnode, [("reference_file", "reference_file")]),
            (realign, outputnode, [(field, field) for field in outputs]),
        ]
    )
    return workflow
