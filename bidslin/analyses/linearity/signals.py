"""Does the response to a long stimulus equal the sum of shifted responses to a short one? (Lin et al. 2021)

Measuring a response is linear in the data, so it is built once as a matrix, for real and null series alike.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg, sparse, special

from bidslin.errors import InputError
from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array
from bidslin.stats.interpolation import lanczos, sampler

# How long a response outlasts its stimulus.
_TAIL_SECONDS = 26.0
# The paper's false positive rate for the r squared of the main experiment.
RESPONDING_ALPHA = 0.001
_FEWEST_DOF = 5


@dataclass(frozen=True)
class RunTrials:
    """One run's volume times and trial onsets, in seconds.

    `conditions` number each trial's condition; only the `whole` trials lie within the run.
    `damaged` lists the volumes that hold no data of their own.
    """

    times: Array
    onsets: Array
    conditions: Array
    whole: Array
    damaged: tuple[int, ...] = ()

    @property
    def spacing(self) -> float:
        """The time between volumes, in seconds."""
        return float(self.times[1] - self.times[0])


def detrend(series: Array) -> Array:
    """Remove the mean and the linear trend from series (time, voxels)."""
    return Basis(np.vander(np.arange(len(series)), 2)).residual(series)


def run_trends(lengths: Iterable[int]) -> Array:
    """A linear trend and a constant for each of some joined runs, as columns (time, 2 * runs)."""
    return linalg.block_diag(*[np.vander(np.linspace(-1, 1, length), 2) for length in lengths])


def cosine_frequencies(length: int, spacing: float) -> Array:
    """The frequency, in Hz, of each cosine coefficient of a series."""
    return np.arange(length) / (2 * length * spacing)


def r_square(model: Basis, series: Array) -> Array:
    """The share of the sum of squares of `series` (observations, voxels) that a model explains."""
    explained = ((model.vectors.T @ series) ** 2).sum(axis=0)
    return explained / np.maximum((series**2).sum(axis=0), 1e-300)


def band_coordinates(length: int, spacing: float, low: float, high: float) -> Array:
    """Rows that detrend a series, and give its orthonormal cosine coefficients within the band."""
    frequencies = cosine_frequencies(length, spacing)
    kept = np.flatnonzero((frequencies >= low) & (frequencies <= high))
    return detrend(fft.idct(np.eye(length)[:, kept], axis=0, norm="ortho")).T


def _after_filter(weights: Array, spacing: float, low_pass: float) -> Array:
    """Weights on a detrended, low-passed series, as weights on the series itself."""
    coefficients = fft.dct(weights.T, axis=0, norm="ortho")
    coefficients[cosine_frequencies(len(coefficients), spacing) > low_pass] = 0
    return detrend(fft.idct(coefficients, axis=0, norm="ortho")).T


def trial_sampler(run: RunTrials, conditions: int | Sequence[int], lags: Array) -> sparse.csr_array:
    """The matrix (trials * lags, time) that samples a run at `lags` after these conditions' whole trials."""
    onsets = run.onsets[run.whole & np.isin(run.conditions, conditions)]
    return sampler(((onsets[:, None] + lags - run.times[0]) / run.spacing).ravel(), len(run.times))


def _trial_period(runs: Sequence[RunTrials], condition: int) -> float:
    """The shortest time from a trial of this condition to the next trial, or infinity if none follows."""
    gaps = [np.diff(run.onsets)[run.conditions[:-1] == condition] for run in runs]
    return np.concatenate([*gaps, [np.inf]]).min()


def _averaging(runs: Sequence[RunTrials], n_conditions: int, lags: Array, baseline: str) -> Array:
    """Weights (conditions, lags, time) that average each condition's trials and subtract a baseline."""

    def mean_over_trials(condition: int, at: Array) -> Array:
        parts = []
        for run in runs:
            rows = trial_sampler(run, condition, at).toarray()
            parts.append(rows.reshape(-1, len(at), len(run.times)))
        n_trials = sum(len(part) for part in parts)
        return np.hstack([part.sum(axis=0) for part in parts]) / n_trials

    spacing = runs[0].spacing
    weights = np.array([mean_over_trials(condition, lags) for condition in range(n_conditions)])
    if baseline == "none":
        # Joined trials repeat at whole multiples of the trial rate. A high-pass just below that rate
        # therefore leaves their average as it is, but for its mean over the length of a trial.
        means = []
        for condition in range(n_conditions):
            period = _trial_period(runs, condition)
            whole_trial = np.arange(0, period - 1e-6, spacing) if np.isfinite(period) else lags
            means.append(mean_over_trials(condition, whole_trial).mean(axis=0, keepdims=True))
        return weights - np.array(means)
    volume_before = np.array([-spacing])
    before = np.array([mean_over_trials(condition, volume_before) for condition in range(n_conditions)])
    if baseline == "each":
        return weights - before
    return weights - before.mean(axis=0)


def fir_columns(runs: Sequence[RunTrials], condition: int, n_lags: int) -> Array:
    """A condition's regressors (time, lags) in joined runs: its onsets, at each delay in volumes."""
    parts = []
    for run in runs:
        since = (run.times[:, None] - run.onsets[run.conditions == condition]) / runs[0].spacing
        parts.append(np.array([lanczos(since - lag).sum(axis=1) for lag in range(n_lags)]).T)
    return np.vstack(parts)


class TaskModel:
    """An FIR model of the main experiment's detrended, low-passed runs."""

    def __init__(self, runs: Sequence[RunTrials], n_conditions: int, n_lags: int, low_pass: float) -> None:
        self._runs = runs
        self._low_pass = low_pass
        columns = [fir_columns(runs, condition, n_lags) for condition in range(n_conditions)]
        self._basis = Basis(self._filtered(np.hstack(columns)))
        # Otherwise the model fits the runs whatever they contain.
        self.is_testable = self._basis.dof >= _FEWEST_DOF

    def _filtered(self, joined: Array) -> Array:
        """Each detrended run's cosine coefficients up to the low-pass, as (coefficients, series)."""
        starts = np.cumsum([len(run.times) for run in self._runs])[:-1]
        parts = []
        for run, series in zip(self._runs, np.split(joined, starts)):
            frequencies = cosine_frequencies(len(series), run.spacing)
            coefficients = fft.dct(detrend(series), axis=0, norm="ortho")
            parts.append(coefficients[(frequencies > 0) & (frequencies <= self._low_pass)])
        return np.vstack(parts)

    def r_square(self, joined: Array) -> Array:
        """The share of variance that the model explains in joined runs (time, voxels)."""
        return r_square(self._basis, self._filtered(joined))


def _deconvolving(runs: Sequence[RunTrials], durations: Array, n_lags: int) -> Array:
    """Weights (conditions, lags, time) that estimate overlapping responses by an FIR model."""
    spacing = runs[0].spacing
    lengths = [len(run.times) for run in runs]
    reach = [max(n_lags, int(np.ceil((duration + _TAIL_SECONDS) / spacing))) for duration in durations]
    columns = [fir_columns(runs, condition, count) for condition, count in enumerate(reach)]
    spikes = []
    for run, start in zip(runs, np.cumsum([0, *lengths])):
        spikes += [np.arange(sum(lengths))[:, None] == start + volume for volume in run.damaged]
    design = np.hstack([*columns, run_trends(lengths), *spikes])
    first_columns = np.cumsum([0, *reach[:-1]])
    kept_columns = np.concatenate([first + np.arange(n_lags) for first in first_columns])
    wanted = np.eye(design.shape[1])[kept_columns]
    basis = Basis(design)
    if not basis.estimable(wanted):
        if spikes and Basis(design[:, : -len(spikes)]).estimable(wanted[:, : -len(spikes)]):
            raise InputError("without the damaged volumes its trials cannot be deconvolved. Mend the images.")
        raise InputError(
            "its trials overlap too regularly to be deconvolved. Jitter them, or shorten --response-window."
        )
    return (basis.express(wanted) @ basis.vectors.T).reshape(len(durations), n_lags, -1)


def overlap(runs: Sequence[RunTrials], window: float) -> bool:
    """Whether any trial starts less than `window` seconds after the one before."""
    return any((np.diff(run.onsets) < window - 1e-6).any() for run in runs)


def measurement(
    runs: Sequence[RunTrials], durations: Array, n_measured: int, lags: Array, low_pass: float, baseline: str
) -> Array:
    """Weights (conditions, lags, time) that turn joined runs into responses.

    They detrend and low-pass each run, then average the trials of the first `n_measured` conditions, or
    deconvolve them if they overlap.
    """
    if overlap(runs, len(lags) * runs[0].spacing - runs[0].spacing / 2):
        weights = _deconvolving(runs, durations, len(lags))[:n_measured]
    else:
        weights = _averaging(runs, n_measured, lags, baseline)
    run_starts = np.cumsum([len(run.times) for run in runs])[:-1]
    parts = np.split(weights.reshape(-1, weights.shape[2]), run_starts, axis=1)
    filtered = np.hstack([_after_filter(part, runs[0].spacing, low_pass) for part in parts])
    return filtered.reshape(weights.shape)


def superposition(n_lags: int, spacing: float, short: float, long: float) -> Array:
    """The matrix that predicts the long response from the short one.

    Copies shifted by the short duration add up to the response to a step, and the long stimulus is the
    difference of two steps. For a whole ratio of durations that is simply the sum of so many copies.
    """
    starts = np.arange(0, n_lags * spacing, short)
    copies = []
    for sign, shifts in ((1, starts), (-1, starts + long)):
        for shift in shifts:
            copy = sign * sampler(np.arange(n_lags) - shift / spacing, n_lags, True)
            copies.append(copy.toarray())
    return np.sum(copies, axis=0)


def dice(predicted: Array, measured: Array) -> Array:
    """The Dice index 2 sum(PM) / sum(P^2 + M^2) of responses (lags, voxels) (Lin et al. 2021).

    It is 1 for equal responses and -1 for opposite ones.
    """
    power = (predicted**2 + measured**2).sum(axis=0)
    return 2 * (predicted * measured).sum(axis=0) / np.maximum(power, 1e-300)


def contrast_index(short: Array, long: Array) -> Array:
    """The contrast index of two amplitudes (Lin et al. 2021): above 0 the short response overestimates."""
    return (short - long) / np.maximum(short + long, 1e-300)


def task_snr(
    joined: Array, n_lags: int, spacing: float, band: tuple[float, float] | None, noise_from: str = "band"
) -> Array:
    """The signal-to-noise ratio of joined trials (time, voxels) (Lin et al. 2021).

    It is their Fourier magnitude at the trial rate over their mean magnitude in `band`, in Hz, which by
    default is the top third of the spectrum. With `noise_from` "all", every frequency but 0 and the trial
    rate counts as noise.
    """
    magnitudes = np.abs(fft.rfft(joined, axis=0))
    frequencies = fft.rfftfreq(len(joined), spacing)
    low, high = band or (1 / (3 * spacing), 1 / (2 * spacing))
    noise = (frequencies >= low - 1e-9) & (frequencies <= high + 1e-9)
    trial_rate = len(joined) // n_lags
    if noise_from == "all":
        noise = frequencies > 0
        noise[trial_rate] = False
    if not noise.any():
        raise InputError(
            f"--snr-band: no frequency lies in it; the highest at this TR is {frequencies[-1]:g} Hz."
        )
    return magnitudes[trial_rate] / np.maximum(magnitudes[noise].mean(axis=0), 1e-300)


def null_p_values(null: Array, observed: Array) -> Array:
    """The p-values of observed r squared, counted among the null values.

    Past the largest null value, they come from the beta distribution with the same mean and variance.
    """
    beyond = len(null) - np.searchsorted(np.sort(null), observed)
    counted = (beyond + 1) / (len(null) + 1)
    size = null.mean() * (1 - null.mean()) / null.var() - 1
    tail = special.betaincc(null.mean() * size, (1 - null.mean()) * size, np.minimum(observed, 1))
    return np.where(beyond > 0, counted, np.minimum(counted, tail))
