"""Weighted least squares for inputs that are nested in subjects, with other weights at each feature.

Arrays are (subjects, visits, ..., features). "Subject" stands for any independent unit, such as a family, and
"visit" for any of its inputs. Subjects with fewer visits are padded with missing ones.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.higher_level.contraction import contract


class Nesting:
    """Sorts rows into (subjects, visits), given the label of each row's subject."""

    def __init__(self, labels: Array) -> None:
        self._subjects = np.unique(labels, return_inverse=True)[1]
        counts = np.bincount(self._subjects)
        self._visits = np.empty(len(labels), int)
        self._visits[np.argsort(self._subjects, kind="stable")] = np.concatenate([range(n) for n in counts])
        self.shape = (len(counts), int(counts.max()))

    def nest(self, rows: Array, missing: float = 0.0) -> Array:
        """From (rows, ...) to (subjects, visits, ...)."""
        nested = np.full((*self.shape, *rows.shape[1:]), missing)
        nested[self._subjects, self._visits] = rows
        return nested


class Whitener:
    """Removes the covariance diag(`variances`) + `shared` from each subject's visits.

    `variances` is (subjects, visits, features), and infinite for a missing visit. `shared` is the variance of
    the random intercept, (features,) or (subjects, features). The inverse has a closed form (Sherman and
    Morrison).
    """

    def __init__(self, variances: Array, shared: Array) -> None:
        self.precisions = 1 / variances
        self._roots = np.sqrt(self.precisions)
        total = self.precisions.sum(axis=1)
        # How much the intercept inflates the variance of a subject's weighted mean.
        self.inflation = 1 + shared * total
        # A subject's inverse covariance is diag(w) - coupling w w', for its precisions w.
        self.coupling = shared / self.inflation
        self._removed = shared / (self.inflation + np.sqrt(self.inflation))
        self._has_intercept = bool(shared.any())

    def _remove_mean(self, values: Array) -> None:
        if self._has_intercept:
            mean = contract("smv,smcv->scv", self._roots, values)
            mean *= self._removed[:, None]
            values -= self._roots[:, :, None] * mean[:, None]

    def whiten(self, values: Array) -> Array:
        """R times `values` (subjects, visits, columns, features), where R'R is the inverse covariance."""
        whitened = self._roots[:, :, None] * values
        self._remove_mean(whitened)
        return whitened

    def transposed(self, whitened: Array) -> Array:
        """R' times `whitened`, which is overwritten."""
        self._remove_mean(whitened)
        whitened *= self._roots[:, :, None]
        return whitened

    def gram(self, design: Array) -> Array:
        """X' V^-1 X (features, rank, rank) of a design (subjects, visits, rank) that all features share."""
        n_subjects, n_visits, rank = design.shape
        n_rows, n_features = n_subjects * n_visits, self.precisions.shape[2]
        products = (design[..., None] * design[:, :, None]).reshape(n_rows, rank * rank)
        gram = (self.precisions.reshape(n_rows, n_features).T @ products).reshape(n_features, rank, rank)
        if self._has_intercept and rank:
            sums = design.transpose(0, 2, 1) @ (self.precisions * np.sqrt(self.coupling)[:, None])
            gram -= contract("spv,sqv->pqv", sums, sums).T
        return gram


@dataclass(frozen=True)
class Directions:
    """A contrast in the coordinates of a `NestedFit`.

    It equals `lengths` (rows, rows, features) times the orthonormal `units` (rows, rank, features).
    """

    units: Array
    lengths: Array
    estimable: Array


class NestedFit:
    """A design (subjects, visits, rank), whitened and made orthonormal at each feature as `columns`."""

    def __init__(self, design: Array, whitener: Whitener) -> None:
        power, axes = np.linalg.eigh(whitener.gram(design))
        # Where inputs are missing, some directions of the design cannot be estimated.
        is_kept = power > 1e-11 * power.max(axis=1, keepdims=True, initial=0)
        self._lost = axes * ~is_kept[:, None]
        self._rotation = axes / np.sqrt(np.where(is_kept, power, np.inf))[:, None]
        self.columns = whitener.whiten(np.tensordot(design, _features_last(self._rotation), 1))

    @cached_property
    def _hat_blocks(self) -> Array:
        return contract("smpv,snpv->smnv", self.columns, self.columns)

    def apply_hat_blocks(self, values: Array) -> Array:
        """Each subject's block of the hat matrix times its `values` (subjects, visits, rows, features)."""
        _, n_visits, rank, _ = self.columns.shape
        if n_visits <= 2 * rank:
            return contract("smnv,snrv->smrv", self._hat_blocks, values)
        return contract("smpv,sprv->smrv", self.columns, contract("smpv,smrv->sprv", self.columns, values))

    def coefficients(self, whitened: Array) -> Array:
        """The coefficients (rank, components, features) of whitened data."""
        return contract("smpv,smkv->pkv", self.columns, whitened)

    def fitted(self, coefficients: Array) -> Array:
        """The whitened data that these coefficients predict."""
        return contract("smpv,pkv->smkv", self.columns, coefficients)

    def of_design(self, coefficients: Array) -> Array:
        """The same coefficients, for the columns of the design as it was given."""
        return np.einsum("vpq,qkv->pkv", self._rotation, coefficients)

    def directions(self, rows: Array) -> Directions:
        """Express contrast `rows` (rows, rank) in the coordinates of `columns`."""
        units, lengths = np.linalg.qr((rows @ self._rotation).transpose(0, 2, 1))
        # A positive diagonal keeps the sign of a t contrast.
        signs = np.where(np.einsum("vii->vi", lengths) < 0, -1, 1)[:, None]
        estimable = ((rows @ self._lost) ** 2).sum(axis=(1, 2)) <= 1e-8 * (rows**2).sum()
        return Directions(
            _features_last((units * signs).transpose(0, 2, 1)),
            _features_last(lengths.transpose(0, 2, 1) * signs),
            estimable,
        )


def _features_last(matrices: Array) -> Array:
    return np.ascontiguousarray(np.moveaxis(matrices, 0, -1))
