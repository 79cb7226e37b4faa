"""Calcium movies, as OME-TIFF or NIfTI, read frame by frame. A frame is (planes, rows, columns)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from bidslin import limits
from bidslin.errors import InputError
from bidslin.images.files import require_file
from bidslin.images.geometry import Paths
from bidslin.images.reader import read_header
from bidslin.images.volume import Volume
from bidslin.stats.blocks import Array


def require_extra() -> None:
    """Raise an InputError unless the optional packages of the calcium analysis are installed."""
    absent = [name for name in ("skimage", "tifffile") if find_spec(name) is None]
    if absent:
        raise InputError(
            f"the calcium analysis needs scikit-image and tifffile, and {absent[0]} is not installed. "
            "In bidslin's source folder, run: pip install '.[calcium]'"
        )


@dataclass(frozen=True)
class Movie:
    """An opened movie. `shape` is that of a frame, and `frames()` reads them one by one."""

    paths: Paths
    shape: tuple[int, ...]
    n_volumes: int
    frames: Callable[[], Iterator[Array]]
    # The sidecar alone gives the frame rate.
    repetition_time: float | None = None
    # How many images the file holds, of which this is one.
    n_images: int = 1


def _index(path: Path, what: str, chosen: int | None, count: int) -> int:
    """The index of the `chosen` image or channel, which users count from 1. The first if none is chosen."""
    if chosen is None:
        return 0
    if chosen > count:
        raise InputError(f"{path}: has no {what} {chosen}, but only {count}. Lower --movie-{what}.")
    return chosen - 1


def _nifti(path: Path) -> Movie:
    header = read_header((path,))
    if not isinstance(header.geometry, Volume):
        raise InputError(f"{path}: is no movie. Give OME-TIFF or NIfTI.")
    shape = header.geometry.shape[::-1]

    def frames() -> Iterator[Array]:
        for batch in header.batches():
            yield from batch.reshape(-1, *shape)

    return Movie((path,), shape, header.n_volumes, frames)


def _stack_axes(path: Path, axes: str, shape: tuple[int, ...], still: bool) -> str:
    """What the axes other than Y and X are, in the file's order: T for frames and Z for planes."""
    stacked = axes.removesuffix("YX")
    if not stacked:
        return ""
    # A stack that names no time axis is planes of a still image, or frames of a movie. So is a long one of
    # "channels".
    if len(stacked) == 1 and stacked != "S" and (stacked != "C" or shape[0] >= 8):
        return "Z" if still and stacked != "T" else "T"
    # An axis of unknown meaning (Q or I) is whichever the other is not. Channels beside one are mislabelled.
    stacked = stacked.replace("I", "Q")
    if stacked in ("TZ", "TQ", "QZ", "QQ", "QC", "CQ"):
        return "TZ"
    if stacked in ("ZT", "ZQ", "QT"):
        return "ZT"
    remedy = "Save one channel, with axes TYX or TZYX."
    if not still and ("C" in axes or "S" in axes):
        remedy = "Choose a channel with --movie-channel, or save one with axes TYX or TZYX."
    raise InputError(f"{path}: has axes {axes}. {remedy}")


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: is truncated or no TIFF image ({error}). Fetch or make the file again.")


def _check_decoder(path: Path, page: Any) -> None:
    """Raise an InputError if a TIFF page is compressed in a way that no installed package reads."""
    import tifffile

    if page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor in tifffile.TIFF.UNPREDICTORS:
        return
    name = getattr(page.compression, "name", page.compression)
    remedy = "Save it without compression." if find_spec("imagecodecs") else "Run: pip install imagecodecs"
    raise InputError(f"{path}: its compression ({name}) has no decoder here. {remedy}")


def _tiff(path: Path, still: bool, image: int | None, channel: int | None) -> Movie:
    import tifffile

    require_file(path)
    try:
        with tifffile.TiffFile(path) as tiff:
            n_images = len(tiff.series)
            image_index = _index(path, "image", image, n_images)
            series = tiff.series[image_index]
            axes, lengths, page_axes = series.axes, list(series.shape), series.keyframe.axes
            _check_decoder(path, series.keyframe)
    except InputError:
        raise
    except Exception as error:  # tifffile passes on whatever its decoders raise
        raise _damaged(path, error) from None

    # Channels are pages of their own (C), or the colours within each page (S).
    channel_axis = "C" if "C" in axes else "S"
    position = axes.find(channel_axis)
    n_channels = lengths[position] if position >= 0 else 1
    channel_index = _index(path, "channel", channel, n_channels)
    picks_channel = channel is not None and position >= 0
    if picks_channel:
        axes = axes.replace(channel_axis, "")
        del lengths[position]

    stacked = _stack_axes(path, axes, tuple(lengths), still)
    sizes = dict(zip(stacked + "YX", lengths))
    n_frames = sizes.get("T", 1)
    shape = (sizes.get("Z", 1), sizes["Y"], sizes["X"])
    limits.check(math.prod(shape), limits.VOXELS, f"{path}: pixels in a frame", "Crop the movie.")
    limits.check(n_frames, limits.VOLUMES, f"{path}: frames", "Split the movie.")
    # The numbers of the TIFF's pages, as (frames, planes).
    pages: Array = np.arange(n_frames * shape[0])
    if picks_channel and channel_axis == "C":
        all_pages = np.arange(pages.size * n_channels).reshape(math.prod(lengths[:position]), n_channels, -1)
        pages = all_pages[:, channel_index].ravel()
    pages = pages.reshape(shape[0], -1).T if stacked == "ZT" else pages.reshape(n_frames, -1)

    def plane(page: Any) -> Array:
        if picks_channel and channel_axis == "S":
            return page.asarray().take(channel_index, axis=page_axes.index("S"))
        return page.asarray()

    def frames() -> Iterator[Array]:
        try:
            with tifffile.TiffFile(path) as tiff:
                series = tiff.series[image_index]
                for numbers in pages:
                    yield np.array([plane(series[int(number)]) for number in numbers]).reshape(shape)
        except Exception as error:
            raise _damaged(path, error) from None

    return Movie((path,), shape, n_frames, frames, n_images=n_images)


def open_movie(
    path: Path, still: bool = False, image: int | None = None, channel: int | None = None
) -> Movie:
    """Open a NIfTI or TIFF movie, or one `image` and `channel` of it, counted from 1.

    With `still`, a TIFF stack without a time axis is read as planes.
    """
    if path.name.endswith((".nii", ".nii.gz")):
        _index(path, "image", image, 1)
        _index(path, "channel", channel, 1)
        return _nifti(path)
    return _tiff(path, still, image, channel)


def read_still(path: Path) -> Array:
    """Read a structural or label image (planes, rows, columns); several frames are averaged."""
    movie = open_movie(path, still=True)
    return sum(frame.astype(float) for frame in movie.frames()) / np.array(movie.n_volumes)


def movie_grid(shape: tuple[int, ...], pixel_size: tuple[float, ...]) -> Volume:
    """The grid of a movie's results: x runs along its columns and y along its rows, in micrometres."""
    return Volume(shape[::-1], np.diag([*pixel_size[::-1], 1.0]), unit="micron")
