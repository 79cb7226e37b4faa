"""Weighted least squares with a design that differs from feature to feature."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array, Matrix, block_width, spans
from bidslin.stats.higher_level.wls import ALL, Features, Patterns


@dataclass(frozen=True)
class MapColumn:
    """A column that is `multiplier` (inputs,) times some covariates, each named with whether it is centred.

    The multiplier is 1 for a plain term, and in an interaction the product of the other factors.
    """

    multiplier: Array
    covariates: tuple[tuple[str, bool], ...]


@dataclass(frozen=True)
class VoxelwiseDesign:
    """A design (inputs, columns) whose `columns`, by position, come from `maps` (inputs, features).

    In `stand_in` these columns hold one value for each input. They only set the coordinates in which
    coefficients and contrasts are expressed, and no estimate depends on them.
    """

    stand_in: Array
    columns: Mapping[int, MapColumn]
    maps: Mapping[str, Matrix]

    def common_vectors(self) -> Array:
        """An orthonormal basis (inputs, rank) of the columns that are the same at every feature."""
        return Basis(np.delete(self.stand_in, list(self.columns), axis=1)).vectors

    def known(self, span: slice, rows: slice = ALL) -> Array:
        """(inputs, features): where an input has a value of every covariate."""
        return np.logical_and.reduce([np.isfinite(values[rows, span]) for values in self.maps.values()])

    @cached_property
    def _centres(self) -> dict[str, Array]:
        """Each covariate's mean (features,). As with any covariate, all inputs that have values count."""
        n_inputs, n_features = next(iter(self.maps.values())).shape
        centres = {name: np.zeros(n_features) for name in self.maps}
        for span in spans(n_features, block_width(n_inputs, 2**17)):
            known = self.known(span)
            for name, values in self.maps.items():
                total = np.where(known, values[:, span], 0).sum(axis=0, dtype=float)
                centres[name][span] = total / np.maximum(known.sum(axis=0), 1)
        return centres

    def _values(self, column: MapColumn, rows: slice, span: slice) -> Array:
        """A column (inputs, features) for some inputs and features, with NaN where it is unknown."""
        product = column.multiplier[rows, None]
        for name, is_centred in column.covariates:
            values = np.array(self.maps[name][rows, span], float)
            values[np.isinf(values)] = np.nan
            product = product * (values - self._centres[name][span] if is_centred else values)
        return product

    def matrices(self, span: slice) -> Array:
        """The design (features, inputs, columns), with 0 for unknown values."""
        values = {position: self._values(column, ALL, span) for position, column in self.columns.items()}
        matrices = np.repeat(self.stand_in[None], next(iter(values.values())).shape[1], axis=0)
        for position, column in values.items():
            matrices[:, :, position] = np.nan_to_num(column).T
        return matrices

    def predicted(self, vectors: Array, rows: slice, coefficients: Array) -> Array:
        """As `Inputs.predicted`."""
        lengths = np.maximum(np.linalg.norm(self.stand_in, axis=0), 1e-300)
        of_columns = np.linalg.pinv(vectors.T @ self.stand_in / lengths) / lengths[:, None] @ coefficients
        ordinary = [position for position in range(len(lengths)) if position not in self.columns]
        total = self.stand_in[rows, ordinary] @ of_columns[ordinary]
        for position, column in self.columns.items():
            total += self._values(column, rows, ALL) * of_columns[position]
        return total


class VoxelwisePatterns(Patterns):
    """`Patterns` of a `design` at the features of `span`, in the coordinates of its stand-in's `vectors`.

    It has no `vectors` itself, so that nothing can fit the stand-in by mistake.
    """

    def __init__(self, design: VoxelwiseDesign, vectors: Array, span: slice, present: Array) -> None:
        lengths = np.maximum(np.linalg.norm(design.stand_in, axis=0), 1e-300)
        scaled = design.stand_in / lengths
        self._to_columns = vectors.T @ scaled
        if not np.allclose(vectors @ self._to_columns, scaled, atol=1e-5):
            raise ValueError("The vectors are no basis of the design that has the voxel-wise covariates.")
        from_columns = np.linalg.pinv(self._to_columns)
        # The change of coordinates that makes the stand-in orthonormal, so a contrast's rows hold everywhere.
        self._matrices = design.matrices(span) @ (from_columns / lengths[:, None])
        self.present, self.count = present, present.sum(axis=0)

        values, directions = np.linalg.eigh(self.gram(present.astype(float)))
        is_lost = values < np.maximum(1e-9, 1e-13 * values[:, -1:])
        self.lost = (directions * is_lost[:, None, :]) @ directions.transpose(0, 2, 1)
        self.residual_dof = (self.count - (~is_lost).sum(axis=1)).astype(float)
        # Estimability is judged on the columns themselves: in the basis, a slope whose stand-in hardly varies
        # is nearly at right angles to what is lost. Lost directions come first, so QR keeps their span.
        self._partial = is_lost.any(axis=1)
        turned = np.linalg.qr(from_columns @ directions[self._partial])[0]
        self._lost_columns = turned * is_lost[self._partial][:, None, :]

    def _at(self, features: Features, n_features: int) -> Array:
        matrices = self._matrices[features]
        if len(matrices) != n_features:
            raise ValueError("The design differs from feature to feature: say which `features` these are.")
        return matrices

    def gram(self, weights: Array, features: Features = ALL) -> Array:
        matrices = self._at(features, weights.shape[1])
        return (matrices * weights.T[:, :, None]).transpose(0, 2, 1) @ matrices

    def coefficients(self, inverse: Array, weights: Array, values: Array, features: Features = ALL) -> Array:
        sums = (weights * values).T[:, None, :] @ self._at(features, len(inverse))
        return np.einsum("vij,vj->vi", inverse, sums[:, 0])

    def fitted(self, coefficients: Array, features: Features = ALL) -> Array:
        return (self._at(features, len(coefficients)) @ coefficients[:, :, None])[:, :, 0].T

    def leverages(self, inverse: Array, weights: Array, features: Features = ALL) -> Array:
        matrices = self._at(features, len(inverse))
        return weights * np.einsum("vni,vni->nv", matrices @ inverse, matrices)

    def estimable(self, rows: Array) -> Array:
        weights = rows @ self._to_columns
        missed = ((weights @ self._lost_columns) ** 2).sum(axis=2)
        is_estimable = np.ones(len(self.count), bool)
        is_estimable[self._partial] = (missed <= 1e-8 * (weights**2).sum(axis=1)).all(axis=1)
        return is_estimable
