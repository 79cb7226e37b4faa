"""p-values adjusted for the number of tests."""

import numpy as np

from bidslin.stats.blocks import Array
from bidslin.stats.tails import upper_tail


def toward_tail(values: Array, tail: str) -> Array:
    """A signed statistic, turned so that large values speak for an effect in this tail."""
    if tail == "both":
        return np.abs(values)
    return values if tail == "positive" else -values


def uncorrected_p(z: Array, tail: str) -> Array:
    """The p-values of standard normal scores, in `both` tails or in the `positive` or `negative` one."""
    n_tails = 2 if tail == "both" else 1
    return n_tails * upper_tail(toward_tail(z, tail))


def critical_value(null: Array, alpha: float) -> float:
    """The value that a statistic must exceed for at most a share `alpha` of the null values to reach it."""
    allowed = min(int(alpha * len(null) * (1 + 1e-9)), len(null) - 1)
    return float(np.sort(null)[-1 - allowed])


def fdr(p: Array) -> Array:
    """p-values adjusted for the false discovery rate (Benjamini and Hochberg 1995)."""
    # scipy.stats has this too, but takes longer to import than a subject's maps take to correct.
    order = np.argsort(p)[::-1]
    adjusted = np.empty(len(p))
    adjusted[order] = np.minimum.accumulate(p[order] * (len(p) / np.arange(len(p), 0, -1)))
    return adjusted


def bonferroni(p: Array) -> Array:
    """p-values adjusted for the family-wise error rate, by multiplying them by their number."""
    return np.minimum(p * len(p), 1)


def holm(p: Array) -> Array:
    """p-values adjusted for the family-wise error rate by the step-down procedure of Holm (1979)."""
    order = np.argsort(p)
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def share_at_least(null: Array, observed: Array) -> Array:
    """The share of null values that reach each observed one. Ties within rounding count."""
    return 1 - np.searchsorted(np.sort(null), observed - 1e-5 * np.abs(observed)) / len(null)
