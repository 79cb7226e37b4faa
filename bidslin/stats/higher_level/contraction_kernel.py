"""The compiled loop of `contraction.py`."""

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.jit import kernel


@kernel
def sum_products(left: Array, right: Array, left_rows: Array, right_rows: Array) -> Array:
    """For each result, the sum over its terms of a row of `left` times a row of `right`."""
    n_results, n_terms = left_rows.shape
    n_features = left.shape[1]
    sums = np.zeros((n_results, n_features))
    for result in range(n_results):
        total = sums[result]
        rows, other_rows = left_rows[result], right_rows[result]
        # Three terms at a time, since storing the total is what takes longest.
        for term in range(0, n_terms - 2, 3):
            a, b, c = left[rows[term]], left[rows[term + 1]], left[rows[term + 2]]
            x, y, z = right[other_rows[term]], right[other_rows[term + 1]], right[other_rows[term + 2]]
            for feature in range(n_features):
                total[feature] += a[feature] * x[feature] + b[feature] * y[feature] + c[feature] * z[feature]
        for term in range(n_terms - n_terms % 3, n_terms):
            a, x = left[rows[term]], right[other_rows[term]]
            for feature in range(n_features):
                total[feature] += a[feature] * x[feature]
    return sums
