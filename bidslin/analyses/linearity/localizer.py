"""Choosing the voxels of the linearity analysis, and the null series that it judges them by."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bidslin.analyses.linearity import signals
from bidslin.analyses.linearity.planning import LinearityFit
from bidslin.design.trials import regressor
from bidslin.errors import InputError
from bidslin.images.series import Series
from bidslin.notes import Notes
from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array, block_width, join_blocks, spans
from bidslin.stats.first_level import noise
from bidslin.stats.first_level.glm import FittedNoise
from bidslin.stats.first_level.noise_order import noise_order
from bidslin.stats.first_level.quality import lag_one_correlation
from bidslin.stats.first_level.responses import response_basis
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

    def design(self, hrf: str) -> Array:
        """Each condition's events, convolved with "spm", or as "fir" at each delay in the response window."""
        kinds = sorted({trial.condition for run in self.runs for trial in self.task.trials[run]})
        rows = []
        for run in self.runs:
            timing = self.task.runs[run].timing
            delays = list(range(math.ceil(self.task.options.response_window / timing.repetition_time)))
            basis = response_basis(
                hrf, timing.repetition_time, {"fir_delays": delays} if hrf == "fir" else {}
            )
            columns = []
            for kind in kinds:
                trials = [trial for trial in self.task.trials[run] if trial.condition == kind]
                columns += [regressor(response, trials, timing.times) for response in basis]
            rows.append(np.column_stack(columns))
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
            blocks.append(signals.band_coordinates(length, spacing, *self.task.options.localizer_band))
        return linalg.block_diag(*blocks)

    def sample(self) -> Array:
        """Detrended series of up to a few thousand of the features."""
        n_features = self.series.geometry.n_features
        chosen = np.arange(0, n_features, math.ceil(n_features / _NULL_SOURCES))
        blocks = []
        for span in spans(n_features, 512):
            within = chosen[(chosen >= span.start) & (chosen < span.stop)]
            if len(within):
                blocks.append(self.percent(span)[:, within - span.start])
        joined = np.hstack(blocks)
        return np.vstack([signals.detrend(run) for run in self.split(joined)])

    def under_null(self, sample: Array, count: int, measure: Callable[[Array], Array], threads: int) -> Array:
        """Apply `measure` to `count` series without any response, each made from one of `sample`.

        A null series is shuffled in time within each run, or is drawn from its source's autoregressive model.
        """
        filters = None
        if self.task.options.null == "autocorrelated":
            design = np.hstack([self.design("fir"), signals.run_trends(np.diff(self.bounds))])
            spacing = self.task.runs[self.runs.start].timing.repetition_time
            order = noise_order("auto", spacing, Basis(design).dof, int(np.diff(self.bounds).min()))
            filters = FittedNoise(sample, design, order, bounds=list(self.bounds)).filters

        def draw(span: slice) -> Array:
            rng = np.random.default_rng([self.task.seed, self.runs.start, span.start])
            sources = rng.integers(0, sample.shape[1], span.stop - span.start)
            if filters is not None:
                return measure(noise.simulate_runs(filters[:, sources], self.bounds, rng))
            return measure(np.vstack([rng.permuted(run.T[sources], axis=1).T for run in self.split(sample)]))

        return join_blocks(draw, count, 1024, threads)

    def over_features(self, measure: Callable[[Array], Array], threads: int) -> Array:
        """Apply `measure` to the `percent` series of all features, a block at a time."""
        n_features, width = self.series.geometry.n_features, block_width(self.series.bounds[-1])
        return join_blocks(lambda span: measure(self.percent(span)), n_features, width, threads)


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


def _goes_up(localizer: RunSet, threads: int) -> Array:
    """Whether each feature's signal rises in the localizer's condition that explains most of it."""
    band = localizer.band_pass()
    design = band @ localizer.design("spm")
    # With columns of one length, the effects of brief and of long events can be compared.
    design /= np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    weights = np.linalg.pinv(design) @ band

    def balance(series: Array) -> Array:
        effects = weights @ series
        return effects.max(axis=0) + effects.min(axis=0)

    return localizer.over_features(balance, threads) > 0


def _in_clusters(localizer: RunSet, activated: Array, r_square: Array) -> Array:
    """The activated features that lie in clusters large enough to be kept."""
    labels = label_clusters(np.ones(len(activated)), activated, localizer.series.geometry.edges()[0])
    labels = without_small_clusters(labels, localizer.task.least_cluster)
    most = localizer.task.options.localizer_clusters
    if most is None:
        return labels > 0
    numbers, sizes = np.unique(labels[labels > 0], return_counts=True)
    # Of two clusters of one size, the better explained comes first.
    order = np.lexsort((-np.bincount(labels, r_square)[numbers], -sizes))
    return np.isin(labels, numbers[order[:most]])


def select_voxels(localizer: RunSet, notes: Notes, threads: int) -> Selection:
    """Select the clusters of features that the localizer activates significantly (Lin et al. 2021)."""
    r_square, significant = _significant(localizer, notes, threads)
    is_signed = localizer.task.options.localizer_sign == "up"
    if is_signed and not localizer.has_rest():
        is_signed = False
        notes.warn(
            "the localizer's events leave no rest, so deactivated voxels cannot be told from activated ones "
            "and are selected too. Take the rest blocks out of its events"
        )
    activated = significant & _goes_up(localizer, threads) if is_signed else significant
    selected = _in_clusters(localizer, activated, r_square)
    return Selection(r_square, significant, activated, selected, is_signed)


def _significant(localizer: RunSet, notes: Notes, threads: int) -> tuple[Array, Array]:
    """Each feature's r squared under the localizer's FIR model, and whether it is above chance."""
    options = localizer.task.options
    band = localizer.band_pass()
    design = localizer.design("fir")
    model = Basis(band @ design)
    if model.dof < 5:
        raise InputError(
            f"{notes.where}: the localizer is too short for its FIR model. Shorten --response-window, "
            "or widen --localizer-band."
        )

    def r_square(series: Array) -> Array:
        return signals.r_square(model, band @ series)

    observed = localizer.over_features(r_square, threads)
    sample = localizer.sample()
    lag_one = lag_one_correlation(Basis(design).residual(sample))
    if options.null == "shuffled" and lag_one > _PLAINLY_AUTOCORRELATED:
        notes.warn(
            f"the localizer's noise is autocorrelated ({lag_one:.2f} at lag 1), "
            "which shuffled series are not: "
            "more voxels pass than the stated rate. --null autocorrelated allows for it"
        )
    null = localizer.under_null(sample, options.n_null, r_square, threads)
    return observed, fdr(signals.null_p_values(null, observed)) < options.localizer_q
