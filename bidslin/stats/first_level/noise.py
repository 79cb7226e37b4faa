"""Autoregressive noise models from OLS residuals, corrected for what the fit removed.

A model of p lags is held as its `shape`: Fisher's z (atanh) of its p partial autocorrelations. Any p numbers
are then a stationary process, so averaging or correcting a shape can never give an invalid filter.
"""

from typing import Any

import numpy as np

from bidslin.stats.blocks import Array, join_blocks, run_spans
from bidslin.stats.first_level import ar_kernels

_TAIL_LAGS = 96
_WARM_UP = 200
_PASSES = 4
# Removing slow drift makes white noise's residuals anticorrelated; only a low-pass does the opposite.
_LOW_PASS_CORRELATION = 0.05
_LONGEST_STEP = 0.3
_LEAST_SENSITIVITY = 0.5
_LARGEST_Z = float(np.arctanh(ar_kernels.MAX_PARTIAL))


def shape_of(covariance: Array, dtype: Any = float) -> Array:
    """Shapes (p, features) from autocovariances, or sums of lagged products, at lags 0..p."""
    partials = ar_kernels.partial_correlations(np.ascontiguousarray(covariance, dtype=float)).astype(dtype)
    return np.log((1 + partials) / (1 - partials)) / 2  # arctanh, which numpy does not vectorise


class ResidualShapes:
    """Measures the shape of the noise in one design's residuals.

    A low-pass in the design leaves them nothing at high frequencies, which no few lags can describe. That
    band is then filled with white noise of the residuals' own power.
    """

    def __init__(self, vectors: Array, bounds: Array, order: int) -> None:
        self.vectors, self.bounds, self.order = vectors, bounds, order
        removed = ar_kernels.lagged_products(vectors, bounds, order).sum(axis=1, keepdims=True)
        removed /= len(vectors) - vectors.shape[1]
        has_low_pass = order > 0 and removed[1, 0] < -_LOW_PASS_CORRELATION
        self._filling = removed * has_low_pass

    def filled(self, products: Array) -> Array:
        """Lagged products (lags, features), with the band that a low-pass removed filled in."""
        return products + self._filling * products[0]

    def of_products(self, products: Array) -> Array:
        """Shapes (p, features) from the residuals' sums of lagged products."""
        return shape_of(self.filled(products))

    def of_noise(self, series: Array) -> Array:
        """The shapes (p, features) that noise (time, features) shows after the design is fitted."""
        residuals = series - self.vectors @ (self.vectors.T @ series)
        return self.of_products(ar_kernels.lagged_products(residuals, self.bounds, self.order))


def looks_filtered(shapes: Array) -> bool:
    """Whether the residuals' `shapes` (p, features) are those of low-pass filtered data.

    A low-pass leaves series so smooth that the sample before the last predicts their curvature. Scanner
    noise, however slow, has a partial autocorrelation near 0 at lag 2.
    """
    typical = np.tanh(shapes.mean(axis=1))
    return len(typical) > 1 and bool(typical[0] > 0.4 and typical[1] < -0.3)


def _process(shapes: Array, n_lags: int) -> tuple[Array, Array]:
    partials = np.tanh(np.clip(shapes, -_LARGEST_Z, _LARGEST_Z))
    return ar_kernels.process_of(np.ascontiguousarray(partials, dtype=float), n_lags)


def filters_of(shapes: Array) -> Array:
    """Whitening filters (p + 1, features)."""
    return _process(shapes, 1)[0]


def bias_matrix(vectors: Array, bounds: Array, order: int, n_lags: int) -> Array:
    """M with E[a_l] = sum_j M[l, j] v_j, for residual lagged products a and true autocovariances v.

    Entry (l, j) sums the j-th diagonals of R D_l R. As R = I - QQ', these are cross-correlations
    of a few columns, and no matrix of size time x time is formed.
    """
    runs = run_spans(bounds)
    size = 2 ** int(np.ceil(np.log2(np.diff(bounds).max() + n_lags)))
    transforms = [np.fft.rfft(vectors[run], size, axis=0).conj() for run in runs]
    matrix = np.zeros((order + 1, n_lags))
    for lag in range(order + 1):
        later, earlier = np.zeros_like(vectors), np.zeros_like(vectors)
        for run in runs:
            later[run.start + lag : run.stop] = vectors[run.start : run.stop - lag]
            earlier[run.start : run.stop - lag] = vectors[run.start + lag : run.stop]
        partner = vectors @ (vectors.T @ later) - later - earlier
        for run, transform in zip(runs, transforms):
            cross = (np.fft.rfft(partner[run], size, axis=0) * transform).sum(axis=1)
            matrix[lag] += 2 * np.fft.irfft(cross.real, size)[:n_lags]
        matrix[lag, 0] /= 2
        matrix[lag, lag] += len(vectors) - lag * len(runs)
    return matrix


class BiasCorrection:
    """Finds the noise whose residuals, under one design, would have the shape that was seen.

    The expected residual autocovariances are those of Worsley et al. (2002, appendix A), here with the
    model's own lags beyond p. Inverting that relation outright can give autocovariances that no process has,
    so it is solved in a few bounded Newton steps on the shape.
    """

    def __init__(self, measure: ResidualShapes, seen: Array) -> None:
        order = len(seen)
        typical = seen.mean(axis=1, keepdims=True, dtype=float)
        n_lags = max(order + 1, min(_TAIL_LAGS, int(np.diff(measure.bounds).max())))
        self.measure = measure
        self._bias = measure.filled(bias_matrix(measure.vectors, measure.bounds, order, n_lags))
        self._seen = self._true = typical
        self._gain = np.eye(order)
        # All voxels start from the typical one's solution, and share its derivative.
        for _ in range(2):
            self._true = self._solve(typical)
            self._gain = self._inverse_derivative(self._true)
        self.typical_filter = self.filters(typical)

    def _expected(self, shapes: Array) -> Array:
        return shape_of(self._bias @ _process(shapes, self._bias.shape[1])[1], shapes.dtype)

    def _inverse_derivative(self, shape: Array) -> Array:
        nudge = 1e-3
        derivative = (self._expected(shape + nudge * np.eye(len(shape))) - self._expected(shape)) / nudge
        left, sensitivity, right = np.linalg.svd(derivative)
        # Frequencies that the design all but removes say little, so their error must not be magnified.
        return right.T / np.maximum(sensitivity, _LEAST_SENSITIVITY) @ left.T

    def _solve(self, seen: Array) -> Array:
        # Shapes keep the precision that they come in. The recursions between them are always in double.
        shapes, gain = seen + (self._true - self._seen).astype(seen.dtype), self._gain.astype(seen.dtype)
        for _ in range(_PASSES):
            step = gain @ (seen - self._expected(shapes))
            shapes += step * (_LONGEST_STEP / np.maximum(np.abs(step).max(axis=0), _LONGEST_STEP))
        return shapes

    def filters(self, seen: Array, threads: int = 1) -> Array:
        """Whitening filters (p + 1, features) for the shapes of residuals (p, features)."""
        return join_blocks(lambda span: filters_of(self._solve(seen[:, span])), seen.shape[1], 1024, threads)


def simulate(filters: Array, length: int, rng: np.random.Generator) -> Array:
    """One stationary series for each column of `filters`, with unit innovations."""
    series = rng.standard_normal((_WARM_UP + length, filters.shape[1]))
    ar_kernels.colour(series, np.ascontiguousarray(filters, dtype=float))
    return series[_WARM_UP:]


def simulate_runs(filters: Array, bounds: Array, rng: np.random.Generator) -> Array:
    """As `simulate`, for independent runs that are joined at `bounds`."""
    return np.vstack([simulate(filters, length, rng) for length in np.diff(bounds)])
