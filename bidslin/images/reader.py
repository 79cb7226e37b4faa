"""The one image reader: headers, single maps, masks and atlases, of any kind."""

from collections.abc import Mapping
from itertools import chain
from pathlib import Path

import nibabel as nib
import numpy as np

from bidslin.errors import InputError
from bidslin.images.files import load_image, open_plain_nifti
from bidslin.images.geometry import Geometry, Header, Paths, named
from bidslin.images.regions import Atlas, Regions, read_region_column, read_region_series
from bidslin.images.volume import Volume, volume_header
from bidslin.stats.blocks import Array


def read_header(paths: Paths) -> Header:
    """Read an image's header. `paths` is one file, or the hemispheres of a GIFTI image."""
    if paths[0].name.endswith(".gii"):
        from bidslin.images.surface import gifti_header

        return gifti_header(paths)
    if plain := open_plain_nifti(paths[0]):
        return volume_header(paths[0], plain)
    image = load_image(paths[0])
    if isinstance(image, nib.Cifti2Image):
        from bidslin.images.surface import cifti_header

        return cifti_header(paths[0], image)
    if not isinstance(image, nib.Nifti1Pair):
        raise InputError(f"{paths[0]}: is not NIfTI, GIFTI or CIFTI. Convert it, as with nib-convert.")
    # Of an .hdr and .img pair, the second holds the data.
    is_pair = not isinstance(image, nib.Nifti1Image | nib.Nifti2Image)
    return volume_header(Path(image.file_map["image"].filename or "") if is_pair else paths[0], image)


def alignment(header: Header, geometry: Geometry) -> Array | slice:
    """The index that puts an image's elements in the order of `geometry`. Another grid is refused."""
    order = geometry.order_of(header.geometry)
    if order is None:
        raise InputError(
            f"{named(header.paths)}: is on {header.geometry.describe()}, but the data it goes with are on "
            f"{geometry.describe()}. Resample it to their grid."
        )
    return order


def read_rows(header: Header) -> Array:
    """All of an image's data, as float32 (volumes, elements)."""
    return np.vstack([batch.astype(np.float32) for batch in header.batches()])


def single_map_header(paths: Paths) -> Header:
    """Read the header of an image that must hold just one volume."""
    header = read_header(paths)
    if header.n_volumes != 1:
        raise InputError(f"{named(paths)}: holds {header.n_volumes} volumes. Give an image of one volume.")
    return header


def read_map(paths: Paths, geometry: Geometry, column: str = "") -> Array:
    """A value for every element of `geometry`. Regions keep their statistics as the columns of one table."""
    if isinstance(geometry, Regions):
        return read_region_column(paths[0], column, geometry)
    header = single_map_header(paths)
    (rows,) = header.batches()
    return rows[0].astype(np.float32, copy=False)[alignment(header, geometry)]


def read_series(paths: Paths, geometry: Geometry, count: int | None = None) -> Array:
    """A series of maps at the features of `geometry`, (maps, features), or only the first `count`."""
    if isinstance(geometry, Regions):
        return read_region_series(paths[0], geometry)[:count, geometry.mask]
    header = read_header(paths)
    order, mask = alignment(header, geometry), geometry.mask
    series = np.empty((count or header.n_volumes, geometry.n_features), np.float32)
    for row, volume in zip(series, chain.from_iterable(header.batches()), strict=False):
        row[:] = volume[order][mask]
    return series


def read_mask(paths: Paths, geometry: Geometry) -> Array:
    """Elements that are neither zero nor NaN. On the anatomy, a mask's nearest voxel counts, on any grid."""
    if isinstance(geometry, Volume) and geometry.is_on_anatomy:
        grid = single_map_header(paths).geometry
        if isinstance(grid, Volume):
            return grid.values_at(read_mask(paths, grid), geometry.coordinates())
    return np.abs(read_map(paths, geometry)) > 0


def load_atlas(paths: Paths, names: Mapping[int, str]) -> Atlas:
    """Read a label image. Labels are named by `names`, else by its own table, else by their number."""
    values = np.nan_to_num(read_rows(single_map_header(paths))[0])
    if np.abs(values - np.rint(values)).max() > 0.01 or not np.rint(values).any():
        raise InputError(f"{named(paths)}: is no label image. It needs whole numbers, with 0 for no region.")
    label_table: dict[int, str] = {}
    for image in map(load_image, paths):
        if isinstance(image, nib.GiftiImage):
            label_table |= image.labeltable.get_labels_as_dict()
        elif isinstance(image, nib.Cifti2Image) and hasattr(axis := image.header.get_axis(0), "label"):
            label_table |= {index: name for index, (name, _) in axis.label[0].items()}
    region_names = {}
    for index in np.unique(np.rint(values)).astype(int).tolist():
        if index != 0:
            region_names[index] = names.get(index) or label_table.get(index) or str(index)
    return Atlas(paths, region_names)


def atlas_labels(atlas: Atlas, geometry: Geometry, elements: Array) -> Array:
    """The label of each element. A volume atlas may have any grid: its nearest voxel counts."""
    header = read_header(atlas.paths)
    labels = np.rint(np.nan_to_num(read_rows(header)[0])).astype(int)
    if isinstance(geometry, Volume) and isinstance(header.geometry, Volume):
        return header.geometry.values_at(labels, geometry.coordinates(elements))
    return labels[alignment(header, geometry)][elements]


def check_atlas(atlas: Atlas, geometry: Geometry) -> None:
    """Refuse an atlas that cannot be laid over data of this geometry."""
    header = read_header(atlas.paths)
    if not (isinstance(geometry, Volume) and isinstance(header.geometry, Volume)):
        alignment(header, geometry)
