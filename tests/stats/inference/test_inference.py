import itertools
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats
from statsmodels.stats.multitest import multipletests
from support import assert_close

from bidslin.images.volume import Volume
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.inference import corrections
from bidslin.stats.inference.clusters import cluster_mass
from bidslin.stats.inference.permutation import PlainStatistic, family_wise_p
from bidslin.stats.inference.tfce import Enhancer
from bidslin.stats.inference.weighted_flips import WeightedStatistic

GRID = Volume((10, 10, 8), np.eye(4))
PAIRS = GRID.edges()[0]


def smooth(rng, count):
    return ndimage.gaussian_filter(
        rng.standard_normal((count, 8, 10, 10)), (0, 1, 1, 1), mode="wrap"
    ).reshape(count, -1)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=60))
def test_adjusted_p_values_match_scipy_and_statsmodels(values):
    p = np.array(values)
    np.testing.assert_allclose(corrections.fdr(p), stats.false_discovery_control(p))
    np.testing.assert_allclose(
        corrections.bonferroni(p), multipletests(p, method="bonferroni", is_sorted=True)[1]
    )


def test_holm_matches_statsmodels():
    p = np.random.default_rng(0).random(20) ** 3
    np.testing.assert_allclose(corrections.holm(p), multipletests(p, method="holm")[1])


@pytest.mark.parametrize("power", [0.5, 1.0])
def test_tfce_and_cluster_mass_match_direct_versions(power):
    values = 10 * smooth(np.random.default_rng(0), 1)[0]
    grid, step = values.reshape(8, 10, 10), 0.002
    direct, mass = np.zeros(grid.shape), np.zeros(grid.shape)
    for sign in (1, -1):
        for height in np.arange(step / 2, np.abs(values).max(), step):
            labels = ndimage.label(sign * grid > height)[0]
            direct += (labels > 0) * np.bincount(labels.ravel())[labels] ** power * height**2 * step
        labels, count = ndimage.label(sign * grid > 2)
        mass += (labels > 0) * ndimage.sum_labels(sign * grid - 2, labels, range(count + 1))[labels]
    assert_close(Enhancer(PAIRS, GRID.size, power)(values), direct.ravel(), 2e-3)
    assert_close(cluster_mass(values, 2, PAIRS), mass.ravel(), 1e-9)


def null_design(kind, rng):
    if kind == "one sample":
        return np.ones((10, 1)), np.ones(1), np.arange(10), 0
    if kind == "covariate":
        design = np.c_[np.ones(12), np.arange(12) % 2, rng.standard_normal(12) + np.arange(12) % 2]
        return design, np.array([0.0, 1, 0]), np.arange(12), design[:, [0, 2]] @ [[3], [2]]
    subjects = np.repeat(np.arange(8), 2)
    return np.c_[np.arange(16) % 2, np.eye(8)[subjects]], np.eye(9)[0], subjects, 2 * smooth(rng, 8)[subjects]


@pytest.mark.parametrize("kind", ["one sample", "covariate", "paired"])
@pytest.mark.slow
def test_each_method_holds_the_family_wise_rate(kind):
    rng, studies, rejected = np.random.default_rng(0), 200, np.zeros(3)
    scores = {
        "voxel": np.abs,
        "cluster": partial(cluster_mass, threshold=3, pairs=PAIRS),
        "tfce": Enhancer(PAIRS, GRID.size, 0.5),
    }
    for seed in range(studies):
        design, weights, subjects, nuisance = null_design(kind, rng)
        effects = smooth(rng, len(design)) + nuisance
        _, found = family_wise_p(PlainStatistic(effects, design, weights, subjects, 60, seed), scores)
        rejected += [p.min() <= 0.05 + 1e-9 for p in found.values()]
    low, high = stats.binom.interval(0.95, studies, 0.05)
    assert ((low <= rejected) & (rejected <= high)).all(), rejected


def test_few_subjects_are_flipped_exhaustively():
    effects = np.random.default_rng(1).normal(1, 1, (6, 30))
    test = PlainStatistic(effects, np.ones((6, 1)), np.ones(1), np.arange(6), 5000, 0)
    maxima = np.array(
        [
            np.abs(stats.ttest_1samp(effects * np.array(signs)[:, None], 0).statistic).max()
            for signs in itertools.product([1, -1], repeat=6)
        ]
    )
    t, found = family_wise_p(test, {"voxel": np.abs})
    assert test.arrangements.exhaustive
    assert_close(
        found["voxel"],
        (maxima[:, None] >= np.abs(stats.ttest_1samp(effects, 0).statistic) - 1e-9).mean(axis=0),
        1e-12,
    )


def test_two_small_groups_are_permuted_exhaustively():
    effects = np.random.default_rng(2).standard_normal((7, 1)) + np.repeat([1.5, 0], [3, 4])[:, None]
    test = PlainStatistic(
        effects, np.repeat(np.eye(2), [3, 4], axis=0), np.array([1.0, -1]), np.arange(7), 5000, 0
    )
    exact = stats.permutation_test(
        (effects[:3, 0], effects[3:, 0]),
        lambda a, b: abs(stats.ttest_ind(a, b).statistic),
        alternative="greater",
    )
    assert len(test.arrangements.orders) == 35
    assert family_wise_p(test, {"voxel": np.abs})[1]["voxel"][0] == pytest.approx(exact.pvalue)


def test_the_permuted_statistics_are_those_of_ols_and_are_seeded():
    rng = np.random.default_rng(3)
    design, effects = np.c_[np.ones(15), rng.standard_normal((15, 3))], rng.standard_normal((15, 20))
    fit, rows = sm.OLS(effects[:, 0], design).fit(), np.eye(4)[1:3]

    def run(weights, seed):
        statistic = PlainStatistic(effects, design, weights, np.arange(15), 100, seed)
        return family_wise_p(statistic, {"voxel": np.abs})

    assert run(rows[0], 0)[0][0] == pytest.approx(fit.tvalues[1], rel=1e-5)
    assert run(rows, 0)[0][0] == pytest.approx(float(fit.f_test(rows).fvalue), rel=1e-5)
    assert (run(rows, 1)[1]["voxel"] == run(rows, 1)[1]["voxel"]).all()
    assert (run(rows, 1)[1]["voxel"] != run(rows, 2)[1]["voxel"]).any()


def weighted(effects, variances, design, weights, subjects=None, seed=0, **options):
    inputs = Inputs(effects, np.broadcast_to(variances, effects.shape), np.full((len(effects), 1), 100))
    subjects = np.arange(len(effects)) if subjects is None else subjects
    return WeightedStatistic(inputs, design, weights, subjects, 100, seed, **options)


def test_each_flip_equals_a_weighted_refit_with_the_sandwich():
    rng = np.random.default_rng(0)
    design, variances = np.c_[np.ones(15), rng.standard_normal((15, 2))], rng.uniform(0.2, 4, (15, 3))
    effects = rng.standard_normal((15, 3))
    statistic = weighted(effects, variances, design, np.eye(3)[1], method="fixed")
    null = sm.WLS(effects[:, 2], design[:, [0, 2]], 1 / variances[:, 2]).fit()
    whitened = sm.OLS(null.model.wendog, null.model.wexog).fit()
    errors = null.resid / np.sqrt(1 - whitened.get_influence().hat_matrix_diag)

    def refit(values):
        return sm.WLS(values, design, 1 / variances[:, 2]).fit(cov_type="HC2").tvalues[1]

    refits = [refit(effects[:, 2])]
    for signs in statistic.arrangements.signs[1:10]:
        refits.append(max(refit(signs * null.resid), refit(signs * errors), key=abs))
    assert_close(statistic.maps(slice(0, 10))[:, 2], refits, 1e-5)


def test_flipping_the_data_flips_the_weighted_test_so_that_it_is_exact():
    rng = np.random.default_rng(0)
    variances = rng.uniform(0.01, 0.2, (9, 1))
    effects = np.sqrt(variances + 0.05) * smooth(rng, 9)
    test = (variances, np.ones((9, 1)), np.ones(1))
    statistic = weighted(effects, *test, space=GRID, fwhm=3)
    flipped = weighted(effects * statistic.arrangements.signs[5][:, None], *test, space=GRID, fwhm=3)
    assert_close(flipped.maps(slice(0, 1)), statistic.maps(slice(5, 6)), 1e-5)


@pytest.mark.parametrize("sandwich", [False, True])
@pytest.mark.parametrize("deviations", [(1, 4), (4, 1)])
def test_unequal_groups_of_unequal_variance_hold_the_family_wise_rate(deviations, sandwich):
    rng, studies, rejected = np.random.default_rng(0), 100, np.zeros(2)
    design, sd = np.repeat(np.eye(2), [20, 6], axis=0), np.repeat(deviations, [20, 6])[:, None]
    scores = {"voxel": np.abs, "tfce": Enhancer(PAIRS, GRID.size, 0.5)}
    for seed in range(studies):
        effects = 1 + sd * smooth(rng, 26)
        statistic = weighted(effects, 0.01, design, np.array([1.0, -1]), seed=seed, sandwich=sandwich)
        rejected += [p.min() <= 0.05 + 1e-9 for p in family_wise_p(statistic, scores)[1].values()]
    assert (rejected <= stats.binom.isf(0.025, studies, 0.05)).all(), rejected


@pytest.mark.parametrize("kind", ["covariate", "paired"])
def test_the_weighted_test_holds_its_rate_beside_a_nuisance(kind):
    rng, studies, rejected = np.random.default_rng(0), 200, 0
    for seed in range(studies):
        design, weights, subjects, nuisance = null_design(kind, rng)
        variances = np.exp(rng.uniform(-1.4, 1.4, (len(design), 1))) / 44
        effects = np.sqrt(44 * variances) * smooth(rng, len(design)) + nuisance
        statistic = weighted(effects, variances, design, weights, subjects, seed)
        rejected += family_wise_p(statistic, {"voxel": np.abs})[1]["voxel"].min() <= 0.05 + 1e-9
    low, high = stats.binom.interval(0.95, studies, 0.05)
    assert low <= rejected <= high


def test_weights_find_more_and_survive_one_imprecise_subject():
    rng = np.random.default_rng(0)
    variances = np.r_[np.exp(rng.uniform(-1.4, 1.4, 15)), 400][:, None]
    effects = np.sqrt(variances + 0.1) * rng.standard_normal((16, GRID.size))
    effects[:, :200] += 1.6
    test = (np.ones((16, 1)), np.ones(1))
    statistics = (
        weighted(effects, variances, *test, space=GRID, fwhm=3),
        PlainStatistic(effects, *test, np.arange(16), 100, 0),
        PlainStatistic(effects[:15], np.ones((15, 1)), np.ones(1), np.arange(15), 100, 0),
    )
    ours, plain, plain_without_it = (
        np.sum(family_wise_p(each, {"voxel": np.abs})[1]["voxel"][:200] <= 0.05) for each in statistics
    )
    assert ours >= plain_without_it > 1.3 * plain


def test_a_widespread_group_difference_is_not_taken_for_variance():
    design, weights = np.repeat(np.eye(2), [20, 6], axis=0), np.array([-1.0, 1])
    effects = np.random.default_rng(0).standard_normal((26, GRID.size))
    effects[20:, :560] += 3
    statistics = (
        weighted(effects, 0.5, design, weights),
        PlainStatistic(effects, design, weights, np.arange(26), 100, 0),
    )
    ours, plain = (np.sum(family_wise_p(each, {"": np.abs})[1][""] <= 0.05) for each in statistics)
    assert ours > 0.8 * plain
