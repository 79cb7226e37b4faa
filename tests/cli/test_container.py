"""The conditions under which Singularity runs an image, made here with Linux namespaces."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from support import BIDSLIN, Call, needs

from bidslin.cli.parser import build_parser

ROOT = Path(__file__).parents[2]
# Every mount but /dev/shm and the scratch folder turns read-only; then the user gets an id that has no name.
CONFINE = """
mount --bind {scratch} {scratch}
for point in $(findmnt -ln -o TARGET | grep -Ev '^(/dev|/proc|/sys|{scratch})'); do
    mount -o remount,bind,ro "$point"
done
cd /
if [ -w /tmp ] || [ -w {python} ]; then exit 1; fi
exec unshare --user --map-user=54321 --map-group=54321 env -i HOME=/nonexistent {environment} {command}
"""


def confined(scratch, command, **environment):
    unshare = [needs("unshare"), "--map-root-user", "--mount", "--net"]
    if subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("this system allows no user namespaces")
    # A host may choose OpenBLAS's routines, and other routines round differently.
    environment |= {key: value for key, value in os.environ.items() if key.startswith("OPENBLAS_")}
    script = CONFINE.format(
        python=shlex.quote(sys.prefix),
        scratch=scratch,
        environment=shlex.join(f"{key}={value}" for key, value in environment.items()),
        command=shlex.join(map(str, command)),
    )
    done = subprocess.run([*unshare, "bash", "-ec", script], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_any_user_read_only_root_no_home_and_no_network(data, tmp_path):
    data.subjects(2)
    (scratch := tmp_path / "writable").mkdir()
    done = confined(scratch, [*BIDSLIN, data.root, scratch / "out", "group", "--contrast", "a=a", "-q"])
    assert done.stderr == ""
    assert Call(scratch / "out", 0, "").maps() == data.fit("--contrast", "a=a", level="group").maps()
    assert (scratch / "out" / "group.html").exists()


def test_a_warmed_read_only_cache_is_used(tmp_path):
    code = (
        "from bidslin.stats.first_level.ar_kernels import partial_correlations as k; import numpy; "
        "k(numpy.ones((2, 1))); print(len(k.stats.cache_hits))"
    )
    command, warmed = [sys.executable, "-c", code], tmp_path / "warmed"
    assert (
        subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": str(warmed)}, text=True)
        == "0\n"
    )
    (scratch := tmp_path / "writable").mkdir()
    assert confined(scratch, command, NUMBA_CACHE_DIR=warmed, TMPDIR=scratch).stdout == "1\n"


@pytest.mark.parametrize(
    ("command", "path"),
    [
        (["describe_options.py", "boutiques"], "boutiques.json"),
        (["describe_options.py", "page"], "docs/options.md"),
        (["draw_graphs.py"], "docs/graphs.md"),
    ],
)
def test_generated_files_follow_the_code(command, path):
    made = subprocess.check_output([sys.executable, *command], cwd=ROOT / "tools", text=True)
    assert made == (ROOT / path).read_text(), "run: make generated"


def test_the_boutiques_descriptor_builds_a_valid_command():
    import boutiques

    assert boutiques.validate(str(ROOT / "boutiques.json")) is None
    given = {
        "bids_dir": "/in",
        "out_dir": "/out",
        "analysis_level": "group",
        "contrast": ["a=x - y", "b=y"],
        "high_pass": 90,
        "no_report": True,
    }
    command = boutiques.execute("simulate", str(ROOT / "boutiques.json"), "-i", json.dumps(given)).stdout
    parsed = build_parser().parse_args(shlex.split(command)[1:])
    assert (parsed.contrast, parsed.high_pass, parsed.no_report) == ([("a", "x - y"), ("b", "y")], 90, True)
