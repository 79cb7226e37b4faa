"""How far the head moved, and how well the runs lie on each other and on the anatomy."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bidslin.derivatives.atomic import as_numbers, read_saved_table
from bidslin.derivatives.records import Record
from bidslin.errors import InputError
from bidslin.images.files import load_image
from bidslin.realign.records import FOLDER, realigned_sidecars
from bidslin.report.blocks import ORANGE, Picture, Section, Text, picture, row_of_axes, table_of
from bidslin.stats.blocks import Array


def _motion(path: Path) -> tuple[Array, Array, Array]:
    """Translations in mm and rotations in degrees, each (volumes, 3), and the framewise displacement."""
    table = read_saved_table(path)
    shifts = np.array([as_numbers(table[f"trans_{axis}"]) for axis in "xyz"]).T
    angles = np.array([as_numbers(table[f"rot_{axis}"]) for axis in "xyz"]).T
    return shifts, np.degrees(angles), as_numbers(table["framewise_displacement"])


def _motion_picture(motions: Sequence[tuple[Array, Array, Array]]) -> Picture:
    figure, panels = row_of_axes(2)
    ends = np.cumsum([len(motion[0]) for motion in motions])
    for part, (axes, label) in enumerate(zip(panels, ("translation (mm)", "rotation (degrees)"))):
        axes.plot(np.vstack([motion[part] for motion in motions]), linewidth=0.9, label=list("xyz"))
        for end in ends[:-1]:
            axes.axvline(end - 0.5, color="black", linewidth=0.5, linestyle=":")
        axes.set(xlabel="volume", ylabel=label)
    panels[0].legend(ncols=3, loc="lower left", bbox_to_anchor=(0, 0.98))
    caption = "The head's motion within each run. Dotted lines part the runs, in the table's order."
    return picture(figure, caption, "motion")


def _canonical(path: Path) -> tuple[Array, Array]:
    """An image with its axes turned to right, anterior and superior, and its voxel sizes."""
    image = nib.as_closest_canonical(load_image(path))
    return image.get_fdata(), np.array(image.header.get_zooms())


def _overlay(under: Path, outlined: Path, caption: str, name: str) -> Picture:
    """Three central slices of one image, under the contours of another on the same grid."""
    (background, sizes), (edges, _) = _canonical(under), _canonical(outlined)
    bright = edges[edges > edges.mean()]
    levels: Array = np.unique([np.median(bright) / 2, np.quantile(bright, 0.7)] if bright.size else [])
    figure, panels = row_of_axes(3, height=2.8, bottom=0.1, left=0.2)
    for axis, axes in enumerate(panels):
        middle = background.shape[axis] // 2
        width, height = np.delete(sizes, axis)
        plane = np.take(background, middle, axis).T
        brightest = np.quantile(background, 0.995)
        axes.imshow(plane, cmap="gray", origin="lower", aspect=height / width, vmin=0, vmax=brightest)
        if min(plane.shape) > 1 and len(levels):
            axes.contour(np.take(edges, middle, axis).T, levels, colors=ORANGE, linewidths=0.7)
        axes.set_axis_off()
    return picture(figure, caption, name)


def _alignment(root: Path, runs: Sequence[Mapping[str, Any]]) -> Iterator[Any]:
    first, *others = runs
    outlined = root / first["Files"]["mean"]
    if first["T1w"]:
        caption = (
            f"Contours of the first run's mean, on {first['T1w']} at the runs' voxels. They should follow "
            "the brain's edge and the ventricles; distortion is not corrected."
        )
        yield _overlay(root / first["Files"]["anatomy"], outlined, caption, "anatomy")
    pictures = []
    for run in others:
        if run["Reference"] == first["Reference"]:
            caption = f"The mean of {run['Source']} after realignment, under the first run's contours."
            pictures.append(_overlay(root / run["Files"]["mean"], outlined, caption, "run"))
    if pictures:
        yield Section("Alignment between runs", pictures, is_open=len(pictures) < 3)


def realignment_sections(out_dir: Path, records: Sequence[Record], is_group: bool) -> list[Section]:
    """A section on the realigned runs that `records` were fitted to, if any. A group's has only the table."""
    runs = [sidecar["Realignment"] for sidecar in realigned_sidecars(records).values()]
    if not runs:
        return []
    root = out_dir / FOLDER
    blocks: list[Any] = []
    try:
        motions = [_motion(root / run["Files"]["confounds"]) for run in runs]
        rows = []
        for run, (shifts, angles, displacement) in zip(runs, motions):
            row = {
                "run": run["Source"].split("_bold.")[0],
                "reference": run["Reference"].split("_bold.")[0],
                "largest shift (mm)": float(np.abs(shifts).max()),
                "largest turn (°)": float(np.abs(angles).max()),
                "mean FD (mm)": float(np.nanmean(displacement)),
            }
            rows.append(row)
        blocks.append(table_of(rows, "Motion within each run"))
        if not is_group:
            blocks += [_motion_picture(motions), *_alignment(root, runs)]
    except (InputError, OSError, LookupError, ValueError):
        blocks.append(Text(f"Files in {FOLDER} are missing or damaged. Run with --realign again."))
    return [Section("Realignment", blocks, not is_group or len(runs) <= 20)]
