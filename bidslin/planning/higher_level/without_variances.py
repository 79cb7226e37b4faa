"""How effects that have no variances are combined: by plain means in a subject, and least squares above."""

from collections.abc import Sequence
from dataclasses import replace

from bidslin.design.matrix import Contrast, Design
from bidslin.errors import InputError
from bidslin.notes import Notes
from bidslin.planning.context import NodeContext
from bidslin.tasks.fit import Effect
from bidslin.tasks.higher_level import PLAIN_MEAN


def method_for(context: NodeContext, inputs: Sequence[Effect], design: Design, notes: Notes) -> str:
    """The node's own method, or the one that these inputs allow. One that was asked for is never replaced."""
    node = context.node
    if all(effect.has_variance for effect in inputs):
        return node.method
    is_group = node.Level == "Dataset" or len({effect.entities.get("sub") for effect in inputs}) > 1
    if node.options.Effects in ("mixed", "fixed") or (is_group and node.method == "fixed"):
        if context.model.origin:
            remedy = f"Give node '{node.Name}' the Type glm, and ask for no Effects but ols"
        else:
            remedy = f"Drop {'--group-effects' if is_group else '--run-effects'}"
        raise InputError(
            f"node '{node.Name}': {node.method} effects need a variance for each input, and these maps have "
            f"none. {remedy}, or give the variance maps."
        )
    for_all = notes.about("", notes.subject)
    if not is_group:
        for_all.tell("the effect maps have no variances, so a subject's are averaged plainly, and not tested")
        return PLAIN_MEAN
    if not design.basis.dof:
        raise InputError(
            f"node '{node.Name}', contrast '{inputs[0].contrast}': without variance maps a test needs more "
            f"inputs than the design has columns, and there are only {len(inputs)}. Add subjects."
        )
    say = for_all.tell if node.options.Effects else for_all.warn
    say("the effect maps have no variances, so subjects are combined by ordinary least squares")
    return "ols"


def untested(contrasts: Sequence[Contrast], notes: Notes) -> list[Contrast]:
    """The contrasts of a plain mean, which are only handed on."""
    kept = []
    for contrast in contrasts:
        if contrast.test == "F":
            notes.skip(
                f"contrast '{contrast.name}' is an F test, which needs variances within a subject",
                "inestimable",
            )
        else:
            kept.append(replace(contrast, test="pass"))
    return kept
