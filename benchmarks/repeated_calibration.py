"""False-positive rates of the group's joint F tests and of repeated measures."""

from functools import cache
from pathlib import Path

import numpy as np
from scipy.linalg import toeplitz

from benchmarks import null_groups
from benchmarks.measure import show
from benchmarks.null_groups import Group
from benchmarks.rates import in_processes, p_values
from benchmarks.real_scans import SHARED
from bidslin.images.volume import Volume
from bidslin.stats.blocks import Array
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.repeated import RepeatedCombiner

STUDIES = 60
GRID = Volume((10, 10, 10), np.diag([3.0, 3.0, 3.0, 1.0]))
# Three visits: standard deviations of 1, 1 and 1.5, and correlations of 0.8, 0.5 and 0.2.
VISITS = np.array([[1, 0.8, 0.3], [0.8, 1, 0.75], [0.3, 0.75, 2.25]])
_CHANGES = np.array([[-1.0, 1, 0], [-1, 0, 1]])
# On the six cells of two groups by three visits.
TESTS = {
    "visit 3 - 1": np.kron([0.5, 0.5], _CHANGES[1]),
    "visit (F)": np.kron([0.5, 0.5], _CHANGES),
    "group": np.kron([1, -1], np.full(3, 1 / 3)),
    "group x visit (F)": np.kron([1, -1], _CHANGES),
}


@cache
def _real(kind: str) -> null_groups.MakeGroup:
    return getattr(null_groups, kind)()


def _correlated(rng: np.random.Generator, kind: str, count: int, between: Array, within: Array) -> Group:
    """Maps (subjects x size, voxels) with this covariance between subjects, and this correlation within."""
    size = len(between)
    if kind == "haxby":
        # Each subject's maps are mixed from real ones, whose own heterogeneity stands for `between`.
        group = _real(kind)(rng, count * size)
        mixing = np.linalg.cholesky(between)
        effects = mixing @ group.inputs.effects[:, :].reshape(count, size, -1)
        variances = mixing**2 @ group.inputs.variances[:, :].reshape(count, size, -1)
        grid = group.geometry
    else:
        grid, own = GRID, np.exp(rng.uniform(np.log(0.25), np.log(4), (count, 1, 1)))
        first, second = rng.standard_normal((2, count, size, GRID.size))
        spread = {"strong": 2.0, "weak": 0.3}[kind]
        effects = spread * np.linalg.cholesky(between) @ first + np.sqrt(own) * (
            np.linalg.cholesky(within) @ second
        )
        variances = own * rng.chisquare(150, effects.shape) / 150
    rows = count * size
    return Group(
        Inputs(effects.reshape(rows, -1), variances.reshape(rows, -1), np.full((rows, 1), 150)), grid
    )


def _attended(rng: np.random.Generator, count: int, cells: Array) -> Array:
    """Four fifths of the visits, such that every cell keeps three subjects."""
    while True:
        kept = rng.permutation(3 * count) >= round(0.6 * count)
        if np.bincount(cells[kept], minlength=6).min() >= 3:
            return kept


def visit_rates(case: tuple[str, int], studies: int = STUDIES) -> dict[str, Array]:
    """Each test's rates at 0.05 and 0.001, for two groups with three visits."""
    kind, count = case
    rng = np.random.default_rng(0)
    subjects = np.repeat(np.arange(count), 3)
    cells = 3 * (subjects % 2) + np.tile(np.arange(3), count)
    rates: dict[str, list[list[float]]] = {}
    for _ in range(studies):
        group, kept = _correlated(rng, kind, count, VISITS, np.eye(3)), _attended(rng, count, cells)
        maps = group.inputs
        inputs = Inputs(maps.effects[kept], maps.variances[kept], maps.dof[kept])
        combiner = RepeatedCombiner(inputs, np.eye(6)[cells[kept]], subjects[kept], "mixed")
        for name, estimate in combiner.fit(TESTS, group.geometry, 10).estimates.items():
            p = p_values(estimate)
            rates.setdefault(name, []).append([np.mean(p < 0.05), np.mean(p < 0.001)])
    return {name: np.mean(values, axis=0) for name, values in rates.items()}


def joint_rates(case: tuple[str, int], studies: int = STUDIES) -> dict[str, Array]:
    """The rates of a one-sample F test over correlated effects, which vary mostly in one direction."""
    kind, count = case
    rng, rates = np.random.default_rng(0), {}
    for size in (2, 4, 10) if kind in ("strong", "weak") else (2, 3):
        shape = np.sin(np.linspace(0.5, 3, size))
        between, within = np.outer(shape, shape) + 0.05 * np.eye(size), toeplitz(0.6 ** np.arange(size))
        found = []
        for _ in range(studies):
            group = _correlated(rng, kind, count, between, within)
            combiner = RepeatedCombiner(group.inputs, np.ones((count, 1)), np.arange(count), "mixed")
            p = p_values(combiner.fit({"any": np.ones((1, 1))}, group.geometry, 10).estimates["any"])
            found.append([np.mean(p < 0.05), np.mean(p < 0.001)])
        rates[f"{size} effects"] = np.mean(found, axis=0)
    return rates


def rates(data: Path) -> None:
    print(f"{STUDIES} null studies each. Rates at 0.05 and 0.001.")
    cases = [(kind, count) for kind in ("strong", "weak") for count in (12, 30)]
    if (SHARED / "rest").exists():
        cases += [("haxby", 12)]
    for measure in (visit_rates, joint_rates):
        for (kind, count), found in zip(cases, in_processes(measure, cases)):
            cells = [f"{name}: {loose:.3f}, {strict:.4f}" for name, (loose, strict) in found.items()]
            show(f"{kind}, {count} subjects", " | ".join(cells))
