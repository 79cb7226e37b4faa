"""What each contrast found."""

from typing import Any

import numpy as np

from bidslin.derivatives.atomic import as_numbers
from bidslin.images.volume import Volume
from bidslin.report.blocks import BLUE, GREY, ORANGE, Picture, Section, Text, brief, picture, row_of_axes
from bidslin.report.diagnostics import peak_blocks
from bidslin.report.figures.overlay import ZMap
from bidslin.report.figures.volumes import figure_of
from bidslin.report.findings import (
    Finding,
    cluster_table,
    describe_test,
    effect_meaning,
    influence_advice,
    means_table,
)
from bidslin.stats.tails import t_critical
from bidslin.stats.units import margin_in_percent

_MOST_REGIONS = 40
_MOST_NAMED_INPUTS = 30


def _forest(finding: Finding, table: dict[str, list[str]]) -> Picture:
    """A forest plot of the regions with the largest |z|."""
    z = as_numbers(table["z"])
    order = np.argsort(-np.abs(z))[:_MOST_REGIONS]
    if "effect" in table:
        label = "% change" if "psc" in table else "effect"
        values = as_numbers(table.get("psc", table["effect"]))
        dof = np.maximum(as_numbers(table["dof"]), 1)
        margins = t_critical(0.025, dof) * np.sqrt(as_numbers(table["variance"]))
        margins = margin_in_percent(margins, as_numbers(table["effect"]), values)
    else:
        label = "z"
        values = z
        margins = np.zeros(len(z))
    order = order[np.argsort(values[order])]
    surviving = {row["index"] for row in finding.clusters}
    figure, (axes,) = row_of_axes(1, 1.2 + 0.2 * len(order), left=2.4)
    axes.axvline(0, color=GREY, linewidth=0.8)
    for row, region in enumerate(order):
        colour = ORANGE if float(table["index"][region]) in surviving else BLUE
        axes.errorbar(values[region], row, xerr=margins[region], fmt="o", color=colour)
    axes.set_yticks(range(len(order)), [brief(table["region"][region], 34) for region in order])
    axes.set(xlabel=label, ylim=(-0.7, len(order) - 0.3))
    caption = "Regions, with 95 % intervals; orange ones survive correction."
    if len(z) > _MOST_REGIONS:
        caption += f" These are the {_MOST_REGIONS} strongest of {len(z)}."
    return picture(figure, f"{caption} {effect_meaning(finding)}", "regions")


def _how_to_read(z_map: ZMap) -> str:
    z = "z" if z_map.is_f else "|z|"
    if z_map.kept is None:
        return f"Not thresholded: opacity grows with {z}."
    if z_map.any_survives:
        return f"What survives is opaque and outlined; the rest is faint, with opacity growing with {z}."
    return f"Nothing survives, so all is faint, with opacity growing with {z}."


def _map_pictures(finding: Finding) -> list[Picture]:
    """The whole z map, and the effect. Where anything survives in a volume, also a glass brain."""
    maps = finding.maps
    geometry = maps.geometry
    z_map = finding.z_map
    z = z_map.overlay("F test, as z" if finding.is_f else "t test, as z", z_map.z, z_map.scale)
    effect = None
    if finding.effect_stat:
        values = maps.read(finding.effect_stat, finding.name, np.isfinite(z_map.z))
        effect = z_map.overlay("Effect", values, z_map.effect_scale(values, finding.effect_label))
    key = _how_to_read(z_map)
    if "SearchMask" in finding.metadata:
        key += " The whole map is drawn, but only the search mask was tested."
    if isinstance(geometry, Volume):
        key += f" Drawn on {maps.background.name}; left is on the left."
    key_to_effect = f"{key} {effect_meaning(finding)}"
    whole = picture(maps.overview(z, rows=2), key, "z")
    # Slices through the peak of mere noise would single out what should not be looked at.
    if finding.is_null or not isinstance(geometry, Volume) or 1 in geometry.shape:
        return [whole, picture(maps.overview(effect), key_to_effect, "effect")] if effect else [whole]
    rows = [maps.slicer(effect or z).through(z_map.peak)]
    if z_map.any_survives:
        rows.insert(0, maps.slicer(z).glass_brain(f"Surviving {z.scale.label}, seen through the brain"))
    return [picture(figure_of(rows), key_to_effect, "peak"), whole]


def contrast_section(finding: Finding, anchor: str, is_open: bool) -> Section:
    """A contrast's test, its maps or regions, its clusters, and the data at its peaks."""
    blocks: list[Any] = [Text(describe_test(finding))]
    if description := finding.metadata.get("Description"):
        blocks.insert(0, Text(description))
    if in_runs := finding.metadata.get("RunContrast"):
        blocks.insert(0, Text(f"In each run, the contrast is {brief(in_runs, 300)}."))
    regions = finding.fit.table("regions", finding.name)
    blocks += [_forest(finding, regions)] if regions else _map_pictures(finding)
    if finding.clusters:
        blocks.append(cluster_table(finding))
        if advice := influence_advice(finding):
            blocks.append(Text(advice))
    if (means := means_table(finding)).rows:
        blocks.append(Section("Means in the search mask", [means], len(means.rows) <= _MOST_NAMED_INPUTS))
    at_peaks = peak_blocks(finding)
    if at_peaks and finding.is_restricted:
        title = "At the whole map's highest peaks, whether or not the search mask and tail include them"
        at_peaks = [Section(title, at_peaks, is_open=False)]
    elif at_peaks and finding.is_null:
        at_peaks = [Section("At the highest peaks, which do not survive", at_peaks, is_open=False)]
    blocks += at_peaks
    return Section(finding.title, blocks, is_open, anchor)
