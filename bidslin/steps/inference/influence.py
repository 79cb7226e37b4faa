"""The columns of a group's cluster tables that say how much each cluster rests on one subject."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bidslin.derivatives.records import Record
from bidslin.design.matrix import Contrast, Design
from bidslin.images.reader import read_map, read_series
from bidslin.stats.blocks import Array, in_threads
from bidslin.stats.higher_level.voxelwise import VoxelwiseDesign
from bidslin.stats.inference.influence import LeaveOneOut
from bidslin.steps.higher_level.inputs import locate
from bidslin.tasks.higher_level import GroupFit

# A speckled map can have thousands, and each takes a fit of its own.
MOST_CLUSTERS = 500


def _cluster_means(fit: GroupFit, record: Record, clusters: Sequence[Array], threads: int) -> Array:
    """Each input's mean effect in each cluster of elements, its weight, and any voxel-wise covariates' means.

    The result is (2 + covariates, clusters, inputs).
    """
    elements = np.concatenate(clusters)
    sizes = np.array([len(cluster) for cluster in clusters])
    starts = np.cumsum(sizes) - sizes
    # The variance between subjects, (groups, elements).
    between = np.zeros((1, len(elements)))
    group_of = np.zeros(len(fit.inputs), int)
    if paths := record.maps().get("groupVariances"):
        between = read_series(paths, fit.geometry)[:, elements]
        group_of = np.unique(fit.variance_groups, return_inverse=True)[1]
    elif "betweenVariance" in record.maps():
        between = record.read("betweenVariance", fit.geometry)[None, elements]
    files = fit.design.voxelwise.files.values() if fit.design.voxelwise else ()

    def of_input(index: int) -> Array:
        effect = fit.inputs[index]
        maps = locate(effect, record.out_dir)
        values = maps.read("effect", fit.geometry)[elements]
        variances = maps.read("variance", fit.geometry)[elements] if effect.has_variance else values != 0
        present = np.isfinite(values) & np.isfinite(variances) & (variances > 0)
        covariates = [read_map(paths[index], fit.geometry)[elements] for paths in files]
        present &= np.isfinite(covariates).all(axis=0)
        totals = 1.0 if fit.method == "ols" else variances + between[group_of[index]]
        count, total, *sums = (
            np.add.reduceat(np.where(present, each, 0).astype(float), starts)
            for each in (1, totals, values, *covariates)
        )
        value, *others = sums / np.maximum(count, 1)
        # An input that covers part of a cluster counts for that part.
        weight = count / np.where(count > 0, total, 1) * count / sizes
        return np.array([value, weight, *others])

    return np.stack(in_threads(of_input, range(len(fit.inputs)), threads), axis=-1)


def _design_in_cluster(design: Design, covariates: Sequence[Array], present: Array) -> Array:
    """The design, with the means (inputs,) of its voxel-wise `covariates` in a cluster."""
    assert design.voxelwise is not None
    means = [np.where(present, values, np.nan)[:, None] for values in covariates]
    columns = {design.positions[name]: column for name, column in design.voxelwise.columns.items()}
    maps = dict(zip(design.voxelwise.files, means))
    return VoxelwiseDesign(design.matrix, columns, maps).matrices(slice(None))[0]


def _columns(fit: GroupFit, contrast: Contrast, means: Array, n_clusters: int) -> dict[str, Any]:
    labels = [effect.entities.get("sub") for effect in fit.inputs]
    names = [f"sub-{label}" if label else effect.name for label, effect in zip(labels, fit.inputs)]
    subjects, numbers = np.unique(names, return_inverse=True)
    groups = np.array(fit.variance_groups or [""] * len(names))
    test = contrast.weights(fit.design), numbers, groups
    deletion = LeaveOneOut(fit.design.matrix, *test)
    who = np.full(n_clusters, None, object)
    shares, p = np.full((2, n_clusters), np.nan)
    for row, (values, weights, *covariates) in enumerate(zip(*means)):
        if covariates:
            deletion = LeaveOneOut(_design_in_cluster(fit.design, covariates, weights > 0), *test)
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
