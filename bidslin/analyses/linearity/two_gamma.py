"""The seven-parameter response function of Lin et al. 2021, fitted to many responses at once.

A boxcar convolved with A [g(t - t0; mu1 b1 + 1, b1) - c g(t - t0; mu2 b2 + 1, b2)], for gamma densities g
by shape and rate. The fit is Levenberg-Marquardt within bounds, compiled, from several starting points.
"""

import math

import numpy as np
from scipy import special

from bidslin.stats.blocks import Array, map_blocks
from bidslin.stats.jit import kernel

PARAMETERS = ("mu1", "mu2", "beta1", "beta2", "c", "onset", "A")
BOUNDS = {
    "standard": np.array([[0.5, 4, 0, 0, 0, 0, 0], [8, 16, 5, 5, 1, 5, 20]], dtype=float),
    # A rate of 1000 per second is a spike at any TR, which is as good as no bound.
    "flexible": np.array([[0, 0, 0, 0, 0, 0, 0], [24, 24, 1000, 1000, 1, 24, np.inf]], dtype=float),
}
CANONICAL = np.array([5.0, 15.0, 1.0, 1.0, 1 / 6, 0.5, 1.0])
_SHAPES, _FAMILIES = 1024, 8
_FIRST_STEPS, _MOST_STEPS = 20, 150
_LEAST_RATE = 1e-6


def boxcar_response(parameters: Array, lags: Array, duration: float) -> Array:
    """The modelled response (lags, ...) to a stimulus of this duration, for parameters (7, ...)."""
    mu1, mu2, beta1, beta2, ratio, onset, amplitude = parameters
    since = lags.reshape(-1, *[1] * np.ndim(onset)) - onset

    def step(t: Array) -> Array:
        t = np.maximum(t, 0)
        peak = special.gammainc(mu1 * beta1 + 1, beta1 * t)
        undershoot = special.gammainc(mu2 * beta2 + 1, beta2 * t)
        return peak - ratio * undershoot

    return amplitude * (step(since) - step(since - duration))


@kernel
def _digamma(x: float) -> float:
    """The digamma function, by recurrence and its asymptotic series: kernels cannot call scipy's."""
    shift = 0.0
    while x < 8:
        shift -= 1 / x
        x += 1
    inverse = 1 / (x * x)
    return shift + math.log(x) - 0.5 / x - inverse * (1 / 12 - inverse * (1 / 120 - inverse / 252))


@kernel
def _gamma_step(mu: float, rate: float, onset: float, points: Array, out: Array, work: Array) -> None:
    """Fill `out` (4, points) with a gamma distribution function and its slopes in mu, rate and onset.

    The points increase. They share the terms of the power series, so it is summed for all of them together.
    """
    shape = mu * rate + 1
    saturated = shape + 6.5 * math.sqrt(shape) + 14
    first, last = 0, len(points)
    while first < last and points[first] <= onset:
        first += 1
    while last > first and (points[last - 1] - onset) * rate > saturated:
        last -= 1
    out[:] = 0.0
    out[0, last:] = 1.0
    if first == last:
        return
    count = last - first
    largest = (points[last - 1] - onset) * rate
    x, term, total, slope = work[0], work[1], work[2], work[3]
    for i in range(count):
        x[i] = (points[first + i] - onset) * rate
        term[i] = 1.0
        total[i] = 1.0
        slope[i] = 0.0
    harmonic = 0.0
    n = 1
    # The term of the last point, which converges slowest, and the largest that it has been.
    size = peak = 1.0
    while size > 1e-8 * peak:
        inverse = 1 / (shape + n)
        harmonic += inverse
        for i in range(count):
            term[i] *= x[i] * inverse
            total[i] += term[i]
            slope[i] += term[i] * harmonic
        size *= largest * inverse
        peak = max(peak, size)
        n += 1
    log_gamma = math.lgamma(shape + 1)
    digamma = _digamma(shape + 1)
    for i in range(count):
        log_x = math.log(x[i])
        front = math.exp(shape * log_x - x[i] - log_gamma)
        by_shape = front * (total[i] * (log_x - digamma) - slope[i])
        out[0, first + i] = front * total[i]
        out[1, first + i] = by_shape * rate
        out[2, first + i] = by_shape * mu + front * shape / rate
        out[3, first + i] = -front * shape * rate / x[i]


@kernel
def _evaluate(
    theta: Array, measured: Array, points: Array, ends: Array, gammas: Array, work: Array, rows: Array
) -> float:
    """Fill `rows` with the Jacobian and, last, the residuals. Gives their sum of squares."""
    for g in range(2):
        _gamma_step(theta[g], max(theta[2 + g], _LEAST_RATE), theta[5], points, gammas[g], work)
    ratio, amplitude = theta[4], theta[6]
    cost = 0.0
    for k in range(len(measured)):
        on, off = ends[0, k], ends[1, k]
        for g in range(2):
            weight = amplitude if g == 0 else -amplitude * ratio
            rows[g, k] = weight * (gammas[g, 1, on] - gammas[g, 1, off])
            rows[2 + g, k] = weight * (gammas[g, 2, on] - gammas[g, 2, off])
        undershoot = gammas[1, 0, on] - gammas[1, 0, off]
        rows[4, k] = -amplitude * undershoot
        rows[5, k] = amplitude * (
            gammas[0, 3, on] - gammas[0, 3, off] - ratio * (gammas[1, 3, on] - gammas[1, 3, off])
        )
        rows[6, k] = gammas[0, 0, on] - gammas[0, 0, off] - ratio * undershoot
        rows[7, k] = measured[k] - amplitude * rows[6, k]
        cost += rows[7, k] ** 2
    return cost


@kernel
def _propose(theta: Array, normal: Array, damping: float, bounds: Array, system: Array, trial: Array) -> None:
    """Fill `trial` with the parameters after a damped Gauss-Newton step.

    As in trust-region-reflective methods, a parameter is held back the more, the nearer it is to the bound
    that it is heading for.
    """
    for i in range(7):
        for j in range(8):
            system[i, j] = normal[i, j]
        to_bound = bounds[1, i] - theta[i] if normal[i, 7] > 0 else theta[i] - bounds[0, i]
        reach = min(to_bound, max(abs(theta[i]), 1.0))
        system[i, i] += (abs(normal[i, 7]) + 1e-14) / (to_bound + 1e-12) + damping / (reach + 1e-12)
    # Gaussian elimination, then back substitution.
    for i in range(7):
        for j in range(i + 1, 7):
            factor = system[j, i] / system[i, i]
            for k in range(i, 8):
                system[j, k] -= factor * system[i, k]
    for i in range(6, -1, -1):
        for j in range(i + 1, 7):
            system[i, 7] -= system[i, j] * system[j, 7]
        system[i, 7] /= system[i, i]
        low = theta[i] + 0.995 * (bounds[0, i] - theta[i])
        high = theta[i] + 0.995 * (bounds[1, i] - theta[i])
        trial[i] = min(max(theta[i] + system[i, 7], low), high)


@kernel
def _peak(theta: Array) -> float:
    """The height of the response function, by a search on ever finer grids."""
    highest = 0.0
    shapes = theta[:2] * theta[2:4] + 1
    rates = np.maximum(theta[2:4], _LEAST_RATE)
    fronts = (
        shapes[0] * math.log(rates[0]) - math.lgamma(shapes[0]),
        shapes[1] * math.log(rates[1]) - math.lgamma(shapes[1]),
    )
    centre = theta[0]
    width = 24.0
    for _ in range(4):
        around = centre
        for step in range(-12, 13):
            t = max(around + width * step / 12, 1e-9)
            first = math.exp(fronts[0] + (shapes[0] - 1) * math.log(t) - rates[0] * t)
            value = first - theta[4] * math.exp(fronts[1] + (shapes[1] - 1) * math.log(t) - rates[1] * t)
            if value > highest:
                highest, centre = value, t
        width /= 10
    return theta[6] * highest


@kernel
def _descend(
    theta: Array, measured: Array, points: Array, ends: Array, bounds: Array, steps: int, tolerance: float
) -> float:
    """Improve `theta` in place, until three steps in a row gain less than `tolerance`. Gives its cost."""
    gammas = np.empty((2, 4, len(points)))
    work = np.empty((4, len(points)))
    rows = np.empty((8, len(measured)))
    normal = np.empty((7, 8))
    system = np.empty((7, 8))
    trial = np.empty(7)
    cost = _evaluate(theta, measured, points, ends, gammas, work, rows)
    damping = 0.1 * cost + 1e-12
    moved = True
    idle = 0
    for _ in range(steps):
        # After a rejected step, the normal equations are still those of `theta`.
        if moved:
            for i in range(7):
                for j in range(i, 8):
                    total = 0.0
                    for k in range(len(measured)):
                        total += rows[i, k] * rows[j, k]
                    normal[i, j] = total
                    if j < 7:
                        normal[j, i] = total
        _propose(theta, normal, damping, bounds, system, trial)
        new_cost = _evaluate(trial, measured, points, ends, gammas, work, rows)
        moved = new_cost < cost
        if moved:
            idle = idle + 1 if cost - new_cost < tolerance * cost else 0
            theta[:] = trial
            cost = new_cost
            damping /= 3
        else:
            damping *= 5
        if idle >= 3 or damping > 1e5 * cost:
            break
    return cost


@kernel
def _fit(responses: Array, starts: Array, points: Array, ends: Array, bounds: Array) -> Array:
    """For each response: the best parameters, the residual sum of squares, and the peak.

    Every start gets a few steps. The two best, and the canonical one, are then followed to the end.
    """
    result = np.full((len(responses), 9), np.inf)
    costs = np.empty(starts.shape[1])
    for voxel in range(len(responses)):
        thetas = starts[voxel]
        measured = responses[voxel]
        for start in range(len(thetas)):
            costs[start] = _descend(thetas[start], measured, points, ends, bounds, _FIRST_STEPS, 1e-3)
        for start in range(len(thetas)):
            if start == 0 or (costs < costs[start]).sum() < 2:
                cost = _descend(thetas[start], measured, points, ends, bounds, _MOST_STEPS, 2e-5)
                if cost < result[voxel, 7]:
                    result[voxel, :7] = thetas[start]
                    result[voxel, 7] = cost
        result[voxel, 8] = _peak(result[voxel, :7])
    return result


def fit_responses(
    responses: Array, lags: Array, duration: float, bounds: Array, threads: int = 1
) -> dict[str, Array]:
    """Fit the response function of Lin et al. 2021 to upward responses (lags, voxels).

    Gives the `parameters` (7, voxels), the `residual` sum of squares, and the `amplitude`, which is the peak
    of the fitted response function.
    """
    points, ends = np.unique(np.round([lags, lags - duration], 9), return_inverse=True)
    ends = ends.reshape(2, -1).astype(np.int64)
    low = BOUNDS["standard"][0]
    high = np.minimum(bounds[1], [24, 24, 5, 5, 1, 12, 1])
    shapes = (low + (high - low) * np.random.default_rng(0).uniform(0.02, 0.98, (_SHAPES, 7))).T
    shapes[6] = 1
    # One start from each family, by the undershoot's time and width and by the delay, keeps the starts apart.
    family = np.array([1, 2, 4]) @ (shapes > np.median(shapes, axis=1, keepdims=True))[[1, 3, 5]]
    # The canonical shape goes in front, in a group of its own.
    groups = [np.array([0])]
    for number in range(_FAMILIES):
        groups.append(1 + np.flatnonzero(family == number))
    shapes = np.hstack([CANONICAL[:, None], shapes])
    curves = boxcar_response(shapes, lags, duration)
    power = np.maximum((curves**2).sum(axis=0), 1e-12)[:, None]

    def fit_block(span: slice) -> dict[str, Array]:
        measured = np.ascontiguousarray(responses[:, span].T, dtype=float)
        overlap = curves.T @ measured.T
        amplitudes = np.clip(overlap / power, 1e-3, 0.99 * bounds[1, 6])
        gain = amplitudes * (2 * overlap - amplitudes * power)
        voxels = np.arange(len(measured))
        best = np.array([group[gain[group].argmax(axis=0)] for group in groups]).T
        starts = np.ascontiguousarray(shapes.T[best])
        starts[..., 6] = amplitudes[best, voxels[:, None]]
        fits = _fit(measured, starts, points, ends, bounds).T
        return {"parameters": fits[:7], "residual": fits[7], "amplitude": fits[8]}

    return map_blocks(fit_block, responses.shape[1], 64, threads)
