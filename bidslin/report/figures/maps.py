"""A record's maps as figures, whatever their geometry."""

from functools import cached_property
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from bidslin.derivatives.records import Record, load_record
from bidslin.images.reader import read_header
from bidslin.images.volume import Volume
from bidslin.report.blocks import Picture, picture
from bidslin.report.figures.anatomy import Anatomy, subject_anatomy, template
from bidslin.report.figures.overlay import Overlay, Scale
from bidslin.report.figures.volumes import Slicer, figure_of
from bidslin.stats.blocks import Array


def place_of(row: dict[str, Any]) -> str:
    """Where a peak is: its region, or its coordinates and vertex."""
    if "region" in row:
        return row["region"]
    name = row.get("structure", "")
    if isinstance(row.get("vertex"), float | int):
        name += f" vertex {row['vertex']:.0f}"
    if not isinstance(row["x"], float) or np.isnan(row["x"]):
        return name
    position = ", ".join(str(round(row[axis])) for axis in "xyz")
    return f"{position} ({name})" if name else position


def _first_run(record: Record) -> Record | None:
    """The first run that this result rests on."""
    if "mean" in record.maps():
        return record
    below = next((load_record(record.out_dir, key) for key in record["Needs"]), None)
    return _first_run(below) if below and below["Complete"] else None


class Maps:
    """Reads and draws the maps of one record."""

    def __init__(self, record: Record) -> None:
        geometry = record.geometry()
        assert geometry is not None
        self.record, self.geometry = record, geometry

    def read(self, stat: str, contrast: str = "", shown: Array | None = None) -> Array:
        """A map (elements,) for drawing: NaN where not `shown`, or without `shown`, where it is 0."""
        values = self.record.read(stat, self.geometry, contrast)
        return np.where(values != 0 if shown is None else shown, values, np.float32(np.nan))

    @cached_property
    def background(self) -> Anatomy:
        """What lies under a volume's maps: the template, the T1w image, the mean image, or else the mask."""
        geometry = self.geometry
        assert isinstance(geometry, Volume)
        space = self.record["Entities"].get("space", "")
        if space.startswith("MNI152"):
            return template()
        run = _first_run(self.record)
        if run and self.record.subject and space == "T1w" and (anatomy := subject_anatomy(run["Images"])):
            return anatomy
        if run and geometry.order_of(read_header(run.maps()["mean"]).geometry) is not None:
            name = "the mean image" if self.record.subject else f"the mean image of sub-{run.subject}"
            return Anatomy.from_image(geometry, run.read("mean", geometry), name)
        name = self.record.contrasts[0]
        analysed = self.record.read(next(iter(self.record.maps(name))), geometry, name) != 0
        return Anatomy.from_image(geometry, 1.0 * analysed, "the mask")

    def slicer(self, overlay: Overlay) -> Slicer:
        """What cuts a volume's map into slices."""
        assert isinstance(self.geometry, Volume)
        return Slicer(self.geometry, self.background, overlay)

    def overview(self, overlay: Overlay, rows: int = 1) -> Figure:
        """A whole map: as a mosaic of slices, or on the surface."""
        if isinstance(self.geometry, Volume):
            return figure_of(self.slicer(overlay).mosaic(rows, 7))
        from bidslin.report.figures.surfaces import surface_figure

        return surface_figure(self.geometry, overlay)  # type: ignore[arg-type]

    def magnitude(
        self,
        values: Array,
        title: str,
        label: str,
        caption: str,
        cmap: str = "viridis",
        top: float | None = None,
    ) -> Picture:
        """A picture of a map that is not negative, coloured up to `top` or else its 99th percentile."""
        top = top or float(np.nanquantile(np.append(values, 0), 0.99)) or 1.0
        overlay = Overlay.opaque(title, values, Scale(colormaps[cmap], 0, top, label))
        return picture(self.overview(overlay), caption, title)
