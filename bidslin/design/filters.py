"""A run's high-pass and low-pass columns, and how they go together with CompCor's cosines."""

from collections.abc import Mapping
from dataclasses import dataclass

from bidslin.dataset.runs.timing import Timing
from bidslin.dataset.tables.confounds import Confounds
from bidslin.design.matrix import Column
from bidslin.errors import InputError
from bidslin.model.schema import Node
from bidslin.notes import Notes
from bidslin.stats.blocks import Array
from bidslin.stats.first_level import drift

_FMRIPREP_CUTOFF_HZ = 1 / 128


def _numbered(prefix: str, matrix: Array) -> dict[str, Column]:
    return {f"{prefix}_{number + 1}": Column(values, "drift") for number, values in enumerate(matrix.T)}


def takes_compcor_cosines(node: Node) -> bool:
    """Whether CompCor may bring its 128 s cosines: not if they would override the high-pass asked for.

    The components hold nothing slower than 128 s, so regressing them out beside a slower high-pass adds no
    drift. It only leaves the slower noise to that high-pass and the noise model.
    """
    cutoff = node.Model.Options.HighPassFilterCutoffHz
    if cutoff is None:
        return True
    return cutoff >= 0.95 * _FMRIPREP_CUTOFF_HZ and node.options.DriftModel != "polynomial"


@dataclass
class Filters:
    """Makes one run's filter columns, and remembers what the methods text must say of them."""

    node: Node
    confounds: Confounds | None
    timing: Timing
    notes: Notes
    place: str
    high_pass_hz: float | None = None
    has_all_cosines: bool = False

    def _missing_cosines(self, present: Mapping[str, Column]) -> list[str]:
        """fMRIPrep's cosines that the design lacks under any spelling."""
        if self.confounds is None:
            return []
        spelled = {self.confounds.spelling(name) for name in present}
        return [name for name in self.confounds.family("cosine") if name not in spelled]

    def _for_compcor(self, present: Mapping[str, Column]) -> dict[str, Column]:
        """fMRIPrep's cosines that the design's CompCor components still need."""
        values = {name: column.values for name, column in present.items()}
        if self.confounds is None or not self.confounds.has_compcor_among(values):
            return {}
        missing = self._missing_cosines(present)
        if not takes_compcor_cosines(self.node):
            if missing:
                self.notes.warn(
                    "the high-pass that was asked for holds, so CompCor's 128 s cosines were left out; "
                    "its components remove no noise slower than 128 s"
                )
            return {}
        if self.high_pass_hz is None:
            has_cosines = bool(self.confounds.family("cosine"))
            if missing or not has_cosines:
                self.notes.warn(
                    "CompCor components come from high-passed data, so cosines for a high-pass of 128 s "
                    "were added. For another cut-off, set HighPassFilterCutoffHz; 0 means none"
                )
            if not has_cosines:
                self.high_pass_hz = _FMRIPREP_CUTOFF_HZ
        return {name: Column(self.confounds.column(name), "confound") for name in missing}

    def _beyond_fmriprep_cosines(self, cutoff: float, n_cosines: int) -> dict[str, Column]:
        """What a high-pass adds to a design that holds all of fMRIPrep's cosines."""
        if self.node.options.DriftModel == "polynomial":
            self.notes.warn("the confounds hold fMRIPrep's cosines, so no polynomial drift was added")
        if cutoff > 1.05 * _FMRIPREP_CUTOFF_HZ:
            self.notes.tell("the confounds hold fMRIPrep's cosines: only faster ones were added")
            slow = drift.slow_cosines(self.timing.times, self.timing.repetition_time, cutoff)
            return _numbered("drift", slow[:, n_cosines:])
        if cutoff < 0.95 * _FMRIPREP_CUTOFF_HZ:
            self.notes.warn(
                f"the confounds hold fMRIPrep's cosines, so the high-pass is 128 s, not {1 / cutoff:g} s"
            )
        else:
            self.notes.tell("the confounds hold fMRIPrep's cosines, so no second high-pass was added")
        return {}

    def _high_pass(self, present: Mapping[str, Column]) -> dict[str, Column]:
        times, spacing = self.timing.times, self.timing.repetition_time
        self.high_pass_hz = self.node.Model.Options.HighPassFilterCutoffHz
        columns = self._for_compcor(present)
        n_cosines = len(self.confounds.family("cosine")) if self.confounds else 0
        self.has_all_cosines = not self._missing_cosines({**present, **columns})
        cutoff = self.high_pass_hz
        if not cutoff:
            return columns
        if cutoff >= 0.5 / spacing:
            raise InputError(
                f"{self.place}: a high-pass of {cutoff:g} Hz ({1 / cutoff:g} s) removes everything "
                f"at TR {spacing:g}. --high-pass is in seconds, HighPassFilterCutoffHz in Hz."
            )
        if n_cosines and self.has_all_cosines:
            return columns | self._beyond_fmriprep_cosines(cutoff, n_cosines)
        if self.node.options.DriftModel == "polynomial":
            degree = max(1, round((times[-1] - times[0]) * cutoff) + 1)
            return _numbered("drift", drift.polynomials(times, degree))
        return _numbered("drift", drift.slow_cosines(times, spacing, cutoff))

    def columns(self, present: Mapping[str, Column]) -> dict[str, Column]:
        """The high-pass and low-pass regressors, given the columns already `present`."""
        columns = self._high_pass(present)
        spacing, cutoff = self.timing.repetition_time, self.node.Model.Options.LowPassFilterCutoffHz
        if cutoff:
            nyquist = 0.5 / spacing
            if cutoff >= nyquist:
                self.notes.tell(f"the low-pass is above the {nyquist:g} Hz that TR {spacing:g} can hold")
            columns |= _numbered("fast", drift.fast_cosines(self.timing.times, spacing, cutoff))
        return columns
