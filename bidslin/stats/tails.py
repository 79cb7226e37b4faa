"""t and F to z through log tail probabilities, so that z stays finite."""

from collections.abc import Callable

import numpy as np
from scipy import special

from bidslin.stats.blocks import Array

_TABLE_SIZE = 8192


def _log_beta_tail(a: Array, b: Array, x: Array) -> Array:
    """log I_x(a, b). Where that underflows, its continued fraction converges within a few terms."""
    a, b, x = np.broadcast_arrays(a, b, x)
    with np.errstate(divide="ignore"):
        result = np.array(np.log(special.betainc(a, b, x)))
    far = result < -600
    a, b, x = a[far], b[far], np.maximum(x[far], 1e-300)
    fraction = np.ones_like(x)
    for m in range(20, -1, -1):
        fraction = 1 - (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)) / fraction
        if m:
            fraction = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)) / fraction
    result[far] = a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b) - np.log(fraction)
    return result


def _exact_t_to_z(size: Array, dof: Array) -> Array:
    return -special.ndtri_exp(_log_beta_tail(dof / 2, np.array(0.5), dof / (dof + size**2)) - np.log(2))


def _exact_f_to_z(f: Array, numerator_dof: float, dof: Array) -> Array:
    half_dof = np.minimum(dof, 1e9) / 2
    half_numerator = np.array(numerator_dof / 2)
    explained = f * half_numerator
    half_dof, explained = np.broadcast_arrays(half_dof, explained)
    z = np.empty(explained.shape)
    # Each side takes its own small tail, so that neither rounds to a probability of 1.
    high = explained > half_numerator
    low = ~high
    total = half_dof + explained
    z[high] = -special.ndtri_exp(_log_beta_tail(half_dof[high], half_numerator, half_dof[high] / total[high]))
    z[low] = special.ndtri_exp(_log_beta_tail(half_numerator, half_dof[low], explained[low] / total[low]))
    return z


def _looked_up(exact: Callable[[Array, Array], Array], places: Array, dof: Array) -> Array:
    """A smooth function of `places` and `dof`. For a whole map it comes from a table, many times faster.

    The table serves the degrees of freedom that most features have, and is right to float32's precision.
    """
    if places.ndim != 1 or len(places) < 4 * _TABLE_SIZE or dof.ndim > 1 or not np.isfinite(places).all():
        return exact(places, dof)
    usual = np.median(dof.reshape(-1)[::97])
    first, step = places.min(), max(np.ptp(places), 1.0) / (_TABLE_SIZE - 2)
    table = exact(first + step * np.arange(_TABLE_SIZE), np.asarray(usual))
    position = (places - first) / step
    below = position.astype(np.intp)
    position -= below
    values = table.take(below) + position * np.diff(table).take(below)
    if dof.size > 1:
        unusual = dof != usual
        values[unusual] = exact(places[unusual], dof[unusual])
    return values


def t_to_z(t: Array | float, dof: Array | float) -> Array:
    """The standard normal value with the same tail probability as `t`.

    Parameters
    ----------
    t : float or array
    dof : float or array
        The degrees of freedom of `t`, which may be infinite.

    Returns
    -------
    array
        z, with the sign of `t`. It stays finite where the probability would round to 0.

    Examples
    --------
    >>> from bidslin.stats import t_to_z
    >>> print(t_to_z([-2.228, 1000], dof=10).round(2))
    [-1.96 10.62]
    """
    t, dof = np.asarray(t, dtype=float), np.minimum(np.asarray(dof, dtype=float), 1e9)
    size = _looked_up(lambda places, dof: _exact_t_to_z(np.expm1(places), dof), np.log(1 + np.abs(t)), dof)
    return np.sign(t) * size


def f_to_z(f: Array | float, numerator_dof: float, dof: Array | float) -> Array:
    """The standard normal value with the same upper tail probability as `f`.

    Parameters
    ----------
    f : float or array
    numerator_dof : float
        The number of independent rows of the F contrast.
    dof : float or array
        The degrees of freedom of the denominator.

    Returns
    -------
    array
        z, which is negative below the median of F. It stays finite where the probability would round to 0.

    Examples
    --------
    An F with p = 0.01:

    >>> from bidslin.stats import f_to_z
    >>> print(f"{f_to_z(4.938, numerator_dof=3, dof=20):.2f}")
    2.33
    """
    places = np.log(np.maximum(np.asarray(f, dtype=float), 1e-12))
    return _looked_up(
        lambda places, dof: _exact_f_to_z(np.exp(places), numerator_dof, dof), places, np.asarray(dof, float)
    )


def upper_tail(z: Array) -> Array:
    """The one-sided p-value of a standard normal `z`."""
    return special.ndtr(-np.asarray(z, dtype=float))


def t_critical(upper_tail_probability: float, dof: Array | float) -> Array:
    """The t that is exceeded with this probability."""
    return -special.stdtrit(dof, upper_tail_probability)
