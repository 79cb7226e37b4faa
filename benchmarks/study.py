"""A whole study, in which runs and subjects compete for the cores."""

from pathlib import Path

from benchmarks import inputs
from benchmarks.measure import Command, Cost, bidslin, once, peer, show, summarised


def _command(bids: Path, out: Path, level: str, *more: object) -> Command:
    return bidslin(bids, out, level, "--confounds", "motion24", "-s", 6, *more)


def _written(out: Path) -> str:
    sizes = [path.stat().st_size for path in out.rglob("*") if path.is_file()]
    return f"{len(sizes)} files, {sum(sizes) / 1e6:.0f} MB"


def _compare(title: str, ours: Cost, theirs: Cost, out: Path) -> None:
    clock, cpu = theirs.seconds / ours.seconds, theirs.cpu_seconds / ours.cpu_seconds
    show(title, ours, f"| {clock:.1f} x by the clock, {cpu:.1f} x by CPU | {_written(out)}")


def whole_study(data: Path) -> None:
    """4 subjects x 2 runs of 97 x 115 x 97 x 240, with four conditions and the default contrasts."""
    out = data / "out"
    bids = inputs.simulated(data / "study", subjects=4, runs=2, volumes=240, voxel_size=2.0, conditions=4)
    # The machine's speed drifts, so bidslin is timed just before and just after nilearn.
    command = _command(bids, out, "participant", "--no-report")
    watched, before = once(command, out, memory=True), once(command, out)
    subjects = once(peer("study_subjects", bids, out), out)
    show("nilearn, subjects", subjects, "|", _written(out))
    group = once(peer("study_group", bids, out))
    both = Cost(subjects.seconds + group.seconds, cpu_seconds=subjects.cpu_seconds + group.cpu_seconds)
    show("nilearn, subjects and group", both, "|", _written(out))
    ours = summarised(watched, [before, once(command, out), once(command, out)])
    _compare("bidslin participant", ours, subjects, out)
    _compare("bidslin group", once(_command(bids, out, "group", "--no-report"), out), both, out)
    minimal = _command(bids, out, "group", "--no-report", "--outputs", "minimal")
    _compare("bidslin group --outputs minimal", once(minimal, out), both, out)
    _compare("bidslin group, with its five reports", once(_command(bids, out, "group"), out), both, out)
