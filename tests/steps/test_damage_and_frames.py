"""Volumes that hold no image, and images that may not share a frame."""

import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from support import Dataset, assert_close, course, events, higher_node, run_node, write_image, write_table

from bidslin.stats.first_level.damaged import damaged_volumes

NOISE = np.random.default_rng(0).standard_normal((80, 400))
TIMES = 2.0 * np.arange(80)


@pytest.mark.parametrize("volumes", [[0], [40], [30, 31, 32], [77, 78, 79]])
@pytest.mark.parametrize(
    "factor, cause",
    [
        (0, "nearly empty"),
        (0.01, "nearly empty"),
        (np.nan, "not finite"),
        (50, "wildly off"),
        (0.6, "wildly off"),
    ],
)
def test_damage_is_found_anywhere(volumes, factor, cause):
    sample = 1000 + 10 * NOISE
    sample[volumes] *= factor
    assert damaged_volumes(sample) == dict.fromkeys(volumes, cause)


def test_a_dark_slice_and_a_brief_dip():
    sample = 1000 + 10 * NOISE
    sample[5, :80] *= 0.1
    sample[[30, 31]] *= 0.8
    assert damaged_volumes(sample) == {5: "partly missing", 30: "wildly off", 31: "wildly off"}


def test_holes_and_jumps():
    sample = 1000 + 10 * NOISE
    sample[5, :20], sample[9, :20], sample[12, 0], sample[:, 399] = 0, np.nan, np.nan, np.nan
    sample[20] *= 1.15
    assert damaged_volumes(sample) == {5: "partly missing", 9: "partly missing", 20: "wildly off"}


@pytest.mark.parametrize("baseline", [0, 1000])
def test_strong_responses_are_kept(baseline):
    response = course(events(onsets=[20, 100]), TIMES)
    assert damaged_volumes(baseline + 10 * NOISE + 300 * response[:, None]) == {}


def test_real_scans_and_their_motion_are_kept():
    root = Path(os.environ.get("BIDSLIN_TEST_DATA", "../shared/data"))
    if not root.exists():
        pytest.skip("no public data")
    values = np.asarray(nib.load(root / "raw-motion/bold.nii.gz").dataobj, np.float32)
    head = values[..., 5] > values[..., 5].mean()
    values[..., 70] = ndimage.shift(values[..., 70], (0.7, 0.7, 0.5), order=1, mode="nearest")
    assert damaged_volumes(values[head][::31].T) == {}


@pytest.mark.parametrize("factor", [0.01, np.nan])
@pytest.mark.slow
def test_damaged_volumes_are_as_if_scrubbed(tmp_path, factor):
    data = Dataset(tmp_path / "bids")
    files, bad = data.add(), [0, 40, 77, 78, 79]
    files.mask.unlink()
    write_table(files.confounds, {f"non_steady_state_outlier{n:02}": np.eye(80)[n] for n in bad})
    options = ("--confounds", "non_steady_state_outlier*", "--smoothing", 4)
    scrubbed = data.fit(*options)
    files.values[..., bad] *= factor
    write_image(files.bold, files.values)
    files.confounds.unlink()
    found = data.fit("--confounds", "none", "--smoothing", 4)
    assert "left out (0, 40, 77, 78, 79, counting from 0)" in found.notes
    for contrast, stat in (("a", "effect"), ("a", "z"), ("", "mean"), ("", "tsnr")):
        assert_close(found.map(contrast, stat), scrubbed.map(contrast, stat), 1e-3)


@pytest.mark.parametrize("first, message", [(30, "50 of its 80 volumes"), (60, "cannot be estimated")])
def test_too_much_damage(tmp_path, first, message):
    data = Dataset(tmp_path / "bids")
    files = data.add(table=events(("a", "a", "b"), [10, 50, 126]))
    files.values[..., first:] = 0
    write_image(files.bold, files.values)
    done = data.call()
    assert done.status and message in done.text and "--exclude" in done.text


def two_runs(tmp_path, space, shift, names=("task-x_run-1", "task-x_run-2")):
    data = Dataset(tmp_path / "bids")
    rng = np.random.default_rng(0)
    head = np.full((14, 8, 8), 500.0)
    head[3:8, 2:6, 2:6] = 1000
    for number, name in enumerate(names):
        values = np.roll(head, shift * number, 0)[..., None] + 10 * rng.standard_normal((*head.shape, 80))
        data.add(f"sub-01_{name}", values=values, space=space)
    return data


@pytest.mark.parametrize(
    "space, shift, said", [("run", 2, "6 mm apart"), ("", 0, "under half a voxel"), ("T1w", 2, "6 mm apart")]
)
def test_runs_in_their_own_frames(tmp_path, space, shift, said):
    assert said in two_runs(tmp_path, space, shift).fit(level="participant").notes


def test_runs_in_one_frame(tmp_path):
    assert "aligned" not in two_runs(tmp_path, "T1w", 0).fit(level="participant").notes


def test_joined_runs(tmp_path):
    data = two_runs(tmp_path, "run", 2)
    assert "6 mm apart" in data.fit("--model", data.model(run_node(GroupBy=["subject"]))).notes


def test_sessions_in_their_own_frames(tmp_path):
    data = two_runs(tmp_path, "session", 2, ("ses-1_task-x", "ses-2_task-x"))
    model = data.model(
        run_node(GroupBy=["run", "session", "subject"]),
        higher_node("Session", ["session", "subject", "contrast"]),
        higher_node("Subject", ["subject", "contrast"]),
    )
    notes = data.fit("--model", model, level="participant").notes
    assert "sessions that are not known to be aligned" in notes and "6 mm apart" in notes


def test_a_background_that_rounds_to_zero_is_no_hole():
    sample = 1000 + 10 * NOISE
    sample[:, :200] = 1
    sample[7, :20] = 0
    assert damaged_volumes(sample) == {}
