"""Real scans as null data, and made-up designs to fit to them."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from bidslin.images.geometry import Geometry
from bidslin.images.reader import read_header
from bidslin.images.series import Budget, Source, read_series
from bidslin.stats import event_regressors
from bidslin.stats.blocks import Array
from bidslin.stats.first_level.drift import slow_cosines

SHARED = Path(os.environ.get("BIDSLIN_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@dataclass(frozen=True)
class Run:
    """`series` is (volumes, features), in percent. `confounds` hold the motion and any true task."""

    series: Array
    repetition_time: float
    confounds: Array
    geometry: Geometry | None = None

    @property
    def times(self) -> Array:
        return np.arange(len(self.series)) * self.repetition_time

    def nuisance(self) -> Array:
        cosines = slow_cosines(self.times, self.repetition_time, 1 / 128)
        return np.c_[self.confounds, cosines, np.ones(len(self.series))]

    def halves(self) -> tuple["Run", "Run"]:
        middle = len(self.series) // 2
        first = replace(self, series=self.series[:middle], confounds=self.confounds[:middle])
        second = replace(self, series=self.series[middle:], confounds=self.confounds[middle:])
        return first, second


def _image(
    bold: Path, mask: Path | None, repetition_time: float, fwhm: float, confounds: Array | None = None
) -> Run:
    """Read, masked, smoothed and scaled as the command line does it."""
    geometry = read_header((bold,)).geometry
    masks = [(mask,)] if mask else []
    found = read_series([Source((bold,))], geometry, masks, Budget(), fwhm=fwhm, find_head=not mask)
    series = (100 * found.data[:, :] / found.baseline).astype(np.float32)
    if confounds is None:
        confounds = np.zeros((len(series), 0))
    return Run(series, repetition_time, confounds, found.geometry)


def _with_true_task(run: Run, events_file: Path) -> Run:
    columns = [run.confounds]
    for _, events in pd.read_csv(events_file, sep="\t").groupby("trial_type"):
        columns.append(event_regressors(events.onset.to_numpy(), events.duration.to_numpy(), run.times))
    return replace(run, confounds=np.hstack(columns))


def haxby(fwhm: float) -> list[Run]:
    runs, folder = [], SHARED / "haxby/derivatives/preproc/sub-01/func"
    for number in range(1, 13):
        stem = f"sub-01_task-objects_run-{number:02}"
        motion = pd.read_csv(folder / f"{stem}_desc-confounds_timeseries.tsv", sep="\t").to_numpy()
        bold, mask = folder / f"{stem}_desc-preproc_bold.nii.gz", folder / f"{stem}_desc-brain_mask.nii.gz"
        run = _image(bold, mask, 2.5, fwhm, motion)
        runs.append(_with_true_task(run, SHARED / f"haxby/sub-01/func/{stem}_events.tsv"))
    return runs


def images(fwhm: float) -> dict[str, list[Run]]:
    """The runs of each scan that has a grid."""
    rest, forrest = SHARED / "rest", SHARED / "studyforrest/sub-02/func"
    motion = np.loadtxt(rest / "multiband_motion.txt")
    localizer = _image(forrest / "sub-02_task-oneback_bold.nii.gz", None, 2.0, fwhm)
    return {
        "multiband": [
            _image(rest / "multiband_bold.nii.gz", rest / "multiband_mask.nii.gz", 1.16, fwhm, motion)
        ],
        "smoothed": [_image(rest / "smoothed_bold.nii.gz", rest / "smoothed_mask.nii.gz", 1.5, fwhm)],
        "studyforrest": [_with_true_task(localizer, forrest / "sub-02_task-oneback_events.tsv")],
        "haxby": haxby(fwhm),
    }


def tables() -> dict[str, list[Run]]:
    """The scans whose series have no known neighbours."""
    voxels = np.load(SHARED / "series/rest_slice.npz")["data"].astype(np.float32)
    regions = np.load(SHARED / "rest/regions.npy").astype(np.float32)
    return {
        "slice": [Run(voxels[:, voxels.std(axis=0) > 0], 2.0, np.zeros((len(voxels), 0)))],
        "regions": [Run(regions, 2.0, np.zeros((len(regions), 0)))],
    }


def made_up_task(rng: np.random.Generator, times: Array, in_blocks: bool) -> Array:
    """Two conditions: blocks of 10 to 30 s in turn, or 1 s events in random order, 3 to 12 s apart."""
    if in_blocks:
        duration = rng.uniform(10, min(30, times[-1] / 5))
        period = duration * rng.uniform(1.5, 2)
        onsets = np.arange(-rng.uniform(0, 2 * period), times[-1], period)
        is_first = np.arange(len(onsets)) % 2 == 0
    else:
        duration = 1.0
        onsets = np.cumsum(rng.uniform(3, 12, len(times)))
        onsets = onsets[onsets < times[-1] - 5]
        is_first = rng.permutation(len(onsets)) % 2 == 0
    return np.hstack([event_regressors(onsets[own], duration, times) for own in (is_first, ~is_first)])
