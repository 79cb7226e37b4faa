"""The adaptation analysis: the response cycle by cycle, and phase maps."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bidslin.analyses.adaptation.groups import Groups, compared_groups
from bidslin.dataset.entities import GEOMETRY, stem
from bidslin.derivatives.atomic import as_numbers
from bidslin.derivatives.records import Record
from bidslin.report.blocks import BLUE, GREY, ORANGE, Picture, Section, brief, picture, row_of_axes
from bidslin.report.figures.maps import Maps

_MOST_PANELS = 4
_COHERENT = 0.35
_COLOURS = (BLUE, ORANGE, "#2a9d6f", "#9457a8", "#b8a000", "#c23b5a", "#3fb6c9", "#6b4a2b")
# The responses of one subject or run, by cycle.
Curve = dict[float, list[float]]


def _curves(runs: Sequence[Record], by_subject: bool) -> dict[str, dict[str, Curve]]:
    """The saved responses by condition, then by subject or run, then by cycle."""
    curves: dict[str, dict[str, Curve]] = {}
    for record in runs:
        table = record.table("cycles") or {}
        line = record.subject if by_subject else record["Key"]
        cycles = as_numbers(table["cycle"])
        responses = as_numbers(table["response"])
        for condition, cycle, response in zip(table["condition"], cycles, responses):
            by_cycle = curves.setdefault(condition, {}).setdefault(line or "", {})
            by_cycle.setdefault(cycle, []).append(response)
    return curves


def _phase_maps(record: Record) -> list[Any]:
    """A run's maps of coherence and phase, if it is phase-encoded and has images."""
    if "phase" not in record.maps():
        return []
    maps = Maps(record)
    if maps.geometry.tabular:
        return []
    name = stem(record["Entities"])
    coherence = maps.read("coherence")
    phase = maps.read("phase", shown=np.nan_to_num(coherence) > _COHERENT)
    caption = f"The phase where coherence exceeds {_COHERENT}; it includes the haemodynamic delay."
    return [
        maps.magnitude(coherence, f"Coherence: {name}", "coherence", "", "inferno", 1.0),
        maps.magnitude(phase, f"Phase: {name}", "radians", caption, "hsv", 2 * np.pi),
    ]


def _mean_curve(by_cycle: Curve) -> dict[float, float]:
    return {cycle: float(np.mean(by_cycle[cycle])) for cycle in sorted(by_cycle)}


def _draw_curves(axes: Any, curves: Sequence[Curve], colour: str, group: str = "") -> None:
    """Draw thin lines and their thick mean. A named group also gets the mean's standard error."""
    by_cycle: Curve = {}
    for curve in curves:
        means = _mean_curve(curve)
        axes.plot(
            list(means), list(means.values()), color=colour if group else GREY, linewidth=0.7, alpha=0.4
        )
        for cycle, mean in means.items():
            by_cycle.setdefault(cycle, []).append(mean)
    grand_means = _mean_curve(by_cycle)
    cycles, heights = list(grand_means), list(grand_means.values())
    # The leading space keeps a name that starts with an underscore in the legend.
    axes.plot(cycles, heights, "o-", color=colour, linewidth=2, label=f" {brief(group)} (n = {len(curves)})")
    if group:
        errors = []
        for cycle in cycles:
            values = by_cycle[cycle]
            errors.append(np.std(values, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan)
        axes.errorbar(cycles, heights, errors, fmt="none", ecolor=colour, capsize=3)


def _draw_condition(axes: Any, curves: Mapping[str, Curve], groups: Groups) -> None:
    if not groups:
        _draw_curves(axes, list(curves.values()), BLUE)
        return
    for (group, subjects), colour in zip(groups.items(), itertools.cycle(_COLOURS)):
        if members := [curves[subject] for subject in subjects if subject in curves]:
            _draw_curves(axes, members, colour, group)
    if axes.lines:
        axes.legend()


def _pictures(curves: Mapping[str, Mapping[str, Curve]], groups: Groups, legend: str) -> list[Picture]:
    """A panel for each condition, in as many figures as that takes."""
    conditions = list(curves)
    pictures = []
    for start in range(0, len(conditions), _MOST_PANELS):
        shown = conditions[start : start + _MOST_PANELS]
        figure, panels = row_of_axes(len(shown), 2.8, sharey=True)
        for axes, condition in zip(panels, shown):
            _draw_condition(axes, curves[condition], groups)
            axes.axhline(0, color="black", linewidth=0.6)
            axes.set(title=brief(condition), xlabel="cycle", ylabel="response (% change)")
            axes.xaxis.get_major_locator().set_params(integer=True)
        caption = (
            "The response in each cycle, over the 1 % of voxels that respond most in all cycles "
            f"together. That choice raises all cycles, even in noise: read the change, not the height. "
            f"{legend}"
        )
        pictures.append(picture(figure, caption))
    return pictures


def _section(title: str, runs: Sequence[Record], factors: Mapping[str, Groups], is_group: bool) -> Section:
    curves = _curves(runs, by_subject=is_group)
    section = Section(title)
    for factor, groups in factors.items():
        legend = (
            f"Colours: {factor}, which the model compares. Thin: each subject; thick: the mean and its "
            "standard error, not adjusted for the model's other terms."
        )
        section.blocks += _pictures(curves, groups, legend)
    if not factors:
        section.blocks += _pictures(
            curves, {}, f"Grey: each {'subject' if is_group else 'run'}; blue: their mean."
        )
    if not is_group:
        for record in runs:
            section.blocks += _phase_maps(record)
    return section


def _geometry(record: Record) -> str:
    return stem({key: value for key, value in record["Entities"].items() if key in GEOMETRY})


def sections(in_scope: Sequence[Record], below: Sequence[Record], is_group: bool) -> list[Section]:
    """Plot the response cycle by cycle: by subject and compared group, or by run with its maps.

    Each space, and each atlas's regions, have a section of their own.
    """
    by_geometry: dict[str, list[Record]] = {}
    for record in below:
        if "cycles" in record.maps():
            by_geometry.setdefault(_geometry(record), []).append(record)
    found = []
    for geometry, runs in by_geometry.items():
        title = f"Adaptation ({geometry or 'native'})" if len(by_geometry) > 1 else "Adaptation"
        factors = compared_groups([record for record in in_scope if _geometry(record) == geometry])
        found.append(_section(title, runs, factors, is_group))
    return found
