"""Temporal SNR from field strength, voxel size and averaging (Chaimow, Lorenz and Weiskopf, appendix)."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidslin.errors import InputError

# kappa per mm^3, lambda, and the T1 of grey matter in seconds.
CONSTANTS = {3.0: (6.6567, 0.0129, 1.607), 7.0: (9.9632, 0.0113, 1.939)}
_REFERENCE_TR = 5.4
_PHYSIOLOGICAL_SECONDS = 15.0
_MOST_VOLUMES = 10**9
VoxelSize = float | Sequence[float]


@dataclass(frozen=True)
class SignalToNoise:
    """`snr`, and what it would be with `thermal` or `physiological` noise alone."""

    snr: float
    thermal: float
    physiological: float


def _positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be a positive number, not {value}.")


def _volume(voxel_size: VoxelSize) -> float:
    edges = np.atleast_1d(np.asarray(voxel_size, dtype=float))
    if edges.shape not in ((1,), (3,)):
        raise InputError("A voxel size is one edge or three, in mm.")
    _positive(voxel_size=edges.min())
    return float(np.prod(np.resize(edges, 3)))


def _recovery(repetition_time: float, t1: float) -> float:
    return math.sqrt(math.tanh(repetition_time / (2 * t1)) / math.tanh(_REFERENCE_TR / (2 * t1)))


def correlated_share(volumes: int, repetition_time: float) -> float:
    """The share of the physiological variance that is left after averaging so many volumes.

    It is the mean of exp(-TR |i - j| / 15 s) over all pairs of volumes.
    """
    step = repetition_time / _PHYSIOLOGICAL_SECONDS
    lost = -math.expm1(-step)
    return (volumes + 2 * (1 - lost) * (volumes * lost + math.expm1(-step * volumes)) / lost**2) / volumes**2


def predict_snr(
    *,
    voxel_size: VoxelSize,
    repetition_time: float,
    field: float | None = None,
    volumes: int = 1,
    voxels: int = 1,
    kappa: float | None = None,
    lambda_: float | None = None,
    t1: float | None = None,
) -> SignalToNoise:
    """The SNR of the mean over so many `volumes` and `voxels`; with one of each, the tSNR of a voxel.

    Parameters
    ----------
    voxel_size : float, or three
        In mm.
    repetition_time : float
        In seconds.
    field : {3, 7}, optional
        In tesla. It supplies whichever of `kappa`, `lambda_` and `t1` are left out.
    volumes, voxels : int
        How many are averaged.
    kappa : float, optional
        The thermal SNR per mm^3, at a TR of 5.4 s.
    lambda_ : float, optional
        The physiological noise, as a share of the signal.
    t1 : float, optional
        The T1 of grey matter, in seconds.

    Returns
    -------
    SignalToNoise
        With `snr`, and what it would be with `thermal` or `physiological` noise alone.

    Examples
    --------
    >>> from bidslin.stats import predict_snr
    >>> voxel = predict_snr(voxel_size=2, repetition_time=5.4, field=3)
    >>> print(f"{voxel.snr:.1f} {voxel.thermal:.1f} {voxel.physiological:.1f}")
    43.9 53.3 77.5
    """
    if kappa is None or lambda_ is None or t1 is None:
        if field is None or field not in CONSTANTS:
            raise InputError(
                "Constants are known for a field of 3 or 7 T. For any other, give kappa, lambda and T1."
            )
        usual_kappa, usual_lambda, usual_t1 = CONSTANTS[field]
        kappa = usual_kappa if kappa is None else kappa
        lambda_ = usual_lambda if lambda_ is None else lambda_
        t1 = usual_t1 if t1 is None else t1
    _positive(repetition_time=repetition_time, volumes=volumes, voxels=voxels)
    _positive(kappa=kappa, t1=t1, lambda_=lambda_ or 1)
    thermal = kappa * _recovery(repetition_time, t1) * _volume(voxel_size) * math.sqrt(voxels * volumes)
    physiological = math.inf
    if lambda_:
        physiological = 1 / (lambda_ * math.sqrt(correlated_share(volumes, repetition_time)))
    return SignalToNoise(1 / math.hypot(1 / thermal, 1 / physiological), thermal, physiological)


def volumes_needed(target: float, **acquisition: Any) -> int | None:
    """The fewest volumes whose mean reaches an SNR.

    Parameters
    ----------
    target : float
        The SNR to reach.
    **acquisition
        The arguments of `predict_snr`, other than `volumes`.

    Returns
    -------
    int or None
        None if not even a billion volumes do.

    Examples
    --------
    Without physiological noise, SNR grows with the root of their number.

    >>> from bidslin.stats import volumes_needed
    >>> volumes_needed(50, voxel_size=1, repetition_time=5.4, field=7, kappa=10, lambda_=0)
    25
    """
    _positive(target=target)

    def reaches(volumes: int) -> bool:
        return predict_snr(volumes=volumes, **acquisition).snr >= target

    if not reaches(_MOST_VOLUMES):
        return None
    return bisect_left(range(_MOST_VOLUMES), True, lo=1, key=reaches)


def voxels_needed(target: float, **acquisition: Any) -> int | None:
    """The fewest voxels whose mean reaches an SNR.

    Parameters
    ----------
    target : float
        The SNR to reach.
    **acquisition
        The arguments of `predict_snr`, other than `voxels`.

    Returns
    -------
    int or None
        None if no number does: voxels share their physiological noise.

    Examples
    --------
    >>> from bidslin.stats import voxels_needed
    >>> voxels_needed(60, voxel_size=2, repetition_time=5.4, field=3)
    4
    >>> print(voxels_needed(100, voxel_size=2, repetition_time=5.4, field=3))
    None
    """
    _positive(target=target)
    one_voxel = predict_snr(voxels=1, **acquisition)
    thermal_allowed = target**-2 - one_voxel.physiological**-2
    if thermal_allowed <= 0:
        return None
    return max(1, math.ceil(one_voxel.thermal**-2 / thermal_allowed - 1e-9))


def fit_noise_constants(
    voxel_volumes: Sequence[float], tsnr: Sequence[float], *, repetition_time: float, t1: float
) -> tuple[float, float]:
    """Fit the constants of `predict_snr` to the tSNR that was measured at several voxel sizes.

    1 / tSNR^2 is linear in 1 / volume^2; the fit minimises relative errors, and keeps both terms positive.

    Parameters
    ----------
    voxel_volumes : sequence of float
        In mm^3, at least two of them different.
    tsnr : sequence of float
        The tSNR at each.
    repetition_time : float
        That of the measurements, in seconds.
    t1 : float
        The T1 of grey matter, in seconds.

    Returns
    -------
    kappa : float
        Per mm^3, at a TR of 5.4 s.
    lambda_ : float

    Examples
    --------
    >>> from bidslin.stats import fit_noise_constants
    >>> kappa, lambda_ = fit_noise_constants([1, 8, 27], [6.6, 43.9, 71.2], repetition_time=5.4, t1=1.6)
    >>> print(f"{kappa:.1f} {lambda_:.3f}")
    6.6 0.013
    """
    from scipy.optimize import nnls

    volumes, measured = np.asarray(voxel_volumes, dtype=float), np.asarray(tsnr, dtype=float)
    if volumes.ndim != 1 or volumes.shape != measured.shape or len(set(volumes)) < 2:
        raise InputError("The fit needs a tSNR for each voxel volume, at two different volumes or more.")
    _positive(voxel_volumes=volumes.min(), tsnr=measured.min(), repetition_time=repetition_time, t1=t1)
    design = np.c_[volumes**-2, np.ones(len(volumes))] * measured[:, None] ** 2
    (thermal, physiological), _ = nnls(design, np.ones(len(volumes)))
    if not thermal:
        raise InputError(
            "tSNR does not grow with voxel volume in these points, so they show no thermal noise."
        )
    return float(thermal**-0.5 / _recovery(repetition_time, t1)), float(np.sqrt(physiological))
