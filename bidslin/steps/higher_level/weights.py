"""What `--robust` made of each subject, for a table and a map."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bidslin.derivatives.writer import write_early
from bidslin.images.geometry import Geometry, Map, Rows
from bidslin.stats.blocks import Array, Matrix, spans
from bidslin.tasks.higher_level import GroupFit

_INPUTS_AT_ONCE = 16


def _batches(task: GroupFit, weights: Matrix) -> Iterator[Array]:
    """Some inputs' weights at a time. That of a joint test is the mean over its effects."""
    size = task.n_components
    for rows in spans(weights.shape[0], _INPUTS_AT_ONCE * size):
        yield weights[rows, :].reshape(-1, size, weights.shape[1]).mean(axis=1)


def mean_weights(task: GroupFit, weights: Matrix) -> Array:
    """Each input's mean weight where it is present."""
    return np.concatenate(
        [rows.sum(axis=1) / np.maximum((rows > 0).sum(axis=1), 1) for rows in _batches(task, weights)]
    )


def write_weights(task: GroupFit, weights: Matrix, geometry: Geometry, out_dir: Path) -> dict[str, int]:
    """Write one map for each input. A large group's would not fit in memory, to be handed on."""
    image = Map(Rows(len(task.inputs), lambda: _batches(task, weights)))
    return write_early(out_dir, task, geometry.encode(image), "statmap", {"stat": "weights"})
