"""The estimates that a higher level combines."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidslin.stats.blocks import Array, Matrix, block_width, map_blocks
from bidslin.stats.higher_level.voxelwise import VoxelwiseDesign, VoxelwisePatterns
from bidslin.stats.higher_level.wls import Patterns

# A fit holds about sixteen arrays of its block's shape. With thousands of inputs, that limits the threads.
_BYTES_PER_ELEMENT = 16 * 8
_MOST_BLOCK_BYTES = 2**29


def width_for(n_inputs: int) -> int:
    """How many features a block of so many inputs has."""
    return block_width(n_inputs, 2**17)


@dataclass(frozen=True)
class Inputs:
    """Matrices (inputs, features). A variance that is not positive marks an input as missing there.

    `dof` has one column, or one for each feature. With `voxelwise` covariates, an input is also missing
    where one of its covariates is not finite.
    """

    effects: Matrix
    variances: Matrix
    dof: Matrix
    percents: Matrix | None = None
    train_percents: Matrix | None = None
    voxelwise: VoxelwiseDesign | None = None

    def in_percent(self, span: slice) -> dict[str, Array]:
        """The maps that are combined with the effects' weights, by their field in an Estimate."""
        maps = {"percent": self.percents, "train_percent": self.train_percents}
        return {
            name: np.nan_to_num(values[:, span], posinf=0, neginf=0)
            for name, values in maps.items()
            if values is not None
        }

    def block(self, span: slice) -> tuple[Array, Array, Array, Array]:
        """The effects, variances, degrees of freedom and presence of the inputs, each (inputs, features).

        A missing input has effect 0, infinite variance and no degrees of freedom.
        """
        effects = np.array(self.effects[:, span], dtype=float)
        variances = np.array(self.variances[:, span], dtype=float)
        present = (variances > 0) & np.isfinite(variances) & np.isfinite(effects)
        if self.voxelwise:
            present &= self.voxelwise.known(span)
        effects[~present] = 0
        variances[~present] = np.inf
        dof_columns = span if self.dof.shape[1] > 1 else slice(0, 1)
        dof = np.minimum(self.dof[:, dof_columns], 1e9)
        return effects, variances, dof * present, present

    def patterns(self, vectors: Array, span: slice, present: Array) -> Patterns:
        """The orthonormal design `vectors` as it applies at these features."""
        if self.voxelwise:
            return VoxelwisePatterns(self.voxelwise, vectors, span, present)
        return Patterns(vectors, present)

    def predicted(self, vectors: Array, rows: slice, coefficients: Array) -> Array:
        """What `coefficients` (rank, features) of the design `vectors` predict for some inputs' whole maps.

        It is NaN where an input lacks a voxel-wise covariate.
        """
        if self.voxelwise:
            return self.voxelwise.predicted(vectors, rows, coefficients)
        return vectors[rows] @ coefficients

    def over_blocks(
        self, work: Callable[[slice], Mapping[Any, Array]], rank: int, threads: int
    ) -> dict[Any, Array]:
        """`map_blocks`, in blocks that suit a design of this rank."""
        n_inputs, n_features = self.effects.shape
        if self.voxelwise:
            # Each feature has a design of its own, of which a fit holds about four copies.
            n_inputs += n_inputs * rank // 4
        width = width_for(n_inputs + rank**2)
        side_by_side = _MOST_BLOCK_BYTES // (_BYTES_PER_ELEMENT * n_inputs * width)
        return map_blocks(work, n_features, width, max(1, min(threads, side_by_side)))
