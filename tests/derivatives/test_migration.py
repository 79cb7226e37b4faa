"""What older folders hold only as sentences is read back as data."""

import json
import tarfile
from pathlib import Path

import pytest

from bidslin.derivatives.folder import read_notes
from bidslin.derivatives.migration import upgrade_record, upgraded_sidecar
from bidslin.report.methods import lineage, methods_text

RELEASED = Path(__file__).parents[1] / "released"
OLD_SKIPS = {
    "excluded by --exclude": ("left out", "excluded on request"),
    "mean framewise displacement is 9.00 mm, above --max-mean-fd 0.5": (
        "left out",
        "mean framewise displacement above 0.5 mm",
    ),
    "left out of node 'dataset': a value is missing (age)": (
        "left out",
        "from node 'dataset' only: a value is missing (age)",
    ),
    "contrast 'd' needs 'b', which is absent here": ("inestimable", ""),
    "no --contrast applies to task y": ("", ""),
}


def test_the_methods_text_of_every_format_2_folder_is_made_again_word_for_word(tmp_path):
    with tarfile.open(RELEASED / "format-2.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    for study in json.loads((RELEASED / "format-2.json").read_text())["calls"]:
        out = tmp_path / study / "out"
        saved = sorted(out.glob("logs/*_methods.txt"))
        assert saved, study
        for path in saved:
            paragraphs, references = methods_text(lineage(out, path.name.removesuffix("_methods.txt")))
            # The first sentence names the version.
            before, now = (
                text.partition("(model")[2]
                for text in (path.read_text(), "\n\n".join([*paragraphs, "References", *references]) + "\n")
            )
            assert now == before != ""


def test_an_older_table_of_notes_gets_its_topics(tmp_path):
    rows = ["kind\tsubject\twhere\tmessage", *(f"skipped\t01\tsub-01\t{message}" for message in OLD_SKIPS)]
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs/sub-01_model-x_notes.tsv").write_text("\n".join(rows) + "\n")
    assert {note.message: (note.topic, note.reason) for note in read_notes(tmp_path, "sub-01")} == OLD_SKIPS


@pytest.mark.parametrize(
    ("words", "measure", "is_per_unit"),
    [
        ("the peak response to one isolated event of 6 s", "peak", False),
        (
            "the estimated response to one isolated event of 2 s, per unit of the modulator",
            "time course",
            True,
        ),
    ],
)
def test_an_older_sidecar_says_what_its_percent_change_measures(words, measure, is_per_unit):
    sidecar = upgraded_sidecar({"PercentChangeOf": words})
    assert (sidecar["PercentChangeMeasure"], "PercentChangePerUnit" in sidecar) == (measure, is_per_unit)


def test_an_older_group_record_gets_its_comparisons_and_reference_levels():
    description = (
        "Tests 0.5 times arm p minus arm c. The reference is arm c and site New York. "
        "Percent change is divided by 1.5, the sum of the positive weights."
    )
    facts = {"Inputs": []}
    upgrade_record(
        {"Outputs": {"d": {"Metadata": {"Description": description}}}, "Facts": facts, "Notes": []}
    )
    assert facts["Comparisons"] == {"d": {"Words": "0.5 times arm p minus arm c", "PercentDivisor": 1.5}}
    assert facts["ReferenceLevels"] == {"arm": "c", "site": "New York"}
