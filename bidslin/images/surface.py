"""Vertices of the cortex (GIFTI), and grayordinates (CIFTI)."""

import copy
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np

from bidslin import limits
from bidslin.errors import InputError
from bidslin.images.files import load_image, require_file
from bidslin.images.geometry import Geometry, Header, ImageFile, Map, Paths, named
from bidslin.images.mesh import (
    FSAVERAGE5_VERTICES,
    Mesh,
    are_copies,
    bundled_fsaverage5,
    files_for_mean,
    load_mesh,
    mean_shape,
    subject_of,
)
from bidslin.images.nifti import DataBlock
from bidslin.images.volume import Volume
from bidslin.stats.blocks import Array, Smoother, spans

_CORTEX = {"L": "CortexLeft", "R": "CortexRight"}


@dataclass(frozen=True)
class Structure:
    """A run of elements: `places` are vertices of a hemisphere's mesh, or elements of `grid`."""

    name: str
    start: int
    places: Array
    hemisphere: str | None = None
    n_vertices: int = 0
    grid: Volume | None = None

    @property
    def span(self) -> slice:
        """Its elements among those of the whole image."""
        return slice(self.start, self.start + len(self.places))


class Structured(Geometry):
    """Elements in separate structures. Nothing is smoothed or joined from one to another."""

    structures: list[Structure]
    meshes: Mapping[str, Paths] = {}
    # Whether `meshes` are subjects' own, for a group: their mean gives distances, but is in no known space.
    has_mean_mesh = False

    @property
    def hemispheres(self) -> dict[str, int]:
        """The number of vertices in each hemisphere's mesh."""
        return {part.hemisphere: part.n_vertices for part in self.structures if part.hemisphere}

    def with_meshes(self, meshes: Mapping[str, Paths]) -> Self:
        """The same geometry with a mesh for each hemisphere, which smoothing and clusters need."""
        for side, count in self.hemispheres.items():
            n_points = len(load_mesh(meshes[side]).points)
            if n_points != count:
                raise InputError(
                    f"{named(meshes[side])}: has {n_points} vertices, but the data have {count}. "
                    "Give the mesh that the data were sampled on."
                )
        return self._meshed(meshes, is_mean=False)

    def with_mean_mesh(self, meshes: Mapping[str, Paths]) -> Self:
        """The same geometry with the mean shape of subjects' meshes, each of which is known to fit it."""
        return self._meshed(meshes, is_mean=True)

    def _meshed(self, meshes: Mapping[str, Paths], is_mean: bool) -> Self:
        meshed = copy.copy(self)
        meshed.meshes, meshed.has_mean_mesh = dict(meshes), is_mean
        meshed.dimension = 2 if self.hemispheres else 3
        return meshed

    def joined(self, others: Iterable[Geometry]) -> Self:
        """Where subjects' meshes differ, a group gets the template's, or else their mean shape."""
        alike = [self]
        for other in others:
            if isinstance(other, type(self)) and other.hemispheres == self.hemispheres:
                alike.append(other)
        with_mesh = [geometry for geometry in alike if geometry.meshes]
        meshes = list({tuple(sorted(each.meshes.items())): each.meshes for each in with_mesh}.values())
        if not meshes:
            return self
        if len(with_mesh) == len(alike) and not any(geometry.has_mean_mesh for geometry in alike):
            subjects = set(map(subject_of, meshes))
            if (len(subjects) == 1 and None not in subjects) or are_copies(meshes):
                return self
        files = files_for_mean(meshes)
        # Other templates have as many vertices, in another order.
        is_fsaverage = any("space-fsaverage" in path.name for paths in files.values() for path in paths)
        if is_fsaverage and set(self.hemispheres.values()) == {FSAVERAGE5_VERTICES}:
            return self.with_meshes(bundled_fsaverage5())
        return self.with_mean_mesh(files)

    def pieces(self) -> Iterator[tuple[Structure, Array, Array]]:
        """Each structure that has features, with their numbers and their places in increasing order."""
        number = np.cumsum(self.mask) - 1
        for structure in self.structures:
            kept = np.flatnonzero(self.mask[structure.span])
            kept = kept[np.argsort(structure.places[kept], kind="stable")]
            if len(kept):
                yield structure, number[structure.start + kept], structure.places[kept]

    def mesh(self, structure: Structure) -> Mesh:
        paths = self.meshes[structure.hemisphere or ""]
        return mean_shape(paths) if self.has_mean_mesh else load_mesh(paths)

    @staticmethod
    def voxels(grid: Volume, places: Array) -> Volume:
        """The geometry of a subcortical structure: `grid`, with `places` as its features."""
        mask = np.zeros(grid.size, bool)
        mask[places] = True
        return grid.within(mask)

    def smoother(self, fwhm: float) -> Smoother:
        if not self.dimension:
            return super().smoother(fwhm)
        parts = []
        for structure, features, places in self.pieces():
            if structure.grid:
                smooth_part = self.voxels(structure.grid, places).smoother(fwhm)
            else:
                smooth_part = self.mesh(structure).smoother(places, fwhm)
            parts.append((features, smooth_part))

        def smooth(rows: Array) -> Array:
            result = np.empty(rows.shape, np.float32)
            for features, smooth_part in parts:
                result[:, features] = smooth_part(rows[:, features])
            return result

        return smooth

    def edges(self) -> tuple[Array, Array]:
        pairs, lengths = super().edges()
        if not self.dimension:
            return pairs, lengths
        all_pairs, all_lengths = [pairs], [lengths]
        for structure, features, places in self.pieces():
            if structure.grid:
                pairs, lengths = self.voxels(structure.grid, places).edges()
            else:
                pairs, lengths = self.mesh(structure).edges(places)
            all_pairs.append(features[pairs].astype(np.int32))
            all_lengths.append(lengths)
        return np.hstack(all_pairs), np.concatenate(all_lengths)

    def identity(self) -> Any:
        layouts = []
        for structure in self.structures:
            grid = structure.grid.identity() if structure.grid else None
            layouts.append((structure.name, structure.n_vertices, structure.places.tobytes(), grid))
        return layouts

    def describe(self) -> str:
        return f"{self.size} {self.element} values in {len(self.structures)} structure(s)"

    def locate(self, features: Array) -> dict[str, list[Any]]:
        columns: dict[str, list[Any]] = {"x": [], "y": [], "z": [], "structure": [], "vertex": []}
        for element in np.flatnonzero(self.mask)[features]:
            structure = next(part for part in reversed(self.structures) if part.start <= element)
            place = structure.places[element - structure.start]
            position = [np.nan] * 3
            if structure.grid:
                position = structure.grid.coordinates(np.array([place]))[:, 0].tolist()
            elif self.meshes and not self.has_mean_mesh:
                position = self.mesh(structure).points[place].tolist()
            for axis, coordinate in zip("xyz", np.round(position, 2).tolist()):
                columns[axis].append(coordinate)
            columns["structure"].append(structure.name)
            columns["vertex"].append(None if structure.grid else int(place))
        return columns

    def _filled(self, image: Map) -> Array:
        """The image as float32 (maps, elements)."""
        rows = (row for batch in image.rows().batches() for row in batch)
        return np.array([self.spread(row.astype(np.float32), image.outside) for row in rows])


class Surface(Structured):
    """The vertices of one or both hemispheres, stored as a GIFTI file for each."""

    kind = "surface"
    element = "vertex"

    def __init__(self, counts: Mapping[str, int]) -> None:
        starts = np.cumsum([0, *counts.values()])
        self.size = int(starts[-1])
        self.structures = [
            Structure(_CORTEX[side], int(start), np.arange(count), side, count)
            for (side, count), start in zip(counts.items(), starts)
        ]

    def encode(self, image: Map) -> list[ImageFile]:
        filled = self._filled(image)

        def part(structure: Structure) -> ImageFile:
            arrays = [
                nib.gifti.GiftiDataArray(np.ascontiguousarray(row), intent=image.intent)
                for row in filled[:, structure.span]
            ]
            meta = nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=structure.name)
            content = nib.GiftiImage(darrays=arrays, meta=meta)
            entities = {"hemi": structure.hemisphere or ""}
            return ImageFile(".func.gii", lambda stream: stream.write(content.to_bytes()), entities)

        return [part(structure) for structure in self.structures]


class Grayordinates(Structured):
    """The cortical vertices and subcortical voxels of a CIFTI brain-model axis."""

    kind = "grayordinates"
    element = "grayordinate"
    _seen: dict[Any, "Grayordinates"] = {}

    def __init__(self, axis: Any) -> None:
        self._axis = axis
        self.size = len(axis)
        self.structures = []
        grid = Volume(tuple(axis.volume_shape), axis.affine) if axis.affine is not None else None
        for full_name, span, models in axis.iter_structures():
            name = str(full_name).removeprefix("CIFTI_STRUCTURE_").title().replace("_", "")
            side = {value: key for key, value in _CORTEX.items()}.get(name)
            if full_name in axis.nvertices:
                self.structures.append(
                    Structure(name, span.start, models.vertex, side or name, axis.nvertices[full_name])
                )
            elif grid:
                places = np.ravel_multi_index(tuple(models.voxel.T), grid.shape, order="F")
                self.structures.append(Structure(name, span.start, places, grid=grid))

    @classmethod
    def shared(cls, axis: Any) -> "Grayordinates":
        """One object for equal layouts: each takes 30 MB, and a study has thousands."""
        fresh = cls(axis)
        key = tuple((name, count, places, str(grid)) for name, count, places, grid in fresh.identity())
        return cls._seen.setdefault(key, fresh)

    def encode(self, image: Map) -> list[ImageFile]:
        filled = self._filled(image)
        is_time = not isinstance(image.values, np.ndarray)
        rows: Any
        if is_time:
            rows = nib.cifti2.SeriesAxis(0, image.rows().spacing, len(filled))
        elif image.is_series:
            rows = nib.cifti2.ScalarAxis([f"{image.intent} {number + 1}" for number in range(len(filled))])
        else:
            rows = nib.cifti2.ScalarAxis([image.intent])
        content = nib.Cifti2Image(filled, (rows, self._axis))
        content.nifti_header.set_intent("ConnDenseSeries" if is_time else "ConnDenseScalar")
        extension = ".dtseries.nii" if is_time else ".dscalar.nii"
        return [ImageFile(extension, lambda stream: stream.write(content.to_bytes()))]


@dataclass(frozen=True)
class _GiftiFile:
    path: Path
    n_volumes: int
    n_vertices: int
    hemisphere: str

    def volumes(self) -> list[Array]:
        """Each volume's values (vertices,). One data array may hold several volumes."""
        volumes: list[Array] = []
        for array in load_image(self.path).darrays:
            volumes.extend(array.data.reshape(self.n_vertices, -1).T)
        return volumes


def _inspect_gifti(path: Path) -> _GiftiFile:
    """Volumes, vertices and hemisphere, from the XML attributes: nibabel would decode all the data."""
    require_file(path)
    text = path.read_bytes()
    sizes = []
    for array in re.findall(rb"<DataArray\b[^>]*>", text):
        sizes.append([int(size) for size in re.findall(rb"\bDim[01]=[\"'](\d+)", array)])
    if not sizes or not all(sizes) or b"</GIFTI>" not in text[-200:]:
        raise InputError(f"{path}: is empty, truncated or no GIFTI file. Fetch or make the file again.")
    if len({size[0] for size in sizes}) > 1:
        raise InputError(
            f"{path}: its arrays differ in length. Give data on a surface, not the surface itself."
        )
    limits.check(sizes[0][0], limits.VOXELS, f"{path}: vertices", "Its header may be damaged.")
    if side := re.search(r"(?:^|_)hemi-([LR])", path.name):
        hemisphere = side[1]
    elif b"CortexRight" in text[:20_000]:
        hemisphere = "R"
    else:
        hemisphere = "L"
    n_volumes = sum(size[1] if len(size) > 1 else 1 for size in sizes)
    return _GiftiFile(path, n_volumes, sizes[0][0], hemisphere)


def gifti_header(paths: Paths) -> Header:
    """The header of one hemisphere's GIFTI file, or of both joined, left first."""
    files = sorted(map(_inspect_gifti, paths), key=lambda file: file.hemisphere)
    counts = {file.hemisphere: file.n_vertices for file in files}
    if len({file.n_volumes for file in files}) > 1 or len(counts) < len(files):
        raise InputError(f"{named(paths)}: must be a left and a right hemisphere with equally many volumes.")
    n_volumes = files[0].n_volumes

    def batches() -> Iterator[Array]:
        sides = [file.volumes() for file in files]
        for span in spans(n_volumes, 32):
            yield np.hstack([np.array(side[span]) for side in sides])

    return Header(paths, Surface(counts), n_volumes, None, batches)


def cifti_header(path: Path, image: Any) -> Header:
    """The header of a dense CIFTI image that nibabel has opened."""
    try:
        rows, axis = image.header.get_axis(0), image.header.get_axis(1)
    except Exception as error:  # nibabel passes on whatever its parsers raise
        raise InputError(f"{path}: its CIFTI header is damaged ({error}). Make the file again.") from None
    if not isinstance(axis, nib.cifti2.BrainModelAxis) or image.ndim != 2:
        raise InputError(
            f"{path}: is not dense CIFTI. Give a .dtseries.nii, .dscalar.nii or .dlabel.nii file."
        )
    n_volumes = int(image.shape[0])
    block = DataBlock(path, image.dataobj, int(image.shape[1]))
    return Header(
        (path,), Grayordinates.shared(axis), n_volumes, getattr(rows, "step", None), block.transposed
    )
