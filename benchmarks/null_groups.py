"""Groups of effect and variance maps whose mean is zero: simulated, or real with flipped signs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from benchmarks import real_scans
from benchmarks.measure import show
from bidslin.images.geometry import Geometry
from bidslin.images.volume import FWHM_PER_SD, Volume
from bidslin.stats.blocks import Array
from bidslin.stats.first_level.glm import FittedNoise
from bidslin.stats.higher_level.inputs import Inputs

_VOXEL_MM = 2.5
_BOX = (12, 12, 8)


@dataclass(frozen=True)
class Group:
    inputs: Inputs
    geometry: Geometry


MakeGroup = Callable[[np.random.Generator, int], Group]


def smooth_fields(rng: np.random.Generator, count: int, grid: Volume, fwhm: float) -> Array:
    """(count, voxels), of unit variance."""
    width = fwhm / FWHM_PER_SD / grid.voxel_size[::-1]
    white = rng.standard_normal((count, *grid.shape[::-1]))
    fields = ndimage.gaussian_filter(white, [0, *width], mode="wrap").reshape(count, -1)
    return fields / fields.std()


def _precisions(rng: np.random.Generator, count: int) -> Array:
    """Subjects' own variances, between 0.25 and 4."""
    return np.exp(rng.uniform(np.log(0.25), np.log(4), (count, 1)))


def uniform(rng: np.random.Generator, count: int) -> Group:
    """Independent Gaussian voxels with one between-subject variance: the best case for smoothing."""
    grid, own = Volume((20, 20, 20), np.diag([3.0, 3.0, 3.0, 1.0])), _precisions(rng, count)
    effects = np.sqrt(own + 1) * rng.standard_normal((count, grid.size))
    variances = own * rng.chisquare(150, effects.shape) / 150
    return Group(Inputs(effects, variances, np.full((count, 1), 150)), grid)


def rough(rng: np.random.Generator, count: int, grid: Volume | None = None) -> Group:
    """Maps of 6 mm smoothness. The variance ratio is log-normal and changes within 5 mm (its middle 95 %
    span a factor of 23), and subjects' true effects follow a t distribution of 4 degrees of freedom."""
    grid = grid or Volume((22, 22, 22), np.diag([_VOXEL_MM] * 3 + [1.0]))
    own = _precisions(rng, count)
    between = 0.3 * np.exp(0.8 * smooth_fields(rng, 1, grid, 5))
    mixing = (smooth_fields(rng, 4 * count, grid, 6) ** 2).reshape(4, count, -1).sum(axis=0) / 2
    effects = np.sqrt(between / mixing) * smooth_fields(rng, count, grid, 6)
    effects += np.sqrt(own) * smooth_fields(rng, count, grid, 6)
    variances = own * np.exp(np.sqrt(2 / 100) * smooth_fields(rng, count, grid, 4))
    return Group(Inputs(effects, variances, np.full((count, 1), 100)), grid)


def _flipping(effects: Array, variances: Array, dof: Array, geometry: Geometry) -> MakeGroup:
    def draw(rng: np.random.Generator, count: int) -> Group:
        chosen, signs = rng.choice(len(effects), count, replace=False), rng.choice([-1, 1], (count, 1))
        return Group(Inputs(signs * effects[chosen], variances[chosen], dof[chosen, None]), geometry)

    return draw


def haxby() -> MakeGroup:
    """48 real maps at 6 mm: in each of 12 runs, four differences between categories. Precisions are alike."""
    runs, found = real_scans.haxby(6), []
    for run in runs:
        design = run.nuisance()
        conditions = np.eye(design.shape[1])[6:14]
        fitted = FittedNoise(run.series, design, 5, space=run.geometry)
        found += fitted.contrasts(list(conditions[::2] - conditions[1::2]))
    maps = [np.array([getattr(each, name) for each in found]) for name in ("effect", "variance", "dof")]
    return _flipping(*maps, runs[0].geometry)


def _boxes(geometry: Volume, rng: np.random.Generator, most: int) -> list[Array]:
    """The features of boxes that lie inside the mask and overlap by less than a third."""
    numbers = geometry.spread(np.arange(geometry.n_features), -1).reshape(geometry.shape, order="F")
    taken, boxes = np.zeros(geometry.n_features, bool), []
    for corner in rng.integers(0, np.subtract(geometry.shape, _BOX) + 1, (20_000, 3)):
        box = numbers[tuple(slice(start, start + size) for start, size in zip(corner, _BOX))].ravel("F")
        if len(boxes) < most and box.min() >= 0 and taken[box].mean() < 1 / 3:
            taken[box] = True
            boxes.append(box)
    return boxes


def boxes() -> MakeGroup:
    """Real maps at 6 mm of unlike precision: boxes cut from three scans, as if each were another subject.

    The localizer gives its true contrasts, and the resting scans made-up ones.
    """
    rng, scans, maps = np.random.default_rng(0), real_scans.images(6), []
    for name in ("studyforrest", "smoothed", "multiband"):
        (run,) = scans[name]
        for number, box in enumerate(_boxes(run.geometry, rng, 16)):
            design = run.nuisance()
            if name != "studyforrest":
                design = np.c_[real_scans.made_up_task(rng, run.times, True), design]
            columns = np.eye(design.shape[1])
            first = 2 * (number % 3) if name == "studyforrest" else 0
            fitted = FittedNoise(run.series[:, box], design, 6)
            (estimate,) = fitted.contrasts([columns[first] - columns[first + 1]])
            maps.append((estimate.effect, estimate.variance, estimate.dof))
    return _flipping(*map(np.array, zip(*maps)), Volume(_BOX, np.diag([3.0, 3.0, 3.0, 1.0])))


@cache
def maker(kind: str) -> MakeGroup:
    """One of the `kinds`. Real maps are fitted once."""
    if kind in ("uniform", "rough"):
        return uniform if kind == "uniform" else rough
    return boxes() if kind == "boxes" else haxby()


def kinds() -> list[str]:
    """The kinds of maps that can be made here."""
    if (real_scans.SHARED / "rest").exists():
        return ["uniform", "rough", "boxes", "haxby"]
    show("real maps", f"skipped: {real_scans.SHARED} is absent")
    return ["uniform", "rough"]


def typical_error(group: Group) -> float:
    """The standard error of the plain mean, at a typical voxel."""
    effects = group.inputs.effects[:, :]
    return float(np.sqrt(np.median(np.mean(effects**2, axis=0)) / len(effects)))
