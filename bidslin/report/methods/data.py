"""The methods text on the data: what was fitted and left out, in which space, and how it was prepared."""

from collections.abc import Iterator, Sequence

from bidslin.derivatives.records import Record
from bidslin.notes import Note
from bidslin.realign.records import GENERATOR
from bidslin.report.methods.words import counted, joined, span

_SCALING = {
    "voxel": "Each time series was scaled to percent of its own mean in the run.",
    "grand": "Data were scaled to percent of the brain's mean in each run.",
    "none": "Data were not scaled.",
}
_MASKS = {
    "derivatives": "the brain mask from preprocessing",
    "computed": "a brain mask computed from the first volumes",
    "none": "all of the data, without a mask",
}


def left_out(notes: Sequence[Note]) -> Iterator[str]:
    """Name the runs and subjects that an analysis passed over."""
    by_reason: dict[str, list[str]] = {}
    for note in notes:
        if note.topic == "left out":
            by_reason.setdefault(note.reason, []).append(note.where)
    if by_reason:
        parts = [f"{joined(places, 10)} ({reason})" for reason, places in by_reason.items()]
        yield f"Left out: {'; '.join(parts)}."
    if any(note.topic == "inestimable" for note in notes):
        yield "Contrasts or events that could not be estimated were left out, as the notes list."


def _sample(records: Sequence[Record]) -> str:
    runs_by_subject: dict[str | None, set[str]] = {}
    volumes: list[int] = []
    for record in records:
        facts = record["Facts"]
        runs_by_subject.setdefault(record.subject, set()).update(facts["Runs"])
        volumes += facts.get("RunVolumes") or [round(facts["Volumes"] / len(facts["Runs"]))]
    n_runs = [len(runs) for runs in runs_by_subject.values()]
    repetition_times = span(record["Facts"]["Estimator"]["RepetitionTime"] for record in records)
    sentence = (
        f"A general linear model was fitted to {counted(sum(n_runs), 'run')} of "
        f"{counted(volumes, 'volume')} (TR {repetition_times} s) from {counted(len(n_runs), 'subject')}"
    )
    if len(n_runs) > 1:
        sentence += f" ({counted(n_runs, 'run')} each)"
    if any(len(record["Facts"]["Runs"]) > 1 for record in records):
        sentence += ", with a subject's runs in one design and confounds and drift separate for each run"
    elif sum(n_runs) > len(n_runs):
        sentence += ", run by run"
    return f"{sentence}."


def _extent(records: Sequence[Record]) -> Iterator[str]:
    facts = [record["Facts"] for record in records]
    space = records[0]["Entities"].get("space")
    sentence = f"Data were in {space} space" if space else "Data were in the images' own space"
    if sizes := [fit["VoxelSize"] for fit in facts if fit.get("VoxelSize")]:
        sides = [span(round(side, 3) for side in axis) for axis in zip(*sizes)]
        sentence += (
            f", with voxels of {' x '.join(f'({side})' if ' ' in side else side for side in sides)} mm"
        )
    yield f"{sentence}."
    masks = []
    for fit in facts:
        masks += [f"the mask {name}" for name in fit.get("MaskFiles", ())]
        kind = fit.get("Mask", "computed" if fit["ComputedMask"] else "")
        if kind in _MASKS:
            masks.append(_MASKS[kind])
    element = facts[0]["Element"]
    size = counted([fit["Features"] for fit in facts], element)
    yield f"The analysis covered {joined(masks, 3, 'or')} ({size})." if masks else f"It covered {size}."


def data_sentences(records: Sequence[Record]) -> Iterator[str]:
    """Describe the runs of one node's first-level fits, up to their scaling."""
    facts = [record["Facts"] for record in records]
    estimators = [fit["Estimator"] for fit in facts]
    if software := [name for fit in facts for name in fit.get("Preprocessing", ())]:
        # bidslin's own realignment has been described in full.
        if others := [name for name in software if not name.startswith(GENERATOR)]:
            yield f"Images had been preprocessed with {joined(others)}."
    elif any("Preprocessing" in fit for fit in facts):
        yield "The dataset names no preprocessing, and bidslin did no motion correction or normalisation."
    yield _sample(records)
    dropped = [estimator["DummyScans"] for estimator in estimators]
    if any(dropped):
        yield f"Before that, {counted(dropped, 'volume')} had been dropped from the start of each run."
    yield from _extent(records)
    widths = [estimator["SmoothingFWHM"] for estimator in estimators]
    if any(widths):
        where = "within the mask" if facts[0]["Element"] in ("voxel", "region") else "along the surface"
        yield f"Images were smoothed {where} by a Gaussian of {span(widths)} mm FWHM."
    else:
        yield "No spatial smoothing was added."
    if "Aggregate" in estimators[0]:
        summary = "mean" if estimators[0]["Aggregate"] == "mean" else "first principal component"
        atlas = records[0]["Entities"].get("atlas", "")
        yield f"Each region of the atlas '{atlas}' was represented by the {summary} of its time series."
    yield _SCALING[estimators[0]["Scaling"]]
