"""A float32 matrix (rows x features) held in memory, or on disk when it is too large for that."""

import math
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from bidslin.stats.blocks import SERIES_TILE, Array, Matrix, spans

_TILE = 512


class SpilledMatrix:
    """A matrix on disk that serves runs of rows and runs of columns.

    The file is tiled by columns, has no name, and is not mapped, so it vanishes with the process and never
    counts as its memory. A tile is read whole, so its `width` should not exceed that of the blocks asked for.
    """

    def __init__(self, shape: tuple[int, int], folder: Path, width: int = _TILE) -> None:
        self.shape = shape
        self._width = min(width, _TILE)
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - closed with the matrix
        self._tiles = spans(shape[1], self._width)

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def _offset(self, tile: slice, row: int) -> int:
        return 4 * (tile.start * self.shape[0] + row * (tile.stop - tile.start))

    def __setitem__(self, rows: slice, values: Array) -> None:
        for tile in self._tiles:
            data = np.ascontiguousarray(values[:, tile], dtype=np.float32).reshape(-1).view(np.uint8)
            offset = self._offset(tile, rows.start)
            done = 0
            while done < len(data):  # one call may write only a part
                done += os.pwrite(self._file.fileno(), data[done:].data, offset + done)

    def __getitem__(self, key: Any) -> Array:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        top, bottom, _ = rows.indices(self.shape[0])
        left, right, _ = columns.indices(self.shape[1])
        result = np.empty((bottom - top, right - left), np.float32)
        for tile in self._tiles[left // self._width : math.ceil(right / self._width)]:
            part = np.empty((bottom - top, tile.stop - tile.start), np.float32)
            os.preadv(self._file.fileno(), [part.reshape(-1).view(np.uint8).data], self._offset(tile, top))
            start, stop = max(left, tile.start), min(right, tile.stop)
            result[:, start - left : stop - left] = part[:, start - tile.start : stop - tile.start]
        return result


Store = Array | SpilledMatrix


def new_store(n_rows: int, n_features: int, memory_bytes: float, folder: Path, width: int = _TILE) -> Store:
    """An empty float32 matrix: in memory if it fits in `memory_bytes`, else on disk in `folder`.

    `width` is the number of columns that will be read at a time.
    """
    if 4 * n_rows * n_features <= memory_bytes:
        return np.empty((n_rows, n_features), np.float32)
    return SpilledMatrix((n_rows, n_features), folder, width)


def rows_at_once(store: Store) -> int:
    """How many whole rows to handle together: on disk more, since each time costs a call for every tile."""
    elements = 2**20 if isinstance(store, np.ndarray) else 2**23
    return int(np.clip(elements // store.shape[1], 4, 64))


class RowWriter:
    """Hands out a store's rows to be filled in order, from `start`. Rows for the disk are gathered first."""

    def __init__(self, store: Store, start: int) -> None:
        self._store, self._start = store, start
        self._waiting: list[Array] = []

    def rows(self, count: int) -> Array:
        """The next rows. Fill them before asking for more."""
        if isinstance(self._store, np.ndarray):
            self._start += count
            return self._store[self._start - count : self._start]
        if sum(map(len, self._waiting)) >= rows_at_once(self._store):
            self.flush()
        self._waiting.append(np.empty((count, self._store.shape[1]), np.float32))
        return self._waiting[-1]

    def flush(self) -> None:
        """Write what is waiting."""
        if self._waiting:
            rows = np.vstack(self._waiting)
            self._store[self._start : self._start + len(rows)] = rows
            self._start += len(rows)
            self._waiting = []


class ColumnSubset:
    """Some columns of a store, in increasing order, without a copy."""

    def __init__(self, store: Matrix, kept: Array) -> None:
        self._store = store
        self._kept = np.flatnonzero(kept)
        self.shape = (store.shape[0], len(self._kept))

    def __getitem__(self, key: Any) -> Array:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        wanted = self._kept[columns]
        if isinstance(self._store, np.ndarray):
            if wanted[-1] - wanted[0] == len(wanted) - 1:
                return self._store[rows, wanted[0] : wanted[-1] + 1]
            return self._store[rows][:, wanted]
        # Tile by tile, so that a sparse choice does not pull in all that lies between.
        groups = np.split(wanted, np.flatnonzero(np.diff(wanted // SERIES_TILE)) + 1)
        return np.hstack(
            [self._store[rows, group[0] : group[-1] + 1][:, group - group[0]] for group in groups]
        )
