"""Weighted least squares with one design, and other weights and missing inputs at each feature."""

import numpy as np

from bidslin.stats.blocks import Array

Features = Array | slice
ALL = slice(None)


class Patterns:
    """Which directions of an orthonormal design the inputs present at each feature can estimate.

    Methods that are given only some of the features must be told which, since a subclass's design varies.
    """

    def __init__(self, vectors: Array, present: Array) -> None:
        self.vectors, self.present = vectors, present
        rank = vectors.shape[1]
        self.products = (vectors[:, :, None] * vectors[:, None, :]).reshape(len(vectors), rank * rank)
        self.count = present.sum(axis=0)
        # Projectors onto what is lost; adding them makes every Gram matrix invertible.
        self.lost = np.zeros((present.shape[1], rank, rank))
        self._partial = partial = self.count < len(vectors)
        values, directions = np.linalg.eigh(self.gram(present[:, partial].astype(float)))
        self.lost[partial] = (directions * (values < 1e-9)[:, None, :]) @ directions.transpose(0, 2, 1)
        self.residual_dof = self.count - rank + np.rint(np.einsum("vii->v", self.lost))

    def gram(self, weights: Array, features: Features = ALL) -> Array:
        """X'WX (features, rank, rank), for `weights` (inputs, features)."""
        rank = self.vectors.shape[1]
        return (weights.T @ self.products).reshape(weights.shape[1], rank, rank)

    def inverse(self, weights: Array, features: Features = ALL) -> Array:
        """A generalised inverse of each feature's weighted Gram matrix."""
        size = np.maximum(weights.max(axis=0), 1e-100)[:, None, None]
        gram = self.gram(weights, features) + self.lost[features] * size
        return 1 / gram if gram.shape[1] == 1 else np.linalg.inv(gram)

    def coefficients(self, inverse: Array, weights: Array, values: Array, features: Features = ALL) -> Array:
        """The weighted least-squares coefficients (features, rank) of `values` (inputs, features)."""
        return np.einsum("vij,vj->vi", inverse, (weights * values).T @ self.vectors)

    def fitted(self, coefficients: Array, features: Features = ALL) -> Array:
        """The values (inputs, features) that `coefficients` (features, rank) predict."""
        return self.vectors @ coefficients.T

    def residuals(self, inverse: Array, weights: Array, values: Array, features: Features = ALL) -> Array:
        """The unweighted residuals (inputs, features) of the weighted fit."""
        return values - self.fitted(self.coefficients(inverse, weights, values, features), features)

    def leverages(self, inverse: Array, weights: Array, features: Features = ALL) -> Array:
        """(inputs, features): each input's share in its own fitted value."""
        return weights * (self.products @ inverse.reshape(len(inverse), self.products.shape[1]).T)

    def estimable(self, rows: Array) -> Array:
        """Whether contrast `rows` (rows, rank) can be estimated at each feature."""
        missed = np.einsum("vij,ij->v", self.lost[self._partial], rows.T @ rows)
        is_estimable = np.ones(len(self.count), bool)
        is_estimable[self._partial] = missed <= 1e-8 * (rows**2).sum()
        return is_estimable
