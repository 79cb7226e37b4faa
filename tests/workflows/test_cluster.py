import os
import re
import shlex
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from support import BIDSLIN, Call, Dataset, needs, write_json

from bidslin.cli.arguments import settings_from
from bidslin.cli.parser import build_parser
from bidslin.planning.planner import make_plan
from bidslin.workflows import execution
from bidslin.workflows.base import batches_of

OPTIONS = ["--contrast", "a=a", "--no-report"]


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    data = Dataset(tmp_path_factory.mktemp("cluster") / "bids").subjects(2)
    return data, data.fit(*OPTIONS, level="group").maps()


def on_slurm(script, folder):
    needs("sbatch")
    done = subprocess.run(
        [Path(__file__).parents[2] / "tools" / "with-slurm", "bash", "-ec", script],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr
    return done


def command(data, *words):
    return shlex.join(map(str, [*BIDSLIN, data.root, "out", *words, *OPTIONS]))


@pytest.mark.slow
def test_nipypes_slurm_plugin_gives_the_local_maps(local, tmp_path):
    data, expected = local
    write_json(tmp_path / "plugin.yml", {"plugin": "SLURM", "plugin_args": {"sbatch_args": "--time=10"}})
    done = on_slurm(command(data, "group", "--use-plugin", "plugin.yml") + "; scontrol show job", tmp_path)
    assert Call(tmp_path / "out", 0, "").maps() == expected
    assert "TimeLimit=00:10:00" in done.stdout and "MinMemoryNode=" in done.stdout


@pytest.mark.slow
def test_concurrent_participant_jobs_then_group(local, tmp_path):
    data, expected = local
    each = command(data, "participant") + " --participant-label $SLURM_ARRAY_TASK_ID"
    group = shlex.quote(shlex.join(map(str, [*BIDSLIN, data.root, "out", "group", "--no-report"])))
    script = f"""
        jobs=$(sbatch --parsable --array=1-2 --wrap {shlex.quote(each)})
        sbatch --dependency afterok:$jobs --kill-on-invalid-dep=yes -o group.log --wrap {group}
        while [ -n "$(squeue --noheader)" ]; do sleep 0.5; done
    """
    on_slurm(script, tmp_path)
    assert Call(tmp_path / "out", 0, "").maps() == expected
    assert "2 of 8 results to compute" in (tmp_path / "group.log").read_text()


def test_waves_of_subjects_give_the_same_maps_and_never_drop_a_subject(data, monkeypatch):
    expected = data.subjects(5).fit(*OPTIONS, level="group").maps()
    monkeypatch.setattr(execution, "_SUBJECTS_IN_A_WAVE", {"Linear": 2})
    assert data.fit(*OPTIONS, level="group").maps() == expected
    data.runs[0].bold.write_bytes(data.runs[0].bold.read_bytes()[:30_000])
    done = data.call("group", *OPTIONS)
    assert done.status == 1 and done.files("sub-05*", "subject") and not done.files("*", "dataset")


def test_nodes_share_out_cores_and_memory(data):
    data.subjects(2, values=np.ones((40, 40, 40, 80)) + np.arange(80))
    tasks = make_plan(settings_from(build_parser().parse_args([data.root, "out", "run"]))).tasks
    threads = [
        batches_of(tasks[:count], cpus, gb)[0].resources.threads
        for count, cpus, gb in ((1, 8, 16), (2, 8, 16), (2, 2, 16), (2, 8, 0.55))
    ]
    assert threads == [8, 4, 1, 8]
    assert batches_of(tasks, 2, 16)[0].resources.mem_gb > 0.2 + 40**3 * 80 * 4 / 2**30


def test_a_subjects_fits_are_spread_over_no_more_chains_than_there_are_cores_for(data, monkeypatch):
    monkeypatch.setattr("bidslin.workflows.base._SMALL_BYTES", 0)
    data.subjects(2)
    tasks = make_plan(settings_from(build_parser().parse_args([data.root, "out", "participant"]))).tasks
    fits = [task for task in tasks if task.level == "subject" and task.kind == "fit"]
    assert len(fits) == 8
    for n_cpus, expected in ((1, 2), (2, 2), (4, 4), (64, 8)):
        batches = batches_of(fits, n_cpus, 16)
        assert len(batches) == expected and sum(len(batch.tasks) for batch in batches) == 8


@pytest.fixture
def stand_in_slurm(tmp_path, monkeypatch):
    """An sbatch that notes its arguments and its script, and whose jobs wait for ever."""
    scripts = {
        "sbatch": f'{{ echo "$@"; cat "${{@: -1}}"; }} > {tmp_path}/job; echo Submitted batch job 7',
        "squeue": f"mv {tmp_path}/job {tmp_path}/submitted; echo 7",
        "scancel": f'echo "$@" > {tmp_path}/cancelled',
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")


@pytest.mark.parametrize(
    ("options", "asked"),
    [
        ([], ["--mem-per-cpu=3G", "-c 4"]),
        (["--n-cpus", "1", "--mem-gb", "0.5"], ["--cpus-per-task=1", "--mem=512M"]),
    ],
)
def test_jobs_ask_for_what_the_user_said_and_are_cancelled(one, tmp_path, stand_in_slurm, options, asked):
    (tmp_path / "job.sh").write_text("#!/bin/bash\n#SBATCH --account=lab --mem-per-cpu=3G\n")
    plugin = {"plugin": "SLURM", "plugin_args": {"template": "job.sh", "sbatch_args": "-c 4 --time=5"}}
    write_json(tmp_path / "plugin.yml", plugin)
    process = subprocess.Popen(
        [*BIDSLIN, one.root, "out", "run", "--use-plugin", "plugin.yml", *options], cwd=tmp_path
    )
    while not (tmp_path / "submitted").exists():
        assert process.poll() is None
        time.sleep(0.01)
    process.terminate()
    assert process.wait(30) == 130 and (tmp_path / "cancelled").read_text() == "7\n"
    job = (tmp_path / "submitted").read_text()
    assert sorted(re.findall(r"(?<!\S)(?:--mem\S+|--cpus\S+|-c \d)", job)) == asked
    assert "--time=5" in job and "#SBATCH --account=lab" in job


@pytest.mark.parametrize(
    ("plugin", "plugin_args", "options", "expected"),
    [
        ("MultiProc", {"n_procs": 7, "memory_gb": 3}, [], (7, 3)),
        ("MultiProc", {"n_procs": 7, "memory_gb": 3}, ["--n-cpus", 1, "--mem-gb", 2], (1, 2)),
        ("SLURM", {"template": "#!/bin/sh\n#SBATCH -c5\n#SBATCH --mem-per-cpu 2G # each"}, [], (5, 10)),
        ("SLURM", {"template": "#!/bin/sh\n#SBATCH -c 5 --mem=1G", "sbatch_args": "--mem=512"}, [], (5, 0.5)),
    ],
)
def test_the_command_line_wins_over_the_plugin_file(tmp_path, plugin, plugin_args, options, expected):
    path = write_json(tmp_path / "plugin.yml", {"plugin": plugin, "plugin_args": plugin_args})
    settings = settings_from(build_parser().parse_args(["in", "out", "run", "--use-plugin", path, *options]))
    assert (settings.n_cpus, settings.mem_gb) == expected and "n_procs" not in settings.plugin_args


@pytest.mark.parametrize(
    ("plugin_args", "message"),
    [({"template": "absent.sh"}, "is no file"), ({"n_procs": "4"}, "whole number")],
)
def test_a_wrong_plugin_file_is_refused(one, tmp_path, plugin_args, message):
    path = write_json(tmp_path / "plugin.yml", {"plugin": "SLURM", "plugin_args": plugin_args})
    assert message in one.refusal("--use-plugin", path)
