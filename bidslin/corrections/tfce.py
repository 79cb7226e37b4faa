"""The family-wise error rate, from the largest threshold-free cluster enhancement of each permutation."""

from collections.abc import Mapping
from typing import Any

from bidslin.corrections import Correction, PermutationTest, Score


def _score(test: PermutationTest) -> tuple[Score, dict[str, Any]]:
    import numpy as np

    from bidslin.stats.inference.tfce import Enhancer

    extent_power = 0.5 if test.is_volume else 1.0
    enhance = Enhancer(test.pairs, test.n_features, extent_power)
    score = (lambda f: enhance(np.sqrt(f))) if test.statistic.is_f else enhance
    return score, {"TFCE": {"E": extent_power, "H": 2}}


def _describe(sidecar: Mapping[str, Any]) -> str:
    powers = "".join(f"{name} = {power:g}; " for name, power in sidecar.get("TFCE", {}).items())
    return f"the maximum threshold-free cluster enhancement ({powers}Smith and Nichols 2009)"


CORRECTION = Correction(
    name="tfce",
    help="FWE of threshold-free cluster enhancement, by permutation",
    position=5,
    score=_score,
    needs_neighbours=True,
    label="TFCE FWE",
    describe=_describe,
    references={
        "Smith and Nichols 2009": (
            "Threshold-free cluster enhancement: addressing problems of smoothing, threshold dependence and "
            "localisation in cluster inference. NeuroImage 44:83-98."
        )
    },
)
