"""Seeded sequences of calls, each in its own process and some killed, never lose or falsify a result."""

import json
import os
import random
import subprocess
import time
from dataclasses import dataclass, field

import pytest
from support import BIDSLIN, Call, Dataset, contents, events, write_table

LOWER = [["--smoothing", "0"], ["--smoothing", "6"], ["--dummy-scans", "3", "--confounds", "none"]]
GROUP = [["--group-formula", "1", "--group-effects", effects] for effects in ("ols", "mixed")]
GROUP += [["--group-formula", "1 + age", "--group-effects", "mixed"]]
SUBSETS = [[], [], ["01", "02", "03"], ["02", "03", "04"]]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    data = Dataset(tmp_path_factory.mktemp("random") / "bids")
    for subject in ("01", "02", "03", "04"):
        for task in ("x", "y"):
            data.add(f"sub-{subject}_task-{task}", events([task]))
    write_table(data.root / "participants.tsv", {"participant_id": [1, 2, 3, 4], "age": [20, 30, 50, 45]})
    return data


@dataclass
class History:
    """The test's own account: the options last given for each task, and every file that was finished."""

    lower: dict = field(default_factory=dict)
    finished: set = field(default_factory=set)
    fresh: dict = field(default_factory=dict)


def finished_files(out):
    records = [json.loads(path.read_text()) for path in out.glob("logs/records/*/*.json")]
    names = [name for record in records if record["Complete"] for name in record["Files"]]
    return set().union(*(contents(out, name) for name in names))


def draw_call(rng, history):
    """The level and options of a call, and the options that give its results in an empty folder."""
    level, task, subjects = (
        rng.choice(["run", "participant", "group", "group"]),
        rng.choice("xy"),
        rng.choice(SUBSETS),
    )
    options = ["--task", task, *(["--participant-label", *subjects] if subjects else [])]
    if level == "group":
        options += rng.choice(GROUP)
        options += ["--group-name", "".join(subjects) or "all"] if rng.random() < 0.4 else []
        if task in history.lower and rng.random() < 0.6:
            return level, options, [*options, *history.lower[task]]
    history.lower[task] = rng.choice(LOWER)
    return level, [*options, *history.lower[task]], [*options, *history.lower[task]]


def kill_at_work(command, out, delay):
    """Kill the call `delay` seconds after it starts to change the folder."""

    def stamps():
        return {path: path.stat().st_mtime_ns for path in out.glob("logs/calls/latest/*.json")}

    before, archives = stamps(), set(out.glob("logs/superseded/*"))
    process = subprocess.Popen(command, stderr=subprocess.PIPE)
    while process.poll() is None and stamps() == before and set(out.glob("logs/superseded/*")) == archives:
        time.sleep(0.001)
    time.sleep(delay)
    process.kill()
    process.communicate(timeout=30)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("BIDSLIN_RANDOM_SEQUENCES", 2))))
def test_no_sequence_of_calls_loses_or_falsifies_a_result(data, tmp_path, seed):
    rng, history, out = random.Random(seed), History(), tmp_path / "out"
    for _ in range(8):
        level, options, in_full = draw_call(rng, history)
        command = [*BIDSLIN, data.root, out, level, "--no-report", "--n-cpus", "2"]
        if rng.random() < 0.3:
            kill_at_work([*command, *options], out, rng.choice([0, 0.01, 0.2, 0.6]))
            history.finished |= finished_files(out)
            assert history.finished <= contents(out), options
        done = subprocess.run([*command, *options], capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        history.finished |= finished_files(out)
        assert history.finished <= contents(out), options

        fresh, current = data.fit(*in_full, level=level).maps(), Call(out, 0, "").maps()
        assert fresh.items() <= current.items(), options
        # What earlier calls left current must still be what they gave, and rest on what is there now.
        history.fresh |= fresh
        assert current.items() <= history.fresh.items(), options
        assert_rests_on_current_results(out)


def assert_rests_on_current_results(out):
    for sidecar in out.glob("node-[sd]*/**/*stat-effect_statmap.json"):
        for source in json.loads(sidecar.read_text())["Sources"]:
            assert (out / source.removeprefix("bids::")).exists()
    records = {path.stem: json.loads(path.read_text()) for path in out.glob("logs/records/*/*.json")}
    for record in records.values():
        for key, wanted in record["Needs"].items():
            held = {name: output["Fingerprint"] for name, output in records[key]["Outputs"].items()}
            assert wanted.items() <= (held | {"": records[key]["Fingerprint"]}).items()
