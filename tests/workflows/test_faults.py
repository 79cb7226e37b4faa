"""A fault costs only the work in hand, leaves no partial file, and is told plainly."""

import json
import os
import pty
import resource
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil
import pytest
from support import BIDSLIN, Call, Dataset


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    data = Dataset(tmp_path_factory.mktemp("faults") / "bids").subjects(4, 2)
    return data, data.fit(level="group").maps()


def start(data, out, *words, **options):
    command = [*BIDSLIN, data.root, out, "group", "--no-report", "--n-cpus", "2", *words]
    return subprocess.Popen(
        command, **{"stderr": subprocess.PIPE, "text": True, "start_new_session": True} | options
    )


def finish(process, out):
    text = process.communicate(timeout=120)[1]
    assert "Traceback" not in text, text
    return Call(out, process.returncode, text)


def wait_for(out, pattern, process):
    while not any(out.glob(pattern)):
        assert process.poll() is None
        time.sleep(0.002)


def assert_whole(done):
    assert not [path for path in done.out.rglob(".*") if path.name != ".bidsignore"]
    for path in done.files("*.nii.gz"):
        assert np.isfinite(nib.load(path).get_fdata()).all()


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_a_damaged_image_costs_only_what_depends_on_it(data, plugin, damage):
    bold = data.subjects(3).runs[1].bold
    content = bold.read_bytes()
    bold.write_bytes(
        content[:30_000]
        if damage == "cut"
        else content[:30_000] + bytes([content[30_000] ^ 1]) + content[30_001:]
    )
    done = data.call("group", "--plugin", plugin)
    assert done.status == 1 and f"{bold}: the image is truncated or unreadable" in done.text
    assert "the results of sub-02 are missing" in done.text and "FAILED" in done.notes
    assert done.files("sub-03*", "subject") and not done.files("sub-02*") and not done.files("*", "dataset")
    assert_whole(done)
    assert (
        data.fit("--exclude", "sub-02", level="group", out=done.out).sidecar("a", node="dataset")[
            "NumberOfInputs"
        ]
        == 2
    )


@pytest.mark.parametrize(
    "moment", ["logs/*notes.tsv", "node-run/*/*.nii.gz", "node-subject/*/*.json", "node-dataset/*.json"]
)
@pytest.mark.slow
def test_after_kill_9_the_same_command_gives_the_same_maps(four, tmp_path, moment):
    data, expected = four
    process = start(data, tmp_path / "out")
    wait_for(tmp_path / "out", moment, process)
    process.kill()
    # Its workers share this pipe, so it closes only when they too have gone.
    process.communicate(timeout=30)
    done = data.fit(level="group", out=tmp_path / "out")
    assert done.maps() == expected
    assert not list(done.out.glob("node-*/**/.*")) + list(done.out.glob(".bidslin-work*"))


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_ctrl_c(four, tmp_path, how):
    data, expected = four
    process = start(data, tmp_path / "out")
    wait_for(tmp_path / "out", "node-subject/*/*.json", process)
    os.killpg(process.pid, how)
    done = finish(process, tmp_path / "out")
    assert done.status == 130 and "interrupted" in done.text
    assert_whole(done)
    kept = done.stamps()
    assert kept and data.fit(level="group", out=done.out).maps() == expected
    assert kept.items() <= done.stamps().items()


@pytest.mark.parametrize("is_complete", [False, True])
def test_a_worker_killed_while_it_writes_a_record(data, monkeypatch, is_complete):
    rename = os.replace

    def die_at_a_record(source, target):
        if (
            "records" in Path(target).parts
            and json.loads(Path(source).read_text())["Complete"] == is_complete
        ):
            os._exit(1)
        rename(source, target)

    data.subjects(2)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", die_at_a_record)
        done = data.call("run", "--plugin", "MultiProc", "--n-cpus", 2)
    assert done.status == 1 and "was killed" in done.text
    assert_whole(done)
    assert data.fit(level="run", out=done.out).maps() == data.fit(level="run").maps()


def test_a_killed_worker(four, tmp_path):
    data, expected = four
    process = start(data, tmp_path / "out")
    wait_for(tmp_path / "out", ".bidslin-work*/*/first_level_*/fit", process)
    psutil.Process(process.pid).children()[-1].kill()
    done = finish(process, tmp_path / "out")
    assert done.status == 1 and "was killed" in done.text
    assert len(done.files("*a_stat-t_statmap.nii.gz", "subject")) >= 2 and not done.files("*", "dataset")
    assert_whole(done)
    assert data.fit(level="group", out=done.out).maps() == expected


@pytest.mark.parametrize("room", [100, 60_000])
def test_a_full_disk(data, tmp_path, room):
    """A limit on file size fails a write halfway, as a full disk does."""
    data.add(values=np.random.default_rng(0).normal(1000, 10, (30, 30, 30, 80)))
    data.fit()
    process = start(
        data, tmp_path / "full", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    )
    done = finish(process, tmp_path / "full")
    assert done.status == 1 and ("disk is full" in done.text or "free space" in done.text)
    assert_whole(done)


def test_a_terminal_shows_a_progress_bar(one, tmp_path):
    ours, theirs = pty.openpty()
    process = start(one, tmp_path / "out", stderr=theirs, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    shown = b""
    with pytest.raises(OSError, match="Input/output"):
        while piece := os.read(ours, 4096):
            shown += piece
    assert process.wait() == 0 and "━" in shown.decode() and b"100%" in shown


@pytest.mark.parametrize("plugin", ["Linear", "LegacyMultiProc"])
def test_a_signal_stops_the_other_local_plugins(four, tmp_path, plugin):
    process = start(four[0], tmp_path / "out", "--plugin", plugin)
    wait_for(tmp_path / "out", "node-run/*/*.json", process)
    process.terminate()
    done = finish(process, tmp_path / "out")
    assert done.status == 130 and "interrupted" in done.text and not done.files("*", "dataset")
    assert_whole(done)


@pytest.mark.slow
def test_twin_commands_wait_for_each_other(four, tmp_path):
    data, expected = four
    first = start(data, tmp_path / "out")
    wait_for(tmp_path / "out", ".bidslin-work*/started", first)
    os.killpg(first.pid, signal.SIGSTOP)
    second = start(data, tmp_path / "out")
    said = [second.stderr.readline() for _ in range(2)]
    os.killpg(first.pid, signal.SIGCONT)
    assert "Waiting for another bidslin" in said[1]
    assert finish(first, tmp_path / "out").status == 0
    done = finish(second, tmp_path / "out")
    assert done.status == 0 and "0 of" in done.text and done.maps() == expected
    assert not (done.out / "logs/superseded").exists()


def test_a_work_folder_whose_removal_was_cut_short_is_swept(one, tmp_path):
    prefix = f".bidslin-work-{socket.gethostname()}-"
    for name in ("a/started", "b-finished/data", "debug/data"):
        (tmp_path / "out" / (prefix + name)).mkdir(parents=True)
    one.fit(out=tmp_path / "out")
    assert [path.name for path in (tmp_path / "out").glob(".bidslin-work*")] == [prefix + "debug"]


def test_spawned_workers_are_quiet(one, tmp_path):
    script = tmp_path / "as_on_macos.py"
    script.write_text(
        "import sys, types\n"
        "if __name__ == '__main__':\n"
        "    from bidslin.cli.main import main\n"
        "    from bidslin.workflows import plugin\n"
        "    plugin.sys = types.SimpleNamespace(platform='darwin')\n"
        "    sys.exit(main())\n"
    )
    command = [
        sys.executable,
        script,
        one.root,
        tmp_path / "out",
        "run",
        "--no-report",
        "--n-cpus",
        "1",
        "-q",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")
