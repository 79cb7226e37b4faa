"""NIfTI data as a stream: read and written a few volumes at a time."""

import gzip
import io
import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from isal import isal_zlib

from bidslin import limits
from bidslin.errors import InputError
from bidslin.stats.blocks import Array, spans

_BATCH_BYTES = 2**22
_TRANSPOSED_BYTES = 2**27
_BEST_DEFLATE_RATIO = 1032
_DAMAGED = "The file is damaged or was not copied whole: fetch or make it again."


def _inflating(file: BinaryIO) -> io.BufferedIOBase:
    """A stream of a gzipped file's content.

    isal's private reader inflates straight into the caller's buffer, where its public one copies every byte.
    """
    try:
        reader: Any = isal_zlib._GzipReader(file, 2**20)
    except (AttributeError, TypeError):  # a later isal has renamed or changed it
        return gzip.GzipFile(fileobj=file)
    return io.BufferedReader(reader)


class DataBlock:
    """The voxel data of a NIfTI or CIFTI file, as `n_rows` rows of `width` values in the order stored."""

    def __init__(self, path: Path, proxy: Any, n_rows: int) -> None:
        self.path, self.n_rows = path, n_rows
        self._dtype, self._offset = np.dtype(proxy.dtype), int(proxy.offset)
        self._slope, self._intercept = float(proxy.slope), float(proxy.inter)
        n_values = math.prod(map(int, proxy.shape))
        if self._dtype.kind not in "iuf" or min(proxy.shape) < 1:
            raise InputError(f"{path}: holds no real numbers (type {self._dtype}, shape {proxy.shape}).")
        self.width = n_values // n_rows
        remedy = "If the image is not really so large, its header is damaged."
        needed = n_values * self._dtype.itemsize
        limits.check(needed, limits.IMAGE_BYTES, f"{path}: bytes of data", remedy)
        with open(path, "rb") as file:
            self._gzipped = file.read(2) == b"\x1f\x8b"
        held = path.stat().st_size
        if needed + self._offset > held * (_BEST_DEFLATE_RATIO if self._gzipped else 1):
            raise InputError(
                f"{path}: the header claims {needed:,} bytes of data, "
                f"more than the limit that a file of {held:,} bytes can hold. {_DAMAGED}"
            )

    def first_row(self) -> Array:
        return next(self.batches(1))[0]

    def batches(self, batch_bytes: int = _BATCH_BYTES) -> Iterator[Array]:
        """Yield the scaled data as arrays (rows, width) of about `batch_bytes` each.

        Two buffers take turns, so a batch may be overwritten when the next but one is read.
        """
        step = int(np.clip(batch_bytes // (self.width * self._dtype.itemsize), 1, self.n_rows))
        n_buffers = 2 if step < self.n_rows else 1
        buffers = [np.empty((step, self.width), self._dtype) for _ in range(n_buffers)]
        try:
            with open(self.path, "rb") as file:
                stream = _inflating(file) if self._gzipped else file
                stream.read(self._offset)
                for turn, start in enumerate(range(0, self.n_rows, step)):
                    rows = buffers[turn % 2][: min(step, self.n_rows - start)]
                    if stream.readinto(rows.reshape(-1).view(np.uint8).data) < rows.nbytes:
                        raise EOFError("it ends early")
                    if (self._slope, self._intercept) == (1, 0):
                        yield rows
                    else:
                        yield (rows * self._slope + self._intercept).astype(np.float32)
                stream.read(1)  # reaching the end checks the checksum
        except (EOFError, OSError, zlib.error, isal_zlib.error) as error:
            raise InputError(
                f"{self.path}: the image is truncated or unreadable ({error}). {_DAMAGED}"
            ) from None

    def transposed(self) -> Iterator[Array]:
        """Yield the columns in batches (columns, n_rows).

        CIFTI stores each element's series together, so gathering some volumes takes a pass over the file.
        """
        for columns in spans(self.width, max(1, _TRANSPOSED_BYTES // (4 * self.n_rows))):
            gathered = np.empty((columns.stop - columns.start, self.n_rows), np.float32)
            start = 0
            for rows in self.batches():
                gathered[:, start : start + len(rows)] = rows[:, columns].T
                start += len(rows)
            for span in spans(len(gathered), 16):
                yield gathered[span].copy()
            del gathered


def write_gzipped(stream: BinaryIO, header: Any, volumes: Iterator[Array]) -> None:
    """Write a .nii.gz to `stream` one volume at a time. Volumes are flat, and of the header's type."""
    packer = isal_zlib.compressobj(1, isal_zlib.DEFLATED, 31)
    header.set_data_offset(len(header.binaryblock) + 4)
    stream.write(packer.compress(header.binaryblock + bytes(4)))
    for volume in volumes:
        stream.write(packer.compress(volume.view(np.uint8).data))
    stream.write(packer.flush())
