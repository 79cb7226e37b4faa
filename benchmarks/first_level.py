"""One run, from the compressed file to the written maps."""

import statistics
import subprocess
import time
from pathlib import Path

import numpy as np

from benchmarks import inputs
from benchmarks.measure import Command, bidslin, measure, once, peer, show
from benchmarks.real_scans import SHARED
from bidslin.images.series import Budget
from bidslin.planning.planner import make_plan
from bidslin.settings import Settings
from bidslin.stats.first_level.decoys import check_decoys
from bidslin.steps.first_level.fitting import estimate_contrasts, fit_noise

CONTRASTS = ["face - house", "body - tool", "face", "face + house - body - tool"]


def fit(bids: Path, out: Path, level: str = "participant", *more: object) -> Command:
    contrasts = [f"--contrast=c{number}={text}" for number, text in enumerate(CONTRASTS)]
    return bidslin(bids, out, level, "--confounds", "motion24", "-s", 6, *contrasts, "--no-report", *more)


def reference(data: Path) -> None:
    out, int16 = data / "out", inputs.whole_brain(data)
    for title, bids in (("int16", int16), ("float32", inputs.as_float32(int16))):
        inflating = measure(peer("inflate", bids), memory=False)
        theirs = measure(peer("first_level", bids, out, *CONTRASTS), out, repeats=1)
        show(f"{title}: inflating alone", inflating)
        show(f"{title}: nilearn", theirs)
        for level in ("run", "participant"):
            ours = measure(fit(bids, out, level), out)
            ratios = (
                f"{theirs.seconds / ours.seconds:.1f} x faster, "
                f"{ours.seconds / inflating.seconds:.1f} x inflating"
            )
            show(f"{title}: bidslin {level}", ours, "|", ratios)


def long_run(data: Path) -> None:
    out = data / "out"
    short, long = (
        measure(fit(inputs.whole_brain(data, volumes), out, "run", "--mem-gb", 2), out, repeats=1)
        for volumes in (300, 3000)
    )
    show("300 volumes, --mem-gb 2", short)
    show("3,000 volumes, --mem-gb 2", long, f"| {long.seconds / short.seconds:.1f} x the time")


def many_conditions(data: Path) -> None:
    """The default contrasts: one for each condition, and the F test of all."""
    out = data / "out"
    small = inputs.simulated(data / "small-2000", subjects=1, runs=1, volumes=2000, shape=(12, 14, 12))
    for title, bids, few in (
        ("the reference run", inputs.whole_brain(data), 8),
        ("2,000 small volumes", small, 20),
    ):
        costs = []
        for count in (few, 10 * few):
            command = bidslin(inputs.with_conditions(bids, count), out, "run", "-s", 6, "--no-report")
            costs.append(measure(command, out, repeats=1))
            show(f"{title}, {count} conditions", costs[-1], f"| {costs[-1].seconds / costs[0].seconds:.1f} x")


def grayordinates(data: Path) -> None:
    out = data / "out"
    command = bidslin(inputs.grayordinates(data), out, "participant", "--space", "fsLR", "--no-report")
    show("91,282 x 1,200", measure(command, out, repeats=1))
    show("91,282 x 1,200, smoothed 4 mm along the mesh", measure([*command, "-s", 4], out, repeats=1))


def betaseries(data: Path) -> None:
    out, timed = data / "out", 4
    bids = inputs.simulated(data / "trials", subjects=1, runs=1, volumes=310, voxel_size=3.0, design="event")
    events = next(bids.glob("sub-*/func/*_events.tsv"))
    lines = events.read_text().splitlines(keepends=True)[:101]
    events.write_text("".join(lines))
    ours = measure(
        bidslin(bids, out, "run", "--analysis", "betaseries", "--confounds", "motion24", "--no-report"), out
    )
    each = float(subprocess.check_output(list(map(str, peer("separate_trials", bids, timed)))))
    theirs = each * (len(lines) - 1)
    show(f"nilearn loop, {len(lines) - 1} trials (from {timed})", f"{theirs:.0f} s")
    show("bidslin LSS", ours, f"| {theirs / ours.seconds:.0f} x faster")


def report(data: Path) -> None:
    out, bids = data / "out", inputs.whole_brain(data, 150, 2)
    without = fit(bids, out)
    with_report = [word for word in without if word != "--no-report"]
    added = [once(with_report, out).seconds - once(without, out).seconds for _ in range(5)]
    show("2 runs and 4 contrasts at 2 mm: the report adds", f"{statistics.median(added):.2f} s")
    show("--reports-only", measure(bidslin(bids, out, "participant", "--reports-only")))


def decoys(data: Path) -> None:
    """The decoy check's share of reading and fitting one run in this process, start-up and writing aside."""
    real = next(SHARED.glob("studyforrest/sub-02/func/*_bold.nii.gz"), None)
    studies = {"the reference run": inputs.whole_brain(data)} | (
        {"studyforrest": real.parents[2]} if real else {}
    )
    for title, bids in studies.items():
        task = make_plan(Settings(bids_dir=bids, out_dir=data / "out", level="run", smoothing=6)).tasks[0]
        shares = []
        for _ in range(5):
            start = time.perf_counter()
            fitted = fit_noise(task, Budget(threads=2))
            estimate_contrasts(fitted)
            solved = time.perf_counter()
            regressors = [column.values for column in task.design.of_role("task").values()]
            check_decoys(fitted.noise, np.array(regressors).T)
            shares.append((time.perf_counter() - solved) / (solved - start))
        show(f"{title}: the check adds", f"{statistics.median(shares):.1%}")
