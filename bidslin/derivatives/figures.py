"""The reports' figures as files.

Each PNG file ends with a hash of its name and content. A figure that the user has edited, copied or renamed
no longer fits its hash, so it is the user's and is left alone. No list is kept that a kill could leave wrong.
"""

import hashlib
import struct
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from bidslin.derivatives import names
from bidslin.derivatives.atomic import partial_files, write_file
from bidslin.derivatives.ownership import usable_path


def png_chunk(kind: bytes, content: bytes) -> bytes:
    """One part of a PNG file, with its length and checksum."""
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))


_END = png_chunk(b"IEND", b"")


def _signed_end(name: str, body: bytes) -> bytes:
    digest = hashlib.sha256(name.encode() + body).hexdigest()[:16]
    return png_chunk(b"tEXt", f"Software\0bidslin {digest}".encode()) + _END


def _is_ours(path: Path) -> bool:
    with suppress(OSError):
        content = path.read_bytes()
        body = content[: -len(_signed_end("", b""))]
        return not path.is_symlink() and content == body + _signed_end(path.name, body)
    return False


def figure_folder(out_dir: Path, scope: str) -> Path:
    """Where a scope's figures are, or are to be written."""
    return usable_path(usable_path(out_dir / names.FIGURES, Path.is_dir) / scope, Path.is_dir)


def unedited_figures(out_dir: Path, scope: str) -> list[Path]:
    """The figures of a scope that are as bidslin wrote them."""
    return [path for path in sorted(figure_folder(out_dir, scope).glob("*.png")) if _is_ours(path)]


def save_figure(out_dir: Path, scope: str, name: str, png: bytes) -> Path:
    """Write one figure, and give its path."""
    path = usable_path(figure_folder(out_dir, scope) / names.figure(scope, name), _is_ours)
    body = png.removesuffix(_END)
    write_file(path, lambda stream: stream.write(body + _signed_end(path.name, body)))
    return path


def remove_figures(out_dir: Path, scope: str, keep: Iterable[Path] = ()) -> None:
    """Delete a scope's unedited figures, except those to `keep`, and its folder if that leaves it empty."""
    folder = figure_folder(out_dir, scope)
    for path in {*unedited_figures(out_dir, scope), *partial_files(folder)} - set(keep):
        path.unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()


def restore_figures(archive: Path, out_dir: Path, scope: str) -> bool:
    """Move a scope's superseded figures back. False, with nothing moved, if a user's file is in the way."""
    folder = figure_folder(out_dir, scope)
    moves = {path: folder / path.name for path in unedited_figures(archive, scope)}
    if any((path.exists() or path.is_symlink()) and not _is_ours(path) for path in moves.values()):
        return False
    remove_figures(out_dir, scope)
    for source, target in moves.items():
        folder.mkdir(parents=True, exist_ok=True)
        source.replace(target)
    with suppress(OSError):
        figure_folder(archive, scope).rmdir()
        (archive / names.FIGURES).rmdir()
    return True
