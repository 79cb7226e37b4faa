"""The calcium analysis: outlines, traces and fits."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps

from bidslin.analyses.calcium.region_figures import group_maps, outlines, overlay
from bidslin.dataset.entities import stem
from bidslin.derivatives.atomic import as_numbers
from bidslin.derivatives.records import Record
from bidslin.report.blocks import (
    BLUE,
    GREY,
    ORANGE,
    Picture,
    Section,
    Text,
    brief,
    new_figure,
    picture,
    row_of_axes,
    saved_rows,
    table_of,
)
from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array

_MOST_FITS = 4


def _conditions(record: Record) -> dict[str, Any]:
    """Each condition's colour, in the order of their first stimuli."""
    names = dict.fromkeys(name for name, _, _ in record["Facts"]["Stimuli"])
    return {name: colormaps["Dark2"](number % 8) for number, name in enumerate(names)}


def _stimuli(axes: Any, record: Record) -> None:
    """Mark the times of the stimuli above a plot, in a colour for each condition."""
    stimuli = record["Facts"]["Stimuli"]
    colours = _conditions(record)
    above = {"transform": axes.get_xaxis_transform(), "clip_on": False}
    for name, colour in colours.items():
        spans = [(onset, duration) for condition, onset, duration in stimuli if condition == name]
        axes.broken_barh(spans, (1.01, 0.04), color=colour, label=brief(name), **above)
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1.04), ncols=min(len(colours), 6), fontsize=8, borderpad=0
    )


def _heat_map(record: Record, times: Array, traces: dict[int, Array], groups: dict[int, str]) -> Picture:
    """Every region's trace as a row of an image, sorted by group."""
    order = sorted(
        traces, key=lambda region: (groups[region] == "none", groups[region], -np.ptp(traces[region]))
    )
    figure = new_figure(4.4)
    axes = figure.add_axes((0.17, 0.11, 0.73, 0.77))
    matrix = np.array([traces[region] for region in order])
    top = float(np.quantile(np.abs(matrix), 0.995))
    extent = (times[0], times[-1], len(order), 0)
    image = axes.imshow(
        matrix, aspect="auto", cmap="RdBu_r", vmin=-top, vmax=top, extent=extent, interpolation="nearest"
    )
    sizes = Counter(groups[region] for region in order)
    ends = np.cumsum(list(sizes.values()))
    axes.hlines(ends[:-1], times[0], times[-1], color="black", linewidth=0.5)
    ticks, tick_labels = [], []
    for (name, size), end in zip(sizes.items(), ends):
        # The labels of smaller groups would overlap.
        if size >= len(order) / 30:
            ticks.append(end - size / 2)
            tick_labels.append(f"{brief(name, 20)} ({size})")
    axes.set_yticks(ticks, tick_labels, fontsize=8)
    axes.set_xlabel("time (s)")
    _stimuli(axes, record)
    figure.colorbar(image, cax=figure.add_axes((0.915, 0.2, 0.012, 0.6)), label="ΔF/F")
    return picture(
        figure, "Every region's ΔF/F, grouped by the stimuli that activate it, the strongest first."
    )


def _strongest(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The row with the largest t of each group, for the few groups in which that is largest."""
    best: dict[str, dict[str, Any]] = {}
    for row in sorted(rows, key=lambda row: -abs(row["t"])):
        best.setdefault(row["group"], row)
    return list(best.values())[:_MOST_FITS]


def _repeats(record: Record, rows: list[dict[str, Any]]) -> Picture:
    """The strongest regions' trial averages, and the t of each repeat (Huang et al. 2019, Fig. S1E)."""
    averages = record.table("averages") or {}
    repeats = record.table("repeats") or {}
    lags, is_mean = as_numbers(averages["time"]), np.array(averages["statistic"]) == "mean"
    repeat_t, repeat_regions = as_numbers(repeats["t"]), as_numbers(repeats["region"])
    conditions = _conditions(record)
    shown = _strongest(rows)
    figure = new_figure(5.0)
    spacing = {"left": 0.08, "right": 0.98, "top": 0.9, "bottom": 0.13, "hspace": 0.4}
    panels = figure.subplots(2, len(shown), squeeze=False, sharey="row", gridspec_kw=spacing)
    for (upper, lower), best in zip(panels.T, shown):
        region = int(best["region"])
        values = as_numbers(averages[f"region_{region}"])
        region_rows = {row["condition"]: row for row in rows if row["region"] == region}
        for number, (condition, colour) in enumerate(conditions.items()):
            is_shown = np.array(averages["condition"]) == condition
            times = lags[is_shown & is_mean]
            mean, sem = values[is_shown & is_mean], values[is_shown & ~is_mean]
            upper.plot(times, mean, color=colour, linewidth=1.2)
            upper.fill_between(times, mean - sem, mean + sem, color=colour, alpha=0.25, linewidth=0)
            t = repeat_t[(repeat_regions == region) & (np.array(repeats["condition"]) == condition)]
            lower.plot(number + np.linspace(-0.25, -0.1, len(t)), t, "o", color=colour, alpha=0.35, ms=4)
            summary = as_numbers([region_rows[condition]["t mean"], region_rows[condition]["t sem"]])
            lower.errorbar(number + 0.1, summary[0], summary[1], fmt="o", color=colour, capsize=3)
        upper.axvline(0, color=GREY, linewidth=0.6)
        upper.set(title=f"region {region}\n{brief(best['group'])}", xlabel="time since onset (s)")
        lower.axhline(0, color=GREY, linewidth=0.6)
        lower.set_xticks(range(len(conditions)), [brief(name, 12) for name in conditions], rotation=30)
        lower.set_xlim(-0.6, len(conditions) - 0.4)
    panels[0, 0].set_ylabel("ΔF/F")
    panels[1, 0].set_ylabel("t")
    return picture(
        figure,
        "Repeats in the strongest region of each group. Above, the average over trials ± SEM. "
        "Below, the t of each repeat as a light dot, and their mean ± SEM as a dark one.",
    )


def _both_counts(record: Record, n_regions: int) -> Text:
    """How many regions are active with and without allowing for autocorrelated noise."""
    both = record["Facts"]["Autocorrelation"]
    used = "first" if record["Facts"]["Estimator"]["NoiseModel"] == "ols" else "second"
    return Text(
        f"The residuals are autocorrelated ({both['LagOne']:.2f} at lag 1). Of {n_regions} regions, ordinary "
        f"least squares calls {both['ActiveOLS']} active, and AR({both['Order']}) noise, which allows for "
        f"that, {both['ActiveAR']}. The groups and figures follow the {used}. The table of regions has both "
        "p-values, as p_ols and p_ar."
    )


def _fits(record: Record, times: Array, traces: dict[int, Array], rows: list[dict[str, Any]]) -> Picture:
    """The trace and the fitted model of each group's strongest region."""
    basis = Basis(np.array([as_numbers(cells) for cells in (record.table("design") or {}).values()]).T)
    shown = _strongest(rows)
    height = 1.2 * len(shown) + 0.9
    figure = new_figure(height)
    spacing = {"left": 0.08, "right": 0.8, "top": 1 - 0.4 / height, "bottom": 0.5 / height}
    panels = figure.subplots(len(shown), squeeze=False, sharex=True, gridspec_kw=spacing)[:, 0]
    for axes, row in zip(panels, shown):
        trace = traces[int(row["region"])]
        axes.plot(times, trace, color=GREY, linewidth=0.8)
        axes.plot(times, trace - basis.residual(trace), color=BLUE, linewidth=1.2)
        axes.set_ylabel("ΔF/F")
        label = f"region {row['region']:.0f}: {brief(row['group'], 18)}\nt = {row['t']:.1f}"
        axes.text(1.01, 0.5, label, transform=axes.transAxes, va="center", fontsize=8)
    _stimuli(panels[0], record)
    panels[-1].set_xlabel("time (s)")
    return picture(figure, "The strongest region of each group: its trace in grey, the fitted model in blue.")


def _motion(times: Array, shifts: Mapping[str, Sequence[str]]) -> Picture:
    """Each frame's shift along the axes that were corrected."""
    figure, (axes,) = row_of_axes(1, 2.0)
    for axis, colour in (("x", BLUE), ("y", ORANGE), ("z", GREY)):
        if axis in shifts:
            axes.plot(times, as_numbers(shifts[axis]), color=colour, linewidth=0.8, label=axis)
    units = "pixels, planes" if "z" in shifts else "pixels"
    axes.set(title="Motion", xlabel="time (s)", ylabel=f"shift ({units})")
    axes.legend(ncols=3)
    return picture(figure, "How far each frame lay from the template.")


def movie_section(record: Record) -> Section:
    """One movie's regions, traces, fits and motion."""
    rows = saved_rows(record.table("regions") or {}, ("condition", "group"))
    groups = {int(row["region"]): row["group"] for row in rows}
    shifts = record.table("shifts") or {}
    times = as_numbers(shifts["time"])
    traces = {}
    for name, cells in (record.table("traces") or {}).items():
        traces[int(name.removeprefix("region_"))] = as_numbers(cells)
    origin = "fitted" if record["Facts"].get("TauOffFitted") else "as set"
    group_sizes = Counter(groups.values()).most_common()
    active = {region for region, group in groups.items() if group != "none"}
    blocks: list[Any] = []
    if "Autocorrelation" in record["Facts"]:
        blocks.append(_both_counts(record, len(traces)))
    blocks.append(
        Text(f"{len(traces)} regions. The decay time is {record['Facts']['TauOff']:.3g} s, {origin}.")
    )
    blocks.append(table_of({"responds to": name, "regions": count} for name, count in group_sizes))
    # Results of earlier versions have neither the mean movie beside a structural image, nor repeats.
    if "functional" in record.maps(""):
        blocks.append(overlay(record))
    blocks.append(outlines(record, active))
    if active:
        blocks.append(group_maps(record, rows))
    blocks += [_heat_map(record, times, traces, groups), _fits(record, times, traces, rows)]
    if "t mean" in rows[0]:
        blocks.append(_repeats(record, rows))
    blocks.append(_motion(times, shifts))
    return Section(f"Calcium imaging: {stem(record['Entities'])}", blocks)


def animals_section(record: Record) -> Section:
    """The tests over animals, and each animal's mean effect and share of active regions."""
    animals = saved_rows(record.table("animals") or {}, ("condition", "contrast"))
    tests = saved_rows(record.table("tests") or {}, ("condition", "contrast"))
    conditions = list(dict.fromkeys(row["condition"] for row in animals))
    figure, panels = row_of_axes(2, 2.8)
    labels = {"effect": "mean peak ΔF/F", "share active": "share of regions active"}
    for axes, (key, label) in zip(panels, labels.items()):
        for animal in dict.fromkeys(row["participant id"] for row in animals):
            rows = [row for row in animals if row["participant id"] == animal]
            positions = [conditions.index(row["condition"]) for row in rows]
            axes.plot(positions, [row[key] for row in rows], "o-", color=BLUE, alpha=0.6, linewidth=0.8)
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.set_xticks(range(len(conditions)), list(map(brief, conditions)))
        axes.set(ylabel=label, xlim=(-0.5, len(conditions) - 0.5))
    blocks = [
        table_of(tests, "t tests over animals, with 95 % intervals."),
        picture(figure, "A line for each animal."),
        table_of(animals),
    ]
    return Section(f"Calcium imaging: {stem(record['Entities'])}", blocks)


def sections(records: Sequence[Record], below: Sequence[Record], is_group: bool) -> list[Section]:
    """A section for each movie of an animal, or for the group's tests over animals."""
    return [animals_section(record) if is_group else movie_section(record) for record in records]
