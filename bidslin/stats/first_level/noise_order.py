"""The number of autoregressive lags that a noise model's name stands for."""

import math
import re

from bidslin import limits
from bidslin.errors import InputError


def noise_order(name: str, repetition_time: float, dof: int, shortest_run: int) -> int:
    """The number of lags of the noise model `name`: ols, auto, or ar1, ar2 and so on.

    `auto` spans 12 s with 2 to 12 lags, as far as the run has six degrees of freedom for each.
    """
    if name == "ols":
        return 0
    if name == "auto":
        wanted = min(max(math.ceil(12 / repetition_time), 2), 12)
        return max(1, min(wanted, dof // 6, shortest_run // 4))
    if not (match := re.fullmatch(r"ar([1-9]\d*)", name)):
        raise InputError(f"'{name}' is no noise model. Choose auto, ols, or ar1, ar2 and so on.")
    order = int(match[1])
    most = min(limits.NOISE_ORDER, max(1, min(dof, shortest_run) // 4))
    if order > most:
        raise InputError(
            f"noise model {name} has too many lags for {dof} degrees of freedom. Choose ar{most} or lower."
        )
    return order
