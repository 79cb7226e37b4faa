"""The first level's false-positive rates and power, beside nilearn's."""

from pathlib import Path

import numpy as np
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from scipy import ndimage, stats

from benchmarks import real_scans
from benchmarks.measure import show
from benchmarks.rates import errors_of, in_processes, mean_rate, p_values, share
from benchmarks.real_scans import SHARED, Run
from bidslin.images.geometry import Geometry
from bidslin.images.volume import Volume
from bidslin.simulate.signals import fmri_noise, slow_noise
from bidslin.stats import event_regressors
from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array
from bidslin.stats.first_level.drift import slow_cosines
from bidslin.stats.first_level.glm import FittedNoise
from bidslin.stats.first_level.noise_order import noise_order

GRID = Volume((30, 30, 30), np.diag([3.0, 3.0, 3.0, 1.0]))
DESIGNS = 100


def ours(series: Array, design: Array, tests: list[Array], tr: float, space: Geometry | None) -> list[Array]:
    order = noise_order("auto", tr, Basis(design).dof, len(design))
    tested = np.flatnonzero(np.vstack(tests).any(axis=0)).tolist()
    fitted = FittedNoise(series, design, order, space=space, tested=tested)
    return [p_values(estimate) for estimate in fitted.contrasts(tests)]


def nilearns(series: Array, design: Array, tests: list[Array]) -> list[Array]:
    fit, found = run_glm(series.astype(float), design, noise_model="ar1"), []
    for weights in tests:
        contrast = compute_contrast(*fit, weights)
        is_f = weights.ndim == 2
        found.append(contrast.p_value() if is_f else 2 * stats.t.sf(np.abs(contrast.stat()), contrast.dof))
    return found


def _made_up_fit(run: Run, rng: np.random.Generator, in_blocks: bool) -> Array:
    """p-values (package, test, features): the t of one condition or of the difference, and the F of both."""
    design = np.c_[real_scans.made_up_task(rng, run.times, in_blocks), run.nuisance()]
    conditions = np.eye(design.shape[1])[:2]
    tests = [conditions[0] - rng.integers(2) * conditions[1], conditions]
    own = ours(run.series, design, tests, run.repetition_time, run.geometry)
    return np.array([own, nilearns(run.series, design, tests)])


def _most_autocorrelated_fifth(run: Run) -> Array:
    residuals = Basis(run.nuisance()).residual(run.series)
    lag_one = (residuals[1:] * residuals[:-1]).sum(axis=0) / (residuals**2).sum(axis=0)
    return lag_one > np.quantile(lag_one, 0.8)


def _real_errors(runs: list[Run]) -> Array:
    """(designs, package, test, measure): `errors_of`, then the rate at 0.05 in the most autocorrelated fifth.

    That fifth is chosen on one half of the run, and tested by a fit of the other half alone.
    """
    rng, rows = np.random.default_rng(0), []
    for number in range(DESIGNS):
        run, in_blocks = runs[number // 2 % len(runs)], number % 2 == 0
        halves = run.halves()
        fitted, other = halves if rng.integers(2) else halves[::-1]
        whole = np.apply_along_axis(errors_of, 2, _made_up_fit(run, rng, in_blocks))
        fifth = _made_up_fit(fitted, rng, in_blocks)[..., _most_autocorrelated_fifth(other)]
        rows.append(np.dstack([whole, np.mean(fifth < 0.05, axis=2)]))
    return np.array(rows)


def _show_real(title: str, errors: Array, tests: dict[str, list[int]]) -> None:
    for package, name in enumerate(("bidslin", "nilearn")):
        for test, chosen in tests.items():
            own = errors[:, package, chosen]
            loose, strict, _, fifth = own.mean(axis=1).T
            cells = [
                mean_rate(loose, 3),
                mean_rate(strict, 4),
                share(own[..., 2].ravel()),
                mean_rate(fifth, 3),
            ]
            show(f"{title}, {test}: {name}", " | ".join(cells))


def real(data: Path) -> None:
    if not (SHARED / "rest").exists():
        show("real scans", f"skipped: {SHARED} is absent")
        return
    scans = {f"{name}, {fwhm} mm": runs for fwhm in (0, 6) for name, runs in real_scans.images(fwhm).items()}
    scans |= real_scans.tables()
    print(f"{DESIGNS} made-up designs for each, half of blocks and half of events; 95 % intervals.")
    print("Rate at 0.05 | at 0.001 | maps with an FDR discovery | most autocorrelated fifth at 0.05")
    found = []
    for title, errors in zip(scans, in_processes(_real_errors, scans.values())):
        _show_real(title, errors, {"t and F": [0, 1]})
        found.append(errors)
    _show_real("all", np.vstack(found), {"t": [0], "F": [1], "t and F": [0, 1]})


def block_design(rng: np.random.Generator, count: int, tr: float, block: float) -> Array:
    times = np.arange(count) * tr
    task = event_regressors(np.arange(10, times[-1], 2 * block), block, times)
    confounds = ndimage.gaussian_filter1d(rng.standard_normal((count, 24)), 4 / tr, axis=0)
    return np.c_[task, confounds, slow_cosines(times, tr, 1 / 128), np.ones(count)]


def mixed_noise(rng: np.random.Generator, shape: tuple[int, int], tr: float, seconds: float) -> Array:
    """Unit variance, of which a share between 0 and 0.9, drawn anew for each voxel, is slow."""
    slow_share = rng.uniform(0, 0.9, shape[1]).astype(np.float32)
    white = rng.standard_normal(shape, dtype=np.float32)
    return np.sqrt(slow_share) * slow_noise(rng, shape, tr, seconds) + np.sqrt(1 - slow_share) * white


def _simulated_rates(case: tuple[float, int, float, float, bool]) -> str:
    tr, count, seconds, block, varies = case
    rng, found = np.random.default_rng(0), []
    for _ in range(3):
        design = block_design(rng, count, tr, block)
        null = (mixed_noise if varies else fmri_noise)(rng, (count, GRID.size), tr, seconds)
        tests = [np.eye(design.shape[1])[0]]
        for series in (null, null + design[:, :1]):
            own = [ours(series, design, tests, tr, space)[0] for space in (GRID, None)]
            found.append([*own, nilearns(series, design, tests)[0]])
    nulls, actives = np.hstack(found[::2]), np.hstack(found[1::2])
    return " | ".join(
        f"{np.mean(null < 0.05):.3f}, {np.mean(null < 0.001):.4f} ({np.mean(active < 0.001):.2f})"
        for null, active in zip(nulls, actives)
    )


def simulated(data: Path) -> None:
    print("Rates at alpha 0.05 and 0.001 (power at 0.001, for a response as large as the noise).")
    print("bidslin | bidslin without neighbours | nilearn")
    kinds = [(15, 20, False), (3, 20, False), (15, 40, False), (15, 20, True), (3, 20, True)]
    cases = [(tr, count, *kind) for kind in kinds for tr, count in ((2, 200), (0.72, 500))]
    for (tr, _, seconds, block, varies), rates in zip(cases, in_processes(_simulated_rates, cases)):
        show(f"TR {tr}, {seconds} s noise{', by voxel' if varies else ''}, {block} s blocks", rates)
