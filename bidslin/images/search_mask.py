"""The small volume that inference is restricted to: the union of some images and spheres."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidslin.errors import InputError
from bidslin.images.geometry import Geometry
from bidslin.images.reader import alignment, read_rows, single_map_header
from bidslin.images.surface import Structured, Surface
from bidslin.images.volume import Volume
from bidslin.stats.blocks import Array


def positions_in_mm(geometry: Geometry, elements: Array) -> Array:
    """Where elements lie, (elements, 3). Vertices without a mesh are at NaN."""
    if isinstance(geometry, Volume):
        mm_per_unit = geometry.voxel_size[0] / np.linalg.norm(geometry.affine[:3, 0])
        return geometry.coordinates(elements).T * mm_per_unit
    assert isinstance(geometry, Structured)
    positions = np.full((geometry.size, 3), np.nan)
    for structure in geometry.structures:
        if structure.grid:
            positions[structure.span] = positions_in_mm(structure.grid, structure.places)
        elif geometry.meshes:
            positions[structure.span] = geometry.mesh(structure).points[structure.places]
    return positions[elements]


def _on_hemisphere(path: Path, inside: Array, surface: Surface, geometry: Structured) -> Array:
    """Lay the mask of one hemisphere over data that may have both."""
    (cortex,) = surface.structures
    is_in_name = re.search(r"(?:^|_)hemi-[LR]", path.name)
    if not is_in_name and cortex.name.encode() not in path.read_bytes()[:20_000]:
        raise InputError(f"{path}: does not say which hemisphere it is. Put hemi-L or hemi-R in its name.")
    for structure in geometry.structures:
        if structure.hemisphere == cortex.hemisphere and structure.n_vertices == cortex.n_vertices:
            mask = np.zeros(geometry.size, bool)
            mask[structure.span] = inside[structure.places]
            return mask
    raise InputError(
        f"{path}: the data have no hemisphere {cortex.hemisphere} of {cortex.n_vertices} vertices. "
        "Resample the search mask to their mesh."
    )


def _read_image(path: Path, geometry: Geometry) -> Array:
    """The elements at which an image is neither 0 nor NaN. Of a volume, the nearest voxel counts."""
    header = single_map_header((path,))
    inside = np.nan_to_num(read_rows(header)[0]) != 0
    if isinstance(geometry, Volume) and isinstance(header.geometry, Volume):
        return header.geometry.values_at(inside, geometry.coordinates())
    if isinstance(geometry, Structured) and isinstance(header.geometry, Surface):
        return _on_hemisphere(path, inside, header.geometry, geometry)
    return inside[alignment(header, geometry)]


@dataclass(frozen=True)
class SearchMask:
    """The union of image `files` and of `spheres`, each of which is x, y, z and a radius in mm."""

    files: tuple[Path, ...] = ()
    spheres: tuple[tuple[float, ...], ...] = ()

    def describe(self) -> str:
        """A phrase such as "a sphere of 10 mm radius at (40, -52, -18)"."""
        phrases = [f"the mask {path.name}" for path in self.files]
        for x, y, z, radius in self.spheres:
            phrases.append(f"a sphere of {radius:g} mm radius at ({x:g}, {y:g}, {z:g})")
        return " and ".join(phrases)

    def parts(self) -> list["SearchMask"]:
        """Each image and each sphere on its own."""
        images = [SearchMask(files=(path,)) for path in self.files]
        return images + [SearchMask(spheres=(sphere,)) for sphere in self.spheres]

    def on(self, geometry: Geometry) -> Array:
        """Which elements have their centre in it, as booleans (elements,)."""
        mask = np.zeros(geometry.size, bool)
        for path in self.files:
            mask |= _read_image(path, geometry)
        if self.spheres:
            positions = positions_in_mm(geometry, np.arange(geometry.size))
            for *centre, radius in self.spheres:
                # The margin keeps rounding from deciding about voxels that lie exactly on the sphere.
                mask |= np.linalg.norm(positions - centre, axis=1) <= radius + 1e-4
        return mask
