"""A threshold on the uncorrected p-values."""

from bidslin.corrections import Correction

CORRECTION = Correction(
    name="none",
    help="uncorrected",
    position=6,
    adjust=lambda p: p,
    critical_p=lambda alpha, n_tests, n_surviving: alpha,
    label="uncorrected",
    describe=lambda sidecar: f"an uncorrected p of {sidecar['Alpha']:g}",
    corrects=False,
)
