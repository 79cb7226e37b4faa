"""The data of the interactive viewer: each volume as deflated bytes."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
from isal import isal_zlib

from bidslin.images.volume import Volume
from bidslin.report.figures.anatomy import Anatomy, View
from bidslin.report.findings import Finding, percent_meaning
from bidslin.stats.blocks import Array

# With more contrasts than this, the effects would make the page too heavy.
_MOST_WITH_EFFECTS = 10
_LONGEST_ANATOMY = 260
_COLOURS = 128


def _deflated(levels: Array) -> str:
    return base64.b64encode(isal_zlib.compress(levels.astype(np.int8).tobytes("F"), 2)).decode()


def _packed(geometry: Volume, values: Array) -> dict[str, Any]:
    """Rounded to 255 levels: enough to look at, and the maps themselves hold the exact values."""
    values = np.nan_to_num(values)
    step = float(np.abs(values).max()) / 127 or 1.0
    return {"step": step, "bytes": _deflated(np.rint(View.of(geometry, values).values / step))}


def _grid(data: View, anatomy: Anatomy) -> dict[str, Any]:
    """The data's grid, and the anatomy on its own, in 32 shades to keep it small."""
    stride = 1 + max(anatomy.values.shape) // _LONGEST_ANATOMY
    grey = anatomy.values[::stride, ::stride, ::stride]
    to_anatomy = np.linalg.solve(anatomy.affine, data.affine)[:3] / stride
    return {
        "shape": data.values.shape,
        "sizes": data.sizes.tolist(),
        "affine": data.affine.tolist(),
        "frame": anatomy.frame(data).tolist(),
        "anatomy": {"shape": grey.shape, "fromData": to_anatomy.tolist(), "bytes": _deflated(grey >> 3)},
    }


def _layer(finding: Finding, geometry: Volume, with_effect: bool) -> dict[str, Any]:
    z_map = finding.z_map
    scale = z_map.scale
    is_peak = View.of(geometry, np.arange(geometry.size) == z_map.peak).values
    layer = {
        "title": finding.title,
        "peak": np.argwhere(is_peak)[0].tolist(),
        "z": _packed(geometry, z_map.z),
        "scale": {
            "low": scale.low,
            "high": scale.high,
            "label": scale.label,
            "colours": scale.colours(np.linspace(scale.low, scale.high, _COLOURS))[:, :3].tolist(),
        },
        "isNull": finding.is_null,
        "fading": z_map.fading,
    }
    if z_map.kept is not None:
        layer["kept"] = {"bytes": _deflated(View.of(geometry, z_map.kept).values)}
    if with_effect and finding.effect_stat:
        layer["effect"] = _packed(geometry, finding.fit.read(finding.effect_stat, geometry, finding.name))
        layer["units"] = finding.effect_label
        layer["meaning"] = percent_meaning(finding.metadata) if finding.effect_stat == "psc" else ""
    return layer


def viewer_data(findings: Sequence[Finding]) -> dict[str, Any] | None:
    """A layer for each contrast in a volume, and the grids that they lie on. None if there is none."""
    grids: dict[str, Any] = {}
    layers = []
    for finding in findings:
        geometry = finding.maps.geometry
        if not isinstance(geometry, Volume):
            continue
        key = f"{geometry.describe()} {finding.fit['Entities'].get('space')}"
        if key not in grids:
            tested = View.of(geometry, finding.z_map.z)
            grids[key] = _grid(tested, finding.maps.background)
        layers.append(_layer(finding, geometry, len(findings) <= _MOST_WITH_EFFECTS) | {"grid": key})
    first = next((number for number, layer in enumerate(layers) if not layer["isNull"]), 0)
    return {"grids": grids, "layers": layers, "first": first} if layers else None
