"""How much one weighted least-squares contrast rests on a single subject."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array
from bidslin.stats.inference.permutation import split_design

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Influence:
    """The `subject` without whom the effect changes most.

    `share` is the part of the effect that is lost without them; it is negative if the effect grows.
    `p` is the chance that any subject lies so far from the others, if errors are normal.
    """

    subject: int
    share: float
    p: float


class LeaveOneOut:
    """Leaves out each subject in turn, by updating one fit rather than by fitting again.

    `subjects` numbers each input's subject from 0. A subject is compared with the others of its group, which
    `groups` labels for each input. `contrast` is a vector or, for an F test, a matrix.
    """

    def __init__(self, design: Array, contrast: Array, subjects: Array, groups: Array) -> None:
        self._design, self._contrast, self._subjects = design, contrast, subjects
        order, counts = np.argsort(subjects, kind="stable"), np.bincount(subjects)
        firsts = np.cumsum(counts) - counts
        self._groups = groups[order[firsts]]
        # The rows (subjects, rows) of the subjects that have equally many, so that they are solved together.
        self._rows = [order[firsts[counts == size, None] + np.arange(size)] for size in np.unique(counts)]

    def _by_subject(self, values: Array) -> Array:
        """Sums over each subject's rows: (subjects, ...) from (inputs, ...)."""
        sums = np.zeros((len(self._groups), *values.shape[1:]))
        np.add.at(sums, self._subjects, values)
        return sums

    def _prediction_errors(self, vectors: Array, residuals: Array) -> Array:
        """Each input's residual from the fit without its subject."""
        errors = np.zeros(len(residuals))
        for rows in self._rows:
            own = vectors[rows]
            # A subject may have a column of its own, and then has no residual in that direction.
            freedom = (1 + _ROUNDING) * np.eye(rows.shape[1]) - own @ own.transpose(0, 2, 1)
            errors[rows] = np.linalg.solve(freedom, residuals[rows][..., None])[..., 0]
        return errors

    def most_influential(self, values: Array, weights: Array) -> Influence | None:
        """For `values` and their `weights` (inputs,), which are 0 where an input is missing.

        None if there is no effect, or if the inputs that are present cannot estimate it.
        """
        roots = np.sqrt(weights)
        design, values = roots[:, None] * self._design, roots * values
        if not Basis(design).estimable(self._contrast):
            return None
        tested, nuisance = split_design(design, self._contrast)
        vectors = np.hstack([tested, nuisance])
        # The effect, as the part of the values that the contrast explains.
        effect = tested @ (tested.T @ values)
        size = float(np.linalg.norm(effect))
        if size <= _ROUNDING * np.linalg.norm(values):
            return None
        direction = effect / size
        residuals = values - vectors @ (vectors.T @ values)
        errors = self._prediction_errors(vectors, residuals)
        shares = self._by_subject(direction * errors) / size

        parts = self._by_subject(direction**2)
        is_involved = parts > _ROUNDING
        parts = np.maximum(parts, _ROUNDING)
        leverages = (self._by_subject(direction[:, None] * vectors) ** 2).sum(axis=1) / parts
        is_indispensable = is_involved & (leverages > 1 - 1e-6)
        if is_indispensable.any():  # such as the only member of a group
            return Influence(int(is_indispensable.argmax()), 1.0, np.nan)
        subject = int(np.abs(shares).argmax())

        # The externally studentised residual, with each subject's rows summed as the contrast weighs them.
        is_own = self._subjects == subject
        without = residuals + vectors @ (vectors[is_own].T @ errors[is_own])
        distances = self._by_subject(direction * without) ** 2 / parts
        is_peer = is_involved & (self._groups == self._groups[subject])
        dof = (1 - leverages[is_peer]).sum() - 1
        is_peer[subject] = False
        if dof < 0.5:
            return Influence(subject, float(shares[subject]), np.nan)
        own = (direction[is_own] @ residuals[is_own]) ** 2 / parts[subject] / (1 - leverages[subject])
        spread = max(distances[is_peer].sum() / dof, _ROUNDING * own, 1e-300)
        p = special.fdtrc(1, dof, own / spread) * is_involved.sum()
        return Influence(subject, float(shares[subject]), min(float(p), 1.0))
