"""What passes along a model's edges, and what a node must hand on for the next."""

import fnmatch
from collections.abc import Sequence
from typing import Any

import numpy as np

from bidslin.dataset.entities import KNOWN, Entities, accepts, label, short
from bidslin.dataset.labels import label_among
from bidslin.design.matrix import Contrast
from bidslin.errors import InputError, listing, nearest
from bidslin.model.loading import Model
from bidslin.model.names import level_name
from bidslin.model.schema import Edge, Node
from bidslin.planning.context import NodeContext
from bidslin.tasks.fit import Effect


def rows_of(effects: Sequence[Effect]) -> list[Entities]:
    """Each effect's entities, with its contrast among them."""
    return [{**effect.entities, "contrast": label(effect.contrast)} for effect in effects]


def _filter_option(key: str, value: Any, contrasts: Sequence[str]) -> Any:
    """A value of an edge's Filter, spelled like the labels that it is compared with."""
    if isinstance(value, float | bool):
        value = level_name(float(value))
    if key == "contrast" and value != "*":
        return label_among(str(value), contrasts)
    return value


def through_edge(context: NodeContext, edge: Edge, effects: Sequence[Effect]) -> list[Effect]:
    """The effects that pass all keys of the edge's Filter."""
    if not effects:
        return []
    kept = np.ones(len(effects), bool)
    contrasts = list(dict.fromkeys(effect.contrast for effect in effects))
    for key, wanted in edge.Filter.items():
        place = f"{context.model.origin}: Edges[{context.model.spec.edges.index(edge)}].Filter"
        values = context.labels(key, rows_of(effects), place)
        options = [_filter_option(key, value, contrasts) for value in wanted]
        for typed, option in zip(wanted, options):
            if key == "contrast" and not any(accepts(key, option, value) for value in set(values)):
                raise InputError(
                    f"{place}: no contrast '{typed}' comes from '{edge.Source}'. "
                    f"{nearest(typed, {effect.contrast for effect in effects})}"
                )
        passing = np.array([accepts(short(key), options, value) for value in values])
        if not passing.any() and context.node.Level == "Dataset":
            raise InputError(
                f"{place}: no input has {key} {listing(wanted)}. "
                f"{nearest(wanted[0], set(filter(None, values)))}"
            )
        for effect, value, passes in zip(effects, values, passing):
            if value is None and not passes and key not in KNOWN:
                subject = effect.entities.get("sub")
                context.leave_out(context.notes.about(f"sub-{subject}"), f"no value of '{key}'")
        kept &= passing
    return [effect for effect, keep in zip(effects, kept) if keep]


def lets_through(edge: Edge, key: str, value: str | None, contrasts: Sequence[str] = ()) -> bool:
    """Whether an edge's Filter passes this label of one entity, or of one of the `contrasts`."""
    for name, wanted in edge.Filter.items():
        options = [_filter_option(key, option, contrasts) for option in wanted]
        if short(name) == key and not accepts(key, options, value):
            return False
    return True


def is_terminal(model: Model, node: Node, contrast: Contrast) -> bool:
    """Whether no later node takes a contrast."""
    is_passed = any(
        lets_through(edge, "contrast", label(contrast.name), [contrast.name])
        for edge, _ in model.edges_from(node)
    )
    return not (contrast.is_handed_on and is_passed)


def _in_design(node: Node, names: Sequence[str]) -> list[str]:
    """The incoming contrasts that may enter a node's design: all, unless it is made of their names alone."""
    if node.Model.Formula or node.instructions:
        return list(names)
    used: list[str] = []
    for pattern in node.Model.X:
        meant = label_among(pattern, names)
        matches = [name for name in names if label(name) == meant or fnmatch.fnmatchcase(name, pattern)]
        if not matches:
            return list(names)
        used += matches
    return used


def combined_later(model: Model, node: Node, contrasts: Sequence[Contrast]) -> tuple[str, ...]:
    """The t contrasts of one fit that a later node may combine as fixed effects."""
    combined: set[str] = set()
    for edge, following in model.edges_from(node):
        if "contrast" in following.GroupBy or (following.Level == "Dataset" and following.method != "fixed"):
            continue
        names = [contrast.name for contrast in contrasts if contrast.test != "F"]
        passed = [name for name in names if lets_through(edge, "contrast", label(name), names)]
        used = set(_in_design(following, passed))
        if len(used) > 1:
            combined |= used
    return tuple(contrast.name for contrast in contrasts if contrast.name in combined)
