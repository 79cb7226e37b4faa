"""Response functions, and regressors that integrate them exactly over each event."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bidslin.errors import InputError, nearest
from bidslin.stats.blocks import Array, spans

Curve = Callable[[Array], Array]

# Each model's parameters, with their defaults.
PARAMETERS: dict[str, dict[str, Any]] = {
    "spm": {},
    "glover": {},
    "afni": {"power": 8.6, "scale": 0.547},
    "gaussian": {"lag": 6.0, "sd": 3.0},
    "fir": {"fir_delays": None},
    "sine": {"window": 24.0, "order": 8},
    "calcium": {"tau_off": 0.5888, "tau_on": 0.08},
}
# Peak shape, undershoot shape, dispersion and undershoot ratio.
_DOUBLE_GAMMAS = {"spm": (6.0, 16.0, 1.0, 0.167), "glover": (6.0, 12.0, 0.9, 0.48)}
_FIR_WINDOW = 20.0
# An onset that is meant to lie on a volume must not slip to the next one through rounding.
_SLACK = 1e-7


@dataclass(frozen=True)
class Response:
    """One basis function on [0, length): its value, its integral from 0, and its column's suffix.

    `share` is its weight when the condition as a whole is named in a t contrast. It starts `lead` seconds
    before the event, so that an FIR's delay 0 is the volume during which the event happens.
    """

    value: Curve
    integral: Curve
    length: float
    suffix: str = ""
    share: float = 1.0
    lead: float = 0.0

    def at(self, lags: Array, durations: Array | float) -> Array:
        """The response `lags` seconds after the onset of a unit event. Duration 0 is a unit impulse."""
        lags = lags + self.lead
        result = self.integral(np.clip(lags, 0, self.length))
        result = result - self.integral(np.clip(lags - durations, 0, self.length))
        lags = lags + (-_SLACK if self.lead else _SLACK)
        impulse = (durations == 0) & (lags >= 0) & (lags < self.length)
        result[impulse] = self.value(lags[impulse])
        return result

    def height(self, duration: float) -> float:
        """The peak for one isolated event, or the plateau of a block that outlasts the response."""
        plateau = float(self.integral(np.array([self.length]))[0])
        if duration >= self.length and plateau > 0.5:
            return plateau
        lags = np.linspace(0, self.length + duration, 1500) - self.lead
        return float(np.abs(self.at(lags, duration)).max())


def _unit_area(value: Curve, integral: Curve, length: float) -> Response:
    area = float(integral(np.array(length)))
    return Response(lambda t: value(t) / area, lambda t: integral(t) / area, length)


def gamma_density(t: Array, shape: Array | float, scale: Array | float) -> Array:
    """The gamma probability density at `t`, without the slow import of scipy.stats."""
    return np.exp(special.xlogy(shape - 1, t / scale) - t / scale - special.gammaln(shape)) / scale


def _gammas(terms: list[tuple[float, float, float]], length: float, delay: float = 0.0) -> Response:
    """A weighted sum of gamma densities, given as (weight, shape, scale)."""

    def value(t: Array) -> Array:
        t = np.maximum(t - delay, 0)
        return np.sum([weight * gamma_density(t, shape, scale) for weight, shape, scale in terms], axis=0)

    def integral(t: Array) -> Array:
        t = np.maximum(t - delay, 0)
        parts = [weight * special.gammainc(shape, t / scale) for weight, shape, scale in terms]
        return np.sum(parts, axis=0)

    return _unit_area(value, integral, length)


def _slope(base: Response, moved: Response, step: float, suffix: str) -> Response:
    """A derivative of `base` by finite difference, where `moved` has a parameter changed by `step`."""
    return Response(
        lambda t: (base.value(t) - moved.value(t)) / step,
        lambda t: (base.integral(t) - moved.integral(t)) / step,
        base.length,
        suffix,
        share=0.0,
    )


def _double_gamma(model: str, extras: list[str]) -> list[Response]:
    """SPM's response or that of Glover (1999), with the derivatives that `extras` names."""
    peak, undershoot, dispersion, ratio = _DOUBLE_GAMMAS[model]

    def shape(delay: float = 0.0, widen: float = 0.0) -> Response:
        wide = dispersion + widen
        return _gammas([(1, peak / wide, wide), (-ratio, undershoot / dispersion, dispersion)], 32.0, delay)

    basis = [shape()]
    if "derivative" in extras:
        basis.append(_slope(basis[0], shape(delay=0.1), 0.1, "_derivative"))
    if "dispersion" in extras:
        basis.append(_slope(basis[0], shape(widen=0.01), 0.01, "_dispersion"))
    return basis


def _gaussian(lag: float, sd: float) -> Response:
    return _unit_area(
        lambda t: np.exp(-0.5 * ((t - lag) / sd) ** 2) / (sd * math.sqrt(2 * math.pi)),
        lambda t: special.ndtr((t - lag) / sd) - special.ndtr(-lag / sd),
        lag + 5 * sd,
    )


def _delay(volumes: int, repetition_time: float, share: float) -> Response:
    """The FIR basis function for a delay of so many volumes."""
    start = volumes * repetition_time
    return Response(
        lambda t: (t >= start) / repetition_time,
        lambda t: np.maximum(t - start, 0) / repetition_time,
        start + repetition_time,
        f"_delay_{volumes}",
        share,
        lead=repetition_time,
    )


def _sine(harmonic: int, window: float) -> Response:
    """One harmonic of a sine basis over `window` seconds.

    Scaled so that the first has unit area. The shares add up to the area of the fitted response.
    """
    rate = harmonic * math.pi / window
    peak = math.pi / (2 * window)
    return Response(
        lambda t: peak * np.sin(rate * t),
        lambda t: peak / rate * (1 - np.cos(rate * t)),
        window,
        f"_sine_{harmonic}",
        harmonic % 2 / harmonic,
    )


def calcium_response(tau_off: float, tau_on: float) -> Response:
    """A calcium transient of unit area, (1 - exp(-t / tau_on)) exp(-t / tau_off).

    With tau_on 0 the rise is instant.
    """
    terms = [(1.0, tau_off)]
    if tau_on:
        terms.append((-1.0, tau_on * tau_off / (tau_on + tau_off)))
    return _unit_area(
        lambda t: np.sum([sign * np.exp(-t / tau) for sign, tau in terms], axis=0),
        lambda t: np.sum([-sign * tau * np.expm1(-t / tau) for sign, tau in terms], axis=0),
        16 * tau_off,
    )


def _checked_parameters(model: str, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """A model's default parameters, overridden by the `chosen` ones once they are checked."""
    values = dict(PARAMETERS[model])
    for name, value in chosen.items():
        if name not in values:
            raise InputError(f"response '{model}' has no parameter '{name}'. {nearest(name, values)}")
        numbers = value if name == "fir_delays" and isinstance(value, list | tuple) else [value]
        whole = name in ("fir_delays", "order")
        may_be_zero = name in ("fir_delays", "tau_on", "lag")
        for number in numbers or [None]:
            valid = isinstance(number, int | float) and 0 <= number <= 1000 and (number or may_be_zero)
            if not valid or (whole and number % 1):
                kind = "whole numbers" if whole else "a number"
                raise InputError(f"'{name}' of response '{model}' must be {kind} up to 1000, not {value!r}.")
        values[name] = sorted({int(number) for number in numbers}) if name == "fir_delays" else value
    return values


def response_basis(
    name: str, repetition_time: float, parameters: Mapping[str, Any] | None = None
) -> list[Response]:
    """The basis functions of a model such as "spm + derivative"."""
    model, *extras = re.split(r"\s*\+\s*", name.strip().lower())
    if model not in PARAMETERS:
        raise InputError(f"'{model}' is no response function. {nearest(model, PARAMETERS)}")
    if extras and (model not in _DOUBLE_GAMMAS or set(extras) - {"derivative", "dispersion"}):
        raise InputError(f"'{name}' is no response: only spm and glover take + derivative and + dispersion.")
    values = _checked_parameters(model, parameters or {})
    if model in _DOUBLE_GAMMAS:
        return _double_gamma(model, extras)
    if model == "afni":
        shape, scale = values["power"] + 1, values["scale"]
        return [_gammas([(1, shape, scale)], scale * (shape + 7 * math.sqrt(shape)))]
    if model == "fir":
        delays = values["fir_delays"] or range(math.ceil(_FIR_WINDOW / repetition_time))
        return [_delay(delay, repetition_time, 1 / len(delays)) for delay in delays]
    if model == "sine":
        return [_sine(harmonic + 1, values["window"]) for harmonic in range(int(values["order"]))]
    if model == "gaussian":
        return [_gaussian(**values)]
    return [calcium_response(**values)]


def convolve(
    basis: list[Response], onsets: Array, durations: Array, amplitudes: Array, times: Array
) -> Array:
    """Regressors (times, basis). Derivatives are made orthogonal to the columns before them, as in SPM."""
    return convolve_and_mix(basis, onsets, durations, amplitudes, times)[0]


def convolve_and_mix(
    basis: list[Response], onsets: Array, durations: Array, amplitudes: Array, times: Array
) -> tuple[Array, Array]:
    """As `convolve`, with the share (basis, regressors) that each function has in each regressor."""
    order = np.lexsort((amplitudes, durations, onsets))
    columns = np.zeros((len(times), len(basis)))
    reach = max(response.length for response in basis)
    for span in spans(len(order), 20_000):
        onset, duration, amplitude = (values[order[span]] for values in (onsets, durations, amplitudes))
        first = np.searchsorted(times, onset - basis[0].lead - _SLACK)
        counts = np.searchsorted(times, onset + duration + reach, side="right") - first
        # One entry for each pair of an event and a volume that it reaches.
        event = np.repeat(np.arange(len(onset)), counts)
        volume = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts - first, counts)
        for column, response in zip(columns.T, basis):
            values = response.at(times[volume] - onset[event], duration[event])
            column += np.bincount(volume, values * amplitude[event], len(times))
    mixing = np.eye(len(basis))
    for index, response in enumerate(basis):
        if response.suffix in ("_derivative", "_dispersion"):
            before = columns[:, :index]
            overlap = np.linalg.lstsq(before, columns[:, index], rcond=None)[0]
            columns[:, index] -= before @ overlap
            mixing[:, index] -= mixing[:, :index] @ overlap
    return columns, mixing


def event_regressors(
    onsets: Array,
    durations: Array | float,
    times: Array,
    *,
    amplitudes: Array | float = 1.0,
    hrf: str = "spm",
    parameters: Mapping[str, Any] | None = None,
) -> Array:
    """The exact response to events, at the times when volumes were acquired.

    Parameters
    ----------
    onsets : array, shape (events,)
        In seconds.
    durations : float or array, shape (events,)
        In seconds. Duration 0 is a unit impulse.
    times : array, shape (volumes,)
        Increasing, in seconds.
    amplitudes : float or array, shape (events,)
        The height of each event.
    hrf : str
        A response function, as for ``--hrf``.
    parameters : mapping, optional
        Those of the response function, such as ``{"fir_delays": [0, 1, 2]}``.

    Returns
    -------
    array, shape (volumes, basis functions)

    Examples
    --------
    >>> import numpy as np
    >>> from bidslin.stats import event_regressors
    >>> times = 2.0 * np.arange(60)
    >>> event_regressors([10, 70], 20, times, hrf="spm + derivative").shape
    (60, 2)

    A long block settles at its amplitude.

    >>> print(event_regressors([0], 100, times, amplitudes=3)[25].round(3))
    [3.]
    """
    events = np.array(np.broadcast_arrays(np.atleast_1d(onsets), durations, amplitudes), dtype=float)
    times = np.asarray(times, dtype=float)
    if not np.isfinite(events).all() or (events[1] < 0).any():
        raise InputError("Onsets, durations and amplitudes must be finite, and durations not negative.")
    if times.ndim != 1 or len(times) < 2 or not (np.diff(times) > 0).all():
        raise InputError("times must be an increasing vector of two values or more.")
    basis = response_basis(hrf, float(np.median(np.diff(times))), parameters)
    return convolve(basis, events[0], events[1], events[2], times)
