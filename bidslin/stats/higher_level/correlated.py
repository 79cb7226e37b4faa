"""Fixed effects of inputs that come in correlated sets, such as several contrasts of one run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array, Matrix, block_width, map_blocks
from bidslin.stats.covariances import inverse, pack, product, unpack, wald_statistic
from bidslin.stats.estimate import Estimate, with_one_dof
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.mixed import Combination
from bidslin.stats.higher_level.wls import Patterns


@dataclass(frozen=True)
class CorrelatedSet:
    """Some `rows` of the inputs, with their packed `covariance`.

    They are weighted by its inverse if it `is_regular`, and otherwise by their variances alone.
    """

    rows: Array
    covariance: Matrix
    is_regular: bool = True


def _sandwich(weights: Array, covariance: Array) -> Array:
    """The covariance of weighted sums, at each feature."""
    return product(product(weights, covariance), weights.swapaxes(0, 1))


class CorrelatedCombiner:
    """Generalised least squares: for runs with effects E and covariances V, (sum V^-1)^-1 sum V^-1 E.

    That equals one fit of the joined runs, each with its own noise and nuisance regressors. Every input must
    be in one set, or else have a row of zeros in the design.
    """

    def __init__(
        self, inputs: Inputs, sets: Sequence[CorrelatedSet], design: Array, threads: int = 1
    ) -> None:
        self._inputs, self._sets, self._threads = inputs, sets, threads
        self._basis = Basis(design)

    def _weights(self, correlated: CorrelatedSet, span: slice, present: Array) -> tuple[Array, Array]:
        """A set's weight and covariance matrices, each (rows, rows, features). Absent, it has weight 0."""
        identity = np.eye(len(correlated.rows))[..., None]
        covariance = np.where(present, unpack(correlated.covariance[:, span]), identity)
        return inverse(covariance if correlated.is_regular else covariance * identity) * present, covariance

    def _block(self, span: slice, tests: Mapping[str, tuple[Array, bool]], joint: bool) -> dict[Any, Array]:
        effects, _, input_dof, present = self._inputs.block(span)
        vectors, rank, n_features = self._basis.vectors, self._basis.rank, effects.shape[1]
        percents = self._inputs.in_percent(span)
        columns = np.stack([effects, *percents.values()], axis=1)  # (inputs, effect and percent, features)
        precision = np.zeros((rank, rank, n_features))
        scores = np.zeros((rank, columns.shape[1], n_features))
        score_covariance = np.zeros_like(precision)
        dof = np.zeros(n_features)
        for correlated in self._sets:
            rows = correlated.rows
            present[rows] = present[rows].all(axis=0)
            weights, covariance = self._weights(correlated, span, present[rows[0]])
            weighted = np.tensordot(vectors[rows].T, weights, 1)
            information = vectors[rows].T @ weighted
            precision += information
            scores += product(weighted, columns[rows])
            score_covariance += information if correlated.is_regular else _sandwich(weighted, covariance)
            dof += input_dof[rows].min(axis=0) * present[rows[0]]
        patterns = Patterns(vectors, present)
        size = np.maximum(np.einsum("iiv->v", precision), 1e-100)
        unweighting = inverse(precision + patterns.lost.T * size)
        results: dict[Any, Array] = {"count": patterns.count}
        for name, (test, is_f) in tests.items():
            combining = np.tensordot(test, unweighting, 1)
            values = product(combining, scores).swapaxes(0, 1)
            spread = _sandwich(combining, score_covariance)
            maps = {"dof": dof}
            valid = patterns.estimable(test) & (spread[0, 0] > 0)
            if is_f:
                maps["f"] = wald_statistic(values[0], spread) / len(test)
                valid &= maps["f"] > 0
                if joint:
                    maps |= {"effects": values[0].astype("f4"), "covariance": pack(spread).astype("f4")}
            else:
                maps |= {"effect": values[0, 0], "variance": spread[0, 0]}
                maps |= dict(zip(percents, values[1:, 0]))
            for stat, stat_map in maps.items():
                results[name, stat] = np.where(valid, stat_map, 0)
        return results

    def fit(self, contrasts: Mapping[str, Array], joint: bool = False) -> Combination:
        """Estimate a t contrast for each vector of weights, and an F contrast for each matrix.

        With `joint`, F contrasts also keep their rows' effects and covariance.
        """
        tests = {}
        for name, weights in contrasts.items():
            tests[name] = (self._basis.express_independent(weights), np.ndim(weights) == 2)
        n_inputs, n_features = self._inputs.effects.shape
        width = block_width(n_inputs + 4 * self._basis.rank**2, 2**18)
        maps = map_blocks(lambda span: self._block(span, tests, joint), n_features, width, self._threads)
        estimates = {}
        for name, (rows, is_f) in tests.items():
            estimates[name] = with_one_dof(Estimate.from_maps(maps, name, len(rows) if is_f else None))
        return Combination(estimates, maps["count"], "fixed")
