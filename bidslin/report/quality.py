"""The model of each fit, and how well it suited the data."""

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from bidslin.dataset.entities import stem
from bidslin.derivatives.atomic import as_numbers
from bidslin.derivatives.diagnostics import SHADES
from bidslin.derivatives.records import Record
from bidslin.errors import counted
from bidslin.report.blocks import (
    BLUE,
    GREY,
    ORANGE,
    Picture,
    Section,
    Table,
    Text,
    brief,
    new_figure,
    picture,
    table_of,
)
from bidslin.report.figures.maps import Maps
from bidslin.report.methods.design import weight_rows
from bidslin.stats.tsnr import CONSTANTS, predict_snr

_MOST_LABELS = 45
_MOST_CORRELATION_LABELS = 24
_MOST_F_ROWS = 12


def _shortened(name: str) -> str:
    """A long name loses its middle: the end is what tells delays and interactions apart."""
    name = brief(name, len(name))
    return name if len(name) <= 20 else f"{name[:9]}…{name[-10:]}"


def _label(axis: Any, names: Sequence[str], most: int, **style: Any) -> None:
    step = math.ceil(len(names) / most)
    axis.set_ticks(range(0, len(names), step), list(map(_shortened, names[::step])), fontsize=7, **style)


def design_picture(record: Record, roles: Mapping[str, str], rows: str) -> Picture:
    """The design matrix and its regressors' correlations. `rows` says what a row of it is."""
    table = record.table("design") or {}
    names = list(table)
    matrix = np.array([as_numbers(cells) for cells in table.values()]).T
    figure = new_figure(4.0)
    left = figure.add_axes((0.06, 0.3, 0.49, 0.62))
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-30)
    left.imshow(scaled, aspect="auto", cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    left.set(title="Design", ylabel=rows)
    left.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    _label(left.xaxis, names, _MOST_LABELS, rotation=90)
    is_varying = (np.ptp(matrix, axis=0) > 0) & [roles.get(name) != "drift" for name in names]
    varying = list(compress(names, is_varying))
    caption = "The design, each column scaled to its largest value."
    if len(varying) > 1:
        right = figure.add_axes((0.69, 0.3, 0.248, 0.62))
        image = right.imshow(np.corrcoef(matrix[:, is_varying].T), cmap="RdBu_r", vmin=-1, vmax=1)
        right.set_title("Correlations")
        _label(right.xaxis, varying, _MOST_CORRELATION_LABELS, rotation=90)
        _label(right.yaxis, varying, _MOST_CORRELATION_LABELS)
        figure.colorbar(image, cax=figure.add_axes((0.95, 0.3, 0.01, 0.62)), ticks=[-1, 0, 1])
        caption += f" Right: the correlations of all {len(varying)} columns that are not constant or drifts."
    if len(names) > _MOST_LABELS or len(varying) > _MOST_CORRELATION_LABELS:
        caption += " Not every column is labelled; the _design.tsv file names all."
    return picture(figure, caption, "design")


def weights_table(record: Record) -> Table:
    """Each contrast's test and its weights that are not zero, with a line for each row of an F test."""
    rows = []
    for name in record.contrasts:
        metadata = record.metadata(name)
        sums = []
        for weights in weight_rows(metadata):
            sums.append(" ".join(f"{weight:+.3g}\u00a0{column}" for column, weight in weights.items()))
        test = metadata["Test"] if len(sums) == 1 else f"F, {len(sums)}\u00a0rows"
        if len(sums) > _MOST_F_ROWS:
            sums[_MOST_F_ROWS - 1 :] = [f"and {len(sums) - _MOST_F_ROWS + 1} more rows, in the sidecar"]
        first = {"contrast": name, "test": test, "weights": sums[0]}
        if "Description" in metadata:
            first["in words"] = metadata["Description"]
        rows.append(first)
        rows += [dict.fromkeys(first, "") | {"weights": line} for line in sums[1:]]
    return table_of(rows, "Contrast weights")


def _draw_spectrum(axes: Any, table: dict[str, list[str]]) -> None:
    spectrum = {name: as_numbers(cells) for name, cells in table.items()}
    axes.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
    axes.plot(spectrum["frequency"], spectrum["unwhitened"], color=ORANGE, label="before whitening")
    axes.plot(spectrum["frequency"], spectrum["whitened"], color=BLUE, label="whitened")
    axes.set(title="Spectrum of the residuals", xlabel="frequency (Hz)", ylabel="power, relative to white")
    axes.set_ylim(bottom=0)
    axes.legend()


def _draw_motion(axes: Any, motion: dict[str, list[str]] | None) -> None:
    if motion:
        displacement = as_numbers(motion["framewise_displacement"])
        axes.plot(displacement, color=BLUE, linewidth=0.9)
        top = max(0.55, 1.05 * np.nanmax(displacement))
        axes.set(title="Head motion: framewise displacement", ylabel="FD (mm)", ylim=(0, top))
    else:
        axes.text(
            0.5, 0.5, "No motion estimates were found.", ha="center", color=GREY, transform=axes.transAxes
        )
        axes.set_axis_off()


def _draw_carpet(axes: Any, above: Any, table: dict[str, list[str]], element: str) -> str:
    """Draw the carpet under the motion's axes, and give its part of the caption."""
    shades = np.array([[SHADES.index(letter) for letter in volume] for volume in table["shades"]]).T
    white = len(SHADES) - 1
    axes.imshow(
        shades, aspect="auto", cmap="gray", vmin=0, vmax=white, origin="lower", interpolation="nearest"
    )
    axes.set(xlabel="volume", ylabel=f"by {element}", yticks=[])
    above.set(xlim=axes.get_xlim(), xticks=[])
    caption = (
        f"The carpet has {counted(len(shades), 'row')} from across the data as fitted, confounds included. "
        f"Each is one {element} or the mean of a few, about its quadratic trend, from -2.5 (black) to 2.5 "
        "standard deviations. Vertical stripes are changes everywhere at once, as from motion or breathing."
    )
    scrubbed = np.flatnonzero(as_numbers(table["scrubbed"]))
    if not len(scrubbed):
        return f"{caption} No volume was scrubbed."
    for panel, height in ((above, 1.0), (axes, 0.08)):
        panel.vlines(scrubbed, 1 - height, 1, color=ORANGE, zorder=1, transform=panel.get_xaxis_transform())
    return f"{caption} Orange marks {counted(len(scrubbed), 'scrubbed volume')}."


def _noise_picture(record: Record) -> Picture:
    """The residuals' spectrum, beside the motion and the carpet."""
    figure = new_figure(3.2)
    _draw_spectrum(figure.add_axes((0.07, 0.15, 0.26, 0.75)), record.table("spectrum") or {})
    caption = (
        "If the noise model worked, the whitened spectrum is flat at 1. "
        "If it rises at the task's frequency, p-values are too small."
    )
    carpet = record.table("carpet")  # older results have none
    motion_axes = figure.add_axes((0.41, 0.66, 0.57, 0.24) if carpet else (0.41, 0.15, 0.57, 0.75))
    _draw_motion(motion_axes, record.table("motion"))
    if carpet:
        carpet_axes = figure.add_axes((0.41, 0.15, 0.57, 0.48))
        caption += " " + _draw_carpet(carpet_axes, motion_axes, carpet, record["Facts"]["Element"])
    else:
        motion_axes.set_xlabel("volume")
    return picture(figure, caption, "noise-and-motion")


def _variance_inflation(facts: Mapping[str, Any]) -> dict[str, float]:
    """By regressor. JSON has no infinity, so a record holds None in its place."""
    return {name: np.inf if factor is None else factor for name, factor in facts["VarianceInflation"].items()}


def run_name(record: Record) -> str:
    """What tells a run from its subject's others."""
    return stem({key: value for key, value in record["Entities"].items() if key not in ("sub", "space")})


def run_summary(record: Record) -> dict[str, Any]:
    """A run's row in the table of runs: its timing, noise model, motion and tSNR."""
    facts = record["Facts"]
    estimator = facts["Estimator"]
    motion = record.table("motion")
    row = {
        # Spaces and hyphens that do not break keep the name on one line.
        "run": run_name(record).replace("_", "\u00a0").replace("-", "\u2011"),
        "volumes": facts["Volumes"],
        "TR (s)": estimator["RepetitionTime"],
        "start time (s)": estimator["StartTime"],
        "noise model": estimator["NoiseModel"].upper(),
        "residual degrees of freedom": facts["DegreesOfFreedom"],
        "in mask": facts["Features"],
        "largest variance inflation": max(_variance_inflation(facts).values(), default=None),
        "mean FD (mm)": float(np.nanmean(as_numbers(motion["framewise_displacement"]))) if motion else None,
        "decoys rejected at 5 % (%)": 100 * facts["Decoys"]["Rate"] if facts.get("Decoys") else None,
        "median tSNR": facts["MedianTSNR"],
    }
    for field in CONSTANTS:
        if facts["VoxelSize"] and abs(field - (facts["MagneticFieldStrength"] or 0)) < 0.15:
            expected = predict_snr(field=field, voxel_size=facts["VoxelSize"], repetition_time=row["TR (s)"])
            row[f"predicted tSNR at {field:g} T"] = expected.snr
    return row


def _decoy_text(facts: Mapping[str, Any]) -> str:
    if not (decoys := facts["Decoys"]):
        return (
            "Decoy check: not made. It needs unfiltered data, and events that the design's other columns "
            "do not explain when they are put at other times."
        )
    verdict = " That is far off: do not trust this run's p-values." if decoys["FarOff"] else ""
    return (
        f"Decoy check: {decoys['Regressors']} regressors like the real ones, but at other times, were "
        f"tested in {counted(decoys['Features'], facts['Element'])}. At p < {decoys['Alpha']:g}, "
        f"{100 * decoys['Rate']:.1f} % were significant (standard error "
        f"{100 * decoys['StandardError']:.1f}); {100 * decoys['Alpha']:g} % should be.{verdict}"
    )


def run_section(record: Record, is_open: bool) -> Section:
    """A run's timing, decoy check, design, contrast weights, tSNR map and residual spectrum."""
    facts = record["Facts"]
    estimator = facts["Estimator"]
    maps = Maps(record)
    blocks: list[Any] = [Text(f"Start time {estimator['StartTime']:g} s: {estimator['StartTimeSource']}.")]
    if "Decoys" in facts:  # results of format 1 have no such check
        blocks.append(Text(_decoy_text(facts)))
    blocks.append(design_picture(record, facts["Roles"], "volume"))
    if record.contrasts:
        blocks.append(weights_table(record))
    if inflation := _variance_inflation(facts):
        rows = [{"regressor": name, "variance inflation": factor} for name, factor in inflation.items()]
        blocks.append(table_of(rows, "Above 10, a regressor is hard to tell from the others."))
    if not maps.geometry.tabular:
        origin = "computed from the first volumes" if facts["ComputedMask"] else "as given"
        caption = f"tSNR before smoothing, about a quadratic trend. The coloured area is the mask, {origin}."
        blocks.append(maps.magnitude(maps.read("tsnr"), "Mask and tSNR", "tSNR", caption))
    blocks.append(_noise_picture(record))
    return Section(stem(record["Entities"]), blocks, is_open)
