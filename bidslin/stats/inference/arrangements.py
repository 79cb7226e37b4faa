"""The ways in which a permutation test rearranges its inputs."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array


@dataclass(frozen=True)
class Arrangements:
    """The permutations or sign flips of a test, as arrays (arrangements, inputs).

    Design row `orders[k, i]`, times `signs[k, i]`, meets input i. The first changes nothing.
    `scheme` names them for the reader, and `are_flips` says whether signs change, rather than the order.
    """

    orders: Array
    signs: Array
    scheme: str
    exhaustive: bool
    are_flips: bool

    def smallest_p(self, two_sided: bool = True) -> float:
        """The smallest p that the test can give.

        To a two-sided test, flipping all signs gives the observed map again.
        """
        ties = 2 if two_sided and self.exhaustive and self.are_flips else 1
        return ties / len(self.signs)


def _assignments(kinds: Array) -> Iterator[Array]:
    """Every distinct way to deal design rows to inputs, where rows of one kind are identical."""

    def deal(order: Array, free: list[int], kind: int) -> Iterator[Array]:
        rows = np.flatnonzero(kinds == kind)
        if not len(rows):
            yield order.copy()
            return
        for chosen in itertools.combinations(free, len(rows)):
            order[list(chosen)] = rows
            yield from deal(order, [place for place in free if place not in chosen], kind + 1)

    return deal(np.zeros(len(kinds), int), list(range(len(kinds))), 0)


def arrange(design: Array, nuisance: Array, subjects: Array, wanted: int, seed: int) -> Arrangements:
    """Choose up to `wanted` arrangements: permutations where the mean is a nuisance, else sign flips."""
    n_inputs = len(design)
    one_row_per_subject = len(set(subjects)) == n_inputs
    if one_row_per_subject and nuisance.shape[1] and Basis(nuisance).spans(np.ones(n_inputs)):
        return permute_within(design, np.zeros(n_inputs), wanted, seed)
    return flip_signs(subjects, wanted, seed)


def permute_within(design: Array, blocks: Array, wanted: int, seed: int) -> Arrangements:
    """All distinct permutations that keep each input in its block, or `wanted` random ones."""
    rng = np.random.default_rng(seed)
    members = [np.flatnonzero(blocks == block) for block in np.unique(blocks)]
    kinds = np.unique(design, axis=0, return_inverse=True)[1].ravel()
    block_kinds = [np.unique(kinds[rows], return_inverse=True)[1] for rows in members]
    possible = 1
    for block in block_kinds:
        possible *= math.factorial(len(block)) // math.prod(map(math.factorial, np.bincount(block)))

    def joined(block_orders: Sequence[Array]) -> Array:
        order = np.empty(len(design), int)
        for rows, block_order in zip(members, block_orders):
            order[rows] = rows[block_order]
        return order

    if possible <= wanted:
        every = map(joined, itertools.product(*map(_assignments, block_kinds)))
        others = [order for order in every if (kinds[order] != kinds).any()]
    else:
        others = [joined([rng.permutation(len(rows)) for rows in members]) for _ in range(wanted - 1)]
    orders = np.array([np.arange(len(design)), *others])
    scheme = "permutations" if len(members) == 1 else "permutations within blocks"
    return Arrangements(orders, np.broadcast_to(1, orders.shape), scheme, possible <= wanted, are_flips=False)


def flip_signs(subjects: Array, wanted: int, seed: int) -> Arrangements:
    """All sign flips of subjects, or `wanted` random ones if there are more.

    A subject's several rows flip together, which for a pair of sessions is the same as swapping them.
    """
    rng = np.random.default_rng(seed)
    n_inputs = len(subjects)
    blocks = np.unique(subjects, return_inverse=True)[1]
    n_blocks = int(blocks.max()) + 1
    exhaustive = 2**n_blocks <= wanted
    if exhaustive:
        # The bits of k say which subjects arrangement k flips.
        flips = (np.arange(2**n_blocks)[:, None] >> np.arange(n_blocks)) & 1
    else:
        flips = rng.integers(0, 2, (wanted, n_blocks), dtype=np.int8)
        flips[0] = 0
    signs = (1 - 2 * flips[:, blocks]).astype(np.int8)
    scheme = "sign flips" if n_blocks == n_inputs else "sign flips of whole subjects"
    orders = np.broadcast_to(np.arange(n_inputs), signs.shape)
    return Arrangements(orders, signs, scheme, exhaustive, are_flips=True)
