"""Connected clusters on any graph. Signs never join."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bidslin.stats.blocks import Array


def label_clusters(values: Array, kept: Array, pairs: Array) -> Array:
    """Number from 1 the connected sets of kept features of one sign; the rest are 0."""
    members = np.flatnonzero(kept)
    labels = np.zeros(len(values), np.intp)
    if not len(members):
        return labels
    signs = np.where(values > 0, np.int8(1), np.int8(-1)) * kept
    joined = np.flatnonzero(signs.take(pairs[0]) * signs.take(pairs[1]) > 0)
    labels[members] = np.arange(len(members))
    rows, columns = labels.take(pairs[0].take(joined)), labels.take(pairs[1].take(joined))
    graph = sparse.csr_matrix((np.ones(len(joined)), (rows, columns)), shape=(len(members), len(members)))
    labels[members] = csgraph.connected_components(graph, directed=False)[1] + 1
    return labels


def cluster_mass(values: Array, threshold: float, pairs: Array) -> Array:
    """At each feature, its cluster's summed excess over the threshold."""
    excess = np.abs(values) - threshold
    labels = label_clusters(values, excess > 0, pairs)
    return np.bincount(labels, np.maximum(excess, 0))[labels]


def cluster_peaks(labels: Array, heights: Array) -> Array:
    """The highest feature of each cluster, the highest cluster first."""
    members = np.flatnonzero(labels)
    highest = np.full(labels.max() + 1, -np.inf, heights.dtype)
    np.maximum.at(highest, labels[members], heights[members])
    tops = members[heights[members] == highest[labels[members]]]
    tops = tops[np.unique(labels[tops], return_index=True)[1]]
    return tops[np.argsort(-heights[tops], kind="stable")]


def without_small_clusters(labels: Array, least_size: int) -> Array:
    """The same labels, with 0 for the clusters of fewer than `least_size` features."""
    return np.where(np.bincount(labels)[labels] >= least_size, labels, 0)


def local_maxima(labels: Array, heights: Array, pairs: Array) -> Array:
    """The features that no neighbour in their cluster exceeds, highest first."""
    first, second = pairs.astype(np.intp, copy=False)
    rise = heights.take(second) - heights.take(first)
    counts = (labels.take(first) == labels.take(second)) & (rise != 0)
    is_maximum = labels > 0
    is_maximum[np.where(rise > 0, first, second)[counts]] = False
    maxima = np.flatnonzero(is_maximum)
    return maxima[np.argsort(-heights[maxima], kind="stable")]


def spaced_maxima(labels: Array, positions: Array, distance: float, most: int) -> Array:
    """Choose up to `most` maxima of each cluster, each at least `distance` from the higher chosen ones.

    `labels` (maxima,) and `positions` (maxima, 3) are sorted highest first. Gives which are chosen.
    """
    chosen = np.zeros(len(labels), bool)
    left = np.arange(len(labels))
    # Each round takes the highest that is left in every cluster at once.
    for _ in range(most):
        _, firsts, cluster = np.unique(labels[left], return_index=True, return_inverse=True)
        highest = left[firsts]
        chosen[highest] = True
        gaps = np.linalg.norm(positions[left] - positions[highest[cluster]], axis=1)
        left = left[gaps >= distance - 1e-4]
    return chosen
