"""Reading `--search-mask`, and checking before anything is fitted that it suits the data."""

import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bidslin.dataset.anatomy import NO_MESH
from bidslin.dataset.entities import is_native
from bidslin.errors import InputError
from bidslin.images.geometry import Geometry, Paths
from bidslin.images.reader import read_mask
from bidslin.images.search_mask import SearchMask
from bidslin.images.surface import Structured
from bidslin.notes import Notes
from bidslin.settings.values import NO_SEARCH_MASK, sphere
from bidslin.tasks.fingerprints import digest
from bidslin.tasks.higher_level import GroupFit
from bidslin.tasks.task import Task

# Hundreds of fits ask the same question. The keys are made of the files' content, so none goes stale.
_OVERLAPS: dict[str, bool] = {}


def parse_search_mask(texts: Sequence[str], find: Callable[[Sequence[str]], Paths]) -> SearchMask | None:
    """The search mask that these files and spheres make up. `find` turns files' names into paths."""
    if not texts or set(texts) == {NO_SEARCH_MASK}:
        return None
    if NO_SEARCH_MASK in texts:
        raise InputError("--search-mask none cannot go with other search masks. Drop it, or the others.")
    names, spheres = [], []
    for text in dict.fromkeys(texts):
        try:
            numbers = sphere(text)
        except ArgumentTypeError as error:
            raise InputError(f"--search-mask: {error}.") from None
        if numbers:
            spheres.append(numbers)
        else:
            names.append(text)
    files = find(names)
    for path in files:
        if not path.is_file():
            raise InputError(f"{path}: no such file. --search-mask takes an image, or X,Y,Z,RADIUS in mm.")
    return SearchMask(files, tuple(spheres))


def _overlaps(search: SearchMask, geometry: Geometry, masks: Sequence[Paths] = ()) -> bool:
    """Whether the search mask holds an element of the image that is in one of the `masks`, if any."""
    key = digest(search, [path.name for path in search.files], geometry, list(masks))
    if key not in _OVERLAPS:
        inside = search.on(geometry)
        if masks:
            inside &= np.logical_or.reduce([read_mask(paths, geometry) for paths in masks])
        _OVERLAPS[key] = bool(inside.any())
    return _OVERLAPS[key]


def may_reach(search: SearchMask, fit: Any, planned: Mapping[str, Task]) -> bool:
    """False if the masks of a fit, or of all the `planned` fits under it, lie outside the search mask."""
    if not _overlaps(search, fit.geometry, getattr(fit, "masks", ())):
        return False
    if not isinstance(fit, GroupFit):
        return True
    below = (planned.get(effect.task or "") for effect in fit.inputs)
    return any(source is None or may_reach(search, source, planned) for source in below)


def _check_spheres(fit: Any, notes: Notes) -> None:
    geometry = fit.geometry
    if isinstance(geometry, Structured) and geometry.hemispheres:
        if not geometry.meshes:
            raise InputError(f"A sphere of --search-mask needs to know where the vertices lie. {NO_MESH}")
        if geometry.has_mean_mesh:
            raise InputError(
                "--search-mask: the subjects' meshes differ, so a sphere has no one place on them. "
                "Give a mask file, or a template's mesh with --surface-mesh."
            )
        notes.warn("the spheres of --search-mask are in the coordinates of the mesh, which may not be MNI's")
    elif is_native(fit.entities):
        notes.warn("the spheres of --search-mask are in each subject's own coordinates, not in MNI's")


def _check_files(search: SearchMask, fit: Any, notes: Notes, is_realigned: bool) -> None:
    """Any grid is resampled, so only a file's name can tell that it belongs to other data."""
    space = fit.entities.get("space")
    for path in search.files:
        named = dict(re.findall(r"(?:^|_)(sub|space|tpl)-([A-Za-z0-9]+)", path.name))
        mask_space = named.get("space") or named.get("tpl")
        if mask_space and space and mask_space != space:
            if not (mask_space.startswith("MNI") and space.startswith("MNI")):
                other_way = "" if is_realigned else ", or choose another with --space"
                raise InputError(
                    f"{path}: is in space {mask_space}, but the data are in {space}. "
                    f"Transform the search mask to their space{other_way}."
                )
            notes.warn(f"{path.name} is in {mask_space}, and is laid over data in {space} without warping")
        if not is_native(fit.entities) or not fit.subject:
            continue
        if named.get("sub", fit.subject) != fit.subject:
            raise InputError(
                f"{path}: belongs to sub-{named['sub']}, and sub-{fit.subject} is in a space of its own. "
                "Analyse one subject at a time, with --participant-label and its own search mask."
            )
        if "sub" not in named:
            notes.warn(f"the search mask {path.name} is taken to be in each subject's own space")


def check_search_mask(search: SearchMask, fit: Any, notes: Notes, *, is_realigned: bool = False) -> None:
    """Refuse a search mask that cannot be laid over a fit's maps."""
    if fit.result_geometry.tabular:
        raise InputError(
            "--search-mask chooses voxels or vertices, and these results are of regions. "
            "Drop it, or give an --atlas with only the regions of interest."
        )
    if search.spheres:
        _check_spheres(fit, notes)
    _check_files(search, fit, notes, is_realigned)


def check_reach(search: SearchMask, fit: Any, planned: Mapping[str, Task]) -> None:
    """Refuse an image or a sphere that misses the data of all the `planned` fits of this fit's node."""
    fits = [fit, *(other for other in planned.values() if other.node == fit.node)]
    for part in search.parts():
        if not any(may_reach(part, other, planned) for other in fits):
            raise InputError(
                f"--search-mask: {part.describe()} holds no {fit.geometry.element} of the analysed brain. "
                "Check that it is in the data's space, in mm, and no smaller than a voxel."
            )
