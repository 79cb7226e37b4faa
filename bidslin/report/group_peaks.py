"""A group's inputs at its peaks: one by one, by group, across visits, or against a covariate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from bidslin.dataset.entities import natural
from bidslin.derivatives.atomic import as_numbers
from bidslin.report.blocks import BLUE, GREY, ORANGE, Picture, brief, picture, row_of_axes, saved_rows
from bidslin.report.figures.maps import place_of
from bidslin.stats.blocks import Array
from bidslin.stats.tails import t_critical
from bidslin.stats.units import margin_in_percent

COLOURS = (BLUE, ORANGE, "#2a9461", "#8e5bb5", "#b8a000", "#c2457d", "#3aa6b9", "#6b4f3a")
_MOST_NAMED = 30


@dataclass(frozen=True)
class _Peak:
    """The rows of the saved table that belong to one peak, for the inputs that have a value there."""

    columns: dict[str, Array]
    in_percent: bool

    @property
    def values(self) -> Array:
        return as_numbers(self.columns["psc" if self.in_percent else "effect"])

    def labels(self, names: Sequence[str]) -> Array:
        """Each row's levels of these columns, as one text."""
        rows = range(len(self.columns["input"]))
        return np.array([", ".join(self.columns[name][row] for name in names) for row in rows])


def _draw_inputs(axes: Any, peak: _Peak) -> None:
    values = peak.values
    margins = 1.96 * as_numbers(peak.columns["standard_error"])
    if peak.in_percent:
        margins = margin_in_percent(margins, as_numbers(peak.columns["effect"]), values)
    named = len(values) <= _MOST_NAMED
    places = range(len(values))
    axes.errorbar(places, values, margins, fmt="o", markersize=4 if named else 2, color=BLUE, elinewidth=0.7)
    if named:
        axes.set_xticks(places, [brief(name, 14) for name in peak.columns["input"]], rotation=90, fontsize=7)
    else:
        axes.set_xlabel("input, in the order of the design")


def _draw_slopes(axes: Any, peak: _Peak, covariate: str, groups: Array, colours: dict[str, str]) -> None:
    x, y = as_numbers(peak.columns[covariate]), peak.values
    for group, colour in colours.items():
        members = groups == group
        size = 4 if len(x) <= 60 else 2
        axes.plot(x[members], y[members], "o", color=colour, markersize=size, alpha=0.6, label=brief(group))
        if len(set(x[members])) > 1:
            ends = np.array([x[members].min(), x[members].max()])
            axes.plot(ends, np.polyval(np.polyfit(x[members], y[members], 1), ends), color=colour)
    axes.set_xlabel(brief(covariate.removeprefix("covariate_"), 40))


def by_subject(values: Array, subjects: Array, cells: Array, order: Sequence[str]) -> Array:
    """Each subject's mean in each cell (subjects, cells), NaN where it has no input."""
    names, rows = np.unique(subjects, return_inverse=True)
    places = (rows, np.array([order.index(cell) for cell in cells], int))
    sums, counts = np.zeros((2, len(names), len(order)))
    np.add.at(sums, places, values)
    np.add.at(counts, places, 1)
    return sums / np.where(counts > 0, counts, np.nan)


def means_and_margins(values: Array) -> tuple[Array, Array]:
    """The means over subjects of (subjects, cells), and the half-widths of their 95 % intervals."""
    means, margins = np.full((2, values.shape[1]), np.nan)
    for cell, column in enumerate(values.T):
        present = column[np.isfinite(column)]
        if len(present):
            means[cell] = present.mean()
        if len(present) > 1:
            margins[cell] = t_critical(0.025, len(present) - 1) * present.std(ddof=1) / np.sqrt(len(present))
    return means, margins


def _draw_cells(axes: Any, peak: _Peak, along: Sequence[str], groups: Array, colours: dict[str, str]) -> None:
    """Subjects and their groups' means, at each level of the columns `along`."""
    cells, values, subjects = peak.labels(along), peak.values, peak.columns["subject"]
    order = list(dict.fromkeys(cells)) if "component" in along else sorted(set(cells), key=natural)
    is_repeated = len(set(zip(subjects, cells))) > len(set(subjects))
    alpha = 0.45 if len(set(subjects)) <= 40 else 0.15
    for number, (group, colour) in enumerate(colours.items()):
        members = groups == group
        table = by_subject(values[members], subjects[members], cells[members], order)
        x = np.arange(len(order)) + is_repeated * 0.3 * ((number + 0.5) / len(colours) - 0.5)
        if is_repeated:
            lines = [np.c_[x, row][np.isfinite(row)] for row in table]
            axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.6, alpha=alpha))
        # Side by side, so that equal values do not hide each other.
        spread = np.linspace(-0.3, -0.1, len(table))[:, None] * (not is_repeated)
        size = 2 if is_repeated else 4
        axes.plot((x + spread).ravel(), table.ravel(), "o", color=colour, markersize=size, alpha=alpha)
        style = "o-" if is_repeated else "o"
        means, margins = means_and_margins(table)
        axes.errorbar(x, means, margins, fmt=style, color=colour, markersize=4, capsize=2, label=brief(group))
    step = -(-len(order) // _MOST_NAMED)
    names = _without_shared_start(order) if "component" in along else order
    names = [brief(name, 16) for name in names[::step]]
    is_crowded = sum(map(len, names)) > 30
    axes.set_xticks(range(0, len(order), step), names, rotation=90 * is_crowded, fontsize=8 - is_crowded)
    axes.set_xlim(-0.6, len(order) - 0.4)
    if not is_crowded and "component" not in along:
        axes.set_xlabel(brief(", ".join(name.removeprefix("factor_") for name in along), 40))


def _without_shared_start(names: Sequence[str]) -> list[str]:
    """Names of one condition's basis functions without the condition, which would crowd out the rest."""
    start = names[0].rpartition("_")[0] + "_"
    if len(names) > 1 and "delay" in start and all(name.startswith(start) for name in names):
        return [f"delay {name.removeprefix(start)}" for name in names]
    return list(names)


def _roles(whole: _Peak) -> tuple[list[str], list[str], str | None]:
    """The columns that go along the x axis, those that give the colours, and the covariate."""
    factors = [name for name in whole.columns if name.startswith("factor_")]
    if "component" in whole.columns:
        return ["component"], factors, None
    if covariate := next((name for name in whole.columns if name.startswith("covariate_")), None):
        return [], factors, covariate
    within = []
    for name in factors:
        subjects = whole.columns["subject"]
        if len(set(zip(subjects, whole.columns[name]))) > len(set(subjects)):
            within.append(name)
    if within:
        return within, [name for name in factors if name not in within], None
    return factors, factors, None


def _caption(along: Sequence[str], coloured: Sequence[str], covariate: str | None) -> str:
    if covariate:
        return (
            "Each input's effect at the highest peaks against the covariate, with the least-squares line "
            "through these points. Unlike the test, it neither weights inputs nor allows for other terms."
        )
    if not along:
        return "Each input's effect at the highest peaks, with its own 95 % interval if it has a variance."
    if along == coloured:
        what = "Each subject's effect at the highest peaks, by group"
    elif "component" in along:
        what = "The effects that are tested together, at the highest peaks: a thin line for each subject"
    else:
        what = "Repeated measures at the highest peaks: a thin line for each subject"
    return (
        f"{what}, with plain means and their 95 % intervals across subjects. "
        "Unlike the test, these neither weight subjects nor allow for other terms."
    )


def inputs_picture(table: dict[str, list[str]]) -> Picture:
    """A picture of a `_peaks.tsv` table, in the form that suits its columns."""
    columns = {name: np.array(cells) for name, cells in table.items()}
    whole = _Peak(columns, bool((columns["psc"] != "n/a").any()))
    along, coloured, covariate = _roles(whole)
    groups = sorted(set(whole.labels(coloured)), key=natural)
    colours = {group: COLOURS[number % len(COLOURS)] for number, group in enumerate(groups)}
    places = {row["peak"]: place_of(row) for row in saved_rows(table, ("region", "structure"))}
    figure, panels = row_of_axes(len(places), 3.3, 0.8 if covariate else 1.15)
    for axes, (number, place) in zip(panels, places.items()):
        rows = (as_numbers(table["peak"]) == number) & (columns["effect"] != "n/a")
        peak = _Peak({name: cells[rows] for name, cells in columns.items()}, whole.in_percent)
        axes.axhline(0, color=GREY, linewidth=0.8)
        if covariate:
            _draw_slopes(axes, peak, covariate, peak.labels(coloured), colours)
        elif along:
            _draw_cells(axes, peak, along, peak.labels(coloured), colours)
        else:
            _draw_inputs(axes, peak)
        axes.set(title=f"at {brief(place, 40)}", ylabel="% change" if whole.in_percent else "effect")
    if len(groups) > 1 and along != coloured:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="lower left", fontsize=8, ncols=8)
    caption = _caption(along, coloured, covariate)
    caption += " A peak is chosen for its height, so it overstates the effect. It need not be significant."
    return picture(figure, caption, "inputs-at-peaks")
