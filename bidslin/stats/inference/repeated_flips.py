"""The statistic of `repeated.py` under sign flips of whole subjects, for a permutation test.

The null model gives the weights and the residuals that are flipped. Each flip is then fitted, and divided by
its own sandwich, as the data are.
"""

from functools import partial

import numpy as np

from bidslin.stats.blocks import Array, block_width, join_blocks
from bidslin.stats.covariances import wald_statistic
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.nested import NestedFit
from bidslin.stats.higher_level.repeated import NestedModel
from bidslin.stats.higher_level.subject_sandwich import (
    Influence,
    balanced_dof,
    hotelling_f,
    leading_components,
    sandwich,
)
from bidslin.stats.inference.arrangements import flip_signs
from bidslin.stats.inference.permutation import split_design
from bidslin.stats.space import Space


class RepeatedStatistic:
    """The t (a vector of weights) or F (a matrix) of `inputs` that are present at every feature."""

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
        space: Space | None = None,
        fwhm: float = 0.0,
        threads: int = 1,
    ) -> None:
        tested, nuisance = split_design(design, weights)
        vectors = np.hstack([tested, nuisance])
        self._rows = np.eye(vectors.shape[1])[: tested.shape[1]]
        self._model = NestedModel(inputs, subjects, method, threads)
        self._model.estimate_variances(nuisance, space, fwhm)
        self._design = self._model.nesting.nest(vectors)
        self._n_tested = self._model.n_tested(vectors, self._rows)
        self.n_rows = len(self._rows) * self._n_tested
        self.dof = max(balanced_dof(self._model.nesting, vectors, self._rows) - self.n_rows + 1, 1.0)
        self.is_f = np.ndim(weights) == 2
        self.arrangements = flip_signs(subjects, wanted, seed)
        self._first_rows = np.unique(subjects, return_index=True)[1]

    def _null_model(self, span: slice) -> tuple[NestedFit, Array, Array]:
        """The whitened design, the contrast's units in it, and the null model's whitened residuals."""
        block = self._model.block(span)
        whitener = self._model.whitener(block, span)
        fit = NestedFit(self._design, whitener)
        units = fit.directions(self._rows).units
        whitened = whitener.whiten(block.effects)
        coefficients = fit.coefficients(whitened)
        coefficients -= np.einsum("rpv,rkv->pkv", units, np.einsum("rpv,pkv->rkv", units, coefficients))
        residuals = whitened - fit.fitted(coefficients)
        if self._n_tested < self._model.n_components:
            residuals = np.einsum("smkv,kcv->smcv", residuals, leading_components(residuals, self._n_tested))
        return fit, units, residuals

    def _block(self, signs: Array, span: slice) -> Array:
        fit, units, residuals = self._null_model(span)
        influence = Influence(fit, units)

        def flipped_sum(values: Array) -> Array:
            return np.tensordot(signs, values, 1)

        coefficients = flipped_sum(np.einsum("smpv,smkv->spkv", fit.columns, residuals))
        values = np.einsum("rpv,fpkv->rkfv", units, coefficients).reshape(self.n_rows, len(signs), -1)
        # A subject's share is its flipped one less that of the fit. The sandwich's square is multiplied out.
        shares = influence.shares(residuals)
        partner = np.einsum("prqtv,fpkv->frkqtv", influence.crossed / 2, coefficients)
        partner -= flipped_sum(np.einsum("srkv,sqtv->srkqtv", shares, influence.overlap))
        half = np.einsum("frkqtv,fqlv->rktlfv", partner, coefficients).reshape(self.n_rows, *values.shape)
        covariance = sandwich(shares)[:, :, None] + half + half.swapaxes(0, 1)
        wald = wald_statistic(values, covariance)
        if self.is_f:
            return hotelling_f(wald, self.n_rows, self.dof + self.n_rows - 1)[0].astype(np.float32)
        return (np.sign(values[0]) * np.sqrt(wald)).astype(np.float32)

    def maps(self, batch: slice, threads: int = 1) -> Array:
        """The statistic under a batch of the sign flips, (flips, features)."""
        signs = self.arrangements.signs[batch][:, self._first_rows].astype(float)
        rank = self._design.shape[2]
        width = min(self._model.width(rank), block_width(len(signs) * self.n_rows**2 * rank, 2**17))
        return join_blocks(partial(self._block, signs), self._model.n_features, width, threads)
