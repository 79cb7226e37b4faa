"""The line drawing of a glass brain, from the outlines that ship with nilearn."""

import json
from functools import cache

import numpy as np
from matplotlib.path import Path

from bidslin.images.template import nilearn_folder

# For each axis of projection: the drawing, and the zoom and shift with which nilearn fits it to MNI space.
_DRAWINGS = (
    ("side", (0.38, 0.38), (-108, -70)),
    ("back", (0.39, 0.39), (-73, -73)),
    ("top", (0.36, 0.37), (-71, -107)),
)
_CODE_BY_POINTS = {2: Path.LINETO, 3: Path.CURVE3, 4: Path.CURVE4}


@cache
def outline(axis: int) -> list[tuple[Path, str, float]]:
    """The lines of the brain seen along `axis`: path in mm, colour and width. Empty if nilearn has none."""
    name, zoom, shift = _DRAWINGS[axis]
    source = nilearn_folder() / "plotting" / "glass_brain_files" / f"brain_schematics_{name}.json"
    if not source.exists():
        return []
    lines = []
    for line in json.loads(source.read_bytes())["paths"]:
        points, codes = [], []
        for piece in line["items"]:
            count = len(piece["pts"])
            points += piece["pts"]
            codes += [Path.MOVETO] + [_CODE_BY_POINTS.get(count, Path.LINETO)] * (count - 1)
        lines.append((Path(np.array(points) * zoom + shift, codes), line["edgecolor"], line["linewidth"]))
    return lines
