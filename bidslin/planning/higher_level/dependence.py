"""Which inputs of a higher-level fit are not independent, and which estimator allows for that."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidslin.dataset.entities import stem
from bidslin.design.joint import Curves, Joint
from bidslin.design.matrix import Contrast, Design
from bidslin.errors import InputError, listing
from bidslin.model.formula import SUBJECT, parse_formula
from bidslin.notes import Notes
from bidslin.planning.context import NodeContext
from bidslin.planning.edges import rows_of
from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array
from bidslin.stats.higher_level.nested import Nesting
from bidslin.stats.higher_level.subject_sandwich import balanced_dof
from bidslin.tasks.fit import Effect


@dataclass(frozen=True)
class Dependence:
    """The fields of a GroupFit that have these names."""

    units: tuple[str, ...] = ()
    repeated_in: str = ""
    correlated: tuple[tuple[int, ...], ...] = ()


def complete_labels(context: NodeContext, name: str, inputs: Sequence[Effect], place: str) -> tuple[str, ...]:
    """Each input's label in an entity or a table's column, which none may lack."""
    labels = context.labels(name, rows_of(inputs), place)
    lacking = [f"sub-{effect.entities.get('sub')}" for effect, label in zip(inputs, labels) if label is None]
    if lacking:
        raise InputError(
            f"{place}: {listing(dict.fromkeys(lacking))} has no value of '{name}'. Give it one, if need be "
            "one of its own, or --exclude it."
        )
    return tuple(map(str, labels))


def _is_modelled(labels: Sequence[str], design: Design) -> bool:
    """Whether the design gives each unit its own mean. One unit with several inputs is enough to tell."""
    repeated = Counter(labels).most_common(1)[0][0]
    return design.basis.spans((np.array(labels) == repeated).astype(float))


def _sets_of_one_scan(inputs: Sequence[Effect], design: Design) -> list[tuple[int, ...]]:
    """The inputs that enter the design, grouped by the scans that they were estimated from."""
    sets: dict[str, list[int]] = {}
    for index in np.flatnonzero(design.matrix.any(axis=1)).tolist():
        sets.setdefault(stem(inputs[index].entities), []).append(index)
    return [tuple(members) for members in sets.values()]


def _of_fixed_effects(inputs: Sequence[Effect], design: Design, notes: Notes) -> Dependence:
    sets = _sets_of_one_scan(inputs, design)
    shared = [[inputs[index] for index in members] for members in sets if len(members) > 1]
    unknown: list[str] = []
    for effects in shared:
        if not all(effect.has_covariance and effect.task == effects[0].task for effect in effects):
            unknown += [effect.contrast for effect in effects]
    if unknown:
        notes.warn(
            f"{listing(dict.fromkeys(unknown), 4)} come from the same scans and are correlated, but their "
            "covariance is unknown here, so they are treated as independent and p-values may be wrong. "
            "Make their contrast in the Run node"
        )
    return Dependence(correlated=tuple(sets)) if shared and not unknown else Dependence()


def find_dependence(
    context: NodeContext, inputs: Sequence[Effect], design: Design, notes: Notes
) -> Dependence:
    """Decide how a fit allows for inputs that share a subject or a scan."""
    node = context.node
    if node.method == "fixed" or not design.basis.dof:
        return _of_fixed_effects(inputs, design, notes)
    if random := node.Model.Formula and parse_formula(node.Model.Formula).random:
        return Dependence(complete_labels(context, random, inputs, context.place("Model.Formula")), random)
    subjects = tuple(effect.entities.get("sub", "") for effect in inputs)
    units, unit_name = subjects, SUBJECT
    if len(set(subjects)) == 1:
        units, unit_name = tuple(stem(effect.entities) for effect in inputs), "run"
    is_repeated = len(set(units)) < len(units)
    if inputs[0].joint:
        return Dependence(units, unit_name if is_repeated else "")
    if not is_repeated or (len(set(units)) > 1 and _is_modelled(units, design)):
        return Dependence()
    if any(len(members) > 1 for members in _sets_of_one_scan(inputs, design)):
        if len(set(units)) == 1:
            notes.warn("its inputs are contrasts of the same scans, which mixed effects treat as independent")
            return Dependence()
        notes.tell(
            f"contrasts of the same scans are correlated, so each {unit_name} has a random intercept",
            "repeated measures",
        )
        return Dependence(units, unit_name)
    if unit_name == SUBJECT:
        notes.warn(
            "subjects have several inputs each, which this design treats as independent; "
            "combine them in a Subject node, or add (1 | subject) to the formula",
            "repeated measures",
        )
    return Dependence()


def _is_too_large(weights: Array, design: Design, units: Array) -> bool:
    """Whether a test would have no degrees of freedom left."""
    rows = design.basis.express_independent(weights)
    return balanced_dof(Nesting(units), design.basis.vectors, rows) < len(rows) - 0.25


def well_supported(
    contrasts: Sequence[Contrast], design: Design, dependence: Dependence, notes: Notes
) -> list[Contrast]:
    """The contrasts that no one unit decides alone, since a sandwich cannot see that unit's variance."""
    if not dependence.units:
        return list(contrasts)
    names, units = np.unique(dependence.units, return_inverse=True)
    leverages = np.bincount(units, (design.basis.vectors**2).sum(axis=1))
    without = {names[unit]: Basis(design.matrix[units != unit]) for unit in np.flatnonzero(leverages > 0.999)}
    unit_name = dependence.repeated_in or "input"
    kept = []
    for contrast in contrasts:
        weights = contrast.weights(design)
        if alone := [name for name, basis in without.items() if not basis.estimable(weights)]:
            notes.skip(
                f"contrast '{contrast.name}' rests on {unit_name} {alone[0]} alone, so it has no error",
                "inestimable",
            )
        elif _is_too_large(weights, design, units):
            notes.skip(
                f"contrast '{contrast.name}' has too many rows for {len(names)} {unit_name}s", "inestimable"
            )
        else:
            kept.append(contrast)
    return kept


def alike(inputs: Sequence[Effect], notes: Notes) -> list[Effect]:
    """The inputs that can be combined: single effects, or else the commonest set of joint effects."""
    if not any(effect.joint for effect in inputs):
        return list(inputs)
    if len({effect.contrast for effect in inputs}) > 1:
        notes.skip("joint F contrasts pass only through nodes that group by contrast", "inestimable")
        return [effect for effect in inputs if not effect.joint]

    def kind(effect: Effect) -> tuple[object, ...]:
        if not effect.joint:
            return ()
        # An FIR's columns have the same names at every TR, but stand for other times.
        curves = effect.joint.curves
        is_fir = curves is not None and len(curves.times) > 1 and "_delay_" in effect.joint.effects[0]
        return effect.joint.effects, curves and is_fir and round(float(np.diff(curves.times).min()), 2)

    commonest = Counter(map(kind, inputs)).most_common(1)[0][0]
    for effect in inputs:
        if kind(effect) != commonest:
            notes.about(stem(effect.entities), notes.subject).skip(
                f"contrast '{effect.contrast}' tests other effects here than in the rest, as with an "
                "FIR at another TR, and was left out",
                "inestimable",
            )
    return [effect for effect in inputs if kind(effect) == commonest]


def over_joint_inputs(contrast: Contrast, inputs: Sequence[Effect]) -> Contrast:
    """A contrast of joint inputs is an F test in all their effects. One of a single row goes on."""
    joints = [effect.joint for effect in inputs if effect.joint]
    if not joints:
        return contrast
    joint = None
    if contrast.test != "F":
        members = [joint.curves for joint in joints if joint.curves]
        curves = Curves.mean(members).over(contrast.divisor) if len(members) == len(joints) else None
        joint = Joint(joints[0].effects, curves)
    description = f"{contrast.description} The test is joint over {listing(joints[0].effects, 4)}."
    return replace(contrast, test="F", joint=joint, description=description)
