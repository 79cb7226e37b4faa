"""What a call costs apart from its mathematics."""

import statistics
import subprocess
import sys
from pathlib import Path

from benchmarks import inputs
from benchmarks.measure import bidslin, measure, show

# A first, tiny study loads the libraries, so that the second is timed without imports.
_PLAN = """
import sys, tempfile, time
from pathlib import Path
from bidslin.settings import Settings, level_named
from bidslin.steps.preparation import examine
from bidslin.workflows import init_bidslin_wf
for bids in sys.argv[2:]:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        if sys.argv[1] == "graph":
            init_bidslin_wf(bids_dir=bids, out_dir=folder + "/out", work_dir=folder + "/work")
        else:
            examine(Settings(bids_dir=Path(bids), out_dir=Path(folder, "out"), level=level_named("group")))
        seconds = time.perf_counter() - start
print(seconds)
"""


def _seconds_to_plan(data: Path, bids: Path, with_graph: bool = False) -> float:
    """The median of three processes."""
    first = inputs.many_subjects(data, 2)
    command = [sys.executable, "-c", _PLAN, "graph" if with_graph else "plan", first, bids]
    return statistics.median(float(subprocess.check_output(command)) for _ in range(3))


def small_study(data: Path) -> None:
    out, bids = data / "out", inputs.simulated(data / "tiny-3", subjects=3, shape=(12, 14, 12), volumes=60)
    command = bidslin(bids, out, "group", "--no-report")
    show("--help", measure([sys.executable, "-m", "bidslin", "--help"], repeats=9, memory=False))
    show("3 subjects x 2 tiny runs, three levels", measure(command, out))
    show("the same call again", measure(command, memory=False))


def many_subjects(data: Path) -> None:
    out = data / "out"
    for count in (10, 1000):
        command = bidslin(
            inputs.many_subjects(data, count),
            out,
            "participant",
            "--participant-label",
            "0007",
            "--no-report",
        )
        show(f"one subject of {count}: planning", measure([*command, "--dry-run"], out, memory=False))
        show(f"one subject of {count}: the whole job", measure(command, out, memory=False))
    for count in (100, 1000):
        for title, with_graph in (("plan", False), ("plan and graph", True)):
            seconds = _seconds_to_plan(data, inputs.many_subjects(data, count), with_graph)
            show(f"{title} for {count} subjects", f"{seconds:.1f} s, {1000 * seconds / count:.0f} ms each")


def planning(data: Path) -> None:
    """Three levels with the default contrasts: one for each condition, and the F test of all."""
    small = inputs.simulated(data / "small-2000", subjects=1, runs=1, volumes=2000, shape=(12, 14, 12))
    few, many = (_seconds_to_plan(data, inputs.with_conditions(small, count)) for count in (50, 500))
    show("plan for 50 conditions in 2,000 volumes", f"{few:.2f} s")
    show("plan for 500 conditions", f"{many:.2f} s | {many / few:.1f} x")
