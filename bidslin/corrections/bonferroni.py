"""The family-wise error rate, by multiplying the p-values by their number."""

from bidslin.corrections import Array, Correction


def _adjust(p: Array) -> Array:
    from bidslin.stats.inference.corrections import bonferroni

    return bonferroni(p)


CORRECTION = Correction(
    name="bonferroni",
    help="the family-wise error (FWE)",
    position=2,
    adjust=_adjust,
    critical_p=lambda alpha, n_tests, n_surviving: alpha / n_tests,
    label="Bonferroni",
    describe=lambda sidecar: f"a Bonferroni-corrected p of {sidecar['Alpha']:g}",
)
