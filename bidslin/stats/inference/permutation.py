"""Family-wise error from the null distribution of a map's maximum, and the plain statistic to permute."""

from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array, Matrix, block_width, in_threads, join_blocks, spans
from bidslin.stats.inference.arrangements import Arrangements, arrange, permute_within
from bidslin.stats.inference.corrections import share_at_least

_BATCH = 96


class PermutedStatistic(Protocol):
    """A t, or an F of `n_rows`, with about `dof` degrees of freedom, under each of its `arrangements`."""

    arrangements: Arrangements
    dof: float
    n_rows: int
    is_f: bool

    def maps(self, batch: slice, threads: int = 1) -> Array:
        """The statistic under a batch of the arrangements, (arrangements, features)."""


def split_design(design: Array, weights: Array) -> tuple[Array, Array]:
    """Orthonormal columns for what a contrast tests, and for the rest of the design (the nuisance)."""
    basis = Basis(design)
    rows = basis.express_test(weights)
    tested = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    others = np.linalg.svd(tested)[2][len(rows) :]
    return basis.vectors @ tested.T, basis.vectors @ others.T


class PlainStatistic:
    """The ordinary least-squares t (a vector of weights) or F (a matrix) of `effects` (inputs, features).

    The residuals of the nuisance model are rearranged (Freedman and Lane 1983). Given a label for each
    input as `blocks`, they are permuted within those.
    """

    def __init__(
        self,
        effects: Matrix,
        design: Array,
        weights: Array,
        subjects: Array,
        wanted: int,
        seed: int,
        blocks: Array | None = None,
    ) -> None:
        tested, self._nuisance = split_design(design, weights)
        self._effects = effects
        self._vectors = np.hstack([tested, self._nuisance])
        self.dof: float = len(design) - self._vectors.shape[1]
        self.n_rows = tested.shape[1]
        self.is_f = np.ndim(weights) == 2
        if blocks is None:
            self.arrangements = arrange(design, self._nuisance, subjects, wanted, seed)
        else:
            self.arrangements = permute_within(design, blocks, wanted, seed)

    def maps(self, batch: slice, threads: int = 1) -> Array:
        """The statistic under a batch of the arrangements, (arrangements, features)."""
        moved = self._vectors[self.arrangements.orders[batch]] * self.arrangements.signs[batch][..., None]
        projector = moved.transpose(0, 2, 1).reshape(-1, len(self._vectors))

        def compute(span: slice) -> Array:
            values = np.array(self._effects[:, span], dtype=float)
            values -= self._nuisance @ (self._nuisance.T @ values)
            total = np.einsum("nv,nv->v", values, values)
            parts = (projector @ values).reshape(len(moved), -1, values.shape[1])
            explained = np.einsum("bkv,bkv->bv", parts, parts)
            variance = np.maximum(total - explained, 1e-12 * total + 1e-300) / self.dof
            if self.is_f:
                statistic = (parts[:, : self.n_rows] ** 2).mean(axis=1) / variance
            else:
                statistic = parts[:, 0] / np.sqrt(variance)
            return statistic.astype(np.float32)

        width = block_width(len(projector) + len(self._vectors), 2**17)
        return join_blocks(compute, self._effects.shape[1], width, threads)


def null_maxima(
    statistic: PermutedStatistic, scores: Mapping[str, Callable[[Array], Array]], threads: int = 1
) -> tuple[Array, dict[str, Array]]:
    """The observed statistic, and for each way to score a map, its maximum under every arrangement."""

    def maxima_of(values: Array) -> list[float]:
        return [float(score(values).max()) for score in scores.values()]

    maxima: list[list[float]] = []
    for batch in spans(len(statistic.arrangements.signs), _BATCH):
        maps = statistic.maps(batch, threads)
        if not maxima:
            observed = maps[0].copy()
        maxima += in_threads(maxima_of, maps, threads)
        del maps  # or two batches would be held at once
    return observed, dict(zip(scores, np.array(maxima).T))


def family_wise_p(
    statistic: PermutedStatistic, scores: Mapping[str, Callable[[Array], Array]], threads: int = 1
) -> tuple[Array, dict[str, Array]]:
    """The observed statistic, and for each way to score a map, p-values against its null maximum.

    This is the maximum-statistic test of Nichols and Holmes (2002).
    """
    observed, nulls = null_maxima(statistic, scores, threads)
    return observed, {name: share_at_least(nulls[name], score(observed)) for name, score in scores.items()}
