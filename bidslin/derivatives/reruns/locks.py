"""Calls that would write the same results wait for each other.

Each lane is one byte of one file, so that a group of thousands needs no more open files than a subject. The
system frees a process's locks however it ends.
"""

import errno
import fcntl
import hashlib
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager, suppress
from pathlib import Path

from bidslin.derivatives import names
from bidslin.derivatives.reruns.freshness import Lane

# Lanes share this many bytes. Two that share one only wait for each other needlessly.
_BYTES = 2**30
# The system's time grows with the square of the number of locks; beyond this, all lanes are locked as one.
_MOST_LOCKS = 2000
_SHARED_FILES = 0


def _byte(lane: Lane) -> int:
    return 1 + int.from_bytes(hashlib.sha256(repr(lane).encode()).digest()[:8]) % _BYTES


class FolderLocks:
    """This process's locks on an output folder. `on_wait` is called before waiting for another."""

    def __init__(self, out_dir: Path, on_wait: Callable[[], None] = lambda: None) -> None:
        (out_dir / names.LOGS).mkdir(parents=True, exist_ok=True)
        self._file = open(out_dir / names.LOCKS, "a+b")  # noqa: SIM115 - closed by `close`
        self._on_wait = on_wait

    def close(self) -> None:
        """Release all locks."""
        self._file.close()

    def _try(self, kind: int, start: int, length: int) -> bool:
        try:
            fcntl.lockf(self._file, kind | fcntl.LOCK_NB, length, start)
        except OSError as error:
            # Any other error means a file system without locks, on which calls simply do not wait.
            return error.errno not in (errno.EACCES, errno.EAGAIN)
        return True

    def _set(self, kind: int, start: int, length: int) -> None:
        """Take or release a lock, waiting if need be."""
        with suppress(OSError):
            fcntl.lockf(self._file, kind, length, start)

    def hold(self, reading: Set[Lane], writing: Set[Lane]) -> None:
        """Let go of all lanes, then wait for these. Taking them in order rules out deadlock."""
        self._set(fcntl.LOCK_UN, 1, _BYTES)
        kinds = dict.fromkeys(map(_byte, reading), fcntl.LOCK_SH)
        kinds |= dict.fromkeys(map(_byte, writing), fcntl.LOCK_EX)
        wanted = [(kinds[start], start, 1) for start in sorted(kinds)]
        if len(wanted) > _MOST_LOCKS:
            wanted = [(fcntl.LOCK_EX, 1, _BYTES)]
        has_waited = False
        for lock in wanted:
            if not self._try(*lock):
                if not has_waited:
                    self._on_wait()
                has_waited = True
                self._set(*lock)

    @contextmanager
    def shared_files(self) -> Iterator[None]:
        """Held briefly, to change what all calls share: the description, saved models and groups' results."""
        self._set(fcntl.LOCK_EX, _SHARED_FILES, 1)
        try:
            yield
        finally:
            self._set(fcntl.LOCK_UN, _SHARED_FILES, 1)
