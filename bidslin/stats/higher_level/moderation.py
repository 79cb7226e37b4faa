"""How far a smoothed variance can be trusted: the moderated t of Smyth (2004), for mixed effects.

The smoothed variance is a prior, worth so many degrees of freedom, and a voxel's own residuals are the data.
With none it is Hartung and Knapp's test; with all that smoothing could give, nearly that of Li et al. (2011).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bidslin.stats.blocks import Array
from bidslin.stats.higher_level.between import LEAST_SHARE_OF_INPUT_VARIANCE
from bidslin.stats.space import Space, width_for_gain
from bidslin.stats.variances import mean_log

# A neighbourhood so wide that a voxel's own error hardly enters its mean.
_NEIGHBOURS_WANTED = 50
_TAILS = (0.9, 0.99, 0.999)
_FEWEST_IN_A_TAIL = 5
_LEAST_DOF, _MOST_DOF = 0.5, 1e4


@dataclass(frozen=True)
class Moderation:
    """At each feature, the `factor` for variances and their `dof`. `prior_dof` is the typical prior's.

    `dispersion` is how much the inputs differ over the image, relative to what their own variances predict.
    """

    factor: Array
    dof: Array
    prior_dof: float
    dispersion: float


def smoothed_dof(residual_dof: Array, gain: float, input_dof: Array) -> Array:
    """What a smoothed variance is worth if the true ratio is the same all around (Worsley et al. 2002)."""
    ratio_dof = residual_dof * gain
    return ratio_dof * input_dof / np.maximum(ratio_dof + input_dof, 1e-100)


def _dof_of_tail(excess: float, level: float, dof: float) -> float:
    """The d for which the log of F(dof, d) has its quantile at `level` this far above its median."""

    def mismatch(log_prior: float) -> float:
        upper, median = special.fdtri(dof, np.exp(log_prior), [level, 0.5])
        return float(np.log(upper / median) - excess)

    least, most = np.log([_LEAST_DOF, _MOST_DOF])
    if mismatch(most) >= 0:
        return _MOST_DOF
    if mismatch(least) <= 0:
        return 0.0
    from scipy.optimize import brentq  # slow to import, and needed only for groups

    return float(np.exp(brentq(mismatch, least, most)))


def _dof_of_surroundings(ratios: Array, dof: Array, space: Space, resolution: float) -> float:
    """How many degrees of freedom the surroundings of a voxel are worth in predicting its variance ratio.

    A ratio over its surroundings' follows F(dof, that number). False positives come from its upper tail,
    where the variance changes abruptly or an input is an outlier, so the worst of a few quantiles counts.
    """
    known = (dof > 0.5) & (ratios > 0)
    if not known.any():
        return 0.0
    logs = np.zeros(len(dof))
    logs[known] = np.log(ratios[known]) - mean_log(dof[known])
    width = width_for_gain(_NEIGHBOURS_WANTED, resolution, space.dimension)
    summed, weight = space.smoother(width)(np.array([logs, known]))
    # A group that shares a covariate with others has fractions of a degree of freedom.
    whole = np.rint(dof).astype(int)
    is_common = known & (whole == np.bincount(whole[known]).argmax())
    common_dof = float(np.median(dof[is_common]))
    differences = (logs - summed / np.maximum(weight, 1e-12))[is_common]
    levels = [level for level in _TAILS if (1 - level) * len(differences) >= _FEWEST_IN_A_TAIL]
    excesses = np.quantile(differences, levels) - np.median(differences)
    return min((_dof_of_tail(*tail, common_dof) for tail in zip(excesses, levels)), default=0.0)


def moderate(
    scale: Array,
    inflation: Array,
    residual_dof: Array,
    trusting_dof: Array,
    *,
    space: Space,
    resolution: float,
) -> Moderation:
    """Shrink each feature's residual variance towards the smoothed one (Smyth 2004). Arrays are (features,).

    `scale` is the weighted mean square of the residuals, near 1 where the smoothed variance is right, and
    `inflation` is that variance over the fixed-effects one. `trusting_dof` is its `smoothed_dof`, and
    `resolution` is the distance between independent features.
    """
    by_surroundings = 0.0
    if resolution:
        by_surroundings = _dof_of_surroundings(scale * inflation, residual_dof, space, resolution)
    by_sampling = np.maximum(trusting_dof - residual_dof, 0)
    # The prior has both errors, and their variances add.
    prior = by_sampling * by_surroundings / np.maximum(by_sampling + by_surroundings, 1e-100)
    dof = prior + residual_dof
    factor = (prior + residual_dof * scale) / np.maximum(dof, 1e-100)
    # However well the inputs agree, the result is not much more certain than their own variances allow.
    factor = np.maximum(factor, LEAST_SHARE_OF_INPUT_VARIANCE / np.maximum(inflation, 1e-100))
    fitted = residual_dof > 0
    if not fitted.any():
        return Moderation(factor, dof, 0.0, 1.0)
    return Moderation(
        factor, dof, float(np.median(prior[fitted])), float(np.mean((scale * inflation)[fitted]))
    )
