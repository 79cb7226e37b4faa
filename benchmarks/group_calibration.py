"""The group level's false-positive rates and power, in the far tail."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import null_groups
from benchmarks.measure import show
from benchmarks.null_groups import kinds, maker, typical_error
from benchmarks.rates import errors_of, in_processes, p_values, share
from bidslin.images.volume import Volume
from bidslin.stats.blocks import Array
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.mixed import Combiner
from bidslin.stats.inference.clusters import cluster_mass
from bidslin.stats.inference.permutation import PlainStatistic, family_wise_p
from bidslin.stats.inference.tfce import Enhancer
from bidslin.stats.inference.weighted_flips import WeightedStatistic
from bidslin.stats.tails import t_critical

STUDIES = 200
# Each estimator's method, whether it is moderated, and the FWHM of its variance smoothing.
ESTIMATORS = {
    "default": ("mixed", True, 10),
    "--variance-estimator smoothed": ("mixed", False, 10),
    "--variance-smoothing 0 (FLAME 1)": ("mixed", True, 0),
    "t test": ("ols", True, 0),
}
SMALL_GRID = Volume((12, 12, 12), np.diag([3.0, 3.0, 3.0, 1.0]))


def _mixed_errors(case: tuple[str, int]) -> Array:
    """(studies, estimator, measure): `errors_of`, then the power at 0.001."""
    kind, count = case
    rng, rows = np.random.default_rng(0), []
    for _ in range(STUDIES):
        group = maker(kind)(rng, count)
        for method, moderated, fwhm in ESTIMATORS.values():
            combiner = Combiner(group.inputs, np.ones((count, 1)), method, moderated=moderated)
            mean = combiner.fit({"mean": np.ones(1)}, group.geometry, fwhm).estimates["mean"]
            power = np.mean(p_values(mean, 3 * typical_error(group)) < 0.001)
            rows.append([*errors_of(p_values(mean)), power])
    return np.reshape(rows, (STUDIES, len(ESTIMATORS), -1))


def mixed_effects(data: Path) -> None:
    print(f"{STUDIES} null studies each. Rate at 0.05 | at 0.001 | studies with an FDR discovery | power")
    print("Power is at 0.001, for a shift of three standard errors of the plain mean.")
    cases = [(kind, count) for kind in kinds() for count in (8, 16, 26)]
    for (kind, count), errors in zip(cases, in_processes(_mixed_errors, cases)):
        for number, name in enumerate(ESTIMATORS):
            loose, strict, discovered, power = errors[:, number].T
            cells = f"{loose.mean():.3f} | {strict.mean():.4f} | {share(discovered)} | {power.mean():.2f}"
            show(f"{kind}, {count}: {name}", cells)


def _unequal_groups(case: tuple[float, float, bool, str]) -> str:
    """Family-wise errors for groups of 20 and 6 with these SDs, which their variance maps may not show."""
    larger_sd, smaller_sd, in_variances, name = case
    rng, pairs, rejected = np.random.default_rng(0), SMALL_GRID.edges()[0], []
    design, sd = np.repeat(np.eye(2), [20, 6], axis=0), np.repeat([larger_sd, smaller_sd], [20, 6])[:, None]
    groups = ["larger"] * 20 + ["smaller"] * 6
    scores = {
        "voxel": np.abs,
        "cluster": partial(cluster_mass, threshold=t_critical(0.0005, 24), pairs=pairs),
        "tfce": Enhancer(pairs, SMALL_GRID.size, 0.5),
    }
    for seed in range(2 * STUDIES):
        effects = 1 + sd * null_groups.smooth_fields(rng, 26, SMALL_GRID, 6)
        variances = (sd**2 if in_variances else 1) / 2 * rng.chisquare(100, effects.shape) / 100
        test = (design, np.array([-1.0, 1]), np.arange(26), 200, seed)
        if name == "plain":
            statistic = PlainStatistic(effects, *test)
        else:
            inputs = Inputs(effects, variances, np.full((26, 1), 100))
            statistic = WeightedStatistic(
                inputs, *test, sandwich=name == "sandwich", variance_groups=groups, space=SMALL_GRID, fwhm=10
            )
        rejected.append([p.min() <= 0.05 + 1e-9 for p in family_wise_p(statistic, scores)[1].values()])
    return " | ".join(map(share, np.transpose(rejected)))


def _voxels_found(case: tuple[str, int]) -> str:
    """A fifth of the voxels get a shift of four standard errors of the plain mean."""
    kind, count = case
    rng, found = np.random.default_rng(0), []
    for seed in range(40):
        group = maker(kind)(rng, count)
        planted = np.arange(group.geometry.n_features) < group.geometry.n_features // 5
        effects = group.inputs.effects[:, :] + 4 * typical_error(group) * planted
        inputs = Inputs(effects, group.inputs.variances, group.inputs.dof)
        test = (np.ones((count, 1)), np.ones(1), np.arange(count), 500, seed)
        statistics = (
            WeightedStatistic(inputs, *test, space=group.geometry, fwhm=10),
            PlainStatistic(effects, *test),
        )
        found.append([np.mean(family_wise_p(s, {"": np.abs})[1][""][planted] <= 0.05) for s in statistics])
    weighted, plain = np.mean(found, axis=0)
    return f"{weighted:.3f} | {plain:.3f} | {weighted / plain:.2f} x"


def permutation(data: Path) -> None:
    print(f"Family-wise error in {2 * STUDIES} null studies of 20 against 6: voxel | cluster | tfce")
    cases = [
        (*sds, in_variances, name)
        for sds in ((1, 4), (4, 1))
        for in_variances, name in (
            (True, "weighted"),
            (False, "weighted"),
            (False, "sandwich"),
            (False, "plain"),
        )
    ]
    for (larger, smaller, in_variances, name), rates in zip(cases, in_processes(_unequal_groups, cases)):
        show(
            f"SDs {larger} and {smaller}, {'shown' if in_variances else 'not shown'} in variances: {name}",
            rates,
        )
    print("Share of planted voxels found at a family-wise 0.05: weighted | plain | ratio")
    studies = [(kind, count) for kind in kinds()[1:] for count in (16, 26)]
    for (kind, count), found in zip(studies, in_processes(_voxels_found, studies)):
        show(f"{kind}, {count}", found)
