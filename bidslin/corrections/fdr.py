"""The false discovery rate, by the step-up procedure of Benjamini and Hochberg (1995)."""

from bidslin.corrections import Array, Correction


def _adjust(p: Array) -> Array:
    from bidslin.stats.inference.corrections import fdr

    return fdr(p)


def _critical_p(alpha: float, n_tests: int, n_surviving: int) -> float:
    """Where nothing survives, it is what a single test would have had to reach, which is Bonferroni's."""
    return alpha * max(n_surviving, 1) / n_tests


CORRECTION = Correction(
    name="fdr",
    help="the false discovery rate",
    position=1,
    adjust=_adjust,
    critical_p=_critical_p,
    label="FDR",
    describe=lambda sidecar: f"a false discovery rate of {sidecar['Alpha']:g} (Benjamini and Hochberg 1995)",
    references={
        "Benjamini and Hochberg 1995": (
            "Controlling the false discovery rate: a practical and powerful approach to multiple testing. "
            "J R Stat Soc B 57:289-300."
        )
    },
)
