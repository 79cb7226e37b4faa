"""Responses and noise."""

import numpy as np
from scipy import signal, stats

from bidslin.stats.blocks import Array

STEP = 0.01
PHYSIOLOGICAL_SECONDS = 15.0


def haemodynamic() -> Array:
    """SPM's response on a fine grid, with unit area."""
    t = np.arange(0, 32, STEP) + STEP / 2
    kernel = stats.gamma.pdf(t, 6) - 0.167 * stats.gamma.pdf(t, 16)
    return kernel / kernel.sum()


def response(
    kernel: Array, onsets: Array, durations: Array | float, amplitudes: Array | float, times: Array
) -> Array:
    """Boxcar events convolved with `kernel` on a grid of `STEP` seconds, then sampled at `times`."""
    stimulus = np.zeros(int(max(times[-1], np.max(onsets + durations)) / STEP) + 2)
    for onset, duration, amplitude in np.broadcast(onsets, durations, amplitudes):
        stimulus[round(onset / STEP) : round((onset + duration) / STEP)] += amplitude
    fine_times = (np.arange(len(stimulus)) + 1) * STEP
    convolved = signal.fftconvolve(stimulus, kernel)[: len(stimulus)]
    return np.interp(times, fine_times, convolved, left=0)


def height(kernel: Array, duration: float) -> float:
    """The peak of one event, or the plateau of a block that outlasts the response."""
    if duration >= len(kernel) * STEP:
        return 1.0
    return float(signal.fftconvolve(np.ones(round(duration / STEP)), kernel).max())


def slow_noise(
    rng: np.random.Generator, shape: tuple[int, ...], spacing: float, seconds: float = PHYSIOLOGICAL_SECONDS
) -> Array:
    """AR(1) noise of unit variance, with autocorrelation exp(-lag / seconds) along the first axis."""
    memory = np.float32(np.exp(-spacing / seconds))
    series = rng.standard_normal(shape, dtype=np.float32)
    for t in range(1, len(series)):
        series[t] = memory * series[t - 1] + np.sqrt(1 - memory**2) * series[t]
    return series


def fmri_noise(
    rng: np.random.Generator, shape: tuple[int, ...], spacing: float, seconds: float = PHYSIOLOGICAL_SECONDS
) -> Array:
    """Noise (time, ...) of unit variance: half white, half physiological."""
    series = slow_noise(rng, shape, spacing, seconds)
    for row in series:
        row += rng.standard_normal(row.shape, dtype=np.float32)
    series *= np.float32(np.sqrt(0.5))
    return series
