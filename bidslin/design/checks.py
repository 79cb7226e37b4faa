"""Checking a Stats Model as a whole, with the place in the file of all that is wrong."""

from collections import Counter
from collections.abc import Iterable
from graphlib import CycleError

from bidslin.design import transformations
from bidslin.errors import InputError, Problems, listing, nearest
from bidslin.model.formula import parse_formula
from bidslin.model.loading import Model
from bidslin.model.names import snake_keys
from bidslin.model.schema import Node, StatsModel
from bidslin.settings import LEVELS, OPTIONS
from bidslin.settings.analysis import analysis_named
from bidslin.stats.first_level.responses import response_basis


def _repeated(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def _check_graph(model: Model, problems: Problems) -> None:
    spec, where = model.spec, model.origin
    nodes = {node.Name: node for node in spec.Nodes}
    if repeated := _repeated(node.Name for node in spec.Nodes):
        problems.add(f"{where}: Nodes: the name '{repeated[0]}' is used twice. Give each node its own.")
        return
    for number, edge in enumerate(spec.edges):
        place = f"{where}: Edges[{number}]" if spec.Edges else f"{where}: Nodes[{number + 1}]"
        for end, name in (("Source", edge.Source), ("Destination", edge.Destination)):
            if name not in nodes:
                problems.add(f"{place}.{end}: there is no node '{name}'. {nearest(name, nodes)}")
                return
        source, destination = nodes[edge.Source], nodes[edge.Destination]
        if destination.Level == "Run":
            problems.add(
                f"{place}: Run node '{destination.Name}' reads images, not another node. List the Edges."
            )
        elif LEVELS.index(source.level) > LEVELS.index(destination.level):
            problems.add(
                f"{place}: leads from the {source.Level} level down to {destination.Level}. Reverse it."
            )
    try:
        model.in_order()
    except CycleError as error:
        problems.add(f"{where}: Edges: {listing(error.args[1])} form a cycle. Remove one edge.")


def _misplaced(node: Node) -> list[str]:
    """The keys that have no meaning at the node's level."""
    levels = {declared.key: declared.rule.levels for declared in OPTIONS.values() if declared.rule}
    levels["AnalysisOptions"] = levels["JointContrasts"] = levels["Analysis"]
    misplaced = []
    if node.Level == "Run" and node.Model.Type == "meta":
        misplaced.append("Type meta")
    if node.Level != "Run":
        options = node.Model.Options
        temporal = {
            "HRF": node.Model.HRF,
            "Options.HighPassFilterCutoffHz": options.HighPassFilterCutoffHz,
            "Options.LowPassFilterCutoffHz": options.LowPassFilterCutoffHz,
            "Options.Aggregate": options.Aggregate != "none",
        }
        misplaced += [key for key, value in temporal.items() if value]
    for key, allowed in levels.items():
        if key in node.options.model_fields_set and node.Level not in allowed:
            misplaced.append(f"Software.bidslin.{key}")
    return misplaced


def _check_random_term(node: Node) -> None:
    if node.Level == "Run":
        raise InputError("a random term has no meaning at the Run level. Remove it.")
    if node.method == "fixed":
        raise InputError("fixed effects have no random term. Use mixed or ols effects, or remove the term.")
    if "VarianceEstimator" in node.options.model_fields_set:
        raise InputError(
            "with a random term the standard errors come from a sandwich, so --variance-estimator has no "
            "effect. Drop it."
        )


def _check_node(model: Model, node: Node, problems: Problems) -> None:
    def refuse(key: str, problem: str) -> None:
        problems.add(f"{model.place(node, key)}: {problem}")

    for key in _misplaced(node):
        refuse("Model", f"{key} has no meaning at the {node.Level} level. Remove it.")
    if not node.Model.X and not node.Model.Formula:
        refuse("Model", "has neither X nor Formula. Name the design's columns.")
    for number, instruction in enumerate(node.instructions):
        with problems.gather(model.place(node, f"Transformations.Instructions[{number}]")):
            transformations.prepare(instruction, timed=node.Level == "Run")
    with problems.gather(model.place(node, "Model.Formula")):
        if node.Model.Formula and parse_formula(node.Model.Formula).random:
            _check_random_term(node)
    f_tests = [contrast.Name for contrast in node.Contrasts if contrast.Test == "F"]
    for name in node.options.JointContrasts:
        if name not in f_tests:
            problem = f"'{name}' is none of the node's F contrasts. {nearest(name, f_tests)}"
            refuse("Model.Software.bidslin.JointContrasts", problem)
    with problems.gather(model.place(node, "Model.HRF")):
        if node.Model.HRF:
            response_basis(node.Model.HRF.Model, 1.0, snake_keys(node.Model.HRF.Parameters))
    with problems.gather(model.place(node, "Model.Software.bidslin") if model.origin else ""):
        analysis_named(node.options.Analysis).read_options(snake_keys(node.options.AnalysisOptions))
    options = node.Model.Options
    if options.Aggregate != "none" and not (options.Mask or node.options.Atlas):
        refuse("Model.Options", "Aggregate needs regions. Give --atlas, or Options.Mask.")
    if (options.HighPassFilterCutoffHz or 0) >= (options.LowPassFilterCutoffHz or float("inf")):
        refuse("Model.Options", "the high-pass must lie below the low-pass cut-off.")
    if repeated := _repeated(contrast.Name for contrast in node.Contrasts):
        refuse("Contrasts", f"the name '{repeated[0]}' is used twice. Rename one.")


def check_model(spec: StatsModel, origin: str | None) -> Model:
    """Check a model's version, graph and nodes, and report all their problems at once."""
    model, problems = Model(spec, origin), Problems()
    if spec.BIDSModelVersion.split(".")[0] != "1":
        problems.add(f"{origin}: BIDSModelVersion: is {spec.BIDSModelVersion}; bidslin runs version 1.0.0.")
    _check_graph(model, problems)
    for node in spec.Nodes:
        _check_node(model, node, problems)
    problems.check()
    return model
