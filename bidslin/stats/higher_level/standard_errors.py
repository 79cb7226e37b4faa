"""The covariance of a weighted fit's coefficients, and the degrees of freedom of its tests.

Each kind has a `covariance` (features, rank, rank). For a contrast's `rows`, its `reference` gives the
degrees of freedom, and the factor that turns the mean Wald statistic into F. For one row that is 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Protocol

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.higher_level.wls import Patterns

_LEAST_DOF = 0.5
_MOST_UNSEEN = 0.05


class WeightedFit:
    """The weighted least-squares fit of `effects` (inputs, features)."""

    def __init__(self, patterns: Patterns, weights: Array, effects: Array) -> None:
        self.patterns, self.weights = patterns, weights
        self.inverse = patterns.inverse(weights)
        self.coefficients = patterns.coefficients(self.inverse, weights, effects)
        self.residuals = effects - patterns.fitted(self.coefficients)
        self.squares = weights * self.residuals**2

    def leverages(self) -> Array:
        """(inputs, features): each input's share in its own fitted value."""
        return self.patterns.leverages(self.inverse, self.weights)

    def covariance(self, factors: Array) -> Array:
        """The coefficients' covariance, if the inputs' variances are `factors` times the inverse weights."""
        return self.inverse @ self.patterns.gram(self.weights * factors) @ self.inverse


class StandardError(Protocol):
    """What a contrast needs to be tested."""

    @property
    def covariance(self) -> Array: ...

    def reference(self, rows: Array) -> tuple[Array, Array | float]: ...


@dataclass(frozen=True)
class ModelError:
    """A covariance that is known but for one scale, which has `dof` degrees of freedom."""

    covariance: Array
    dof: Array

    def reference(self, rows: Array) -> tuple[Array, Array | float]:
        return self.dof, 1.0


def _standardised(rows: Array, covariance: Array) -> Array:
    """Combinations (features, rows, rank) of the `rows` that are uncorrelated, and of variance 1."""
    power, axes = np.linalg.eigh(rows @ covariance @ rows.T)
    return (axes / np.sqrt(np.where(power > 0, power, np.inf))[:, None]).transpose(0, 2, 1) @ rows


def _trace_of_square(matrices: Array) -> Array:
    return np.einsum("vij,vji->v", matrices, matrices)


class SandwichError:
    """The HC3 sandwich (MacKinnon and White 1985), which holds whatever the inputs' variances are.

    Its degrees of freedom are those that it has if the weights are right (Bell and McCaffrey 2002), and an
    F test is an approximate Hotelling test (Pustejovsky and Tipton 2018).
    """

    def __init__(self, fit: WeightedFit) -> None:
        self._fit = fit
        self._leverages = fit.leverages()
        # Each residual gets the size that it would have with its input left out.
        self._enlarged = 1 / np.maximum(1 - self._leverages, 1e-6) ** 2
        self.covariance = fit.covariance(fit.squares * self._enlarged)

    def _variance_of_sum(self, factors: Array) -> Array:
        """Half the variance of the sum of the squared whitened residuals, each times its factor."""
        fit = self._fit
        shared = fit.inverse @ fit.patterns.gram(fit.weights * factors)
        return (factors**2 * (1 - 2 * self._leverages)).sum(axis=0) + _trace_of_square(shared)

    def reference(self, rows: Array) -> tuple[Array, Array | float]:
        fit, size = self._fit, len(rows)
        # An input that its own column fits exactly has no residual.
        has_residual = self._leverages < 1 - 1e-6
        enlarged = self._enlarged * has_residual
        directions = _standardised(rows, fit.covariance(enlarged * (1 - self._leverages))) @ fit.inverse
        roots = np.sqrt(fit.weights * enlarged)
        shares = [roots * fit.patterns.fitted(directions[:, row]) for row in range(size)]
        variance = self._variance_of_sum(np.sum(np.square(shares), axis=0))
        for one, other in combinations_with_replacement(range(size), 2):
            variance += (1 if one == other else 2) * self._variance_of_sum(shares[one] * shares[other])
        wishart = size * (size + 1) / np.where(variance > 0, variance, np.inf)
        dof = np.minimum(wishart, fit.patterns.residual_dof) - size + 1
        # A test that needs such an input has no error.
        whole = _standardised(rows, fit.inverse)
        unseen = np.einsum("vri,vij,vrj->v", whole, fit.covariance(~has_residual), whole)
        return np.where((dof >= _LEAST_DOF) & (unseen < _MOST_UNSEEN), dof, 0), dof / np.maximum(
            dof + size - 1, 1e-100
        )


@dataclass(frozen=True)
class GroupScale:
    """At each feature, the `factor` by which a group's variances exceed those that weighted it.

    It rests on the group's `residual_dof`, and on `prior_dof` from the features around. `usual` is the
    factor, but for one that all groups share, if their variances stood as they do over the whole image.
    """

    factor: Array
    residual_dof: Array
    prior_dof: Array
    usual: Array

    def at(self, span: slice) -> "GroupScale":
        """The same for some features."""
        return GroupScale(*(values[span] for values in vars(self).values()))


class GroupsError:
    """A covariance with one estimated scale for each group of inputs, whose rows are its `members`.

    Without priors, the statistics are Welch's t and Johansen's (1980) F. Those are too liberal in the
    far tail: where a small group happens to agree, it gets a small error and many degrees of freedom at once.
    So the degrees of freedom never exceed those of the groups' usual variances.
    """

    def __init__(self, fit: WeightedFit, members: Sequence[Array], scales: Sequence[GroupScale]) -> None:
        self._scales, self._parts = scales, []
        for rows in members:
            is_member = np.zeros((len(fit.weights), 1))
            is_member[rows] = 1
            self._parts.append(fit.covariance(is_member))
        self._scaled = [part * scale.factor[:, None, None] for part, scale in zip(self._parts, scales)]
        self.covariance = np.sum(self._scaled, axis=0)

    def _uncertainty(self, rows: Array, parts: Sequence[Array]) -> Array:
        """Johansen's A for a covariance of these `parts`. For one row it is 1 over the degrees of freedom."""
        directions = _standardised(rows, np.sum(parts, axis=0))
        total = np.zeros(len(directions))
        for part, scale in zip(parts, self._scales):
            share = directions @ part @ directions.transpose(0, 2, 1)
            size = _trace_of_square(share) + np.einsum("vii->v", share) ** 2
            total += size / np.maximum(2 * (scale.residual_dof + scale.prior_dof), 1e-9)
        return total

    def reference(self, rows: Array) -> tuple[Array, Array | float]:
        size = len(rows)
        usual = [part * scale.usual[:, None, None] for part, scale in zip(self._parts, self._scales)]
        uncertainty = (
            np.maximum(self._uncertainty(rows, self._scaled), self._uncertainty(rows, usual)) + 1e-100
        )
        dof = size * (size + 2) / (3 * uncertainty)
        # A group without residuals here cannot show its variance, which rules out the tests that need it.
        whole = np.einsum("ri,vij,rj->v", rows, np.sum(self._parts, axis=0), rows)
        for part, scale in zip(self._parts, self._scales):
            is_needed = np.einsum("ri,vij,rj->v", rows, part, rows) > 1e-8 * whole
            dof[is_needed & (scale.residual_dof < _LEAST_DOF)] = 0
        return dof, size / (size + uncertainty * (2 - 6 / (size + 2)))
