"""How many degrees of freedom a sandwich's F test really has, measured on simulated noise.

Satterthwaite's number matches the variance of the sandwich, and the test needs its inverse. With few subjects
of unequal weight that makes F tests too cautious, by half or more. So the number is multiplied by the gain at
which pure noise with the same weights is rejected as often as it should be.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bidslin.stats.blocks import Array
from bidslin.stats.covariances import wald_statistic
from bidslin.stats.higher_level.nested import NestedFit
from bidslin.stats.higher_level.subject_sandwich import Influence, hotelling_f, sandwich

_DRAWS = 2**15
_ALPHA = 0.05
# Three standard errors of the simulated rate. A test that is exact, such as Hotelling's, stays so.
_NEGLIGIBLE = 3 * np.sqrt(_ALPHA / _DRAWS)
_MOST_GAIN = 3.0
# With so many degrees of freedom for each tested value, the approximation needs no help.
_AMPLE = 12


def _null_walds(
    fit: NestedFit,
    units: Array,
    influence: Influence,
    n_components: int,
    n_draws: int,
    rng: np.random.Generator,
) -> Array:
    """Wald statistics (draws, features) of noise that follows the weights' model."""
    n_subjects, n_visits, _, n_features = fit.columns.shape
    noise = rng.standard_normal((n_subjects, n_visits, n_components * n_draws, n_features))
    coefficients = fit.coefficients(noise)
    size = len(units) * n_components
    values = np.einsum("rpv,pkv->rkv", units, coefficients).reshape(size, -1)
    shares = influence.shares(noise - fit.fitted(coefficients)).reshape(n_subjects, size, -1)
    return wald_statistic(values, sandwich(shares)).reshape(n_draws, n_features)


def dof_gain(samples: Sequence[NestedFit], rows: Array, n_components: int) -> float:
    """The factor, 1 or more, for the degrees of freedom of contrast `rows`, from fits of a few features."""
    size = len(rows) * n_components
    if size == 1:
        return 1.0
    rng = np.random.default_rng(0)
    n_draws = _DRAWS // sum(fit.columns.shape[-1] for fit in samples)
    walds, dofs = [], []
    for fit in samples:
        directions = fit.directions(rows)
        influence = Influence(fit, directions.units)
        satterthwaite = influence.dof(n_components)
        is_tested = directions.estimable & (satterthwaite > 0)
        if satterthwaite.min() > _AMPLE * size or not is_tested.any():
            continue
        walds.append(_null_walds(fit, directions.units, influence, n_components, n_draws, rng)[:, is_tested])
        dofs.append(satterthwaite[is_tested])
    if 2 * len(walds) < len(samples):
        return 1.0
    wald, dof = np.hstack(walds), np.hstack(dofs)

    def shortfall(gain: float) -> float:
        denominator = hotelling_f(wald[0], size, gain * dof)[1]
        critical = special.fdtri(size, np.maximum(denominator, 0.1), 1 - _ALPHA)
        return _ALPHA - float(np.mean(hotelling_f(wald, size, gain * dof)[0] > critical))

    if shortfall(1.0) <= _NEGLIGIBLE:
        return 1.0
    if shortfall(_MOST_GAIN) >= 0:
        return _MOST_GAIN
    from scipy import optimize  # slow to import, and needed only for groups

    return float(optimize.brentq(shortfall, 1.0, _MOST_GAIN, xtol=1e-3))
