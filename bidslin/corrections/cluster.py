"""The family-wise error rate of clusters, from the largest cluster mass of each permutation."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from bidslin.corrections import Correction, PermutationTest, Score


def _score(test: PermutationTest) -> tuple[Score, dict[str, Any]]:
    from scipy import special

    from bidslin.stats.inference.clusters import cluster_mass
    from bidslin.stats.tails import t_critical

    statistic = test.statistic
    level = test.cluster_threshold or 0.0
    if statistic.is_f:
        threshold = special.fdtri(statistic.n_rows, statistic.dof, 1 - level)
    else:
        threshold = t_critical(level / 2 if test.tail == "both" else level, statistic.dof)
    return partial(cluster_mass, threshold=float(threshold), pairs=test.pairs), {"ClusterFormingP": level}


def _describe(sidecar: Mapping[str, Any]) -> str:
    return f"the maximum cluster mass (clusters formed at p < {sidecar.get('ClusterFormingP')})"


CORRECTION = Correction(
    name="cluster",
    help="FWE of cluster mass, by permutation",
    position=4,
    score=_score,
    needs_neighbours=True,
    forms_clusters=True,
    label="cluster FWE",
    describe=_describe,
)
