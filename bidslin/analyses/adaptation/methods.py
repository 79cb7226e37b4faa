"""The adaptation analysis's part of the methods text."""

from collections.abc import Iterator, Sequence

from bidslin.derivatives.records import Record
from bidslin.report.methods.words import span


def _cycle_words(cycle: int) -> str:
    if cycle > 0:
        return f"number {cycle}"
    return "the last" if cycle == -1 else f"number {-cycle} from the end"


def sentences(runs: Sequence[Record]) -> Iterator[str]:
    """Say which cycles were compared, and how they and the rest of the run were modelled."""
    facts = [run["Facts"] for run in runs]
    metadata = runs[0].metadata()
    first, last = map(_cycle_words, metadata["TestedCycles"])
    unit, shape = "block", "a response of their own"
    if metadata["CyclePeriod"]:
        unit = "cycle"
        shape = f"a sinusoid of {metadata['CyclePeriod']:g} s with each {facts[0]['Element']}'s own phase"
    compared = "cycles" if unit == "cycle" else "blocks of each condition"
    yield (
        f"To test for adaptation (Li et al. 2011), two {compared}, "
        f"{first} ('first') and {last} ('last'), were each given {shape}."
    )
    if starts := [start for run in runs if (start := run.metadata().get("CycleStart")) is not None]:
        yield f"The first cycle began at {span(starts)} s."
    columns = {name for fit in facts for name in fit["Roles"]}
    if any(name.endswith("_others") for name in columns):
        has_change = any(name.endswith("_change") for name in columns)
        yield f"The other {unit}s shared one response{', and a linear change in it' if has_change else ''}."
    untested = [name for fit in facts for name in fit.get("UntestedResponses", ())]
    if any(not name.endswith("_cut") for name in untested):
        yield "The block before a tested one also had its own response, which was not tested."
    if any(name.endswith("_cut") for name in untested):
        yield f"A {unit} that was cut off by the run's start or end was modelled, but not tested."
    drift = "an intercept and a linear drift"
    periods = [1 / fit["HighPassHz"] for fit in facts if fit["HighPassHz"]]
    if periods and any(name.startswith("drift") for name in columns):
        drift += (
            f", with discrete cosines for a high-pass cut-off of {span(periods)} s where it was long enough"
        )
    yield f"Each tested cycle, and each stretch of the run beside them, had {drift}."
    if facts[0]["Estimator"]["Scaling"] != "none":
        size = (
            "the sinusoid's amplitude" if unit == "cycle" else "the peak response to a block of median length"
        )
        yield f"Percent signal change is {size}."
