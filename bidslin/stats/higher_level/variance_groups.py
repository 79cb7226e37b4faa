"""Groups of inputs that each have a variance of their own."""

from dataclasses import dataclass

import numpy as np

from bidslin.stats.blocks import Array


@dataclass(frozen=True)
class VarianceGroup:
    """Some `rows` of a design, whose variance is estimated from their residuals under the whole design.

    `vectors` are the orthonormal directions of the design that these rows mostly decide, such as their mean.
    They cost the group degrees of freedom. What the directions that it shares with others take from its
    residuals, `correction` gives back.
    """

    rows: Array
    vectors: Array
    correction: float


def variance_groups(labels: Array, vectors: Array, common: Array | None = None) -> list[VarianceGroup]:
    """One group for each of the inputs' `labels`, in sorted order, under the orthonormal design `vectors`.

    With a voxel-wise covariate, `common` spans the columns that all features share. Only those can be a
    group's own directions: the covariate's differ from feature to feature, and count in the correction.
    """
    common = vectors if common is None else common
    groups = []
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        directions, lengths, _ = np.linalg.svd(common[rows], full_matrices=False)
        shares = lengths**2
        # The margin keeps rounding from deciding a direction that two equal groups share.
        is_decided = shares > 0.6
        freedom = len(rows) - is_decided.sum()
        left = max(freedom - (vectors[rows] ** 2).sum() + shares[is_decided].sum(), 1e-6)
        groups.append(VarianceGroup(rows, directions[:, is_decided], float(np.sqrt(freedom / left))))
    return groups
