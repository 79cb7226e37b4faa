"""The second and third levels: one estimator of fixed, ordinary and mixed effects, for any design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bidslin.errors import InputError, nearest
from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array, Matrix
from bidslin.stats.covariances import wald_statistic
from bidslin.stats.estimate import Estimate, with_one_dof
from bidslin.stats.higher_level.between import BetweenVariance, estimate_between
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.moderation import Moderation, moderate, smoothed_dof
from bidslin.stats.higher_level.standard_errors import ModelError, SandwichError, StandardError, WeightedFit
from bidslin.stats.higher_level.wls import Patterns
from bidslin.stats.space import Space

METHODS = ("fixed", "ols", "mixed")


@dataclass(frozen=True)
class Combination:
    """The result of a higher-level fit.

    It holds `estimates` by contrast, the `count` of inputs at each feature, and for mixed effects their
    `between_variance`. Where a contrast cannot be estimated, its values and its `dof` are 0.
    """

    estimates: dict[str, Estimate]
    count: Array
    method: str
    between_variance: Array | None = None
    smoothness: float = 0.0
    prior_dof: float | None = None
    dispersion: float | None = None
    # With repeated measures, the variance between a subject's visits beyond their own.
    visit_variance: Array | None = None
    # With variance groups, each one's `between_variance`, (groups, features), in the order of their labels.
    group_variances: Array | None = None
    # If wild inputs were down-weighted: (inputs, features), 1 in full and 0 where an input is missing.
    weights: Matrix | None = None


class Combiner:
    """Fits one design to `inputs`. With as many columns as inputs, every method is fixed effects.

    Without `moderated`, mixed effects trust the smoothed variance wholly, as Li et al. (2011) do.
    """

    def __init__(
        self,
        inputs: Inputs,
        design: Array,
        method: str,
        *,
        sandwich: bool = False,
        moderated: bool = True,
        threads: int = 1,
    ) -> None:
        self._inputs, self._threads = inputs, threads
        self._basis = Basis(design)
        self._method = method if self._basis.dof else "fixed"
        self._sandwich = sandwich and self._basis.dof > 0
        self._moderated = moderated
        self._between: BetweenVariance | None = None

    @property
    def _is_moderating(self) -> bool:
        is_smoothed = self._between is not None and self._between.gain is not None
        return self._moderated and is_smoothed and not self._sandwich

    def _estimate_variances(self, space: Space | None, fwhm: float) -> None:
        if self._method == "mixed":
            self._between = estimate_between(
                self._inputs,
                self._basis.vectors,
                space,
                fwhm,
                cautious=self._moderated,
                threads=self._threads,
            )

    def _totals(self, variances: Array, span: slice) -> Array:
        """The whole variance of each input, from its own."""
        return variances if self._between is None else self._between.totals(variances, span)

    def _weighted_fit(self, effects: Array, variances: Array, present: Array, span: slice) -> WeightedFit:
        weights = present.astype(float) if self._method == "ols" else 1 / self._totals(variances, span)
        return WeightedFit(self._inputs.patterns(self._basis.vectors, span, present), weights, effects)

    def _dof(self, patterns: Patterns, input_dof: Array) -> Array:
        """Each feature's degrees of freedom, with one variance for all inputs."""
        total = input_dof.sum(axis=0, dtype=float)
        if self._method == "fixed":
            return total
        if self._between is None or self._between.gain is None:
            return patterns.residual_dof
        return smoothed_dof(patterns.residual_dof, self._between.gain, total)

    def _model_error(self, fit: WeightedFit, input_dof: Array, span: slice) -> StandardError:
        covariance = fit.inverse
        if self._method == "ols":
            spread = fit.squares.sum(axis=0) / np.maximum(fit.patterns.residual_dof, 1)
            covariance = covariance * spread[:, None, None]
        return ModelError(covariance, self._dof(fit.patterns, input_dof))

    def _contrasts(self, span: slice, tests: Mapping[str, tuple[Array, bool]]) -> dict[Any, Array]:
        """Fit one block. `tests` holds each contrast's rows, and whether it is an F test."""
        effects, variances, input_dof, present = self._inputs.block(span)
        fit = self._weighted_fit(effects, variances, present, span)
        patterns, weights, inverse = fit.patterns, fit.weights, fit.inverse
        error = SandwichError(fit) if self._sandwich else self._model_error(fit, input_dof, span)
        percents = {}
        for field, inputs in self._inputs.in_percent(span).items():
            percents[field] = patterns.coefficients(inverse, weights, inputs)
        enough = (2 * patterns.count >= len(effects)) | (self._method == "fixed")
        results: dict[Any, Array] = {"count": patterns.count}
        unexplained = fit.squares.sum(axis=0)
        if self._is_moderating:
            results["smoothed_dof"] = self._dof(patterns, input_dof)
            results["residual_dof"] = patterns.residual_dof * enough * (results["smoothed_dof"] > 0)
            results["scale"] = unexplained / np.maximum(patterns.residual_dof, 1)
            results["inflation"] = (1 / variances).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-100)
        for name, (rows, is_f) in tests.items():
            values = fit.coefficients @ rows.T
            spread = rows @ error.covariance @ rows.T
            dof, to_f = error.reference(rows)
            valid = enough & (dof > 0) & patterns.estimable(rows)
            # Inputs that agree to the last digit leave a variance of rounding error alone.
            valid &= spread[:, 0, 0] > 1e-24 * values[:, 0] ** 2
            maps = {"dof": dof}
            if is_f:
                valid &= np.linalg.slogdet(spread)[0] > 0
                spread[~valid] = np.eye(len(rows))
                maps["f"] = to_f * (values * np.linalg.solve(spread, values[..., None])[..., 0]).mean(axis=1)
                if self._method != "fixed":
                    # A share of the inputs' own sum of squares, whatever variance the test divides by.
                    explained = wald_statistic(values.T, np.moveaxis(rows @ inverse @ rows.T, 0, -1))
                    maps["partial_r_square"] = explained / np.maximum(explained + unexplained, 1e-300)
            else:
                maps["effect"] = values[:, 0]
                maps["variance"] = spread[:, 0, 0]
                maps |= {field: fitted @ rows[0] for field, fitted in percents.items()}
            for stat, stat_map in maps.items():
                results[name, stat] = np.where(valid, stat_map, 0)
        return results

    def _finished(self, result: Combination, maps: dict[str, Array], space: Space | None) -> Combination:
        """Add what is known of the variance between inputs, and moderate it."""
        between = self._between
        if between is None:
            return result
        result = replace(result, between_variance=between.values, smoothness=between.smoothness)
        if space is None or not self._is_moderating:
            return result
        moderation = moderate(
            maps["scale"],
            maps["inflation"],
            maps["residual_dof"],
            maps["smoothed_dof"],
            space=space,
            resolution=max(between.smoothness, between.spacing),
        )
        return replace(
            result,
            estimates={name: _moderated(each, moderation) for name, each in result.estimates.items()},
            prior_dof=moderation.prior_dof,
            dispersion=moderation.dispersion,
        )

    def fit(
        self, contrasts: Mapping[str, Array], space: Space | None = None, fwhm: float = 0.0
    ) -> Combination:
        """Estimate a t contrast for each vector of weights, and an F contrast for each matrix.

        Mixed effects smooth the ratio of between to within variance by `fwhm`, given a space.
        """
        tests = {}
        for name, weights in contrasts.items():
            tests[name] = (self._basis.express_test(weights), np.ndim(weights) == 2)
        self._estimate_variances(space, fwhm)
        maps = self._inputs.over_blocks(
            lambda span: self._contrasts(span, tests), self._basis.rank, self._threads
        )
        estimates = {}
        for name, (rows, is_f) in tests.items():
            estimates[name] = Estimate.from_maps(maps, name, len(rows) if is_f else None)
        result = self._finished(Combination(estimates, maps["count"], self._method), maps, space)
        return replace(
            result, estimates={name: with_one_dof(each) for name, each in result.estimates.items()}
        )


def _moderated(estimate: Estimate, moderation: Moderation) -> Estimate:
    return replace(
        estimate,
        dof=np.where(np.asarray(estimate.dof) > 0, moderation.dof, 0),
        variance=None if estimate.variance is None else estimate.variance * moderation.factor,
        f=None if estimate.f is None else estimate.f / moderation.factor,
    )


def combine_effects(
    effects: Array,
    variances: Array,
    *,
    dof: float | Sequence[float] | Array,
    design: Array | None = None,
    contrasts: Mapping[str, Array] | None = None,
    method: str = "mixed",
    sandwich: bool = False,
    threads: int = 1,
) -> Combination:
    """Combine the estimates of runs or subjects (Worsley et al. 2002).

    Parameters
    ----------
    effects, variances : array, shape (inputs, features)
        An input is left out wherever its variance is 0 or not finite.
    dof : float or array, shape (inputs,)
        The degrees of freedom of the variances.
    design : array, shape (inputs, columns), optional
        A column of ones by default.
    contrasts : mapping of name to weights, optional
        A vector makes a t contrast, a matrix an F contrast. By default there is one, named "mean".
    method : {"mixed", "fixed", "ols"}
        Mixed effects here are plain REML, with no spatial smoothing.
    sandwich : bool
        Use the HC3 sandwich covariance, with the degrees of freedom of Bell and McCaffrey (2002).
    threads : int
        The results do not depend on it.

    Returns
    -------
    Combination
        With `estimates` by contrast as `fit_glm` gives them, the `count` of inputs at each feature, the
        `method` that was used, and for mixed effects the `between_variance`.

    Examples
    --------
    Fixed effects weight each run by its precision.

    >>> from bidslin.stats import combine_effects
    >>> combined = combine_effects([[1.0], [4.0]], [[1.0], [2.0]], dof=100, method="fixed")
    >>> mean = combined.estimates["mean"]
    >>> print(mean.effect.round(3), mean.variance.round(3), mean.dof)
    [2.] [0.667] 200.0
    """
    effects, variances = np.asarray(effects), np.asarray(variances)
    if method not in METHODS:
        raise InputError(f"'{method}' is no method. {nearest(method, METHODS)}")
    if effects.ndim != 2 or effects.shape != variances.shape or not effects.size:
        raise InputError("effects and variances must have one shape, (inputs, features).")
    design = np.ones((len(effects), 1)) if design is None else np.asarray(design)
    if len(design) != len(effects):
        raise InputError(f"The design has {len(design)} rows for {len(effects)} inputs.")
    inputs = Inputs(effects, variances, np.broadcast_to(np.reshape(dof, (-1, 1)), (len(effects), 1)))
    combiner = Combiner(inputs, design, method, sandwich=sandwich, threads=threads)
    return combiner.fit({"mean": np.ones(1)} if contrasts is None else contrasts)
