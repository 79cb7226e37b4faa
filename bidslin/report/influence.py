"""The words on how much a group's clusters rest on single subjects."""

from collections.abc import Mapping, Sequence
from typing import Any

from bidslin.errors import listing

INFLUENCE_MEANING = (
    "The most influential subject is the one without whom the effect {} changes most, and by how much."
)
ROBUST_REMEDY = "Check those data, and consider --robust, which down-weights wild subjects."
# In a small group everybody has influence, and in a large one an outlier may have none. It takes both.
_LEAST_INFLUENCE = 0.15
_OUTLIER_ALPHA = 0.01


def influence_cells(cluster: Mapping[str, Any]) -> dict[str, str]:
    """A cluster's most influential subject with the change without them, such as "sub-07 (−32 %)"."""
    if not isinstance(share := cluster.get("influence"), float):
        return {}
    change = f"{-round(100 * share):+d}".replace("-", "−")
    return {"most influential": f"{cluster['influential subject']} ({change} %)"}


def rests_on_outlier(cluster: Mapping[str, Any], n_clusters: int) -> bool:
    """Whether a subject both sways this one of `n_clusters`, and lies far from the others there."""
    share, p = cluster.get("influence"), cluster.get("outlier p")
    if not isinstance(share, float) or not isinstance(p, float):
        return False
    return abs(share) >= _LEAST_INFLUENCE and p * n_clusters < _OUTLIER_ALPHA


def advice_on(clusters: Sequence[Mapping[str, Any]], permutes: bool) -> str:
    """A recommendation of `--robust` if any of these rows of a cluster table calls for it. Else empty."""
    swayed = [
        f"{cluster['influential subject']} in cluster {cluster['cluster']:g}"
        for cluster in clusters
        if rests_on_outlier(cluster, len(clusters))
    ]
    if not swayed:
        return ""
    text = (
        f"A single subject lies far from the others and sways the effect: {listing(swayed)}. {ROBUST_REMEDY}"
    )
    return f"{text} It needs a correction that does not permute, such as fdr." if permutes else text
