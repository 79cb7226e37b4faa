"""Reading a Stats Model from its JSON, and writing it back."""

from dataclasses import dataclass
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import Any

from pydantic import ValidationError

from bidslin.errors import InputError
from bidslin.model.schema import INTERCEPT, Edge, Node, StatsModel
from bidslin.settings import LEVELS


@dataclass(frozen=True)
class Model:
    """A checked model. `origin` is its file, or None if options built it."""

    spec: StatsModel
    origin: str | None = None

    def place(self, node: Node, *within: str) -> str:
        """Say where a node, or a key within it, is in the model, for a message."""
        if self.origin is None:
            return f"model '{self.spec.Name}', node '{node.Name}'"
        return f"{self.origin}: " + ".".join([f"Nodes[{self.spec.Nodes.index(node)}]", *within])

    def in_order(self) -> list[Node]:
        """Sort the nodes so that each comes after those that feed it."""
        by_name = {node.Name: node for node in self.spec.Nodes}
        predecessors = {name: [edge.Source for edge in self.edges_to(node)] for name, node in by_name.items()}
        return [by_name[name] for name in TopologicalSorter(predecessors).static_order()]

    @property
    def first_nodes(self) -> list[Node]:
        """The nodes that no edge leads to: the lowest level first, and then by name."""
        fed = {edge.Destination for edge in self.spec.edges}
        first = [node for node in self.spec.Nodes if node.Name not in fed]
        return sorted(first, key=lambda node: (LEVELS.index(node.level), node.Name))

    def edges_to(self, node: Node) -> list[Edge]:
        """The edges that lead to a node."""
        return [edge for edge in self.spec.edges if edge.Destination == node.Name]

    def edges_from(self, node: Node) -> list[tuple[Edge, Node]]:
        """The edges that leave a node, each with the node that it leads to."""
        by_name = {other.Name: other for other in self.spec.Nodes}
        return [(edge, by_name[edge.Destination]) for edge in self.spec.edges if edge.Source == node.Name]

    def infers_all(self, node: Node) -> bool:
        """Whether inference is made on all of a node's contrasts.

        It is for Subject and Dataset nodes, and for a lower node that feeds nothing below the Dataset level.
        """
        if node.Level in ("Subject", "Dataset"):
            return True
        return all(following.Level == "Dataset" for _, following in self.edges_from(node))

    def infers(self, node: Node) -> bool:
        """Whether inference may be made on any of a node's contrasts. It is on all that go no further."""
        tests = [
            contrast.Test for contrast in node.Contrasts if contrast.Name not in node.options.JointContrasts
        ]
        if node.DummyContrasts:
            tests.append(node.DummyContrasts.Test)
        is_filtered = all("contrast" in edge.Filter for edge, _ in self.edges_from(node))
        return self.infers_all(node) or "F" in tests or is_filtered

    def as_json(self) -> dict[str, Any]:
        """Write the model in the standard's strict form, with required keys that the file left out."""
        data = self.spec.model_dump(exclude_unset=True, exclude_none=True)
        data["BIDSModelVersion"] = self.spec.BIDSModelVersion
        for node, spec in zip(data["Nodes"], self.spec.Nodes):
            node["Model"] |= {"Type": spec.Model.Type, "X": spec.Model.X}
            if spec.Transformations:
                node["Transformations"]["Transformer"] = spec.Transformations.Transformer
            if spec.DummyContrasts:
                node["DummyContrasts"]["Test"] = spec.DummyContrasts.Test
            _write_intercept_as_one(node["Model"], "X")
            _write_intercept_as_one(node.get("DummyContrasts", {}), "Contrasts")
            for contrast in node.get("Contrasts", []):
                _write_intercept_as_one(contrast, "ConditionList")
        return data


def edges_of(model: dict[str, Any]) -> list[dict[str, Any]]:
    """The edges of a model that is given as JSON. Without `Edges`, nodes chain in order."""
    chain = pairwise(node["Name"] for node in model["Nodes"])
    return model.get("Edges") or [{"Source": lower, "Destination": higher} for lower, higher in chain]


def first_node_of(model: dict[str, Any]) -> dict[str, Any]:
    """The first of the `first_nodes` of a model that is given as JSON."""
    fed = {edge["Destination"] for edge in edges_of(model)}
    first = [node for node in model["Nodes"] if node["Name"] not in fed]
    return min(first, key=lambda node: (LEVELS.index(node["Level"].lower()), node["Name"]))


def _write_intercept_as_one(holder: dict[str, Any], key: str) -> None:
    if key in holder:
        holder[key] = [1 if name == INTERCEPT else name for name in holder[key]]


def _path(location: tuple[int | str, ...]) -> str:
    """Spell a place in the JSON, such as `Nodes[0].Model`."""
    path = ""
    for key in location:
        path += f"[{key}]" if isinstance(key, int) else f".{key}"
    return path.lstrip(".")


def parse_spec(data: dict[str, Any], origin: str | None) -> StatsModel:
    """Check a model's JSON against the schema, and report all its problems at once."""
    where = origin or "the options"
    if old := [key for key in data if key.lower() in ("steps", "blocks")]:
        raise InputError(
            f"{where}: has '{old[0]}', the format from before BIDS Stats Models 1.0. "
            "Rewrite it with Nodes, each with Level, Name, GroupBy and Model."
        )
    try:
        return StatsModel.model_validate(data)
    except ValidationError as error:
        problems = []
        for detail in error.errors():
            place = _path(detail["loc"]) or "top level"
            if detail["type"] == "missing":
                reason = "is required. Add it."
            else:
                reason = detail["msg"].removeprefix("Value error, ")
            problems.append(f"{where}: {place}: {reason}")
        raise InputError(*problems) from None
