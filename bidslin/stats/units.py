"""Effect sizes in units that can be compared: percent signal change and partial R squared."""

from collections.abc import Sequence

import numpy as np

from bidslin.errors import InputError
from bidslin.stats.blocks import Array


def contrast_scale(weights: Sequence[float] | Array) -> float:
    """The sum of the positive weights, or minus the sum of the negative ones if none is positive."""
    values = np.asarray(weights, dtype=float)
    return float(values[values > 0].sum() or -values.sum())


def percent_signal_change(
    effect: Array | float, *, baseline: Array | float, height: float = 1.0, weights: Sequence[float] = (1.0,)
) -> Array:
    """Convert a contrast estimate, from any package, to percent of the baseline.

    Parameters
    ----------
    effect : array
        The contrast estimate: SPM's con image, FSL's cope.
    baseline : array or float
        The mean of the data as modelled: a map, or about 100 for SPM and 10,000 for FSL.
    height : float
        The regressor's peak for one isolated event, or its plateau for a long block.
    weights : sequence of float
        The contrast's weights, over all runs that it spans.

    Returns
    -------
    array
        0 where the baseline is not positive.

    Examples
    --------
    An FSL cope of [1, -1], for events whose regressor peaks at 0.4:

    >>> from bidslin.stats import percent_signal_change
    >>> print(f"{percent_signal_change(250.0, baseline=10_000, height=0.4, weights=[1, -1]):.2f}")
    1.00
    """
    scale = contrast_scale(weights)
    if not scale or height <= 0:
        raise InputError("Percent change needs a weight that is not zero, and a positive height.")
    baseline = np.asarray(baseline, dtype=float)
    return 100 * height / scale * np.asarray(effect) / np.where(baseline > 0, baseline, np.inf)


def margin_in_percent(margin: Array, effect: Array, percent: Array) -> Array:
    """Rescale half-widths of confidence intervals from the effect's units to percent signal change.

    `effect` and `percent` hold the same estimates in the two units. One factor, the ratio of their norms,
    serves all, as a single estimate's ratio is undefined where it is 0.
    """
    return margin * (np.linalg.norm(percent) / np.linalg.norm(effect))


def partial_r_square(f: Array | float, numerator_dof: float, dof: Array | float) -> Array:
    """The share of the otherwise unexplained variance that the columns of an F test explain.

    Parameters
    ----------
    f : float or array
        F, or the square of t.
    numerator_dof : float
        The number of independent rows of the contrast.
    dof : float or array
        The degrees of freedom of the denominator.

    Returns
    -------
    array
        From 0 to 1.

    Examples
    --------
    >>> from bidslin.stats import partial_r_square
    >>> print(partial_r_square(10.0, numerator_dof=2, dof=60))
    0.25
    """
    explained = np.asarray(f) * numerator_dof / dof
    return explained / (1 + explained)
