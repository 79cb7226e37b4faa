"""Baselines, temporal SNR, and volumes acquired before the steady state."""

from collections.abc import Callable, Sequence

import numpy as np

from bidslin.stats.blocks import Array, run_spans

_MOST_BRIGHT_VOLUMES = 10


def lacks_baseline(values: Array) -> bool:
    """Whether intensities lie to both sides of zero, as after demeaning.

    Ringing at the brain's edge does not count.
    """
    finite = values[np.isfinite(values)].astype(float)
    return bool(-finite[finite < 0].sum() > 0.25 * finite[finite > 0].sum())


def lag_one_correlation(residuals: Array) -> float:
    """The median lag-1 autocorrelation of the columns of (time, features)."""
    power = np.maximum((residuals**2).sum(axis=0), 1e-300)
    return float(np.median((residuals[1:] * residuals[:-1]).sum(axis=0) / power))


def bright_start(global_signal: Array) -> int:
    """How many first volumes stand at least 4 % and six robust deviations above the rest of the run."""
    level = np.median(global_signal)
    margin = max(0.04 * level, 6 * 1.4826 * np.median(np.abs(global_signal - level)))
    bright = global_signal[: min(_MOST_BRIGHT_VOLUMES, len(global_signal) // 4) + 1] > level + margin
    # Without a baseline, or with a brightness that lasts, the cause is something else.
    return int(np.argmin(bright)) if level > margin else 0


def series_quality(bounds: Sequence[int], steady: Array) -> Callable[[Array], dict[str, Array]]:
    """Make a function that measures the quality of a block (time, features) at its `steady` volumes.

    It gives each run's `baseline`, the `tsnr` about a quadratic trend, and whether a feature is `usable`,
    that is finite and not constant in every run.
    """
    runs = []
    for run in run_spans(bounds):
        kept = np.flatnonzero(steady[run])
        trends = np.linalg.qr(np.vander((kept - kept.mean()) / len(kept), 3, increasing=True))[0]
        rows = slice(None) if steady[run].all() else kept  # a slice spares a copy
        runs.append((run, rows, trends.astype(np.float32)))

    def measure(block: Array) -> dict[str, Array]:
        baselines, ratios = [], []
        usable = np.ones(block.shape[1], bool)
        with np.errstate(all="ignore"):
            for run, kept, trends in runs:
                values = block[run][kept]
                # Differences from the first volume are exact, and small enough for float32 sums.
                changes = values - values[0]
                parts = trends.T @ changes
                power = np.einsum("tv,tv->v", changes, changes)
                spread = np.sqrt(np.maximum(power - (parts**2).sum(axis=0), 0) / max(len(values) - 3, 1))
                usable &= np.isfinite(power) & (power > 0)
                if not isinstance(kept, slice):
                    usable &= np.isfinite(block[run]).all(axis=0)
                baselines.append(values[0] + (parts[0] * trends[0, 0]).astype(float))
                ratios.append(np.where(spread > 0, baselines[-1] / spread, 0))
            return {"baseline": np.array(baselines), "tsnr": np.mean(ratios, axis=0), "usable": usable}

    return measure
