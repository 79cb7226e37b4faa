"""Down-weighting inputs whose maps are wild: over the whole image, in one region, or at one feature.

An input whose residuals are far larger than the others' gets the excess added to its own variance. Every
estimator then weights it accordingly, and needs to know nothing of outliers.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array, Matrix, in_threads, spans
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.standard_errors import WeightedFit
from bidslin.stats.space import Space, data_fwhm, pooling_gain

NEIGHBOURHOOD_FWHM = 10.0
_MEDIAN_SQUARE = 0.4549  # of a standard normal value
_REFITS = 3
_FEATURES_PER_INDEPENDENT = 10
_ROWS_AT_ONCE = 8
# Least squares is mixed effects in which the inputs' own variances are this small a share of the whole.
_NEGLIGIBLE = 1e-4


def _tolerated(n_independent: float) -> float:
    """The largest ordinary ratio of a mean of so many squared residuals to the typical one: 4 SD for one."""
    return max(2.0, 1 + 15 / np.sqrt(n_independent))


def _excess(ratio: Array | float, n_independent: float) -> Array:
    """The part of a variance `ratio` to add: none while it is ordinary, and nearly all once it is wild."""
    limit = _tolerated(n_independent)
    return np.maximum(ratio - limit**2 / np.maximum(ratio, limit), 0)


def _medians(squares: Array) -> Array:
    """The median of each column, without its NaNs; 0 if it has no other."""
    ordered = np.sort(squares, axis=0)
    last = np.maximum(np.isfinite(squares).sum(axis=0) - 1, 0)
    columns = np.arange(squares.shape[1])
    return np.nan_to_num(ordered[last // 2, columns] + ordered[(last + 1) // 2, columns]) / 2


def _resistant_fit(inputs: Inputs, vectors: Array, group_of: Array, span: slice) -> dict[str, Array]:
    """The `coefficients` of a fit that one wild input does not sway, and each group's `typical` variance."""
    effects, _, _, present = inputs.block(span)
    patterns = inputs.patterns(vectors, span, present)
    weights = present.astype(float)
    freedom = 1 - patterns.leverages(patterns.inverse(weights), weights)
    freedom[~present | (freedom < 1e-6)] = np.nan
    for _ in range(_REFITS):
        fit = WeightedFit(patterns, weights, effects)
        squares = fit.residuals**2 / freedom
        medians = [_medians(squares[group_of == group]) for group in range(group_of.max() + 1)]
        typical = np.maximum(np.array(medians) / _MEDIAN_SQUARE, 1e-30)
        # Beyond 2 SD, an input counts as if its residual showed its variance.
        weights = present / np.clip(np.nan_to_num(squares / (4 * typical[group_of])), 1, 1e6)
    return {"coefficients": fit.coefficients.T, "typical": typical}


class WritableMatrix(Matrix, Protocol):
    """A matrix that takes whole rows."""

    def __setitem__(self, rows: slice, values: Array, /) -> None: ...


class _Judge:
    """Compares inputs' residuals with the `typical` variance (groups, features) of their group."""

    def __init__(self, typical: Array, sample: Array, space: Space | None) -> None:
        self.typical, self._smooth, self._n_nearby = typical, None, 1.0
        self._n_independent = max(typical.shape[1] / _FEATURES_PER_INDEPENDENT, 1)
        if space is not None:
            self._smooth = space.smoother(NEIGHBOURHOOD_FWHM)
            self._n_nearby = pooling_gain(space, NEIGHBOURHOOD_FWHM, data_fwhm(sample, space)[0])
            # A median of few inputs is often far too small, and that of the neighbourhood is not.
            self.typical = np.maximum(typical, self._smooth(typical))

    def excess(self, ratios: Array) -> Array:
        """What to add to the variances, relative to the expected, for squared residuals in these `ratios`."""
        is_known = np.isfinite(ratios)
        overall = _medians(ratios.T)[:, None] / _MEDIAN_SQUARE
        ratios = np.where(is_known, ratios, 0)
        excess = np.maximum(_excess(ratios, 1), _excess(overall, self._n_independent))
        if self._smooth is not None:
            nearby = self._smooth(ratios)
            if not is_known.all():
                nearby /= np.maximum(self._smooth(is_known.astype(float)), 1e-6)
            excess = np.maximum(excess, _excess(nearby, self._n_nearby))
        return excess


def downweight(
    inputs: Inputs,
    design: Array,
    labels: Array,
    space: Space | None,
    *,
    uses_variances: bool,
    new_matrix: Callable[[], WritableMatrix],
    threads: int = 1,
) -> tuple[Inputs, Matrix]:
    """Compare each input with the others of its label, and raise its variance where it is wild.

    It gives inputs to be fitted by mixed effects, and their weights (inputs, features), which are 1 in full
    and 0 where an input is missing. Without `uses_variances` that fit is least squares, but for the weights.
    `new_matrix` makes an empty matrix of the inputs' shape.
    """
    n_inputs = len(design)
    vectors, group_of = Basis(design).vectors, np.unique(labels, return_inverse=True)[1]
    fit = inputs.over_blocks(
        lambda span: _resistant_fit(inputs, vectors, group_of, span), vectors.shape[1], threads
    )
    freedom = 1 - (vectors**2).sum(axis=1, keepdims=True)
    roots = np.sqrt(np.where(freedom > 1e-6, freedom, np.nan))
    variances, weights = new_matrix(), new_matrix()

    def standardised(rows: slice) -> tuple[Array, Array]:
        """Some inputs' residuals, each for its leverage and NaN where it is missing, and their variances."""
        own = np.array(inputs.variances[rows, :], float)
        residuals = (inputs.effects[rows, :] - inputs.predicted(vectors, rows, fit["coefficients"])) / roots[
            rows
        ]
        return np.where((own > 0) & np.isfinite(own) & np.isfinite(residuals), residuals, np.nan), own

    first = slice(0, min(_ROWS_AT_ONCE, n_inputs))
    # Clipped, so that a wild input does not decide the smoothness.
    sample = np.clip(np.nan_to_num(standardised(first)[0] / np.sqrt(fit["typical"][group_of[first]])), -3, 3)
    judge = _Judge(fit["typical"], sample, space)

    def weigh(rows: slice) -> None:
        residuals, own = standardised(rows)
        present = (own > 0) & np.isfinite(own) & np.isfinite(inputs.effects[rows, :])
        if inputs.voxelwise:
            present &= inputs.voxelwise.known(slice(None), rows)
        expected = judge.typical[group_of[rows]]
        # An input that declares a large variance is not wild for showing it.
        own = np.where(present, own if uses_variances else _NEGLIGIBLE * expected, 0)
        expected = np.maximum(expected, own)
        excess = judge.excess(residuals**2 / expected)
        variances[rows] = present * (own + excess * expected)
        weights[rows] = present / (1 + excess)

    in_threads(weigh, spans(n_inputs, _ROWS_AT_ONCE), threads)
    return replace(inputs, variances=variances), weights
