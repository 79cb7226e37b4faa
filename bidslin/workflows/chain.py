"""Every workflow here is a chain of steps that ends in a sink."""

from collections.abc import Mapping
from typing import Any

from nipype.pipeline import engine as pe

from bidslin.interfaces.base import Step
from bidslin.interfaces.sinks import WriteDerivatives
from bidslin.workflows.resources import Resources

# The dotted name of each node's function.
Steps = Mapping[str, str]
STATISTICS = "bidslin.steps.contrasts.add_statistics"
HIGHER_LEVEL: Steps = {"fit": "bidslin.steps.higher_level.combining.combine"}
INFERENCE: Steps = {"inference": "bidslin.steps.inference.correcting.infer"}


def interfaces_of(steps: Steps) -> dict[str, Any]:
    return {name: Step(function=function) for name, function in steps.items()}


def add_chain(
    workflow: Any,
    interfaces: Mapping[str, Any],
    resources: Resources,
    out_dir: str | None,
    tidy: bool = False,
) -> tuple[Any, Any]:
    """Connect `interfaces` and the sink `ds_maps` in a row. Gives the first node and the sink.

    With `tidy` each step deletes what it has used up, which keeps the work folder small but ends Nipype's
    caching.
    """
    nodes: list[Any] = []
    for name, interface in {**interfaces, "ds_maps": WriteDerivatives()}.items():
        interface.inputs.trait_set(data_gb=resources.data_gb, tidy=tidy)
        if out_dir:
            interface.inputs.out_dir = out_dir
        # Only the first step holds the data.
        mem_gb = resources.light_gb if nodes else resources.mem_gb
        nodes.append(pe.Node(interface, name=name, n_procs=resources.threads, mem_gb=mem_gb))
    workflow.connect([(before, after, [("out_file", "in_file")]) for before, after in zip(nodes, nodes[1:])])
    return nodes[0], nodes[-1]
