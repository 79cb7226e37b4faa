"""F contrasts that are handed on: the effects of their rows, and the response that these describe."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.first_level.responses import Response

_SPACING = 2.0
# Derivative bases have died away by then.
_LONGEST_SMOOTH_RESPONSE = 24.0


@dataclass(frozen=True)
class Curves:
    """The response to one event, (times, functions), for a coefficient of 1 on each basis function."""

    times: Array
    values: Array

    @classmethod
    def of_basis(cls, basis: Sequence[Response], mixing: Array, duration: float) -> "Curves":
        """Sample the response to an event of this duration: an FIR's at its volumes, others every 2 s."""
        is_fir = bool(basis[0].lead)
        length = max(response.length for response in basis)
        if not basis[-1].share and not basis[0].suffix:
            length = min(length, _LONGEST_SMOOTH_RESPONSE)
        spacing = basis[0].lead if is_fir else min(_SPACING, length / (len(basis) + 1))
        times = np.arange(0, length + duration + spacing / 2, spacing)
        values = np.array([response.at(times, duration) for response in basis]).T @ mixing
        # An FIR says nothing of the times that its delays leave out.
        is_modelled = np.abs(values).max(axis=1) > 1e-9 if is_fir else np.ones(len(times), bool)
        return cls(times[is_modelled], values[is_modelled])

    @classmethod
    def mean(cls, members: Sequence["Curves"]) -> "Curves":
        """The mean of curves that differ a little, as runs' typical durations do, at the longest's times."""
        times = max((curves.times for curves in members), key=len)
        total = np.zeros((len(times), members[0].values.shape[1]))
        for curves in members:
            is_within = (times > curves.times[0] - 1e-6) & (times < curves.times[-1] + 1e-6)
            for summed, values in zip(total.T, curves.values.T):
                summed += np.interp(times, curves.times, values) * is_within
        return cls(times, total / len(members))

    def over(self, divisor: float) -> "Curves":
        """The same curves, divided by a number."""
        return Curves(self.times, self.values / divisor)


@dataclass(frozen=True)
class Joint:
    """Effects that are tested together, by name, and their `curves` if they are one response's basis."""

    effects: tuple[str, ...]
    curves: Curves | None = None
