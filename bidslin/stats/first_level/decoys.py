"""A check on the user's own data: how often regressors that have no effect are found significant."""

from dataclasses import dataclass

import numpy as np

from bidslin.stats.blocks import Array, spans
from bidslin.stats.first_level.glm import FittedNoise
from bidslin.stats.first_level.gls import AddedColumns, Block
from bidslin.stats.first_level.pooling import mean_square_correlation
from bidslin.stats.tails import t_critical

ALPHA = 0.05
_WANTED, _TRIED = 40, 160
_FEWEST = 10
_AT_ONCE = 5  # all together would set the peak of memory
_MOST_STRETCH = 1.25
# A decoy must be mostly unlike the design, or it would only pick up the true response's misfit.
_LEAST_NOVEL_SHARE = 0.3
_LOWEST_PLAUSIBLE, _HIGHEST_PLAUSIBLE = 0.02, 0.09


@dataclass(frozen=True)
class DecoyCheck:
    """The share of tests with p below `ALPHA`, and its standard error."""

    rate: float
    standard_error: float
    n_decoys: int
    n_features: int

    @property
    def is_far_off(self) -> bool:
        """Whether the rate is beyond both chance and what a sound model gives on real scans."""
        is_plausible = _LOWEST_PLAUSIBLE <= self.rate <= _HIGHEST_PLAUSIBLE
        return not is_plausible and abs(self.rate - ALPHA) > 3 * self.standard_error


def make_decoys(regressors: Array, fitted: FittedNoise) -> Array:
    """Copies of `regressors` (time, columns) at other times, less what the design already explains.

    Each is shifted round the run. It is also stretched a little, since all shifts of a periodic regressor
    are mixtures of just two.
    """
    rng = np.random.default_rng(0)
    volumes = np.arange(len(regressors))
    decoys = []
    for attempt in range(_TRIED):
        regressor = regressors[:, attempt % regressors.shape[1]]
        times = rng.uniform(0, len(volumes)) + volumes * _MOST_STRETCH ** rng.uniform(-1, 1)
        decoy = np.interp(times % len(volumes), volumes, regressor)
        novel = fitted.basis.residual(decoy)
        if decoy.std() > 1e-9 * np.abs(decoy).max() and novel.var() > _LEAST_NOVEL_SHARE * decoy.var():
            decoys.append(novel / np.linalg.norm(novel))
        if len(decoys) == _WANTED:
            break
    return np.array(decoys).reshape(-1, len(volumes)).T


def added_t(block: Block, added: AddedColumns, dof: int) -> Array:
    """The t (columns, features) of each column, if it alone were added to a design that leaves `dof`."""
    _, information, score = added.fit(block)
    explained = score**2 / information
    left = np.maximum(block.residual_variance * dof - explained, 1e-12 * explained + 1e-30)
    return score / np.sqrt(information * left / (dof - 1))


def check_decoys(fitted: FittedNoise, regressors: Array) -> DecoyCheck | None:
    """Measure the false-positive rate of decoys made from `regressors` (time, columns).

    Returns None where too few decoys can be made.
    """
    if not regressors.size or fitted.basis.dof < 2:
        return None
    decoys = make_decoys(regressors, fitted)
    if decoys.shape[1] < _FEWEST:
        return None
    added = [
        AddedColumns(decoys[:, span], fitted.basis, fitted.bounds, fitted.order)
        for span in spans(decoys.shape[1], _AT_ONCE)
    ]
    dof = fitted.basis.dof

    def sizes(block: Block) -> Array:
        return np.abs(np.vstack([added_t(block, some, dof) for some in added]))

    if fitted.null_simulation is None:
        critical = t_critical(ALPHA / 2, dof - 1)
    else:
        # As for a real contrast, the threshold is the one that holds if the noise model is right.
        critical = np.quantile(sizes(fitted.null_simulation.estimated), 1 - ALPHA)
    rejected = sizes(fitted.sample) > critical
    # Voxels share their noise, so the decoys, and not the tests, are the independent units.
    between_decoys = rejected.mean(axis=1).std(ddof=1) / np.sqrt(len(rejected))
    shared = 1 / rejected.shape[1] + mean_square_correlation(fitted.sample.residuals())
    binomial = np.sqrt(ALPHA * (1 - ALPHA) * min(shared, 1) / len(rejected))
    return DecoyCheck(float(rejected.mean()), float(max(between_decoys, binomial)), *rejected.shape)
