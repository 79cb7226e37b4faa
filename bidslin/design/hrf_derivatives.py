"""Which of the derivatives that Convolve makes enter a design: as the standard says, those that it names."""

from collections.abc import Collection
from fnmatch import fnmatchcase

from bidslin.design.variables import Variables
from bidslin.errors import listing
from bidslin.model.schema import Node

_KINDS = ("derivative", "dispersion")


def _is_tested(variable: str, column: str, node: Node) -> bool:
    """Whether a contrast needs this derivative of a variable: by name, or in a test of the whole response."""
    patterns = []
    for contrast in node.Contrasts:
        names = [str(name) for name in contrast.ConditionList]
        if contrast.Name in node.options.JointContrasts and any(
            fnmatchcase(variable, name) for name in names
        ):
            return True
        patterns += names
    if node.DummyContrasts:
        patterns += [str(name) for name in node.DummyContrasts.Contrasts or ()]
    for pattern in patterns:
        if pattern == column or (fnmatchcase(column, pattern) and not fnmatchcase(variable, pattern)):
            return True
    return False


def leave_out_unnamed_derivatives(node: Node, variables: Variables, named: Collection[str]) -> None:
    """Take out of the `named` variables' bases the derivatives that are neither named nor tested."""
    left_out, tested = [], []
    for name in named:
        for kind in _KINDS:
            column = f"{name}_{kind}"
            if column not in variables.bases.get(name, ()) or column in named:
                continue
            if _is_tested(name, column, node):
                tested.append(column)
                continue
            left_out.append(column)
            del variables.bases[name][column]
            variables.curves.pop(name, None)
    if tested:
        variables.notes.tell(f"{listing(tested, 4)}: added to the design, as a contrast needs them")
    if not left_out:
        return
    variables.notes.warn(
        f"{listing(left_out, 4)}: made by Convolve, but left out of the design. "
        "To fit them, name them in X or the Formula"
    )
    # The methods text names the response functions, and must not claim a derivative that no column has.
    kept = [column for name in named for column in variables.bases.get(name, ())]
    for kind in _KINDS:
        if not any(column.endswith(f"_{kind}") for column in kept):
            variables.responses = {response.replace(f" + {kind}", "") for response in variables.responses}
