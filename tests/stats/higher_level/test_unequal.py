"""Groups that differ in spread, the sandwich's degrees of freedom, and wild inputs."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

from benchmarks import null_groups
from benchmarks.rates import errors_of, p_values
from bidslin.images.volume import Volume
from bidslin.stats import combine_effects
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.mixed import Combiner
from bidslin.stats.higher_level.repeated import RepeatedCombiner
from bidslin.stats.higher_level.robust import downweight
from bidslin.stats.higher_level.unequal import UnequalCombiner

GRID = Volume((14, 14, 14), np.diag([3.0, 3.0, 3.0, 1.0]))
DIFFERENCE = {"d": np.array([1.0, -1])}


def inputs_of(effects, variances=1e-6):
    return Inputs(effects, np.broadcast_to(variances, effects.shape).copy(), np.full((len(effects), 1), 100))


def cells(*sizes):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return np.eye(len(sizes))[labels], labels


@pytest.mark.parametrize("method", ["ols", "mixed"])
@pytest.mark.parametrize("seed", range(3))
def test_one_feature_gives_welchs_tests(method, seed):
    design, labels = cells(5, 9, 14)
    effects = np.array([3, 1, 0.5])[labels, None] * np.random.default_rng(seed).standard_normal((28, 1))
    samples = [effects[labels == label, 0] for label in range(3)]
    contrasts = {"t": np.array([1.0, -1, 0]), "F": np.array([[1.0, -1, 0], [0, 1, -1]])}
    found = UnequalCombiner(inputs_of(effects, 1e-9), design, method, labels).fit(contrasts).estimates
    t, f = stats.ttest_ind(*samples[:2], equal_var=False), anova_oneway(samples, use_var="unequal")
    assert found["t"].effect / np.sqrt(found["t"].variance) == pytest.approx(t.statistic)
    assert found["t"].dof == pytest.approx(t.df)
    assert (found["F"].f, found["F"].dof) == (pytest.approx(f.statistic), pytest.approx(f.df[1]))


def test_each_group_is_weighted_as_if_it_were_alone():
    rng, (design, labels) = np.random.default_rng(0), cells(8, 12)
    variances = rng.uniform(0.2, 3, (20, 30))
    effects = np.sqrt(variances + np.array([9, 1])[labels, None]) * rng.standard_normal((20, 30))
    found = UnequalCombiner(inputs_of(effects, variances), design, "mixed", labels).fit(DIFFERENCE)
    first, second = (
        combine_effects(effects[labels == label], variances[labels == label], dof=100) for label in (0, 1)
    )
    difference = first.estimates["mean"].effect - second.estimates["mean"].effect
    np.testing.assert_allclose(found.estimates["d"].effect, difference, atol=1e-4)


def test_a_test_needs_residuals_of_the_groups_that_it_compares():
    design, labels = cells(4, 12)
    effects, variances = np.random.default_rng(0).standard_normal((16, 3)), np.ones((16, 3))
    variances[1:4, 1] = variances[:4, 2] = 0
    contrasts = DIFFERENCE | {"second": np.array([0.0, 1])}
    found = UnequalCombiner(inputs_of(effects, variances), design, "mixed", labels).fit(contrasts).estimates
    assert list(found["d"].dof > 0) == [True, False, False]
    np.testing.assert_allclose(found["second"].dof, 11)


@pytest.mark.parametrize("spreads", [(1, 1), (1, 2.5), (2.5, 1)])
@pytest.mark.parametrize("kind", ["rough", pytest.param("haxby", marks=pytest.mark.slow)])
def test_a_small_group_holds_its_rate_beside_a_covariate(kind, spreads, request):
    if kind == "haxby":
        request.getfixturevalue("shared")
    rng, (groups, labels), errors = np.random.default_rng(0), cells(20, 6), []
    for _ in range(60 if kind == "haxby" else 4):
        group = null_groups.maker(kind)(rng, 26) if kind == "haxby" else null_groups.rough(rng, 26, GRID)
        inputs = inputs_of(np.array(spreads)[labels, None] * group.inputs.effects, group.inputs.variances)
        combiner = UnequalCombiner(inputs, np.c_[groups, rng.standard_normal(26)], "mixed", labels)
        fit = combiner.fit({"d": np.array([1.0, -1, 0])}, group.geometry, 10)
        errors.append(errors_of(p_values(fit.estimates["d"])))
    loose, strict, discovered = np.mean(errors, axis=0)
    assert 0.025 < loose < 0.07 and strict < 0.003 and discovered <= 0.08


def test_repeated_measures_estimate_each_groups_variances_apart():
    rng, subjects = np.random.default_rng(0), np.repeat(np.arange(14), 3)
    labels, visits = (subjects >= 5).astype(int), np.tile(np.arange(3), 14)
    effects = np.array([4, 1])[labels, None] * (
        rng.standard_normal((14, 20))[subjects] + rng.standard_normal((42, 20))
    )
    variances = rng.uniform(0.1, 1, effects.shape)
    variances[[0, 20]] = 0
    design, gain = np.eye(6)[3 * labels + visits], np.array([-1.0, 0, 1])
    both = RepeatedCombiner(inputs_of(effects, variances), design, subjects, "mixed", labels=labels)
    found = both.fit({"first": np.r_[gain, 0, 0, 0], "second": np.r_[0, 0, 0, gain]}).estimates
    for label, name in enumerate(found):
        rows = labels == label
        alone = RepeatedCombiner(
            inputs_of(effects[rows], variances[rows]), np.eye(3)[visits[rows]], subjects[rows], "mixed"
        )
        expected = alone.fit({"gain": gain}).estimates["gain"]
        np.testing.assert_allclose(found[name].effect, expected.effect, atol=1e-3)
        np.testing.assert_allclose(found[name].variance, expected.variance, rtol=1e-3)


def test_the_sandwich_has_bell_and_mccaffreys_degrees_of_freedom():
    rng, contrast = np.random.default_rng(0), np.array([1.0, -1, 0])
    design = np.c_[cells(4, 11)[0], rng.standard_normal(15)]
    effects, variances = rng.standard_normal((15, 1)), rng.uniform(0.2, 3, (15, 1))
    found = combine_effects(
        effects, variances, dof=50, design=design, contrasts={"t": contrast}, method="fixed", sandwich=True
    )
    whitened = design / np.sqrt(variances)
    residual_maker = np.eye(15) - whitened @ np.linalg.pinv(whitened)
    shares = contrast @ np.linalg.pinv(whitened) / np.diag(residual_maker)
    eigenvalues = np.linalg.eigvalsh(residual_maker @ np.diag(shares**2) @ residual_maker)
    assert found.estimates["t"].dof == pytest.approx(eigenvalues.sum() ** 2 / (eigenvalues**2).sum())


@pytest.mark.parametrize("method", ["ols", "mixed"])
def test_the_sandwich_holds_its_rate_for_a_small_noisy_group(method):
    design, labels = cells(6, 10, 10)
    effects = np.array([2.5, 1, 1])[labels, None] * np.random.default_rng(0).standard_normal((26, 20_000))
    contrasts = {"t": np.array([1.0, -0.5, -0.5]), "F": np.array([[1.0, -1, 0], [0, 1, -1]])}
    for estimate in (
        Combiner(inputs_of(effects), design, method, sandwich=True).fit(contrasts).estimates.values()
    ):
        loose, strict, _ = errors_of(p_values(estimate))
        assert 0.02 < loose < 0.06 and strict < 0.003


def robustly(effects, variances=0.5, design=None, labels=None, space=GRID, uses_variances=True):
    return downweight(
        inputs_of(effects, variances),
        np.ones((len(effects), 1)) if design is None else design,
        np.zeros(len(effects)) if labels is None else labels,
        space,
        uses_variances=uses_variances,
        new_matrix=lambda: np.empty(effects.shape, np.float32),
    )


def power(inputs, where):
    mean = Combiner(inputs, np.ones((20, 1)), "mixed").fit({"": np.ones(1)}, GRID, 10).estimates[""]
    return np.mean(p_values(mean, 0.9)[where] < 0.001)


@pytest.mark.parametrize("share", [1, 0.25])
def test_a_wild_input_costs_little_power(share):
    clean = null_groups.smooth_fields(np.random.default_rng(0), 20, GRID, 6)
    wild, where = clean.copy(), np.arange(GRID.size) < share * GRID.size
    wild[3, where] -= 8
    raised, weights = robustly(wild)
    usual = power(inputs_of(clean, 0.5), where)
    assert power(inputs_of(wild, 0.5), where) < 0.1 * usual < 0.8 * usual < power(raised, where)
    assert power(robustly(clean)[0], where) > 0.95 * usual
    assert weights[3, where].mean() < 0.05 and np.delete(weights, 3, 0).mean() > 0.98
    assert share == 1 or weights[3, GRID.size // 2 :].mean() > 0.95


def test_neither_a_noisy_group_nor_a_declared_variance_is_wild():
    design, labels = cells(14, 6)
    spreads = np.r_[6, np.ones(13), np.full(6, 4)][:, None]
    effects = spreads * np.random.default_rng(0).standard_normal((20, GRID.size))
    variances = np.r_[36, np.full(19, 0.5)][:, None] * np.ones(GRID.size)
    variances[5, :100] = 0
    weights = robustly(effects, variances, design, labels)[1]
    assert (weights[5, :100] == 0).all() and weights[:, 100:].mean(axis=1).min() > 0.98
    assert robustly(effects, variances, design, labels, uses_variances=False)[1][0].mean() < 0.1


def test_without_wild_inputs_least_squares_stays_the_t_test():
    effects = np.random.default_rng(0).permuted(np.tile(np.linspace(-1, 2, 12)[:, None], 40), axis=0)
    raised, weights = robustly(effects, space=None, uses_variances=False)
    mean = Combiner(raised, np.ones((12, 1)), "mixed").fit({"": np.ones(1)}).estimates[""]
    assert (weights == 1).all() and mean.dof == 11
    np.testing.assert_allclose(mean.effect / np.sqrt(mean.variance), stats.ttest_1samp(effects, 0)[0], 1e-4)


def test_a_sandwich_makes_no_test_where_one_input_stands_for_its_group():
    design, _ = cells(4, 12)
    effects, variances = np.random.default_rng(0).standard_normal((16, 2)), np.ones((16, 2))
    variances[1:4, 1] = 0
    contrasts = DIFFERENCE | {"second": np.array([0.0, 1])}
    found = Combiner(inputs_of(effects, variances), design, "mixed", sandwich=True).fit(contrasts).estimates
    assert list(found["d"].dof > 0) == [True, False]
    np.testing.assert_allclose(found["second"].dof, 11)
