"""The variance between inputs, by restricted maximum likelihood."""

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.higher_level.wls import Patterns

_TOLERANCE = 1e-6
_MOST_STEPS = 200


def _scoring_step(patterns: Patterns, active: Array, effects: Array, totals: Array) -> Array:
    """The REML score over its expected information: (E'R^2E - tr R) / tr R^2."""
    weights = 1 / totals
    inverse = patterns.inverse(weights, active)
    weighted = patterns.residuals(inverse, weights, effects) * weights
    squared = weights * weights
    leverage = inverse @ patterns.gram(squared)
    trace = weights.sum(axis=0) - np.einsum("vii->v", leverage)
    information = (
        squared.sum(axis=0)
        - 2 * np.einsum("vij,vij->v", inverse, patterns.gram(squared * weights))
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
    residuals = patterns.residuals(patterns.inverse(present, active), present, effects) * present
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
