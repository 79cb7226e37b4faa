import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.glm.first_level import compute_regressor
from scipy import integrate, special, stats
from support import assert_close

from bidslin.errors import InputError
from bidslin.stats import event_regressors, f_to_z, fit_glm, partial_r_square, percent_signal_change, t_to_z
from bidslin.stats.first_level.responses import response_basis

TIMES = 0.9 + 2.0 * np.arange(200)
ONSETS = np.cumsum(np.random.default_rng(0).uniform(5, 25, 22))
SHAPES = {
    "afni": lambda t: t**8.6 * np.exp(-t / 0.547),
    "gaussian": lambda t: np.exp(-((t - 6) ** 2) / 18),
    "calcium": lambda t: (1 - np.exp(-t / 0.08)) * np.exp(-t / 0.5888),
    "sine": lambda t: np.sin(np.pi * t / 24) * (t < 24),
}


@pytest.mark.parametrize("duration", [0, 1, 12])
@pytest.mark.parametrize("model", ["spm", "glover", "spm + derivative + dispersion", "glover + derivative"])
def test_regressors_correlate_with_nilearns(model, duration):
    theirs, _ = compute_regressor(
        np.array([ONSETS, 0 * ONSETS + duration, 0 * ONSETS + 1]), model, TIMES, oversampling=200
    )
    ours = event_regressors(ONSETS, duration, TIMES, hrf=model)
    assert ours.shape == theirs.shape
    assert min(np.corrcoef(a, b)[0, 1] for a, b in zip(ours.T, theirs.T)) > 0.998


def test_fir_correlates_with_nilearns_and_counts_volumes():
    theirs, _ = compute_regressor(
        np.array([ONSETS, 0 * ONSETS + 3, 0 * ONSETS + 1]),
        "fir",
        TIMES,
        oversampling=200,
        fir_delays=[0, 1, 4],
    )
    ours = event_regressors(ONSETS, 3, TIMES, hrf="fir", parameters={"fir_delays": [0, 1, 4]})
    assert min(np.corrcoef(a, b)[0, 1] for a, b in zip(ours.T, theirs.T)) > 0.998


@pytest.mark.parametrize("model", SHAPES)
def test_regressor_is_the_integral_of_the_response(model):
    times, area = np.linspace(0, 30, 41), integrate.quad(SHAPES[model], 0, 40, points=[1, 24])[0]
    expected = [integrate.quad(SHAPES[model], max(t - 3.7, 0), max(t - 1.2, 0))[0] / area for t in times]
    assert_close(event_regressors([1.2], 2.5, times, hrf=model)[:, 0], expected, 1e-4)


@pytest.mark.parametrize("model", ["spm", "glover", "fir", *SHAPES])
def test_a_long_block_plateaus_at_one(model):
    assert event_regressors([0], 200, TIMES, hrf=model)[50, 0] == pytest.approx(1)
    assert response_basis(model, 2)[0].height(200) == pytest.approx(1)


@given(st.floats(-20, 100), st.floats(0.001, 30), st.floats(0.01, 0.99))
def test_an_event_is_the_sum_of_its_parts(onset, duration, share):
    parts = event_regressors(
        [onset, onset + share * duration], np.array([share, 1 - share]) * duration, TIMES
    )
    np.testing.assert_allclose(parts, event_regressors([onset], duration, TIMES), atol=1e-10)


def test_an_impulse_is_the_limit_of_a_brief_event():
    assert_close(event_regressors(ONSETS, 1e-5, TIMES) / 1e-5, event_regressors(ONSETS, 0, TIMES))


@pytest.mark.parametrize(
    ("model", "parameters"),
    [("spn", {}), ("afni + derivative", {}), ("sine", {"order": 0}), ("spm", {"lag": 1})],
)
def test_unknown_responses_are_refused(model, parameters):
    with pytest.raises(InputError):
        response_basis(model, 2, parameters)


def test_fir_estimate_of_a_real_series(shared):
    table = pd.read_csv(shared / "series" / "event_related_fmri.csv")
    times, codes = 2.0 * np.arange(len(table)), range(1, 7)
    delays = {"fir_delays": list(range(15))}
    design = np.hstack(
        [
            *(
                event_regressors(times[table.events == c], 0, times, hrf="fir", parameters=delays)
                for c in codes
            ),
            np.ones((len(table), 1)),
        ]
    )
    found = fit_glm(
        table[["bold"]].values, design, dict(enumerate(np.eye(91)[:90])), repetition_time=2, noise_model="ols"
    )
    # A unit impulse lies in a volume of 2 s, so its height is a half.
    responses = np.array([found[n].effect[0] / 2 for n in range(90)])
    indicators = np.array(
        [(table.events == c).shift(d, fill_value=False) for c in codes for d in range(15)], float
    ).T
    assert_close(
        responses,
        np.linalg.lstsq(np.c_[indicators, np.ones(len(table))], table.bold, rcond=None)[0][:90],
        1e-8,
    )
    locked = np.mean([table.bold.values[at : at + 15] for at in np.flatnonzero(table.events[:-15])], axis=0)
    assert locked.argmax() == 4
    assert responses.reshape(6, 15).mean(axis=0).argmax() in (3, 4)


@pytest.mark.parametrize("dof", [1, 7.5, 300])
def test_z_has_the_tail_probability_of_t_and_f(dof):
    t = np.linspace(-30, 30, 50_000)
    expected = np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), dof))
    np.testing.assert_allclose(t_to_z(t, dof), expected, atol=2e-6)
    np.testing.assert_allclose(t_to_z(t[::100], np.full(500, dof)), expected[::100], atol=1e-9)
    f = np.geomspace(1e-3, 200, 60)
    np.testing.assert_allclose(f_to_z(f, 3, dof), stats.norm.isf(stats.f.sf(f, 3, dof)), atol=1e-8)


def test_z_stays_finite_and_right_where_p_underflows():
    t, dof = 200.0, 3000

    def log_density(x):
        return -(dof + 1) / 2 * np.log1p(x**2 / dof) - 0.5 * np.log(dof) - special.betaln(dof / 2, 0.5)

    log_tail = log_density(t) + np.log(
        integrate.quad(lambda x: np.exp(log_density(x) - log_density(t)), t, t + 20)[0]
    )
    assert special.log_ndtr(-t_to_z(t, dof)) == pytest.approx(log_tail, rel=1e-9)
    assert special.log_ndtr(-f_to_z(t**2, 1, dof)) == pytest.approx(log_tail + np.log(2), rel=1e-9)
    assert t_to_z(5.0, np.inf) == pytest.approx(5, abs=1e-5)


def test_units():
    assert percent_signal_change(150.0, baseline=10_000, height=0.4, weights=[1, 1, -2]) == pytest.approx(0.3)
    assert percent_signal_change(-3.0, baseline=100, weights=[-1, -2]) == pytest.approx(-1)
    assert partial_r_square(4.0, 3, 88) == pytest.approx(0.12)
