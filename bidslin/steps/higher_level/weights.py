"""What `--robust` made of each subject, for a table and a map."""

import zlib
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from bidslin.images.geometry import Map, Rows
from bidslin.stats.blocks import Array, Matrix, spans

_INPUTS_AT_ONCE = 16


def _unpacked(packed: Sequence[bytes], n_features: int) -> Iterator[Array]:
    for batch in packed:
        yield np.frombuffer(zlib.decompress(batch), np.float32).reshape(-1, n_features)


def summarise_weights(weights: Matrix, n_components: int) -> tuple[Array, Map]:
    """Each input's mean weight where it is present, and one map for each. A joint test's are averaged.

    A large group's maps would not fit in memory. But most weights are 1, so they shrink when compressed.
    """
    n_rows, n_features = weights.shape
    means, packed = [], []
    for rows in spans(n_rows, _INPUTS_AT_ONCE * n_components):
        batch = weights[rows, :].reshape(-1, n_components, n_features).mean(axis=1, dtype=np.float32)
        means.append(batch.sum(axis=1) / np.maximum((batch > 0).sum(axis=1), 1))
        packed.append(zlib.compress(batch.tobytes(), 1))
    return np.concatenate(means), Map(Rows(n_rows // n_components, partial(_unpacked, packed, n_features)))
