"""Residual spectra, which show whether the noise model worked."""

import numpy as np

from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array
from bidslin.stats.first_level.glm import FittedNoise

_BANDS = 24


def _filtered(series: Array, filters: Array) -> Array:
    order = len(filters) - 1
    return np.sum(
        [weight * series[order - lag : len(series) - lag] for lag, weight in enumerate(filters)], axis=0
    )


def _relative_power(residuals: Array, design: Array, repetition_time: float) -> tuple[Array, Array]:
    """Power in bands, over what white noise would keep after this design was fitted."""
    basis = Basis(design)
    residuals = basis.residual(residuals)
    residuals /= np.sqrt(np.maximum((residuals**2).sum(axis=0), 1e-300) / max(basis.dof, 1))
    length = len(residuals)
    power = (np.abs(np.fft.rfft(residuals, axis=0)) ** 2).mean(axis=1) / length
    expected = 1 - (np.abs(np.fft.rfft(basis.vectors, axis=0)) ** 2).sum(axis=1) / length
    frequencies = np.fft.rfftfreq(length, repetition_time)
    bands = [band for band in np.array_split(np.flatnonzero(expected > 0.2), _BANDS) if len(band)]
    return (
        np.array([frequencies[band].mean() for band in bands]),
        np.array([power[band].sum() / expected[band].sum() for band in bands]),
    )


def residual_spectra(fitted: FittedNoise, repetition_time: float) -> dict[str, Array]:
    """Spectra of the first run's residuals before and after whitening, over a sample of features.

    White noise has power 1 in every band.
    """
    run = slice(0, fitted.bounds[1])
    vectors = fitted.basis.vectors
    residuals, filters = fitted.sample.residuals()[run], fitted.sample.filters
    whitened_design = _filtered(vectors[run], filters.mean(axis=1, keepdims=True))
    frequency, whitened = _relative_power(_filtered(residuals, filters), whitened_design, repetition_time)
    raw_frequency, raw = _relative_power(residuals, vectors[run], repetition_time)
    unwhitened = np.interp(frequency, raw_frequency, raw) if len(raw) else np.full(len(frequency), np.nan)
    return {"frequency": frequency, "unwhitened": unwhitened, "whitened": whitened}
