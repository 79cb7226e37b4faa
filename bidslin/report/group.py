"""A group fit's design, the variance between its subjects, and those that stand out."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bidslin.dataset.entities import stem
from bidslin.derivatives.atomic import as_numbers
from bidslin.derivatives.records import Record
from bidslin.errors import counted, listing
from bidslin.report.blocks import BLUE, GREY, ORANGE, Picture, Section, Text, brief, picture, row_of_axes
from bidslin.report.figures.maps import Maps
from bidslin.report.influence import ROBUST_REMEDY
from bidslin.report.methods.higher_level import describe_negative_variance
from bidslin.report.quality import design_picture, weights_table
from bidslin.stats.blocks import Array

_MOST_NAMED = 60
_MOST_BARS = 300
_LOW_WEIGHT = 0.5
# Times the median distance. Inputs that are merely imprecise often stand out, but seldom so far.
_WILD_DISTANCE = 4.0
_METHODS = {"fixed": "Fixed effects", "mixed": "Mixed effects", "ols": "Ordinary least squares"}


def _by_input(names: Array, sizes: Array, flagged: Array, title: str, label: str) -> Figure:
    """A bar for each input, with a line at 1. In a large group, the `flagged` ones alone are named."""
    figure, (axes,) = row_of_axes(1, 2.5, 0.9)
    colours = np.where(flagged, ORANGE, BLUE)
    if len(sizes) <= _MOST_BARS:
        axes.bar(range(len(sizes)), sizes, color=colours)
    else:  # bars would be thinner than a pixel, and take a millisecond each
        axes.scatter(range(len(sizes)), sizes, s=np.where(flagged, 9, 2), c=colours, linewidths=0)
        axes.set_ylim(bottom=0)
    axes.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
    named = np.flatnonzero(flagged | (len(sizes) <= _MOST_NAMED))
    named = np.sort(named[np.argsort(-np.abs(sizes[named] - 1), kind="stable")[:_MOST_NAMED]])
    axes.set_xticks(named, [brief(name, 14) for name in names[named]], rotation=90, fontsize=7)
    axes.set(title=title, ylabel=label)
    return figure


def _outliers(table: dict[str, list[str]]) -> Picture:
    sizes, names = as_numbers(table["residual_size"]), np.array(table["input"])
    flagged = np.array(table["stands_out"]) == "true"
    figure = _by_input(names, sizes, flagged, "Distance from the rest of the group", "standardised residual")
    verdict = f"Standing out: {listing(names[flagged])}." if flagged.any() else "None stands out."
    return picture(
        figure, f"Each input's root mean square residual over the image; 1 is typical. {verdict}", "outliers"
    )


def _wild_inputs(table: dict[str, list[str]]) -> list[str]:
    sizes = as_numbers(table["residual_size"])
    return np.array(table["input"])[sizes > _WILD_DISTANCE * np.median(sizes)].tolist()


def _robust_weights(table: dict[str, list[str]]) -> Picture:
    weights, names = as_numbers(table["weight"]), np.array(table["input"])
    is_low = weights < _LOW_WEIGHT
    figure = _by_input(names, weights, is_low, "Weight in the robust fit", "mean weight")
    lowest = np.argsort(weights, kind="stable")[: is_low.sum()]
    listed = (
        listing([f"{names[index]} ({weights[index]:.2f})" for index in lowest]) if len(lowest) else "none"
    )
    caption = (
        f"Each input's weight under --robust, averaged over the image; 1 is full. Below {_LOW_WEIGHT:g}: "
        f"{listed}. The map of weights shows where an input counts for less."
    )
    return picture(figure, caption, "robust-weights")


def group_section(record: Record, is_open: bool) -> Section:
    """A group fit's inputs, design, contrast weights, between-subject spread and outliers."""
    facts = record["Facts"]
    maps = Maps(record)
    method = facts["Estimator"]["Method"]
    inputs = f"{counted(len(facts['Inputs']), 'input')}: {listing(facts['Inputs'], 30)}"
    blocks: list[Any] = [Text(f"{_METHODS.get(method, method)} over {inputs}.")]
    if negative := describe_negative_variance([record]):
        blocks.append(Text(f"{negative} Its map shows 0 there."))
    if len(record.table("design") or ()) > 1:
        blocks.append(design_picture(record, {}, "input"))
    blocks.append(weights_table(record))
    if "betweenVariance" in record.maps() and not maps.geometry.tabular:
        contrast = record.contrasts[0]
        first_stat = next(iter(record.maps(contrast)))
        fitted = np.isfinite(maps.read(first_stat, contrast))
        spread = np.sqrt(maps.read("betweenVariance", shown=fitted))
        caption = (
            "The square root of the between-subject variance, "
            f"in the effect's units ({facts['EffectUnits']})."
        )
        blocks.append(maps.magnitude(spread, "Standard deviation between subjects", "SD", caption, "magma"))
    table = record.table("inputs") or {}
    if "n/a" not in table.get("residual_size", ["n/a"]):
        blocks.append(_outliers(table))
    if "weight" in table:
        blocks.append(_robust_weights(table))
    elif table and facts["Estimator"]["Method"] != "fixed" and (wild := _wild_inputs(table)):
        # Such an input can also hide every cluster, and then no table of clusters would name it.
        blocks.append(
            Text(f"Far enough out to create an effect or hide one: {listing(wild)}. {ROBUST_REMEDY}")
        )
    return Section(f"{record['Node']}: {stem(record['Entities'])}", blocks, is_open)
