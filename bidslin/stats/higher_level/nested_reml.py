"""The variances between subjects and between their visits, by restricted maximum likelihood.

An input's variance is its own, which is known, plus the two. Arrays are as in `nested.py`. Several components
of the effects share one pair of variances.
"""

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.higher_level.nested import NestedFit, Whitener
from bidslin.stats.higher_level.wls import Patterns

_MOST_STEPS = 300


def _moments(effects: Array, variances: Array, design: Array) -> tuple[Array, Array, Array]:
    """A first guess of both variances from the least-squares residuals, and the residuals' own variance."""
    n_subjects, n_visits, n_components, n_features = effects.shape
    present = np.isfinite(variances)
    rows = present.reshape(-1, n_features).astype(float)
    patterns = Patterns(design.reshape(len(rows), design.shape[2]), rows > 0)
    inverse = patterns.inverse(rows)
    squares, products = np.zeros(n_features), np.zeros(n_features)
    for component in range(n_components):
        residuals = patterns.residuals(inverse, rows, effects[:, :, component].reshape(rows.shape)) * rows
        power = np.einsum("nv,nv->v", residuals, residuals)
        squares += power
        products += (residuals.reshape(n_subjects, n_visits, -1).sum(axis=1) ** 2).sum(axis=0) - power
    total = squares / n_components / np.maximum(patterns.residual_dof, 1) + 1e-100
    counts = present.sum(axis=1)
    n_pairs = np.maximum((counts * (counts - 1)).sum(axis=0), 1)
    subject = np.clip(products / n_components / n_pairs, 0, 0.95 * total) * (n_visits > 1)
    known = np.where(present, variances, 0).sum(axis=(0, 1)) / np.maximum(patterns.count, 1)
    return np.maximum(total - subject - known, 0), subject, total


def _scores(effects: Array, design: Array, whitener: Whitener) -> tuple[Array, Array]:
    """Twice the derivatives of the restricted log likelihood, by the visits' and the subjects' variance."""
    fit = NestedFit(design, whitener)
    whitened = whitener.whiten(effects)
    residuals = whitener.transposed(whitened - fit.fitted(fit.coefficients(whitened)))
    columns = whitener.transposed(fit.columns)

    def size(values: Array) -> Array:
        flat = values.reshape(-1, values.shape[-1])
        return np.einsum("nv,nv->v", flat, flat)

    n_components = effects.shape[2]
    total = whitener.precisions.sum(axis=1)
    trace = (total - whitener.coupling * (whitener.precisions**2).sum(axis=1)).sum(axis=0)
    of_visits = size(residuals) / n_components + size(columns) - trace
    of_subjects = size(residuals.sum(axis=1)) / n_components + size(columns.sum(axis=1))
    return of_visits, of_subjects - (total / whitener.inflation).sum(axis=0)


def _information(whitener: Whitener) -> tuple[Array, Array, Array]:
    """Twice the Fisher information: of the visits' variance, between the two, and of the subjects'.

    It is that of the full likelihood, which is simpler. That shortens the steps, and moves no optimum.
    """
    precisions, coupling = whitener.precisions, whitener.coupling
    squares = np.einsum("smv,smv->sv", precisions, precisions)
    cubes = np.einsum("smv,smv,smv->sv", precisions, precisions, precisions)
    return (
        (squares - 2 * coupling * cubes + (coupling * squares) ** 2).sum(axis=0) + 1e-300,
        (squares / whitener.inflation**2).sum(axis=0),
        ((precisions.sum(axis=1) / whitener.inflation) ** 2).sum(axis=0) + 1e-300,
    )


def _step(
    effects: Array, variances: Array, design: Array, visit: Array, subject: Array, floor: Array
) -> tuple[Array, Array]:
    """One step of Fisher scoring, which keeps `visit` above `floor` and `subject` above 0."""
    whitener = Whitener(variances + visit, subject)
    visit_score, subject_score = _scores(effects, design, whitener)
    of_visits, crossed, of_subjects = _information(whitener)
    slope = crossed / of_visits
    left = of_subjects - slope * crossed
    # With one visit for each subject the two variances are one.
    is_separable = left > 1e-8 * of_subjects
    change = (subject_score - slope * visit_score) / np.where(is_separable, left, 1)
    new_subject = np.maximum(subject + change, 0) * is_separable
    new_visit = visit + visit_score / of_visits - slope * (new_subject - subject)
    at_floor = np.maximum(subject + (subject_score - crossed * (floor - visit)) / of_subjects, 0)
    return np.maximum(new_visit, floor), np.where(new_visit < floor, at_floor * is_separable, new_subject)


def nested_variances(
    effects: Array, variances: Array, design: Array, tolerance: float
) -> tuple[Array, Array]:
    """The variance between visits, and that between subjects, to about this relative `tolerance`.

    `effects` is (subjects, visits, components, features), `variances` (subjects, visits, features) and the
    orthonormal `design` (subjects, visits, rank).
    """
    visit, subject, total = _moments(effects, variances, design)
    smallest = np.minimum(variances.min(axis=(0, 1)), total)
    least = np.maximum(1e-8 * total - smallest, 0)
    visit = np.maximum(visit, least)
    active = np.arange(len(visit))
    for _ in range(_MOST_STEPS):
        before = visit[active], subject[active]
        scale = before[0] + smallest[active]
        # No step takes away more than nine tenths of an input's variance.
        floor = np.maximum(0.1 * scale - smallest[active], least[active])
        visit[active], subject[active] = _step(effects, variances, design, *before, floor)
        going = np.abs(visit[active] - before[0]) > tolerance * scale
        going |= np.abs(subject[active] - before[1]) > tolerance * (scale + before[1])
        if not going.any():
            break
        if not going.all():
            active = active[going]
            effects, variances = np.compress(going, effects, -1), np.compress(going, variances, -1)
    return visit, subject
