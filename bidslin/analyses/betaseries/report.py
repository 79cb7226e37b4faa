"""The beta series' part of a report."""

from collections.abc import Iterator, Sequence

from bidslin.derivatives.records import Record
from bidslin.errors import listing
from bidslin.report.blocks import Section, Text


def sections(records: Sequence[Record], below: Sequence[Record], is_group: bool) -> Iterator[Section]:
    """A line for each run: its trials, the method, and the file of estimates."""
    for record in records:
        if trials := record.table("trials"):
            conditions = listing(dict.fromkeys(trials["trial_type"]))
            method = record.metadata()["BetaseriesMethod"].upper()
            image = record.maps()["effect"][0]
            text = f"{len(trials['onset'])} trials of {conditions}, by {method}: {image.name}"
            yield Section("Single trials", [Text(text)])
