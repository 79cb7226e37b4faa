"""What it costs a test that its noise model is an estimate, measured on simulated noise like the data's.

Kenward and Roger (1997) inflate the variance and lower the degrees of freedom for this, by a Taylor series.
Pooled estimates have no such formula, so the same two numbers come from a parametric bootstrap.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.first_level import noise
from bidslin.stats.first_level.gls import Block, Solver
from bidslin.stats.first_level.pooling import Pooling
from bidslin.stats.variances import dof_of_log_variance, mean_log, variance_of_log

_MOST_SERIES, _FEWEST_SERIES = 1024, 64
_NUMBERS_HELD = 2**21
# Real noise is not exactly autoregressive, so its variance is misjudged somewhat more than here.
_UNMODELLED = 1.25


@dataclass(frozen=True)
class Allowance:
    """A contrast's degrees of freedom and variance factor, which allow for an estimated noise model."""

    dof: float
    variance_factor: float


class NullSimulation:
    """Pure noise like that of a sample of the features, fitted with its true and with estimated filters."""

    def __init__(
        self, solver: Solver, correction: noise.BiasCorrection, pooling: Pooling, shapes: Array
    ) -> None:
        numbers_per_series = len(solver.basis.vectors) + solver.basis.rank**2 // 2
        count = int(np.clip(_NUMBERS_HELD // numbers_per_series, _FEWEST_SERIES, _MOST_SERIES))
        features = np.arange(count) * shapes.shape[1] // count
        pooling = pooling.at(features)
        rng = np.random.default_rng(1)
        truth = pooling.plausible(shapes[:, features], rng)
        self._solver = solver
        self._true_filters = correction.filters(truth)
        self._series = noise.simulate_runs(self._true_filters, solver.bounds, rng)
        seen = correction.measure.of_noise(self._series)
        # These series have no neighbours, whose mean would have the bias of all estimates, and some error.
        bias = (seen - truth).mean(axis=1, keepdims=True)
        error = np.roll(seen - truth - bias, 1, axis=1) * np.sqrt(pooling.centre_error)
        pooling = replace(pooling, centre=pooling.centre + bias + error)
        self._estimated_filters = correction.filters(pooling.shrink(seen))

    @cached_property
    def estimated(self) -> Block:
        """The simulated noise, fitted as the data are."""
        return Block(self._solver, self._series, self._estimated_filters)

    @cached_property
    def _ideal(self) -> Block:
        return Block(self._solver, self._series, self._true_filters)

    def release(self) -> None:
        """Free the fits, which are made again when they are next needed."""
        for name in ("estimated", "_ideal"):
            vars(self).pop(name, None)

    def allowance(self, rows: Array) -> Allowance:
        """Measure the allowance for contrast `rows`, given in the coordinates of `Basis.express`."""
        ideal, estimated = self._ideal.test(rows), self.estimated.test(rows)
        # Filtered data can have noise models so nearly singular that a few fits break down.
        is_sound = np.isfinite(ideal.variances + estimated.variances).all(axis=0)
        ideal_covariance, estimated_covariance = ideal.covariance[is_sound], estimated.covariance[is_sound]
        # Wrong filters make the effect less precise (Kackar and Harville 1984) ...
        gaps = (estimated.effects - ideal.effects).T[is_sound, :, None]
        inefficiency = 1 + np.mean(gaps * np.linalg.solve(ideal_covariance, gaps))
        # ... and its variance is misjudged, by this factor, beyond the chi-square error of the ideal fit.
        misjudged = np.einsum("vii->v", np.linalg.solve(estimated_covariance, ideal_covariance)) / len(rows)
        errors = np.log(misjudged)
        residual_dof = self._solver.basis.dof
        dof = dof_of_log_variance(variance_of_log(residual_dof) + _UNMODELLED * errors.var())
        bias = np.exp(errors.mean() + mean_log(dof) - mean_log(residual_dof))
        return Allowance(dof=dof, variance_factor=float(inefficiency * bias))
