"""Fingerprints: equal for equal work, in every process and on every machine."""

import dataclasses
import hashlib
import math
from collections.abc import Mapping, Set
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bidslin.images.checksums import checksum
from bidslin.images.geometry import Geometry
from bidslin.stats.blocks import Array


def _numbers(values: Array) -> list[Any]:
    """An array's shape, scale and rounded values.

    The rounding keeps the last digits of another processor's cosines from causing a refit.
    """
    size = float(np.abs(values).max(initial=0)) or 1.0
    if math.isfinite(size):
        scaled = values.astype(float) / size
    else:
        size = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
        # Finite values now lie within [-1, 1], so these codes are free.
        scaled = np.nan_to_num(values.astype(float) / size, nan=2, posinf=3, neginf=-3)
    rounded = scaled.round(7) + 0.0  # adding zero turns -0.0, whose bytes differ, into 0.0
    return [values.shape, float(f"{size:.7g}"), rounded.tobytes()]


@cache
def _declared(kind: type) -> tuple[dict[str, Any], list[Any]]:
    """The defaults of a dataclass's fields that compare, sorted by name, and its classes with a revision."""
    fields = sorted(dataclasses.fields(kind), key=lambda declared: declared.name)
    defaults = {declared.name: declared.default for declared in fields if declared.compare}
    return defaults, [base for base in kind.__mro__ if "revision" in vars(base)]


def _fields(record: Any) -> dict[str, Any]:
    """The fields of a dataclass that count in its fingerprint, and its classes' revisions.

    Fields at their default are left out, so that a release may add one without causing refits.
    """
    kind: type = type(record)
    defaults, revised = _declared(kind)
    found: dict[str, Any] = {}
    for name, default in defaults.items():
        value = getattr(record, name)
        if not (type(value) is type(default) and value == default):
            found[name] = value
    found["revisions"] = [base.revision for base in revised]
    return found


def _spelled_pairs(mapping: Mapping[Any, Any]) -> bytes:
    """A mapping as the list of its items. Their order counts: for a design it is that of its columns."""
    return b"[%b]" % b"".join([b"[%b%b]" % (_spelled(key), _spelled(item)) for key, item in mapping.items()])


def _spelled(value: Any) -> bytes:
    """Bytes that spell out `value` without ambiguity. The commonest types come first."""
    if type(value) is str:
        return f"{value!a};".encode()
    if isinstance(value, (list, tuple)):
        return b"[%b]" % b"".join(map(_spelled, value))
    if value is None or isinstance(value, bool):
        return f"{value};".encode()
    if isinstance(value, np.generic):
        return _spelled(value.item())
    if isinstance(value, (int, float)):
        is_whole = isinstance(value, int) or value.is_integer()
        return (f"{int(value)};" if is_whole else f"{value:.10g};").encode()
    if isinstance(value, bytes):
        return f"bytes {len(value)};".encode() + value
    if isinstance(value, np.ndarray):
        return _spelled(_numbers(value) if value.dtype.kind in "biuf" else value.tolist())
    if isinstance(value, Path):
        return f"file {checksum(value)};".encode()
    if isinstance(value, Geometry):
        return _spelled([value.identity(), getattr(value, "meshes", None)])
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _spelled_pairs(_fields(value))
    if isinstance(value, Mapping):
        return _spelled_pairs(value)
    if isinstance(value, str):  # a subclass
        return f"{value!a};".encode()
    if isinstance(value, Set):  # its order differs from process to process
        return _spelled(sorted(digest(member) for member in value))
    raise TypeError(f"A {type(value).__name__} cannot be part of a fingerprint.")


def digest(*parts: Any) -> str:
    """The fingerprint of plain data and dataclasses.

    A file counts by its content, not by where it is mounted. A dataclass counts by its fields that compare,
    and by the `revision` of each of its classes.
    """
    return hashlib.sha256(_spelled(parts)).hexdigest()[:32]
