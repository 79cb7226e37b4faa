"""Choosing the voxels of the linearity analysis, and the null series that it judges them by."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from bidslin.analyses.linearity.planning import LinearityFit
from bidslin.analyses.linearity.signals import band_coordinates, detrend, null_p_values
from bidslin.errors import InputError
from bidslin.images.series import Series
from bidslin.notes import Notes
from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array, block_width, map_blocks, spans
from bidslin.stats.first_level import noise
from bidslin.stats.first_level.glm import FittedNoise
from bidslin.stats.first_level.noise_order import noise_order
from bidslin.stats.first_level.quality import lag_one_correlation
from bidslin.stats.first_level.responses import convolve, response_basis
from bidslin.stats.inference.clusters import label_clusters, without_small_clusters
from bidslin.stats.inference.corrections import fdr

_NULL_SOURCES = 2048
_PLAINLY_AUTOCORRELATED = 0.1
# Events that cover more of the localizer than this leave no rest to rise from.
_MOST_COVERED = 0.95


@dataclass(frozen=True)
class RunSet:
    """The runs of one task within the joined series."""

    task: LinearityFit
    series: Series
    runs: range

    @property
    def bounds(self) -> Array:
        """The volume at which each run starts, and the last ends, counted from the first of these runs."""
        bounds = np.array(self.series.bounds[self.runs.start : self.runs.stop + 1])
        return bounds - bounds[0]

    def percent(self, span: slice) -> Array:
        """Each run in percent of its mean, with bright first volumes replaced by that mean."""
        block = self.series.data[:, span]
        parts = []
        for run in self.runs:
            start, stop = self.series.bounds[run : run + 2]
            values = 100 * (block[start:stop] / self.series.baseline[run, span] - 1)
            values[[*self.series.bright[run], *self.task.runs[run].source.unsteady]] = 0
            parts.append(values)
        return np.vstack(parts).astype(float)

    def split(self, joined: Array) -> list[Array]:
        """Cut joined series (time, voxels) into their runs."""
        return np.split(joined, self.bounds[1:-1])

    def _convolved(self, run: int, kinds: list[str], basis: Any) -> Array:
        """One run's events of each kind, convolved with a response basis."""
        columns = []
        for kind in kinds:
            trials = [trial for trial in self.task.trials[run] if trial.condition == kind]
            events = np.array([(trial.onset, trial.duration, 1.0) for trial in trials]).reshape(-1, 3)
            onsets, durations, heights = events.T
            columns.append(convolve(basis, onsets, durations, heights, self.task.runs[run].timing.times))
        return np.hstack(columns)

    def fir_design(self) -> Array:
        """Each condition's stimulus course, at every delay within the response window."""
        kinds = sorted({trial.condition for run in self.runs for trial in self.task.trials[run]})
        rows = []
        for run in self.runs:
            timing = self.task.runs[run].timing
            delays = list(range(int(np.ceil(self.task.options.response_window / timing.repetition_time))))
            basis = response_basis("fir", timing.repetition_time, {"fir_delays": delays})
            rows.append(self._convolved(run, kinds, basis))
        return np.vstack(rows)

    def canonical_design(self) -> Array:
        """Each condition's stimulus course, convolved with the canonical response."""
        kinds = sorted({trial.condition for run in self.runs for trial in self.task.trials[run]})
        rows = []
        for run in self.runs:
            basis = response_basis("spm", self.task.runs[run].timing.repetition_time, {})
            rows.append(self._convolved(run, kinds, basis))
        return np.vstack(rows)

    def has_rest(self) -> bool:
        """Whether some of the time is free of events."""
        covered = []
        for run in self.runs:
            times = self.task.runs[run].timing.times
            during = np.zeros(len(times), bool)
            for trial in self.task.trials[run]:
                during |= (times >= trial.onset) & (times < trial.onset + trial.duration)
            covered.append(during)
        return bool(np.concatenate(covered).mean() <= _MOST_COVERED)

    def band_pass(self) -> Array:
        """The matrix (coefficients, time) that keeps what each run has within the localizer's band."""
        blocks = []
        for run, length in zip(self.runs, np.diff(self.bounds)):
            spacing = self.task.runs[run].timing.repetition_time
            blocks.append(band_coordinates(length, spacing, *self.task.options.localizer_band))
        return linalg.block_diag(*blocks)

    def sample(self, among: Array) -> Array:
        """Detrended series of up to a few thousand of the features `among`."""
        chosen = np.flatnonzero(among)
        chosen = chosen[:: math.ceil(len(chosen) / _NULL_SOURCES)]
        blocks = []
        for span in spans(len(among), 512):
            within = chosen[(chosen >= span.start) & (chosen < span.stop)]
            if len(within):
                blocks.append(self.percent(span)[:, within - span.start])
        joined = np.hstack(blocks)
        return np.vstack([detrend(run) for run in self.split(joined)])

    def under_null(self, sample: Array, count: int, measure: Callable[[Array], Array], threads: int) -> Array:
        """Apply `measure` to `count` series without any response, each made from one of `sample`.

        A null series is shuffled in time within each run, or is drawn from its source's autoregressive model.
        """
        filters = None
        if self.task.options.null == "autocorrelated":
            run_trends = [np.vander(np.linspace(-1, 1, length), 2) for length in np.diff(self.bounds)]
            trends = linalg.block_diag(*run_trends)
            design = np.hstack([self.fir_design(), trends])
            spacing = self.task.runs[self.runs.start].timing.repetition_time
            order = noise_order("auto", spacing, Basis(design).dof, int(np.diff(self.bounds).min()))
            filters = FittedNoise(sample, design, order, bounds=list(self.bounds)).filters

        def draw(span: slice) -> dict[str, Array]:
            rng = np.random.default_rng([self.task.seed, self.runs.start, span.start])
            sources = rng.integers(0, sample.shape[1], span.stop - span.start)
            if filters is None:
                runs = [rng.permuted(run.T[sources], axis=1).T for run in self.split(sample)]
            else:
                runs = [noise.simulate(filters[:, sources], length, rng) for length in np.diff(self.bounds)]
            return {"null": measure(np.vstack(runs))}

        return map_blocks(draw, count, 1024, threads)["null"]


@dataclass(frozen=True)
class Selection:
    """The localizer's r squared at each feature, and which features are left after each step.

    `is_signed` says whether the direction of the response was a criterion.
    """

    r_square: Array
    significant: Array
    activated: Array
    selected: Array
    is_signed: bool


def _goes_up(part: RunSet, threads: int) -> Array:
    """Whether each feature's signal rises in the localizer's condition that explains most of it."""
    band = part.band_pass()
    design = band @ part.canonical_design()
    # With columns of one length, the effects of brief and of long events can be compared.
    design /= np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    weights = np.linalg.pinv(design) @ band

    def of_block(span: slice) -> dict[str, Array]:
        effects = weights @ part.percent(span)
        return {"balance": effects.max(axis=0) + effects.min(axis=0)}

    width = block_width(part.series.bounds[-1])
    return map_blocks(of_block, part.series.geometry.n_features, width, threads)["balance"] > 0


def _in_clusters(part: RunSet, activated: Array, r_square: Array) -> Array:
    """The activated features that lie in clusters large enough to be kept."""
    labels = label_clusters(np.ones(len(activated)), activated, part.series.geometry.edges()[0])
    labels = without_small_clusters(labels, part.task.least_cluster)
    most = part.task.options.localizer_clusters
    if most is None:
        return labels > 0
    numbers, sizes = np.unique(labels[labels > 0], return_counts=True)
    # Of two clusters of one size, the better explained comes first.
    order = np.lexsort((-np.bincount(labels, r_square)[numbers], -sizes))
    return np.isin(labels, numbers[order[:most]])


def select_voxels(part: RunSet, notes: Notes, threads: int) -> Selection:
    """Select the clusters of features that the localizer activates significantly (Lin et al. 2021)."""
    r_square, significant = _significant(part, notes, threads)
    is_signed = part.task.options.localizer_sign == "up"
    if is_signed and not part.has_rest():
        is_signed = False
        notes.warn(
            "the localizer's events leave no rest, so deactivated voxels cannot be told from activated ones "
            "and are selected too. Take the rest blocks out of its events"
        )
    activated = significant & _goes_up(part, threads) if is_signed else significant
    return Selection(r_square, significant, activated, _in_clusters(part, activated, r_square), is_signed)


def _significant(part: RunSet, notes: Notes, threads: int) -> tuple[Array, Array]:
    """Each feature's r squared under the localizer's FIR model, and whether it is above chance."""
    options = part.task.options
    n_features = part.series.geometry.n_features
    band = part.band_pass()
    design = part.fir_design()
    model = Basis(band @ design)
    if model.dof < 5:
        raise InputError(
            f"{notes.where}: the localizer is too short for its FIR model. Shorten --response-window, "
            "or widen --localizer-band."
        )

    def r_square(series: Array) -> Array:
        filtered = band @ series
        explained = ((model.vectors.T @ filtered) ** 2).sum(axis=0)
        return explained / np.maximum((filtered**2).sum(axis=0), 1e-300)

    def of_block(span: slice) -> dict[str, Array]:
        return {"r_square": r_square(part.percent(span))}

    observed = map_blocks(of_block, n_features, block_width(part.series.bounds[-1]), threads)["r_square"]
    sample = part.sample(np.ones(n_features, bool))
    lag_one = lag_one_correlation(Basis(design).residual(sample))
    if options.null == "shuffled" and lag_one > _PLAINLY_AUTOCORRELATED:
        notes.warn(
            f"the localizer's noise is autocorrelated ({lag_one:.2f} at lag 1), "
            "which shuffled series are not: "
            "more voxels pass than the stated rate. --null autocorrelated allows for it"
        )
    null = part.under_null(sample, options.n_null, r_square, threads)
    return observed, fdr(null_p_values(null, observed)) < options.localizer_q
