"""What cannot be done with a voxel-wise covariate, because it takes one design for the whole image."""

from pathlib import Path
from typing import Any

from bidslin.corrections import corrections_that
from bidslin.design.matrix import Design
from bidslin.errors import InputError, listing
from bidslin.tasks.higher_level import PLAIN_MEAN, GroupFit

_AS_NUMBERS = "list one number for each input in place of its image"


def _covariate(design: Design) -> str:
    assert design.voxelwise is not None
    names = [f"'{name}'" for name in design.voxelwise.files]
    return f"the voxel-wise covariate{'s' if len(names) > 1 else ''} {listing(names)}"


def check_voxelwise(fit: Any, place: str) -> None:
    """Refuse a fit whose estimator would take the stand-in for the covariate."""
    if not isinstance(fit, GroupFit) or not fit.design.voxelwise:
        return
    if fit.units:
        unit = fit.repeated_in or "subject"
        cause = f"repeated measures, which have a random intercept for each {unit}"
        remedy = f"Combine each {unit}'s inputs first, give each a column as in 'subject + session'"
    elif fit.correlated:
        cause, remedy = "fixed effects over contrasts of the same scans", "Group the node by contrast"
    elif fit.method == PLAIN_MEAN:
        cause, remedy = "a subject's maps that have no variances", "Use it in the group's node"
    elif not fit.design.basis.dof:
        cause, remedy = "as many columns as inputs", "Add inputs, drop a term"
    else:
        return
    raise InputError(
        f"{place}: {_covariate(fit.design)} cannot be fitted with {cause}. {remedy}, or {_AS_NUMBERS}."
    )


def refuse_permuting(design: Design, correction: str, place: str) -> None:
    """Refuse a correction that permutes, if the design differs from voxel to voxel."""
    if design.voxelwise:
        others = corrections_that(lambda other: other.corrects and not other.permutes, "or")
        raise InputError(
            f"{place}: correction '{correction}' permutes one design for the whole image, and cannot "
            f"allow for {_covariate(design)}. Use {others}, or {_AS_NUMBERS}."
        )


def refuse_design_table(planned: Design, path: Path | None) -> None:
    """Refuse a table in place of a planned design that differs from voxel to voxel."""
    if path and planned.voxelwise:
        raise InputError(
            f"{path}: a table cannot hold {_covariate(planned)} of the planned design. Leave design_file "
            "unset, and change the formula instead."
        )
