"""Phase-encoded responses: each voxel's own sinusoid, cycle by cycle."""

import numpy as np

from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array
from bidslin.stats.first_level.gls import Block


def tested_amplitudes(block: Block, tested: Array, others: Array | None) -> tuple[Array, Array]:
    """The two tested cycles' amplitudes (voxels, 2), and their covariance (voxels, 2, 2).

    `tested` are the rows of cosine and sine for the first cycle, then for the last; `others` are the same
    for the untested cycles, which give the phase, so that noise cannot fit itself. Holding the four
    coefficients to that phase by generalised least squares is the same as fitting one sinusoid to each cycle.
    """
    both = block.test(tested)
    coefficients = both.effects
    covariance = both.covariance.astype(float)
    # The phase comes from the untested cycles, where there are any.
    direction = coefficients[:2] + coefficients[2:] if others is None else block.test(others).effects
    phase = np.arctan2(direction[1], direction[0])
    held = np.zeros((len(phase), 4, 2))
    held[:, :2, 0] = held[:, 2:, 1] = np.array([np.cos(phase), np.sin(phase)]).T
    weighted = np.linalg.solve(covariance, held).transpose(0, 2, 1)
    spread = np.linalg.inv(weighted @ held)
    return (spread @ weighted @ coefficients.T[..., None])[..., 0], spread


def fundamental(series: Array, waves: Array, nuisance: Basis) -> dict[str, Array]:
    """Fit amplitude cos(wt - phase) to (time, voxels), given cos wt and sin wt as `waves` (time, 2).

    Coherence is the correlation of that sinusoid with the series, both without the nuisance.
    """
    waves = nuisance.residual(waves)
    series = nuisance.residual(series)
    coefficients = np.linalg.pinv(waves) @ series
    cosine, sine = coefficients
    explained = np.einsum("iv,ij,jv->v", coefficients, waves.T @ waves, coefficients)
    return {
        "phase": np.arctan2(sine, cosine) % (2 * np.pi),
        "amplitude": np.hypot(cosine, sine),
        "coherence": np.sqrt(explained / np.maximum(np.einsum("tv,tv->v", series, series), 1e-300)),
    }
