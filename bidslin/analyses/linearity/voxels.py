"""Reading the voxels of linearity results back, pooled over subjects that need share no grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bidslin.analyses.linearity.durations import shared_durations
from bidslin.analyses.linearity.signals import superposition
from bidslin.analyses.linearity.significance import PairValues, is_high, pooled
from bidslin.derivatives.records import Record
from bidslin.images.geometry import Geometry
from bidslin.images.reader import read_series
from bidslin.stats.blocks import Array

# A response's kind and duration, and the shorter duration that it was predicted from, or None if measured.
CurveKey = tuple[str, float, float | None]


def _study_durations(records: Sequence[Record]) -> dict[float, float]:
    """The study's duration for each that a subject has: 0.99 s in one and 1 s in another are the same."""
    owners: dict[float, set[str]] = {}
    for record in records:
        for name in record.contrasts:
            if "Duration" in record.metadata(name):
                owners.setdefault(record.metadata(name)["Duration"], set()).add(record["Key"])
    return shared_durations(owners)


def _selection(record: Record) -> tuple[Geometry, Array]:
    """A result's geometry, and which of its elements were selected."""
    geometry = record.geometry()
    assert geometry is not None
    return geometry, record.read("mask", geometry) > 0


def _pair_snr(record: Record, pair: str, geometry: Geometry) -> Array:
    """The SNR of all trials of a pair's kind. Older results have it only for each of its two conditions."""
    kind, durations = record.metadata(pair)["Kind"], record.metadata(pair)["Durations"]
    of_kind = [name for name in record.contrasts if record.metadata(name)["Kind"] == kind]
    names = [name for name in of_kind if list(record.maps(name)) == ["snr"]]
    if not names:
        names = [name for name in of_kind if record.metadata(name).get("Duration") in durations]
    return np.mean([record.read("snr", geometry, name) for name in names], axis=0)


def _pair_names(record: Record) -> list[str]:
    return [name for name in record.contrasts if "Durations" in record.metadata(name)]


def read_voxels(records: Sequence[Record]) -> list[PairValues]:
    """Read the selected voxels of all subjects, for each kind and pair of durations."""
    shared = _study_durations(records)
    pairs: dict[tuple[str, float, float], dict[str, dict[str, Array]]] = {}
    for record in records:
        geometry, selected = _selection(record)
        for name in _pair_names(record):
            metadata = record.metadata(name)
            short, long = metadata["Durations"]
            dice = record.read("dice", geometry, name)[selected]
            pair_values = {
                "dice": dice,
                "above_chance": dice > metadata["ChanceDice"],
                "chance": np.array([metadata["ChanceDice"]]),
                "index": record.read("contrastIndex", geometry, name)[selected],
                "ratio": record.read("amplitudeRatio", geometry, name)[selected],
                "snr": _pair_snr(record, name, geometry)[selected],
            }
            held = pairs.setdefault((metadata["Kind"], shared[short], shared[long]), {})
            for field, values in pair_values.items():
                held.setdefault(field, {})[record.subject or ""] = values
    found = []
    for (kind, short, long), fields in sorted(pairs.items()):
        found.append(PairValues(kind, f"{short:g} to {long:g} s", **fields))
    return found


def curve_rows(
    kind: str, duration: float, short: float | None, lags: Array, curves: Array
) -> list[dict[str, Any]]:
    """Table rows for the mean of curves (lags, curves) and its standard error.

    The curves were predicted from the duration `short`, or if that is None, measured.
    """
    source = "measured" if short is None else f"predicted from {short:g} s"
    count = curves.shape[1]
    errors = curves.std(axis=1, ddof=1) / np.sqrt(count) if count > 1 else np.full(len(lags), np.nan)
    rows = []
    for lag, mean, sem in zip(lags, curves.mean(axis=1), errors):
        row = {"kind": kind, "duration": duration, "source": source, "lag": lag}
        rows.append(row | {"response": float(mean), "sem": float(sem)})
    return rows


def _curves(record: Record, geometry: Geometry) -> dict[CurveKey, tuple[Array, Array]]:
    """The lags and the mean response of the features of `geometry`, by kind, duration and predictor."""
    curves: dict[CurveKey, tuple[Array, Array]] = {}
    for name in record.contrasts:
        metadata = record.metadata(name)
        if "Duration" in metadata:
            mean = read_series(record.maps(name)["response"], geometry).mean(axis=1, dtype=float)
            curves[metadata["Kind"], metadata["Duration"], None] = np.array(metadata["Lags"]), mean
    for name in _pair_names(record):
        kind = record.metadata(name)["Kind"]
        short, long = record.metadata(name)["Durations"]
        lags, response = curves[kind, short, None]
        curves[kind, long, short] = lags, superposition(len(lags), lags[1], short, long) @ response
    return curves


def mean_curves(records: Sequence[Record]) -> list[dict[str, Any]]:
    """Table rows for the mean of the subjects' mean responses, with its standard error over subjects."""
    shared = _study_durations(records)
    gathered: dict[CurveKey, list[tuple[Array, Array]]] = {}
    for record in records:
        geometry, selected = _selection(record)
        for (kind, duration, short), curve in _curves(record, geometry.within(selected)).items():
            key = (kind, shared[duration], None if short is None else shared[short])
            gathered.setdefault(key, []).append(curve)
    rows = []
    for key, curves in gathered.items():
        # Subjects may differ in TR: all are put on the finest lags, as far as all of them reach.
        finest = min((lags for lags, _ in curves), key=lambda lags: lags[1])
        finest = finest[finest <= min(lags[-1] for lags, _ in curves) + 1e-3]
        responses = np.array([np.interp(finest, lags, response) for lags, response in curves])
        rows += curve_rows(*key, finest, responses.T)
    return rows


def typical_voxel(record: Record) -> tuple[dict[str, list[Any]], list[dict[str, Any]]]:
    """Where the selected voxel with the median of the mean Dice lies, and table rows for its responses."""
    geometry, selected = _selection(record)
    dice = np.mean([record.read("dice", geometry, name)[selected] for name in _pair_names(record)], axis=0)
    element = np.flatnonzero(selected)[np.argsort(dice, kind="stable")[len(dice) // 2]]
    voxel = geometry.within(np.arange(geometry.size) == element)
    rows = []
    for key, (lags, response) in _curves(record, voxel).items():
        rows += curve_rows(*key, lags, response[:, None])
    return voxel.locate(np.array([0])), rows


def _summary(pair: PairValues, dice: Array, above_chance: Array, index: Array) -> dict[str, Any]:
    return {
        "kind": pair.kind,
        "durations": pair.durations,
        "voxels": len(dice),
        "median_dice": float(np.median(dice)),
        "share_above_chance": float(above_chance.mean()),
        "median_index": float(np.median(index)),
        "share_index_positive": float((index > 0).mean()),
    }


def snr_rows(pairs: Sequence[PairValues]) -> list[dict[str, Any]]:
    """Summarise each pair in the voxels below its kind's median SNR, and in the others."""
    rows = []
    for pair in pairs:
        snr = pooled(pair.snr)
        for half, within in (("low", ~is_high(snr)), ("high", is_high(snr))):
            if within.any():
                values = [pooled(field)[within] for field in (pair.dice, pair.above_chance, pair.index)]
                rows.append({**_summary(pair, *values), "snr": half, "median_snr": np.median(snr[within])})
    return rows


def summary_rows(pairs: Sequence[PairValues], by_subject: bool = False) -> list[dict[str, Any]]:
    """Summarise Dice and the contrast index, in a row for each pair, or for each pair and subject."""
    rows = []
    for pair in pairs:
        if by_subject:
            for subject in pair.dice:
                summary = _summary(pair, pair.dice[subject], pair.above_chance[subject], pair.index[subject])
                rows.append({"participant_id": f"sub-{subject}", **summary})
        else:
            rows.append(_summary(pair, pooled(pair.dice), pooled(pair.above_chance), pooled(pair.index)))
    return rows
