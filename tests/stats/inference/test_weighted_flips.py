"""The weighted permutation test's moderated variance, and its variance groups."""

import numpy as np
import pytest
from scipy import ndimage, stats
from support import assert_close

from bidslin.images.volume import FWHM_PER_SD, Volume
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.inference.permutation import PlainStatistic, family_wise_p
from bidslin.stats.inference.weighted_flips import WeightedStatistic

GRID = Volume((7, 7, 7), np.diag([3.0, 3, 3, 1]))
GROUPS = ["control"] * 20 + ["patient"] * 6
DIFFERENCE = (np.repeat(np.eye(2), [20, 6], axis=0), np.array([-1.0, 1]))


def weighted(effects, design, weights, wanted=20, seed=0, variance=0.5, **options):
    inputs = Inputs(effects, np.full(effects.shape, variance), np.full((len(effects), 1), 100))
    return WeightedStatistic(inputs, design, weights, np.arange(len(effects)), wanted, seed, **options)


@pytest.mark.parametrize("weights", [np.ones(1), np.ones((1, 1))])
def test_each_flip_is_moderated_by_its_own_neighbours(weights):
    def blurred(values):
        return ndimage.gaussian_filter(values.reshape(7, 7, 7), 2 / FWHM_PER_SD, mode="constant").ravel()

    effects = np.random.default_rng(0).standard_normal((12, GRID.size))
    # Variances this large leave every weight at its floor, so that all are equal.
    statistic = weighted(effects, np.ones((12, 1)), weights, variance=1e4, space=GRID, fwhm=6)
    for signs, ours in zip(statistic.arrangements.signs, statistic.maps(slice(0, 20), threads=2)):
        flipped = signs[:, None] * effects
        own = flipped.var(axis=0, ddof=1)
        moderated = (11 * own + 16 * blurred(own) / blurred(np.ones(GRID.size))) / 27
        assert_close(ours, (flipped.mean(axis=0) / np.sqrt(moderated / 12)) ** weights.ndim, 1e-3)


def test_moderation_finds_more_than_the_plain_test_where_precisions_are_alike():
    effects = np.random.default_rng(0).standard_normal((12, GRID.size))
    effects[:, :98] += 1.2
    test = (effects, np.ones((12, 1)), np.ones(1))
    statistics = (weighted(*test, 500, space=GRID, fwhm=10), PlainStatistic(*test, np.arange(12), 500, 0))
    ours, plain = (np.sum(family_wise_p(each, {"": np.abs})[1][""][:98] <= 0.05) for each in statistics)
    assert ours > 1.3 * plain > 0


def test_with_variance_groups_the_statistic_is_welchs_t():
    effects = np.random.default_rng(0).standard_normal((26, GRID.size)) * (DIFFERENCE[0] @ [[1], [2.5]])
    ours = weighted(effects, *DIFFERENCE, variance_groups=GROUPS).maps(slice(0, 1))[0]
    assert_close(ours, stats.ttest_ind(effects[20:], effects[:20], equal_var=False).statistic, 1e-5)


def test_a_small_group_that_is_noisy_in_half_the_image_holds_the_family_wise_rate():
    rng, studies, rejected = np.random.default_rng(0), 200, 0
    for seed in range(studies):
        effects = rng.standard_normal((26, GRID.size))
        effects[20:, : GRID.size // 2] *= 2.5
        statistic = weighted(1 + effects, *DIFFERENCE, seed=seed, variance_groups=GROUPS, space=GRID, fwhm=10)
        rejected += family_wise_p(statistic, {"": np.abs})[1][""].min() <= 0.05 + 1e-9
    assert rejected <= stats.binom.isf(0.025, studies, 0.05)


def test_a_variance_group_of_one_leaves_the_other_groups_comparable():
    design = np.repeat(np.eye(3), [8, 8, 1], axis=0)
    effects = np.random.default_rng(0).standard_normal((17, GRID.size))
    statistic = weighted(effects, design, np.array([1.0, -1, 0]), variance_groups=[*"a" * 8, *"b" * 8, "c"])
    maps = statistic.maps(slice(0, 20))
    assert np.isfinite(maps).all()
    assert_close(maps[0], stats.ttest_ind(effects[:8], effects[8:16], equal_var=False).statistic, 1e-5)
