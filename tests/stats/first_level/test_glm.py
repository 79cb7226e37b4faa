import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats
from scipy.linalg import block_diag, toeplitz
from statsmodels.stats.outliers_influence import variance_inflation_factor
from statsmodels.tsa.arima_process import arma_acovf
from support import assert_close, dense_gls

from bidslin.analyses.betaseries.fitting import separate_trials
from bidslin.errors import InputError
from bidslin.images.volume import Volume
from bidslin.simulate.signals import fmri_noise
from bidslin.stats import event_regressors, fit_glm
from bidslin.stats.basis import Basis, variance_inflation
from bidslin.stats.first_level import noise
from bidslin.stats.first_level.drift import slow_cosines
from bidslin.stats.first_level.glm import FittedNoise
from bidslin.stats.first_level.noise_order import noise_order
from bidslin.stats.first_level.spectrum import residual_spectra

GRID = Volume((28, 28, 28), np.diag([3.0, 3.0, 3.0, 1.0]))


def null_design(rng, count, tr):
    """20 s blocks, 24 smooth confounds and a 128 s high-pass."""
    times = np.arange(count) * tr
    confounds = ndimage.gaussian_filter1d(rng.standard_normal((count, 24)), 4 / tr, axis=0)
    return np.c_[
        event_regressors(np.arange(10, times[-1], 40), 20, times),
        confounds,
        slow_cosines(times, tr, 1 / 128),
        np.ones(count),
    ]


def variance_factor(fitted, weights):
    """What bidslin adds to textbook GLS, because its filters are estimates."""
    return fitted.allowance(fitted.basis.express_test(weights)).variance_factor


def p_values(estimate):
    return 2 * stats.t.sf(np.abs(estimate.effect) / np.sqrt(estimate.variance), estimate.dof)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-4)])
@pytest.mark.parametrize("order", [1, 3, 8])
def test_autoregressive_fit_equals_dense_gls(order, dtype, tolerance):
    rng = np.random.default_rng(order)
    design = np.c_[rng.standard_normal((120, 5)), np.ones(120)]
    series = (100 + fmri_noise(rng, (120, 70), 1.0) + 3 * design[:, :1]).astype(dtype)
    fitted = FittedNoise(series, design, order)
    t_weights, f_weights = np.array([1.0, -1, 0, 0, 0, 0]), np.eye(6)[1:4]
    t, f = fitted.contrasts([t_weights, f_weights], dtype=float)
    dense = [dense_gls(series[:, v].astype(float), design, fitted.filters[:, v]) for v in range(70)]
    assert_close(t.effect, [each.params @ t_weights for each in dense], tolerance)
    t_factor, f_factor = variance_factor(fitted, t_weights), variance_factor(fitted, f_weights)
    assert_close(
        t.variance / t_factor, [t_weights @ each.cov_params() @ t_weights for each in dense], tolerance
    )
    assert_close(
        fitted.block(slice(0, 70)).residuals(), np.array([each.resid for each in dense]).T, tolerance
    )
    assert_close(f.f * f_factor, [each.f_test(f_weights).fvalue for each in dense], tolerance)


def test_very_smooth_noise_is_solved_in_double_precision():
    rng = np.random.default_rng(0)
    design = null_design(rng, 200, 2)
    series = (100 + ndimage.gaussian_filter1d(rng.standard_normal((200, 64)), 2, axis=0)).astype(np.float32)
    fitted = FittedNoise(series, design, 6)
    (estimate,) = fitted.contrasts([np.eye(design.shape[1])[0]])
    assert_close(
        estimate.variance[:5] / variance_factor(fitted, np.eye(design.shape[1])[0]),
        [dense_gls(series[:, v].astype(float), design, fitted.filters[:, v]).bse[0] ** 2 for v in range(5)],
    )


def test_runs_fitted_together_are_independent_of_each_other():
    rng = np.random.default_rng(1)
    design = np.c_[rng.standard_normal((110, 2)), block_diag(np.ones((50, 1)), np.ones((60, 1)))]
    series = fmri_noise(rng, (110, 30), 1.0).astype(float)
    fitted = FittedNoise(series, design, 3, bounds=[0, 50, 110])
    (estimate,) = fitted.contrasts([np.eye(4)[0]], dtype=float)
    covariance = block_diag(*(toeplitz(arma_acovf(fitted.filters[:, 0], [1], n)) for n in (50, 60)))
    dense = sm.GLS(series[:, 0], design, sigma=covariance).fit()
    variance = estimate.variance[0] / variance_factor(fitted, np.eye(4)[0])
    assert (estimate.effect[0], variance) == pytest.approx((dense.params[0], dense.bse[0] ** 2))


@given(st.integers(0, 1000), st.integers(1, 5), st.sampled_from([(0, 40), (0, 18, 40)]))
def test_bias_matrix_equals_its_definition(seed, order, bounds):
    vectors = Basis(np.random.default_rng(seed).standard_normal((40, 4))).vectors
    residual = np.eye(40) - vectors @ vectors.T
    shift = [block_diag(*(np.eye(n, k=lag) for n in np.diff(bounds))) for lag in range(12)]
    dense = [
        [np.trace(residual @ shift[i] @ residual @ (shift[j] + shift[j].T * (j > 0))) for j in range(12)]
        for i in range(order + 1)
    ]
    assert_close(noise.bias_matrix(vectors, np.array(bounds), order, 12), dense, 1e-10)


@pytest.mark.parametrize("space", [GRID, None], ids=["smoothed", "unsmoothed"])
@pytest.mark.parametrize("seconds", [15, 3])
@pytest.mark.parametrize(("tr", "count"), [(2, 200), (0.72, 500)])
def test_false_positive_rate_holds(tr, count, seconds, space):
    rng, found = np.random.default_rng(0), []
    for _ in range(2):
        design = null_design(rng, count, tr)
        order = noise_order("auto", tr, Basis(design).dof, count)
        fitted = FittedNoise(fmri_noise(rng, (count, GRID.size), tr, seconds), design, order, space=space)
        found.append(p_values(fitted.contrasts([np.eye(design.shape[1])[0]])[0]))
    assert 0.035 <= np.mean(np.array(found) < 0.05) <= 0.065
    assert np.mean(np.array(found) < 0.001) <= 0.002


def test_rate_holds_for_a_few_series_with_nothing_to_pool():
    rng = np.random.default_rng(0)
    design = null_design(rng, 200, 2)
    weights = {"task": np.eye(design.shape[1])[0]}
    found = [
        p_values(fit_glm(fmri_noise(rng, (200, 19), 2), design, weights, repetition_time=2)["task"])
        for _ in range(80)
    ]
    assert 0.035 <= np.mean(np.array(found) < 0.05) <= 0.065


def test_spectrum_is_flat_only_when_the_noise_model_fits():
    rng = np.random.default_rng(0)
    design, series = null_design(rng, 200, 2), fmri_noise(rng, (200, GRID.size), 2)
    whitened, unwhitened = (
        residual_spectra(FittedNoise(series, design, order, space=GRID), 2)["whitened"] for order in (6, 0)
    )
    assert np.abs(whitened - 1).max() < 0.2 < 1 < unwhitened.max() - 1


def test_rank_gives_the_degrees_of_freedom_and_collinear_contrasts_are_refused():
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, 50))
    design, series = np.c_[a, b, a + b, np.ones(50)], rng.standard_normal((50, 3))
    found = fit_glm(series, design, {"c": [1, -1, 0, 0]}, repetition_time=2, noise_model="ols")["c"]
    assert found.dof == 47
    assert found.effect[0] == pytest.approx(
        sm.OLS(series[:, 0], design[:, [0, 1, 3]]).fit().params @ [1, -1, 0]
    )
    with pytest.raises(InputError, match="collinear"):
        fit_glm(series, design, {"c": [1, 0, 0, 0]}, repetition_time=2)


def test_variance_inflation_equals_statsmodels():
    design = np.c_[np.random.default_rng(0).standard_normal((60, 3)) @ np.triu(np.ones((3, 3))), np.ones(60)]
    assert_close(
        variance_inflation(design, [0, 1, 2]), [variance_inflation_factor(design, n) for n in range(3)], 1e-8
    )


@pytest.mark.parametrize("order", [0, 4])
def test_least_squares_separate_equals_the_naive_loop(order):
    rng, times = np.random.default_rng(0), np.arange(130) * 2.0
    trials = np.hstack([event_regressors([onset], 1, times) for onset in np.arange(5, 230, 9.5)])
    kinds = np.array([2, *np.resize([0, 1], trials.shape[1] - 1)])
    nuisance = np.c_[slow_cosines(times, 2, 1 / 128), np.ones(130)]
    design = np.c_[trials @ np.eye(3)[kinds], nuisance]
    series = 100 + fmri_noise(rng, (130, 25), 2) + trials @ rng.normal(5, 3, (len(kinds), 25))
    fitted = FittedNoise(series, design, order)
    effects, variances = separate_trials(fitted, trials, np.eye(design.shape[1])[kinds])
    for trial in range(len(kinds)):
        others = np.delete(trials, trial, 1) @ np.eye(3)[np.delete(kinds, trial)]
        own = dense_gls(
            series[:, 3],
            np.c_[trials[:, trial], others[:, others.any(axis=0)], nuisance],
            fitted.filters[:, 3],
        )
        assert (effects[trial, 3], variances[trial, 3]) == pytest.approx(
            (own.params[0], own.bse[0] ** 2), rel=1e-5
        )
