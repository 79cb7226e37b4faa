#!/usr/bin/env python
"""Run the public workflows as a user's pipeline would, with Nipype's cache in FOLDER/work.

    tools/pipelines.py STUDIES FOLDER

STUDIES holds the simulated datasets glm/bids, betaseries/bids and adaptation/bids.
"""

import os
import sys
from pathlib import Path
from typing import Any

from nipype import Merge, Node, Workflow, logging

from bidslin import workflows

_MAPS = ("effect_maps", "variance_maps", "psc_maps", "dof")


def _files(bids: Path, subject: str, ending: str) -> list[str]:
    return [str(path) for path in sorted(bids.rglob(f"sub-{subject}_*{ending}"))]


def _feed(pipeline: Workflow, lower: list[Any], higher: Any) -> None:
    for field in _MAPS:
        merge = Node(Merge(len(lower), no_flatten=True), name=f"{higher.name}_{field}")
        for number, workflow in enumerate(lower, 1):
            pipeline.connect(workflow, f"outputnode.{field}", merge, f"in{number}")
        pipeline.connect(merge, "out", higher, f"inputnode.{field}")


def three_levels(pipeline: Workflow, bids: Path, out_dir: Path) -> None:
    """Add the runs of three subjects, their combination, and the group with its correction."""
    subjects = []
    for subject in ("01", "02", "03"):
        runs = []
        endings = ("preproc_bold.nii.gz", "_events.tsv", "_timeseries.tsv", "_mask.nii.gz")
        for number, files in enumerate(zip(*(_files(bids, subject, ending) for ending in endings))):
            run = workflows.init_first_level_wf(
                contrasts={"diff": "face - house"}, out_dir=out_dir, name=f"run_{subject}_{number}"
            )
            fields = dict(zip(("bold_file", "events_file", "confounds_file", "mask_file"), files))
            run.inputs.inputnode.trait_set(**fields, repetition_time=2.0, start_time=0.875)
            runs.append(run)
        subjects.append(workflows.init_second_level_wf(out_dir=out_dir, name=f"subject_{subject}"))
        _feed(pipeline, runs, subjects[-1])
    group = workflows.init_third_level_wf(out_dir=out_dir)
    _feed(pipeline, subjects, group)
    inference = workflows.init_inference_wf(out_dir=out_dir / "corrected")
    pipeline.connect(group, "outputnode.z_maps", inference, "inputnode.z_maps")


def analysis(pipeline: Workflow, name: str, bids: Path, out_dir: Path) -> None:
    """Add one analysis of the first subject."""
    workflow = workflows.init_analysis_wf(analysis=name, start_time=0.875, out_dir=out_dir)
    workflow.inputs.inputnode.bold_files = _files(bids, "01", "preproc_bold.nii.gz")
    workflow.inputs.inputnode.events_files = _files(bids, "01", "_events.tsv")
    workflow.inputs.inputnode.repetition_time = 2.0
    pipeline.add_nodes([workflow])


def main(studies: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(folder)
    logging.getLogger("nipype.workflow").setLevel("ERROR")
    pipeline = Workflow(name="pipeline", base_dir=str(folder / "work"))
    three_levels(pipeline, studies / "glm" / "bids", folder / "out" / "glm")
    for name in ("betaseries", "adaptation"):
        analysis(pipeline, name, studies / name / "bids", folder / "out" / name)
    pipeline.run()


if __name__ == "__main__":
    main(*(Path(name).absolute() for name in sys.argv[1:]))
