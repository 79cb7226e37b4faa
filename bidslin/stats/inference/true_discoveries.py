"""All-resolutions inference: how many features of any set are truly active (Rosenblatt et al. 2018).

It is closed testing with Simes' test, by the shortcut of Goeman et al. (2019). The bounds hold for all sets
at once, so the sets may be chosen after seeing the map, as clusters are.
"""

from bisect import bisect_left

import numpy as np

from bidslin.stats.blocks import Array


def hommel_size(p: Array, alpha: float) -> int:
    """The size of the largest set of hypotheses that Simes' test does not reject."""
    ordered = np.sort(p)

    def rejects_largest(size: int) -> bool:
        return bool((size * ordered[-size:] <= alpha * np.arange(1, size + 1)).any())

    # The hardest set of a size holds the largest p-values. Once that is rejected, so are all larger ones.
    return bisect_left(range(1, len(p) + 1), True, key=rejects_largest)


def least_active(p: Array, labels: Array, alpha: float) -> Array:
    """For each label from 0 up, a lower bound on how many of its features are active. Label 0 gets 0.

    `p` holds the uncorrected p-values of all tested features, in a cluster or not. All the bounds are true
    together with a probability of at least 1 - `alpha`.
    """
    bounds = np.zeros(labels.max() + 1, int)
    members = np.flatnonzero(labels)
    if not len(members):
        return bounds
    p = np.asarray(p, float)
    members = members[np.lexsort((p[members], labels[members]))]
    owners = labels[members]
    ranks = np.arange(1, len(members) + 1) - np.searchsorted(owners, owners)
    # Of the p-values up to u * alpha / size, at most u - 1 can belong to inactive features.
    steps = np.maximum(np.ceil(p[members] * hommel_size(p, alpha) / alpha), 1).astype(int)
    np.maximum.at(bounds, owners, ranks - (steps - 1))
    return bounds
