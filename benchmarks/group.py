"""The third level, from maps at 2 mm."""

from pathlib import Path

from benchmarks import inputs
from benchmarks.measure import Command, bidslin, measure, once, peer, show

_DESIGN = ("--group-formula", "1 + group + age", "--group-contrast", "patients=patient - control")


def _from_maps(maps: Path, out: Path, *more: object) -> Command:
    return bidslin(maps, out, "group", "--from-maps", maps, "--no-report", *more)


def mixed_effects(data: Path) -> None:
    out, maps = data / "out", inputs.group_maps(data, 100)
    show("100 subjects: nilearn, OLS", measure(peer("second_level", maps, out), out))
    show("100 subjects: bidslin, mixed effects", measure(_from_maps(maps, out, *_DESIGN), out))
    show(
        "1,000 subjects: bidslin, mixed effects",
        measure(_from_maps(inputs.group_maps(data, 1000), out, *_DESIGN), out, repeats=1),
    )


def biobank(data: Path) -> None:
    """Large groups within --mem-gb 2, with their report. 10,000 subjects need 19 GB of scratch disk.

    Distinct maps would take as much again, so those of 100 subjects are linked under many names. The
    system's file cache therefore holds them all, and the time of reading a real study from disk comes on top.
    """
    out, costs = data / "out", []
    for count in (1000, 10_000):
        maps = inputs.linked_maps(data, count)
        command = bidslin(maps, out, "group", "--from-maps", maps, "--mem-gb", 2, *_DESIGN)
        costs.append(once(command, out, memory=True))
        show(f"{count:,} subjects", costs[-1], f"| {costs[-1].seconds / costs[0].seconds:.1f} x")


def repeated_measures(data: Path) -> None:
    out = data / "out"
    one = measure(_from_maps(inputs.group_maps(data, 100), out, *_DESIGN), out)
    show("100 subjects, one visit", one)
    for formula, *contrast in (
        ["0 + session + (1 | subject)"],
        ["group * session + age + (1 | subject)", "--group-contrast", "treatment=effect(group:session)"],
    ):
        command = _from_maps(inputs.group_maps(data, 100, 3), out, "--group-formula", formula, *contrast)
        three = measure(command, out, repeats=1)
        show(f"three visits: {formula}", three, f"| {three.seconds / one.seconds:.1f} x")


def tfce(data: Path) -> None:
    out, maps, few, more = data / "out", inputs.group_maps(data, 30), 10, 40
    first, second = (once(peer("tfce", maps, count)).seconds for count in (few, more))
    theirs = first + (second - first) / (more - few) * (1000 - few)
    ours = measure(_from_maps(maps, out, "--correction", "tfce", "--n-permutations", 1000), out, repeats=1)
    show(f"nilearn, 1,000 permutations (from {few} and {more})", f"{theirs:.0f} s")
    show("bidslin, 1,000 permutations", ours, f"| {theirs / ours.seconds:.0f} x faster")
