"""The sandwich covariance over subjects, with corrections for having few of them.

It holds whatever the covariance within a subject really is (Guillaume et al. 2014). Residuals are corrected
for their leverage, which is the CR2 of Bell and McCaffrey (2002) on whitened data. Tests are approximate
Hotelling tests with Satterthwaite's degrees of freedom (Pustejovsky and Tipton 2018). For one sample with
equal weights they are exactly the t test, and Hotelling's.
"""

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.higher_level.contraction import contract
from bidslin.stats.higher_level.nested import NestedFit, Nesting, Whitener

_MOST_TERMS = 60
_TOLERANCE = 5e-5
# Where less of a contrast's variance can be seen in the residuals, one subject alone decides a part of it.
_LEAST_SEEN = 0.95


def _corrected_for_leverage(fit: NestedFit, term: Array) -> Array:
    """(I - H)^(-1/2) times `term`, for each subject's block H of the hat matrix."""
    if term.shape[1] == 1:
        left = 1 - fit.apply_hat_blocks(np.ones_like(term))
        return term / np.sqrt(np.where(left > 1e-10, left, np.inf))
    # The binomial series needs products only, and few of them unless a subject's leverage is high.
    total = term.copy()
    size = last = max(term.max(), -term.min())
    for power in range(1, _MOST_TERMS):
        term = fit.apply_hat_blocks(term)
        term *= 1 - 0.5 / power
        total += term
        # The terms shrink about geometrically, which tells how much is still to come.
        newest = max(term.max(), -term.min())
        if newest**2 <= _TOLERANCE * size * (last - newest):
            break
        last = newest
    return total


class Influence:
    """How each subject's residuals enter the variance of a contrast with orthonormal `units`.

    `weights` is (subjects, visits, rows, features). `overlap` (subjects, rank, rows, features) is its product
    with the design, by which every subject's residuals depend on the others'.
    """

    def __init__(self, fit: NestedFit, units: Array) -> None:
        self.weights = _corrected_for_leverage(fit, contract("smpv,rpv->smrv", fit.columns, units))
        self.overlap = contract("smpv,smrv->sprv", fit.columns, self.weights)
        self.crossed = contract("sprv,sqtv->prqtv", self.overlap, self.overlap)

    def shares(self, residuals: Array) -> Array:
        """Each subject's share (subjects, rows, components, features) in the error of the contrast."""
        return contract("smrv,smkv->srkv", self.weights, residuals)

    def dof(self, n_components: int) -> Array:
        """The degrees of freedom of the Wishart matrix that varies as much as the sandwich does.

        They are 0 where the residuals cannot show the contrast's variance.
        """
        n_rows = self.weights.shape[2]
        gram = contract("smrv,smtv->srtv", self.weights, self.weights)
        kept = gram - 2 * contract("sprv,sptv->srtv", self.overlap, self.overlap)
        # Sums over pairs of subjects of tr(K K) and tr(K)^2, for the covariance K of their shares.
        of_products = contract("srtv,srtv->v", gram, kept)
        of_products += contract("prqtv,ptqrv->v", self.crossed, self.crossed)
        of_traces = contract("sv,sv->v", np.einsum("srrv->sv", gram), np.einsum("srrv->sv", kept))
        of_traces += contract("prqtv,prqtv->v", self.crossed, self.crossed)
        size = n_rows * n_components
        variance = n_components * of_products + n_components**2 * of_traces
        seen = np.einsum("srrv->v", gram) - np.einsum("prprv->v", self.crossed)
        return np.where(seen > n_rows - 1 + _LEAST_SEEN, size * (size + 1) / np.maximum(variance, 1e-100), 0)


def balanced_dof(nesting: Nesting, vectors: Array, rows: Array) -> float:
    """The degrees of freedom of contrast `rows` if no input is missing and all have one weight."""
    variances = nesting.nest(np.ones((len(vectors), 1)), np.inf)
    fit = NestedFit(nesting.nest(vectors), Whitener(variances, np.ones(1)))
    return float(Influence(fit, fit.directions(rows).units).dof(1)[0])


def sandwich(shares: Array) -> Array:
    """The covariance (size, size, features) of a contrast's rows and components, from subjects' `shares`."""
    flat = shares.reshape(len(shares), -1, shares.shape[-1])
    return contract("siv,sjv->ijv", flat, flat)


def hotelling_f(wald: Array, size: int, dof: Array | float) -> tuple[Array, Array]:
    """F and its denominator's degrees of freedom, for a Wald statistic of `size` values."""
    denominator = np.asarray(dof) - size + 1
    return wald * denominator / (size * np.maximum(dof, 1e-100)), denominator


def leading_components(null_residuals: Array, count: int) -> Array:
    """The first principal axes (components, count, features) of the null model's whitened residuals.

    A test of the data along these axes stays exact, as they depend on the data only through the total sums of
    squares and products (Läuter 1996). So it needs fewer subjects than there are components.
    """
    axes = np.linalg.eigh(np.einsum("smkv,smlv->vkl", null_residuals, null_residuals))[1]
    return np.ascontiguousarray(np.moveaxis(axes[..., -count:], 0, -1))
