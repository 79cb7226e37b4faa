"""A new analysis, or a new option, needs no change to any shared file."""

import json
import sys

import numpy as np
import pytest
from support import assert_close

import bidslin.analyses
from bidslin.cli.parser import build_parser
from bidslin.workflows import init_analysis_wf

RECORD = """
from dataclasses import dataclass

from bidslin.settings.analysis import Analysis
from bidslin.settings.option import analysis_option


@dataclass(frozen=True)
class Options:
    quantile: float = analysis_option("the quantile to map", kind=float, above=0, below=1, default=0.5)


ANALYSIS = Analysis(
    name="toy",
    summary="Map one quantile of each voxel's series.",
    options=Options,
    ignores=("contrasts", "design", "effects", "inference"),
    has_design=False,
    plan=f"{__name__}.work.plan",
    steps={"quantile": f"{__name__}.work.map_quantile"},
    report=f"{__name__}.work.sections",
    references={"Galton 1885": "Some results of the anthropometric laboratory."},
)
"""
WORK = """
from dataclasses import dataclass

import numpy as np

from bidslin.derivatives.results import Output, Result
from bidslin.tasks.first_level import SeriesTask
from bidslin.report.blocks import Section, Text
from bidslin.steps.first_level.loading import load, notes_for


@dataclass(frozen=True, kw_only=True)
class QuantileTask(SeriesTask):
    quantile: float


def plan(planner, runs, options):
    def plan_run(group):
        return QuantileTask(**planner.series_fields(group), quantile=options.quantile)

    return planner.each_group(runs, plan_run, needs_events=False, alone=True)


def map_quantile(task, budget, out_dir):
    series = load(task, budget, notes_for(task))
    output = Output(maps={"quantile": np.quantile(series.data[:, :], task.quantile, axis=0)})
    facts = {"Methods": [f"Quantile {task.quantile} was mapped (Galton 1885)."], "Quantile": task.quantile}
    return Result(task, series.geometry, [output], facts)


def sections(own, below, is_group):
    return [Section("Quantiles", [Text(f"Mapped: {record['Facts']['Quantile']}.") for record in own])]
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """As if the package lay in bidslin/analyses."""
    package = tmp_path / "more" / "toy"
    package.mkdir(parents=True)
    (package / "__init__.py").write_text(RECORD)
    (package / "work.py").write_text(WORK)
    monkeypatch.setattr(bidslin.analyses, "__path__", [*bidslin.analyses.__path__, str(package.parent)])
    yield
    for name in ("bidslin.analyses.toy", "bidslin.analyses.toy.work"):
        sys.modules.pop(name, None)


def test_a_toy_analysis_has_its_option_its_maps_and_its_report(one, toy):
    assert "the quantile to map (default: 0.5)" in build_parser().format_help()
    done = one.fit("--analysis", "toy", "--quantile", 0.9, "--report")
    assert_close(done.map("", "quantile"), np.quantile(one.runs[0].values, 0.9, axis=-1), 1e-6)
    page = (done.out / "sub-01.html").read_text()
    assert "Mapped: 0.9." in page and "Galton 1885. Some results" in page
    model = done.out / "model-xToy_smdl.json"
    assert json.loads(model.read_text())["Nodes"][0]["Model"]["Software"]["bidslin"] == {
        "Analysis": "toy",
        "AnalysisOptions": {"Quantile": 0.9},
    }
    assert "0 of 1" in one.fit("--model", model, out=done.out).text
    assert "--quantile 0.9 is no longer given" in one.fit("--analysis", "toy", out=done.out).text


def test_a_toy_analysis_gets_its_refusals_and_a_workflow(one, toy):
    assert "must be above 0 and below 1" in one.refusal("--analysis", "toy", "--quantile", 2)
    assert "applies to --analysis toy only" in one.refusal("--quantile", 0.2)
    assert "no effect on the toy analysis" in one.refusal("--analysis", "toy", "--hrf", "glover")
    assert "no group level" in one.refusal("--analysis", "toy", level="group")
    assert "quantile" in init_analysis_wf(analysis="toy", quantile=0.2).list_node_names()
