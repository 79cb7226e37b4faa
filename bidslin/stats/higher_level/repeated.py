"""Group tests of several effects from each subject: repeated visits, the rows of an F test, or both.

A model with a random intercept gives the weights. The errors come from a sandwich over subjects, so they hold
even where that model is wrong.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array, block_width, map_blocks, sampled_spans
from bidslin.stats.covariances import pack, wald_statistic
from bidslin.stats.estimate import Estimate, with_one_dof
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.mixed import Combination
from bidslin.stats.higher_level.nested import Directions, NestedFit, Nesting, Whitener
from bidslin.stats.higher_level.nested_reml import nested_variances
from bidslin.stats.higher_level.sandwich_dof import dof_gain
from bidslin.stats.higher_level.subject_sandwich import (
    Influence,
    balanced_dof,
    hotelling_f,
    leading_components,
    sandwich,
)
from bidslin.stats.higher_level.variance_groups import VarianceGroup, variance_groups
from bidslin.stats.space import Space

_LEAST_DOF = 0.5


@dataclass(frozen=True)
class NestedBlock:
    """Some features of the inputs, as (subjects, visits, ..., features).

    Each component of `effects` is divided by its `scale` (components, features), so that all have about the
    same `variances`, whose harmonic mean over the inputs is near 1.
    """

    effects: Array
    variances: Array
    scale: Array
    count: Array


class NestedModel:
    """The weights of `inputs`, whose rows run through the components of one input after the other.

    `method` is "mixed", or "ols" to leave the inputs' own variances aside, or "fixed" to use them alone.
    Given `labels`, which must not change within a subject, each of their groups has its own two variances.
    """

    def __init__(
        self, inputs: Inputs, subjects: Array, method: str, threads: int = 1, labels: Array | None = None
    ) -> None:
        self.inputs, self.method, self.threads = inputs, method, threads
        self.nesting = Nesting(subjects)
        self.n_inputs = len(subjects)
        self.n_components = inputs.effects.shape[0] // len(subjects)
        self.n_features = inputs.effects.shape[1]
        self._subjects = subjects
        self._labels = np.zeros(len(subjects)) if labels is None else labels
        group_of_input = np.unique(self._labels, return_inverse=True)[1]
        self.group_of_subject = self.nesting.nest(group_of_input)[:, 0].astype(int)
        # Each is (groups, features).
        self.visit_variance = self.subject_variance = np.zeros((group_of_input.max() + 1, self.n_features))

    def width(self, rank: int) -> int:
        """How many features to take at once."""
        return block_width(int(np.prod(self.nesting.shape)) * (rank + self.n_components), 2**19)

    def block(self, span: slice) -> NestedBlock:
        """Read and scale some features. An input that lacks one component there lacks all."""
        effects, variances, _, present = self.inputs.block(span)
        shape = (self.n_inputs, self.n_components, -1)
        present = np.asarray(present.reshape(shape).all(axis=1))
        count = present.sum(axis=0)
        precisions = present[:, None] / variances.reshape(shape)
        typical = np.where(count > 0, count / np.maximum(precisions.sum(axis=0), 1e-100), 1)
        relative = np.where(present, (variances.reshape(shape) / typical).mean(axis=1), np.inf)
        if self.method == "ols":
            relative[present] = 0
        scaled = effects.reshape(shape) * present[:, None] / np.sqrt(typical)
        return NestedBlock(
            self.nesting.nest(scaled), self.nesting.nest(relative, np.inf), np.sqrt(typical), count
        )

    def _variances_in_groups(
        self, block: NestedBlock, design: Array, groups: Sequence[VarianceGroup], tolerance: float
    ) -> Array:
        """Both variances (2, groups, features) of some features."""
        visit, subject = nested_variances(block.effects, block.variances, design, tolerance)
        if len(groups) == 1:
            return np.array([[visit], [subject]])
        # Unweighted, the differences between subjects would leak into their visits through a shared slope.
        whitener = Whitener(block.variances + visit, subject)
        pooled, present = NestedFit(design, whitener), np.isfinite(block.variances)
        coefficients = pooled.of_design(pooled.coefficients(whitener.whiten(block.effects)))
        residuals = (block.effects - np.tensordot(design, coefficients, 1)) * present[:, :, None]
        found = []
        for number, group in enumerate(groups):
            nesting = Nesting(self._subjects[group.rows])
            chosen = (self.group_of_subject == number, slice(nesting.shape[1]))
            effects, variances = group.correction * residuals[chosen], block.variances[chosen]
            # Where the whole group is missing, any variance will do.
            variances[:, :, ~present[chosen].any(axis=(0, 1))] = 1
            found.append(nested_variances(effects, variances, nesting.nest(group.vectors), tolerance))
        return np.swapaxes(found, 0, 1)

    def estimate_variances(self, vectors: Array, space: Space | None, fwhm: float) -> None:
        """Estimate both variances under the orthonormal design `vectors`, and smooth them by `fwhm`."""
        if self.method == "fixed":
            return
        design, groups = self.nesting.nest(vectors), variance_groups(self._labels, vectors)
        is_smoothed = space is not None and fwhm > 0
        # Smoothing changes them by more than the last steps would.
        tolerance = 0.2 if is_smoothed else 1e-6

        def estimate(span: slice) -> dict[str, Array]:
            block = self.block(span)
            return {"both": self._variances_in_groups(block, design, groups, tolerance), "count": block.count}

        maps = map_blocks(estimate, self.n_features, self.width(vectors.shape[1]), self.threads)
        both = maps["both"]
        if space is not None and is_smoothed:
            information = np.maximum(maps["count"] - vectors.shape[1], 0)
            *summed, weight = space.smoother(fwhm)(np.vstack([*(both * information), information]))
            both = np.maximum(summed, 0).reshape(both.shape) / np.maximum(weight, 1e-12)
        self.visit_variance, self.subject_variance = both

    def whitener(self, block: NestedBlock, span: slice) -> Whitener:
        """What makes the inputs independent and of unit variance, if the model is right."""
        visit, subject = (
            variance[self.group_of_subject, span] for variance in (self.visit_variance, self.subject_variance)
        )
        return Whitener(block.variances + visit[:, None], subject)

    def n_tested(self, vectors: Array, rows: Array) -> int:
        """How many principal components are tested: all, or as many as leave half the degrees of freedom."""
        affordable = (balanced_dof(self.nesting, vectors, rows) + 1.01) / (2 * len(rows))
        return int(np.clip(affordable, 1, self.n_components))


@dataclass(frozen=True)
class _Test:
    rows: Array
    is_f: bool
    n_tested: int
    gain: float


@dataclass(frozen=True)
class _Fitted:
    """One block's fit, in whitened coordinates."""

    block: NestedBlock
    fit: NestedFit
    coefficients: Array
    residuals: Array
    percents: Mapping[str, Array]


def _in_input_units(values: Array, directions: Directions, scale: Array) -> Array:
    """Undo both scalings of `values` (..., rows, components, features)."""
    return np.einsum("rtv,...tkv->...rkv", directions.lengths, values) * scale


class RepeatedCombiner:
    """Fits one design to inputs that belong to `subjects`, and that may each have several components."""

    def __init__(
        self,
        inputs: Inputs,
        design: Array,
        subjects: Array,
        method: str,
        threads: int = 1,
        labels: Array | None = None,
    ) -> None:
        self._model = NestedModel(inputs, subjects, method, threads, labels)
        self._basis = Basis(design)
        self._design = self._model.nesting.nest(self._basis.vectors)

    def _fit_block(self, span: slice) -> _Fitted:
        model = self._model
        block = model.block(span)
        whitener = model.whitener(block, span)
        fit = NestedFit(self._design, whitener)
        whitened = whitener.whiten(block.effects)
        coefficients = fit.coefficients(whitened)
        percents = {}
        for field, inputs in model.inputs.in_percent(span).items():
            percents[field] = fit.coefficients(whitener.whiten(model.nesting.nest(inputs)[:, :, None]))
        return _Fitted(block, fit, coefficients, whitened - fit.fitted(coefficients), percents)

    def _contrast(self, fitted: _Fitted, test: _Test) -> dict[str, Array]:
        model, scale = self._model, fitted.block.scale
        directions = fitted.fit.directions(test.rows)
        influence = Influence(fitted.fit, directions.units)
        values = np.einsum("rpv,pkv->rkv", directions.units, fitted.coefficients)
        shares = influence.shares(fitted.residuals)
        effects = _in_input_units(values, directions, scale)[0]
        covariance = sandwich(_in_input_units(shares, directions, scale)[:, :1])
        if test.n_tested < model.n_components:
            tested_part = fitted.fit.fitted(np.einsum("rpv,rkv->pkv", directions.units, values))
            axes = leading_components(fitted.residuals + tested_part, test.n_tested)
            values, shares = (np.einsum("...kv,kcv->...cv", part, axes) for part in (values, shares))
        size = len(test.rows) * test.n_tested
        wald = wald_statistic(values.reshape(size, -1), sandwich(shares))
        f, dof = hotelling_f(wald, size, test.gain * influence.dof(test.n_tested))
        maps = {"dof": dof}
        if not test.is_f:
            maps |= {"effect": effects[0], "variance": covariance[0, 0]}
            for field, coefficients in fitted.percents.items():
                percents = np.einsum("rpv,pkv->rkv", directions.units, coefficients)
                maps[field] = _in_input_units(percents, directions, np.ones(1))[0, 0]
        else:
            maps["f"] = f
            dof *= wald > 0
            if len(test.rows) == 1:
                maps |= {"effects": effects.astype("f4"), "covariance": pack(covariance).astype("f4")}
        # Inputs that agree to the last digit leave a variance of rounding error alone.
        valid = directions.estimable & (dof >= _LEAST_DOF) & (wald < 1e24) & (covariance[0, 0] > 0)
        valid &= 2 * fitted.block.count >= model.n_inputs
        return {stat: np.where(valid, stat_map, 0) for stat, stat_map in maps.items()}

    def _block(self, span: slice, tests: Mapping[str, _Test]) -> dict[Any, Array]:
        fitted = self._fit_block(span)
        results: dict[Any, Array] = {
            "count": fitted.block.count,
            "unit": (fitted.block.scale**2).mean(axis=0),
        }
        for name, test in tests.items():
            for stat, values in self._contrast(fitted, test).items():
                results[name, stat] = values
        return results

    def fit(
        self, contrasts: Mapping[str, Array], space: Space | None = None, fwhm: float = 0.0
    ) -> Combination:
        """Estimate a t contrast for each vector of weights, and an F contrast for each matrix.

        Inputs with several components take matrices, and each row is tested in all components.
        """
        model, vectors = self._model, self._basis.vectors
        model.estimate_variances(vectors, space, fwhm)
        samples = [self._fit_block(span).fit for span in sampled_spans(model.n_features, 32, 8)]
        tests = {}
        for name, weights in contrasts.items():
            rows = self._basis.express_independent(weights)
            n_tested = model.n_tested(vectors, rows)
            tests[name] = _Test(rows, np.ndim(weights) == 2, n_tested, dof_gain(samples, rows, n_tested))
        width = model.width(self._basis.rank)
        maps = map_blocks(lambda span: self._block(span, tests), model.n_features, width, model.threads)
        estimates = {}
        for name, test in tests.items():
            numerator_dof = len(test.rows) * test.n_tested if test.is_f else None
            estimates[name] = with_one_dof(Estimate.from_maps(maps, name, numerator_dof))
        if model.method == "fixed":
            return Combination(estimates, maps["count"], model.method)
        has_visits = model.nesting.shape[1] > 1
        visit, subject = model.visit_variance * maps["unit"], model.subject_variance * maps["unit"]
        between, sizes = subject if has_visits else visit, np.bincount(model.group_of_subject)
        return Combination(
            estimates,
            maps["count"],
            model.method,
            np.average(between, 0, sizes),
            visit_variance=np.average(visit, 0, sizes) if has_visits else None,
            group_variances=between if len(sizes) > 1 else None,
        )
