"""The tables and pictures that show the data behind a result."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from support import MNI, SHAPE, assert_close, events, write_image, write_json, write_table

from bidslin.derivatives.records import read_records
from bidslin.report.group_peaks import by_subject, inputs_picture, means_and_margins
from bidslin.report.quality import design_picture
from bidslin.stats.first_level.time_courses import standard_errors, trains


def group_fit(data, effects, participants, formula, **contrasts):
    """A group analysis of stored maps, which are the `effects` by name plus a little noise."""
    folder, rng = data.root.with_name("maps"), np.random.default_rng(0)
    for name, effect in effects.items():
        noisy = effect + 0.05 * rng.standard_normal(SHAPE)
        for stat, values in {"effect": noisy, "psc": noisy, "variance": np.full(SHAPE, 0.05**2)}.items():
            stem = f"{name}_task-x_space-{MNI}_contrast-a_stat-{stat}_statmap"
            write_image(folder / f"{stem}.nii.gz", values)
            write_json(folder / f"{stem}.json", {"DegreesOfFreedom": 100})
    labels = sorted({name.split("_")[0] for name in effects})
    write_table(data.root / "participants.tsv", {"participant_id": labels, **participants})
    named = [word for name, text in contrasts.items() for word in ("--group-contrast", f"{name}={text}")]
    return data.fit("--from-maps", folder, "--group-formula", formula, *named, level="group")


def caption(done, contrast):
    table = pd.read_csv(done.path(f"*{contrast}_peaks.tsv"), sep="\t", dtype=str, keep_default_na=False)
    return inputs_picture(table.to_dict("list")).caption


def test_data_and_fit_are_those_of_least_squares_at_the_peak(data):
    run = data.add()
    done = data.fit("--noise-model", "ols", "--contrast", "d=b - a")
    t = np.abs(done.map("d", "t"))
    series = run.values[np.unravel_index(t.argmax(), t.shape)].astype(float)
    design = done.design()
    dense = sm.OLS(100 * series / series.mean(), design).fit()
    fit = design.filter(like="trial_type") @ dense.params.filter(like="trial_type")
    table = done.table("*contrast-d_fit.tsv")
    np.testing.assert_allclose(table.fit, fit, atol=0.01)
    np.testing.assert_allclose(table.data, fit + dense.resid, atol=0.01)


def test_the_carpet_shows_a_jump_and_which_volumes_are_scrubbed(data):
    values = 1000 + 10 * np.random.default_rng(0).standard_normal((*SHAPE, 80))
    values[..., 30] -= 60
    run = data.add(values=values)
    write_table(run.confounds, pd.read_csv(run.confounds, sep="\t").assign(spike=1 * (np.arange(80) == 50)))
    done = data.fit("--confounds", "spike")
    carpet = done.table("*carpet.tsv")
    assert carpet.shades[30] == "a" * 32 and list(np.flatnonzero(carpet.scrubbed)) == [50]
    assert list(np.flatnonzero(done.table("*contrast-a_fit.tsv").data.isna())) == [50]


def test_many_columns_are_all_correlated_and_few_contrasts_keep_their_series(data):
    data.add(table=events([f"c{n}" for n in range(30)], range(6, 306, 10), 2.0), volumes=170)
    done = data.fit("--noise-model", "ols")
    assert len(done.files("*_fit.tsv")) == 12
    record = next(each for each in read_records(done.out, "sub-01") if each["Kind"] == "fit")
    assert "all 36 columns" in design_picture(record, record["Facts"]["Roles"], "volume").caption


def test_standard_errors_allow_for_autocorrelation():
    noise = np.convolve(np.random.default_rng(0).standard_normal(20_001), [1, 1], "valid")
    weights = np.zeros((2, 20_000))
    weights[0, [10, 11]] = weights[1, [10, 500]] = 0.5
    assert_close(standard_errors(weights, noise, 20_000, 1.0), np.sqrt([1.5, 1]), 0.03)


def test_only_regular_bunches_of_events_are_trains():
    onsets = (np.array([10, 50, 90])[:, None] + np.arange(16.0)).ravel()
    first, length = trains(onsets, np.zeros(48), 0.5)
    assert (list(first), length) == ([0, 16, 32], 15.5)
    rapid = np.cumsum(1 + np.random.default_rng(0).exponential(3, 100))
    assert trains(rapid, np.zeros(100), 0.5) is None


def test_a_subject_counts_once_in_a_mean_and_its_interval():
    table = by_subject(
        np.array([1.0, 3, 4, 9, 5]), np.array(list("aabcc")), np.array(list("xxxxy")), ["x", "y"]
    )
    means, margins = means_and_margins(table)
    assert_close(means, [5, 5])
    assert_close(margins[0], stats.t.ppf(0.975, 2) * stats.sem([2, 4, 9]))
    assert np.isnan(margins[1])


def test_a_trials_peaks_have_each_inputs_group_visit_and_covariate(data):
    effects = {
        f"sub-{n:02}_ses-{visit}": n / 4 + visit * (n % 2) for n in range(1, 11) for visit in (1, 2, 3)
    }
    del effects["sub-03_ses-2"]
    participants = {"group": ["control", "patient"] * 5, "age": 20 + 3 * np.arange(1, 11)}
    formula = "group * session + age + (1 | subject)"
    done = group_fit(data, effects, participants, formula, both="effect(group:session)", age="age")
    peaks = done.table("*aBoth_peaks.tsv")
    assert list(peaks.factor_group) == [["patient", "control"][number % 2] for number in peaks.subject]
    assert list(peaks.factor_session) == [int(name[-1]) for name in peaks.input]
    by_age = done.table("*aAge_peaks.tsv")
    assert list(by_age.covariate_age) == list(20 + 3 * by_age.subject)
    assert "Repeated measures" in caption(done, "aBoth") and "covariate" in caption(done, "aAge")


def test_groups_are_drawn_as_groups(data):
    effects = {f"sub-{n + 1:02}": n % 3 for n in range(9)}
    done = group_fit(data, effects, {"group": list("abc") * 3}, "group", any="effect(group)")
    means = done.table("*aAny_peaks.tsv").groupby("factor_group").psc.mean()
    assert_close(means, [0, 1, 2], 0.05)
    assert "by group" in caption(done, "aAny")


def test_a_joint_tests_tables_agree_with_its_maps(data):
    done = data.subjects(5).fit("--hrf", "spm + derivative", "--noise-model", "ols", level="group")
    response = done.table("*aResponse_peakresponse.tsv", "dataset").query("peak == 1")
    voxel = tuple(response[["i", "j", "k"]].iloc[0])
    assert_close(response.response, done.map("aResponse", "response", "dataset")[voxel])
    assert_close(response.standard_error, done.map("aResponse", "responseError", "dataset")[voxel])
    own = done.table("*aResponse_peaks.tsv").query("peak == 1 and subject == 2")
    assert_close(own.effect, done.map("aResponse", "effects", "subject", "sub-02")[voxel])
    assert "tested together" in caption(done, "aResponse")
