"""What a page is made of. The template escapes all text; figures are embedded."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from bidslin.report.figures import png

BLUE, ORANGE, GREY = "#1f6fb2", "#d9661f", "#8a8f98"
WIDTH = 10.0
# 2,000 pixels across: 280 dpi at the 18 cm of a journal's page.
DPI = 200
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    # A name with dollar signs is text, not mathematics.
    "text.parse_math": False,
}


@dataclass
class Picture:
    """A figure, as a PNG file for print and as a data URL for the page. `file` is set once it is saved."""

    png: bytes
    preview: str
    caption: str
    name: str
    file: str = ""
    kind = "picture"


@dataclass(frozen=True)
class Table:
    """A table whose cells are already formatted as text."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    kind = "table"


@dataclass(frozen=True)
class Text:
    """A paragraph."""

    text: str
    kind = "text"


@dataclass(frozen=True)
class Link:
    """A link to a file in OUT_DIR."""

    text: str
    file: str
    kind = "link"


@dataclass
class Section:
    """A titled group of blocks, which the reader can fold away."""

    title: str
    blocks: list[Any] = field(default_factory=list)
    is_open: bool = True
    anchor: str = ""
    kind = "section"


class Pixels(Artist):
    """An RGBA image that `picture` copies to the canvas as it is. Its corner is given in inches."""

    def __init__(self, image: Image.Image, left: float, bottom: float) -> None:
        super().__init__()
        self._image, self._corner = image, (round(left * DPI), round(bottom * DPI))

    def draw(self, renderer: Any) -> None:
        renderer.draw_image(renderer.new_gc(), *self._corner, np.array(self._image)[::-1])


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """An empty figure, with its size in inches."""
    return Figure(figsize=(width, height), dpi=100)


def row_of_axes(
    count: int, height: float = 2.7, bottom: float = 0.55, left: float = 0.75, **shared: Any
) -> tuple[Figure, list[Any]]:
    """A figure with `count` panels side by side.

    Margins are in inches, and fixed: automatic layout would double the time that a figure takes.
    """
    figure = new_figure(height)
    spacing = {
        "left": left / WIDTH,
        "right": 0.98,
        "bottom": bottom / height,
        "top": 1 - 0.35 / height,
        "wspace": 0.1 * count,
    }
    return figure, list(figure.subplots(1, count, squeeze=False, gridspec_kw=spacing, **shared)[0])


def picture(figure: Figure, caption: str, name: str = "") -> Picture:
    """Render a figure, once for both print and the page.

    `name` becomes part of its file's name; without one, the caption's first words do.
    """
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = canvas.buffer_rgba()
    image = Image.frombytes("RGB", (pixels.shape[1], pixels.shape[0]), pixels, "raw", "RGBX")
    name = name or " ".join(re.findall(r"[A-Za-z]{2,}", re.split(r"[.,;:]", caption)[0])[:5])
    return Picture(png.encode(image, DPI), png.preview(image, DPI), caption, name)


def brief(name: str, most: int = 24) -> str:
    """A name as an axis label: without "trial_type.", and cut to `most` characters."""
    name = name.replace("trial_type.", "")
    return name if len(name) <= most else name[: most - 1] + "…"


def cell(value: Any) -> str:
    """A value as a table shows it: a dash if missing, and floats below 1000 to three significant digits."""
    if value is None or value == "n/a" or value != value:
        return "–"
    if not isinstance(value, float):
        return str(value)
    return f"{value:.3g}" if abs(value) < 1000 else f"{value:.0f}"


def table_of(rows: Iterable[Mapping[str, Any]], caption: str = "") -> Table:
    """A table with a column for every key that any row has."""
    rows = list(rows)
    header = list(dict.fromkeys(key for row in rows for key in row))
    return Table(header, [[cell(row.get(key)) for key in header] for row in rows], caption)


def saved_rows(columns: Mapping[str, Sequence[str]], text: Sequence[str] = ()) -> list[dict[str, Any]]:
    """A saved table's rows, with numbers as numbers except in the `text` columns."""

    def value(name: str, content: str) -> Any:
        try:
            return content if name in text else float(content)
        except ValueError:
            return content

    rows = []
    for cells in zip(*columns.values()):
        rows.append({name.replace("_", " "): value(name, content) for name, content in zip(columns, cells)})
    return rows
