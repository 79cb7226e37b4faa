"""The corrections for multiple comparisons that `--correction` offers.

Each module here has one record, named CORRECTION. No other code names a correction. `--help` reads all the
records, so a module imports numpy and the statistics inside its functions.
"""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

from bidslin.errors import InputError, nearest

if TYPE_CHECKING:
    import numpy as np

    from bidslin.stats.inference.permutation import PermutedStatistic

Array: TypeAlias = "np.ndarray"
# Turns a map of the permuted statistic (features,) into scores (features,) that are not negative.
Score = Callable[[Array], Array]
DEFAULT_CORRECTION = "fdr"


@dataclass(frozen=True, kw_only=True)
class PermutationTest:
    """What a correction is told of a test, in order to score its maps.

    `pairs` (2, pairs) are the neighbouring features. There are none unless the correction needs them.
    """

    statistic: "PermutedStatistic"
    tail: str
    cluster_threshold: float | None
    n_features: int
    is_volume: bool
    pairs: Array


@dataclass(frozen=True, kw_only=True)
class Correction:
    """One correction: either an adjustment of p-values, or a permutation test of the largest score.

    Attributes
    ----------
    name, help, position
        Its module's name, which `--correction` takes; a few words for `--help-all`; and its place there.
    adjust
        `(uncorrected p) -> corrected p`. A correction without one permutes the subjects.
    critical_p
        `(alpha, number of tests, number surviving) -> p`: the uncorrected p up to which a test survives
        `adjust`, if there is one. It gives the sidecar's `ThresholdZ`.
    score
        `(PermutationTest) -> (score, sidecar fields)`. Without one, the statistic itself is the score.
    needs_neighbours, forms_clusters
        Whether its score depends on neighbouring features, and whether it takes `--cluster-threshold`.
    label
        Its short name in the report's table of results.
    describe, references
        `(sidecar) -> words`, and the works that these cite. The words of an adjustment follow "thresholded
        at". Those of a permutation test name its score, and go before "of the t over 5000 sign flips".
    corrects
        False if its p-values are not to be called corrected.
    """

    name: str
    help: str
    position: int = 100
    adjust: Callable[[Array], Array] | None = None
    critical_p: Callable[[float, int, int], float] | None = None
    score: Callable[[PermutationTest], tuple[Score, dict[str, Any]]] | None = None
    needs_neighbours: bool = False
    forms_clusters: bool = False
    label: str
    describe: Callable[[Mapping[str, Any]], str]
    references: Mapping[str, str] = field(default_factory=dict)
    corrects: bool = True

    @property
    def permutes(self) -> bool:
        """Whether it is a permutation test, which only a group can have."""
        return self.adjust is None


def _load_corrections() -> dict[str, Correction]:
    records = []
    for module in pkgutil.iter_modules(__path__):
        records.append(import_module(f"{__name__}.{module.name}").CORRECTION)
    return {record.name: record for record in sorted(records, key=lambda record: record.position)}


# By name, in the order of `--help`.
CORRECTIONS = _load_corrections()


def correction_named(name: str) -> Correction:
    """The record of the correction with this name."""
    if name not in CORRECTIONS:
        raise InputError(f"'{name}' is no correction. {nearest(name, CORRECTIONS)}")
    return CORRECTIONS[name]


def corrections_that(holds: Callable[[Correction], bool], word: str = "and") -> str:
    """The names of some corrections, for a message: "voxel, cluster and tfce"."""
    *others, last = [name for name, correction in CORRECTIONS.items() if holds(correction)]
    return f"{', '.join(others)} {word} {last}" if others else last
