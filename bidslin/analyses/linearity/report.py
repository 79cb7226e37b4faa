"""The linearity analysis: measured against predicted responses, and the spread of Dice and of the index."""

from collections.abc import Sequence
from typing import Any

from bidslin.analyses.linearity import figures
from bidslin.analyses.linearity.signals import RESPONDING_ALPHA
from bidslin.analyses.linearity.voxels import read_voxels, snr_rows, summary_rows, typical_voxel
from bidslin.dataset.entities import stem
from bidslin.derivatives.records import Record
from bidslin.report.blocks import Picture, Section, Table, Text, cell, saved_rows, table_of
from bidslin.report.figures.maps import Maps

_LINEAR = "In a linear system the dashed predictions meet the solid line."


def _table(rows: Sequence[dict[str, Any]], caption: str, without: str = "") -> Table:
    """A table whose headings have spaces for underscores, `without` one of its columns."""
    spaced = []
    for row in rows:
        spaced.append({key.replace("_", " "): value for key, value in row.items() if key != without})
    return table_of(spaced, caption)


def _localizer(record: Record) -> list[Picture]:
    """The localizer's r squared in the whole mask, and in the selected voxels."""
    maps = Maps(record)
    caption = "The share of the localizer's variance that its stimuli explain, before any threshold."
    everywhere = maps.read("localizerRSquare")
    pictures = [maps.magnitude(everywhere, "Localizer", "localizer r²", caption, "inferno", 1.0)]
    if record["Facts"]["Selected"]:
        selected = maps.read("localizerRSquare", shown=record.read("mask", maps.geometry) > 0)
        caption = f"{record['Facts']['Selected']} voxels pass the localizer."
        pictures.append(maps.magnitude(selected, "Selected voxels", "localizer r²", caption, "inferno", 1.0))
    return pictures


def _responding(subjects: Sequence[Record]) -> list[Text]:
    """How many voxels respond in the main experiment, in the subjects where that was checked."""
    checked = [subject["Facts"] for subject in subjects if "Responding" in subject["Facts"]]
    if not checked:
        return []
    responding = sum(facts["Responding"] for facts in checked)
    total = sum(facts["Selected"] for facts in checked)
    sentence = (
        f"In the main experiment, r² is above chance (p < {RESPONDING_ALPHA:g}) in {responding} of "
        f"{total} voxels ({100 * responding / total:.1f} %)."
    )
    return [Text(sentence)]


def _responses(record: Record) -> list[Picture]:
    """The mean responses with their predictions, and for a subject those of one voxel too."""
    rows = saved_rows(record.table("responses") or {}, ("kind", "source"))
    caption = f"Mean responses of the selected voxels. {_LINEAR}"
    if any(isinstance(row.get("sem"), float) for row in rows):
        caption += f" Bands are one standard error over {'voxels' if record.subject else 'subjects'}."
    pictures = figures.response_curves(rows, caption)
    if record.subject:
        place, rows = typical_voxel(record)
        where = ", ".join(f"{name} {cell(values[0])}" for name, values in place.items())
        caption = f"One voxel's responses: that with the median Dice ({where}). {_LINEAR}"
        pictures += figures.response_curves(rows, caption)
    return pictures


def linearity_section(record: Record, subjects: Sequence[Record]) -> Section:
    """The section for a subject's or the group's `record`, which stands for these `subjects`."""
    blocks: list[Any] = []
    if "localizerRSquare" in record.maps():
        blocks += _localizer(record)

    pairs = read_voxels([subject for subject in subjects if subject.contrasts])
    if pairs:
        blocks.insert(0, _table(summary_rows(pairs), "Dice is 1 and the index 0 in a linear system."))
        blocks += _responding(subjects)
        blocks += _responses(record)
        blocks.append(figures.dice_histograms(pairs))
        blocks.append(figures.index_histograms(pairs))
        blocks.append(figures.ratio_histograms(pairs))
        if not record.subject:
            blocks.append(figures.subject_histograms(pairs))
        by_snr: list[Any] = [_table(snr_rows(pairs), "The voxels below and above the median SNR.")]
        by_snr += figures.snr_split_histograms(pairs)
        by_snr += figures.matched_snr_histograms(pairs)
        blocks.append(Section("Does SNR explain the pattern?", by_snr))
    else:
        blocks.append(Text("No voxel was selected."))

    tests = saved_rows(record.table("tests") or {}, ("comparison",))
    if tests:
        for unit in ("subject", "voxel"):
            rows = [row for row in tests if row["unit"] == unit]
            table = _table(rows, "Corrected by Holm's method.", without="unit")
            blocks.append(Section(f"Tests with the {unit} as the unit", [table], unit == "subject"))
    return Section(f"Linearity: {stem(record['Entities'])}", blocks)


def sections(records: Sequence[Record], below: Sequence[Record], is_group: bool) -> list[Section]:
    """A section for each linearity result of the subject or group."""
    linearity_sections = []
    for record in records:
        keys = {record["Key"], *record["Needs"]}
        subjects = [member for member in below if member["Key"] in keys and member.subject]
        linearity_sections.append(linearity_section(record, subjects))
    return linearity_sections
