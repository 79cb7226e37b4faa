"""The command composes the levels' workflows, of the public interfaces, and runs prerequisites first."""

import sys

import numpy as np
import pytest
from support import assert_close

import bidslin.analyses
from bidslin import interfaces, workflows

PUBLIC = tuple(getattr(interfaces, name) for name in interfaces.__all__)


def test_the_study_has_the_nodes_of_the_public_workflows(data, tmp_path):
    data.subjects(2, runs=2)
    graph = workflows.init_bidslin_wf(
        bids_dir=data.root, out_dir=tmp_path / "out", work_dir=tmp_path / "work"
    )
    levels = {}
    for name in graph.list_node_names():
        batch, _, node = name.partition(".")
        if node:
            interface = graph.get_node(name).interface
            assert isinstance(interface, PUBLIC), name
            levels.setdefault(batch.rsplit("_", 2)[0], {})[node] = interface
    assert isinstance(levels.pop("inference")["inference"], interfaces.CorrectMaps)
    assert set(levels) == {"first_level", "second_level", "third_level"}
    for level, nodes in levels.items():
        public = getattr(workflows, f"init_{level}_wf")()
        assert {"design", "fit", "ds_maps"} <= set(nodes)
        for name, interface in nodes.items():
            assert isinstance(interface, type(public.get_node(name).interface))


TWO_STAGES = """
from dataclasses import dataclass

from bidslin.derivatives.results import Output, Result
from bidslin.settings.analysis import Analysis
from bidslin.steps.first_level.loading import load, notes_for
from bidslin.tasks.first_level import SeriesTask

ANALYSIS = Analysis(
    name="stages", summary="Map each voxel's mean, less the run's.", ignores=("contrasts", "design"),
    has_design=False, plan=f"{__name__}.plan", steps={"fit": f"{__name__}.fit"},
)


@dataclass(frozen=True, kw_only=True)
class Means(SeriesTask):
    offset: float | None = None


def plan(planner, runs, options):
    def plan_run(group):
        fields = planner.series_fields(group)
        if record := planner.context.result_of(Means(**fields | {"node": "first"}).sealed()):
            return Means(**fields, offset=record["Facts"]["Mean"])

    return planner.each_group(runs, plan_run, needs_events=False, alone=True)


def fit(task, budget, out_dir):
    series = load(task, budget, notes_for(task))
    means = series.data[:, :].mean(axis=0, dtype=float)
    output = Output(maps={"mean": means - (task.offset or 0)})
    return Result(task, series.geometry, [output], {"Mean": means.mean(), "Methods": ["Means were mapped."]})
"""


@pytest.fixture
def two_stages(tmp_path, monkeypatch):
    (tmp_path / "more").mkdir()
    (tmp_path / "more" / "stages.py").write_text(TWO_STAGES)
    monkeypatch.setattr(bidslin.analyses, "__path__", [*bidslin.analyses.__path__, str(tmp_path / "more")])
    yield
    sys.modules.pop("bidslin.analyses.stages", None)


def test_an_analysis_plans_with_the_result_of_an_earlier_task(data, two_stages):
    run = data.add()
    planned = data.fit("--analysis", "stages", "--dry-run")
    assert "1 result would be computed" in planned.text and not planned.out.exists()
    done = data.fit("--analysis", "stages")
    means = run.values.mean(axis=-1, dtype=float)
    assert_close(done.map("", "mean"), means - np.mean(means), 1e-4)
    assert "1 result to compute." in done.text
    assert "0 of 2 results to compute" in data.fit("--analysis", "stages", out=done.out).text
