"""One subject's influence, against refits in statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm

from bidslin.stats.inference.influence import LeaveOneOut


def found(design, contrast, values, weights=None, subjects=None, groups=None):
    count = len(values)
    subjects = np.arange(count) if subjects is None else subjects
    deletion = LeaveOneOut(
        design, np.array(contrast), subjects, np.zeros(count) if groups is None else groups
    )
    return deletion.most_influential(values, np.ones(count) if weights is None else weights)


@pytest.mark.parametrize("contrast", [[1.0, 0, 0], [0.0, 1, 0], [[0.0, 1, 0], [0, 0, 1]]])
def test_share_and_p_are_those_of_weighted_refits(contrast):
    rng = np.random.default_rng(0)
    design, weights = np.c_[np.ones(15), rng.standard_normal((15, 2))], rng.uniform(0.3, 3, 15)
    values = design.sum(axis=1) + rng.standard_normal(15) + 6 * (np.arange(15) == 4)
    weights[9] = 0
    present, rows = np.flatnonzero(weights), np.atleast_2d(contrast)

    def fit(kept):
        return sm.WLS(values[kept], design[kept], weights[kept]).fit()

    whole = fit(present)
    effect = rows @ whole.params
    metric = np.linalg.solve(rows @ whole.cov_params() @ rows.T, effect)
    shares = [
        1 - metric @ rows @ fit(present[present != each]).params / (metric @ effect) for each in present
    ]
    most = np.abs(shares).argmax()
    outliers = sm.OLS(whole.model.wendog, whole.model.wexog).fit().outlier_test()
    ours = found(design, contrast, values, weights)
    assert ours.subject == present[most]
    assert (ours.share, ours.p) == pytest.approx((shares[most], outliers[most, 2]), rel=1e-6)


def test_a_subject_of_a_paired_design_is_left_out_whole():
    rng = np.random.default_rng(1)
    subjects, second = np.tile(np.arange(9), 2), np.repeat([0.0, 1], 9)
    values = 10 * rng.standard_normal(9)[subjects] + second + rng.standard_normal(18)
    values[12] += 8
    changes = values[9:] - values[:9]
    ours = found(np.c_[second, np.eye(9)[subjects]], np.eye(10)[0], values, subjects=subjects)
    assert ours.subject == 3
    assert ours.share == pytest.approx(1 - np.delete(changes, 3).mean() / changes.mean(), rel=1e-5)
    assert ours.p == pytest.approx(sm.OLS(changes, np.ones(9)).fit().outlier_test()[3, 2], rel=1e-5)


def test_a_member_of_a_noisy_group_is_compared_with_that_group():
    groups = np.repeat([0, 1], [20, 6])
    values = np.random.default_rng(0).standard_normal(26) * np.where(groups, 8, 1) + 20 * groups
    test = (np.eye(2)[groups], [-1.0, 1], values)
    ours = found(*test, groups=groups)
    alone = sm.OLS(values[20:], np.ones(6)).fit().outlier_test()[ours.subject - 20, 1]
    assert found(*test).p < 0.01 < ours.p == pytest.approx(min(26 * alone, 1))


def test_a_group_of_one_rests_wholly_on_its_member_and_an_absent_one_on_nobody():
    design, values = np.repeat(np.eye(2), [5, 1], axis=0), np.array([0.0, 1, 2, 1, 0, 9])
    ours = found(design, [-1.0, 1], values)
    assert (ours.subject, ours.share) == (5, 1) and np.isnan(ours.p)
    assert found(design, [-1.0, 1], values, design[:, 0]) is None
