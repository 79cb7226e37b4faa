"""Which stimulus durations count as one: those within a tenth of each other."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np


def _groups(durations: Iterable[float], owners: Mapping[float, set[Any]]) -> list[list[float]]:
    """Sort durations into groups within a tenth of their shortest. Two that share an owner stay apart."""
    groups: list[list[float]] = []
    for duration in sorted(durations):
        last = groups[-1] if groups else []
        is_told_apart = owners and any(owners[duration] & owners[member] for member in last)
        if last and duration <= 1.1 * last[0] + 1e-9 and not is_told_apart:
            last.append(duration)
        else:
            groups.append([duration])
    return groups


def _intended(group: Sequence[float]) -> float:
    """The duration that a group of logged ones stands for."""
    return float(f"{np.median(group):.2g}" if np.ptp(group) else group[0])


def nominal_durations(durations: Sequence[float]) -> dict[float, float]:
    """Map one subject's logged durations to the intended ones."""
    nominal = {}
    for group in _groups(durations, owners={}):
        nominal.update(dict.fromkeys(group, _intended(group)))
    return nominal


def shared_durations(owners: Mapping[float, set[Any]]) -> dict[float, float]:
    """Map the subjects' durations to the study's. `owners` has the subjects that use each duration.

    Two durations that one subject's analysis told apart stay apart.
    """
    groups = _groups(list(owners), owners)
    rounded = [_intended(group) for group in groups]
    shared = {}
    for group, intended in zip(groups, rounded):
        # Rounding must not give two groups the same name.
        shared.update(dict.fromkeys(group, intended if rounded.count(intended) == 1 else group[0]))
    return shared
