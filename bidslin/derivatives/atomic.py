"""A file appears whole or not at all."""

import csv
import glob
import io
import json
import math
import os
import re
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

Columns = Mapping[str, Iterable[Any]]
_PARTIAL = ".partial"
# What a spreadsheet would take for the start of a formula.
_FORMULA = re.compile(r"'*[=+\-@]")


def write_file(path: Path, write: Callable[[BinaryIO], Any]) -> int:
    """Write to a temporary file and rename it to `path`. Gives the size in bytes."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{_PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(temporary, "wb") as stream:
            write(stream)
            size = stream.tell()
        os.replace(temporary, path)
    except BaseException as error:
        with suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    return size


def write_text(path: Path, text: str) -> int:
    """Write text as UTF-8, leaving an unchanged file alone. Gives the size in bytes."""
    data = text.encode("utf-8", "replace")
    with suppress(OSError):
        if path.read_bytes() == data:
            return len(data)
    return write_file(path, lambda stream: stream.write(data))


def partial_files(folder: Path, name: str = "*") -> list[Path]:
    """What killed processes left of the files that match the pattern `name`."""
    return list(folder.glob(f".{name}.{'[0-9a-f]' * 8}{_PARTIAL}"))


def remove_partial(folder: Path, name: str) -> None:
    """Delete what killed processes left of the file `name`."""
    for leftover in partial_files(folder, glob.escape(name)):
        leftover.unlink(missing_ok=True)


def _plain(value: Any) -> Any:
    """The value in types that JSON has. NaN and infinity become None."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or type(value) in (str, int):
        return value
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    return str(value) if isinstance(value, Path) else value


def json_text(content: Any) -> str:
    """Indented JSON of content that may hold arrays and paths."""
    return json.dumps(_plain(content), indent=2, ensure_ascii=False) + "\n"


def read_saved_json(path: Path) -> dict[str, Any] | None:
    """The object in a JSON file that bidslin wrote, or None if the file is absent or damaged."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    return content if isinstance(content, dict) else None


def _cell(value: Any) -> str:
    if value is None or value != value:
        return "n/a"
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, str):
        text = re.sub(r"[\t\r\n]", " ", value)
        return f"'{text}" if _FORMULA.match(value) else text
    return str(value)


def table_text(columns: Columns) -> str:
    """Columns as tab-separated text, with n/a for missing values.

    Text that starts like a formula gets a leading apostrophe, so that it stays text in a spreadsheet.
    """
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(_cell, columns))
    cells = [[_cell(value) for value in column] for column in columns.values()]
    writer.writerows(zip(*cells))
    return text.getvalue()


def _unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def parse_table(text: str) -> dict[str, list[str]]:
    """The inverse of `table_text`, with all cells as text."""
    lines = io.StringIO(text, newline="")
    rows = [list(map(_unescaped, row)) for row in csv.reader(lines, delimiter="\t")]
    return {name: [row[index] for row in rows[1:]] for index, name in enumerate(rows[0])}


def read_saved_table(path: Path) -> dict[str, list[str]]:
    """The columns of a table that bidslin wrote, with all cells as text."""
    return parse_table(path.read_bytes().decode("utf-8"))


def as_numbers(cells: Iterable[str]) -> np.ndarray:
    """A saved column as floats, with NaN for n/a."""
    return np.array([np.nan if cell == "n/a" else float(cell) for cell in cells])


def columns_of(rows: Iterable[Mapping[str, Any]], names: Iterable[str] = ()) -> dict[str, list[Any]]:
    """Turn rows into columns: `names` first, then any other key. What a row lacks is None."""
    rows = list(rows)
    header = list(names)
    for row in rows:
        header.extend(row)
    return {name: [row.get(name) for row in rows] for name in dict.fromkeys(header)}
