"""Figures of where the regions lie: outlines, the match of the images, and the groups in space."""

import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from scipy import ndimage

from bidslin.derivatives.records import Record
from bidslin.images.volume import Volume
from bidslin.report.blocks import GREY, ORANGE, Picture, brief, new_figure, picture
from bidslin.stats.blocks import Array

_MOST_PLANES, _PER_ROW, _MOST_GROUPS = 36, 4, 9


def _grid(record: Record) -> Volume:
    geometry = record.geometry()
    assert isinstance(geometry, Volume)
    return geometry


def _image(record: Record, name: str) -> Array:
    """A saved image as (planes, rows, columns)."""
    grid = _grid(record)
    return record.read(name, grid).reshape(grid.shape[::-1])


def _borders(labels: Array) -> tuple[Array, Array]:
    """The pixel edges (n, 2, xy) between a region and anything else, with the region of each."""
    padded = np.pad(labels, 1)
    segments, owners = [], []
    for dy, dx in ((0, 1), (0, -1), (1, 0), (-1, 0)):
        rows, columns = np.nonzero((padded > 0) & (padded != np.roll(padded, (-dy, -dx), (0, 1))))
        middle = np.array([columns - 1 + dx / 2, rows - 1 + dy / 2]).T
        segments.append(middle[:, None] + np.array([[-dy, -dx], [dy, dx]]) / 2)
        owners.append(padded[rows, columns])
    return np.concatenate(segments), np.concatenate(owners)


def outlines(record: Record, active: set[int]) -> Picture:
    """The regions' outlines on the image that they were found in, plane by plane."""
    geometry = _grid(record)
    mean, labels = _image(record, "mean"), _image(record, "dseg").astype(int)
    planes = np.unique(np.linspace(0, len(mean) - 1, _MOST_PLANES).round().astype(int))
    columns = min(len(planes), _PER_ROW)
    rows = math.ceil(len(planes) / columns)
    side = min(10 / columns, 6)
    figure = new_figure(rows * (side * mean.shape[1] / mean.shape[2] + 0.2), side * columns)
    darkest, brightest = np.quantile(mean, [0.01, 0.999])
    for number, plane in enumerate(planes):
        row, column = divmod(number, columns)
        left = column / columns + 0.004
        bottom = 1 - (row + 1) / rows
        axes = figure.add_axes((left, bottom, 1 / columns - 0.008, 0.91 / rows))
        axes.imshow(mean[plane], cmap="gray", vmin=darkest, vmax=brightest)
        segments, owners = _borders(labels[plane])
        colours = [ORANGE if region in active else "#35c4ff" for region in owners]
        axes.add_collection(LineCollection(list(segments), colors=colours, linewidths=0.9))
        for region in np.unique(owners):
            y, x = ndimage.center_of_mass(labels[plane] == region)
            colour = "black" if mean[plane, round(y), round(x)] > (darkest + brightest) / 2 else "yellow"
            axes.text(x, y, str(region), color=colour, fontsize=side + 3, ha="center", va="center")
        axes.set_title(f"plane {plane}", fontsize=8, pad=2)
        axes.set_axis_off()
    width = geometry.shape[0] * geometry.voxel_size[0] * 1000
    return picture(
        figure,
        f"Regions on the image that they were found in, {width:.3g} µm wide. "
        "Orange ones are active. The numbers are those of the tables and of --exclude-regions.",
    )


def _scale_bar(axes: Any, n_columns: int, pixel_size: float) -> None:
    """Draw a bar of a round length, up to a quarter of an image's width. `pixel_size` is in micrometres."""
    width = n_columns * pixel_size
    decade = 10.0 ** math.floor(math.log10(width / 4))
    length = max((step * decade for step in (2, 5) if step * decade <= width / 4), default=decade)
    start = 0.96 - length / width
    axes.plot([start, 0.96], [0.04] * 2, "w", linewidth=2.5, solid_capstyle="butt", transform=axes.transAxes)
    axes.text(0.96, 0.06, f"{length:g} µm", color="white", fontsize=8, ha="right", transform=axes.transAxes)


def overlay(record: Record) -> Picture:
    """The mean movie, its matched structural images, and their merge (Huang et al. 2019, Fig. S2A-D)."""
    matches = record["Facts"]["Structural"]
    names = ["functional", "intermediate", "mean"] if len(matches) > 1 else ["functional", "mean"]
    titles = ["mean of the movie"]
    for match in matches:
        titles.append(f"{brief(Path(match['File']).name)}, r = {match['Correlation']:.2f}")
    volumes = [_image(record, name) for name in names]
    plane = int(volumes[0].std(axis=(1, 2)).argmax())
    scaled = []
    for volume in volumes:
        darkest, brightest = np.quantile(volume[plane], [0.01, 0.999])
        scaled.append(np.clip((volume[plane] - darkest) / ((brightest - darkest) or 1), 0, 1))
    if len(scaled) == 3:
        merged, colours = np.dstack(scaled), "red, green and blue"
    else:
        merged, colours = np.dstack([scaled[0], scaled[1], scaled[0]]), "magenta and green"
    count = len(scaled) + 1
    height = min(9.6 / count * merged.shape[0] / merged.shape[1], 6) + 0.35
    figure = new_figure(height)
    spacing = {"left": 0.01, "right": 0.99, "bottom": 0.01, "top": 1 - 0.3 / height, "wspace": 0.03}
    panels = figure.subplots(1, count, gridspec_kw=spacing)
    for axes, image, title in zip(panels, [*scaled, merged], [*titles, "merged"]):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title, fontsize=8)
        axes.set_axis_off()
    _scale_bar(panels[-1], merged.shape[1], _grid(record).voxel_size[0] * 1000)
    return picture(
        figure,
        f"Registration, in plane {plane}. The images are merged as {colours}: grey is where they agree. "
        "They are matched to the nearest pixel, so only wider fringes on one side mean a poor match.",
    )


def group_maps(record: Record, rows: list[dict[str, Any]]) -> Picture:
    """Where each group's regions lie among the others, in 3D for a volume (Huang et al. 2019, Fig. S3C-F)."""
    regions = list({row["region"]: row for row in rows}.values())
    groups = np.array([row["group"] for row in regions])
    sizes = Counter(groups[groups != "none"].tolist()).most_common(_MOST_GROUPS)
    grid = _grid(record)
    extent = np.array(grid.shape) * np.array(grid.voxel_size) * 1000
    is_volume = grid.shape[2] > 1
    centres = np.array([[row[axis] for axis in ("xyz" if is_volume else "xy")] for row in regions])
    n_rows = math.ceil(len(sizes) / 3)
    height = 3.2 * n_rows
    figure = new_figure(height)
    figure.subplots_adjust(0.06, 0.5 / height, 0.94, 1 - 0.3 / height, wspace=0.3, hspace=0.35)
    for number, (name, size) in enumerate(sizes):
        axes: Any = figure.add_subplot(n_rows, 3, number + 1, projection="3d" if is_volume else None)
        axes.plot(*centres[groups != name].T, ".", color=GREY, ms=3, alpha=0.6)
        axes.scatter(*centres[groups == name].T, color=colormaps["Dark2"](number % 7), s=36, alpha=0.9)
        axes.set(xlim=(0, extent[0]), ylim=(extent[1], 0), xlabel="x (µm)", ylabel="y (µm)")
        axes.set_title(f"{brief(name, 36)} ({size})")
        axes.tick_params(labelsize=7)
        if is_volume:
            axes.set(zlim=(extent[2], 0), zlabel="z (µm)")
            axes.set_box_aspect(np.maximum(extent, extent.max() / 4))
            axes.locator_params(nbins=4)
        else:
            axes.set_aspect("equal")
    return picture(figure, "Where the largest groups lie: their regions in colour, and all others in grey.")
