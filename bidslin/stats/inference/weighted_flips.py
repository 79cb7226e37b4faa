"""The weighted t or F of a permutation test, under sign flips of the null model's residuals.

Weights come from the null model too, so they are the same for every flip, and a one-sample test is exact.
A flip leaves each subject its own variance, so groups need not share one (Winkler et al. 2014).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bidslin.stats.blocks import Array, Smoother, block_width, in_threads, join_blocks, sampled_spans, spans
from bidslin.stats.higher_level.between import BetweenVariance, estimate_between
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.wls import Patterns
from bidslin.stats.inference.arrangements import flip_signs
from bidslin.stats.inference.permutation import split_design
from bidslin.stats.space import Space

_FEWEST_FEATURES_FOR_SCALES = 200
_SCALE_PASSES = 4
_MOST_SCALE = 1e4
# The neighbours' residual variance counts as this many degrees of freedom.
_NEIGHBOURS_DOF = 16
_FLIPS_SMOOTHED_AT_ONCE = 4


def _null_variance(
    inputs: Inputs, nuisance: Array, space: Space | None, fwhm: float, threads: int
) -> tuple[BetweenVariance, Array]:
    """The variance between inputs that sets the weights, and its ratio to that within as estimated."""
    between = estimate_between(inputs, nuisance, space, fwhm, cautious=True, threads=threads)
    ratio = between.values / between.within
    if space is None or not fwhm:
        # The null model takes a feature's true effect for variance. With no neighbours to dilute it,
        # that would level the weights just where they count.
        typical = max(float(np.median(ratio)), 0.0)
        between = replace(between, values=np.minimum(between.values, typical * between.within))
    return between, ratio


class WeightedStatistic:
    """The weighted t (a vector of weights) or F (a matrix) of `inputs` that are present at every feature.

    `method` gives their variances, as in `Combiner`.

    Mixed effects also scale each input's variance by its residuals over the whole image, which allows for a
    subject that varies more than the rest. Given `variance_groups` (a label for each input), whole groups
    are scaled instead, and each group has its own residual variance in every flip. For a
    difference between two groups' means, that is a weighted Welch's t.

    Given a `space` and a `fwhm`, each flip's residual variance is moderated by that of its neighbours under
    the same flip, much as in the pseudo-t of Nichols and Holmes (2002). All flips are treated alike, so an
    exact test stays exact.

    With `sandwich`, other methods or few features, each feature has its own sandwich variance (HC2).
    """

    def __init__(
        self,
        inputs: Inputs,
        design: Array,
        weights: Array,
        subjects: Array,
        wanted: int,
        seed: int,
        *,
        method: str = "mixed",
        sandwich: bool = False,
        variance_groups: Sequence[str] = (),
        space: Space | None = None,
        fwhm: float = 0.0,
        threads: int = 1,
    ) -> None:
        self._inputs, self._method = inputs, method
        tested, self._nuisance = split_design(design, weights)
        self._vectors = np.hstack([self._nuisance, tested])
        self._residual_dof = len(design) - self._vectors.shape[1]
        self.n_rows = tested.shape[1]
        self.is_f = np.ndim(weights) == 2
        self.arrangements = flip_signs(subjects, wanted, seed)
        self._rescales = bool(self._nuisance.size) and len(set(subjects)) == len(subjects)
        self._between = None
        self._scales = np.ones((len(design), 1))
        is_image = inputs.effects.shape[1] >= _FEWEST_FEATURES_FOR_SCALES
        self.uses_sandwich = sandwich or method != "mixed" or not is_image
        self.uses_groups = len(set(variance_groups)) > 1 and not self.uses_sandwich
        # (groups, inputs): who belongs to which.
        self._members = (np.unique(variance_groups)[:, None] == np.array(variance_groups)).astype(float)
        self._smooth: Smoother | None = None
        if space is not None and fwhm > 0 and not self.uses_sandwich:
            self._smooth = space.smoother(fwhm)
        if method == "mixed":
            self._between, ratio = _null_variance(inputs, self._nuisance, space, fwhm, threads)
            if self.uses_groups:
                for _ in range(_SCALE_PASSES):
                    self._scales = self._scales * self._group_scales()
            elif is_image:
                self._scales = self._learn_scales(ratio)
        self.is_moderated = self._smooth is not None
        self.dof: float = self._residual_dof + _NEIGHBOURS_DOF * self.is_moderated

    def _effects_and_weights(self, span: slice) -> tuple[Array, Array]:
        effects, variances, _, _ = self._inputs.block(span)
        if self._method == "ols":
            return effects, np.ones_like(effects)
        totals = variances if self._between is None else self._between.totals(variances, span)
        return effects, 1 / (totals * self._scales)

    def _group_scales(self) -> Array:
        """For each input, its group's median squared null residual over what the weights expect.

        Scales from the whole design's residuals would favour the observed signs, and raise the error rate.
        """
        blocks = map(self._whitened, sampled_spans(self._inputs.effects.shape[1], 64, 64))
        ratios = []
        for residuals, columns in blocks:
            expected = self._members @ (1 - (columns[:, : self._nuisance.shape[1]] ** 2).sum(axis=1))
            # A group of one, with a column of its own, has no residual to learn from.
            seen = np.where(expected > 1e-6, self._members @ residuals**2, 1e-6)
            ratios.append(seen / np.maximum(expected, 1e-6))
        scales = np.median(np.hstack(ratios), axis=1, keepdims=True)
        return self._members.T @ np.clip(scales, 1 / _MOST_SCALE, _MOST_SCALE)

    def _learn_scales(self, ratio: Array) -> Array:
        """Each input's median squared residual over what its weight expects.

        An effect must not be taken for variance. So the whole design is removed, or, where the test is to
        stay exact, only features whose variance `ratio` is low are used.
        """
        design = self._vectors if self._nuisance.shape[1] else self._nuisance
        blocks = sampled_spans(len(ratio), 64, 64)
        sampled_ratio = np.concatenate([ratio[block] for block in blocks])
        is_quiet = sampled_ratio <= (np.inf if self._nuisance.size else np.median(sampled_ratio))
        sample = map(self._effects_and_weights, blocks)
        effects, unscaled = (np.hstack(parts)[:, is_quiet] for parts in zip(*sample))
        patterns = Patterns(design, np.ones(effects.shape, bool))
        scales = np.ones((len(effects), 1))
        for _ in range(_SCALE_PASSES):
            weights = unscaled / scales
            inverse = patterns.inverse(weights)
            seen = np.median(weights * patterns.residuals(inverse, weights, effects) ** 2, axis=1)
            expected = (1 - patterns.leverages(inverse, weights)).mean(axis=1)
            # An input with a column of its own has no residual to learn from.
            informative = (expected > 1e-6) & (seen > 0)
            if informative.any():
                scales[informative, 0] *= seen[informative] / expected[informative]
                scales[informative] /= np.median(scales[informative])
            scales = np.clip(scales, 1 / _MOST_SCALE, _MOST_SCALE)
        # Small differences are often just those of strong and weak responders. Only a nuisance needs them.
        least = 2.0 if self._nuisance.shape[1] else 4.0
        return np.where(np.abs(np.log(scales)) > np.log(least), scales, 1.0)

    def _whitened(self, span: slice) -> tuple[Array, Array]:
        """The weighted null residuals (inputs, features) and design (inputs, columns, features).

        The design is orthonormal, and its last columns are the tested ones.
        """
        effects, weights = self._effects_and_weights(span)
        roots = np.sqrt(weights)
        columns = roots[:, None] * self._vectors[..., None]
        residuals = roots * effects
        n_nuisance = self._nuisance.shape[1]
        # Gram-Schmidt, at all features at once.
        for k in range(columns.shape[1]):
            column, earlier = columns[:, k], columns[:, :k]
            column -= np.einsum("nkv,kv->nv", earlier, np.einsum("nkv,nv->kv", earlier, column))
            column /= np.sqrt(np.einsum("nv,nv->v", column, column))
            if k < n_nuisance:
                residuals -= column * np.einsum("nv,nv->v", column, residuals)
        return residuals, columns

    def _block(self, signs: Array, span: slice) -> Array:
        """The statistic and its variance, (2, flips, features)."""
        residuals, columns = self._whitened(span)
        plain = self._of_flips(signs, residuals, columns)
        if not self._rescales:
            return plain.astype(np.float32)
        # Removing a nuisance shrinks the residuals of inputs with leverage. Flipping them as they are is too
        # liberal beside a covariate, and restoring their size is so for a small noisy group. So the
        # larger statistic counts.
        leverage = (columns[:, : self._nuisance.shape[1]] ** 2).sum(axis=1)
        restored = self._of_flips(signs, residuals / np.sqrt(np.maximum(1 - leverage, 1e-6)), columns)
        is_flipped = np.abs(signs.sum(axis=1, keepdims=True)) < signs.shape[1]
        is_larger = np.abs(restored[0]) > np.abs(plain[0])
        return np.where(is_flipped & is_larger, restored, plain).astype(np.float32)

    def _shares(self, columns: Array) -> Array:
        """What each input's squared residual adds to the tested columns' variance, (inputs, features)."""
        tested = (columns[:, -self.n_rows :] ** 2).mean(axis=1)
        freedom = 1 - (columns**2).sum(axis=1)
        if self.uses_groups:
            tested, freedom = (self._members.T @ (self._members @ each) for each in (tested, freedom))
        return tested / np.maximum(freedom, 1e-6)

    def _of_flips(self, signs: Array, residuals: Array, columns: Array) -> Array:
        """The statistic of whitened residuals and its variance, (2, flips, features)."""

        def fit_flipped(values: Array) -> Array:
            """Coefficients (flips, columns, features), as one matrix product."""
            products = (columns * values[:, None]).reshape(len(values), -1)
            return (signs @ products).reshape(len(signs), columns.shape[1], -1)

        coefficients = fit_flipped(residuals)
        # The variance is sum(share * (flipped residual - its fit)^2), with the square multiplied out.
        if self.uses_sandwich or self.uses_groups:
            shares = self._shares(columns)
            total = (shares * residuals**2).sum(axis=0)
            gram = np.einsum("niv,njv->ijv", columns * shares[:, None], columns)
            partner = 2 * fit_flipped(shares * residuals) - np.einsum("ijv,bjv->biv", gram, coefficients)
            explained = np.einsum("bkv,bkv->bv", coefficients, partner)
        else:
            total = (residuals**2).sum(axis=0) / self._residual_dof
            explained = np.einsum("bkv,bkv->bv", coefficients, coefficients) / self._residual_dof
        variance = np.maximum(total - explained, 1e-12 * total + 1e-300)
        if self.is_f:
            return np.array([(coefficients[:, -self.n_rows :] ** 2).mean(axis=1) / variance, variance])
        return np.array([coefficients[:, -1] / np.sqrt(variance), variance])

    def _moderate(self, statistics: Array, variances: Array, flips: slice) -> None:
        """Change these flips' `statistics` to what they are under the moderated variance."""
        assert self._smooth is not None
        own = variances[flips]
        moderated = (self._residual_dof * own + _NEIGHBOURS_DOF * self._smooth(own)) / self.dof
        change = own / np.maximum(moderated, np.finfo(np.float32).tiny)
        statistics[flips] *= change if self.is_f else np.sqrt(change)

    def maps(self, batch: slice, threads: int = 1) -> Array:
        """The statistic under a batch of the sign flips, (flips, features)."""
        signs = self.arrangements.signs[batch].astype(float)
        width = block_width((len(signs) + len(self._vectors)) * self._vectors.shape[1], 2**17)
        n_features = self._inputs.effects.shape[1]
        if not self.is_moderated:
            return join_blocks(lambda span: self._block(signs, span)[0], n_features, width, threads)
        statistics, variances = join_blocks(partial(self._block, signs), n_features, width, threads)
        moderate = partial(self._moderate, statistics, variances)
        in_threads(moderate, spans(len(signs), _FLIPS_SMOOTHED_AT_ONCE), threads)
        return statistics
