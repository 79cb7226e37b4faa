"""Pooling noise models over features, only as far as chance explains their differences (empirical Bayes).

Real autocorrelation changes within millimetres, so plain smoothing under-whitens the noisiest tissue. Here a
feature moves towards its neighbours' mean where they differ by no more than sampling error, and keeps its own
estimate where they really differ.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bidslin.stats.blocks import Array, Smoother, spans
from bidslin.stats.first_level import noise
from bidslin.stats.first_level.gls import Solver
from bidslin.stats.space import Space, data_fwhm, pooling_gain, width_for_gain

# A neighbourhood is made wide enough to be worth this many independent features.
_NEIGHBOURS_WANTED = 100
_FEWEST_NEIGHBOURS = 10
_FEWEST_FEATURES = 20
_LARGEST_SHARED_ERROR = 0.25
_SIMULATED_SERIES = 4096
_COMPARED_SERIES = 128


@dataclass(frozen=True)
class Pooling:
    """What each feature's neighbours say about its noise. Arrays are (lags, features).

    `centre` is their mean shape. Differences from it are measured along `axes` (columns), each one sampling
    standard deviation long; `spread` is their mean square there, which is 1 by chance alone and infinite
    where nothing is pooled. `centre_error` is the centre's sampling variance, as a share of one feature's.
    `fwhm` is the neighbourhood's width, or 0 where all features are one neighbourhood.
    """

    centre: Array
    spread: Array
    axes: Array
    centre_error: float
    fwhm: float = 0.0

    @property
    def pools(self) -> bool:
        """Whether any feature borrows from its neighbours."""
        return bool(np.isfinite(self.spread[0, 0]))

    def at(self, features: Array) -> "Pooling":
        """The same pooling at only these features."""
        return replace(self, centre=self.centre[:, features], spread=self.spread[:, features])

    def _along_axes(self, shapes: Array) -> Array:
        return np.linalg.inv(self.axes).astype(shapes.dtype) @ (shapes - self.centre)

    def shrink(self, shapes: Array) -> Array:
        """Move `shapes` (lags, features) towards the centre, by the share of the gap that is chance."""
        differences = self._along_axes(shapes)
        chance_share = 1 / np.maximum(self.spread, 1)
        # Tissue is skewed: a few voxels have far more slow noise than the rest, and to pull those down gives
        # false positives. A shape's sum is half its log power at frequency 0.
        is_slower = differences * np.sign(self.axes.sum(axis=0)).astype(shapes.dtype)[:, None] > 0
        chance_share[is_slower] **= 2
        return shapes - self.axes.astype(shapes.dtype) @ (chance_share * differences)

    def plausible(self, shapes: Array, rng: np.random.Generator) -> Array:
        """For each estimate, a draw of what it may truly be (from its posterior distribution)."""
        real_share = 1 - 1 / np.maximum(self.spread, 1)
        # Drawn in a fixed frame, so that the arbitrary signs of the axes do not change the result.
        frame = np.linalg.solve(self.axes, np.linalg.cholesky(self.axes @ self.axes.T))
        errors = frame @ rng.standard_normal(shapes.shape)
        return self.centre + self.axes @ (
            real_share * self._along_axes(shapes) + np.sqrt(real_share) * errors
        )


def mean_square_correlation(residuals: Array) -> float:
    """The mean squared correlation between different columns in a sample of (time, features)."""
    step = math.ceil(residuals.shape[1] / _COMPARED_SERIES)
    chosen = residuals[:, ::step].astype(float)
    units = chosen / np.maximum(np.linalg.norm(chosen, axis=0), 1e-150)
    pairs = (units.T @ units)[np.triu_indices(units.shape[1], 1)]
    return float(np.mean(pairs**2)) if len(pairs) else 0.0


def _by_chance(correction: noise.BiasCorrection, solver: Solver) -> tuple[Array, float]:
    """For independent series of the typical noise: their shapes' covariance, and mean square correlation."""
    rng = np.random.default_rng(0)
    shapes = []
    for batch in spans(_SIMULATED_SERIES, 256):
        filters = np.repeat(correction.typical_filter, batch.stop - batch.start, axis=1)
        series = noise.simulate_runs(filters, solver.bounds, rng)
        shapes.append(correction.measure.of_noise(series))
    covariance = np.atleast_2d(np.cov(np.hstack(shapes))) + 1e-9 * np.eye(solver.order)
    return covariance, mean_square_correlation(solver.basis.residual(series))


def _overall_mean(rows: Array) -> Array:
    return np.broadcast_to(rows.mean(axis=1, keepdims=True), rows.shape)


def _neighbourhood(space: Space | None, sampled_rows: Array) -> tuple[Smoother, float, float]:
    """A mean over neighbours, the number of independent features in it, and its FWHM."""
    if space is not None:
        smoothness, spacing = data_fwhm(sampled_rows, space)
        fwhm = width_for_gain(_NEIGHBOURS_WANTED, max(smoothness, spacing), space.dimension)
        count = pooling_gain(space, fwhm, smoothness)
        if count >= _FEWEST_NEIGHBOURS:
            return space.smoother(fwhm), count, fwhm
    return _overall_mean, sampled_rows.shape[1], 0.0


def _steadied(spread: Array, count: float) -> Array:
    """Local mean squares are noisy too: keep only as much of their variation as chance does not explain."""
    overall = spread.mean(axis=1, keepdims=True)
    chance_share = 2 * overall**2 / count / np.maximum(spread.var(axis=1, keepdims=True), 1e-12)
    return spread - np.minimum(chance_share, 1) * (spread - overall)


def pool_noise(
    shapes: Array,
    correction: noise.BiasCorrection,
    solver: Solver,
    sampled_series: Array,
    sampled_rows: Array,
    space: Space | None,
) -> Pooling:
    """Learn how far the residuals' `shapes` (lags, features) can be pooled.

    `sampled_series` are the whole series of some features, and `sampled_rows` some residuals of all.
    """
    covariance, chance_correlation = _by_chance(correction, solver)
    axes = np.linalg.cholesky(covariance)
    average, count, fwhm = _neighbourhood(space, sampled_rows)
    # Features that share noise, such as the global signal, share their errors, and no mean removes those.
    correlation = mean_square_correlation(solver.basis.residual(sampled_series))
    shared_error = max(correlation - chance_correlation, 0.0)
    if shapes.shape[1] < _FEWEST_FEATURES or shared_error > _LARGEST_SHARED_ERROR:
        return Pooling(shapes, np.full_like(shapes, np.inf), axes, centre_error=0.0)
    centre = average(shapes)
    centre_error = 1 / count + shared_error
    differences = np.linalg.inv(axes).astype(shapes.dtype) @ (shapes - centre)
    # Tissues differ along one or two principal directions; along the rest almost all can be pooled.
    directions = np.linalg.eigh((differences @ differences.T).astype(float))[1]
    squares = (directions.T.astype(shapes.dtype) @ differences) ** 2
    del differences
    spread = _steadied(average(squares) / np.float32(1 - centre_error), count)
    return Pooling(centre, spread, axes @ directions, centre_error, fwhm)
