"""SPM's contrast images, which are effects without variances."""

import re
from pathlib import Path

import numpy as np

from bidslin.dataset.maps.paths import NO_SUBJECT, entities_below, folders_in
from bidslin.dataset.maps.statmaps import ExternalMaps
from bidslin.errors import InputError
from bidslin.images.files import load_image
from bidslin.notes import Notes

_CON = re.compile(r"con_(\d+)\.(nii|img)(\.gz)?")
# SPM12 writes "Contrast 1: name", and earlier versions "SPM contrast - 1: name".
_DESCRIPTION = re.compile(r"contrast[\s-]*\d+\s*:\s*(.+)", re.I)
_DESCRIPTION_LENGTH = 79


def _names_in_mat(path: Path) -> list[str]:
    """The contrasts' names in an SPM.mat. None are given if it is absent, or in MATLAB's HDF5 format."""
    from scipy.io import loadmat

    try:
        contrasts = loadmat(path, squeeze_me=True, struct_as_record=False)["SPM"].xCon
        return [str(contrast.name) if np.size(contrast.name) else "" for contrast in np.atleast_1d(contrasts)]
    except Exception:  # scipy passes on whatever its parser raises
        return []


def _name_in_header(path: Path) -> tuple[str, bool]:
    """The contrast's name in an image's description, and whether that is all of it."""
    description = load_image(path).header["descrip"].item().split(b"\0")[0]
    try:
        text = description.decode()
    except UnicodeDecodeError:
        text = description.decode("latin-1")
    match = _DESCRIPTION.search(text)
    return (match[1], len(description) < _DESCRIPTION_LENGTH) if match else ("", False)


def _maps_in(folder: Path, names: list[str], entities: dict[str, str]) -> list[ExternalMaps]:
    """The contrast images among the files of one analysis."""
    found = []
    in_mat: list[str] | None = None
    for match in filter(None, map(_CON.fullmatch, names)):
        path, number = folder / match[0], int(match[1])
        refusal = ""
        try:
            name, is_whole = _name_in_header(path)
        except InputError as error:  # It matters only if this subject is chosen.
            name, is_whole, refusal = "", False, str(error)
        if not is_whole:
            # SPM.mat can be large, so it is read only when needed.
            in_mat = _names_in_mat(folder / "SPM.mat") if in_mat is None else in_mat
            if 0 < number <= len(in_mat):
                name = in_mat[number - 1] or name
        name = name.strip().removesuffix(" - All Sessions") or f"con_{match[1]}"
        if warped := [other for other in names if re.match(rf"s?wcon_{match[1]}\.(nii|img)", other)]:
            refusal = (
                f"{path}: has {warped[0]} beside it, so it seems not to be in standard space. "
                "List the images that you mean in a table, and give that to --from-maps."
            )
        found.append(ExternalMaps(entities, name, {"effect": (path,)}, None, {}, refusal=refusal))
    return found


def find_spm_maps(folder: Path, out_dir: Path, notes: Notes) -> list[ExternalMaps]:
    """Find the con_0001 images, and so on, of all subjects."""
    found = []
    for top, _, names in folders_in(folder, out_dir):
        if not any(map(_CON.fullmatch, names)):
            continue
        entities = entities_below(top, folder)
        if "sub" in entities:
            found += _maps_in(top, names, entities)
        else:
            notes.about(str(top)).skip(NO_SUBJECT)
    return found
