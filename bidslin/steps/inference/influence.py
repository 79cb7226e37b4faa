"""The columns of a group's cluster tables that say how much each cluster rests on one subject."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bidslin.derivatives.records import Record
from bidslin.design.matrix import Contrast
from bidslin.stats.blocks import Array, in_threads
from bidslin.stats.inference.influence import LeaveOneOut
from bidslin.steps.higher_level.inputs import locate
from bidslin.tasks.fit import Effect
from bidslin.tasks.higher_level import GroupFit

# A speckled map can have thousands, and each takes a fit of its own.
MOST_CLUSTERS = 500


def _cluster_means(fit: GroupFit, record: Record, clusters: Sequence[Array], threads: int) -> Array:
    """Each input's mean effect in each cluster of elements, and its weight: (2, clusters, inputs)."""
    elements = np.concatenate(clusters)
    sizes = np.array([len(cluster) for cluster in clusters])
    starts = np.cumsum(sizes) - sizes
    between: Array | float = 0.0
    if "betweenVariance" in record.maps():
        between = record.read("betweenVariance", fit.geometry)[elements]

    def of_input(effect: Effect) -> Array:
        maps = locate(effect, record.out_dir)
        values = maps.read("effect", fit.geometry)[elements]
        variances = maps.read("variance", fit.geometry)[elements] if effect.has_variance else values != 0
        present = np.isfinite(values) & np.isfinite(variances) & (variances > 0)
        totals = 1.0 if fit.method == "ols" else variances + between
        count, value, total = (
            np.add.reduceat(np.where(present, each, 0).astype(float), starts) for each in (1, values, totals)
        )
        # An input that covers part of a cluster counts for that part.
        weight = count / np.where(count > 0, total, 1) * count / sizes
        return np.array([value / np.maximum(count, 1), weight])

    return np.stack(in_threads(of_input, fit.inputs, threads), axis=-1)


def _columns(fit: GroupFit, contrast: Contrast, means: Array, n_clusters: int) -> dict[str, Any]:
    labels = [effect.entities.get("sub") for effect in fit.inputs]
    names = [f"sub-{label}" if label else effect.name for label, effect in zip(labels, fit.inputs)]
    subjects, numbers = np.unique(names, return_inverse=True)
    groups = np.array(fit.variance_groups or [""] * len(names))
    deletion = LeaveOneOut(fit.design.matrix, contrast.weights(fit.design), numbers, groups)
    who = np.full(n_clusters, None, object)
    shares, p = np.full((2, n_clusters), np.nan)
    for row, (values, weights) in enumerate(zip(*means)):
        if found := deletion.most_influential(values, weights):
            who[row], shares[row], p[row] = str(subjects[found.subject]), found.share, found.p
    return {"influential_subject": who, "influence": shares, "outlier_p": p}


def influence_columns(
    fit: GroupFit,
    record: Record,
    contrasts: Sequence[Contrast],
    clusters: Sequence[Sequence[Array]],
    threads: int,
) -> list[dict[str, Any]]:
    """The columns for each contrast, whose `clusters` are given as their elements, highest peak first.

    The inputs are read once for all contrasts, and not at all if nothing survives.
    """
    highest = [each[:MOST_CLUSTERS] for each in clusters]
    joined = [cluster for each in highest for cluster in each]
    means = _cluster_means(fit, record, joined, threads) if joined else np.zeros((2, 0, len(fit.inputs)))
    by_contrast = np.split(means, np.cumsum([len(each) for each in highest])[:-1], axis=1)
    return [_columns(fit, *parts) for parts in zip(contrasts, by_contrast, map(len, clusters))]
