"""False-positive rates and power where groups differ in spread, or one subject is wild."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.measure import show
from benchmarks.null_groups import Group, kinds, maker, typical_error
from benchmarks.rates import errors_of, in_processes, p_values
from bidslin.stats.blocks import Array
from bidslin.stats.estimate import Estimate
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.mixed import Combiner
from bidslin.stats.higher_level.repeated import RepeatedCombiner
from bidslin.stats.higher_level.robust import downweight
from bidslin.stats.higher_level.unequal import UnequalCombiner

# The simulated maps are ten times as large as the real ones.
STUDIES = {"rough": 50, "boxes": 200, "haxby": 200}
TESTS = ("default", "single variance", "unsmoothed", "no variances", "sandwich", "robust")
# The factors by which the maps of the 20 and of the 6 are spread, and the share of the voxels where.
SPREADS = {"alike": (1, 1, 1), "the 6": (1, 2.5, 1), "the 6, in half": (1, 2.5, 0.5), "the 20": (2.5, 1, 1)}


def _robust(group: Group, design: Array) -> Inputs:
    def new_matrix() -> Array:
        return np.empty(group.inputs.effects.shape, np.float32)

    labels = design[:, -1]
    return downweight(
        group.inputs, design, labels, group.geometry, uses_variances=True, new_matrix=new_matrix
    )[0]


def _with_effects(group: Group, effects: Array) -> Group:
    return replace(group, inputs=replace(group.inputs, effects=effects))


def _first_voxels(group: Group, share: float) -> Array:
    return np.arange(group.geometry.n_features) < share * group.geometry.n_features


def _difference(group: Group, sizes: tuple[int, int], test: str) -> Estimate:
    design = np.repeat(np.eye(2), sizes, axis=0)
    inputs = _robust(group, design) if test == "robust" else group.inputs
    method = "ols" if test == "no variances" else "mixed"
    combiner: Combiner = UnequalCombiner(inputs, design, method, design[:, 1], sandwich=test == "sandwich")
    if test == "single variance":
        combiner = Combiner(inputs, design, method)
    fwhm = 0 if test == "unsmoothed" else 10
    return combiner.fit({"": np.array([1.0, -1])}, group.geometry, fwhm).estimates[""]


def _rates(errors: Array) -> str:
    loose, strict, discovered = np.mean(errors, axis=0)
    return f"{loose:.3f}, {strict:.4f}, {discovered:.0%}"


def _null_rates(case: tuple[str, str]) -> str:
    kind, spread = case
    *factors, share = SPREADS[spread]
    rng, errors = np.random.default_rng(0), []
    for _ in range(STUDIES[kind]):
        group = maker(kind)(rng, 26)
        scale = np.where(_first_voxels(group, share), np.repeat(factors, [20, 6])[:, None], 1)
        group = _with_effects(group, scale * group.inputs.effects[:, :])
        errors.append([errors_of(p_values(_difference(group, (20, 6), test))) for test in TESTS])
    return " | ".join(map(_rates, np.swapaxes(errors, 0, 1)))


def _repeated_rates(case: tuple[str, str]) -> str:
    """Two visits that share most of their map. The tests are of the group, and of group x visit."""
    kind, spread = case
    *factors, share = SPREADS[spread]
    rng, errors = np.random.default_rng(0), []
    labels, subjects = np.repeat([0, 1], [40, 12]), np.repeat(np.arange(26), 2)
    design = np.eye(4)[2 * labels + np.tile([0, 1], 26)]
    contrasts = {"group": np.array([1.0, 1, -1, -1]), "interaction": np.array([1.0, -1, -1, 1])}
    for _ in range(STUDIES[kind]):
        group, other = maker(kind)(rng, 26), maker(kind)(rng, 26)
        visits = np.tile([0.5, -0.5], 26)[:, None] * other.inputs.effects[subjects, :]
        scale = np.where(_first_voxels(group, share), np.take(factors, labels)[:, None], 1)
        effects = scale * (group.inputs.effects[subjects, :] + visits)
        inputs = Inputs(effects, other.inputs.variances[subjects, :] / 4, other.inputs.dof[subjects, :])
        fit = RepeatedCombiner(inputs, design, subjects, "mixed", labels=labels).fit(
            contrasts, group.geometry, 10
        )
        errors.append([errors_of(p_values(estimate)) for estimate in fit.estimates.values()])
    return " | ".join(map(_rates, np.swapaxes(errors, 0, 1)))


def _power_kept(case: tuple[str, int]) -> str:
    kind, size = case
    rng, power = np.random.default_rng(0), []
    for _ in range(STUDIES[kind]):
        group = maker(kind)(rng, 2 * size)
        estimates = [_difference(group, (size, size), test) for test in TESTS[:2]]
        power.append([np.mean(p_values(each, 7 * typical_error(group)) < 0.001) for each in estimates])
    default, single = np.mean(power, axis=0)
    return f"{default:.2f} | {single:.2f} | {default / single:.0%}"


def unequal_groups(data: Path) -> None:
    real_or_rough = [kind for kind in kinds() if kind in STUDIES]
    cases = [(kind, spread) for kind in real_or_rough for spread in SPREADS]
    print("20 against 6. Each cell: rate at 0.05, at 0.001, studies with an FDR discovery")
    print(" | ".join(TESTS))
    for (kind, spread), rates in zip(cases, in_processes(_null_rates, cases)):
        show(f"{kind}, wider: {spread}", rates)
    print("With two visits: group | group x visit")
    cases = [(kind, spread) for kind, spread in cases if kind != "rough"]
    for (kind, spread), rates in zip(cases, in_processes(_repeated_rates, cases)):
        show(f"{kind}, wider: {spread}", rates)
    print("Power at 0.001 for 3.5 standard errors, in like groups: default | single variance | ratio")
    sizes = [(kind, size) for kind in real_or_rough for size in (6, 13)]
    for (kind, size), power in zip(sizes, in_processes(_power_kept, sizes)):
        show(f"{kind}, {size} against {size}", power)


def _wild_subject(case: tuple[str, float]) -> str:
    """One of 20 is moved by 8 SD in this share of the voxels. Power is taken there."""
    kind, share = case
    rng, design, power, errors = np.random.default_rng(0), np.ones((20, 1)), [], []
    for _ in range(STUDIES[kind]):
        clean = maker(kind)(rng, 20)
        effects, where = clean.inputs.effects[:, :].copy(), _first_voxels(clean, share)
        effects[0] -= 8 * effects.std(axis=0, ddof=1) * where
        wild = _with_effects(clean, effects)
        estimates = [
            Combiner(inputs, design, "mixed").fit({"": np.ones(1)}, clean.geometry, 10).estimates[""]
            for inputs in (clean.inputs, wild.inputs, _robust(clean, design), _robust(wild, design))
        ]
        shift = 3.5 * np.sqrt(np.median(np.mean(clean.inputs.effects[:, where] ** 2, axis=0)) / 20)
        power.append([np.mean(p_values(each, shift)[where] < 0.001) for each in estimates])
        errors.append([errors_of(p_values(each)) for each in estimates[2:]])
    cells = [f"{value:.2f}" for value in np.mean(power, axis=0)]
    return " | ".join([*cells, *map(_rates, np.swapaxes(errors, 0, 1))])


def robust(data: Path) -> None:
    print("Power at 0.001 for 3.5 standard errors: clean | wild | --robust clean | --robust wild")
    print("Then the null rates of the last two: at 0.05, at 0.001, studies with an FDR discovery")
    cases = [(kind, share) for kind in kinds() if kind in STUDIES for share in (1.0, 0.2)]
    for (kind, share), cells in zip(cases, in_processes(_wild_subject, cases)):
        show(f"{kind}, wild in {share:.0%}", cells)
