"""Temporal filters as design columns, so that they cost the degrees of freedom that they use."""

import numpy as np

from bidslin.stats.blocks import Array


def _cosines(times: Array, spacing: float, orders: Array) -> Array:
    duration = times[-1] - times[0] + spacing
    return np.sqrt(2 / len(times)) * np.cos(
        np.pi * np.outer(times - times[0] + spacing / 2, orders) / duration
    )


def _order_at(times: Array, spacing: float, frequency: float) -> int:
    return min(int(2 * (times[-1] - times[0] + spacing) * frequency + 1e-6), len(times) - 1)


def slow_cosines(times: Array, spacing: float, cutoff_hz: float) -> Array:
    """A high-pass: the discrete cosines (time, columns) at or below the cut-off, without the constant."""
    return _cosines(times, spacing, np.arange(1, _order_at(times, spacing, cutoff_hz) + 1))


def fast_cosines(times: Array, spacing: float, cutoff_hz: float) -> Array:
    """A low-pass: the discrete cosines (time, columns) above the cut-off."""
    return _cosines(times, spacing, np.arange(_order_at(times, spacing, cutoff_hz) + 1, len(times)))


def polynomials(times: Array, degree: int) -> Array:
    """Legendre polynomials (time, degree) of degree 1 and up."""
    position = 2 * (times - times[0]) / (times[-1] - times[0]) - 1
    return np.polynomial.legendre.legvander(position, degree)[:, 1:]
