"""Slices and glass brains. Left is on the left.

Each plane is composed as an image of its final size, since having Matplotlib resample every layer takes
several times as long. Planes follow the data's grid, so no statistic is interpolated; the anatomy is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.transforms import Affine2D
from PIL import Image
from scipy.ndimage import map_coordinates, maximum_filter

from bidslin.images.volume import Volume
from bidslin.report.blocks import DPI, WIDTH, Pixels, new_figure
from bidslin.report.figures.anatomy import Anatomy, View
from bidslin.report.figures.overlay import Overlay, Scale
from bidslin.stats.blocks import Array

# In inches.
_LEFT, _ROW_WIDTH, _GAP, _TALLEST, _TITLE, _LABELS = 0.1, 8.8, 0.12, 2.4, 0.3, 0.24
_COLOUR_BAR, _NARROWEST = 1.0, 4.0
_MOST_KEPT_PLANES = 60
_SMALL: dict[str, Any] = {"fontsize": 8, "color": "#444", "va": "top"}
_GLASS_MM = np.array([[-76, 76], [-110, 78], [-74, 86]])


@dataclass(frozen=True)
class Tile:
    """A plane across `axis`. A glass brain's has `to_pixels`, which places its outline."""

    image: Image.Image
    axis: int
    label: str = ""
    to_pixels: Affine2D | None = None


@dataclass(frozen=True)
class Row:
    """Tiles side by side. One without a title continues the row above, and shares its colour bar."""

    tiles: Sequence[Tile]
    title: str
    scale: Scale

    @property
    def height(self) -> float:
        """In inches, without title and labels."""
        return max(tile.image.height for tile in self.tiles) / DPI


def _others(axis: int) -> list[int]:
    return [other for other in range(3) if other != axis]


def _border(inside: Array, width: int) -> Array:
    """The pixels within `width` outside a region, so that a single voxel keeps its colour."""
    return maximum_filter(inside, 2 * width + 1) & ~inside


class Slicer:
    """Draws one overlay on an anatomy, as rows of tiles."""

    def __init__(self, geometry: Volume, anatomy: Anatomy, overlay: Overlay) -> None:
        self._geometry, self._anatomy, self._overlay = geometry, anatomy, overlay
        self._data = View.of(geometry, overlay.values)
        self._opacity = View.of(geometry, overlay.opacity).values
        self._outlined = View.of(geometry, overlay.outlined).values
        self._frame = anatomy.frame(self._data)

    def _zoom(self, frame: Array, axes: Sequence[int]) -> float:
        """The pixels per mm at which planes across `axes` fill a row."""
        lengths = np.diff(frame).ravel() * self._data.sizes
        widths, heights = np.array([lengths[_others(axis)] for axis in axes]).T
        return float(DPI * min((_ROW_WIDTH - _GAP * len(axes)) / widths.sum(), _TALLEST / heights.max()))

    def _size(self, frame: Array, axis: int, zoom: float) -> tuple[int, int]:
        width, height = (np.diff(frame).ravel() * self._data.sizes * zoom)[_others(axis)]
        return max(2, round(width)), max(2, round(height))

    @staticmethod
    def _enlarged(plane: Array, frame: Array, axis: int, size: tuple[int, int]) -> Image.Image:
        """A plane of voxels (across, up, ...) as the image of `frame`, each pixel from its nearest voxel."""
        (left, right), (bottom, top) = frame[_others(axis)] + 0.5
        image = Image.fromarray(np.ascontiguousarray(plane.swapaxes(0, 1)))
        return image.transform(size, Image.Transform.EXTENT, (left, top, right, bottom))

    def _background(self, axis: int, index: int, size: tuple[int, int]) -> Image.Image:
        """A fresh image of the anatomy to draw on. Each plane is resampled only once."""
        planes = self._anatomy.planes
        key = (axis, index, size, self._frame.tobytes(), self._data.affine.tobytes())
        if key not in planes:
            if len(planes) >= _MOST_KEPT_PLANES:
                planes.clear()
            planes[key] = self._resampled(axis, index, size)
        return planes[key].convert("RGBA")

    def _resampled(self, axis: int, index: int, size: tuple[int, int]) -> Image.Image:
        """The anatomy in the plane of one of the data's slices, on white."""
        ticks = []
        for other, pixels in zip(_others(axis), size):
            low, high = self._frame[other]
            in_anatomy = (high - low) * self._data.sizes[other] / self._anatomy.sizes.min()
            count = min(pixels, max(round(in_anatomy), 160))
            ticks.append(low + (np.arange(count) + 0.5) * (high - low) / count)
        across, up = np.meshgrid(ticks[0], ticks[1][::-1])
        voxels = [across, up, np.ones(up.shape)]
        voxels.insert(axis, np.full(up.shape, index))
        places = np.tensordot(np.linalg.solve(self._anatomy.affine, self._data.affine)[:3], voxels, 1)
        grey = map_coordinates(self._anatomy.values, places, np.float32, order=1, mode="nearest")
        inside = map_coordinates(self._anatomy.values, places, order=0, mode="grid-constant") > 0
        # Neither black nor white, so that outlines and faint colours show everywhere.
        shades = np.where(inside, 35 + 0.75 * grey, 255).astype(np.uint8)
        return Image.fromarray(shades).resize(size, Image.Resampling.BILINEAR)

    def _slice(self, axis: int, voxel: Array, zoom: float) -> Tile:
        index = int(voxel[axis])
        plane = (slice(None),) * axis + (index,)
        size = self._size(self._frame, axis, zoom)
        colours = self._overlay.scale.colours(self._data.values[plane])
        colours[..., 3] = colours[..., 3] * self._opacity[plane]
        image = self._background(axis, index, size)
        image.alpha_composite(self._enlarged(colours, self._frame, axis, size))
        if self._outlined[plane].any():
            inside = np.asarray(self._enlarged(self._outlined[plane], self._frame, axis, size))
            image.paste("black", mask=Image.fromarray(_border(inside, 2 if size[0] > 350 else 1)))
        if self._data.is_upright:
            unit = " mm" if np.isclose(self._geometry.voxel_size.sum(), self._data.sizes.sum()) else ""
            place = round((self._data.affine @ [*voxel, 1])[axis])
            return Tile(image, axis, f"{'xyz'[axis]} = {place}{unit}")
        return Tile(image, axis, f"oblique slice {index + 1}")

    def through(self, element: int) -> Row:
        """Three slices that cross at an element of the geometry."""
        in_file = np.unravel_index(element, self._geometry.shape, order="F")
        voxel = np.rint(np.linalg.solve(self._data.affine, self._geometry.affine @ [*in_file, 1])[:3])
        zoom = self._zoom(self._frame, range(3))
        tiles = [self._slice(axis, voxel, zoom) for axis in range(3)]
        return Row(tiles, f"{self._overlay.title}, through the peak", self._overlay.scale)

    def mosaic(self, rows: int, columns: int) -> list[Row]:
        """Evenly spaced axial slices, or the only slice that there is."""
        shape = self._data.values.shape
        axis = shape.index(1) if 1 in shape else 2
        # The slices at either end that only graze the brain are left out, unless something survives there.
        areas = np.isfinite(self._data.values).sum(axis=tuple(_others(axis)))
        is_worth_showing = (areas >= 0.15 * areas.max()) | self._outlined.any(axis=tuple(_others(axis)))
        first, last = np.flatnonzero(is_worth_showing)[[0, -1]]
        count = min(rows * columns, last - first + 1)
        zoom = self._zoom(self._frame, [axis] * min(count, columns))
        tiles = []
        for number in range(count):
            voxel = np.zeros(3)
            voxel[axis] = first + (last - first + 1) * (number + 0.5) // count
            tiles.append(self._slice(axis, voxel, zoom))
        return [
            Row(tiles[start : start + columns], "" if start else self._overlay.title, self._overlay.scale)
            for start in range(0, count, columns)
        ]

    def _silhouette(self, frame: Array, axis: int, size: tuple[int, int]) -> Image.Image:
        """The shape of what was analysed, for data that the drawing of a standard brain does not fit."""
        analysed = np.asarray(np.isfinite(self._data.values).any(axis))
        inside = np.asarray(self._enlarged(analysed, frame, axis, size))
        shades = np.where(_border(inside, 2), 90, np.where(inside, 240, 255)).astype(np.uint8)
        return Image.fromarray(shades).convert("RGBA")

    def glass_brain(self, title: str) -> Row:
        """The outlined value that is furthest from zero along each line of sight, in the brain's outline."""
        data = self._data
        has_drawing = self._anatomy.is_template and data.is_upright
        frame = data.occupied + np.array([-1.5, 1.5])
        if has_drawing:
            drawing = (_GLASS_MM - data.affine[:3, 3:]) / data.sizes[:, None]
            frame = np.array([np.minimum(frame, drawing)[:, 0], np.maximum(frame, drawing)[:, 1]]).T
        values = np.where(self._outlined, data.values, np.nan)
        zoom = self._zoom(frame, range(3))
        tiles = []
        for axis in range(3):
            size = self._size(frame, axis, zoom)
            high = np.fmax.reduce(values, axis)
            low = np.fmin.reduce(values, axis)
            extreme = np.asarray(np.where(high >= -low, high, low))
            colours = self._overlay.scale.colours(extreme)
            image = Image.new("RGBA", size, "white") if has_drawing else self._silhouette(frame, axis, size)
            image.alpha_composite(self._enlarged(colours, frame, axis, size))
            corner = (data.affine[:3, 3] + frame[:, 0] * data.sizes)[_others(axis)]
            to_pixels = Affine2D().translate(*-corner).scale(zoom) if has_drawing else None
            tiles.append(Tile(image, axis, "", to_pixels))
        return Row(tiles, title, self._overlay.scale)


@cache
def _brain_outline(axis: int) -> list[tuple[Path, Any, float]]:
    """The lines of nilearn's glass brain, seen along `axis`: each one's path in mm, colour and width."""
    from nilearn.plotting.displays import GlassBrainAxes  # slow to import

    axes = Figure().add_subplot()
    GlassBrainAxes(axes, "xyz"[axis], coord=None)
    lines = []
    # A line comes in pieces, whose joints would show if each were drawn alone.
    for _, (first, *rest) in groupby(axes.patches, key=lambda piece: piece.get_gid()):
        path = Path.make_compound_path(*(piece.get_path() for piece in (first, *rest)))
        to_mm = first.get_transform() - axes.transData
        lines.append((path.transformed(to_mm), first.get_edgecolor(), first.get_linewidth()))
    return lines


def _draw_tile(figure: Figure, tile: Tile, left: float, bottom: float, with_sides: bool) -> None:
    inches = figure.dpi_scale_trans
    width = tile.image.width / DPI
    figure.add_artist(Pixels(tile.image, left, bottom))
    if tile.to_pixels:
        paths, colours, widths = zip(*_brain_outline(tile.axis))
        place = tile.to_pixels + Affine2D().scale(1 / DPI).translate(left, bottom) + inches
        style: dict[str, Any] = {"facecolors": "none", "edgecolors": colours, "alpha": 0.6}
        figure.add_artist(PathCollection(paths, linewidths=0.5 * np.array(widths), transform=place, **style))
    figure.text(left + width / 2, bottom - 0.04, tile.label, ha="center", transform=inches, **_SMALL)
    if with_sides:
        for x, side, letter in zip((left, left + width), ("left", "right"), "LR" if tile.axis else "PA"):
            figure.text(x, bottom - 0.04, letter, ha=side, transform=inches, **_SMALL)


def figure_of(rows: Sequence[Row], top_margin: float = 0.0) -> Figure:
    """Rows one below the other, under a `top_margin` of so many inches."""
    drawn = [max(row.height, 0.9) for row in rows]
    height = top_margin + sum(drawn) + sum(_LABELS + _TITLE * bool(row.title) for row in rows)
    widest = max(sum(tile.image.width / DPI + _GAP for tile in row.tiles) for row in rows)
    figure = new_figure(height, WIDTH if top_margin else max(_LEFT + widest + _COLOUR_BAR, _NARROWEST))
    top = height - top_margin
    for row, row_height in zip(rows, drawn):
        if row.title:
            top -= _TITLE
            figure.text(_LEFT, top + 0.08, row.title, fontsize=10, transform=figure.dpi_scale_trans)
        left, bottom = _LEFT, top - row_height
        is_mosaic = len({tile.axis for tile in row.tiles}) == 1
        for number, tile in enumerate(row.tiles):
            _draw_tile(figure, tile, left, bottom, not is_mosaic or (number == 0 and bool(row.title)))
            left += tile.image.width / DPI + _GAP
        if row.title:
            bar = min(0.9 * row_height, 1.7)
            row.scale.draw(figure, left + 0.08, top - (row_height + bar) / 2, bar)
        top = bottom - _LABELS
    return figure
