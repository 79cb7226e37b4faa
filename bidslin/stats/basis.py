"""A design's column space: rank, estimability and collinearity."""

from collections.abc import Sequence

import numpy as np

from bidslin.errors import InputError
from bidslin.stats.blocks import Array

# Tables are often stored with six or seven digits, which hides exact dependence at that level.
_RANK_TOLERANCE = 1e-7


class Basis:
    """An orthonormal basis of a design. Columns are first brought to unit length, so units do not matter.

    Contrasts of the columns listed in `last` involve only the last vectors, which makes them cheap to solve.
    """

    def __init__(self, design: Array, last: Sequence[int] = ()) -> None:
        design = np.asarray(design, dtype=float)
        if design.ndim != 2 or not np.isfinite(design).all():
            raise InputError("The design must be a finite matrix of shape (observations, columns).")
        lengths = np.linalg.norm(design, axis=0)
        self._lengths = np.where(lengths > 0, lengths, 1.0)
        left, singular, right = np.linalg.svd(design / self._lengths, full_matrices=False)
        self.rank = int((singular > _RANK_TOLERANCE * singular.max(initial=0)).sum())
        self.vectors = np.ascontiguousarray(left[:, : self.rank])
        self.dof = len(design) - self.rank
        self._right = right[: self.rank]
        self._to_basis = self._right.T / singular[: self.rank]
        if last:
            # As Gram-Schmidt would, so that each column adds one vector to those of the columns before it.
            order = np.argsort(np.isin(np.arange(design.shape[1]), last), kind="stable")
            turn = np.linalg.qr((singular[: self.rank, None] * self._right)[:, order])[0]
            self.vectors, self._to_basis = self.vectors @ turn, self._to_basis @ turn

    def estimable(self, weights: Array) -> bool:
        """Whether a contrast is not zero, and all its rows lie in the row space of the design."""
        scaled = np.atleast_2d(weights) / self._lengths
        size = np.linalg.norm(scaled, axis=1)
        if self.rank == len(self._lengths):
            return bool(size.any() and np.isfinite(size).all())
        outside = np.linalg.norm(scaled - scaled @ self._right.T @ self._right, axis=1)
        return bool(size.any() and (outside <= 1e-5 * size).all())

    def express(self, weights: Array) -> Array:
        """Rows that give the same contrast when applied to coefficients of the basis."""
        weights = np.atleast_2d(np.asarray(weights, dtype=float))
        if weights.shape[1] != len(self._lengths):
            raise InputError(f"A contrast has {weights.shape[1]} weights for {len(self._lengths)} columns.")
        if not self.estimable(weights):
            raise InputError("A contrast is zero, or cannot be estimated because columns are collinear.")
        return weights / self._lengths @ self._to_basis

    def express_test(self, weights: Array) -> Array:
        """As `express`; the rows of an F test (a matrix) are reduced to independent ones."""
        rows = self.express(weights)
        return rows if np.ndim(weights) == 1 else Basis(rows.T).vectors.T

    def express_independent(self, weights: Array) -> Array:
        """As `express`, without the rows that follow from earlier ones. The others keep their meaning."""
        return self.express(weights)[independent_rows(weights)]

    def residual(self, series: Array) -> Array:
        """What is left of `series` (observations, ...) after a least-squares fit of the design."""
        return series - self.vectors @ (self.vectors.T @ series)

    def spans(self, column: Array) -> bool:
        """Whether `column` (observations,) is a linear combination of the design's columns."""
        return bool(np.linalg.norm(self.residual(column)) <= 1e-6 * np.linalg.norm(column))


def independent_rows(weights: Array) -> list[int]:
    """The indices of the rows that are no linear combination of earlier ones."""
    weights = np.atleast_2d(np.asarray(weights, dtype=float))
    if Basis(weights.T).rank == len(weights):
        return list(range(len(weights)))
    kept: list[int] = []
    for index in range(len(weights)):
        if Basis(weights[[*kept, index]].T).rank > len(kept):
            kept.append(index)
    return kept


def variance_inflation(design: Array, columns: list[int], basis: Basis | None = None) -> Array:
    """How many times the other columns raise the variance of each chosen column's coefficient.

    `basis` is the design's, if it is at hand.
    """
    basis = basis or Basis(design)
    spread = ((design - design.mean(axis=0)) ** 2).sum(axis=0)
    units = np.eye(design.shape[1])[columns]
    known = np.array([basis.estimable(unit) for unit in units], bool)
    factors = np.full(len(columns), np.inf)
    if known.any():
        variances = (basis.express(units[known]) ** 2).sum(axis=1)
        factors[known] = np.maximum(variances * spread[columns][known], 1.0)
    return factors
