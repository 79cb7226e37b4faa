"""Generalised least squares for a block of voxels, each with its own autoregressive noise."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array
from bidslin.stats.first_level import ar_kernels
from bidslin.stats.first_level.ar_kernels import LANES

_ROUNDING = 1e-10


def trimmed(rows: Array) -> Array:
    """Contrast `rows` (rows, rank) without the first columns, where all are zero but for rounding."""
    is_used = np.abs(rows) > _ROUNDING * np.abs(rows).max(axis=1, keepdims=True)
    return (rows * is_used)[:, is_used.any(axis=0).argmax() :]


def lagged_grams(left: Array, right: Array, bounds: Array, order: int) -> Array:
    """Matrices G with left' W right = sum over i <= j of a_i a_j G[.., (i, j)], exactly, edges included."""
    firsts, seconds = np.triu_indices(order + 1)
    grams = np.zeros((left.shape[1], right.shape[1], len(firsts)))
    for start, stop in pairwise(bounds):
        for pair, (i, j) in enumerate(zip(firsts, seconds)):
            early, late = slice(start + i, stop - j), slice(start + j, stop - i)
            grams[..., pair] += left[early].T @ right[late]
            if i != j:
                grams[..., pair] += left[late].T @ right[early]
    return grams


class Solver:
    """What all voxels share: the basis and its lagged Gram matrices, in single and double precision."""

    def __init__(self, basis: Basis, bounds: Array, order: int) -> None:
        self.basis, self.bounds, self.order = basis, bounds, order
        self.pairs = np.triu_indices(order + 1)
        grams = lagged_grams(basis.vectors, basis.vectors, bounds, order)[np.tril_indices(basis.rank)]
        self.grams = {size: grams.astype(f"f{size}") for size in (4, 8)}
        self.vectors = {size: basis.vectors.astype(f"f{size}") for size in (4, 8)}
        phases = np.outer(np.linspace(0, np.pi, 4 * order + 2), np.arange(order + 1))
        self._waves = np.array([np.cos(phases), np.sin(phases)])

    def least_squares(self, series: Array) -> tuple[Array, Array]:
        """The OLS coefficients (rank, voxels) of the basis, and the residuals (time, voxels)."""
        vectors = self.vectors[series.itemsize]
        coefficients = vectors.T @ series
        fit = vectors @ coefficients
        return coefficients, np.subtract(series, fit, out=fit)

    def needs_double(self, filters: Array) -> bool:
        """Whether some filter removes a frequency so nearly that single precision would lose three digits."""
        cosines, sines = self._waves @ filters
        least_gain = np.sqrt((cosines * cosines + sines * sines).min(axis=0))
        return bool((np.abs(filters).sum(axis=0) > 32 * least_gain).any())


@dataclass(frozen=True)
class Tested:
    """Contrast rows tested in one block.

    `effects` is (rows, voxels). `whitened` (rows, entries, voxels) holds the `trimmed` rows after
    `Block.whiten`.
    """

    effects: Array
    whitened: Array
    residual_variance: Array

    @property
    def variances(self) -> Array:
        """The variance of each effect, (rows, voxels)."""
        return np.einsum("mkv,mkv->mv", self.whitened, self.whitened) * self.residual_variance

    @property
    def covariance(self) -> Array:
        """The covariance of the effects, (voxels, rows, rows)."""
        rows = np.ascontiguousarray(self.whitened.transpose(2, 0, 1))
        return rows @ rows.transpose(0, 2, 1) * self.residual_variance[:, None, None]

    @property
    def packed_covariance(self) -> Array:
        """The same, diagonal by diagonal, as `covariances.pack` gives it."""
        rows = self.whitened
        diagonals = [
            np.einsum("mkv,mkv->mv", rows[lag:], rows[: len(rows) - lag]) for lag in range(len(rows))
        ]
        return np.vstack(diagonals) * self.residual_variance

    @property
    def f(self) -> Array:
        """The F statistic (voxels,): the effects' mean square once Gram-Schmidt has made them independent."""
        units, effects = np.array(self.whitened), np.array(self.effects)
        for row, unit in enumerate(units):
            overlap = np.einsum("mkv,kv->mv", units[:row], unit)
            unit -= np.einsum("mv,mkv->kv", overlap, units[:row])
            length = np.sqrt(np.einsum("kv,kv->v", unit, unit))
            unit /= length
            effects[row] = (effects[row] - (overlap * effects[:row]).sum(axis=0)) / length
        return (effects**2).mean(axis=0) / self.residual_variance


class Block:
    """The fit of some voxels. Contrast rows are in the coordinates of `Basis.express`.

    GLS is solved as a correction to OLS, on its residuals. The correction is no larger than the noise, so
    single precision is enough for it however large the signal.
    """

    def __init__(self, solver: Solver, series: Array, filters: Array) -> None:
        if series.itemsize == 4 and solver.needs_double(filters):
            series = series.astype(float)
        self.series, self.filters = series, filters.astype(series.dtype)
        self._vectors = solver.vectors[series.itemsize]
        self._rank, self._width = solver.basis.rank, series.shape[1]
        self._ols, residuals = solver.least_squares(series)
        self.pair_weights = self.filters[solver.pairs[0]] * self.filters[solver.pairs[1]]
        self._factors = None
        self.weighted = residuals
        if solver.order:
            self.weighted = ar_kernels.apply_precision(residuals, self.filters, solver.bounds)
            self._factors = solver.grams[series.itemsize] @ self._in_lanes(self.pair_weights)
            ar_kernels.cholesky(self._factors, solver.basis.rank)
        self._scores = self.whiten((self._vectors.T @ self.weighted)[None])[0]
        total = np.einsum("tv,tv->v", residuals, self.weighted)
        unexplained = total - np.einsum("kv,kv->v", self._scores, self._scores)
        # A perfect fit leaves only rounding error, of either sign.
        floor = (np.finfo(series.dtype).eps * np.abs(self._ols).max(axis=0)) ** 2 + 1e-30
        self.residual_variance = np.maximum(unexplained, floor) / solver.basis.dof

    def _in_lanes(self, values: Array) -> Array:
        """(..., voxel) -> (group, ..., lane), the last voxel repeated to fill its group."""
        if spare := -self._width % LANES:
            values = np.concatenate([values, np.repeat(values[..., -1:], spare, axis=-1)], axis=-1)
        grouped = np.moveaxis(values.reshape(*values.shape[:-1], -1, LANES), -2, 0)
        return np.array(grouped, dtype=self.series.dtype, order="C")

    def _out_of_lanes(self, grouped: Array) -> Array:
        return np.moveaxis(grouped, 0, -2).reshape(*grouped.shape[1:-1], -1)[..., : self._width]

    def whiten(self, sides: Array) -> Array:
        """L^-1 times (sides, entries, voxels), where L L' is each voxel's whitened Gram matrix.

        Entries that fall short of the rank are the last ones of sides that start with zeros.
        """
        if self._factors is None:
            return sides
        grouped = self._in_lanes(sides)
        ar_kernels.forward_substitute(self._factors, grouped, self._rank)
        return self._out_of_lanes(grouped)

    def correction(self, whitened: Array) -> Array:
        """What GLS adds to the OLS estimate of whitened rows."""
        return np.einsum("mkv,kv->mv", whitened, self._scores[-whitened.shape[1] :])

    def test(self, rows: Array) -> Tested:
        """Estimate contrast `rows` (rows, rank) at every voxel of the block."""
        rows = trimmed(rows)
        whitened = self.whiten(np.broadcast_to(rows[..., None], (*rows.shape, self._width)))
        effects = rows @ self._ols[-rows.shape[1] :] + self.correction(whitened)
        return Tested(effects, whitened, self.residual_variance)

    def f(self, rows: Array) -> Array:
        """The F statistic (voxels,) of independent contrast `rows` (rows, rank)."""
        count = len(rows)
        if trimmed(rows).shape[1] > count:
            return self.test(rows).f
        # The rows span the last vectors of the basis, whose whitened coefficients are independent already.
        whitened = self._ols[-count:]
        if self._factors is not None:
            grouped = self._in_lanes(whitened)
            ar_kernels.multiply_transposed(self._factors, grouped, self._rank)
            whitened = self._out_of_lanes(grouped)
        return np.mean((whitened + self._scores[-count:]) ** 2, axis=0) / self.residual_variance

    def coefficients(self) -> Array:
        """The GLS coefficients (rank, voxels) of the basis."""
        if self._factors is None:
            return self._ols + self._scores
        grouped = self._in_lanes(self._scores)
        ar_kernels.back_substitute(self._factors, grouped)
        return self._ols + self._out_of_lanes(grouped)

    def residuals(self) -> Array:
        """The GLS residuals (time, voxels), not whitened."""
        return self.series - self._vectors @ self.coefficients()


class AddedColumns:
    """Columns (time, columns), orthogonal to the design, that are each added to it alone, without a refit."""

    def __init__(self, columns: Array, basis: Basis, bounds: Array, order: int) -> None:
        self._columns = columns
        self._crossed = lagged_grams(columns, basis.vectors, bounds, order)
        self._squared = np.einsum("mmp->mp", lagged_grams(columns, columns, bounds, order))

    def fit(self, block: Block) -> tuple[Array, Array, Array]:
        """Each column's whitened `overlap` with the design, its `information`, and its `score`.

        Its coefficient is score / information, with variance (residual variance) / information.
        """
        n_columns, rank, n_pairs = self._crossed.shape
        crossed = self._crossed.reshape(-1, n_pairs) @ block.pair_weights
        overlap = block.whiten(crossed.reshape(n_columns, rank, -1))
        information = self._squared @ block.pair_weights - np.einsum("mkv,mkv->mv", overlap, overlap)
        score = self._columns.T @ block.weighted - block.correction(overlap)
        return overlap, information, score
