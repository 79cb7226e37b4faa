"""A group fit's design, the variance between its subjects, and those that stand out."""

from typing import Any

import numpy as np

from bidslin.dataset.entities import stem
from bidslin.derivatives.atomic import as_numbers
from bidslin.derivatives.records import Record
from bidslin.errors import counted, listing
from bidslin.report.blocks import BLUE, GREY, ORANGE, Picture, Section, Text, brief, picture, row_of_axes
from bidslin.report.figures.maps import Maps
from bidslin.report.methods.higher_level import describe_negative_variance
from bidslin.report.quality import design_picture, weights_table

_MOST_NAMED = 60
_MOST_BARS = 300
_METHODS = {"fixed": "Fixed effects", "mixed": "Mixed effects", "ols": "Ordinary least squares"}


def _outliers(table: dict[str, list[str]]) -> Picture:
    sizes = as_numbers(table["residual_size"])
    flagged = np.array(table["stands_out"]) == "true"
    names = np.array(table["input"])
    figure, (axes,) = row_of_axes(1, 2.5, 0.9)
    colours = np.where(flagged, ORANGE, BLUE)
    if len(sizes) <= _MOST_BARS:
        axes.bar(range(len(sizes)), sizes, color=colours)
    else:  # bars would be thinner than a pixel, and take a millisecond each
        axes.scatter(range(len(sizes)), sizes, s=np.where(flagged, 9, 2), c=colours, linewidths=0)
        axes.set_ylim(bottom=0)
    axes.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
    named = np.flatnonzero(flagged | (len(sizes) <= _MOST_NAMED))
    named = np.sort(named[np.argsort(-sizes[named], kind="stable")[:_MOST_NAMED]])
    axes.set_xticks(named, [brief(name, 14) for name in names[named]], rotation=90, fontsize=7)
    axes.set(title="Distance from the rest of the group", ylabel="standardised residual")
    verdict = f"Standing out: {listing(names[flagged])}." if flagged.any() else "None stands out."
    return picture(
        figure, f"Each input's root mean square residual over the image; 1 is typical. {verdict}", "outliers"
    )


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
    if (table := record.table("inputs")) and "n/a" not in table["residual_size"]:
        blocks.append(_outliers(table))
    return Section(f"{record['Node']}: {stem(record['Entities'])}", blocks, is_open)
