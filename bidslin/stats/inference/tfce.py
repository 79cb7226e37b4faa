"""Threshold-free cluster enhancement on any graph. Signs never join."""

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.jit import kernel


@kernel
def _root(roots: Array, node: int) -> int:
    while roots[node] != node:
        roots[node] = roots[roots[node]]
        node = roots[node]
    return node


@kernel
def _enhance(values: Array, order: Array, starts: Array, neighbours: Array, extent_power: float) -> Array:
    """Grow clusters from the peaks down, and score each feature.

    Each feature added becomes the parent of the clusters it touches, so a cluster's size is constant from a
    feature's height to its parent's, and the integral is a sum.
    """
    count = len(values)
    roots, parents = np.full(count, -1, np.int32), np.full(count, -1, np.int32)
    sizes = np.ones(count, np.int32)
    for node in order:
        roots[node] = node
        for other in neighbours[starts[node] : starts[node + 1]]:
            if roots[other] >= 0 and (values[other] > 0) == (values[node] > 0):
                top = _root(roots, np.int64(other))
                if top != node:
                    roots[top] = parents[top] = node
                    sizes[node] += sizes[top]
    scores = np.zeros(count)
    for node in order[::-1]:
        parent = parents[node]
        floor = abs(values[parent]) if parent >= 0 else 0.0
        support = np.sqrt(sizes[node]) if extent_power == 0.5 else sizes[node] ** extent_power
        scores[node] = support * (abs(values[node]) ** 3 - floor**3) / 3 + (
            scores[parent] if parent >= 0 else 0.0
        )
    return scores


class Enhancer:
    """TFCE (Smith and Nichols 2009): the exact integral of extent^E height^2, with no step size.

    `pairs` (2, edges) are the neighbours, and E is `extent_power`. Call it on a map (features,).
    """

    def __init__(self, pairs: Array, n_features: int, extent_power: float) -> None:
        sources, targets = np.concatenate(pairs), np.concatenate(pairs[::-1])
        self._neighbours = targets[np.argsort(sources, kind="stable")].astype(np.int32)
        self._starts = np.concatenate([[0], np.bincount(sources, minlength=n_features).cumsum()])
        self._extent_power = extent_power

    def __call__(self, values: Array) -> Array:
        order = np.argsort(-np.abs(values))
        return _enhance(values.astype(float), order, self._starts, self._neighbours, self._extent_power)
