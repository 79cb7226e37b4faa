"""What a regressor's percent change is the response to: one event, or a train of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidslin.stats.blocks import Array

# Responses that pile up this much higher than one event's count as a train.
_LEAST_PILE_UP = 1.5
_SECONDS_TO_PEAK = 10.0
# What percent change can measure, by a sidecar's `PercentChangeMeasure`.
_MEASURES = {
    "time course": "the estimated response to",
    "peak": "the peak response to",
    "mean of bins": "the mean, over the FIR bins that the contrast weighs, of their response to",
    "sum of heights": "a weighted sum of the basis functions' heights, not the peak, in the response to",
}


@dataclass(frozen=True)
class EventSize:
    """A condition's median `duration`, and its regressor's height in trains over one event's."""

    duration: float
    pile_up: float = 1.0
    # The suffix of its basis function, and whether its events have values of their own, as a modulator's do.
    suffix: str = ""
    is_modulated: bool = False


def pile_up(regressor: Array, times: Array, onsets: Array, duration: float, height: float) -> float:
    """The peak that follows the median event, over one event's `height`; 1 unless events form trains."""
    starts = np.searchsorted(times, onsets)
    stops = np.searchsorted(times, onsets + duration + _SECONDS_TO_PEAK, side="right")
    peaks = [np.abs(regressor[start:stop]).max() for start, stop in zip(starts, stops) if stop > start]
    ratio = float(np.median(peaks)) / height if peaks else 1.0
    return ratio if ratio >= _LEAST_PILE_UP else 1.0


def _percent_fields(
    durations: Sequence[float], measure: str, is_per_unit: bool, has_trains: bool
) -> dict[str, Any]:
    """The sidecar fields that say what percent change is the response to, as data and in words."""
    if not durations:
        return {}
    shortest, longest = float(f"{min(durations):.3g}"), float(f"{max(durations):.3g}")
    length = f"{shortest:g} s" if shortest == longest else f"{shortest:g} to {longest:g} s"
    event = f"event of {length}" if longest else "impulse (as much as 1 s of stimulus)"
    fields: dict[str, Any] = {
        "EventDuration": [shortest, longest],
        "PercentChangeMeasure": measure,
        "PercentChangeOf": f"{_MEASURES[measure]} one isolated {event}",
    }
    if is_per_unit:
        fields["PercentChangePerUnit"] = True
        fields["PercentChangeOf"] += ", per unit of the modulator"
    if has_trains:
        fields["TrainPercentChangeOf"] = (
            "the peak response to a train of these events, as they were presented"
        )
    return fields


def describe_run_percent(sizes: Sequence[EventSize], is_curve: bool, has_trains: bool) -> dict[str, Any]:
    """Those fields for a run's contrast of these regressors. `is_curve` says that it gives a time course."""
    suffixes = {size.suffix.split("_")[1] if size.suffix else "" for size in sizes}
    if is_curve:
        measure = "time course"
    elif suffixes == {""}:
        measure = "peak"
    else:
        measure = "mean of bins" if suffixes == {"delay"} else "sum of heights"
    is_per_unit = any(size.is_modulated for size in sizes)
    return _percent_fields([size.duration for size in sizes], measure, is_per_unit, has_trains)


def measure_of(sidecar: Mapping[str, Any]) -> tuple[str, bool]:
    """What a sidecar's percent change measures, and whether it does so per unit of a modulator."""
    return str(sidecar.get("PercentChangeMeasure")), bool(sidecar.get("PercentChangePerUnit"))


def inherit_percent(inputs: Sequence[Mapping[str, Any]], has_trains: bool) -> dict[str, Any]:
    """The same fields for a combination, from its inputs' sidecars. None, unless all agree."""
    (measure, is_per_unit), *others = set(map(measure_of, inputs))
    spans = [sidecar.get("EventDuration") for sidecar in inputs]
    if others or measure not in _MEASURES or not all(isinstance(span, list) for span in spans):
        return {}
    durations = [duration for span in spans for duration in span or ()]
    return _percent_fields(durations, measure, is_per_unit, has_trains)
