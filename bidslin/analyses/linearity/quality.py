"""Whether voxels respond in the main experiment: the r squared of its FIR model (Lin et al. 2021)."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from bidslin.analyses.linearity import signals
from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array

# The paper's false positive rate for the r squared of the main experiment.
RESPONDING_ALPHA = 0.001
_FEWEST_DOF = 5


class TaskModel:
    """An FIR model of the main experiment's detrended, low-passed runs."""

    def __init__(
        self, runs: Sequence[signals.RunTrials], n_conditions: int, n_lags: int, low_pass: float
    ) -> None:
        self._runs = runs
        self._low_pass = low_pass
        columns = [signals.fir_columns(runs, condition, n_lags) for condition in range(n_conditions)]
        self._basis = Basis(self._filtered(np.hstack(columns)))

    def _filtered(self, joined: Array) -> Array:
        """Each detrended run's cosine coefficients up to the low-pass, as (coefficients, series)."""
        starts = np.cumsum([len(run.times) for run in self._runs])[:-1]
        parts = []
        for run, series in zip(self._runs, np.split(joined, starts)):
            frequencies = signals.cosine_frequencies(len(series), run.spacing)
            coefficients = fft.dct(signals.detrend(series), axis=0, norm="ortho")
            parts.append(coefficients[(frequencies > 0) & (frequencies <= self._low_pass)])
        return np.vstack(parts)

    @property
    def is_testable(self) -> bool:
        """Whether the runs hold more than the model can fit whatever they contain."""
        return self._basis.dof >= _FEWEST_DOF

    def r_square(self, joined: Array) -> Array:
        """The share of variance that the model explains in joined runs (time, voxels)."""
        return signals.r_square(self._basis, self._filtered(joined))
