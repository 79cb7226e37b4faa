"""Timing from all the evidence, images derived from fMRIPrep's, and the true cause of what is missing."""

import numpy as np
import pytest
from support import MNI, assert_close, course, events, write_image, write_json, write_table

SLICES = [0, 0.2, 0.4, 1.8]
REPORT = "sub-01/figures/sub-01_task-x_desc-summary_bold.html"
CONFIG = "sub-01/log/20210101-000000_a/fmriprep.toml"


def assert_starts_at(done, start):
    assert_close(done.design()["trial_type.a"], course(events()[::2], start + 2 * np.arange(80)))


def derive(data, files, folder="clean", desc="denoised", dropped=0, **sidecar):
    """A copy of a run's image, as a later pipeline would write it."""
    root = data.root / "derivatives" / folder
    stem = root / "sub-01" / "func" / f"sub-01_task-x_space-{MNI}_desc-{desc}_bold"
    write_image(stem.with_suffix(".nii.gz"), files.values[..., dropped:])
    write_json(stem.with_suffix(".json"), {"RepetitionTime": 2, **sidecar})
    return root


@pytest.mark.parametrize(
    ("maker", "logs", "start", "said"),
    [
        ({"Name": "fMRIPrep", "Version": "20.2.1"}, {}, 0.6, "by default"),
        ({"name": "fmriprep", "version": "1.5.10"}, {CONFIG: "ignore = []"}, 0.6, "fmriprep.toml"),
        ({"Name": "fMRIPrep"}, {CONFIG: 'ignore = [ "slicetiming",]'}, 0, "not slice-time corrected"),
        ({"Name": "fMRIPrep"}, {REPORT: "Slice timing correction: Not applied"}, 0, "report"),
        (
            {"Name": "fMRIPrep"},
            {"logs/CITATION.md": "BOLD (slice-timing correction when applied)"},
            0,
            "CITATION",
        ),
        (
            {"Name": "fMRIPrep", "Version": "23.1.0"},
            {REPORT: "Slice timing correction: Applied"},
            0.9,
            "report",
        ),
        ({"Name": "fMRIPrep", "Version": "20.2.10"}, {}, 0, "no sidecar says"),
        ({"Name": "SPM"}, {}, 0, "no sidecar says"),
    ],
)
def test_slice_timing_that_no_sidecar_states(data, maker, logs, start, said):
    data.add()
    write_json(
        data.root / "task-x_bold.json",
        {"RepetitionTime": 2, "SliceTiming": SLICES, "SliceTimingCorrected": False},
    )
    write_json(data.derived / "dataset_description.json", {"GeneratedBy": [maker]})
    for name, text in logs.items():
        (data.derived / name).parent.mkdir(parents=True)
        (data.derived / name).write_text(text)
    done = data.fit()
    assert_starts_at(done, start)
    assert said in done.notes


@pytest.mark.parametrize(
    ("raw", "sidecar", "start", "said"),
    [
        ({"RepetitionTime": 2.5}, {}, 0, "RepetitionTime as 2.5"),
        ({"SliceTiming": [0, 1500]}, {"slicetimingcorrected": "Yes"}, 0.75, "milliseconds"),
        ({"SliceTiming": [0, 2.9]}, {"SliceTimingCorrected": True}, 1, "outside the TR"),
        ({"AcquisitionDuration": 160}, {"SliceTimingCorrected": True}, 1, "half the TR"),
        ({}, {"SliceTimingCorrected": False, "StartTime": 1}, 1, "is false"),
        ({"RepetitionTime": 2}, {"RepetitionTime": None, "StartTime": 3}, 3, "outside the TR"),
    ],
)
def test_timing_at_odds_is_warned_of(data, raw, sidecar, start, said):
    data.add(**sidecar)
    write_json(data.root / "task-x_bold.json", raw)
    done = data.fit()
    assert_starts_at(done, start)
    assert said in done.notes


def test_a_run_with_unusual_timing_is_named(data):
    data.subjects(2, StartTime=1).add("sub-03_task-x")
    assert "sub-03_task-x: its TR is 2 s and its start time 0 s" in data.fit("--dry-run").text


@pytest.mark.parametrize("tie", ["same folder", "both folders", "Sources", "RawSources", "description"])
def test_a_derived_image_finds_the_timing_mask_and_confounds(data, tie):
    files = data.add(SliceTimingCorrected=True, StartTime=0.9)
    mask = np.ones(files.values.shape[:3])
    mask[0] = 0
    write_image(files.mask, mask)
    inside = files.bold.relative_to(data.derived)
    links = {"Sources": {tie: [f"bids:prep:{inside}"]}, "RawSources": {tie: [f"/elsewhere/{inside}"]}}
    root = derive(data, files, "fmriprep" if tie == "same folder" else "clean", **links.get(tie, {}))
    if tie in ("Sources", "description"):
        write_json(root / "dataset_description.json", {"DatasetLinks": {"prep": "../fmriprep"}})
    folders = [root, data.derived] if tie == "both folders" else [root]
    done = data.fit("--desc-label", "denoised", "--derivatives", *folders)
    assert_starts_at(done, 0.9)
    assert "trans_x" in done.design()
    assert not np.nan_to_num(done.map("a", "effect")[0]).any()


def test_another_pipeline_borrows_nothing(data):
    root = derive(data, data.add(StartTime=0.9), desc="preproc")
    done = data.fit("--derivatives", root)
    assert_starts_at(done, 0)
    assert "trans_x" not in done.design() and "were not used" in done.notes


def test_a_shortened_image_borrows_no_confounds(data):
    derive(data, data.add(), dropped=4)
    done = data.fit("--desc-label", "denoised")
    assert "trans_x" not in done.design() and "made from one with 80" in done.notes


def test_two_events_files_are_pointed_out_if_they_differ(data):
    files = data.add()
    second = write_table(files.bold.with_name(files.events.name), events()[::-1].astype({"onset": int}))
    assert "two events files" not in data.fit("--dry-run").text
    write_table(second, events().assign(onset=events().onset + 8))
    done = data.fit()
    assert_starts_at(done, 0)
    assert f"{files.events} was used, and not {second}" in done.notes


def test_what_is_missing_has_its_true_cause(data):
    data.add()
    data.add("sub-01_task-x_run-2", space="T1w")
    data.add("sub-02_task-x", space="MNI152NLin6Asym")
    data.add("sub-03_task-x").bold.unlink()
    (data.root / "sub-03/func/sub-03_task-x_bold.nii.gz").touch()
    misnamed = data.add("sub-04_task-x").events
    misnamed.rename(misnamed.with_name("sub-04_task-x_run-1_events.tsv"))
    data.add("sub-05_task-x", events()[:0])
    confounds = data.add("sub-06_task-x").confounds
    confounds.rename(confounds.with_suffix(".csv"))
    data.add("sub-07_task-y", space="T1w")
    notes = data.fit("--task", "x").notes
    for said in (
        f"sub-01_task-x_run-2\tis preprocessed only with space T1w, not {MNI}",
        "sub-02\tis preprocessed only with space MNI152NLin6Asym",
        "sub-03\tthe raw run has no preprocessed image",
        "sub-04_task-x_run-1_events.tsv does not match",
        "sub-05_task-x\tno events: its _events.tsv has no rows",
        "timeseries.csv does not match",
    ):
        assert said in notes
    assert "none with the selected space" in data.refusal("--task", "y", "--space", MNI)
    assert "Other subjects have some" in data.refusal("--participant-label", "03")
