import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import least_squares
from support import assert_close, call, course, events, write_image

from bidslin.analyses.linearity import signals as linearity
from bidslin.analyses.linearity.two_gamma import BOUNDS, CANONICAL, boxcar_response, fit_responses
from bidslin.cli.simulate import main as simulate
from bidslin.simulate.signals import fmri_noise

LINEARITY = ("--analysis", "linearity")


def add_trials(
    data, tr=1.0, gain=1.0, durations=(1.0, 3.0, 6.0), rest=30.0, repeats=12, noise=0.01, start=12.0, size=2.0
):
    rng = np.random.default_rng(0)
    cells = rng.permutation([(kind, duration) for kind in (1, -1) for duration in durations] * repeats)
    gaps = cells[:, 1] + (rest if np.isscalar(rest) else rng.uniform(*rest, len(cells)))
    table = pd.DataFrame(
        {
            "onset": start + np.cumsum(gaps) - gaps,
            "duration": cells[:, 1],
            "trial_type": np.where(cells[:, 0] > 0, "up", "down"),
        }
    )
    times = np.arange(0, table.onset.max() + 36, tr)
    signal = course(table, times, size * cells[:, 0] * np.where(cells[:, 1] == durations[0], gain, 1))
    return data.add(table=table, values=100 + signal + rng.normal(0, noise, (3, 3, 2, len(times))), tr=tr)


def medians(done, pair):
    return [
        np.median(done.map(kind + pair, stat, "subject"))
        for kind in ("up", "down")
        for stat in ("dice", "contrastIndex", "amplitudeRatio")
    ]


@pytest.mark.parametrize("tr", [1.0, 2.0])
@pytest.mark.parametrize(("gain", "expected"), [(1, [1, 0, 1]), (2, [0.8, 1 / 3, 2])])
@pytest.mark.slow
def test_dice_index_and_ratio(data, tr, gain, expected):
    add_trials(data, tr, gain)
    done = data.fit(*LINEARITY, level="participant")
    for pair in ("1sTo3s", "1sTo6s"):
        assert medians(done, pair) == pytest.approx(expected * 2, abs=0.02, rel=0.05)
    assert medians(done, "3sTo6s") == pytest.approx([1, 0, 1] * 2, abs=0.04)
    assert done.sidecar("down1s", "amplitude", "subject")["Sign"] == -1


def test_durations_in_no_whole_ratio_and_overlapping_trials(data):
    add_trials(data, durations=(2.0, 5.0), rest=(4, 16), repeats=20)
    done = data.fit(*LINEARITY, level="participant")
    assert medians(done, "2sTo5s") == pytest.approx([1, 0, 1] * 2, abs=0.04)
    assert "deconvolved" in done.notes


def test_measured_responses_are_the_planted_ones(data):
    add_trials(data, start=12.4)
    done, lags = data.fit(*LINEARITY, "--response-window", 20, level="participant"), np.arange(20.0)
    assert_close(
        done.map("up3s", "response", "subject")[0, 0, 0], course(events(["a"], [0], 3.0), lags, 2.0), 0.03
    )
    assert done.map("up3s", "parameters", "subject").shape == (3, 3, 2, 7)


def test_the_papers_high_pass_only_removes_the_mean():
    series = np.random.default_rng(0).standard_normal(12 * 31 + 10)
    run = linearity.RunTrials(
        np.arange(len(series), dtype=float), 5 + 31.0 * np.arange(12), np.zeros(12, int), np.ones(12, bool)
    )
    spectrum = np.fft.rfft(linearity.detrend(series)[5:-5])
    spectrum[:10] = 0
    expected = np.fft.irfft(spectrum).reshape(12, 31).mean(axis=0)[:25]
    assert_close(
        linearity.measurement([run], np.ones(1), 1, np.arange(25.0), 1.0, "none")[0] @ series, expected, 1e-9
    )


def test_snr_is_the_task_frequency_over_the_top_third():
    joined = (
        np.random.default_rng(0).standard_normal((300, 1))
        + 3 * np.sin(2 * np.pi * np.arange(300) / 25)[:, None]
    )
    magnitudes = np.abs(np.fft.fft(joined[:, 0]))
    assert linearity.task_snr(joined, 25, 1.0, None)[0] == pytest.approx(
        magnitudes[12] / magnitudes[100:151].mean()
    )


@pytest.mark.parametrize(
    ("option", "stat"),
    [
        (["--trial-baseline", "each"], "response"),
        (["--trial-baseline", "none"], "response"),
        (["--low-pass", 0.08], "response"),
        (["--lead-in", 100], "response"),
        (["--snr-band", 0.1, 0.2], "snr"),
        (["--snr-noise", "all"], "snr"),
        (["--fit-bounds", "flexible"], "parameters"),
        (["--decrement", "up"], "amplitude"),
    ],
)
@pytest.mark.slow
def test_options_change_what_they_should(data, option, stat):
    add_trials(data, noise=0.2, size=12)
    plain, changed = (
        data.fit(*LINEARITY, *each, level="participant").map("up1s", stat, "subject") for each in ([], option)
    )
    assert np.abs(plain - changed).max() > 0.01


@pytest.mark.parametrize(("correction", "rate"), [("none", 0.2), ("bonferroni", 0.2 / 6)])
def test_the_chance_level_of_dice_holds(data, correction, rate):
    files = add_trials(data, repeats=3)
    write_image(files.bold, np.random.default_rng(1).normal(100, 1, (10, 10, 10, files.values.shape[-1])))
    write_image(files.mask, np.ones((10, 10, 10)))
    options = ["--chance-alpha", 0.2, "--chance-correction", correction, "--n-null", 4000]
    done = data.fit(*LINEARITY, *options, level="participant")
    above = [
        done.map(pair, "dice", "subject") > done.sidecar(pair, "dice", "subject")["ChanceDice"]
        for pair in ("up1sTo3s", "down3sTo6s")
    ]
    assert np.mean(above) == pytest.approx(rate, abs=0.07 * rate**0.5)


@pytest.mark.parametrize("null", ["shuffled", "autocorrelated"])
def test_null_voxels_pass_at_no_more_than_the_stated_rate(data, null):
    rng, shape = np.random.default_rng(0), (20, 20, 10)
    main = add_trials(data, durations=(1.0, 3.0), repeats=1)
    write_image(main.bold, rng.normal(100, 1, (*shape, main.values.shape[-1])))
    write_image(main.mask, np.ones(shape))
    blocks = events(["on"], range(30, 240, 60), 30.0)
    values = 100 + (
        rng.standard_normal((240, 4000)) if null == "shuffled" else fmri_noise(rng, (240, 4000), 1)
    ).T.reshape(*shape, 240)
    values[:2] += 5 * course(blocks, np.arange(240.0))
    data.add("sub-01_task-loc", blocks, values, tr=1.0)

    def selected(*options):
        done = data.fit(
            *LINEARITY, "--localizer-task", "loc", "--n-null", 20_000, *options, level="participant"
        )
        return nib.load(done.path("*_mask.nii.gz")).get_fdata() > 0, done

    mask, done = selected(
        "--null", null, "--localizer-q", 0.05, "--localizer-extent", 1, "--localizer-sign", "either"
    )
    assert mask[:2].all() and mask[2:].sum() <= stats.binom.isf(0.01, mask.sum(), 0.05)
    assert done.map("", "localizerRSquare", "subject")[:2].min() > 0.6
    if null == "autocorrelated":
        assert (
            "--null autocorrelated allows for it"
            in selected("--localizer-band", 0.01, 0.3, "--seed", 1)[1].notes
        )


def test_the_papers_pattern_is_recovered(tmp_path):
    assert (
        simulate(
            [
                tmp_path / "bids",
                "--scenario",
                "linearity",
                "--subjects",
                4,
                "--voxel-size",
                12,
                "--noise",
                0.15,
            ]
        )
        == 0
    )
    options = ["--localizer-task", "localizer", "--null", "autocorrelated", "--n-null", 3000]
    done = call(tmp_path / "bids", tmp_path / "out", "group", *LINEARITY, *options).ok()
    summary, tests = done.table("*summary.tsv").set_index(["kind", "durations"]), done.table("*tests.tsv")
    assert (summary.median_dice.xs("3 to 6 s", level=1) > 0.97).all()
    assert summary.share_index_positive["increment", "1 to 6 s"] > 0.9
    assert 0.3 < summary.share_index_positive["decrement", "1 to 6 s"] < 0.7
    row = tests.query("comparison == 'increment 1 to 6 s minus increment 3 to 6 s' and unit == 'voxel'").iloc[
        0
    ]
    dice = [
        np.concatenate(
            [(v := nib.load(p).get_fdata())[v != 0] for p in done.files(f"*increment{pair}_stat-dice*.gz")]
        )
        for pair in ("1sTo6s", "3sTo6s")
    ]
    assert row.p == pytest.approx(stats.wilcoxon(*dice).pvalue, rel=1e-4) and row.p < row.p_corrected < 0.001
    assert tests.groupby("unit").question.nunique().tolist() == [9, 9]


def test_one_duration_and_cut_trials(data):
    files = add_trials(data, durations=(2.0,))
    assert "only one duration" in data.refusal(*LINEARITY, level="participant")
    data.add(table=events(["a"], [6, 40, 75, 110, 150], np.array([1, 3.02, 0.99, 3, 1])), space="T1w")
    files.bold.unlink()
    done = data.fit(*LINEARITY, level="group")
    assert "trial(s) at 150 s are cut off" in done.notes and done.files("*a1sTo3s_stat-dice*")


@pytest.mark.parametrize("bounds", BOUNDS)
def test_the_fit_is_as_good_as_scipys(bounds):
    rng, lags = np.random.default_rng(0), np.arange(25.0)
    truth = np.array(
        [
            rng.uniform(*ends, 40)
            for ends in [(3.5, 6.5), (10, 15), (0.7, 2), (0.7, 2), (0.1, 0.5), (0, 2), (2, 6)]
        ]
    )
    responses = boxcar_response(truth, lags, 3) + 0.05 * rng.standard_normal((25, 40))
    found = fit_responses(responses, lags, 3, BOUNDS[bounds])
    theirs = [
        2
        * least_squares(lambda p, y=y: boxcar_response(p, lags, 3) - y, CANONICAL, bounds=BOUNDS[bounds]).cost
        for y in responses.T
    ]
    assert np.mean(found["residual"] <= 1.01 * np.array(theirs)) >= 0.95
    assert_close(
        found["residual"],
        ((boxcar_response(found["parameters"], lags, 3) - responses) ** 2).sum(axis=0),
        1e-3,
    )
    assert (BOUNDS[bounds][0] <= found["parameters"].T).all() and (
        BOUNDS[bounds][1] >= found["parameters"].T
    ).all()
    mu1, mu2, beta1, beta2, ratio, _, size = found["parameters"]
    t = np.linspace(0, 30, 30_000)[:, None]
    curve = size * (
        stats.gamma.pdf(t, mu1 * beta1 + 1, scale=1 / beta1)
        - ratio * stats.gamma.pdf(t, mu2 * beta2 + 1, scale=1 / beta2)
    )
    np.testing.assert_allclose(found["amplitude"], curve.max(axis=0), rtol=2e-3)


@pytest.mark.parametrize("rest", [30.0, (4, 16)])
def test_damaged_volumes_do_not_reach_the_responses(data, rest):
    files = add_trials(data, durations=(2.0, 5.0), rest=rest, repeats=20)
    files.values[..., 200:215] = np.nan
    write_image(files.bold, files.values, tr=1.0)
    done = data.fit(*LINEARITY, level="participant")
    assert medians(done, "2sTo5s") == pytest.approx([1, 0, 1] * 2, abs=0.04)
    assert "15 volume(s) are not finite" in done.notes
