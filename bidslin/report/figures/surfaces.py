"""Maps on the cortex, from the side and from the middle."""

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from bidslin.images.mesh import Mesh
from bidslin.images.surface import Structured
from bidslin.report.blocks import BLUE, GREY, ORANGE, new_figure, row_of_axes
from bidslin.report.figures.anatomy import template
from bidslin.report.figures.overlay import Overlay
from bidslin.report.figures.volumes import Slicer, figure_of
from bidslin.stats.blocks import Array

_CORTEX_GREY = 0.85
_CORTEX_INCHES = 2.1


def _outline(corners: Array, inside: Array) -> Array:
    """For triangles with corners on both sides of a border, the line between them, as a flat triangle."""
    crosses = inside != np.roll(inside, 1, axis=1)
    midpoints = (corners + np.roll(corners, 1, axis=1)) / 2
    return midpoints[crosses].reshape(-1, 2, 3)[:, [0, 1, 1]]


def _draw(axes: Any, mesh: Mesh, colours: Array, outlined: Array, side: int) -> None:
    """Paint a mesh as seen from the right (`side` +1) or the left (-1), far triangles first."""
    corners = mesh.points[mesh.triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    outward = np.sign(np.einsum("tx,tx->", normals, corners[:, 0] - mesh.points.mean(axis=0))) or 1
    facing = side * outward * normals[:, 0] / np.maximum(np.linalg.norm(normals, axis=1), 1e-12)
    seen = facing > 0
    triangles, corners = mesh.triangles[seen], corners[seen]
    # A triangle is darker the more it faces away.
    paint = colours[triangles].mean(axis=1) * (0.55 + 0.45 * facing[seen, None])
    inside = outlined[triangles]
    on_border = inside.any(axis=1) & ~inside.all(axis=1)
    lines = _outline(corners[on_border], inside[on_border])
    # Lines are sorted in among the triangles, so that a fold in front of them hides them.
    nearness = side * corners[..., 0]
    order = np.argsort(np.append(nearness.mean(axis=1), nearness[on_border].max(axis=1) + 1), kind="stable")
    shapes = np.concatenate([corners, lines])[order][..., 1:] * [side, 1]
    axes.add_collection(
        PolyCollection(
            shapes,
            facecolors=np.vstack([paint, np.zeros((len(lines), 3))])[order],
            edgecolors="black",
            linewidths=np.where(order >= len(corners), 0.6, 0) if len(lines) else 0,
            antialiaseds=False,
        )
    )
    axes.autoscale()
    axes.set_aspect("equal")
    axes.set_axis_off()


def _by_number(overlay: Overlay) -> Figure:
    figure, (axes,) = row_of_axes(1, 2.3)
    axes.plot(overlay.values, ".", markersize=2, color=BLUE if overlay.opacity.min() == 1 else GREY)
    axes.plot(np.where(overlay.outlined, overlay.values, np.nan), ".", markersize=3, color=ORANGE)
    axes.set(title=f"{overlay.title} (no mesh to draw it on)", xlabel="element", ylabel=overlay.scale.label)
    axes.set_xlim(0, len(overlay.values))
    return figure


def _figure_with_subcortex(geometry: Structured, overlay: Overlay) -> Figure:
    """A figure with room for the cortex, above slices of the voxels if there are any."""
    deep = [structure for structure in geometry.structures if structure.grid]
    if not deep or not (grid := deep[0].grid):
        return new_figure(_CORTEX_INCHES)
    values, opacity, outlined = np.full(grid.size, np.nan), np.zeros(grid.size), np.zeros(grid.size, bool)
    for structure in deep:
        values[structure.places] = overlay.values[structure.span]
        opacity[structure.places] = overlay.opacity[structure.span]
        outlined[structure.places] = overlay.outlined[structure.span]
    slicer = Slicer(grid, template(), Overlay("Subcortex", values, overlay.scale, opacity, outlined))
    return figure_of(slicer.mosaic(1, 7), _CORTEX_INCHES)


def surface_figure(geometry: Structured, overlay: Overlay) -> Figure:
    """Lateral and medial views of each hemisphere, and slices of any subcortical voxels."""
    if not geometry.meshes:
        return _by_number(overlay)
    figure = _figure_with_subcortex(geometry, overlay)
    share = _CORTEX_INCHES / figure.get_figheight()
    figure.text(0.01, 1 - 0.1 * share, overlay.title, fontsize=10)
    colours = overlay.scale.colours(overlay.values) / 255
    opacity = colours[:, 3:] * overlay.opacity[:, None]
    blended = opacity * colours[:, :3] + (1 - opacity) * _CORTEX_GREY
    cortex = [structure for structure in geometry.structures if not structure.grid]
    for number, structure in enumerate(cortex):
        mesh = geometry.mesh(structure)
        on_mesh = np.full((len(mesh.points), 3), _CORTEX_GREY)
        on_mesh[structure.places] = blended[structure.span]
        outlined = np.zeros(len(mesh.points), bool)
        outlined[structure.places] = overlay.outlined[structure.span]
        outside = -1 if structure.hemisphere == "L" else 1
        for view, (side, name) in enumerate(((outside, "lateral"), (-outside, "medial"))):
            left = 0.222 * (2 * number + view)
            _draw(
                figure.add_axes((left, 1 - 0.9 * share, 0.222, 0.76 * share)), mesh, on_mesh, outlined, side
            )
            label = f"{structure.hemisphere} {name}"
            figure.text(left + 0.111, 1 - 0.96 * share, label, ha="center", fontsize=8, color="#444")
    overlay.scale.draw(figure, 9.0, figure.get_figheight() - 0.82 * _CORTEX_INCHES, 0.62 * _CORTEX_INCHES)
    return figure
