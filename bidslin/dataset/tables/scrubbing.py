"""One rule for scrubbing all of a study's runs.

fMRIPrep flags the volumes above two thresholds that its tables do not state, and writes no flag column for
a run without such a volume. So the rule is worked out from all the tables together.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidslin.stats.blocks import Array

# fMRIPrep's defaults: framewise displacement in mm, and standardised DVARS.
USUAL_LIMITS = (0.5, 1.5)


@dataclass(frozen=True)
class Movement:
    """A run's `measures` (2, volumes) of FD and DVARS, 0 where unknown, and which volumes are `flagged`."""

    measures: Array
    flagged: Array

    @property
    def highest_kept(self) -> Array:
        """The highest FD and DVARS among the volumes that are not flagged."""
        return self.measures[:, ~self.flagged].max(axis=1, initial=0)

    def above(self, limits: Sequence[float] | Array) -> Array:
        """A mask of the volumes that exceed either limit."""
        return (self.measures[0] > limits[0]) | (self.measures[1] > limits[1])

    def is_explained_by(self, limits: Array) -> bool:
        """Whether every flagged volume exceeds one of the limits."""
        return bool(self.above(limits)[self.flagged].all())

    def lowest_flagged(self) -> Array:
        """The lowest FD, and the lowest DVARS, for which a volume was flagged; infinite if none was."""
        lowest = np.full(2, np.inf)
        highest_kept = self.highest_kept
        for values in self.measures[:, self.flagged].T:
            # A volume that stands out in both measures is put down to the more extreme one.
            excess = np.where(values > highest_kept, values / USUAL_LIMITS, 0)
            cause = int(excess.argmax())
            lowest[cause] = min(lowest[cause], values[cause])
        return lowest


@dataclass(frozen=True)
class ScrubRule:
    """The `limits` of FD and DVARS above which volumes are scrubbed; None to follow the stored flags.

    `doubt` is a warning about the rule.
    """

    limits: tuple[float, float] | None
    uses_dvars: bool = True
    doubt: str = ""

    @property
    def criterion(self) -> str:
        """What volumes are scrubbed for, in the words of the methods text."""
        if self.limits is None:
            return "being flagged as motion outliers in preprocessing"
        words = f"a framewise displacement above {self.limits[0]:g} mm"
        if self.uses_dvars:
            words += f" or a standardised DVARS above {self.limits[1]:g}"
        return words


def _plainest(low: float, high: float, usual: float) -> float:
    """A threshold from `low` up to, but without, `high`: the usual one, or else one with few digits."""
    if low <= usual < high:
        return usual
    for digits in range(1, 7):
        # Stay as near to the usual threshold as the bounds allow.
        if low > usual:
            candidate = math.ceil(low * 10**digits) / 10**digits
        else:
            candidate = (math.ceil(high * 10**digits) - 1) / 10**digits
        if low <= candidate < high:
            return candidate
    return low


def _strictest_limits(runs: Sequence[Movement]) -> tuple[float, float]:
    """Thresholds under which every flagged volume stays flagged."""
    highs = np.min([run.lowest_flagged() for run in runs], axis=0)
    kept = np.array([run.highest_kept for run in runs])
    lows = np.where(kept < highs, kept, 0).max(axis=0)
    displacement = _plainest(float(lows[0]), float(highs[0]), USUAL_LIMITS[0])
    dvars = _plainest(float(lows[1]), float(highs[1]), USUAL_LIMITS[1])
    return displacement, dvars


def scrub_rule(runs: Sequence[Movement]) -> ScrubRule:
    """The rule for all these runs: their stored flags if those agree, or else common thresholds."""
    uses_dvars = any(run.measures[1].any() for run in runs)
    if not any(run.flagged.any() for run in runs):
        return ScrubRule(USUAL_LIMITS, uses_dvars)
    highest_kept = np.max([run.highest_kept for run in runs], axis=0)
    if all(run.is_explained_by(highest_kept) for run in runs):
        return ScrubRule(None)
    if all(run.is_explained_by(run.highest_kept) for run in runs):
        doubt = (
            "the runs' motion outliers were not all flagged by the same thresholds, "
            "so the strictest were used to scrub every run"
        )
        return ScrubRule(_strictest_limits(runs), uses_dvars, doubt)
    doubt = (
        "the stored motion outliers follow no threshold of framewise displacement or DVARS. They were "
        "scrubbed as they are, and nothing in a run without any: check that one rule made them all"
    )
    return ScrubRule(None, doubt=doubt)
