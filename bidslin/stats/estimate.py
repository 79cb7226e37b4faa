"""The one type that every level of the analysis speaks."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from bidslin.stats.blocks import Array


@dataclass(frozen=True)
class Estimate:
    """One contrast at every feature.

    A t contrast has `effect` and `variance`; an F contrast has `f` and `numerator_dof`.
    `percent` is the change for one event, and `train_percent` that for a train of them.
    `dof` is one number, or one for each feature where they differ.

    An F contrast that is handed on also has its rows' `effects` (rows, features) and their packed
    `covariance`. It has a `partial_r_square` where that does not follow from F and its degrees of freedom.
    """

    dof: float | Array
    effect: Array | None = None
    variance: Array | None = None
    percent: Array | None = None
    f: Array | None = None
    numerator_dof: int | None = None
    partial_r_square: Array | None = None
    effects: Array | None = None
    covariance: Array | None = None
    train_percent: Array | None = None

    @classmethod
    def from_maps(
        cls, maps: Mapping[Any, Array], contrast: Any, numerator_dof: int | None, **more: Any
    ) -> "Estimate":
        """Gather one contrast from maps that are keyed by (contrast, field)."""
        names = [field.name for field in fields(cls)]
        found = {name: maps[contrast, name] for name in names if (contrast, name) in maps}
        return cls(numerator_dof=numerator_dof, **found, **more)


def with_one_dof(estimate: Estimate) -> Estimate:
    """A map of degrees of freedom that is the same everywhere becomes a number."""
    dof = np.asarray(estimate.dof)
    return replace(estimate, dof=float(dof[0])) if np.ptp(dof) <= 1e-9 * dof[0] else estimate
