"""Mixed effects and least squares for groups of inputs that differ in spread."""

from dataclasses import replace

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.higher_level.between import (
    LEAST_SHARE_OF_INPUT_VARIANCE,
    BetweenVariance,
    estimate_in_groups,
)
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.mixed import Combination, Combiner
from bidslin.stats.higher_level.moderation import moderate, smoothed_dof
from bidslin.stats.higher_level.standard_errors import GroupScale, GroupsError, StandardError, WeightedFit
from bidslin.stats.higher_level.variance_groups import variance_groups
from bidslin.stats.space import Space
from bidslin.stats.variances import mean_log


def _usual_factors(found: dict[str, Array]) -> Array:
    """Factors (groups, features) that bring the groups' variances to their mean ratio over the image."""
    variances = found["scale"] / np.maximum(found["weight"], 1e-100)
    pooled = (variances * found["dof"]).sum(axis=0) / np.maximum(found["dof"].sum(axis=0), 1e-9)
    is_known = (found["dof"] > 0.5) & (variances > 0)
    # Logarithms keep a noisy group from shrinking its own ratio through the pooled variance.
    logs = np.log(np.where(is_known, variances, 1) / np.where(is_known, pooled, 1))
    dof = np.where(is_known, found["dof"], 1)
    count = np.maximum(is_known.sum(axis=1), 1)
    # A mean of logarithms falls short of the logarithm of the mean by a known amount.
    unbiased = ((logs - mean_log(dof)) * is_known).sum(axis=1) / count
    usual = np.exp(unbiased + mean_log(np.maximum((dof * is_known).sum(axis=1), 0.5)))
    return usual[:, None] * found["weight"]


class UnequalCombiner(Combiner):
    """Fits one design, with a variance between inputs for each of their `labels`.

    Each group's variance is estimated, smoothed and moderated as a single one would be.
    """

    def __init__(
        self,
        inputs: Inputs,
        design: Array,
        method: str,
        labels: Array,
        *,
        sandwich: bool = False,
        moderated: bool = True,
        threads: int = 1,
    ) -> None:
        super().__init__(inputs, design, method, sandwich=sandwich, moderated=moderated, threads=threads)
        common = inputs.voxelwise.common_vectors() if inputs.voxelwise else None
        self._groups = variance_groups(labels, self._basis.vectors, common)
        self._of_groups: list[BetweenVariance] = []
        self._scales: list[GroupScale] = []
        self._dispersions: list[float] = []

    def _totals(self, variances: Array, span: slice) -> Array:
        totals = variances.copy()
        for group, between in zip(self._groups, self._of_groups):
            totals[group.rows] = between.totals(variances[group.rows], span)
        return totals

    def _residual_scales(self, span: slice) -> dict[str, Array]:
        """What the groups' residuals say of their variances: arrays (groups, features)."""
        effects, variances, input_dof, present = self._inputs.block(span)
        fit = self._weighted_fit(effects, variances, present, span)

        def sums(values: Array) -> Array:
            return np.array([values[group.rows].sum(axis=0) for group in self._groups])

        dof = np.maximum(sums(present - fit.leverages()), 0)
        return {
            "scale": sums(fit.squares) / np.maximum(dof, 1e-9),
            "dof": dof,
            "inflation": sums(1 / variances) / np.maximum(sums(fit.weights), 1e-100),
            "input_dof": sums(input_dof),
            "weight": sums(fit.weights) / np.maximum(sums(present), 1),
        }

    def _scale(self, number: int, found: dict[str, Array], space: Space | None) -> GroupScale:
        scale, dof, inflation, input_dof = (
            found[name][number] for name in ("scale", "dof", "inflation", "input_dof")
        )
        between = self._of_groups[number] if self._of_groups else None
        no_prior, one = np.zeros(len(dof)), np.ones(len(dof))
        if between is None:
            return GroupScale(scale, dof, no_prior, _usual_factors(found)[number])
        if space is None or between.gain is None:
            least = LEAST_SHARE_OF_INPUT_VARIANCE / np.maximum(inflation, 1e-100)
            return GroupScale(np.maximum(scale, least), dof, no_prior, _usual_factors(found)[number])
        trusting = smoothed_dof(dof, between.gain, input_dof)
        if not self._moderated:
            return GroupScale(one, dof, np.maximum(trusting - dof, 0), one)
        resolution = max(between.smoothness, between.spacing)
        moderation = moderate(scale, inflation, dof, trusting, space=space, resolution=resolution)
        self._dispersions.append(moderation.dispersion)
        return GroupScale(moderation.factor, dof, np.maximum(moderation.dof - dof, 0), one)

    def _estimate_variances(self, space: Space | None, fwhm: float) -> None:
        inputs, basis, threads = self._inputs, self._basis, self._threads
        if self._method == "mixed":
            self._of_groups = estimate_in_groups(
                inputs, basis.vectors, self._groups, space, fwhm, cautious=self._moderated, threads=threads
            )
        if not self._sandwich:
            found = inputs.over_blocks(self._residual_scales, basis.rank, threads)
            self._scales = [self._scale(number, found, space) for number in range(len(self._groups))]

    def _model_error(self, fit: WeightedFit, input_dof: Array, span: slice) -> StandardError:
        members = [group.rows for group in self._groups]
        return GroupsError(fit, members, [scale.at(span) for scale in self._scales])

    def _finished(self, result: Combination, maps: dict[str, Array], space: Space | None) -> Combination:
        if not self._of_groups:
            return result
        sizes = [len(group.rows) for group in self._groups]
        variances = np.array([each.values for each in self._of_groups])
        result = replace(
            result,
            between_variance=np.average(variances, 0, sizes),
            group_variances=variances,
            smoothness=float(np.average([each.smoothness for each in self._of_groups], 0, sizes)),
        )
        if not self._dispersions:
            return result
        prior_dof = min(float(np.median(scale.prior_dof)) for scale in self._scales)
        return replace(result, prior_dof=prior_dof, dispersion=min(self._dispersions))
