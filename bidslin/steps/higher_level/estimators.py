"""Reading a higher level's inputs, and fitting them by the estimator that their dependence calls for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bidslin.images.geometry import Geometry
from bidslin.images.reader import read_series
from bidslin.images.series import Budget
from bidslin.images.store import Store, new_store
from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array, in_threads
from bidslin.stats.covariances import pack, packed_indices, unpack
from bidslin.stats.higher_level.correlated import CorrelatedCombiner, CorrelatedSet
from bidslin.stats.higher_level.inputs import Inputs, width_for
from bidslin.stats.higher_level.mixed import Combination, Combiner
from bidslin.stats.higher_level.repeated import RepeatedCombiner
from bidslin.stats.higher_level.robust import downweight
from bidslin.stats.higher_level.unequal import UnequalCombiner
from bidslin.steps.higher_level.inputs import InputMaps, read_inputs
from bidslin.tasks.higher_level import PLAIN_MEAN, GroupFit

# Contrasts whose correlation matrix has a smaller eigenvalue follow from each other, as a, b and a - b do.
_LEAST_EIGENVALUE = 1e-4


def _kept(values: Array, budget: Budget) -> Store:
    store = new_store(len(values), values.shape[1], budget.memory_bytes, budget.folder)
    store[0 : len(values)] = values
    return store


def _set_of_contrasts(
    task: GroupFit, maps: Sequence[InputMaps], members: Sequence[int], geometry: Geometry, budget: Budget
) -> CorrelatedSet:
    """Some contrasts of one fit, with their part of the covariance that it stored."""
    rows = np.array(members)
    if len(members) == 1:
        return CorrelatedSet(rows, _kept(maps[members[0]].read_rows("variance", geometry, 1), budget))
    paths, names = maps[members[0]].covariance
    chosen = [names.index(task.inputs[member].contrast) for member in members]
    places = unpack(np.arange(len(packed_indices(len(names))[0]))[:, None])
    covariance = read_series(paths, geometry)[pack(places[np.ix_(chosen, chosen)])[:, 0]]
    sample = unpack(covariance[:, [np.argmax(covariance[0])]].astype(float))[..., 0]
    errors = np.sqrt(np.diag(sample)) + 1e-100
    is_regular = np.linalg.eigvalsh(sample / np.outer(errors, errors))[0] > _LEAST_EIGENVALUE
    # Weighting by the covariance would take contrasts that share a design row for equal ones.
    rows_differ = Basis(task.design.matrix[rows]).rank == len(rows)
    return CorrelatedSet(rows, _kept(covariance, budget), bool(is_regular and rows_differ))


def _combiner(task: GroupFit, inputs: Inputs, threads: int) -> Combiner | RepeatedCombiner:
    design, labels = task.design.matrix, np.array(task.variance_groups) if task.variance_groups else None
    if task.units:
        return RepeatedCombiner(inputs, design, np.array(task.units), task.method, threads, labels)
    options: dict[str, Any] = {"sandwich": task.sandwich, "moderated": task.moderated, "threads": threads}
    if labels is None:
        return Combiner(inputs, design, task.method, **options)
    return UnequalCombiner(inputs, design, task.method, labels, **options)


def _fit_robustly(
    task: GroupFit, inputs: Inputs, contrasts: Mapping[str, Array], geometry: Geometry, budget: Budget
) -> Combination:
    """Raise the variances of wild inputs, and weight by the result."""
    n_rows, size = inputs.effects.shape[0], task.n_components
    groups = task.variance_groups or [""] * len(task.inputs)
    raised, weights = downweight(
        inputs,
        np.kron(task.design.matrix, np.eye(size)),
        # The effects of a joint test differ in size, so each is compared with its like.
        np.array([f"{component} {group}" for group in groups for component in range(size)]),
        geometry.space,
        uses_variances=task.method == "mixed",
        new_matrix=lambda: new_store(
            n_rows, geometry.n_features, budget.memory_bytes / 2, budget.folder, width_for(n_rows)
        ),
        threads=budget.threads,
    )
    combiner = _combiner(replace(task, method="mixed"), raised, budget.threads)
    combination = combiner.fit(contrasts, geometry.space, task.variance_smoothing)
    if task.method == "ols" and not task.units:
        combination = replace(combination, between_variance=None, group_variances=None)
    return replace(combination, method=task.method, weights=weights)


def fit_inputs(
    task: GroupFit, maps: Sequence[InputMaps], geometry: Geometry, budget: Budget
) -> tuple[Inputs, Combination]:
    """Read the inputs, and estimate the task's contrasts."""
    size, design, threads = task.n_components, task.design.matrix, budget.threads
    contrasts = {contrast.name: contrast.weights(task.design) for contrast in task.contrasts}
    if task.method == PLAIN_MEAN:
        effects_alone = [replace(each, paths={"effect": each.paths["effect"]}) for each in maps]
        inputs = read_inputs(effects_alone, geometry, budget, with_percent=False)
        # Fixed effects with equal weights are plain means, even of a single input. They have no variance.
        fitted = Combiner(inputs, design, "fixed", threads=threads).fit(contrasts)
        estimates = {name: replace(estimate, variance=None) for name, estimate in fitted.estimates.items()}
        return inputs, Combination(estimates, fitted.count, PLAIN_MEAN)
    is_joint = task.inputs[0].joint is not None
    has_covariances = bool(task.correlated) or (is_joint and not task.units)
    share = 2 / (size + 5) if has_covariances else 0.6 if task.robust else 1.0
    for_inputs = replace(budget, memory_bytes=share * budget.memory_bytes)
    inputs = read_inputs(
        maps, geometry, for_inputs, with_percent=task.has_percent, n_components=size, design=task.design
    )
    if task.robust:
        for_weights = replace(budget, memory_bytes=(1 - share) * budget.memory_bytes)
        return inputs, _fit_robustly(task, inputs, contrasts, geometry, for_weights)
    if not has_covariances:
        return inputs, _combiner(task, inputs, threads).fit(
            contrasts, geometry.space, task.variance_smoothing
        )
    for_each = replace(budget, memory_bytes=(1 - share) * budget.memory_bytes / len(task.correlated or maps))
    if not is_joint:
        sets = [_set_of_contrasts(task, maps, members, geometry, for_each) for members in task.correlated]
        return inputs, CorrelatedCombiner(inputs, sets, design, threads).fit(contrasts)

    def joint_set(index: int) -> CorrelatedSet:
        covariance = read_series(maps[index].paths["covariance"], geometry)
        return CorrelatedSet(index * size + np.arange(size), _kept(covariance, for_each))

    # Each input's effects are one set, and the design applies to each of the effects alike.
    sets, identity = in_threads(joint_set, range(len(maps)), threads), np.eye(size)
    correlated = CorrelatedCombiner(inputs, sets, np.kron(design, identity), threads)
    weights = {name: np.kron(rows, identity) for name, rows in contrasts.items()}
    combination = correlated.fit(weights, joint=True)
    return inputs, replace(combination, count=combination.count // size)
