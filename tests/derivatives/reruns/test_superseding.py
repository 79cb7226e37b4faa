"""No finished result, and no file of the user's, is ever lost."""

import gzip
import json
import os
import re
import subprocess
import sys
from dataclasses import dataclass

import nibabel as nib
import numpy as np
import pytest
from support import BIDSLIN, Call, contents, write_table

from bidslin.derivatives import records
from bidslin.derivatives.reruns import superseded
from bidslin.images import checksums
from bidslin.tasks.fingerprints import digest
from bidslin.tasks.inference import Inference
from bidslin.workflows import init_bidslin_wf, init_first_level_wf

A = ["--contrast", "a=a"]


@pytest.fixture
def first(data):
    return data.subjects(3).fit(*A, "-s", 6, level="group")


def again(data, first, *options, level="group"):
    return data.fit(*A, *options, level=level, out=first.out)


def test_what_is_replaced_moves_whole_and_comes_back(data, first):
    data.fit("--reports-only", "--participant-label", "01", level="group", out=first.out)
    maps, files, stamps = first.maps(), contents(first.out, "node-*/**/*"), first.stamps()
    pages, everything = contents(first.out, "*.html"), contents(first.out)
    foretold = again(data, first, "-s", 8, "--dry-run").text
    assert contents(first.out) == everything
    text = again(data, first, "-s", 8).text
    (folder,) = (first.out / "logs/superseded").iterdir()
    assert re.fullmatch(r"\d{4}-\d\d-\d\d_\d{6}_\w+", folder.name) and str(folder) in text
    size = re.search(r"\([\d.]+ [kM]B\)", text)
    assert all("--smoothing 6 is now --smoothing 8" in each and size[0] in each for each in (text, foretold))
    assert files | pages <= contents(folder) and not list(first.out.glob("*.html"))
    model = json.loads((folder / "model-x_smdl.json").read_text())
    assert model["Nodes"][0]["Model"]["Software"]["bidslin"]["Smoothing"] == 6
    assert json.loads((folder / "logs/group_model-x_settings.json").read_text())["smoothing"] == 6
    back = again(data, first, "-s", 6)
    assert "11 result(s) come back" in back.text and "0 of 11" in back.text
    assert (back.maps(), back.stamps(), contents(first.out, "*.html")) == (maps, stamps, pages)
    assert "0 of 11" in again(data, first, "-s", 8).text


def test_a_subset_replaces_the_groups_maps_aloud_and_no_subjects(data, first):
    maps = first.maps()
    done = data.fit("--participant-label", "01", "02", level="group", out=first.out)
    assert "2 earlier result(s) are no longer current: --participant-label 01 02 is new" in done.text
    assert done.sidecar("a", node="dataset")["NumberOfInputs"] == 2 and done.files("sub-03*", "subject")
    back = data.fit(level="group", out=first.out)
    assert "0 of 11" in back.text and back.maps() == maps


def test_a_file_system_without_hard_links_loses_nothing(data, first, monkeypatch):
    def refuse(*_):
        raise PermissionError(1, "Operation not permitted")

    maps = first.maps()
    monkeypatch.setattr(superseded.os, "link", refuse)
    again(data, first)
    back = again(data, first, "-s", 6)
    assert "0 of 11" in back.text and back.maps() == maps


@pytest.mark.parametrize("fatal_call", [3, 20, 45])
def test_a_move_that_is_cut_short_loses_nothing(data, first, monkeypatch, fatal_call):
    maps, files, calls, link = first.maps(), contents(first.out, "node-*/**/*"), [], os.link

    def dying(*paths):
        calls.append(paths)
        if len(calls) == fatal_call:
            raise KeyboardInterrupt
        link(*paths)

    monkeypatch.setattr(superseded.os, "link", dying)
    assert data.call("group", *A, out=first.out).status == 130 and files <= contents(first.out)
    back = again(data, first, "-s", 6)
    assert "0 of 11" in back.text and back.maps() == maps


def test_a_damaged_superseded_result_does_not_come_back(data, first):
    maps = first.maps()
    again(data, first)
    flip_a_byte(next(first.out.glob("logs/superseded/*/node-run/sub-02/*stat-t_statmap.nii.gz.stale")))
    back = again(data, first, "-s", 6)
    assert "1 of 11" in back.text and back.maps() == maps


def test_the_users_files_stay_as_they_are(data, tmp_path):
    out, mine = (
        tmp_path / "out",
        ["group.html", "sub-01.html", "model-x_smdl.json", "node-run/notes.txt", ".a.partial"],
    )
    in_the_way = "node-dataset/task-x_space-MNI152NLin2009cAsym_contrast-a_clusters.tsv"
    for name in [*mine, in_the_way]:
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).write_text(f"my {name}")
        os.utime(out / name, (0, 0))
    before = contents(out)
    done = data.subjects(1).fit(*A, "--report", level="group", out=out)
    assert "group.html (its own is group_desc-bidslin1.html)" in done.text and "were in the way" in done.text
    assert "bidslin" in (out / "group_desc-bidslin1.html").read_text()
    data.fit(*A, "-s", 4, level="group", out=out)
    assert all((out / name).read_text() == f"my {name}" for name in mine) and before <= contents(out)


def flip_a_byte(path):
    """As a copy gone wrong would: the size and the time of modification stay."""
    status, content = path.stat(), bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def test_a_damaged_map_of_unchanged_size_is_made_again(data, first):
    maps = first.maps()
    flip_a_byte(first.path("sub-02*stat-effect_statmap.nii.gz", "subject"))
    done = again(data, first, "-s", 6)
    assert "damaged, edited or missing" in done.text and "1 of 11" in done.text and done.maps() == maps


def test_damage_without_a_trace_is_found_when_reading_fails(data, first, monkeypatch):
    monkeypatch.setattr(records, "file_state", lambda *_: "unchanged")
    again(data, first, "-s", 6)
    flip_a_byte(first.path("sub-02*stat-effect_statmap.nii.gz", "subject"))
    failed = data.call("group", "--group-effects", "ols", out=first.out)
    assert failed.status == 1 and "damaged on disk" in failed.text
    assert data.fit(level="group", out=first.out).sidecar("a", node="dataset")["NumberOfInputs"] == 3


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:100],
        lambda text: "[]",
        lambda text: text.replace('"Files"', '"Filez"'),
        lambda text: re.sub(r'"DegreesOfFreedom": [\d.]+', '"DegreesOfFreedom": 3', text),
    ],
)
def test_a_damaged_record_is_made_again(data, first, damage):
    maps = first.maps()
    for path in (next(first.out.glob("logs/records/sub-02/node-run*")), *first.out.glob("logs/*notes.tsv")):
        path.write_text(damage(path.read_text()))
    for path in first.out.glob("logs/calls/**/*.json"):
        path.write_text(damage(path.read_text()))
    done = again(data, first, "-s", 6)
    assert "1 of 11" in done.text and done.maps() == maps


def test_fingerprints_are_the_same_in_every_process(data, tmp_path):
    files = data.add()
    write_table(files.confounds, {f"non_steady_state_outlier0{n}": np.eye(80)[n] for n in range(3)})
    command = [*BIDSLIN, data.root, tmp_path / "out", "run", "--dummy-scans", "3", "--no-report"]
    data.fit("--dummy-scans", 3, out=tmp_path / "out")
    for seed in ("1", "2"):
        environment = os.environ | {"PYTHONHASHSEED": seed}
        assert "To compute: 0 of" in subprocess.check_output(
            [*command, "--dry-run"], env=environment, text=True
        )


def test_fingerprints_tell_values_apart_and_refuse_unknown_types():
    @dataclass(frozen=True)
    class Before:
        width: float

    @dataclass(frozen=True)
    class After(Before):
        added: bool = False

    assert digest(Before(2)) == digest(After(2.0)) != digest(After(2, added=True))
    assert digest(np.float32(0.5), frozenset("abc")) == digest(0.5, {"c", "b", "a"})
    values = [
        None,
        "None",
        1,
        "1",
        True,
        ["a", "b"],
        ["a;b"],
        [["a"], "b"],
        np.array([np.nan]),
        np.array([np.inf]),
    ]
    assert len(set(map(digest, values))) == len(values)
    with pytest.raises(TypeError, match="object cannot be part"):
        digest({"key": [object()]})


def test_an_upgrade_refits_only_the_steps_that_it_revises(data, first, monkeypatch):
    for module in [module for name, module in sys.modules.items() if name.startswith("bidslin")]:
        if hasattr(module, "__version__"):
            monkeypatch.setattr(module, "__version__", "99.0")
    assert "0 of 11" in again(data, first, "-s", 6).text
    monkeypatch.setattr(Inference, "revision", 99)
    done = again(data, first, "-s", 6)
    assert "4 of 11" in done.text and "bidslin's method" in done.text


@pytest.mark.parametrize("members", [0, 3], ids=["uncompressed", "gzip of several members"])
def test_a_large_image_counts_by_all_its_content_and_is_read_once(tmp_path, monkeypatch, members):
    def write(values, name):
        content = nib.Nifti1Image(values, np.eye(4)).to_bytes()
        if members:
            content = b"".join(
                gzip.compress(bytes(part), 0, mtime=0)
                for part in np.array_split(np.frombuffer(content, "u1"), members)
            )
        path = tmp_path / (name + (".nii.gz" if members else ".nii"))
        path.write_bytes(content)
        os.utime(path, (0, 0))
        return path

    values = np.ones((40, 40, 40, 20), np.float32)
    path = write(values, "a")
    monkeypatch.setattr(checksums, "_SETTLING_SECONDS", -1)
    with checksums.using_checksums(tmp_path) as known:
        original = checksums.checksum(path)
        assert checksums.checksum(write(values, "copy")) == original and len(known.new) == 2
        values[20, 20, 20, 10] = 2
        assert checksums.checksum(write(values, "a")) != original
        monkeypatch.setattr(checksums, "_of_every_byte", None)
        assert checksums.checksum(path) in known.new.values()


def test_a_repeated_call_reads_no_result(data, first, monkeypatch):
    monkeypatch.setattr(records, "file_checksum", None)
    assert "0 of 11" in again(data, first, "-s", 6).text


def test_a_level_workflow_always_leaves_its_own_maps(one, tmp_path):
    def smoothing_on_disk(smoothing):
        workflow = init_first_level_wf(smoothing=smoothing, out_dir=tmp_path / "maps", name=f"wf{smoothing}")
        workflow.base_dir, files = str(tmp_path), one.runs[0]
        workflow.inputs.inputnode.trait_set(bold_file=files.bold, events_file=files.events, repetition_time=2)
        workflow.run()
        return Call(tmp_path / "maps", 0, "").sidecar("a")["Estimator"]["SmoothingFWHM"]

    assert smoothing_on_disk(0) == 0
    assert smoothing_on_disk(8) == 8
    smoothed = contents(tmp_path / "maps", "node-*/**/*")
    assert smoothing_on_disk(0) == 0 and smoothed <= contents(tmp_path / "maps")
    next((tmp_path / "maps").glob("node-run/*/*a_stat-z_statmap.json")).unlink()
    assert smoothing_on_disk(0) == 0


def test_building_a_workflow_changes_nothing_and_running_it_sets_the_folder_right(data, first, tmp_path):
    places = {"bids_dir": data.root, "out_dir": first.out, "work_dir": tmp_path / "work"}
    before, maps = contents(first.out), first.maps()
    saved, default = init_bidslin_wf(**places), init_bidslin_wf(**places, level="participant")
    assert contents(first.out) == before
    default.run()
    assert first.maps() == data.fit(level="participant").maps()
    stamps = first.stamps()
    default.run()
    assert first.stamps() == stamps
    saved.run()
    assert first.maps() == maps
