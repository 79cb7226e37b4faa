"""Text files in whatever encoding they were saved."""

import codecs
import gzip
import json
import re
import unicodedata
import zlib
from pathlib import Path
from typing import Any

from bidslin import limits
from bidslin.errors import InputError
from bidslin.images.files import require_file

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _decode_cell(cell: bytes) -> str:
    try:
        return cell.decode("utf-8")
    except UnicodeDecodeError:
        return cell.decode("cp1252")


def _decode(data: bytes) -> tuple[str, bool]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding), False
    # Without a byte order mark, UTF-16 shows in its many zero bytes.
    if data[:200].count(0) > len(data[:200]) // 4:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le"), False
    try:
        return data.decode("utf-8"), False
    except UnicodeDecodeError:
        # Cell by cell, since a word pasted from elsewhere must not garble the rest.
        return "".join(map(_decode_cell, re.split(rb"([\t,;\r\n])", data))), True


def read_text(path: Path, limit: int) -> tuple[str, bool]:
    """The text with plain line ends, and whether its encoding had to be guessed."""
    require_file(path)
    too_large = f"{path}: bytes", "Check that it is the right file."
    limits.check(path.stat().st_size, limit, *too_large)
    try:
        opener = gzip.open if path.name.endswith(".gz") else open
        with opener(path, "rb") as stream:
            data = b""
            while piece := stream.read(max(2**16, len(data))):
                data += piece
                limits.check(len(data), limit, *too_large)
        text, guessed = _decode(data)
    except (OSError, EOFError, zlib.error, UnicodeDecodeError) as error:
        raise InputError(f"{path}: cannot be read as text ({error}). Save it as UTF-8.") from None
    if "\0" in text or data.startswith(b"PK\x03\x04"):
        raise InputError(f"{path}: is not a text file. If it is a workbook, export it as tab-separated text.")
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text)
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    return unicodedata.normalize("NFC", text), guessed


def _depth(content: Any) -> int:
    depth, level = 0, [content]
    while containers := [value for value in level if isinstance(value, dict | list)]:
        depth, level = depth + 1, []
        for container in containers:
            level += container.values() if isinstance(container, dict) else container
    return depth


def read_json(path: Path) -> dict[str, Any]:
    """Read a file that holds one JSON object. A key with two different values is an error."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            first_value = found.setdefault(key.strip(), value)
            # Identity is tested too, because NaN differs from itself.
            if first_value is not value and first_value != value:
                raise InputError(f"{path}: the key '{key}' stands twice in one object. Keep one.")
        return found

    text, _ = read_text(path, limits.JSON_BYTES)
    too_deep = InputError(f"{path}: is nested too deeply. Check that it is the right file.")
    try:
        content = json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}). "
            "JSON needs straight double quotes, and allows no comment and no comma before a closing bracket."
        ) from None
    except RecursionError:
        raise too_deep from None
    if _depth(content) > limits.JSON_DEPTH:
        raise too_deep
    if not isinstance(content, dict):
        raise InputError(f"{path}: must hold one JSON object, in braces.")
    return content
