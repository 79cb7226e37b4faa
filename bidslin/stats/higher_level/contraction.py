"""Products of small matrices at every feature: `np.einsum`, several times faster for large groups."""

import math
from functools import lru_cache

import numpy as np

from bidslin.stats.blocks import Array

# Below this many products for each feature, loading the compiled kernel costs more than it saves.
_FEWEST_PRODUCTS = 600


@lru_cache(maxsize=256)
def _rows_to_multiply(
    subscripts: str, left: tuple[int, ...], right: tuple[int, ...]
) -> tuple[Array, Array, tuple[int, ...]]:
    """Each operand's row in each term of each result, (results, terms), and the result's shape."""
    operands, result = subscripts.replace("v", "").split("->")
    names = operands.split(",")
    sizes = dict(zip(names[0] + names[1], left + right))
    axes = [*result, *(name for name in sizes if name not in result)]
    grid = dict(zip(axes, np.indices([sizes[name] for name in axes])))
    shape = tuple(sizes[name] for name in result)
    left_rows, right_rows = (
        np.ravel_multi_index([grid[name] for name in operand], lengths).reshape(math.prod(shape), -1)
        for operand, lengths in zip(names, (left, right))
    )
    return left_rows, right_rows, shape


def contract(subscripts: str, left: Array, right: Array) -> Array:
    """`np.einsum` of two arrays whose last axis, named v, holds the features."""
    names = subscripts.replace(",", "").split("->")[0]
    sizes = dict(zip(names, left.shape + right.shape))
    n_features = sizes.pop("v")
    if math.prod(sizes.values()) < _FEWEST_PRODUCTS or n_features < 32:
        return np.einsum(subscripts, left, right)
    from bidslin.stats.higher_level.contraction_kernel import sum_products

    left_rows, right_rows, shape = _rows_to_multiply(subscripts, left.shape[:-1], right.shape[:-1])
    left, right = (np.ascontiguousarray(values, float).reshape(-1, n_features) for values in (left, right))
    return sum_products(left, right, left_rows, right_rows).reshape(*shape, n_features)
