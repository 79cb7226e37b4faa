"""What the data look like at a contrast's peaks."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bidslin.dataset.entities import stem
from bidslin.derivatives.atomic import as_numbers
from bidslin.derivatives.diagnostics import MOST_CONDITIONS, MOST_CONTRASTS
from bidslin.derivatives.records import Record, load_record
from bidslin.errors import counted
from bidslin.report.blocks import BLUE, GREY, Picture, Text, brief, new_figure, picture
from bidslin.report.figures.maps import place_of
from bidslin.report.group_peaks import COLOURS, inputs_picture
from bidslin.report.responses import response_picture

if TYPE_CHECKING:
    from bidslin.report.contrasts import Finding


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
        own = np.array(table["condition"]) == condition
        time, data, error, fit = (
            as_numbers(table[name])[own] for name in ("time", "data", "standard_error", "fit")
        )
        first = int(own.argmax())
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
    name = stem({key: value for key, value in run["Entities"].items() if key not in ("sub", "space")})
    caption = f"Data and fit, without confounds and drifts, at the peak of {contrast} in {name}."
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


def _fit_blocks(finding: "Finding") -> list[Any]:
    """The fit in the run with the highest peak. Nothing, if the runs were fitted before peaks were kept."""
    runs = [pair for pair in _runs_below(finding.fit, finding.name) if pair[0]["Facts"].get("Peaks")]
    heights = [abs(run["Facts"]["Peaks"].get(name, {}).get("Strength", 0.0)) for run, name in runs]
    if any(heights):
        return [_fit_picture(*runs[int(np.argmax(heights))], len(runs))]
    if runs:
        return [Text(f"Data and fit are drawn only for a run's first {MOST_CONTRASTS} contrasts.")]
    return []


def peak_blocks(finding: "Finding") -> list[Any]:
    """Pictures of a contrast's peaks: the response, a subject's data and fit, or a group's inputs."""
    blocks: list[Any] = []
    if "response" in finding.fit.maps(finding.name):
        blocks.append(response_picture(finding.maps, finding.name))
    if finding.fit.subject is not None:
        blocks += _fit_blocks(finding)
    if table := finding.fit.table("peaks", finding.name):
        blocks.append(inputs_picture(table))
    return blocks
