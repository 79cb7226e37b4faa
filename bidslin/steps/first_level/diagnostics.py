"""The small tables from which a report draws a run's data: its carpet, and the fit at its peaks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bidslin.derivatives.atomic import columns_of
from bidslin.derivatives.diagnostics import MOST_CONDITIONS, MOST_CONTRASTS, SHADES
from bidslin.derivatives.results import Output
from bidslin.design.matrix import Design
from bidslin.stats.blocks import Array
from bidslin.stats.first_level import time_courses
from bidslin.steps.peaks import strength

if TYPE_CHECKING:
    from bidslin.steps.first_level.fitting import Fitted

_CARPET_ROWS = 32


def scrubbed_volumes(design: Design) -> Array:
    """Which volumes (volumes,) have a confound column to themselves, and so do not count in the fit."""
    scrubbed = np.zeros(len(design.matrix), bool)
    for column in design.of_role("confound").values():
        if np.count_nonzero(column.values) == 1:
            scrubbed |= column.values != 0
    return scrubbed


def carpet_table(fitted: "Fitted") -> dict[str, Any]:
    """For each volume: whether it is scrubbed, and its column of the carpet as letters."""
    values = time_courses.carpet(fitted.noise.sample.series, fitted.series.bounds, _CARPET_ROWS)
    steps = np.clip(np.rint(2 * values) + len(SHADES) // 2, 0, len(SHADES) - 1).astype(int)
    return {
        "scrubbed": scrubbed_volumes(fitted.design).astype(int).tolist(),
        "shades": ["".join(SHADES[step] for step in volume) for volume in steps.tolist()],
    }


def _rounded(values: Array, noise: float) -> list[float]:
    """To a hundredth of the noise or so, whatever the units."""
    return np.round(values, 1 - int(np.floor(np.log10(max(noise, 1e-6)) - 0.5))).tolist()


class _PeakFits:
    """Splits the series of single features into the parts that the design's columns explain."""

    def __init__(self, fitted: "Fitted") -> None:
        self._fitted, self._design = fitted, fitted.design
        self._usable = ~scrubbed_volumes(fitted.design)
        lengths = np.maximum(np.linalg.norm(fitted.design.matrix, axis=0), 1e-300)
        self._columns = fitted.design.matrix / lengths
        self._from_basis = np.linalg.pinv(fitted.noise.basis.vectors.T @ self._columns)

    def split(self, feature: int) -> tuple[Array, Array]:
        """Each column's part of the fit (volumes, columns), and the residuals (volumes,)."""
        block = self._fitted.noise.block(slice(feature, feature + 1))
        coefficients = self._from_basis @ block.coefficients()[:, 0]
        return self._columns * coefficients, block.residuals()[:, 0].astype(float)

    def data_and_fit(self, parts: Array, residuals: Array, weighed: Sequence[str]) -> dict[str, list[float]]:
        """The series and its fit, both without the confounds and drifts that are not `weighed`."""
        kept = [column.role == "task" or name in weighed for name, column in self._design.columns.items()]
        fit = parts[:, kept].sum(axis=1)
        data = np.where(self._usable, fit + residuals, np.nan)
        return {"data": _rounded(data, residuals.std()), "fit": _rounded(fit, residuals.std())}

    def conditions(self, weighed: Sequence[str]) -> list[str]:
        """The convolved variables with events that have a column among those `weighed`."""
        design = self._design
        return [name for name in design.events if set(design.bases.get(name, ())) & set(weighed)]

    def time_course(self, parts: Array, residuals: Array, condition: str) -> list[dict[str, Any]]:
        """The mean round a condition's onsets of the data and of the fit, without all other columns."""
        runs = self._fitted.task.runs
        events = self._design.events[condition]
        chosen, duration, locked_to = np.arange(len(events.onsets)), events.duration, "event"
        amplitudes = events.amplitudes
        if np.ptp(amplitudes):
            locked_to = "modulator"
        else:
            amplitudes = np.ones(len(chosen))
            if found := time_courses.trains(events.onsets, events.runs, duration):
                (chosen, duration), locked_to = found, "train"
        times, weights = time_courses.locking_weights(
            [run.timing.times for run in runs],
            self._usable,
            events.onsets[chosen],
            events.runs[chosen],
            amplitudes[chosen],
            duration,
        )
        fit = parts[:, [name in self._design.bases[condition] for name in self._design.names]].sum(axis=1)
        errors = time_courses.standard_errors(
            weights, residuals, self._fitted.noise.basis.dof, runs[0].timing.repetition_time
        )
        rows = []
        for values in zip(times, weights @ (fit + residuals), errors, weights @ fit):
            row: dict[str, Any] = {"condition": condition, "locked_to": locked_to, "count": len(chosen)}
            for name, value in zip(("time", "data", "standard_error", "fit"), values):
                row[name] = float(f"{value:.4g}")
            rows.append(row)
        return rows


def add_peak_tables(fitted: "Fitted", outputs: Sequence[Output]) -> dict[str, Any]:
    """Give the first contrasts the tables `fit` and `timecourse` at their peaks, and say where these are."""
    estimated = [output for output in outputs if output.estimate is not None][:MOST_CONTRASTS]
    if not estimated:
        return {}
    fits = _PeakFits(fitted)
    contrasts = {contrast.name: contrast for contrast in fitted.task.contrasts}
    peaks = {}
    for output in estimated:
        assert output.estimate is not None
        heights = strength(output.estimate)
        feature = int(np.abs(heights).argmax())
        weighed = [name for row in contrasts[output.contrast].rows for name in row if row[name]]
        parts, residuals = fits.split(feature)
        output.tables["fit"] = fits.data_and_fit(parts, residuals, weighed)
        conditions = fits.conditions(weighed)
        rows = []
        for condition in conditions[:MOST_CONDITIONS]:
            rows += fits.time_course(parts, residuals, condition)
        if rows:
            output.tables["timecourse"] = columns_of(rows)
        place = fitted.series.geometry.locate(np.array([feature]))
        peaks[output.contrast] = {
            "Place": {name: values[0] for name, values in place.items()},
            "Strength": float(heights[feature]),
            "Conditions": len(conditions),
        }
    return peaks
