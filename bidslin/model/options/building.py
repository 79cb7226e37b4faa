"""Command-line options as a Stats Model, one for each task."""

import glob
import itertools
from collections.abc import Sequence
from pathlib import Path

from bidslin.dataset.entities import label
from bidslin.dataset.tables.confounds import DEFAULT
from bidslin.errors import InputError
from bidslin.model.contrast_text import is_f_test, parse_contrast
from bidslin.model.formula import SUBJECT, Formula, parse_formula
from bidslin.model.loading import edges_of
from bidslin.model.names import is_glob, spelled_effect
from bidslin.model.options.run_contrasts import Json, contrast_json
from bidslin.model.options.task_events import TaskEvents
from bidslin.model.options.titles import ALL_CONDITIONS
from bidslin.settings import LEVELS, Settings
from bidslin.settings.analysis import DEFAULT_ANALYSIS, analysis_named
from bidslin.stats.first_level.responses import response_basis

HIGH_PASS_SECONDS = 128.0
# A covariance grows with the square of this, so a larger test that nobody asked for stays with its run.
_MOST_ROWS_BY_DEFAULT = 8


def _handed_on(settings: Settings, contrasts: list[Json]) -> list[str]:
    """The F contrasts whose effects go on to the subject and the group."""
    n_functions = len(response_basis(settings.hrf or "spm", 1.0, dict(settings.hrf_parameter)))
    names = []
    for contrast in contrasts:
        is_default = contrast["Name"] == ALL_CONDITIONS and not settings.contrast
        is_large = len(contrast["Weights"]) * n_functions > _MOST_ROWS_BY_DEFAULT
        if contrast["Test"] == "F" and not (is_default and is_large):
            names.append(contrast["Name"])
    return names


def _run_node(settings: Settings, events: TaskEvents, contrasts: list[Json]) -> Json:
    """Build the Run node: a regressor for each condition and each modulator's slope, and an intercept."""
    # A model reads its names as patterns, and these must match only themselves.
    slopes = [glob.escape(column) if is_glob(column) else column for column in events.all_slopes().values()]
    modelled = ["trial_type.*", *slopes]
    model: Json = {"Type": "glm", "X": [*modelled, 1]}
    if analysis_named(settings.analysis).has_design:
        cutoff = HIGH_PASS_SECONDS if settings.high_pass is None else settings.high_pass
        model["HRF"] = {"Variables": modelled, "Model": settings.hrf or "spm"}
        if settings.hrf_parameter:
            model["HRF"]["Parameters"] = dict(settings.hrf_parameter)
        model["Options"] = {"HighPassFilterCutoffHz": 1 / cutoff if cutoff else 0}
        model["Software"] = {"bidslin": {"Confounds": list(settings.confounds or [DEFAULT])}}
    node: Json = {"Level": "Run", "Name": "run", "GroupBy": ["run", "session", "subject"], "Model": model}
    if slopes:
        node["Transformations"] = [
            {"Name": "Split", "Input": events.modulators, "By": ["trial_type"]},
            {"Name": "Demean", "Input": slopes},
        ]
    if contrasts:
        node["Contrasts"] = contrasts
    if contrasts and (joint := _handed_on(settings, contrasts)):
        model.setdefault("Software", {}).setdefault("bidslin", {})["JointContrasts"] = joint
    return node


def _averaging(level: str, group_by: list[str], kind: str) -> Json:
    """Build an intercept-only node, which tests the mean of its inputs."""
    model = {"Type": kind, "X": [1]}
    return {
        "Level": level,
        "Name": level.lower(),
        "GroupBy": group_by,
        "Model": model,
        "DummyContrasts": {"Test": "t"},
    }


def _term_tests(formula: Formula) -> list[Json]:
    """An F test of each main effect and interaction."""
    tests = []
    for term in formula.terms:
        if term:
            name = "_by_".join(name for factor in term for name in factor.names) + "_effect"
            spelled = f"effect({':'.join(factor.text for factor in term)})"
            tests.append(contrast_json(name, [{spelled: 1.0}], "F"))
    # `age` and `I(age ** 2)` would share a name.
    names = [test["Name"] for test in tests]
    return [test for test in tests if names.count(test["Name"]) == 1]


def _group_contrast(name: str, text: str) -> Json:
    rows = parse_contrast(text)
    is_f = is_f_test(text) or all(map(spelled_effect, rows[0]))
    return contrast_json(name, rows, "F" if is_f else None)


def dataset_node(formula: str | None, contrasts: Sequence[tuple[str, str]]) -> Json:
    """Build the group-level node: a one-sample t test, unless a formula or contrasts are given."""
    node = _averaging("Dataset", ["contrast"], "glm")
    if formula:
        parsed = parse_formula(formula)
        has_intercept = () in parsed.terms
        node["Model"]["Formula"] = formula
        node["Model"]["X"] = [1, *parsed.names] if has_intercept else parsed.names
        if parsed.random and (tests := _term_tests(parsed)):
            node["Contrasts"] = tests
    if contrasts:
        del node["DummyContrasts"]
        node["Contrasts"] = [_group_contrast(name, text) for name, text in contrasts]
    return node


def _kept_apart(formula: str | None) -> str | None:
    """The level whose results a group formula takes as repeated measures: "Run", "Session" or None."""
    parsed = parse_formula(formula) if formula else None
    if parsed is None or not parsed.random:
        return None
    if "run" in parsed.names:
        return "Run"
    return "Session" if parsed.random == SUBJECT or "session" in parsed.names else None


def _edge(source: str, destination: str) -> Json:
    return {"Source": source, "Destination": destination}


def _append_group(model: Json, group: Json, origin: Path | None) -> Json:
    """Add `group` after the model's top node, with a Subject node between them unless that is one."""
    edges = edges_of(model)
    ends = [node for node in model["Nodes"] if node["Name"] not in {edge["Source"] for edge in edges}]
    top_level = max((node["Level"] for node in ends), key=lambda level: LEVELS.index(level.lower()))
    top, *rivals = (node for node in ends if node["Level"] == top_level)
    if rivals:
        raise InputError(
            f"{origin}: ends in both '{top['Name']}' and '{rivals[0]['Name']}', so it is unclear which the "
            "group should combine. Add a Dataset node and its edge, and give the model with --model."
        )
    added = [group]
    if top_level != "Subject":
        added.insert(0, _averaging("Subject", ["subject", "contrast"], "meta"))
    extended = model | {"Nodes": [*model["Nodes"], *added]}
    if model.get("Edges"):
        links = itertools.pairwise(node["Name"] for node in (top, *added))
        extended["Edges"] = [*edges, *itertools.starmap(_edge, links)]
    return extended


def _feed_apart(model: Json, group: Json, level: str, origin: Path | None) -> Json:
    """Lead a continued model's runs or sessions to its group, past the node that pools them."""
    nodes = list(model["Nodes"])
    edges = edges_of(model)
    by_name = {node["Name"]: node for node in nodes}

    def feeding(node: Json) -> Json | None:
        into = [edge for edge in edges if edge["Destination"] == node["Name"]]
        is_plain = len(into) == 1 and not into[0].get("Filter")
        return by_name[into[0]["Source"]] if is_plain else None

    pooling = feeding(group)
    if pooling is None or pooling["Level"] != "Subject" or "session" in pooling["GroupBy"]:
        return model
    source = feeding(pooling)
    is_mean = pooling["Model"].get("X") == [1] and not pooling["Model"].get("Formula")
    if source is None or not is_mean or pooling.get("Contrasts"):
        raise InputError(
            f"{origin}: node '{pooling['Name']}' does more than average a subject's results, so they cannot "
            "be kept apart for --group-formula. Edit the model, and give it with --model."
        )
    edges = [edge for edge in edges if edge["Destination"] != group["Name"]]
    beside = [by_name[edge["Destination"]] for edge in edges if edge["Source"] == source["Name"]]
    if level == "Session" and (sessions := [node for node in beside if node["Level"] == "Session"]):
        source = sessions[0]
    elif level == "Session" and source["Level"] == "Run":
        name = "session" if "session" not in by_name else "visit"
        edges.append(_edge(source["Name"], name))
        source = pooling | {"Level": "Session", "Name": name, "GroupBy": [*pooling["GroupBy"], "session"]}
        nodes.insert(nodes.index(pooling), source)
    return model | {"Nodes": nodes, "Edges": [*edges, _edge(source["Name"], group["Name"])]}


def _pool_again(model: Json, group: Json) -> Json:
    """Lead a continued model's Subject node to its group, in place of the runs or sessions."""
    pooling = [node["Name"] for node in model["Nodes"] if node["Level"] == "Subject"]
    if len(pooling) != 1 or not model.get("Edges"):
        return model
    edges = [
        edge | {"Source": pooling[0]} if edge["Destination"] == group["Name"] else edge
        for edge in model["Edges"]
    ]
    return model | {"Edges": edges}


def with_group(model: Json, settings: Settings) -> Json:
    """Give a continued model the options' group design, adding a group level if it has none."""
    before = [node["Model"].get("Formula") for node in model["Nodes"] if node["Level"] == "Dataset"]
    model = _with_group_design(model, settings)
    if not settings.group_formula:
        return model
    (group,) = (node for node in model["Nodes"] if node["Level"] == "Dataset")
    level = _kept_apart(settings.group_formula)
    if before and _kept_apart(before[0]) not in (None, level):
        model = _pool_again(model, group)
    return _feed_apart(model, group, level, settings.model) if level else model


def _with_group_design(model: Json, settings: Settings) -> Json:
    designed = dataset_node(settings.group_formula, settings.group_contrast)
    groups = [node for node in model["Nodes"] if node["Level"] == "Dataset"]
    if not groups:
        return _append_group(model, designed, settings.model)
    for group in groups:
        group["Model"].get("Software", {}).get("bidslin", {}).pop("GroupName", None)
    if not (settings.group_formula or settings.group_contrast):
        return model
    if len(groups) > 1:
        raise InputError(
            f"{settings.model}: has {len(groups)} Dataset nodes, so it is unclear which --group-formula or "
            "--group-contrast should change. Edit the model, and give it with --model."
        )
    (group,) = groups
    if settings.group_formula:
        group["Model"]["Formula"] = designed["Model"]["Formula"]
        group["Model"]["X"] = designed["Model"]["X"]
    for key in ("Contrasts", "DummyContrasts"):
        group.pop(key, None)
        if key in designed:
            group[key] = designed[key]
    return model


def model_from_options(
    settings: Settings, task: str | None, events: TaskEvents, contrasts: list[Json]
) -> Json:
    """Build the Stats Model of one task, with the levels that its analysis has."""
    analysis = analysis_named(settings.analysis)
    nodes = [_run_node(settings, events, contrasts)]
    edges = []
    if kind := analysis.combines_runs:
        apart = _kept_apart(settings.group_formula)
        if settings.level == "session" or apart == "Session":
            nodes.append(_averaging("Session", ["subject", "session", "contrast"], kind))
        # Stored maps that go to the group one by one need no pooling beside that.
        if not (apart and settings.from_maps and settings.level == "dataset"):
            nodes.append(_averaging("Subject", ["subject", "contrast"], kind))
        if apart or settings.level == "session":
            # Sessions are a side branch: a subject's result still combines the runs themselves.
            edges = [_edge("run", node["Name"]) for node in nodes[1:]]
            edges.append(_edge((apart or "Subject").lower(), "dataset"))
        nodes.append(dataset_node(settings.group_formula, settings.group_contrast))
    elif analysis.pooling:
        nodes.append(_averaging("Dataset", ["task"], "glm"))
    name = task or "maps"
    if analysis.name != DEFAULT_ANALYSIS:
        name += f" {analysis.name}"
    model: Json = {
        "Name": label(name),
        "BIDSModelVersion": "1.0.0",
        "Input": {"task": [task]} if task else {},
        "Nodes": nodes,
    }
    if edges:
        model["Edges"] = edges
    return model
