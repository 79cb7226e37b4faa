"""Draw the workflows' graphs, as they are built, for docs/graphs.md."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from nipype import Workflow

from bidslin import workflows
from bidslin.cli.simulate import main as simulate

_INTRODUCTION = """# Graphs

<!-- Drawn from the workflows by `make generated`. -->

Each box is a node, with its interface or function below its name. An arrow lists its fields.
The [API](api.md#your-own-steps) shows how to put a step of your own between two of them.
"""
_OF_THE_COMMAND = """## The command, and `init_bidslin_wf`

There is a first-level workflow for each run, a second-level one for each subject, and a third-level one for
each contrast. They are the workflows below, without the nodes that take and list a pipeline's files. A dotted
arrow says that one waits for the results that another writes. `Planned...` interfaces are subclasses that
take their part of the study's plan. `ds_maps` also does the work of `contrasts`, [for
speed](architecture.md#decisions).
"""
_MOST_FIELDS = 6


def _box(node: Any, prefix: str = "") -> str:
    function = getattr(node.inputs, "function", "")
    does = function.rpartition(".")[2] or type(node.interface).__name__
    return (
        f'{prefix}{node.name}["{node.name}<br>{does}"]'
        if does != "IdentityInterface"
        else f"{node.name}([{node.name}])"
    )


def _arrows(workflow: Any, prefix: str = "") -> Iterator[str]:
    # Nipype offers its graph only as a picture made by Graphviz.
    for source, target, link in workflow._graph.edges(data=True):
        fields = [field for field, _ in link["connect"]]
        shown = ", ".join(fields[:_MOST_FIELDS]) + (", ..." if len(fields) > _MOST_FIELDS else "")
        yield f'{prefix}{source.name} -- "{shown}" --> {prefix}{target.name}'


def _command() -> list[str]:
    """The graph that the command and `init_bidslin_wf` build for a small study."""
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        study, out_dir, work_dir = (Path(folder, name) for name in ("study", "out", "work"))
        simulate([str(study), "--subjects", "2", "--runs", "2", "--voxel-size", "16"])
        workflow = workflows.init_bidslin_wf(bids_dir=study, out_dir=out_dir, work_dir=work_dir)
    # One workflow of each kind stands for all, and the nodes that only join their outputs are left out.
    examples: dict[str, Any] = {}
    for part in workflow._graph:
        if isinstance(part, Workflow):
            examples.setdefault(_kind(part), part)
    drawing = []
    for kind, example in sorted(examples.items()):
        boxes = [_box(example.get_node(node), f"{kind}_") for node in example.list_node_names()]
        arrows = sorted(_arrows(example, f"{kind}_"))
        drawing += [f"subgraph {kind}", *(f"    {line}" for line in (*boxes, *arrows)), "end"]
    links = set()
    for source, target in workflow._graph.edges:
        if isinstance(source, Workflow):
            waiting = [target] if isinstance(target, Workflow) else workflow._graph.successors(target)
            links.update(f"{_kind(source)} -.-> {_kind(later)}" for later in waiting)
    return [*drawing, *sorted(links)]


def _kind(batch: Any) -> str:
    """Such as `first_level` for `first_level_3_wf`."""
    return batch.name.rsplit("_", 2)[0]


def _drawn(drawing: list[str]) -> list[str]:
    return ["```mermaid", "flowchart TD", *(f"    {line}" for line in drawing), "```", ""]


def page() -> str:
    lines = [_INTRODUCTION, _OF_THE_COMMAND, *_drawn(_command())]
    for name in workflows.__all__:
        if name in ("init_analysis_wf", "init_bidslin_wf"):  # their graphs depend on their arguments
            continue
        workflow = getattr(workflows, name)()
        boxes = [_box(workflow.get_node(node)) for node in workflow.list_node_names()]
        lines += [f"## `{name}`", "", *_drawn([*boxes, *sorted(_arrows(workflow))])]
    return "\n".join(lines)


if __name__ == "__main__":
    sys.stdout.write(page())
