"""Band-limited interpolation between samples."""

import numpy as np
from scipy import sparse

from bidslin.stats.blocks import Array

_LOBES = 4


def lanczos(distance: Array, lobes: int = _LOBES) -> Array:
    """The Lanczos kernel, a windowed sinc, at a `distance` in samples."""
    return np.sinc(distance) * np.sinc(distance / lobes) * (np.abs(distance) < lobes)


def sampler(positions: Array, length: int, zero_before: bool = False) -> sparse.csr_array:
    """The matrix that interpolates a series at fractional sample numbers, holding its end values."""
    taps = np.floor(positions)[:, None].astype(int) + np.arange(1 - _LOBES, _LOBES + 1)
    weights = lanczos(positions[:, None] - taps)
    weights /= weights.sum(axis=1, keepdims=True)
    if zero_before:
        weights *= (taps >= 0) & (positions[:, None] > -1)
    rows = np.repeat(np.arange(len(positions)), 2 * _LOBES)
    return sparse.csr_array(
        (weights.ravel(), (rows, np.clip(taps, 0, length - 1).ravel())), shape=(len(positions), length)
    )
