"""Noise models that are always valid, pooling that follows the tissue, and the decoy check."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal, special, stats
from statsmodels.tsa.arima_process import arma_acf, arma_pacf
from support import assert_close, dense_gls
from surface_support import flat_mesh

from bidslin.images.surface import Surface
from bidslin.images.volume import Volume
from bidslin.simulate.signals import fmri_noise, slow_noise
from bidslin.stats import event_regressors, fit_glm
from bidslin.stats.basis import Basis
from bidslin.stats.first_level import ar_kernels, noise
from bidslin.stats.first_level.decoys import added_t, check_decoys, make_decoys
from bidslin.stats.first_level.drift import fast_cosines, slow_cosines
from bidslin.stats.first_level.glm import FittedNoise
from bidslin.stats.first_level.gls import AddedColumns
from bidslin.stats.variances import dof_of_log_variance

GRID = Volume((20, 20, 20), np.diag([3.0, 3.0, 3.0, 1.0]))


def made_up_design(rng, count, tr=2.0, in_blocks=True):
    times, block = np.arange(count) * tr, rng.uniform(10, 30)
    if in_blocks:
        task = event_regressors(np.arange(-rng.uniform(0, block), times[-1], 2 * block), block, times)
    else:
        task = event_regressors(np.cumsum(rng.uniform(4, 16, count)), 1, times)
    return np.c_[task, slow_cosines(times, tr, 1 / 128), np.ones(count)]


def null_p(series, design, space, order=6):
    (estimate,) = FittedNoise(series, design, order, space=space).contrasts([np.eye(design.shape[1])[0]])
    return 2 * stats.t.sf(np.abs(estimate.effect) / np.sqrt(estimate.variance), estimate.dof)


@given(st.lists(st.floats(-0.8, 0.8), min_size=1, max_size=6))
def test_partial_autocorrelations_agree_with_statsmodels(partials):
    filters, correlations = ar_kernels.process_of(np.array(partials)[:, None], 20)
    np.testing.assert_allclose(arma_pacf(filters[:, 0], [1], len(partials) + 1)[1:], partials, atol=1e-7)
    np.testing.assert_allclose(correlations[:, 0], arma_acf(filters[:, 0], [1], 20), atol=1e-7)
    again = noise.shape_of(correlations[: len(partials) + 1])
    np.testing.assert_allclose(np.tanh(again[:, 0]), partials, atol=1e-7)


@given(st.lists(st.floats(-2, 2), min_size=1, max_size=8))
def test_any_autocorrelations_give_a_stable_filter(correlations):
    seen = noise.shape_of(np.array([1.0, *correlations])[:, None])
    vectors = Basis(made_up_design(np.random.default_rng(0), 60)).vectors
    filter_ = noise.BiasCorrection(noise.ResidualShapes(vectors, np.array([0, 60]), len(seen)), seen).filters(
        seen
    )[:, 0]
    assert np.abs(np.roots(filter_)).max(initial=0) < 1 + 1e-6


def test_the_correction_recovers_the_planted_process():
    rng, planted = np.random.default_rng(0), np.array([1, -0.4, -0.2])
    design = np.c_[made_up_design(rng, 200), ndimage.gaussian_filter1d(rng.normal(size=(200, 12)), 2, axis=0)]
    series = noise.simulate(np.repeat(planted[:, None], 4000, axis=1), 200, rng)
    seen = noise.ResidualShapes(Basis(design).vectors, np.array([0, 200]), 2).of_noise(series)
    assert np.abs(noise.filters_of(seen).mean(axis=1) - planted).max() > 0.1
    np.testing.assert_allclose(FittedNoise(series, design, 2).filters.mean(axis=1), planted, atol=0.02)


def test_very_smooth_series_get_no_wild_t():
    """A few series whose corrected autocovariances no process has, among many ordinary ones."""
    rng = np.random.default_rng(0)
    series = fmri_noise(rng, (150, 2000), 2).astype(float)
    series[:, :500] = ndimage.gaussian_filter1d(series[:, :500], 1.5, axis=0)
    design = np.c_[made_up_design(rng, 150, in_blocks=False), rng.standard_normal((150, 6))]
    assert null_p(series, design, None).min() > 1e-5


@pytest.mark.parametrize("kind", ["volume", "surface", "none"])
def test_slow_voxels_among_white_ones_hold_their_rate(kind, tmp_path):
    surface = Surface({"L": GRID.size}).with_meshes({"L": (flat_mesh(tmp_path / "L.surf.gii", (80, 100)),)})
    space = {"volume": GRID, "surface": surface, "none": None}[kind]
    rng, found = np.random.default_rng(0), []
    slow_share = rng.uniform(0, 0.9, GRID.size)
    for _ in range(4):
        series = np.sqrt(slow_share) * slow_noise(rng, (200, GRID.size), 2, 3)
        series += np.sqrt(1 - slow_share) * rng.standard_normal(series.shape)
        found.append(null_p(series, made_up_design(rng, 200), space))
    found = np.array(found)
    assert 0.04 <= np.mean(found < 0.05) <= 0.06
    assert np.mean(found < 0.001) <= 0.0018
    assert np.mean(found[:, slow_share > 0.72] < 0.05) <= 0.075


def test_noise_that_is_alike_is_pooled_and_keeps_its_degrees_of_freedom():
    rng = np.random.default_rng(0)
    design, series = made_up_design(rng, 200), fmri_noise(rng, (200, GRID.size), 2)
    pooled, alone = FittedNoise(series, design, 6, space=GRID), FittedNoise(series[:, :19], design, 6)
    assert pooled.filters[1].std() < alone.filters[1].std() / 4
    pooled_dof, alone_dof = (fit.contrasts([np.eye(design.shape[1])[0]])[0].dof for fit in (pooled, alone))
    assert 3 * alone_dof < pooled_dof < pooled.basis.dof


def test_copies_of_one_series_do_not_count_as_neighbours():
    rng = np.random.default_rng(0)
    series = fmri_noise(rng, (200, 1), 2) + 0.1 * rng.standard_normal((200, 300))
    assert not FittedNoise(series, made_up_design(rng, 200), 6).pooling.pools


@pytest.mark.slow
def test_real_regions_side_by_side_on_a_grid_hold_their_rate(shared):
    series, rng = np.load(shared / "rest" / "regions.npy")[:, :324], np.random.default_rng(0)
    grid = Volume((9, 6, 6), GRID.affine)
    found = [null_p(series, made_up_design(rng, len(series), 2, n % 2), grid) for n in range(300)]
    assert 0.04 <= np.mean(np.array(found) < 0.05) <= 0.06
    assert np.mean(np.array(found) < 0.001) <= 0.0018


@given(st.floats(0.3, 1e4))
def test_degrees_of_freedom_follow_from_the_variance_of_a_log(dof):
    assert dof_of_log_variance(special.polygamma(1, dof / 2)) == pytest.approx(dof, rel=1e-6)


@pytest.mark.parametrize("order", [0, 3])
def test_a_decoys_t_equals_a_refit_with_it(order):
    rng = np.random.default_rng(0)
    design, series = made_up_design(rng, 120), fmri_noise(rng, (120, 30), 2).astype(float)
    fitted = FittedNoise(series, design, order)
    decoys = make_decoys(design[:, :1], fitted)
    ours = added_t(fitted.sample, AddedColumns(decoys, fitted.basis, fitted.bounds, order), fitted.basis.dof)
    refits = [dense_gls(series[:, 7], np.c_[decoy, design], fitted.filters[:, 7]) for decoy in decoys.T[:5]]
    assert_close(ours[:5, 7], [refit.tvalues[0] for refit in refits], 1e-8)


@pytest.mark.parametrize("in_blocks", [True, False])
def test_decoys_tell_a_sound_noise_model_from_a_wrong_one(in_blocks):
    rng = np.random.default_rng(0)
    design = made_up_design(rng, 200, in_blocks=in_blocks)
    series = fmri_noise(rng, (200, 2000), 2, 4) + 5 * design[:, :1]
    sound, wrong = (check_decoys(FittedNoise(series, design, order), design[:, :1]) for order in (6, 0))
    assert sound.rate == pytest.approx(0.05, abs=0.012) and not sound.is_far_off
    true_rate = np.mean(null_p(series - 5 * design[:, :1], design, None, 0) < 0.05)
    assert wrong.rate == pytest.approx(true_rate, abs=0.04) and wrong.is_far_off


def test_there_are_no_decoys_without_events():
    series, design = fmri_noise(np.random.default_rng(0), (60, 5), 2), np.ones((60, 1))
    assert check_decoys(FittedNoise(series, design, 1), design) is None


def test_filtered_series_are_warned_of_and_stay_finite():
    rng = np.random.default_rng(0)
    design, series = made_up_design(rng, 300, 0.8)[:, [0, 1, 2, 3, -1]], fmri_noise(rng, (300, 300), 0.8)
    filtered = signal.sosfiltfilt(
        signal.butter(4, [0.01, 0.1], "bandpass", fs=1.25, output="sos"), series, axis=0
    )
    with pytest.warns(UserWarning, match="band-pass filtered"):
        found = fit_glm(filtered, design, {"task": np.eye(5)[0]}, repetition_time=0.8)["task"]
    assert np.isfinite(found.dof) and np.isfinite(found.variance).all()
    assert not FittedNoise(slow_noise(rng, (300, 300), 0.8), design, 12).looks_filtered


def test_copies_of_one_series_raise_no_false_alarm():
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(20):
        design, series = made_up_design(rng, 150), np.repeat(fmri_noise(rng, (150, 1), 2), 300, axis=1)
        alarms += check_decoys(FittedNoise(series, design, 6), design[:, :1]).is_far_off
    assert alarms <= 1


@pytest.mark.parametrize("cutoff_hz", [0.1, 0.2])
def test_a_low_pass_that_the_design_states_holds_the_rate(cutoff_hz):
    rng, found = np.random.default_rng(0), []
    for number in range(4):
        design = np.c_[
            made_up_design(rng, 200, 2, number % 2), fast_cosines(2.0 * np.arange(200), 2, cutoff_hz)
        ]
        found.append(null_p(fmri_noise(rng, (200, 2000), 2, 5), design, None))
    assert 0.035 <= np.mean(np.array(found) < 0.05) <= 0.065
