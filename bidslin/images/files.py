"""Opening files, with errors that say what to do."""

import gzip
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidslin.errors import InputError


def require_file(path: Path) -> None:
    """Raise an InputError unless `path` is a readable file whose content is here."""
    if not path.is_file():
        if path.is_symlink() and not path.exists():
            raise InputError(
                f"{path}: is a link whose content is not here. Fetch it, as with: datalad get '{path}'"
            )
        raise InputError(
            f"{path}: no such file. Check the path, and in a container that its folder is mounted."
        )
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: cannot be read. Give this user permission to read it.")
    with open(path, "rb", buffering=0) as stream:
        start = stream.read(32)
    if start.startswith((b"/annex/objects/", b"version https://git-lfs")):
        raise InputError(f"{path}: is a pointer, not the content. Fetch it with datalad get or git lfs pull.")


@dataclass(frozen=True)
class OpenNifti:
    """The parts of a nibabel image that say where its voxels are."""

    header: Any
    dataobj: Any
    affine: Any
    shape: tuple[int, ...]


def open_plain_nifti(path: Path) -> OpenNifti | None:
    """Open a sound NIfTI-1 file; None for anything else, which is left to `load_image`.

    `nibabel.load` takes several times as long: it tries the formats in turn, and copies the header thrice.
    """
    import nibabel as nib

    if not path.name.endswith((".nii", ".nii.gz")):
        return None
    require_file(path)
    open_file: Any = gzip.open if path.name.endswith(".gz") else open
    try:
        with open_file(path, "rb") as stream:
            if stream.read(348)[344:] != b"n+1\0":
                return None
            stream.seek(0)
            header = nib.Nifti1Header.from_fileobj(stream)
        proxy = nib.arrayproxy.ArrayProxy(str(path), header)
        return OpenNifti(header, proxy, header.get_best_affine(), proxy.shape)
    except Exception:  # `load_image` meets it again, and reports it
        return None


def load_image(path: Path) -> Any:
    """Open an image with nibabel, turning its errors into an InputError."""
    import nibabel as nib

    require_file(path)
    try:
        return nib.load(path)
    except Exception as error:  # nibabel passes on whatever its parsers raise
        raise InputError(
            f"{path}: is empty, truncated or no image ({error}). Fetch or make the file again."
        ) from None
