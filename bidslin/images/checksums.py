"""Checksums of input files. They follow content, never times, yet do not read large files at every call."""

import gzip
import hashlib
import io
import math
import os
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from bidslin.images.files import require_file

_HASHED_EACH_TIME = 2**22
_SAMPLE = 2**16
# A file's clock ticks coarsely, so a change just after hashing might not show in its times.
_SETTLING_SECONDS = 2


@dataclass(frozen=True)
class KnownChecksums:
    """Checksums of earlier calls, in files of `folder` named by `file_state`, and the `new` ones."""

    folder: Path
    new: dict[str, str] = field(default_factory=dict)

    def get(self, state: str) -> str | None:
        with suppress(OSError, ValueError):
            return self.new.get(state) or (self.folder / state).read_text("ascii")
        return None


_KNOWN: ContextVar[KnownChecksums | None] = ContextVar("known checksums", default=None)


@contextmanager
def using_checksums(folder: Path) -> Iterator[KnownChecksums]:
    """Within this block `checksum` trusts what `folder` holds. Saving the new ones is left to the caller."""
    known = KnownChecksums(folder)
    token = _KNOWN.set(known)
    try:
        yield known
    finally:
        _KNOWN.reset(token)


def file_state(*paths: Path) -> str:
    """A digest that stays the same only while nobody writes to, replaces or copies these files.

    Programs can set a file's time of modification back, but not its time of status change.
    """
    statuses = [path.stat() for path in paths]
    states = [(status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns) for status in statuses]
    return hashlib.sha256(repr(states).encode()).hexdigest()[:32]


def _by_gzip_trailer(path: Path) -> str | None:
    """A gzip stream ends in a checksum and the length of its data. That will do, if it is the whole image."""
    import nibabel as nib

    with open(path, "rb") as stream:
        head = stream.read(_SAMPLE)
        stream.seek(-_SAMPLE, os.SEEK_END)
        tail = stream.read()
    try:
        header = nib.Nifti1Header.from_fileobj(gzip.GzipFile(fileobj=io.BytesIO(head)), check=False)
        data_bytes = math.prod(map(int, header.get_data_shape())) * header.get_data_dtype().itemsize
        length = header.get_data_offset() + data_bytes
    except (OSError, EOFError, ValueError, KeyError, zlib.error, nib.spatialimages.HeaderDataError):
        return None
    if length % 2**32 != int.from_bytes(tail[-4:], "little"):
        return None
    return hashlib.sha256(head + tail + str(path.stat().st_size).encode()).hexdigest()


def _of_every_byte(path: Path) -> str:
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def checksum(path: Path) -> str:
    """A digest of a file's content. A large file is read whole only if nothing quicker will do."""
    require_file(path)
    status = path.stat()
    if status.st_size <= _HASHED_EACH_TIME:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    if path.name.endswith(".nii.gz") and (digest := _by_gzip_trailer(path)):
        return digest
    known = _KNOWN.get()
    state = file_state(path)
    if known and (digest := known.get(state)):
        return digest
    has_settled = time.time() - status.st_ctime > _SETTLING_SECONDS
    digest = _of_every_byte(path)
    if known and has_settled:
        known.new[state] = digest
    return digest
