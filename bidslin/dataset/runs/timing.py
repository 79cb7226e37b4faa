"""When each volume of a run was acquired."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from bidslin.errors import InputError
from bidslin.notes import Notes
from bidslin.stats.blocks import Array

Metadata = Mapping[str, tuple[Any, Path]]
_LONGEST_TR = 60.0


class Recording(Protocol):
    """What an image or a movie says of itself."""

    @property
    def paths(self) -> tuple[Path, ...]: ...

    @property
    def n_volumes(self) -> int: ...

    @property
    def repetition_time(self) -> float | None: ...


@dataclass(frozen=True)
class Timing:
    """The times of a run's volumes, in seconds.

    Volume k starts at `starts[k]` on the events' clock, and shows the brain `start_time` later.
    """

    repetition_time: float
    starts: Array
    start_time: float = 0.0
    source: str = "not stated"
    is_in_sidecar: bool = field(default=False, compare=False)

    @property
    def times(self) -> Array:
        """The times at which regressors are sampled."""
        return self.starts + self.start_time

    @property
    def end(self) -> float:
        """The time at which the last volume ends."""
        return float(self.starts[-1] + self.repetition_time)

    def without_first(self, count: int) -> "Timing":
        """The timing without the first `count` volumes. The others keep their times."""
        return replace(self, starts=self.starts[count:])


def stated(metadata: Metadata, key: str) -> Any:
    """A field's value; None if it is absent or empty. Its key may be in any letter case."""
    values = [value for name, (value, _) in metadata.items() if name.lower() == key.lower()]
    return None if not values or is_blank(values[-1]) else values[-1]


def is_blank(value: Any) -> bool:
    """Whether a sidecar's value says nothing."""
    return value is None or str(value).strip().lower() in ("", "n/a", "[]")


def numbers(metadata: Metadata, key: str) -> Array | None:
    """A field's number or numbers; None if it is absent."""
    value = stated(metadata, key)
    if value is None:
        return None
    path = _origin(metadata, key)
    try:
        result = np.array(value.replace(",", ".") if isinstance(value, str) else value, dtype=float).ravel()
    except (TypeError, ValueError):
        result = np.array([])
    if not result.size or not np.isfinite(result).all() or isinstance(value, bool):
        raise InputError(
            f"{path}: {key} is {value!r}, not a number. Write it as a plain number, without a unit."
        )
    return result


def number(metadata: Metadata, key: str) -> float | None:
    """A field's first or only number; None if it is absent."""
    values = numbers(metadata, key)
    return None if values is None else float(values[0])


def _origin(metadata: Metadata, key: str) -> Path:
    """The sidecar that a field's value comes from."""
    paths = [path for name, (_, path) in metadata.items() if name.lower() == key.lower()]
    return paths[-1]


def is_corrected(metadata: Metadata) -> bool | None:
    """What SliceTimingCorrected says; None if it is absent."""
    value = stated(metadata, "SliceTimingCorrected")
    if value is None:
        return None
    word = str(value).strip().lower()
    if word not in ("true", "yes", "1", "1.0", "false", "no", "0", "0.0"):
        raise InputError(
            f"{_origin(metadata, 'SliceTimingCorrected')}: SliceTimingCorrected is {value!r}. "
            "Write true or false."
        )
    return word in ("true", "yes", "1", "1.0")


def slice_times(metadata: Metadata, repetition_time: float, notes: Notes | None = None) -> Array | None:
    """SliceTiming in seconds; None if it is absent or cannot be right."""
    notes = notes or Notes()
    try:
        slices = numbers(metadata, "SliceTiming")
    except InputError:
        notes.warn("SliceTiming is no list of numbers, and was not used")
        return None
    if slices is None or (slices.min() >= 0 and slices.max() <= repetition_time):
        return slices
    outside = (
        f"SliceTiming runs from {slices.min():g} to {slices.max():g}, outside the TR of {repetition_time:g} s"
    )
    if slices.min() >= 0 and 100 * repetition_time < slices.max() <= 1000 * repetition_time:
        notes.warn(f"{outside}: it was read as milliseconds")
        return slices / 1000
    notes.warn(f"{outside}: it was not used. Check both in the sidecars")
    return None


def _check_start(start: float, metadata: Metadata, repetition_time: float, notes: Notes) -> None:
    """Refuse a StartTime that is not in seconds, and warn of one that the other fields belie."""
    if abs(start) > _LONGEST_TR:
        raise InputError(f"{_origin(metadata, 'StartTime')}: StartTime is {start:g}. Give it in seconds.")
    if not 0 <= start <= repetition_time:
        notes.warn(
            f"StartTime is {start:g} s, outside the TR of {repetition_time:g} s. It was used, which is "
            "right only if the onsets do not count from the first volume; --start-time overrides"
        )
    elif start and is_corrected(metadata) is False:
        notes.warn(
            f"StartTime is {start:g} s, though SliceTimingCorrected is false. "
            "It was used; --start-time overrides"
        )


def _start_time(metadata: Metadata, repetition_time: float, notes: Notes) -> tuple[float, str]:
    """The time within a volume that its data refer to, and how that was found."""
    if (start := number(metadata, "StartTime")) is not None:
        _check_start(start, metadata, repetition_time, notes)
        return start, f"StartTime in {_origin(metadata, 'StartTime').name}"
    if not is_corrected(metadata):
        return 0.0, "no StartTime, not slice-time corrected"
    if (slices := slice_times(metadata, repetition_time)) is not None:
        middle = float(slices.min() + slices.max()) / 2
        source = "the middle of SliceTiming"
    else:
        delay = number(metadata, "DelayTime") or 0.0
        middle = (number(metadata, "AcquisitionDuration") or repetition_time - delay) / 2
        source = "the middle of the acquisition"
        if not 0 < middle <= repetition_time / 2:
            # Some scanners give the length of the whole run as AcquisitionDuration.
            middle, source, delay = repetition_time / 2, "half the TR", 0.0
        if delay:
            source += f", less DelayTime {delay:g} s"
    notes.warn(f"slice-time corrected without StartTime: took {middle:g} s, {source}; --start-time overrides")
    return middle, source


def read_timing(metadata: Metadata, header: Recording, start_time: float | None, notes: Notes) -> Timing:
    """A run's timing from its sidecars, checked against its header. `start_time` overrides theirs."""
    starts = numbers(metadata, "VolumeTiming")
    repetition_time = number(metadata, "RepetitionTime")
    if (listed := numbers(metadata, "RepetitionTime")) is not None and np.ptp(listed) > 0:
        raise InputError(
            f"{_origin(metadata, 'RepetitionTime')}: RepetitionTime has several values. "
            "Give one, or the volumes' times as VolumeTiming."
        )
    key = "RepetitionTime" if starts is None else "VolumeTiming"
    if repetition_time is None and (frequency := number(metadata, "SamplingFrequency")):
        repetition_time, key = 1 / frequency, "SamplingFrequency"
    if starts is not None:
        if len(starts) != header.n_volumes or not (np.diff(starts) > 0).all():
            raise InputError(
                f"{_origin(metadata, key)}: VolumeTiming has {len(starts)} values; it needs one, increasing, "
                f"for each of the {header.n_volumes} volumes of {header.paths[0]}."
            )
        spacing = float(np.median(np.diff(starts)))
        if repetition_time is not None and abs(spacing - repetition_time) > 0.01 * spacing:
            notes.warn(
                f"RepetitionTime is {repetition_time:g} s, but VolumeTiming, which was used, "
                f"puts volumes {spacing:g} s apart"
            )
        repetition_time = spacing
    elif repetition_time is None:
        raise InputError(
            f"{header.paths[0]}: no sidecar gives its RepetitionTime. Add it, in seconds, to its JSON file."
        )
    if not 0 < repetition_time <= _LONGEST_TR:
        raise InputError(
            f"{_origin(metadata, key)}: {key} puts volumes {repetition_time:g} s apart. "
            + ("Give it in seconds, not milliseconds." if repetition_time > 0 else "Give a positive time.")
        )
    if starts is None:
        starts = np.arange(header.n_volumes) * repetition_time
        in_header = header.repetition_time
        if in_header is not None and abs(in_header - repetition_time) > 1e-3 * repetition_time:
            notes.warn(
                f"the header's TR is {in_header:g}; "
                f"the sidecar's RepetitionTime of {repetition_time:g} s was used"
            )
    slice_times(metadata, repetition_time, notes)
    if start_time is not None:
        return Timing(repetition_time, starts, start_time, "--start-time")
    start_time, source = _start_time(metadata, repetition_time, notes)
    return Timing(repetition_time, starts, start_time, source, number(metadata, "StartTime") is not None)
