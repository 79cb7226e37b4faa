"""Cells of a covariate table that are the paths of images."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from bidslin.dataset.tables.cells import Entry
from bidslin.errors import InputError

_READABLE = (".nii", ".nii.gz", ".gii")
# These are images too, and must not be taken for the levels of a factor.
_OTHER_FORMATS = (".img", ".img.gz", ".hdr", ".mgh", ".mgz", ".mnc", ".head", ".brik", ".brik.gz")


def are_images(entries: Sequence[Entry]) -> bool:
    """Whether a column lists images. If any of its cells does, all must."""
    images = [entry for entry in entries if entry.text.lower().endswith(_READABLE + _OTHER_FORMATS)]
    for entry in entries if images else ():
        if entry.text.endswith(_READABLE):
            continue
        if entry in images:
            raise InputError(f"{entry} is no .nii, .nii.gz or .gii file. Convert it, as with nib-convert.")
        raise InputError(
            f"{entry} is no image, though the column lists images such as '{images[0].text}'. "
            "Write the path of one, or n/a."
        )
    return bool(images)


def image_paths(entry: Entry, bids_dir: Path | None) -> tuple[Path, ...]:
    """A cell's file, or two GIFTI files with a comma between: beside the table, or else in the dataset."""
    folders = list(dict.fromkeys(folder for folder in (entry.table.path.parent, bids_dir) if folder))
    paths = []
    for name in re.split(r"(?<=\.gii)\s*,\s*", entry.text):
        found = [folder / name for folder in folders if os.path.lexists(folder / name)]
        if not found:
            where = "" if Path(name).is_absolute() else f" in {' or '.join(map(str, folders))}"
            raise InputError(
                f"{entry} names no file{where}. Correct the path, or write n/a to leave this input out."
            )
        paths.append(found[0].absolute())
    return tuple(paths)
