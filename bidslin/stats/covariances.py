"""A small covariance matrix at every feature: how it is stored, and what is computed from it."""

import numpy as np

from bidslin.stats.blocks import Array

# A pivot below this share of its variance is rounding error.
_SINGULAR = 1e-10


def packed_indices(size: int) -> tuple[Array, Array]:
    """The rows and columns that are stored: the main diagonal first, then each diagonal below it."""
    rows, columns = np.tril_indices(size)
    order = np.argsort(rows - columns, kind="stable")
    return rows[order], columns[order]


def pack(covariance: Array) -> Array:
    """From (size, size, features) to (size (size + 1) / 2, features)."""
    return covariance[packed_indices(len(covariance))]


def unpack(packed: Array) -> Array:
    """The inverse of `pack`."""
    size = int(np.sqrt(2 * len(packed)))
    rows, columns = packed_indices(size)
    covariance = np.empty((size, size, packed.shape[1]), packed.dtype)
    covariance[rows, columns] = covariance[columns, rows] = packed
    return covariance


def variances_of_sums(weights: Array, packed: Array) -> Array:
    """The variances (sums, features) of sums of the effects, with `weights` (sums, effects)."""
    rows, columns = packed_indices(weights.shape[1])
    products = weights[:, rows] * weights[:, columns] * np.where(rows == columns, 1, 2)
    return np.maximum(products.astype(packed.dtype) @ packed, 0)


def product(left: Array, right: Array) -> Array:
    """The matrix product at each feature, of (rows, inner, features) and (inner, columns, features)."""
    return np.einsum("ijv,jkv->ikv", left, right)


def inverse(covariance: Array) -> Array:
    """The inverse of positive definite matrices (size, size, features), by Gauss-Jordan elimination."""
    result = covariance.astype(float)
    for step in range(len(result)):
        pivot, column = result[step, step].copy(), result[:, step].copy()
        column[step] = 0
        result[:, step] = 0
        result[step, step] = 1
        result[step] /= pivot
        result -= column[:, None] * result[step]
    return result


def wald_statistic(values: Array, covariance: Array) -> Array:
    """v' C^-1 v for `values` (size, ...) and `covariance` (size, size, ...); 0 where that is singular.

    Gaussian elimination takes all features at once, and is much faster than a solver for each.
    """
    least = _SINGULAR * np.einsum("ii...->i...", covariance)
    total = np.zeros(values.shape[1:])
    is_regular = np.ones(values.shape[1:], bool)
    for step in range(len(values)):
        is_regular &= covariance[0, 0] > least[step]
        pivot = np.where(is_regular, covariance[0, 0], np.inf)
        total += values[0] ** 2 / pivot
        slopes = covariance[1:, 0] / pivot
        values = values[1:] - slopes * values[0]
        covariance = covariance[1:, 1:] - slopes[:, None] * covariance[0, 1:]
    return np.where(is_regular, total, 0)
