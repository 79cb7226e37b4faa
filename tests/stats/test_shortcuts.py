"""Each fast path against the slow, plain form of the same thing."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, stats
from support import assert_close, dense_gls

from bidslin.images.volume import FWHM_PER_SD, Volume
from bidslin.simulate.signals import fmri_noise
from bidslin.stats import f_to_z, t_to_z
from bidslin.stats.basis import Basis
from bidslin.stats.covariances import inverse
from bidslin.stats.first_level.glm import FittedNoise
from bidslin.stats.first_level.gls import trimmed
from bidslin.stats.inference import corrections

TASK = [0, 2, 3]


def design_with_confounds(rng, repeat=None):
    design = np.c_[rng.standard_normal((120, 8)) * 10.0 ** rng.uniform(-1, 1, 8), np.ones(120)]
    return design if repeat is None else np.c_[design, design[:, repeat]]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-4)])
@pytest.mark.parametrize("order", [0, 4])
def test_contrasts_of_tested_columns_and_of_others_equal_dense_gls(order, dtype, tolerance):
    rng = np.random.default_rng(order)
    design = design_with_confounds(rng)
    unit = np.diag(1 / design.std(axis=0).clip(1e-9))[:8]
    series = (100 + fmri_noise(rng, (120, 70), 1.0) + 3 * design @ unit[[2]].T).astype(dtype)
    fitted = FittedNoise(series, design, order, tested=TASK)
    t_tests = [unit[0] - unit[3], unit[3], unit[1], unit[2] + unit[5]]
    f_tests = [unit[TASK], unit[[2, 3]], unit[[0, 2]], unit[[1, 3]], unit[TASK]]
    percents = [2 * t_tests[0], t_tests[1] + unit[0]]
    estimates = fitted.contrasts([*t_tests, *f_tests], percents, dtype=float, joint=[8])
    dense = [dense_gls(series[:, v].astype(float), design, fitted.filters[:, v]) for v in range(70)]
    for weights, estimate in zip([*t_tests, *f_tests], estimates, strict=True):
        factor = fitted.allowance(fitted.basis.express_test(weights)).variance_factor
        if weights.ndim == 2:
            assert_close(estimate.f * factor, [each.f_test(weights).fvalue for each in dense], tolerance)
            continue
        assert_close(estimate.effect, [each.params @ weights for each in dense], tolerance)
        variances = [weights @ each.cov_params() @ weights for each in dense]
        assert_close(estimate.variance / factor, variances, tolerance)
    for weights, estimate in zip(percents, estimates):
        assert_close(estimate.percent, [each.params @ weights for each in dense], tolerance)
    assert_close(estimates[8].effects.T, [unit[TASK] @ each.params for each in dense], tolerance)


def test_contrasts_of_tested_columns_leave_out_the_confounds():
    design = design_with_confounds(np.random.default_rng(0))
    rows = np.eye(9)[TASK]
    assert trimmed(Basis(design, last=TASK).express(rows)).shape == (3, 3)
    assert trimmed(Basis(design).express(rows)).shape == (3, 9)


@pytest.mark.parametrize("repeat", [1, 2], ids=["a confound twice", "a tested column twice"])
def test_the_order_of_a_rank_deficient_basis_changes_nothing(repeat):
    rng = np.random.default_rng(1)
    design, series = design_with_confounds(rng, repeat), fmri_noise(rng, (120, 30), 1.0).astype(float)
    weights = [np.eye(10)[0], np.eye(10)[repeat] + np.eye(10)[9], np.eye(10)[[0, 3]]]
    plain, ordered = (
        FittedNoise(series, design, 2, tested=tested).contrasts(weights, dtype=float)
        for tested in ([], [*TASK, 9] if repeat in TASK else TASK)
    )
    for first, second in zip(plain[:2], ordered[:2]):
        assert_close(second.effect, first.effect, 1e-5)
        assert_close(second.variance, first.variance, 1e-5)
    assert_close(ordered[2].f, plain[2].f, 1e-5)


@settings(deadline=None)
@given(
    st.integers(0, 1000), st.tuples(*[st.integers(1, 11)] * 3), st.sampled_from([0.5, 3.0, 5.0, 8.0, 60.0])
)
def test_smoothing_equals_a_renormalised_convolution(seed, shape, fwhm):
    rng = np.random.default_rng(seed)
    sizes = rng.uniform(1.5, 4, 3)
    mask = rng.random(shape) < rng.uniform(0.1, 1)
    mask.flat[rng.integers(mask.size)] = True
    values = rng.standard_normal(shape)

    def convolved(volume, power=1):
        for axis, size in enumerate(sizes):
            distance = np.arange(-12, 13) * size * FWHM_PER_SD / fwhm
            kernel = np.exp(-0.5 * distance**2) * (np.abs(distance) <= 4)
            volume = ndimage.convolve1d(volume, kernel**power, axis, mode="constant")
        return volume.T[mask.T]

    grid = Volume(shape, np.diag([*sizes, 1])).within(mask.ravel(order="F"))
    total = convolved(1.0 * mask)
    smoothed = grid.smoother(fwhm)(np.array([values.T[mask.T], np.ones(mask.sum())]))
    np.testing.assert_allclose(smoothed, [convolved(values * mask) / total, total**0], atol=1e-5)
    assert grid.pooled_count(fwhm) == pytest.approx(1 / np.mean(convolved(1.0 * mask, 2) / total**2), 1e-4)


def test_smoothing_refuses_rows_of_another_mask():
    with pytest.raises(ValueError, match="27 voxels"):
        Volume((3, 3, 3), np.eye(4)).smoother(2)(np.ones((1, 26)))


@pytest.mark.parametrize("usual", [3.0, 180.5])
def test_z_of_a_whole_map_is_right_where_some_voxels_have_other_degrees_of_freedom(usual):
    rng = np.random.default_rng(0)
    dof = rng.choice([usual, 2.0, 40.0], 50_000, p=[0.9, 0.05, 0.05])
    t = np.r_[0, 1e-7, 8 * rng.standard_normal(49_998)]
    expected = np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), dof))
    np.testing.assert_allclose(t_to_z(t, dof), expected, atol=2e-6)
    f = np.r_[0, np.geomspace(0.01, 200, 49_999)]
    np.testing.assert_allclose(f_to_z(f, 4, dof)[1:], stats.norm.isf(stats.f.sf(f, 4, dof))[1:], atol=1e-5)


@given(st.integers(0, 1000), st.integers(1, 9))
def test_inverse_equals_that_of_lapack(seed, size):
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((5, size + 3, size)) * 10.0 ** rng.uniform(-4, 4, size)
    matrices = columns.transpose(0, 2, 1) @ columns
    np.testing.assert_allclose(inverse(matrices.T).T, np.linalg.inv(matrices), rtol=1e-6)


@given(st.lists(st.sampled_from([0.0, 0.01, 0.5, 1.0]) | st.floats(0, 1), min_size=1, max_size=30))
def test_fdr_with_ties_equals_that_of_scipy(p):
    np.testing.assert_allclose(corrections.fdr(np.array(p)), stats.false_discovery_control(p), atol=1e-300)
