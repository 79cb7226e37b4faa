"""What the data look like at a contrast's peaks."""

from typing import Any

import numpy as np

from bidslin.derivatives.atomic import as_numbers
from bidslin.derivatives.diagnostics import MOST_CONDITIONS, MOST_CONTRASTS
from bidslin.derivatives.records import Record, load_record
from bidslin.errors import counted
from bidslin.images.reader import read_series
from bidslin.report.blocks import (
    BLUE,
    GREY,
    Picture,
    Text,
    brief,
    new_figure,
    picture,
    row_of_axes,
    saved_rows,
)
from bidslin.report.figures.maps import Maps, place_of
from bidslin.report.findings import Finding
from bidslin.report.group_peaks import COLOURS, inputs_picture
from bidslin.report.quality import run_name
from bidslin.stats.blocks import Array
from bidslin.stats.inference.clusters import cluster_peaks, label_clusters

_PEAKS = 3
# A peak's place, with the response there and its standard error.
Curve = tuple[str, Array, Array]


def _runs_below(record: Record, contrast: str) -> list[tuple[Record, str]]:
    """The first-level fits that a contrast rests on, each with the name of its own contrast."""
    if "Roles" in record["Facts"]:
        return [(record, contrast)]
    runs = []
    for key, needed in record["Needs"].items():
        below = load_record(record.out_dir, key)
        if below and below["Complete"]:
            for name in needed:
                runs += _runs_below(below, name)
    return runs


def _draw_series(axes: Any, table: dict[str, list[str]]) -> None:
    axes.plot(as_numbers(table["data"]), color=GREY, linewidth=0.8, label="data")
    axes.plot(as_numbers(table["fit"]), color=BLUE, linewidth=1.4, label="fit")
    axes.set(xlabel="volume", xlim=(0, len(table["fit"]) - 1))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, fontsize=8, borderpad=0)


def _draw_time_courses(axes: Any, table: dict[str, list[str]]) -> None:
    axes.axhline(0, color=GREY, linewidth=0.8)
    for condition, colour in zip(dict.fromkeys(table["condition"]), COLOURS):
        rows = np.array(table["condition"]) == condition
        time, data, error, fit = (
            as_numbers(table[name])[rows] for name in ("time", "data", "standard_error", "fit")
        )
        first = int(rows.argmax())
        kind = table["locked_to"][first]
        events = "per unit" if kind == "modulator" else counted(int(table["count"][first]), kind)
        axes.fill_between(time, data - error, data + error, color=colour, alpha=0.2, linewidth=0)
        axes.plot(time, data, "o", color=colour, markersize=3)
        axes.plot(time, fit, color=colour, linewidth=1.2, label=f"{brief(condition, 16)}\n{events}")
    axes.set_xlabel("seconds from onset")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1.05), fontsize=7, handlelength=1)


def _fit_picture(run: Record, contrast: str, n_runs: int) -> Picture:
    """A run's data and fit at its own peak, over the run and round the events."""
    peak = run["Facts"]["Peaks"][contrast]
    courses = run.table("timecourse", contrast)
    figure = new_figure(2.6)
    left = figure.add_axes((0.075, 0.19, 0.49 if courses else 0.9, 0.67))
    _draw_series(left, run.table("fit", contrast) or {})
    units = run["Facts"]["EffectUnits"]
    left.set_ylabel("arbitrary units" if units == "arbitrary" else units)
    left.set_title(f"at {brief(place_of(peak['Place']), 44)}", loc="left", y=1)
    caption = f"Data and fit, without confounds and drifts, at the peak of {contrast} in {run_name(run)}."
    if n_runs > 1:
        caption += f" Of {n_runs} fits, this has the highest peak, which need not be the combined map's."
    if peak["Strength"] < 0:
        caption += " The contrast is negative there."
    if courses:
        right = figure.add_axes((0.62, 0.19, 0.26, 0.67))
        _draw_time_courses(right, courses)
        right.set_title("Mean time course", y=1)
        caption += (
            " Right: the data averaged round each condition's onsets (dots, with one standard error), and "
            "the fit averaged alike (lines). The other conditions' fits are taken out; the responses to "
            "neighbouring events of the same condition are not."
        )
        if peak["Conditions"] > MOST_CONDITIONS:
            caption += f" These are the first {MOST_CONDITIONS} of {peak['Conditions']} conditions."
    return picture(
        figure, f"{caption} A peak is chosen for its height, so it flatters the model.", "data-and-fit"
    )


def _fit_blocks(finding: Finding) -> list[Any]:
    """The fit in the run with the highest peak. Nothing, if the runs were fitted before peaks were kept."""
    runs = [pair for pair in _runs_below(finding.fit, finding.name) if pair[0]["Facts"].get("Peaks")]
    heights = [abs(run["Facts"]["Peaks"].get(name, {}).get("Strength", 0.0)) for run, name in runs]
    if any(heights):
        return [_fit_picture(*runs[int(np.argmax(heights))], len(runs))]
    if runs:
        return [Text(f"Data and fit are drawn only for a run's first {MOST_CONTRASTS} contrasts.")]
    return []


def _saved_curves(table: dict[str, list[str]]) -> list[Curve]:
    by_peak: dict[float, list[dict]] = {}
    for row in saved_rows(table, ("region", "structure")):
        by_peak.setdefault(row["peak"], []).append(row)
    curves = []
    for rows in by_peak.values():
        response, error = (np.array([row[name] for row in rows]) for name in ("response", "standard error"))
        curves.append((place_of(rows[0]), response, error))
    return curves


def _curves_from_maps(maps: Maps, name: str) -> list[Curve]:
    """For single runs and older results, which have no table of them."""
    z = maps.record.read("z", maps.geometry, name)
    high = maps.geometry.within(z >= min(3.1, z.max()))
    heights = z[high.mask]
    labels = label_clusters(np.ones(len(heights)), np.ones(len(heights), bool), high.edges()[0])
    paths = maps.record.maps(name)
    response, error = (read_series(paths[stat], high) for stat in ("response", "responseError"))
    curves = []
    for peak in cluster_peaks(labels, heights)[:_PEAKS]:
        place = place_of({key: values[0] for key, values in high.locate(np.array([peak])).items()})
        curves.append((place, response[:, peak], error[:, peak]))
    return curves


def _response_picture(maps: Maps, name: str) -> Picture:
    """A contrast's response in percent, with its standard error, at the highest peaks."""
    table = maps.record.table("peakresponse", name)
    curves = _saved_curves(table) if table else _curves_from_maps(maps, name)
    times = maps.record.metadata(name)["ResponseTimes"]
    figure, panels = row_of_axes(len(curves), 2.6)
    for axes, (place, response, error) in zip(panels, curves):
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.fill_between(times, response - error, response + error, color=BLUE, alpha=0.25, linewidth=0)
        axes.plot(times, response, "o-", color=BLUE, markersize=3)
        axes.set(title=f"at {brief(place, 40)}", xlabel="seconds from onset", ylabel="% change")
    return picture(
        figure,
        "The response to one event of typical duration at the highest peaks, with one standard error. "
        "A peak is chosen for its height, so the response there overstates the true one.",
    )


def peak_blocks(finding: Finding) -> list[Any]:
    """Pictures of a contrast's peaks: the response, a subject's data and fit, or a group's inputs."""
    blocks: list[Any] = []
    if "response" in finding.fit.maps(finding.name):
        blocks.append(_response_picture(finding.maps, finding.name))
    if finding.fit.subject is not None:
        blocks += _fit_blocks(finding)
    if table := finding.fit.table("peaks", finding.name):
        blocks.append(inputs_picture(table))
    return blocks
