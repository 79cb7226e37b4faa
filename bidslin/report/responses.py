"""The estimated response over time, where its F test is highest."""

import numpy as np

from bidslin.images.reader import read_series
from bidslin.report.blocks import BLUE, GREY, Picture, brief, picture, row_of_axes, saved_rows
from bidslin.report.figures.maps import Maps, place_of
from bidslin.stats.blocks import Array
from bidslin.stats.inference.clusters import cluster_peaks, label_clusters

_PEAKS = 3
# A peak's place, with the response there and its standard error.
Curve = tuple[str, Array, Array]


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


def response_picture(maps: Maps, name: str) -> Picture:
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
