"""The methods text on realignment."""

from collections.abc import Iterator, Sequence

from bidslin.dataset.entities import parse_entities
from bidslin.derivatives.records import Record
from bidslin.realign.records import realigned_sidecars
from bidslin.report.methods.words import joined, span


def realignment_sentences(records: Sequence[Record]) -> Iterator[str]:
    """Say what bidslin did to the raw images behind these results, if anything."""
    sidecars = list(realigned_sidecars(records).values())
    if not sidecars:
        return
    runs = [sidecar["Realignment"] for sidecar in sidecars]

    def share(count: int) -> str:
        return "" if count == len(runs) else f" (in {count} of {len(runs)} runs)"

    tasks = [parse_entities(run["Reference"]).get("task", "") for run in runs]
    yield (
        "Each raw volume was aligned by a rigid motion to one reference for each subject, made from the "
        f"first run of task {joined(tasks, 3, 'or')}, and was resampled once in space."
    )
    starts = [sidecar["StartTime"] for sidecar in sidecars if sidecar.get("SliceTimingCorrected")]
    if starts:
        yield f"Slice timing was corrected to {span(starts)} s after each volume's start{share(len(starts))}."
    else:
        yield "No slice-timing correction was added."
    if n_registered := sum(bool(run["T1w"]) for run in runs):
        yield f"The reference was registered rigidly to the subject's T1w image{share(n_registered)}."
    yield "Images were neither corrected for distortion nor normalised to a template."
