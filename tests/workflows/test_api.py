"""The public API. These names and signatures are a promise."""

import inspect
import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import nibabel as nib
import pytest
from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline import engine as pe
from support import Call, assert_close, write_table

from bidslin.workflows import init_bidslin_wf, init_first_level_wf, init_second_level_wf, init_third_level_wf


def outputs(workflow, folder, **inputs):
    workflow.base_dir = str(folder)
    workflow.inputs.inputnode.trait_set(**inputs)
    return next(node for node in workflow.run().nodes if node.name == "select").result.outputs


def test_the_three_workflows_equal_the_command_line(data, tmp_path):
    data.subjects(4, 2)
    table = write_table(
        data.root / "participants.tsv", {"participant_id": ["04", "03", "02", "01"], "age": [61, 20, 33, 47]}
    )
    expected = data.fit(
        "-s",
        4,
        "--contrast",
        "d=a - b",
        "--contrast",
        "f=a; b",
        "--group-formula",
        "1 + age",
        "--group-contrast",
        "slope=age",
        level="group",
    )
    runs = []
    for number, files in enumerate(data.runs):
        loose = {
            name: str(
                getattr(files, name).rename(
                    tmp_path / f"{name}{number}{''.join(getattr(files, name).suffixes)}"
                )
            )
            for name in ("bold", "events", "mask", "confounds")
        }
        workflow = init_first_level_wf(contrasts={"d": "a - b", "f": "a; b"}, smoothing=4)
        runs.append(
            outputs(
                workflow,
                tmp_path / f"run{number}",
                repetition_time=2,
                **{f"{name}_file": path for name, path in loose.items()},
            )
        )
    assert (runs[0].contrasts, runs[0].f_contrasts, runs[0].dof) == (
        ["d"],
        ["f"],
        [expected.sidecar("d", of="sub-01*run-1")["DegreesOfFreedom"]],
    )

    def gathered(found):
        return {
            name: [getattr(each, name) for each in found]
            for name in ("effect_maps", "variance_maps", "psc_maps")
        }

    subjects = [
        outputs(init_second_level_wf(), tmp_path / f"subject{n}", **gathered(runs[2 * n : 2 * n + 2]))
        for n in range(4)
    ]
    third = init_third_level_wf(formula="1 + age", contrasts={"slope": "age"}, out_dir=tmp_path / "kept")
    group = outputs(
        third,
        tmp_path / "group",
        participants_file=str(table),
        subjects=["01", "02", "03", "04"],
        **gathered(subjects),
    )
    assert group.contrasts == ["d_slope"] and Path(group.z_maps[0]).is_relative_to(tmp_path / "kept")
    for stat in ("z", "psc"):
        assert_close(
            nib.load(getattr(group, f"{stat}_maps")[0]).get_fdata(),
            expected.map("dSlope", stat, "dataset"),
            1e-6,
        )


@pytest.mark.slow
def test_a_first_level_joins_another_workflow_and_needs_no_mask(one, tmp_path):
    files, outer = one.runs[0], pe.Workflow("outer", str(tmp_path))
    source = pe.Node(IdentityInterface(fields=["bold", "events"]), "source")
    source.inputs.trait_set(bold=str(files.bold), events=str(files.events))
    first = init_first_level_wf(confounds=["none"], out_dir=tmp_path / "maps")
    first.inputs.inputnode.repetition_time = 2
    outer.connect([(source, first, [("bold", "inputnode.bold_file"), ("events", "inputnode.events_file")])])
    outer.config["execution"] = {"poll_sleep_duration": 0.05}
    outer.run("MultiProc", {"n_procs": 2, "memory_gb": 4})
    assert (
        Call(tmp_path / "maps", 0, "").map("a", "t") == one.fit("--confounds", "none").map("a", "t")
    ).all()


def test_the_whole_app_as_one_workflow(data, tmp_path):
    data.subjects(2, 2)
    init_bidslin_wf(bids_dir=data.root, out_dir=tmp_path / "wf", work_dir=tmp_path / "work").run()
    assert Call(tmp_path / "wf", 0, "").maps() == data.fit(level="group").maps()


@pytest.mark.parametrize("package", ["stats", "interfaces", "workflows"])
def test_the_docs_list_exactly_the_public_names(package):
    module, page = (
        import_module(f"bidslin.{package}"),
        (Path(__file__).parents[2] / "docs" / "api.md").read_text(),
    )
    section = page.split(f"## `bidslin.{package}`")[1].split("\n## ")[0]
    assert set(re.findall(r"^\| `(\w+)", section, re.MULTILINE)) == set(module.__all__)
    for name in module.__all__ if package != "interfaces" else ():
        for parameter in inspect.signature(getattr(module, name)).parameters:
            assert parameter in section


def test_help_loads_nothing_heavy_and_nipype_never_checks_for_updates():
    code = """
import sys
from bidslin.cli.main import build_parser
build_parser().format_help()
assert not {"numpy", "nipype", "pydantic"} & set(sys.modules)
import bidslin.workflows
bidslin.workflows.init_first_level_wf()
assert "etelemetry" not in sys.modules
"""
    subprocess.run(
        [sys.executable, "-c", code],
        check=True,
        env={key: value for key, value in os.environ.items() if "NO_ET" not in key},
    )
