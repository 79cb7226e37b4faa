"""A design matrix with named columns, and the contrasts that a node asks of it."""

import fnmatch
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Literal

import numpy as np

from bidslin import limits
from bidslin.design.coding import Coding
from bidslin.design.event_sizes import EventSize
from bidslin.design.events import Events
from bidslin.design.joint import Curves, Joint
from bidslin.design.variables import Variable, Variables
from bidslin.design.voxelwise import Voxelwise
from bidslin.errors import InputError
from bidslin.model.names import is_glob
from bidslin.model.schema import INTERCEPT, Node
from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array
from bidslin.stats.units import contrast_scale

Role = Literal["task", "confound", "drift"]


@dataclass(frozen=True)
class Column:
    """One regressor of a design.

    `height` is the regressor's peak for one event, or NaN if that is unknown, and `seen` the share of it
    within the run.
    """

    values: Array
    role: Role = "task"
    height: float = 1.0
    seen: float = field(default=1.0, compare=False)


@dataclass(frozen=True, eq=False)
class Design:
    """A design matrix with named columns.

    `bases` gives each convolved variable's columns and their shares, `curves` the response that these
    describe, `coding` what a formula's columns mean, and `empty` the columns that were left out for being
    zero throughout. The columns in `voxelwise` differ from voxel to voxel, and hold only a stand-in here.
    """

    columns: Mapping[str, Column]
    bases: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    empty: frozenset[str] = frozenset()
    curves: Mapping[str, Curves] = field(default_factory=dict, compare=False)
    event_sizes: Mapping[str, EventSize] = field(default_factory=dict, compare=False)
    events: Mapping[str, Events] = field(default_factory=dict, compare=False)
    coding: Coding = field(default_factory=Coding, compare=False)
    voxelwise: Voxelwise | None = None

    def __post_init__(self) -> None:
        limits.check(
            len(self.columns), limits.DESIGN_COLUMNS, "columns in a design", "Check X and its globs."
        )

    @property
    def names(self) -> list[str]:
        """The columns' names, in order."""
        return list(self.columns)

    # Only the designs in hand are remembered, since a plan can hold thousands.
    @property
    @lru_cache(maxsize=4)  # noqa: B019
    def matrix(self) -> Array:
        """The read-only matrix, of shape (observations, columns)."""
        matrix = np.array([column.values for column in self.columns.values()], dtype=float).T
        matrix.flags.writeable = False
        return matrix

    @property
    @lru_cache(maxsize=4)  # noqa: B019
    def basis(self) -> Basis:
        """The basis of the matrix's column space."""
        return Basis(self.matrix)

    @property
    @lru_cache(maxsize=4)  # noqa: B019
    def positions(self) -> Mapping[str, int]:
        """Each column's index in the matrix, by name."""
        return {name: index for index, name in enumerate(self.columns)}

    def of_role(self, *roles: Role) -> dict[str, Column]:
        """The columns that have one of these roles."""
        return {name: column for name, column in self.columns.items() if column.role in roles}

    def plus(self, columns: Mapping[str, Column]) -> "Design":
        """A copy with these columns added."""
        return replace(self, columns={**self.columns, **columns})

    def holding(self, matrix: Array) -> "Design":
        """A copy with the values of `matrix` (observations, columns), such as those at one voxel."""
        columns = {name: replace(self.columns[name], values=row) for name, row in zip(self.columns, matrix.T)}
        return replace(self, columns=columns, voxelwise=None)

    def table(self) -> dict[str, Array]:
        """The columns for a file that may be fitted again. A voxel-wise one has no values that would do."""
        unknown = self.voxelwise.columns if self.voxelwise else ()
        return {
            name: column.values * np.nan if name in unknown else column.values
            for name, column in self.columns.items()
        }

    def vector(self, weights: Mapping[str, float]) -> Array:
        """Weights by name as a vector in the columns' order."""
        vector, positions = np.zeros(len(self.columns)), self.positions
        for name, weight in weights.items():
            if name in positions:
                vector[positions[name]] = weight
        return vector


@dataclass(frozen=True)
class Contrast:
    """Weights by column name: one row, or any number for an F test.

    An F test that is `joint` hands on its effects. Above the run level, percent change is divided by
    `divisor`, and `description` says in words what is compared.
    """

    name: str
    test: str
    rows: tuple[Mapping[str, float], ...]
    joint: Joint | None = None
    divisor: float = 1.0
    description: str = field(default="", compare=False)

    @property
    def is_handed_on(self) -> bool:
        """Whether the next node can take it."""
        return self.test != "F" or self.joint is not None

    def weights(self, design: Design) -> Array:
        """The contrast vector, or for an F test the matrix of shape (rows, columns)."""
        matrix = np.array([design.vector(row) for row in self.rows])
        return matrix if self.test == "F" else matrix[0]

    def percent_weights(self, design: Design) -> Array | None:
        """Weights scaled by the regressors' heights, for percent signal change. None for an F test."""
        if self.test == "F":
            return None
        weights = self.weights(design)
        heights = np.where(weights == 0, 0, [column.height for column in design.columns.values()])
        return weights * heights / contrast_scale(weights)

    def event_sizes(self, design: Design) -> list[EventSize]:
        """The events of the columns that it weighs."""
        return [design.event_sizes[name] for name in self.rows[0] if name in design.event_sizes]

    def train_weights(self, design: Design) -> Array | None:
        """As `percent_weights`, at the heights that trains of events reach. None if there are no trains."""
        weights = self.percent_weights(design)
        if weights is None or all(size.pile_up == 1 for size in self.event_sizes(design)):
            return None
        return weights * [design.event_sizes.get(name, EventSize(0)).pile_up for name in design.columns]

    def imprecision(self, design: Design) -> float:
        """The standard error of a whole response's peak, in standard deviations of white noise.

        It is near 1 for a single event, whatever the regressors' units. An F test counts by its best row.
        Other task regressors are left aside: their collinearity is warned of, and is the user's to judge.
        """
        named = {name for row in self.rows for name in row}
        kept = {
            name: column for name, column in design.columns.items() if name in named or column.role != "task"
        }
        return self._imprecision_in(Design(kept))

    def is_within_imprecision(self, design: Design, limit: float) -> bool:
        """Whether its `imprecision` is at most `limit`."""
        # More columns can only raise an error. So the whole design, whose basis is at hand, often tells.
        return self._imprecision_in(design) <= limit or self.imprecision(design) <= limit

    def _imprecision_in(self, design: Design) -> float:
        rows = np.atleast_2d(self.weights(design))
        errors = np.linalg.norm(design.basis.express(rows), axis=1)
        peaks = np.full(len(design.columns), np.inf)
        for name in {name for row in self.rows for name in row} & design.columns.keys():
            column = design.columns[name]
            peaks[design.positions[name]] = np.abs(column.values).max() / column.seen or np.inf
        return float(np.min(errors / np.linalg.norm(rows / peaks, axis=1)))


def as_sum(weights: Mapping[str, float]) -> str:
    """Write a row of weights as a sum, such as `face - 0.5 house`."""
    terms = []
    for name, weight in weights.items():
        if weight:
            size = "" if abs(weight) == 1 else f"{abs(weight):.4g} "
            terms.append(f"{'-' if weight < 0 else '+'} {size}{name}")
    return " ".join(terms).removeprefix("+ ")


def percent_divisor(weights: Mapping[str, float], design: Design) -> float:
    """What a higher level's percent change is divided by: the sum of the positive weights.

    Only the terms of the lowest order count. A level's mean is often written as the intercept plus
    differences and slopes, and a difference as another plus an interaction: these move it to other levels,
    and do not add levels up. Names that are no columns count as levels.
    """
    coding = design.coding

    def order(name: str) -> int:
        if name == INTERCEPT:
            return -1
        if name in coding.parts:
            return len(coding.treated[name]) + list(coding.parts[name].values()).count(None)
        is_covariate = name in design.columns and not np.isin(design.columns[name].values, (0, 1)).all()
        return int(is_covariate)

    orders = {name: order(name) for name, weight in weights.items() if weight}
    return contrast_scale([weights[name] for name in orders if orders[name] == min(orders.values())])


def replace_variables(
    node: Node, variables: Variables, n_rows: int, make: Callable[[Array], Variable], place: str
) -> None:
    """Options.ReplaceVariables: a placeholder takes the values of another variable, or of a list."""
    for name, value in node.Model.Options.ReplaceVariables.items():
        in_x = any(fnmatch.fnmatchcase(name, pattern) for pattern in node.Model.X)
        in_formula = name in (node.Model.Formula or "")
        if not (in_x or in_formula):
            raise InputError(
                f"{place}: '{name}' is not in X or the Formula, so replacing it would do nothing."
            )
        is_numbers = isinstance(value, list) and all(isinstance(item, int | float) for item in value)
        if isinstance(value, str) and not is_glob(value):
            variables.delete(name)
            if variables.find([value], place):
                variables[name] = variables[value]
        elif is_numbers and len(value) == n_rows:
            variables[name] = make(np.array(value, dtype=float))
        else:
            raise InputError(
                f"{place}: '{name}' can be replaced by another variable's name, "
                f"or by a list of {n_rows} numbers. "
                "Regressors that differ from voxel to voxel are not supported here; above the run level, "
                "name a table's column of images in X or the Formula."
            )
