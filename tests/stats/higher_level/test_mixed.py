import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats
from support import assert_close

from bidslin.images.volume import Volume
from bidslin.stats import combine_effects, t_to_z
from bidslin.stats.higher_level.between import between_variance
from bidslin.stats.higher_level.inputs import Inputs
from bidslin.stats.higher_level.mixed import Combiner
from bidslin.stats.higher_level.wls import Patterns
from bidslin.stats.space import data_fwhm

GRID = Volume((30, 30, 30), np.diag([3.0, 3.0, 3.0, 1.0]))


def sample(seed, count=12, features=40):
    rng = np.random.default_rng(seed)
    variances = rng.uniform(0.2, 3, (count, features))
    design = np.c_[np.ones(count), rng.standard_normal((count, 2))]
    return np.sqrt(variances + 1) * rng.standard_normal(variances.shape), variances, design


def test_fixed_effects_match_fsl(shared):
    def read(name):
        values = nib.load(shared / "fsl-fixed-effects" / f"{name}.nii.gz").get_fdata()
        return values[nib.load(shared / "fsl-fixed-effects" / "mask.nii.gz").get_fdata() > 0].T

    found = combine_effects(
        read("filtered_func_data"),
        read("var_filtered_func_data"),
        dof=read("tdof_filtered_func_data")[:, 0],
        method="fixed",
    ).estimates["mean"]
    t = found.effect / np.sqrt(found.variance)
    # FSL takes one degree of freedom off the sum, for the mean.
    for ours, name in (
        (found.effect, "cope1"),
        (found.variance, "varcope1"),
        (t, "tstat1"),
        (found.dof - 1, "tdof_t1"),
    ):
        assert_close(ours, read(f"stats/{name}"), 2e-5)
    assert_close(t_to_z(t, found.dof - 1), read("stats/zstat1"), 1e-3)


def test_reml_and_fixed_effects_match_metafor(shared):
    table = pd.read_csv(shared / "metafor" / "metafor_small_sample.csv")
    cases = json.loads((shared / "metafor" / "metafor_reference.json").read_text())["cases"]
    cases = [case for case in cases if case["method"] in ("REML", "FE") and case["test"] == "z"]
    assert len(cases) == 24
    for case in cases:
        rows = table[table.case == case["design"]]
        design = np.c_[np.ones(len(rows)), rows.mod1, rows.mod2][:, : len(case["beta"])]
        found = combine_effects(
            rows[["y"]].values,
            rows[["v"]].values,
            dof=np.inf,
            design=design,
            contrasts=dict(enumerate(np.eye(design.shape[1]))),
            method="mixed" if case["method"] == "REML" else "fixed",
        )
        assert [each.effect[0] for each in found.estimates.values()] == pytest.approx(
            case["beta"], rel=1e-4, abs=1e-5
        )
        assert [np.sqrt(each.variance[0]) for each in found.estimates.values()] == pytest.approx(
            case["se"], rel=1e-4
        )
        if case["method"] == "REML":
            assert found.between_variance[0] == pytest.approx(case["tau2"], rel=1e-4, abs=1e-4)


def test_accelerated_reml_reaches_the_optimum_of_plain_em():
    effects, variances, design = sample(0, 9, 60)
    count, rank = design.shape
    offset = 0.99 * variances.min(axis=0)
    shifted = (variances - offset).T
    sigma = (sm.OLS(effects, design).fit().resid ** 2).sum(axis=0) / (count - rank)
    for _ in range(4000):
        weights = np.eye(count) / (shifted + sigma[:, None])[:, None]
        residual = (
            weights - weights @ design @ np.linalg.inv(design.T @ weights @ design) @ design.T @ weights
        )
        squares = ((residual @ effects.T[..., None]) ** 2).sum(axis=(1, 2))
        sigma = (sigma * (rank + np.einsum("vn,vnn->v", shifted, residual)) + sigma**2 * squares) / count
    ours = between_variance(
        Patterns(np.linalg.qr(design)[0], variances > 0), effects, variances, allow_negative=True
    )
    assert (ours < 0).any()
    np.testing.assert_allclose(ours, sigma - offset, atol=0.01)


@pytest.mark.parametrize(
    ("method", "sandwich"),
    [("ols", False), ("ols", True), ("fixed", False), ("mixed", False), ("mixed", True)],
)
def test_contrasts_equal_statsmodels(method, sandwich):
    effects, variances, design = sample(1)
    effects[:3, 5] = variances[:3, 5] = 0
    weights = {"t": np.array([0.0, 1, -1]), "F": np.eye(3)[1:]}
    found = combine_effects(
        effects, variances, dof=50, design=design, contrasts=weights, method=method, sandwich=sandwich
    )
    for feature in (0, 5):
        rows = variances[:, feature] > 0
        total = variances[rows, feature] + (found.between_variance[feature] if method == "mixed" else 0)
        covariance = "HC3" if sandwich else "nonrobust" if method == "ols" else "fixed scale"
        fit = sm.WLS(effects[rows, feature], design[rows], 1 / total ** (method != "ols")).fit(
            cov_type=covariance
        )
        t = found.estimates["t"]
        assert t.effect[feature] / np.sqrt(t.variance[feature]) == pytest.approx(
            float(fit.t_test(weights["t"]).tvalue.item())
        )
        f = found.estimates["F"]
        # A sandwich's Wald statistic is Hotelling's T squared.
        to_f = f.dof[feature] / (f.dof[feature] + 1) if sandwich else 1
        assert f.f[feature] == pytest.approx(to_f * float(fit.f_test(weights["F"]).fvalue))
        dof = 50 * rows.sum() if method == "fixed" else rows.sum() - 3
        assert t.dof[feature] < dof if sandwich else t.dof[feature] == dof
        assert found.count[feature] == rows.sum()


def test_a_feature_is_dropped_where_too_little_remains():
    effects, variances, _ = sample(2, 10, 3)
    groups = np.repeat(np.eye(2), 5, axis=0)
    variances[:5, 0] = 0
    variances[2:8, 1] = np.nan
    found = combine_effects(
        effects, variances, dof=50, design=groups, contrasts={"difference": [1, -1], "second": [0, 1]}
    ).estimates
    assert (found["difference"].variance > 0).tolist() == [False, False, True]
    assert (found["second"].variance > 0).tolist() == [True, False, True]


@given(st.integers(0, 500), st.floats(1e-4, 1e4), st.sampled_from(["fixed", "ols", "mixed"]))
def test_units_and_order_do_not_matter(seed, unit, method):
    effects, variances, _ = sample(seed, 7, 5)
    plain = combine_effects(effects, variances, dof=40, method=method).estimates["mean"]
    other = combine_effects(effects[::-1] * unit, variances[::-1] * unit**2, dof=40, method=method).estimates[
        "mean"
    ]
    assert_close(other.effect / np.sqrt(other.variance), plain.effect / np.sqrt(plain.variance), 1e-5)


def test_one_input_passes_through():
    found = combine_effects([[2.0, -1]], [[0.5, 3]], dof=77)
    assert found.method == "fixed"
    assert_close(
        [*found.estimates["mean"].effect, *found.estimates["mean"].variance, found.estimates["mean"].dof],
        [2, -1, 0.5, 3, 77],
        1e-12,
    )


@pytest.mark.parametrize("smoothness", [0, 6])
@pytest.mark.parametrize("count", [8, 26])
def test_false_positive_rate_holds(count, smoothness):
    rng, found = np.random.default_rng(count), []
    for _ in range(6 if smoothness else 3):
        true, ones = np.exp(rng.uniform(np.log(0.25), np.log(4), (count, 1))), np.ones((count, 1))
        field = ndimage.gaussian_filter(
            rng.standard_normal((count, 30, 30, 30)), [0, *[smoothness / 3 / 2.355] * 3], mode="wrap"
        ).reshape(count, -1)
        inputs = Inputs(
            np.sqrt(true + 1) * field / field.std(), true * rng.chisquare(150, field.shape) / 150, 150 * ones
        )
        estimate = Combiner(inputs, ones, "mixed").fit({"mean": np.ones(1)}, GRID, 10).estimates["mean"]
        assert count - 1 < estimate.dof < 150 * count
        found.append(2 * stats.t.sf(np.abs(estimate.effect) / np.sqrt(estimate.variance), estimate.dof))
    assert 0.035 <= np.mean(np.array(found) < 0.05) <= 0.065
    assert np.mean(np.array(found) < 0.001) <= 0.002


def test_smoothness_is_recovered_from_residuals():
    field = ndimage.gaussian_filter(
        np.random.default_rng(0).standard_normal((8, 30, 30, 30)), [0, *[9 / 3 / 2.355] * 3], mode="wrap"
    )
    assert data_fwhm(field.reshape(8, -1), GRID) == pytest.approx((9, 3), rel=0.03)


def rough_group(rng, count):
    """Smooth maps whose between-subject variance changes from one voxel to the next, with heavy tails."""

    def fields(how_many, width):
        white = rng.standard_normal((how_many, 16, 16, 16))
        smooth = ndimage.gaussian_filter(white, [0, width, width, width], mode="wrap").reshape(how_many, -1)
        return smooth / smooth.std()

    own = np.exp(rng.uniform(np.log(0.25), np.log(4), (count, 1)))
    true = np.exp(0.4 * fields(1, 0.7) - 0.8) * np.sinh(0.6 * fields(count, 1)) / 0.6
    effects = true + np.sqrt(own) * fields(count, 1)
    return Inputs(effects, own * rng.chisquare(100, effects.shape) / 100, np.full((count, 1), 100))


@pytest.mark.parametrize("count", [8, 26])
def test_the_far_tail_holds_only_with_moderation_and_power_beats_the_t_test(count):
    rng, grid, found = np.random.default_rng(0), Volume((16, 16, 16), GRID.affine), []
    for _ in range(30):
        inputs = rough_group(rng, count)
        for method, moderated in (("mixed", True), ("mixed", False), ("ols", True)):
            combiner = Combiner(inputs, np.ones((count, 1)), method, moderated=moderated)
            mean = combiner.fit({"mean": np.ones(1)}, grid, 10).estimates["mean"]
            null, active = (
                2 * stats.t.sf(np.abs(mean.effect + shift) / np.sqrt(mean.variance), mean.dof)
                for shift in (0, 4 / np.sqrt(count))
            )
            found.append([stats.false_discovery_control(null).min() <= 0.05, np.mean(active < 0.001)])
    moderated, smoothed, t_test = np.reshape(found, (30, 3, 2)).mean(axis=0)
    assert moderated[0] <= 0.07 and smoothed[0] > 0.2
    assert moderated[1] >= 1.5 * t_test[1]


def test_moderation_lies_between_weighted_least_squares_and_the_smoothed_variance():
    inputs, ones = rough_group(np.random.default_rng(0), 10), np.ones((10, 1))
    weights = {"t": np.ones(1), "F": np.ones((1, 1))}
    found = Combiner(inputs, ones, "mixed").fit(weights, Volume((16, 16, 16), GRID.affine), 10)
    voxel, t = int(np.argmax(found.between_variance)), found.estimates["t"]
    totals = inputs.variances[:, voxel] + found.between_variance[voxel]
    own = sm.WLS(inputs.effects[:, voxel], ones, 1 / totals).fit()
    expected = (found.prior_dof / np.sum(1 / totals) + 9 * own.bse[0] ** 2) / (found.prior_dof + 9)
    assert (t.effect[voxel], t.variance[voxel]) == pytest.approx((own.params[0], expected))
    assert t.dof == pytest.approx(found.prior_dof + 9)
    assert_close(found.estimates["F"].f, t.effect**2 / t.variance, 1e-9)


def test_a_negative_variance_does_not_let_one_precise_subject_decide():
    rng, ones = np.random.default_rng(0), np.ones((8, 1))
    variances = np.r_[0.05, np.full(7, 2.0)][:, None] * np.ones(GRID.size)
    inputs = Inputs(0.8 * np.sqrt(variances) * rng.standard_normal(variances.shape), variances, 100 * ones)
    found = Combiner(inputs, ones, "mixed").fit({"mean": np.ones(1)}, GRID, 10)
    negative = found.between_variance < 0
    mean = found.estimates["mean"]
    assert negative.mean() > 0.02
    assert np.mean(mean.effect[negative] ** 2 / mean.variance[negative]) < 1


def test_the_rate_holds_where_an_imprecise_subject_lacks_voxels():
    rng, variances = np.random.default_rng(0), np.r_[30.0, np.ones(9)][:, None] * np.ones(GRID.size)
    effects, lacking = (
        np.sqrt(variances + 1) * rng.standard_normal(variances.shape),
        rng.random(GRID.size) < 0.3,
    )
    variances[0, lacking] = 0
    combiner = Combiner(Inputs(effects, variances, np.full((10, 1), 100)), np.ones((10, 1)), "mixed")
    mean = combiner.fit({"mean": np.ones(1)}, GRID, 10).estimates["mean"]
    p = 2 * stats.t.sf(np.abs(mean.effect) / np.sqrt(mean.variance), mean.dof)
    assert 0.04 <= np.mean(p[lacking] < 0.05) <= 0.06 and 0.04 <= np.mean(p[~lacking] < 0.05) <= 0.06
