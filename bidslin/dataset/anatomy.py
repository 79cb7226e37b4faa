"""Meshes, masks and atlases that go with the data."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from bidslin.dataset.entities import Entities, File, accepts, covers, parse, short, sidecar_of, stem
from bidslin.dataset.root import Root
from bidslin.dataset.tables.reader import read_table
from bidslin.errors import InputError
from bidslin.images.geometry import Geometry, Paths
from bidslin.images.reader import load_atlas
from bidslin.images.regions import Atlas

NO_MESH = "Give the surfaces with --surface-mesh LEFT RIGHT."


def _surfaces(root: Root, folder: Path, kind: str, space: str | None, side: str, count: int) -> list[Path]:
    """The surfaces of one kind in a folder that fit the data's space, hemisphere and number of vertices."""
    from bidslin.images.mesh import load_mesh

    # The subject's own surfaces need not name their space.
    spaces = (None, space) if space == "fsnative" else (space,)
    return [
        file.path
        for file in root.files(folder, kind)
        if file.extension == ".surf.gii"
        and file.entities.get("hemi") == side
        and file.entities.get("space") in spaces
        and len(load_mesh((file.path,)).points) == count
    ]


def _derived_mesh(root: Root, entities: Entities, side: str, count: int) -> Paths | None:
    """A hemisphere's midthickness surface, or else an inner and an outer one."""
    subject = root.path / f"sub-{entities.get('sub')}"
    folders = [root.folders(entities, "anat")[-1], subject / "anat", *sorted(subject.glob("ses-*/anat"))]
    for kinds in (["midthickness"], ["white", "pial"], ["smoothwm", "pial"]):
        for folder in folders:
            options = [_surfaces(root, folder, kind, entities.get("space"), side, count) for kind in kinds]
            if all(options):
                return tuple(paths[0] for paths in options)
    return None


def with_mesh(
    geometry: Geometry, entities: Entities, roots: Sequence[Root], mesh_files: Sequence[Path]
) -> Geometry:
    """Surface data get the `mesh_files`, else the derivatives' own, else nilearn's fsaverage5."""
    if geometry.kind not in ("surface", "grayordinates"):
        if mesh_files:
            raise InputError(
                "--surface-mesh applies to GIFTI and CIFTI data. Choose them with --space, or drop it."
            )
        return geometry
    from bidslin.images.mesh import FSAVERAGE5_VERTICES, bundled_fsaverage5
    from bidslin.images.surface import Structured

    assert isinstance(geometry, Structured)
    sides = geometry.hemispheres
    meshes: dict[str, Paths] = {side: (path,) for side, path in zip("LR", mesh_files)}
    for side, (path,) in meshes.items():
        if parse(path).entities.get("hemi", side) != side:
            raise InputError(
                f"{path}: is named for the other hemisphere. The order is --surface-mesh LEFT RIGHT."
            )
    for root in reversed(roots):
        for side in sorted(sides.keys() - meshes.keys()):  # their order enters the fingerprint
            if found := _derived_mesh(root, entities, side, sides[side]):
                meshes[side] = found
    is_fsaverage5 = "fsaverage" in entities.get("space", "") and set(sides.values()) == {FSAVERAGE5_VERTICES}
    if is_fsaverage5 and not meshes:
        meshes = bundled_fsaverage5()
    return geometry.with_meshes(meshes) if sides.keys() <= meshes.keys() else geometry


def read_atlas(paths: Paths) -> Atlas:
    """Read an atlas and its regions' names.

    Names come from a table of the same name, with columns `index` and `name`.
    """
    names: dict[int, str] = {}
    for path in paths:
        table_path = sidecar_of(path).with_suffix(".tsv")
        if table_path.exists():
            table = read_table(table_path)
            column = "label" if "name" not in table.columns and "label" in table.columns else "name"
            table.require("index", column)
            for index, name in zip(table.numbers("index"), table.columns[column]):
                if name and not math.isnan(index):
                    names[int(index)] = name
    return load_atlas(paths, names)


def image_matching(wanted: Mapping[str, Any], entities: Entities, roots: Sequence[Root]) -> Paths:
    """The image that `Options.Mask` asks for: in the data's space, and as specific to them as there is."""
    wanted = {short(key): value for key, value in wanted.items()}
    suffixes, extensions = wanted.pop("suffix", ["mask", "dseg"]), wanted.pop("extension", [""])
    datatypes = wanted.pop("datatype", ["func", "anat"])
    free = ("desc", "label", "atlas", "seg", "roi", "hemi", *wanted)
    without_session = {key: value for key, value in entities.items() if key != "ses"}

    def matches(file: File) -> bool:
        return (
            file.extension.endswith((".nii", ".nii.gz", ".gii"))
            and file.extension.endswith(tuple(map(str, extensions)))
            and all(accepts(key, value, file.entities.get(key)) for key, value in wanted.items())
            and covers(file.entities, entities, free)
            and ("space" in wanted or file.entities.get("space") in (entities.get("space"), None))
        )

    for root in reversed(roots):
        folders = []
        for owner, datatype in product((entities, without_session), datatypes):
            folders += root.folders(owner, str(datatype))
        found = []
        for folder, suffix in product(dict.fromkeys(folders), suffixes):
            found += [file for file in root.files(folder, str(suffix)) if matches(file)]
        # Naming the space counts most, and then the number of entities shared with the data.
        ranks = [("space" in file.entities, len(set(file.entities) & set(entities))) for file in found]
        if best := [file for file, rank in zip(found, ranks) if rank == max(ranks)]:
            if len({file.entities.get("hemi") for file in best}) < len(best):
                raise InputError(
                    f"Mask matches both {best[0].path} and {best[1].path}. Add an entity to choose."
                )
            return tuple(file.path for file in best)
    raise InputError(f"no image for {stem(entities)} matches Mask {wanted}. Check its entities and suffix.")
