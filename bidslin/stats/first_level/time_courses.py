"""Summaries of single series that assume no shape of response: event-locked means, and carpets."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array

_SECONDS_BEFORE, _SECONDS_AFTER = 4.0, 20.0
_MOST_BINS = 30
# After a longer pause the response has fallen visibly, so a new train starts.
_LONGEST_PAUSE = 6.0
_LEAST_EVENTS_IN_A_TRAIN = 3
_NOISE_MEMORY_SECONDS = 30.0


def trains(onsets: Array, runs: Array, duration: float) -> tuple[Array, float] | None:
    """The indices of the events that start a train, and the median train's length in seconds.

    Events are in order. None if they mostly stand alone, or never pause.
    """
    is_first = np.r_[True, (np.diff(onsets) > duration + _LONGEST_PAUSE) | (np.diff(runs) != 0)]
    first = np.flatnonzero(is_first)
    last = np.r_[first[1:], len(onsets)] - 1
    lengths = onsets[last] - onsets[first] + duration
    length = float(np.median(lengths))
    # Rapid events at random times also bunch, but in trains of very different lengths.
    are_alike = np.mean(np.abs(lengths - length) <= 0.25 * length) >= 0.75
    if np.median(last - first + 1) < _LEAST_EVENTS_IN_A_TRAIN or not are_alike or length > 120:
        return None
    return first, length


def locking_weights(
    times: Sequence[Array], usable: Array, onsets: Array, runs: Array, amplitudes: Array, duration: float
) -> tuple[Array, Array]:
    """Seconds from onset (bins,), and the weights (bins, volumes) that average a series there.

    `times` has each run's volumes, and `runs` each event's run. With `amplitudes` other than 1, the average
    is the slope on them. Volumes that are not `usable` get no weight.
    """
    window = _SECONDS_BEFORE + duration + _SECONDS_AFTER
    width = max(float(np.median(np.diff(times[0]))), window / _MOST_BINS)
    first_bin = -round(_SECONDS_BEFORE / width)
    n_bins = round(window / width) + 1
    starts = np.cumsum([0, *map(len, times)])
    weights = np.zeros((n_bins, starts[-1]))
    totals, lag_sums = np.zeros(n_bins), np.zeros(n_bins)
    for run, run_times in enumerate(times):
        lags = run_times - onsets[runs == run, None]
        bins = np.floor(lags / width + 0.5).astype(int) - first_bin
        events, volumes = np.nonzero((bins >= 0) & (bins < n_bins) & usable[starts[run] : starts[run + 1]])
        sizes = amplitudes[runs == run][events]
        bins = bins[events, volumes]
        np.add.at(weights, (bins, starts[run] + volumes), sizes)
        totals += np.bincount(bins, sizes**2, n_bins)
        lag_sums += np.bincount(bins, sizes**2 * lags[events, volumes], n_bins)
    filled = totals > 0
    return lag_sums[filled] / totals[filled], weights[filled] / totals[filled, None]


def standard_errors(weights: Array, residuals: Array, dof: float, repetition_time: float) -> Array:
    """The standard errors of `weights` (rows, volumes) times a series, from its residuals' autocovariance."""
    n_lags = min(round(_NOISE_MEMORY_SECONDS / repetition_time), len(residuals) // 4)
    variances = (weights**2).sum(axis=1) * (residuals @ residuals)
    for lag in range(1, n_lags):
        # Bartlett's taper keeps the sum positive.
        covariance = (1 - lag / n_lags) * (residuals[lag:] @ residuals[:-lag])
        variances += 2 * covariance * np.einsum("bt,bt->b", weights[:, lag:], weights[:, :-lag])
    return np.sqrt(np.maximum(variances, 0) / dof)


def carpet(series: Array, bounds: Sequence[int], n_rows: int) -> Array:
    """Means of neighbouring features (volumes, rows), in robust SDs about each run's trend."""
    groups = np.array_split(series, min(n_rows, series.shape[1]), axis=1)
    rows = np.array([group.mean(axis=1, dtype=float) for group in groups]).T
    for start, stop in pairwise(bounds):
        run = Basis(np.vander(np.linspace(-1, 1, stop - start), 3)).residual(rows[start:stop])
        run -= np.median(run, axis=0)
        rows[start:stop] = run / np.maximum(1.4826 * np.median(np.abs(run), axis=0), 1e-12)
    return rows
