"""What is current is reused, and nothing stale is used or left looking current."""

import json
import os
import shutil

import numpy as np
import pytest
from support import events, write_image, write_table

from bidslin.derivatives import FORMAT_VERSION
from bidslin.images.store import SpilledMatrix


@pytest.fixture
def first(data):
    data.subjects(3, 2)
    write_table(data.root / "participants.tsv", {"participant_id": ["01", "02", "03"], "age": [20, 30, 50]})
    return data.fit("--contrast", "a=a", level="group")


def rewritten(data, first, *options, level="group"):
    """The nodes and subjects whose files a second call writes. Its maps must equal those of a fresh call."""
    before = first.stamps()
    options = ["--contrast", "a=a", *options]
    after = data.fit(*options, level=level, out=first.out).stamps()
    assert first.maps() == data.fit(*options, level=level).maps()
    changed = [path for path, stamp in after.items() if before.get(path) != stamp]
    return changed, {"/".join(path.parts[:-1]).removeprefix("node-") for path in changed}


def test_an_identical_call_refits_nothing(data, first):
    assert rewritten(data, first)[0] == []
    assert "0 of 14 results" in data.fit("--contrast", "a=a", level="group", out=first.out).text


def test_moving_or_touching_the_data_refits_nothing(data, first):
    os.utime(data.runs[0].bold)
    data.root = data.root.rename(data.root.with_name("moved"))
    assert rewritten(data, first)[0] == []


@pytest.mark.parametrize("which", ["events", "bold", "mask"])
def test_a_changed_input_refits_what_depends_on_it(data, first, which):
    files = data.runs[3]
    {
        "events": lambda: write_table(files.events, events(duration=5.0)),
        "bold": lambda: write_image(files.bold, files.values[::-1]),
        "mask": lambda: write_image(files.mask, files.values[..., 0] > 985),
    }[which]()
    changed, where = rewritten(data, first)
    assert where == {"run/sub-02", "subject/sub-02", "dataset"}
    assert not [path for path in changed if "run-1" in path.name]


def test_a_changed_setting_refits_what_depends_on_it(data, first):
    changed, _ = rewritten(data, first, "--alpha", 0.01)
    assert {path.name.rpartition("contrast-a_")[2].split("_")[0] for path in changed} == {
        "stat-zThresholded",
        "stat-pCorrected",
        "maxima.tsv",
        "clusters.tsv",
    }
    assert rewritten(data, first, "--alpha", 0.01, "--group-formula", "1 + age")[1] == {"dataset"}
    changed, _ = rewritten(data, first, "--alpha", 0.01, "--group-formula", "1 + age", "--contrast", "b=b")
    assert not [path for path in changed if path.parts[0] != "node-run" and "contrast-b" not in path.name]


def test_what_the_model_no_longer_makes_is_set_aside(data, first):
    data.fit(level="group", out=first.out)
    rewritten(data, first, "--exclude", "sub-01_run-2")
    assert first.contrasts("*") == {"a"} and not first.files("sub-01*run-2*")
    assert list(first.out.glob("logs/superseded/*/node-run/sub-01/*run-2*.nii.gz.stale"))


def test_a_refitted_subject_takes_the_group_result_with_it(data, first):
    data.fit("--reports-only", "--participant-label", "01", level="group", out=first.out)
    untouched = {
        path: stamp for path, stamp in first.stamps().items() if path.parts[1] in ("sub-02", "sub-03")
    }
    done = data.fit(
        "--contrast", "a=a", "-s", 5, "--participant-label", "01", level="participant", out=first.out
    )
    assert not first.files("*", "dataset") and not (first.out / "group.html").exists()
    assert "no longer current" in done.text and untouched.items() <= first.stamps().items()


def test_a_deleted_or_damaged_result_is_made_again(data, first):
    first.path("sub-01*run-1*a_stat-effect_statmap.nii.gz").unlink()
    first.path("*a_stat-t_statmap.nii.gz", "dataset").write_bytes(b"cut")
    assert rewritten(data, first)[1] == {"run/sub-01", "dataset"}


def test_group_computes_only_what_participant_jobs_left(data, first):
    shutil.rmtree(first.out)
    for label in ("01", "02"):
        data.fit("--contrast", "a=a", "--participant-label", label, level="participant", out=first.out)
    assert rewritten(data, first)[1] == {"run/sub-03", "subject/sub-03", "dataset"}


def test_a_newer_format_is_left_alone(data, first):
    path = first.out / "dataset_description.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"FormatVersion": FORMAT_VERSION + 1}))
    assert "newer bidslin" in data.call(out=first.out).text


def test_spilling_to_disk_changes_no_map(data):
    for subject in range(2):
        values = np.random.default_rng(subject).normal(1000, 10, (36, 36, 30, 80))
        values[5:9, 5] = 7
        data.add(f"sub-0{subject}_task-x", values=values)
    options = ["--contrast", "a=a", "-s", 5, "--error-ts"]
    assert "go to the work folder" in data.fit(*options, "--mem-gb", 0.1, "--dry-run").text
    assert (
        data.fit(*options, "--mem-gb", 0.1, level="group").maps()
        == data.fit(*options, "--n-cpus", 2, level="group").maps()
    )
    spilled, held = (
        SpilledMatrix((9, 1300), data.root),
        np.random.default_rng(0).random((9, 1300), np.float32),
    )
    spilled[0:4], spilled[4:9] = held[:4], held[4:]
    assert (spilled[:, 500:1100] == held[:, 500:1100]).all() and (spilled[2:7] == held[2:7]).all()
