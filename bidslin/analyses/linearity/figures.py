"""The linearity analysis's figures of responses and of distributions over voxels (Lin et al. 2021)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bidslin.analyses.linearity.significance import Half, PairValues, kind_snr, matched_kinds, pooled
from bidslin.report.blocks import BLUE, GREY, ORANGE, Picture, brief, picture, row_of_axes
from bidslin.stats.blocks import Array

_COLOURS = (ORANGE, BLUE, "#2a9d6f", "#8e5bb5", "#b5485d", "#8c6d31")
_INDEX_BINS = np.linspace(-1, 1, 41)
_LARGEST_RATIO = 8.0


def _colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def _kind_colours(pairs: Sequence[PairValues]) -> dict[str, str]:
    """A colour for each kind, which it keeps in every panel."""
    kinds = dict.fromkeys(pair.kind for pair in pairs)
    return {kind: _colour(number) for number, kind in enumerate(kinds)}


def _panels(pairs: Sequence[PairValues], label: str, linear: float, **layout: Any) -> tuple[Any, dict]:
    """A figure with a panel for each pair of durations, and a line at the value of a `linear` system."""
    titles = list(dict.fromkeys(pair.durations for pair in pairs))
    figure, panels = row_of_axes(len(titles), sharey=True, **layout)
    for axes, title in zip(panels, titles):
        axes.axvline(linear, color=GREY, linestyle="--", linewidth=0.8)
        axes.set(title=title, xlabel=label)
    return figure, dict(zip(titles, panels))


def _shares(values: Array, bins: Array) -> Array:
    """The share of the values in each bin. The outer bins take those beyond them."""
    return np.histogram(np.clip(values, bins[0], bins[-1]), bins)[0] / max(len(values), 1)


def _histogram(axes: Any, values: Array, bins: Array, colour: str, label: str) -> None:
    axes.stairs(_shares(values, bins), bins, color=colour, linewidth=1.5, label=label)
    axes.set_ylabel("share of voxels")
    axes.legend(fontsize=7, loc="upper left")


def _histograms_by_kind(
    pairs: Sequence[PairValues], values: Sequence[Array], label: str, linear: float, bins: Array = _INDEX_BINS
) -> tuple[Any, dict]:
    """As `_panels`, with a histogram of each pair's `values` in the colour of its kind."""
    figure, panels = _panels(pairs, label, linear)
    colours = _kind_colours(pairs)
    for pair, voxels in zip(pairs, values):
        _histogram(panels[pair.durations], voxels, bins, colours[pair.kind], brief(pair.kind))
    return figure, panels


def response_curves(rows: Sequence[Mapping[str, Any]], caption: str) -> list[Picture]:
    """For each kind of stimulus, the measured and predicted responses, in bands of their `sem` if known."""
    pictures = []
    for kind in dict.fromkeys(row["kind"] for row in rows):
        of_kind = [row for row in rows if row["kind"] == kind]
        durations = sorted({row["duration"] for row in of_kind})
        predictions = list(dict.fromkeys(row["source"] for row in of_kind if row["source"] != "measured"))
        figure, panels = row_of_axes(len(durations), 2.6, sharey=True)
        for axes, duration in zip(panels, durations):
            shown = [row for row in of_kind if row["duration"] == duration]
            axes.axvspan(0, duration, color=GREY, alpha=0.15, linewidth=0)
            axes.axhline(0, color=GREY, linewidth=0.6)
            for source in dict.fromkeys(row["source"] for row in shown):
                curve = [row for row in shown if row["source"] == source]
                lags = [row["lag"] for row in curve]
                mean = np.array([row["response"] for row in curve])
                if source == "measured":
                    colour, line = "black", "-"
                else:
                    colour, line = _colour(predictions.index(source)), "--"
                axes.plot(lags, mean, color=colour, linestyle=line, label=source)
                if all(isinstance(row.get("sem"), float) for row in curve):
                    sem = np.array([row["sem"] for row in curve])
                    axes.fill_between(lags, mean - sem, mean + sem, color=colour, alpha=0.2, linewidth=0)
            axes.set(title=f"{brief(kind)}, {duration:g} s", xlabel="time (s)", ylabel="% change")
            axes.legend(fontsize=7)
        pictures.append(picture(figure, caption))
    return pictures


def dice_histograms(pairs: Sequence[PairValues]) -> Picture:
    """Dice over voxels, with a line at its chance level (the paper's Figure 4)."""
    figure, panels = _histograms_by_kind(pairs, [pooled(pair.dice) for pair in pairs], "Dice", 1)
    colours = _kind_colours(pairs)
    for pair in pairs:
        chance = np.median(pooled(pair.chance))
        panels[pair.durations].axvline(chance, color=colours[pair.kind], linestyle=":", linewidth=1.2)
    caption = "How well the short response predicts the long one. Dotted lines mark the chance level"
    if any(len(pair.chance) > 1 for pair in pairs):
        caption += " (each subject has its own; this is the median)"
    return picture(figure, caption + ".")


def index_histograms(pairs: Sequence[PairValues]) -> Picture:
    """The contrast index over voxels (the paper's Figure 5)."""
    figure, _ = _histograms_by_kind(pairs, [pooled(pair.index) for pair in pairs], "contrast index", 0)
    return picture(figure, "Above 0 the short response overestimates the long one.")


def ratio_histograms(pairs: Sequence[PairValues]) -> Picture:
    """The amplitude ratio over voxels (the paper's Supplementary Figure 4)."""
    # On a logarithmic axis, twice and half lie equally far from 1.
    octaves = [np.log2(np.maximum(pooled(pair.ratio), 1 / _LARGEST_RATIO)) for pair in pairs]
    bins = np.log2(_LARGEST_RATIO) * _INDEX_BINS
    figure, panels = _histograms_by_kind(pairs, octaves, "amplitude ratio (short / long)", 0, bins)
    for axes in panels.values():
        axes.set_xticks(range(-3, 4), ["≤1/8", "1/4", "1/2", "1", "2", "4", "≥8"])
    return picture(figure, "The ratio of fitted amplitudes, which is 1 in a linear system.")


def subject_histograms(pairs: Sequence[PairValues]) -> Picture:
    """The contrast index in a row for each subject (the paper's Supplementary Figures 5 and 6)."""
    subjects: list[str] = []
    for pair in pairs:
        subjects += [subject for subject in pair.index if subject not in subjects]
    height = min(1.6 + 0.35 * len(subjects), 24)
    figure, panels = _panels(pairs, "contrast index", 0, height=height, left=1.0)
    colours = _kind_colours(pairs)
    for pair in pairs:
        axes = panels[pair.durations]
        for number, (subject, index) in enumerate(pair.index.items()):
            shares = _shares(index, _INDEX_BINS)
            floor = -subjects.index(subject)
            tops = floor + 0.85 * shares / shares.max()
            label = None if number else brief(pair.kind)
            axes.stairs(
                tops, _INDEX_BINS, baseline=floor, fill=True, alpha=0.6, color=colours[pair.kind], label=label
            )
        axes.set_yticks(-np.arange(len(subjects)), [brief(f"sub-{subject}", 12) for subject in subjects])
        axes.set_ylim(0.9 - len(subjects), 1.8)
        axes.legend(fontsize=7, loc="upper left", ncols=2)
    return picture(figure, "The contrast index by subject. Each histogram is scaled to its own peak.")


def snr_split_histograms(pairs: Sequence[PairValues]) -> list[Picture]:
    """For each kind, the contrast index below and above the median SNR (the paper's Figure 6)."""
    pictures = []
    for kind in _kind_colours(pairs):
        of_kind = [pair for pair in pairs if pair.kind == kind]
        figure, panels = _panels(of_kind, "contrast index", 0)
        for pair in of_kind:
            axes = panels[pair.durations]
            for high, half, colour in ((False, "low", GREY), (True, "high", "black")):
                index = Half(pair.index, pair.snr, high).pooled()
                _histogram(axes, index, _INDEX_BINS, colour, f"{half} SNR (n = {len(index)})")
            axes.set_title(f"{brief(kind)}, {pair.durations}")
        caption = "Voxels split by median SNR. If noise does not cause the pattern, both halves show it."
        pictures.append(picture(figure, caption))
    return pictures


def matched_snr_histograms(pairs: Sequence[PairValues]) -> list[Picture]:
    """SNR and the contrast index in the stronger kind's low half, and in the weaker kind's high half."""
    snr = kind_snr(pairs)
    colours = _kind_colours(pairs)
    pictures = []
    for stronger, weaker in matched_kinds(pairs):
        titles = [pair.durations for pair in pairs if pair.kind == stronger]
        titles = [pair.durations for pair in pairs if pair.kind == weaker and pair.durations in titles]
        figure, panels = row_of_axes(1 + len(titles))
        largest = max(pooled(snr[stronger]).max(), pooled(snr[weaker]).max(), 1.0)
        for kind, high, half in ((stronger, False, "low"), (weaker, True, "high")):
            label = f"{brief(kind, 14)}, {half} SNR"
            bins = np.linspace(0, largest, 41)
            _histogram(panels[0], Half(snr[kind], snr[kind], high).pooled(), bins, colours[kind], label)
            for pair in pairs:
                if pair.kind == kind and pair.durations in titles:
                    index = Half(pair.index, pair.snr, high).pooled()
                    axes = panels[1 + titles.index(pair.durations)]
                    _histogram(axes, index, _INDEX_BINS, colours[kind], label)
        panels[0].set(title="SNR of the two halves", xlabel="SNR")
        for axes, title in zip(panels[1:], titles):
            axes.axvline(0, color=GREY, linestyle="--", linewidth=0.8)
            axes.set(title=title, xlabel="contrast index")
        for axes in panels:
            # Room for the legend, above the bars.
            axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
        caption = (
            "The kinds at matched SNR. They are matched only as far as the first panel's halves overlap."
        )
        pictures.append(picture(figure, caption))
    return pictures
