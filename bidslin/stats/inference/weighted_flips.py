"""The weighted t or F of a permutation test, under sign flips of the null model's residuals.

Weights come from the null model too, so they are the same for every flip, and a one-sample test is exact.
A flip leaves each subject its own variance, so groups need not share one (Winkler et al. 2014).
"""

from functools import partial

import numpy as np

from bidslin.stats.blocks import Array, block_width, join_blocks, sampled_spans
from bidslin.stats.higher_level.between import estimate_between
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.wls import Patterns
from bidslin.stats.inference.arrangements import flip_signs
from bidslin.stats.inference.permutation import split_design
from bidslin.stats.space import Space

_FEWEST_FEATURES_FOR_SCALES = 200
_SCALE_PASSES = 4
_MOST_SCALE = 1e4


class WeightedStatistic:
    """The weighted t (a vector of weights) or F (a matrix) of `inputs` that are present at every feature.

    `method` gives their variances, as in `Combiner`.

    Mixed effects also scale each input's variance by its residuals over the whole image, which allows for a
    group, or a subject, that varies more than the rest. With `sandwich`, and wherever that scaling is not
    done, each feature is studentised by its own sandwich variance (HC2) instead.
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
        space: Space | None = None,
        fwhm: float = 0.0,
        threads: int = 1,
    ) -> None:
        self._inputs, self._method = inputs, method
        tested, self._nuisance = split_design(design, weights)
        self._vectors = np.hstack([self._nuisance, tested])
        self.dof: float = len(design) - self._vectors.shape[1]
        self.n_rows = tested.shape[1]
        self.is_f = np.ndim(weights) == 2
        self.arrangements = flip_signs(subjects, wanted, seed)
        self._rescales = bool(self._nuisance.size) and len(set(subjects)) == len(subjects)
        self._between = None
        self._scales = np.ones((len(design), 1))
        self.uses_sandwich = True
        if method == "mixed":
            between = estimate_between(inputs, self._nuisance, space, fwhm, cautious=True, threads=threads)
            # The null model takes a true effect for variance, which would level the weights where they count.
            self._between = between.capped_at_median()
            if inputs.effects.shape[1] >= _FEWEST_FEATURES_FOR_SCALES:
                self._scales = self._learn_scales(between.values / between.within)
                self.uses_sandwich = sandwich

    def _effects_and_weights(self, span: slice) -> tuple[Array, Array]:
        effects, variances, _, _ = self._inputs.block(span)
        if self._method == "ols":
            return effects, np.ones_like(effects)
        totals = variances if self._between is None else self._between.totals(variances, span)
        return effects, 1 / (totals * self._scales)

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
        return np.where(is_flipped & (np.abs(restored) > np.abs(plain)), restored, plain).astype(np.float32)

    def _of_flips(self, signs: Array, residuals: Array, columns: Array) -> Array:
        """The statistic (flips, features) of whitened residuals."""

        def fit_flipped(values: Array) -> Array:
            """Coefficients (flips, columns, features), as one matrix product."""
            products = (columns * values[:, None]).reshape(len(values), -1)
            return (signs @ products).reshape(len(signs), columns.shape[1], -1)

        coefficients = fit_flipped(residuals)
        # The variance is sum(share * (flipped residual - its fit)^2), with the square multiplied out.
        if self.uses_sandwich:
            leverage = (columns**2).sum(axis=1)
            shares = (columns[:, -self.n_rows :] ** 2).mean(axis=1) / np.maximum(1 - leverage, 1e-6)
            total = (shares * residuals**2).sum(axis=0)
            gram = np.einsum("niv,njv->ijv", columns * shares[:, None], columns)
            partner = 2 * fit_flipped(shares * residuals) - np.einsum("ijv,bjv->biv", gram, coefficients)
            explained = np.einsum("bkv,bkv->bv", coefficients, partner)
        else:
            total = (residuals**2).sum(axis=0) / self.dof
            explained = np.einsum("bkv,bkv->bv", coefficients, coefficients) / self.dof
        variance = np.maximum(total - explained, 1e-12 * total + 1e-300)
        if self.is_f:
            return (coefficients[:, -self.n_rows :] ** 2).mean(axis=1) / variance
        return coefficients[:, -1] / np.sqrt(variance)

    def maps(self, batch: slice, threads: int = 1) -> Array:
        """The statistic under a batch of the sign flips, (flips, features)."""
        signs = self.arrangements.signs[batch].astype(float)
        width = block_width((len(signs) + len(self._vectors)) * self._vectors.shape[1], 2**17)
        return join_blocks(partial(self._block, signs), self._inputs.effects.shape[1], width, threads)
