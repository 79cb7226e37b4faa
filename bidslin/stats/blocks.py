"""Work through the columns of a (rows x features) matrix in blocks, on several threads."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Array = NDArray[Any]
Smoother = Callable[[Array], Array]
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
SERIES_TILE = 256
_LOCK = threading.Lock()
_LIMITS: list[Any] = []


class Matrix(Protocol):
    """An array, or anything that hands out `matrix[:, start:stop]` as one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, key: Any, /) -> Any: ...


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread.

    The limit is the process's, so it is set by the first caller to enter and lifted by the last to leave.
    """
    with _LOCK:
        _LIMITS.append(None if _LIMITS else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            if limit := _LIMITS.pop():
                limit.restore_original_limits()


def in_threads(work: Callable[[Item], Outcome], items: Iterable[Item], threads: int) -> list[Outcome]:
    """Map in order. BLAS keeps to one thread, so results do not depend on `threads`."""
    with _one_blas_thread():
        if threads <= 1:
            return [work(item) for item in items]
        pool = ThreadPoolExecutor(threads)
        try:
            return list(pool.map(work, items))
        finally:
            pool.shutdown(cancel_futures=True)


def spans(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover range(length)."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def run_spans(bounds: Iterable[int]) -> list[slice]:
    """The rows of each run, for runs that are joined at `bounds`."""
    return [slice(start, stop) for start, stop in pairwise(bounds)]


def sampled_spans(length: int, size: int, about: int) -> list[slice]:
    """About so many of the `spans`, evenly spread."""
    every = spans(length, size)
    return every[:: max(1, len(every) // about)]


def map_blocks(
    work: Callable[[slice], Mapping[Any, Array]], n_features: int, size: int, threads: int
) -> dict[Any, Array]:
    """Join, along their last axis, the named arrays that `work` gives for each block of features."""
    first, *rest = spans(n_features, size)
    (head,) = in_threads(work, [first], 1)
    joined = {name: np.empty((*part.shape[:-1], n_features), part.dtype) for name, part in head.items()}

    def keep(span: slice, parts: Mapping[Any, Array]) -> None:
        for name, part in parts.items():
            joined[name][..., span] = part

    keep(first, head)
    in_threads(lambda span: keep(span, work(span)), rest, threads)
    return joined


def join_blocks(work: Callable[[slice], Array], n_features: int, size: int, threads: int) -> Array:
    """As `map_blocks`, for `work` that gives one array."""
    return map_blocks(lambda span: {"": work(span)}, n_features, size, threads)[""]


def block_width(n_rows: int, elements: int = 2**18) -> int:
    """A power of two of columns, such that a block stays within the processor's cache."""
    return int(2 ** np.clip(np.floor(np.log2(elements / max(n_rows, 1))), 6, 13))


def series_width(n_rows: int, elements: int = 2**18) -> int:
    """As `block_width`, but long series get up to four times the elements, to span a whole tile on disk."""
    return max(block_width(n_rows, elements), min(SERIES_TILE, block_width(n_rows, 4 * elements)))
