"""Compiled loops for autoregressive noise. The innermost index is the voxel, so they vectorise."""

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.jit import kernel

LANES = 64
MAX_PARTIAL = 0.98


@kernel
def lagged_products(series: Array, bounds: Array, order: int) -> Array:
    """Sums of x[t] x[t - lag] for lags 0..order, never across a run's bounds."""
    width = series.shape[1]
    sums = np.zeros((order + 1, width), series.dtype)
    for run in range(len(bounds) - 1):
        for t in range(bounds[run], bounds[run + 1]):
            now = series[t]
            for lag in range(min(order, t - bounds[run]) + 1):
                before, total = series[t - lag], sums[lag]
                for v in range(width):
                    total[v] += now[v] * before[v]
    return sums


@kernel
def _raise_order(filters: Array, previous: Array, partial: Array, lag: int) -> None:
    """One step of Levinson and Durbin's recursion: add a lag with this partial autocorrelation."""
    for j in range(lag):
        for v in range(len(partial)):
            previous[j, v] = filters[j, v]
    for j in range(1, lag + 1):
        for v in range(len(partial)):
            filters[j, v] -= partial[v] * previous[lag - j, v]


@kernel
def partial_correlations(covariance: Array) -> Array:
    """Partial autocorrelations (p, voxels) from autocovariances at lags 0..p, kept inside (-1, 1)."""
    order, width = covariance.shape[0] - 1, covariance.shape[1]
    partials = np.zeros((order, width))
    filters, previous = np.zeros((order + 1, width)), np.zeros((order + 1, width))
    error = np.empty(width)
    for v in range(width):
        filters[0, v] = 1.0
        error[v] = max(covariance[0, v], 1e-30)
    for lag in range(1, order + 1):
        partial = partials[lag - 1]
        for j in range(lag):
            for v in range(width):
                partial[v] += filters[j, v] * covariance[lag - j, v]
        for v in range(width):
            partial[v] = min(max(partial[v] / error[v], -MAX_PARTIAL), MAX_PARTIAL)
            error[v] *= 1.0 - partial[v] ** 2
        _raise_order(filters, previous, partial, lag)
    return partials


@kernel
def process_of(partials: Array, n_lags: int) -> tuple[Array, Array]:
    """The whitening filters [1, a1..ap] of these partial autocorrelations, and `n_lags` autocorrelations."""
    order, width = partials.shape
    filters, previous = np.zeros((order + 1, width)), np.zeros((order + 1, width))
    correlations, error = np.zeros((n_lags, width)), np.ones(width)
    for v in range(width):
        filters[0, v] = correlations[0, v] = 1.0
    for lag in range(1, max(n_lags, order + 1)):
        if lag < n_lags:
            target = correlations[lag]
            for j in range(1, min(lag, order + 1)):
                weight, before = filters[j], correlations[lag - j]
                for v in range(width):
                    target[v] -= weight[v] * before[v]
            if lag <= order:
                for v in range(width):
                    target[v] += partials[lag - 1, v] * error[v]
                    error[v] *= 1.0 - partials[lag - 1, v] ** 2
        if lag <= order:
            _raise_order(filters, previous, partials[lag - 1], lag)
    return filters, correlations


@kernel
def colour(series: Array, filters: Array) -> None:
    """Turn white noise (time, voxels), in place, into the noise that `filters` would whiten."""
    order = filters.shape[0] - 1
    for t in range(order, len(series)):
        now = series[t]
        for lag in range(1, order + 1):
            weight, before = filters[lag], series[t - lag]
            for v in range(len(now)):
                now[v] -= weight[v] * before[v]


@kernel
def apply_precision(series: Array, filters: Array, bounds: Array) -> Array:
    """Multiply each column by its exact inverse covariance, for unit innovations.

    That is the filter, then its transpose, less a term for the first p samples (Gohberg-Semencul).
    """
    order, width = filters.shape[0] - 1, series.shape[1]
    result = np.zeros(series.shape, series.dtype)
    white = np.empty(width, series.dtype)
    for run in range(len(bounds) - 1):
        start = bounds[run]
        for t in range(start - order, bounds[run + 1]):
            before_start = t < start
            first = start - t if before_start else 0
            last = order if before_start else min(order, t - start)
            for v in range(width):
                white[v] = 0.0
            for j in range(first, last + 1):
                weight, sample = filters[j], series[t + j if before_start else t - j]
                for v in range(width):
                    white[v] += weight[v] * sample[v]
            for v in range(width if before_start else 0):
                white[v] = -white[v]
            for j in range(first, last + 1):
                weight, target = filters[j], result[t + j if before_start else t - j]
                for v in range(width):
                    target[v] += weight[v] * white[v]
    return result


@kernel
def _eliminate(
    target: Array, at: int, left: Array, a: int, right: Array, b: int, count: int, work: Array
) -> None:
    """work = target[at] - sum over k < count of left[a + k] * right[b + k]."""
    for v in range(LANES):
        work[v] = target[at, v]
    for step in range(count // 4):
        i, j = np.uint64(a + 4 * step), np.uint64(b + 4 * step)
        one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
        for v in range(LANES):
            work[v] -= (left[i, v] * right[j, v] + left[i + one, v] * right[j + one, v]) + (
                left[i + two, v] * right[j + two, v] + left[i + three, v] * right[j + three, v]
            )
    for k in range(count - count % 4, count):
        for v in range(LANES):
            work[v] -= left[a + k, v] * right[b + k, v]


@kernel
def cholesky(grams: Array, rank: int) -> None:
    """Factor packed lower triangles (group, entry, lane) in place. The diagonal is left inverted."""
    work = np.empty(LANES, grams.dtype)
    for group in range(grams.shape[0]):
        factor = grams[group]
        for i in range(rank):
            row = i * (i + 1) // 2
            for j in range(i + 1):
                other = j * (j + 1) // 2
                _eliminate(factor, row + j, factor, row, factor, other, j, work)
                if j < i:
                    for v in range(LANES):
                        factor[row + j, v] = work[v] * factor[other + j, v]
                else:
                    for v in range(LANES):
                        factor[row + j, v] = np.reciprocal(np.sqrt(work[v]))


@kernel
def forward_substitute(factors: Array, sides: Array, rank: int) -> None:
    """Replace right-hand sides (group, side, entry, lane) by L^-1 times them.

    Sides may be shorter than `rank`: zeros at the start stay zeros, and so need not be given.
    """
    work = np.empty(LANES, sides.dtype)
    length = sides.shape[2]
    absent = rank - length
    for group in range(factors.shape[0]):
        factor = factors[group]
        for side in range(sides.shape[1]):
            solved = sides[group, side]
            first = 0
            while first < length and not solved[first].any():
                first += 1
            for i in range(first, length):
                row = (absent + i) * (absent + i + 1) // 2 + absent
                _eliminate(solved, i, factor, row + first, solved, first, i - first, work)
                for v in range(LANES):
                    solved[i, v] = work[v] * factor[row + i, v]


@kernel
def multiply_transposed(factors: Array, sides: Array, rank: int) -> None:
    """Replace the last entries (group, entry, lane) of a vector by those of L' times it."""
    length = sides.shape[1]
    absent = rank - length
    for group in range(factors.shape[0]):
        factor, side = factors[group], sides[group]
        for i in range(length):
            row = (absent + i) * (absent + i + 1) // 2 + absent
            for j in range(i):
                for v in range(LANES):
                    side[j, v] += factor[row + j, v] * side[i, v]
            for v in range(LANES):
                side[i, v] /= factor[row + i, v]


@kernel
def back_substitute(factors: Array, sides: Array) -> None:
    """Replace one right-hand side (group, rank, lane) by L'^-1 times it."""
    for group in range(factors.shape[0]):
        factor, solved = factors[group], sides[group]
        for i in range(solved.shape[0] - 1, -1, -1):
            row = i * (i + 1) // 2
            for v in range(LANES):
                solved[i, v] *= factor[row + i, v]
            for j in range(i):
                for v in range(LANES):
                    solved[j, v] -= factor[row + j, v] * solved[i, v]
