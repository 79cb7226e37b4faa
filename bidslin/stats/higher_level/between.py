"""The variance between inputs over a whole image (Worsley et al. 2002; Li et al. 2011, appendix S1)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.variance_groups import VarianceGroup
from bidslin.stats.higher_level.wls import Patterns
from bidslin.stats.space import Space, data_fwhm, pooling_gain

Parts = dict[str, Array]
_TOLERANCE = 1e-6
_MOST_STEPS = 200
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


def _scoring_step(patterns: Patterns, active: Array, effects: Array, totals: Array) -> Array:
    """The REML score over its expected information: (E'R^2E - tr R) / tr R^2."""
    weights = 1 / totals
    inverse = patterns.inverse(weights, active)
    weighted = patterns.residuals(inverse, weights, effects, active) * weights
    squared = weights * weights
    leverage = inverse @ patterns.gram(squared, active)
    trace = weights.sum(axis=0) - np.einsum("vii->v", leverage)
    information = (
        squared.sum(axis=0)
        - 2 * np.einsum("vij,vij->v", inverse, patterns.gram(squared * weights, active))
        + np.einsum("vij,vji->v", leverage, leverage)
    )
    # tr(R)^2 / rank(R) is a lower bound that rounding cannot spoil.
    information = np.maximum(information, trace**2 / patterns.residual_dof[active] + 1e-300)
    return (np.einsum("nv,nv->v", weighted, weighted) - trace) / information


def between_variance(patterns: Patterns, effects: Array, variances: Array, allow_negative: bool) -> Array:
    """The REML variance between inputs (features,), from `effects` and `variances` (inputs, features).

    It is the fixed point of the EM iteration of Worsley et al. (2002), started at the OLS residual variance.

    EM climbs the likelihood from there in ever smaller steps. This goes the same way by Fisher scoring and
    secants, within a bracket, and so reaches the same optimum in a few steps. Missing inputs have infinite
    variance. A negative result stays above minus the smallest input variance.
    """
    result = np.zeros(effects.shape[1])
    active = np.flatnonzero(patterns.residual_dof > 0)
    effects, variances = effects[:, active], variances[:, active]
    present = patterns.present[:, active].astype(float)
    residuals = patterns.residuals(patterns.inverse(present, active), present, effects, active) * present
    smallest = variances.min(axis=0)
    floor = -0.99 * smallest * allow_negative
    guess = np.maximum((residuals**2).sum(axis=0) / patterns.residual_dof[active] - 0.99 * smallest, floor)
    below, above = np.full(len(active), -np.inf), np.full(len(active), np.inf)
    last_guess = last_step = np.full(len(active), np.nan)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        step = _scoring_step(patterns, active, effects, variances + guess)
        below, above = np.where(step > 0, guess, below), np.where(step < 0, guess, above)
        with np.errstate(divide="ignore", invalid="ignore"):
            gain = (guess - last_guess) / (last_step - step)
            move = step * np.where(gain > 0, np.minimum(gain, 10), 1)
            # The likelihood can have several peaks: short strides do not leap over the nearest.
            stride = guess + smallest
            proposal = np.maximum(guess + np.clip(move, -0.6 * stride, 1.5 * stride), floor)
            proposal = np.where((proposal < below) | (proposal > above), (below + above) / 2, proposal)
        result[active] = proposal
        going = np.abs(proposal - guess) > _TOLERANCE * stride
        last_guess, last_step, guess = guess[going], step[going], proposal[going]
        if not going.all():
            active, smallest, floor = active[going], smallest[going], floor[going]
            below, above = below[going], above[going]
            effects, variances = effects[:, going], variances[:, going]
    return result


def _components(patterns: Patterns, effects: Array, variances: Array, dof: Array, smoothed: bool) -> Parts:
    """One block's REML estimate, and what is needed to smooth it."""
    between = between_variance(patterns, effects, variances, allow_negative=smoothed)
    parts = {"between": between, "harmonic": patterns.count / np.maximum((1 / variances).sum(axis=0), 1e-100)}
    if smoothed:
        weights = 1 / (variances + np.maximum(between, 0))
        standard = patterns.residuals(patterns.inverse(weights), weights, effects) * np.sqrt(weights)
        weighted_sum = (np.where(patterns.present, variances, 0) * dof).sum(axis=0)
        parts["mean"] = weighted_sum / np.maximum(dof.sum(axis=0), 1e-100)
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

    def estimate(span: slice) -> Parts:
        effects, variances, dof, present = inputs.block(span)
        return _components(inputs.patterns(vectors, span, present), effects, variances, dof, smoothed)

    return _pooled(inputs.over_blocks(estimate, vectors.shape[1], threads), space, fwhm, cautious)


def estimate_in_groups(
    inputs: Inputs,
    vectors: Array,
    groups: Sequence[VarianceGroup],
    space: Space | None,
    fwhm: float,
    *,
    cautious: bool,
    threads: int,
) -> list[BetweenVariance]:
    """As `estimate_between`, for each group, from its residuals under the whole design."""
    smoothed = space is not None and fwhm > 0

    def estimate(span: slice) -> dict[tuple[int, str], Array]:
        effects, variances, dof, present = inputs.block(span)
        whole = inputs.patterns(vectors, span, present)
        # A very imprecise input must not spread its error through a covariate that the groups share.
        harmonic = whole.count / np.maximum((1 / variances).sum(axis=0), 1e-100)
        weights = 1 / (variances + harmonic)
        residuals = whole.residuals(whole.inverse(weights), weights, effects) * present
        found: dict[tuple[int, str], Array] = {}
        for number, group in enumerate(groups):
            rows, patterns = group.rows, Patterns(group.vectors, present[group.rows])
            parts = _components(
                patterns, group.correction * residuals[rows], variances[rows], dof[rows], smoothed
            )
            found |= {(number, name): part for name, part in parts.items()}
        return found

    by_group: list[Parts] = [{} for _ in groups]
    for (number, name), part in inputs.over_blocks(estimate, vectors.shape[1], threads).items():
        by_group[number][name] = part
    return [_pooled(parts, space, fwhm, cautious) for parts in by_group]


def _pooled(parts: Parts, space: Space | None, fwhm: float, cautious: bool) -> BetweenVariance:
    """Smooth the `_components` of a whole image."""
    if space is None or fwhm <= 0:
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
