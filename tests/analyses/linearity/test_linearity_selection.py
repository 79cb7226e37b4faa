"""The steps of the selection, SNR by kind, and pooling subjects."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import stats
from support import course, events, write_json

from bidslin.analyses.linearity import signals
from bidslin.analyses.linearity.durations import shared_durations
from bidslin.analyses.linearity.significance import MATCH_CHECK, PairValues, linearity_tests

LINEARITY = ("--analysis", "linearity", "--n-null", 2000)
GRID = (5, 5, 2)
ONSETS = 20 + 32 * np.arange(8)
BLOCKS = events(["on"], range(30, 240, 60), 30.0)


def add_main(data, subject="01", short=1.0, size=3.0, shape=GRID):
    trials = events(["up"], ONSETS).assign(duration=[short, 3.0] * 4)
    noise = np.random.default_rng(int(subject)).normal(0, 0.1, (*shape, 290))
    values = 100 + np.multiply.outer(size, course(trials, np.arange(290.0))) + noise
    data.add(f"sub-{subject}_task-x", trials, values, tr=1.0)
    return values


def add_localizer(data, sizes, table=BLOCKS):
    noise = np.random.default_rng(5).normal(0, 1, (*GRID, 240))
    values = 100 + sizes[..., None] * course(BLOCKS, np.arange(240.0)) + noise
    data.add("sub-01_task-loc", table, values, tr=1.0)


def selected(done):
    return nib.load(done.path("*_mask.nii.gz")).get_fdata() > 0


def patches():
    """Activated patches of 5, 3 and 1 voxels, and a deactivated one that touches the last."""
    labels = np.zeros(GRID, int)
    labels[0, :, 0], labels[2, :3, 0], labels[4, 0, 0], labels[4, 1:, 0] = 1, 2, 3, 4
    return labels, np.array([0, 5, 5, 5, -5])[labels]


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ([], [1, 2]),
        (["--localizer-extent", 1], [1, 2, 3]),
        (["--localizer-clusters", 1], [1]),
        (["--localizer-sign", "either"], [1, 2, 3, 4]),
    ],
)
def test_only_activated_clusters_are_selected(data, options, kept):
    labels, sizes = patches()
    add_main(data)
    add_localizer(data, sizes)
    done = data.fit(*LINEARITY, "--localizer-task", "loc", *options, level="participant")
    assert np.array_equal(selected(done), np.isin(labels, kept))


@pytest.mark.parametrize("other", [1.02, 2.0])
def test_localizer_runs_of_two_trs_are_refused_before_the_fit(data, other):
    add_main(data)
    for run, tr in ((1, 1.0), (2, other)):
        values = np.random.default_rng(run).normal(100, 1, (*GRID, 240))
        data.add(f"sub-01_task-loc_run-{run}", BLOCKS, values, tr=tr)
    message = data.refusal(*LINEARITY, "--localizer-task", "loc", "--dry-run", level="participant")
    assert "differ in TR" in message and f"{other:g} s in sub-01_task-loc_run-2" in message


def test_a_localizer_may_have_a_tr_of_its_own(data):
    labels, sizes = patches()
    add_main(data)
    noise = np.random.default_rng(5).normal(0, 1, (*GRID, 120))
    values = 100 + sizes[..., None] * course(BLOCKS, np.arange(0, 240.0, 2)) + noise
    data.add("sub-01_task-loc", BLOCKS, values, tr=2.0)
    done = data.fit(*LINEARITY, "--localizer-task", "loc", level="participant")
    assert np.array_equal(selected(done), np.isin(labels, [1, 2]))


def test_a_localizer_without_rest_has_no_direction(data):
    labels, sizes = patches()
    add_main(data)
    add_localizer(data, sizes, events(["rest", "on"], range(0, 240, 30), 30.0))
    done = data.fit(*LINEARITY, "--localizer-task", "loc", level="participant")
    assert np.array_equal(selected(done), labels > 0) and "leave no rest" in done.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--localizer-extent", 2], "no effect without a localizer"),
        (["--snr-noise", "all", "--snr-band", 0.1, 0.2], "Drop one of them"),
    ],
)
def test_options_without_effect_are_refused(data, options, message):
    add_main(data)
    assert message in data.refusal(*LINEARITY, *options, level="participant")


def test_a_model_without_a_task_uses_the_localizer_once(data, tmp_path):
    add_main(data)
    add_localizer(data, np.zeros(GRID))
    options = {"LocalizerTask": "loc", "NNull": 2000, "LocalizerExtent": 1, "LocalizerSign": "either"}
    software = {"bidslin": {"Analysis": "linearity", "AnalysisOptions": options}}
    node = {"Level": "Run", "Name": "run", "GroupBy": ["run", "subject"]}
    node["Model"] = {"Type": "glm", "X": ["trial_type.*", 1], "Software": software}
    model = tmp_path / "model.json"
    model.write_text(json.dumps({"Name": "m", "BIDSModelVersion": "1.0.0", "Nodes": [node]}))
    assert not selected(data.fit("--model", model, level="participant")).any()


def test_the_main_experiment_is_checked_and_snr_joins_a_kinds_trials(data):
    sizes = np.zeros(GRID)
    sizes[0] = 3
    values = add_main(data, size=sizes)
    done = data.fit(*LINEARITY, "--lead-in", 0, level="participant")
    assert done.map("", "taskRSquare", "subject")[0].min() > 0.95
    assert "only 10 of 50 analysed voxels respond" in done.notes
    series = signals.detrend(values[0, 0, 0][:, None])[:, 0]
    magnitudes = np.abs(np.fft.rfft(np.concatenate([series[onset : onset + 25] for onset in ONSETS])))
    expected = magnitudes[8] / magnitudes[67:].mean()
    assert done.map("upAll", "snr", "subject")[0, 0, 0] == pytest.approx(expected, rel=1e-3)


def test_all_other_frequencies_as_noise():
    joined = np.random.default_rng(0).standard_normal((300, 1))
    magnitudes = np.abs(np.fft.rfft(joined[:, 0]))
    expected = magnitudes[12] / np.delete(magnitudes, [0, 12]).mean()
    assert signals.task_snr(joined, 25, 1.0, None, "all")[0] == pytest.approx(expected)


def test_subjects_with_nearly_the_same_durations_are_pooled(data):
    for subject, short in (("01", 1.0), ("02", 0.99), ("03", 1.017)):
        add_main(data, subject, short, shape=(2, 2, 2))
    done = data.fit(*LINEARITY, level="group")
    assert done.table("*summary.tsv").durations.tolist() == ["1 to 3 s"]
    assert done.table("*tests.tsv").query("unit == 'subject'").n.max() == 3
    curves = done.table("task*responses.tsv")
    assert set(curves.source) == {"measured", "predicted from 1 s"} and len(curves) == 75
    peaks = [
        done.table(f"sub-0{number}*responses.tsv").query("duration == 3 and source == 'measured'").response
        for number in (1, 2, 3)
    ]
    measured = curves.query("duration == 3 and source == 'measured'")
    np.testing.assert_allclose(measured["sem"], stats.sem(peaks), atol=1e-4)


def test_a_subject_in_two_spaces_is_not_pooled_as_two(data, tmp_path):
    values = add_main(data)
    first = data.fit(*LINEARITY, level="group")
    trials = events(["up"], ONSETS).assign(duration=[1.0, 3.0] * 4)
    data.add("sub-01_task-x", trials, values, tr=1.0, space="T1w")
    model = json.loads(next(first.out.glob("*_smdl.json")).read_text())
    model["Input"]["space"].append("T1w")
    done = data.call("group", "--model", write_json(tmp_path / "two.json", model))
    assert done.status and "sub-01 has results in several spaces" in done.text


def test_durations_that_a_subject_told_apart_stay_apart():
    shared = shared_durations({1.0: {"a"}, 1.02: {"a"}, 3.0: {"a"}, 3.02: {"b"}})
    assert shared == {1.0: 1.0, 1.02: 1.02, 3.0: 3.0, 3.02: 3.0}


def test_kinds_are_compared_at_matched_snr():
    def pair(kind, snr):
        # The index depends on SNR alone, so at matched SNR the kinds are the same.
        index = {"01": snr / 100}
        return PairValues(kind, "1 to 3 s", index, {"01": snr > 0}, {}, index, index, {"01": snr})

    rows = linearity_tests([pair("down", np.arange(20.0)), pair("up", np.arange(10.0, 30))], 0.05)
    found = {row["question"]: row for row in rows if row["unit"] == "voxel"}
    assert found["SNR differs between kinds"]["estimate"] == -10
    matched = found["index differs between kinds at matched SNR"]
    assert matched["comparison"] == "low-SNR up minus high-SNR down, 1 to 3 s"
    assert (matched["n"], matched["estimate"], matched["p"]) == (20, 0, 1)
    assert found[MATCH_CHECK]["p"] == 1 and "p_corrected" not in found[MATCH_CHECK]
