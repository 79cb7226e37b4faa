"""The variance between inputs over a whole image (Worsley et al. 2002; Li et al. 2011, appendix S1)."""

from dataclasses import dataclass, replace

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.reml import between_variance
from bidslin.stats.higher_level.wls import Patterns
from bidslin.stats.space import Space, data_fwhm, pooling_gain

_SMOOTHNESS_ROWS = 12
LEAST_SHARE_OF_INPUT_VARIANCE = 0.25


@dataclass(frozen=True)
class BetweenVariance:
    """The variance between inputs: its `values` at each feature, and how they were smoothed.

    Smoothed values may be negative, since clipping would bias them. `within` is the inputs' typical variance,
    and each keeps `least_share` of its own. Only smoothing gives the rest: the `gain` in degrees of freedom,
    the residuals' `smoothness` (FWHM), and the `spacing`.
    """

    values: Array
    within: Array
    least_share: Array
    gain: float | None = None
    smoothness: float = 0.0
    spacing: float = 0.0

    def totals(self, variances: Array, span: slice) -> Array:
        """The whole variance of each input, from its own `variances` at these features."""
        return np.maximum(variances + self.values[span], self.least_share[span] * variances)

    def capped_at_median(self) -> "BetweenVariance":
        """A copy whose ratio to the variance within is nowhere above the image's median."""
        typical = max(float(np.median(self.values / self.within)), 0.0)
        return replace(self, values=np.minimum(self.values, typical * self.within))


def _mean_variance(variances: Array, dof: Array, present: Array) -> Array:
    """The mean of the variances that are present, weighted by their degrees of freedom."""
    return (np.where(present, variances, 0) * dof).sum(axis=0) / np.maximum(dof.sum(axis=0), 1e-100)


def _components(inputs: Inputs, vectors: Array, span: slice, smoothed: bool) -> dict[str, Array]:
    """One block's REML estimate, and what is needed to smooth it."""
    effects, variances, dof, present = inputs.block(span)
    patterns = Patterns(vectors, present)
    between = between_variance(patterns, effects, variances, allow_negative=smoothed)
    parts = {"between": between, "harmonic": patterns.count / np.maximum((1 / variances).sum(axis=0), 1e-100)}
    if smoothed:
        weights = 1 / (variances + np.maximum(between, 0))
        standard = patterns.residuals(patterns.inverse(weights), weights, effects) * np.sqrt(weights)
        parts["mean"] = _mean_variance(variances, dof, present)
        parts["information"] = patterns.residual_dof
        parts["sample"] = standard[:_SMOOTHNESS_ROWS].astype(np.float32)
    return parts


def estimate_between(
    inputs: Inputs, vectors: Array, space: Space | None, fwhm: float, *, cautious: bool, threads: int
) -> BetweenVariance:
    """Estimate the variance between inputs by REML, under the orthonormal design `vectors`.

    Given a space, its ratio to the inputs' own variance is then smoothed by `fwhm` (Worsley et al. 2002).

    If `cautious`, that own variance is the harmonic mean, which one imprecise input cannot sway. And no input
    loses a larger share of its variance than the mean input does: a negative variance that is small for most
    can wipe out that of a precise one, which then decides the result.
    """
    smoothed = space is not None and fwhm > 0
    parts = inputs.over_blocks(
        lambda span: _components(inputs, vectors, span, smoothed), vectors.shape[1], threads
    )
    if space is None or not smoothed:
        return BetweenVariance(parts["between"], parts["harmonic"], np.ones(len(parts["between"])))
    information = parts["information"]
    within = parts["harmonic" if cautious else "mean"]
    ratio = parts["between"] / np.where(information > 0, within, np.inf)
    pooled, weight = space.smoother(fwhm)(np.array([ratio * information, information]))
    between = pooled / np.maximum(weight, 1e-12) * within
    least_share = np.full(len(between), LEAST_SHARE_OF_INPUT_VARIANCE)
    if cautious:
        least_share = np.clip(1 + between / np.maximum(parts["mean"], 1e-100), least_share, 1)
    smoothness, spacing = data_fwhm(parts["sample"], space)
    return BetweenVariance(
        between, within, least_share, pooling_gain(space, fwhm, smoothness), smoothness, spacing
    )
