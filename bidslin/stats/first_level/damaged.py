"""Volumes that hold no usable image: empty, not finite, or wildly unlike the rest of their run."""

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.first_level.quality import bright_start, lacks_baseline

NOT_FINITE, EMPTY, PARTLY_MISSING, WILD = "not finite", "nearly empty", "partly missing", "wildly off"

# As shares of the image's intensity. Head motion and responses stay well below both.
_WILD_DISTANCE = 0.25
_JUMP = 0.1
_LONGEST_JUMP = 3
# Holes cost their volume if they are large and rare. Otherwise it is cheaper to lose their features.
_HOLE_SHARE, _HOLE_FEATURES, _VOLUMES_WITH_HOLES = 0.02, 8, 0.1


def _dark(values: Array) -> Array:
    """Which of (volumes, features) have less than half of the run's usual intensity."""
    brightness = values.mean(axis=1)
    magnitude = np.abs(values).mean(axis=1)
    usual, high = np.quantile(brightness, [0.5, 0.9])
    # Data without a baseline have no intensity to fall short of.
    if usual < 0.6 * np.median(magnitude):
        return np.zeros(len(values), bool)
    if high > 5 * usual:
        # If most volumes are mere noise, the few bright ones are the images.
        dim = values[brightness <= usual]
        if dim.min() >= 0 and np.abs(dim - np.median(dim, axis=0)).mean() > 0.3 * usual:
            usual = high
    return (brightness < 0.5 * usual) & (brightness > 0.9 * magnitude)


def _stretches(flags: Array) -> Array:
    """The start and stop (stretches, 2) of each stretch of consecutive true `flags`."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _far_off(values: Array, typical: Array) -> Array:
    """Which volumes lie far from the `typical` image, in stretches that begin and end abruptly."""
    distance = np.abs(values - typical).mean(axis=1)
    usual = np.median(distance)
    level = np.abs(typical).mean()
    has_baseline = level > 2 * usual and not lacks_baseline(typical)
    limit = max(_WILD_DISTANCE * level, (5 if has_baseline else 20) * usual)
    steps = np.abs(np.diff(values, axis=0)).mean(axis=1)
    abrupt = np.concatenate([[True], steps > 0.8 * limit, [True]])
    far = np.zeros(len(values), bool)
    for start, stop in _stretches(distance > limit):
        # However strong, a response rises and falls over several volumes.
        far[start:stop] = abrupt[start] and abrupt[stop]
    if has_baseline:
        far |= distance > max(limit, level)
        far |= _brief_jumps(np.median(values - typical, axis=1) / level)
    return far


def _brief_jumps(shifts: Array) -> Array:
    """Which volumes jump in intensity, a few in a row, while those on both sides stay as they were."""
    limit = max(_JUMP, 10 * np.median(np.abs(np.diff(shifts))))
    calm = np.concatenate([[True], np.abs(shifts) < 0.3 * limit, [True]])
    jumping = np.zeros(len(shifts), bool)
    for start, stop in _stretches(np.abs(shifts) > limit):
        jumping[start:stop] = stop - start <= _LONGEST_JUMP and calm[start] and calm[stop + 1]
    return jumping


def _with_holes(values: Array, finite: Array, typical: Array) -> Array:
    """Which volumes lack a part of the image, such as a slice that is dark or not finite."""
    steady = typical > 10 * np.median(np.abs(values - typical), axis=0)
    steady &= typical > 0.5 * typical.mean()  # the dim background is often rounded to zero
    missing = (~finite | ((np.abs(values) < 0.2 * typical) & steady)).sum(axis=1)
    holed = missing >= max(_HOLE_SHARE * values.shape[1], _HOLE_FEATURES)
    return holed & (holed.mean() <= _VOLUMES_WITH_HOLES)


def damaged_volumes(sample: Array) -> dict[int, str]:
    """The volumes of a run that cannot be used, each with its cause, from a sample (volumes, features)."""
    finite = np.isfinite(sample)
    # What is never finite, or always zero, lies outside the image.
    inside = (finite & (sample != 0)).any(axis=0)
    if not inside.any():
        return {}
    finite = finite[:, inside]
    values = np.where(finite, sample[:, inside], 0).astype(float)
    causes = np.full(len(values), "", object)
    causes[~values.any(axis=1)] = EMPTY
    n_finite = finite.sum(axis=1)
    causes[n_finite < 0.5 * np.quantile(n_finite, 0.9)] = NOT_FINITE
    causes[n_finite == 0] = NOT_FINITE
    rest = np.flatnonzero(causes == "")
    if len(rest):
        causes[rest[_dark(values[rest])]] = EMPTY
    rest = np.flatnonzero(causes == "")
    if len(rest) >= 5:
        mostly_finite = finite[rest].mean(axis=0) > 0.5
        values, finite = values[rest][:, mostly_finite], finite[rest][:, mostly_finite]
        if mostly_finite.any():
            typical = np.median(values, axis=0)
            values = np.where(finite, values, typical)
            far = _far_off(values, typical)
            # First volumes before the steady state are up to a few times as bright, and are no damage.
            brightness = values.mean(axis=1)
            for index in range(bright_start(brightness)):
                far[index] &= rest[index] != index or brightness[index] > 4 * np.median(brightness)
            causes[rest[_with_holes(values, finite, typical)]] = PARTLY_MISSING
            causes[rest[far]] = WILD
    return {volume: cause for volume, cause in enumerate(causes) if cause}
