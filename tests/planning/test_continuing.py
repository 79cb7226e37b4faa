"""`group` continues with the saved model, and named group analyses stand side by side."""

import json
import shutil

import numpy as np
import pytest
from support import SHAPE, contents, events, higher_node, run_node, write_image, write_table

LOWER = ["--smoothing", 6, "--confounds", "none", "--contrast", "a=a"]
AGE = ["--group-formula", "1 + age", "--group-contrast", "slope=age"]


@pytest.fixture
def three(data):
    data.subjects(3)
    write_table(data.root / "participants.tsv", {"participant_id": ["01", "02", "03"], "age": [20, 30, 50]})
    return data


@pytest.fixture
def fitted(three):
    return three.fit(*LOWER, level="participant")


def group(data, earlier, *options):
    return data.fit(*options, level="group", out=earlier.out)


def test_plain_group_continues_and_says_so(three, fitted):
    before = fitted.stamps()
    assert "Continuing with the model saved" in group(three, fitted, "--dry-run").text
    done = group(three, fitted)
    assert "--confounds none --smoothing 6 --contrast a=a" in done.text
    assert before.items() <= done.stamps().items() and not (done.out / "logs/superseded").exists()
    assert done.maps() == three.fit(*LOWER, level="group").maps()


def test_group_and_inference_options_are_added_and_then_saved(three, fitted):
    permuted = ["--correction", "voxel", "--n-permutations", 6]
    group(three, fitted, *AGE)
    assert group(three, fitted, *permuted).maps() == three.fit(*LOWER, *AGE, *permuted, level="group").maps()
    # A new formula leaves the old contrasts behind, and FDR has no use for the saved permutations.
    plain = ["--group-formula", "1", "--correction", "fdr"]
    assert group(three, fitted, *plain).maps() == three.fit(*LOWER, level="group").maps()


@pytest.mark.parametrize("options", [["--model", "default"], ["--smoothing", 0]])
def test_an_option_of_the_lower_levels_starts_afresh(three, fitted, options):
    done = group(three, fitted, *options)
    assert "Continuing" not in done.text and done.maps() == three.fit(level="group").maps()


def test_jobs_for_single_subjects_are_continued_as_one_study(data, tmp_path):
    """The last job's subject lacks a condition, and the first left out a run."""
    data.subjects(2, 2, table=events(["a", "b", "c"])).add("sub-03_task-x")
    for label, more in (("01", ["--exclude", "sub-01_run-2"]), ("02", []), ("03", [])):
        done = data.fit("-s", 5, "--participant-label", label, *more, level="participant", out=tmp_path / "o")
    before = {path: stamp for path, stamp in done.stamps().items() if "sub-03" not in path.parts}
    expected = data.fit("-s", 5, "--exclude", "sub-01_run-2", level="group")
    assert group(data, done).maps() == expected.maps() and "c" in done.contrasts("dataset")
    assert before.items() <= done.stamps().items()


def test_each_task_continues_with_its_own_options(data):
    for subject in ("01", "02"):
        data.add(f"sub-{subject}_task-x"), data.add(f"sub-{subject}_task-y", events(["c", "d"]))
    done = data.fit("--contrast", "a=a", "--contrast", "c=c", level="participant")
    data.fit("--task", "y", "-s", 8, level="participant", out=done.out)
    before = done.stamps()
    assert group(data, done, "--task", "x").contrasts("dataset") == {"a"}
    assert group(data, done).contrasts("dataset") == {"a", "c", "d", "cVsD", "allConditions"}
    assert before.items() <= done.stamps().items()


def test_each_space_continues_with_its_own_options(data):
    for subject in ("01", "02"):
        for space in ("A", "B", "T1w"):
            data.add(f"sub-{subject}_task-x", space=space)
    done = data.fit("--space", "A", "-s", 4, level="participant")
    data.fit("--space", "B", "-s", 8, level="participant", out=done.out)
    data.fit("--space", "T1w", level="participant", out=done.out)
    before = done.stamps()
    assert "--space B --smoothing 8" in group(data, done).text
    assert "--smoothing 4" in group(data, done, "--space", "A").text
    assert before.items() <= done.stamps().items() and len(done.files("*a_stat-t_*.gz", "dataset")) == 2


@pytest.mark.parametrize("higher", [[], ["Subject"], ["Subject", "Dataset"]])
def test_a_model_file_is_continued_even_after_it_is_gone(three, higher):
    group_by = {"Subject": ["subject", "contrast"], "Dataset": ["contrast"]}
    model = three.model(run_node(), *(higher_node(level, group_by[level]) for level in higher))
    done = three.fit("--model", model, "-s", 5, level="participant")
    model.unlink()
    before = contents(done.out, "node-run/*/*stat-t_*.gz")
    assert group(three, done, *AGE).contrasts("dataset") == {"trialTypeASlope", "trialTypeBSlope"}
    assert contents(done.out, "node-run/*/*stat-t_*.gz") == before


def test_a_saved_model_that_was_edited_is_used_and_left_alone(three, fitted):
    path = fitted.out / "model-x_smdl.json"
    model = json.loads(path.read_text())
    model["Nodes"][-1]["Model"]["Software"] = {"bidslin": {"Effects": "OLS"}}
    path.write_text(edited := json.dumps(model))
    for _ in range(2):
        done = group(three, fitted)
        assert done.sidecar("a", node="dataset")["Estimator"]["Method"] == "ols"
    assert path.read_text() == edited


def test_files_in_a_dataset_that_moved_are_found_and_others_are_asked_for(three, tmp_path):
    mask = write_image(three.root / "mask.nii.gz", np.ones(SHAPE))
    done = three.fit("--mask", mask, level="participant")
    three.root = three.root.rename(tmp_path / "moved")
    assert "8 of 35 results" in group(three, done).text
    (three.root / "mask.nii.gz").unlink()
    refused = three.call("group", out=done.out)
    assert refused.status == 2 and "--model default starts afresh" in refused.text


def test_single_trials_have_no_group_level_to_continue(three):
    done = three.fit("--analysis", "betaseries", level="participant")
    trials = done.stamps()
    assert "defaults are used" in group(three, done).text and trials.items() <= done.stamps().items()


def test_named_analyses_stand_side_by_side(three, fitted):
    everyone = group(three, fitted).stamps()
    group(three, fitted, "--group-name", "age", *AGE, "--alpha", 0.01, "--report")
    group(three, fitted, "--group-name", "two", "--exclude", "sub-03")
    group(three, fitted, "--group-name", "first", "--participant-label", "01", "02", "--group-effects", "ols")
    assert everyone.items() <= fitted.stamps().items() and not (fitted.out / "logs/superseded").exists()
    assert fitted.sidecar("aSlope", "pCorrected", "dataset_group-age")["Alpha"] == 0.01
    assert fitted.sidecar("a", node="dataset_group-two")["NumberOfInputs"] == 2
    assert "Group: age" in (fitted.out / "group-age.html").read_text()
    # Each continues as it was.
    for name in (["--group-name", "age"], ["--group-name", "two"], ["--group-name", "first"], []):
        assert "\n0 of" in group(three, fitted, *name).text
    saved = fitted.out / "model-x_group-first_smdl.json"
    assert "0 of" in group(three, fitted, "--model", saved).text
    group(three, fitted, "--reports-only", "--participant-label", "01", "--group-name", "two")
    assert {path.name for path in fitted.out.glob("group*.html")} == {"group-age.html", "group-two.html"}


def test_a_refit_sets_aside_only_the_named_analyses_that_rest_on_it(three, fitted):
    group(three, fitted, "--group-name", "all")
    group(three, fitted, "--group-name", "two", "--participant-label", "01", "02")
    three.fit("--participant-label", "03", level="participant", out=fitted.out)
    assert fitted.files("*", "dataset_group-two") and not fitted.files("*", "dataset_group-all")


def test_a_group_name_is_refused_where_it_cannot_be_used(three, fitted):
    assert "group level" in three.refusal("--group-name", "a", level="participant")
    assert "part of file names" in three.refusal("--group-name", "../a", level="group")
    assert (
        "holds no analysis" in three.call("group", "--reports-only", "--group-name", "a", out=fitted.out).text
    )


def test_a_copied_folder_continues(three, fitted, tmp_path):
    shutil.copytree(fitted.out, tmp_path / "copy", copy_function=shutil.copy)
    assert "2 of 11 results" in three.fit(level="group", out=tmp_path / "copy").text


def jobs(data, out, *options, labels=("01", "02", "03")):
    for label in labels:
        done = data.fit("--participant-label", label, *options, level="participant", out=out)
    return done


def test_what_the_last_jobs_subject_lacks_is_still_continued(data, tmp_path):
    data.subjects(2).add("sub-03_task-x", events().drop(columns="rt"))
    assert "rt" in group(data, jobs(data, tmp_path / "out", "--modulator", "rt")).contrasts("dataset")


def test_a_model_of_two_tasks_is_continued_once(data, tmp_path):
    data.subjects(2).add("sub-01_task-y"), data.add("sub-03_task-y")
    nodes = run_node(GroupBy=["run", "subject", "task"]), higher_node("Dataset", ["contrast", "task"])
    done = jobs(data, tmp_path / "out", "--model", data.model(*nodes, Input={"task": ["x", "y"]}))
    assert len(group(data, done).files("*A_stat-t_*.gz", "dataset")) == 2


@pytest.mark.parametrize("leave_out", [["--exclude", "run-2"], ["--ignore", "/sub-01.*run-2/"]])
def test_a_run_that_one_job_left_out_stays_out(data, tmp_path, leave_out):
    jobs(data.subjects(2, 2), tmp_path / "out", *leave_out, labels=["01"])
    done = group(data, jobs(data, tmp_path / "out", labels=["02"]))
    assert not done.files("sub-01*run-2*") and done.files("sub-02*run-2*")


def test_saved_tasks_and_exclusions_that_match_nothing_are_passed_over(three):
    three.add("sub-03_task-y")
    done = three.fit("--task", "x", "-s", 4, "--exclude", "sub-03", level="participant")
    three.fit("--task", "y", level="participant", out=done.out)
    assert "--task x" in group(three, done, "--participant-label", "01", "02").text
    for folder in (three.root, three.derived):
        shutil.rmtree(folder / "sub-03")
    assert group(three, done).sidecar("a", node="dataset")["NumberOfInputs"] == 2


def test_adding_a_subject_keeps_the_groups_model(three, fitted):
    group(three, fitted, *AGE, "--exclude", "sub-01", "--sandwich")
    three.add("sub-04_task-x")
    write_table(three.root / "participants.tsv", {"participant_id": [1, 2, 3, 4], "age": [20, 30, 50, 41]})
    jobs(three, fitted.out, *LOWER, labels=["04"])
    sidecar = group(three, fitted).sidecar("aSlope", node="dataset")
    assert sidecar["NumberOfInputs"] == 3 and "sandwich" in sidecar["Estimator"]["Covariance"]
    assert "--sandwich is no longer given" in group(three, fitted, "--group-effects", "mixed").text


def test_a_name_keeps_what_was_given_for_it_and_follows_the_rest(data):
    done = data.subjects(3, 2).fit("-s", 4, "--alpha", 0.01, level="group")
    subjects = done.stamps()
    group(data, done, "--group-name", "repeated", "-s", 4)
    assert subjects.items() <= done.stamps().items()
    group(data, done, "--group-name", "strict", "--exclude", "sub-01_run-2")
    assert group(data, done).files("sub-01*run-2*")
    data.fit("-s", 8, level="participant", out=done.out)
    strict = group(data, done, "--group-name", "strict")
    assert "--smoothing 8" in strict.text and not strict.files("sub-01*run-2*")
    assert "--smoothing 4" in group(data, done, "--group-name", "repeated").text


def test_a_subset_without_some_condition_evicts_nobody(data):
    data.subjects(2).add("sub-03_task-x", events(["a", "b", "c"]))
    done = data.fit(level="group")
    everyone = done.stamps()
    group(data, done, "--group-name", "chosen", "--participant-label", "01", "02")
    group(data, done, "--group-name", "rest", "--exclude", "sub-03")
    assert everyone.items() <= done.stamps().items()


def test_every_edit_of_the_saved_model_counts(three, fitted):
    group(three, fitted, "--group-name", "age", *AGE)
    path = fitted.out / "model-x_smdl.json"
    for smoothing in (8, 9):
        model = json.loads(path.read_text())
        model["Nodes"][0]["Model"]["Software"]["bidslin"]["Smoothing"] = smoothing
        path.write_text(json.dumps(model))
        done = group(three, fitted, "--alpha", 0.01)
        assert done.sidecar("a", of="sub-01")["Estimator"]["SmoothingFWHM"] == smoothing
    path.write_text(json.dumps(model)[:-1] + ",}")
    assert "not valid JSON" in three.call("group", out=fitted.out).text


def test_without_its_logs_a_folder_continues_with_the_saved_model(three, fitted):
    shutil.rmtree(fitted.out / "logs")
    assert group(three, fitted).maps() == three.fit(*LOWER, level="group").maps()
