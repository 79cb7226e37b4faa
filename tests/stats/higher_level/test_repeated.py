"""Joint effects and repeated measures, against R, statsmodels and slow dense versions."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from statsmodels.stats.multivariate import test_mvmean as hotelling
from support import assert_close

from bidslin.stats.covariances import pack, unpack, variances_of_sums, wald_statistic
from bidslin.stats.higher_level import repeated
from bidslin.stats.higher_level.contraction import contract
from bidslin.stats.higher_level.correlated import CorrelatedCombiner, CorrelatedSet
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.repeated import RepeatedCombiner
from bidslin.stats.inference.arrangements import permute_within
from bidslin.stats.inference.permutation import family_wise_p
from bidslin.stats.inference.repeated_flips import RepeatedStatistic

IN_R = json.loads(Path(__file__).with_name("repeated_in_r.json").read_text())
VISITS = np.linalg.cholesky([[1, 0.8, 0.3], [0.8, 1, 0.75], [0.3, 0.75, 2.25]])
CHANGES = np.array([[-1.0, 1, 0], [-1, 0, 1]])


def inputs_of(effects, variances=1.0):
    return Inputs(effects, np.broadcast_to(variances, effects.shape), np.full((len(effects), 1), 100))


def p_of(estimate):
    if estimate.f is not None:
        return stats.f.sf(estimate.f, estimate.numerator_dof, estimate.dof)
    return 2 * stats.t.sf(np.abs(estimate.effect) / np.sqrt(estimate.variance), estimate.dof)


def trial(rng, count, n_features):
    """Two groups, three visits of unlike correlation, unlike precisions, and a fifth of the visits missed."""
    own = np.repeat(np.exp(rng.uniform(-1.4, 1.4, count)), 3)[:, None]
    effects = (VISITS @ rng.standard_normal((count, 3, n_features))).reshape(3 * count, -1)
    effects += np.sqrt(own) * rng.standard_normal(effects.shape)
    subjects = np.repeat(np.arange(count), 3)
    cells = 3 * (subjects % 2) + np.tile(np.arange(3), count)
    kept = np.arange(3 * count) % 5 != 3
    return inputs_of(effects[kept], own[kept]), np.eye(6)[cells[kept]], subjects[kept]


@pytest.mark.parametrize("method", ["ols", "mixed"])
def test_repeated_measures_equal_lme4_metafor_and_clubsandwich(method, monkeypatch):
    monkeypatch.setattr(repeated, "dof_gain", lambda *_: 1.0)
    effects, variances = (
        np.transpose([feature[name] for feature in IN_R["features"]]) for name in ("effects", "variances")
    )
    combiner = RepeatedCombiner(
        inputs_of(effects, variances), np.array(IN_R["design"]), IN_R["subjects"], method
    )
    fit = combiner.fit({name: np.array(rows, float) for name, rows in IN_R["rows"].items()})
    t, f = fit.estimates["t"], fit.estimates["F"]
    ours = {"effect": t.effect, "variance": t.variance, "t_dof": t.dof, "f": f.f, "f_dof": f.dof}
    for name, values in (ours | {"subject": fit.between_variance, "visit": fit.visit_variance}).items():
        expected = [feature[method][name] for feature in IN_R["features"]]
        np.testing.assert_allclose(values, expected, rtol=2e-4, atol=2e-5, err_msg=name)


def test_two_complete_visits_are_the_paired_t_test():
    effects = np.random.default_rng(0).standard_normal((20, 30)) + np.repeat(np.arange(10), 2)[:, None]
    combiner = RepeatedCombiner(
        inputs_of(effects), np.tile(np.eye(2), (10, 1)), np.repeat(range(10), 2), "mixed"
    )
    change = combiner.fit({"change": np.array([-1.0, 1])}).estimates["change"]
    assert_close(p_of(change), stats.ttest_rel(effects[1::2], effects[::2]).pvalue)


@pytest.mark.parametrize("method", ["ols", "mixed"])
def test_a_joint_test_of_like_subjects_is_hotellings(method):
    effects = VISITS @ np.random.default_rng(0).standard_normal((12, 3, 20)) + 0.5
    combiner = RepeatedCombiner(inputs_of(effects.reshape(36, -1)), np.ones((12, 1)), np.arange(12), method)
    joint = combiner.fit({"any": np.ones((1, 1))}).estimates["any"]
    assert_close(p_of(joint), [hotelling(effects[..., feature]).pvalue for feature in range(20)])
    assert_close(joint.effects, effects.mean(axis=0))
    assert_close(unpack(joint.covariance)[..., 0], np.cov(effects[..., 0].T) / 12)


def test_more_effects_than_subjects_are_tested_exactly_in_their_leading_components():
    rng = np.random.default_rng(0)
    effects = np.cumsum(rng.standard_normal((8, 12, 8000)), axis=1)
    effects[..., 7000:] += 10 * np.sin(np.arange(12) / 2)[:, None]
    combiner = RepeatedCombiner(inputs_of(effects.reshape(96, -1)), np.ones((8, 1)), np.arange(8), "ols")
    joint = combiner.fit({"any": np.ones((1, 1))}).estimates["any"]
    assert (joint.numerator_dof, len(joint.effects)) == (4, 12)
    assert stats.kstest(p_of(joint)[:7000], "uniform").pvalue > 0.01
    assert np.mean(p_of(joint)[7000:] < 0.05) > 0.95


@pytest.mark.parametrize("count", [12, 30])
def test_missed_visits_and_unlike_correlations_hold_the_rate(count):
    inputs, design, subjects = trial(np.random.default_rng(count), count, 6000)
    tests = {
        "change": np.kron([0.5, 0.5], CHANGES[1]),
        "visit": np.kron([0.5, 0.5], CHANGES),
        "group": np.kron([1, -1], np.ones(3)),
        "interaction": np.kron([1, -1], CHANGES),
    }
    for name, estimate in RepeatedCombiner(inputs, design, subjects, "mixed").fit(tests).estimates.items():
        assert 0.035 <= np.mean(p_of(estimate) < 0.05) <= 0.065, name


def test_an_input_that_lacks_a_feature_counts_as_a_missed_visit_there():
    inputs, design, subjects = trial(np.random.default_rng(0), 14, 4)
    variances = np.array(inputs.variances)
    variances[[0, 1, 2, 9], 0] = 0
    variances[design[:, 2] == 1, 1] = 0
    variances[8:, 2] = 0
    test = {"change": np.kron([1, 0], CHANGES[1])}
    gapped = RepeatedCombiner(inputs_of(inputs.effects, variances), design, subjects, "mixed").fit(test)
    kept = variances[:, 0] > 0
    fewer = RepeatedCombiner(
        inputs_of(inputs.effects[kept], variances[kept]), design[kept], subjects[kept], "mixed"
    )
    got, expected = gapped.estimates["change"], fewer.fit(test).estimates["change"]
    for field in ("effect", "variance", "dof"):
        assert getattr(got, field)[0] == pytest.approx(getattr(expected, field)[0], rel=1e-4)
        assert not getattr(got, field)[1:3].any()


@pytest.mark.parametrize("weights", [np.kron([1, -1], CHANGES[0]), np.kron([1, 1], CHANGES)], ids=["t", "F"])
@pytest.mark.parametrize("size", [1, 2])
def test_each_flip_equals_a_refit_of_the_flipped_residuals(weights, size, monkeypatch):
    monkeypatch.setattr(repeated, "dof_gain", lambda *_: 1.0)
    rng = np.random.default_rng(1)
    _, design, subjects = trial(rng, 24, 1)
    weights = np.atleast_2d(weights) if size > 1 else weights
    effects = rng.standard_normal((len(design), size, 3))
    flips = RepeatedStatistic(
        inputs_of(effects.reshape(-1, 3)), design, weights, subjects, 4, 0, method="fixed"
    )
    nuisance = design @ linalg.null_space(np.atleast_2d(weights))
    residuals = sm.OLS(effects.reshape(len(design), -1), nuisance).fit().resid
    for signs, statistic in zip(flips.arrangements.signs, flips.maps(slice(None))):
        flipped = inputs_of((signs[:, None] * residuals).reshape(-1, 3))
        refit = RepeatedCombiner(flipped, design, subjects, "fixed").fit({"c": weights}).estimates["c"]
        if refit.f is None:
            assert_close(statistic, refit.effect / np.sqrt(refit.variance))
        else:
            wald = refit.f * (refit.dof + flips.n_rows - 1) / refit.dof
            assert_close(statistic * (flips.dof + flips.n_rows - 1) / flips.dof, wald)


def test_flipping_whole_subjects_holds_the_family_wise_rate():
    rng, rejected = np.random.default_rng(0), []
    for seed in range(200):
        inputs, design, subjects = trial(rng, 14, 30)
        shifted = inputs_of(inputs.effects + (design @ [0, 1, 2, 3, 4, 5])[:, None], inputs.variances)
        flips = RepeatedStatistic(shifted, design, np.kron([1, -1], CHANGES), subjects, 100, seed)
        rejected.append(family_wise_p(flips, {"": np.abs})[1][""].min() <= 0.05 + 1e-9)
    assert stats.binomtest(sum(rejected), 200, 0.05).pvalue > 0.05


def test_permutations_stay_within_blocks_and_are_all_there():
    design, blocks = np.eye(2)[[0, 0, 1, 0, 1, 1, 0]], np.array(list("aaabbbc"))
    every, some = permute_within(design, blocks, 100, 0), permute_within(design, blocks, 5, 0)
    assert every.exhaustive and len({design[order].tobytes() for order in every.orders}) == 9 == len(
        every.orders
    )
    assert (blocks[every.orders] == blocks).all() and (blocks[some.orders] == blocks).all()


@given(st.integers(1, 6), st.integers(0, 1000))
def test_packed_covariances_agree_with_dense_algebra(size, seed):
    rng = np.random.default_rng(seed)
    roots, values, weights = (
        rng.standard_normal((size, 9, 4)),
        rng.standard_normal((size, 4)),
        rng.random((2, size)),
    )
    covariance = np.einsum("ikv,jkv->ijv", roots, roots)
    assert (unpack(pack(covariance)) == covariance).all()
    assert (pack(covariance)[:size] == np.einsum("iiv->iv", covariance)).all()
    assert_close(
        variances_of_sums(weights, pack(covariance)), np.einsum("si,ijv,sj->sv", weights, covariance, weights)
    )
    dense = [values[:, v] @ np.linalg.solve(covariance[..., v], values[:, v]) for v in range(4)]
    assert_close(wald_statistic(values, covariance), dense)


def test_correlated_runs_are_combined_by_dense_gls():
    rng = np.random.default_rng(0)
    roots, effects = rng.standard_normal((3, 2, 5, 4)), rng.standard_normal((6, 4))
    covariances = np.einsum("rikv,rjkv->rijv", roots, roots)
    variances = np.einsum("riiv->riv", covariances).reshape(6, 4).copy()
    variances[4:, 3] = 0
    sets = [CorrelatedSet(2 * run + np.arange(2), pack(covariances[run])) for run in range(3)]
    design = np.tile(np.eye(2), (3, 1))
    fit = CorrelatedCombiner(inputs_of(effects, variances), sets, design).fit(
        {"F": np.eye(2), "t": np.array([1, -1])}
    )
    for feature, n_runs in enumerate([3, 3, 3, 2]):
        sigma = linalg.block_diag(*covariances[:n_runs, ..., feature])
        dense = sm.GLS(effects[: 2 * n_runs, feature], design[: 2 * n_runs], sigma).fit(
            cov_type="fixed scale"
        )
        assert fit.estimates["F"].f[feature] == pytest.approx(float(dense.f_test(np.eye(2)).fvalue))
        assert fit.estimates["t"].variance[feature] == pytest.approx(dense.t_test([1, -1]).sd.item() ** 2)
        assert fit.estimates["F"].dof[feature] == 100 * n_runs


@pytest.mark.parametrize(
    "subscripts", ["smpv,smkv->pkv", "smpv,pkv->smkv", "smpv,snpv->smnv", "smpv,smpv->v"]
)
def test_the_compiled_contraction_is_einsum(subscripts):
    rng, sizes = np.random.default_rng(0), {"s": 50, "m": 4, "n": 4, "p": 5, "k": 2, "v": 40}
    left, right = (
        rng.standard_normal([sizes[axis] for axis in axes]) for axes in subscripts.split("->")[0].split(",")
    )
    assert_close(contract(subscripts, left, right), np.einsum(subscripts, left, right), 1e-12)


def test_one_subject_far_more_precise_than_the_other_still_gives_a_test():
    effects, variances = (
        np.random.default_rng(0).standard_normal((4, 5)),
        np.array([[1e-4], [1e-4], [1], [1]]),
    )
    combiner = RepeatedCombiner(inputs_of(effects, variances), np.ones((2, 1)), np.arange(2), "fixed")
    assert combiner.fit({"any": np.ones((1, 1))}).estimates["any"].dof == pytest.approx(1)
