"""The group level of the linearity analysis."""

from collections.abc import Sequence
from pathlib import Path

from bidslin.analyses.linearity.significance import MATCH_CHECK, linearity_tests
from bidslin.analyses.linearity.voxels import mean_curves, read_voxels, snr_rows, summary_rows
from bidslin.dataset.entities import stem
from bidslin.derivatives.atomic import columns_of
from bidslin.derivatives.records import Record, finished_record
from bidslin.derivatives.results import Output, Result
from bidslin.errors import InputError, listing
from bidslin.images.series import Budget
from bidslin.report.methods.words import counted
from bidslin.steps.first_level.loading import notes_for
from bidslin.tasks.higher_level import Pooling

_METHODS = (
    "Dice and contrast indices of {} were tested over their pooled voxels, and again with the subject "
    "as the unit; p-values were corrected by Holm's method within each unit (Holm 1979). "
    "Voxels were also split at the median signal-to-noise ratio of each kind."
)
_MATCHED_METHODS = (
    " Kinds were compared in the low half of the kind with the higher ratio and the high half of the other; "
    "the test of whether these halves matched was not corrected."
)


def _check_one_each(records: Sequence[Record]) -> None:
    """Refuse a subject's results in several spaces, which would count the same data more than once."""
    by_subject: dict[str | None, list[str]] = {}
    for record in records:
        by_subject.setdefault(record.subject, []).append(stem(record["Entities"]))
    for subject, names in by_subject.items():
        if len(names) > 1:
            raise InputError(
                f"sub-{subject} has results in several spaces ({listing(names)}), and the group can count "
                "it only once. Name one space and resolution in the model's Input."
            )


def pool(task: Pooling, budget: Budget, out_dir: Path) -> Result:
    """Test the subjects' Dice and contrast indices together, and average their response curves."""
    notes = notes_for(task)
    finished = [finished_record(out_dir, *need) for need in task.needs.items()]
    _check_one_each(finished)
    records = []
    for record in finished:
        if record.contrasts:
            records.append(record)
        else:
            subject_notes = notes.about(f"sub-{record.subject}")
            subject_notes.skip("has no selected voxel, and is not in the group's tests")
    if not records:
        raise InputError(
            "no voxel of any subject passes the localizer. Check its events, raise --localizer-q, "
            "or lower --localizer-extent."
        )
    pairs = read_voxels(records)
    notes.tell(
        "neighbouring voxels are not independent, so tests over voxels overstate the evidence; "
        "see those over subjects"
    )
    # Subjects with fewer predictions have a laxer chance level, and the laxest keeps the test valid.
    rates = [record["Facts"].get("ChanceRate", record["Facts"]["ChanceAlpha"]) for record in records]
    tests = linearity_tests(pairs, max(rates))
    checks = [row for row in tests if row["question"] == MATCH_CHECK and row["unit"] == "voxel"]
    for row in checks:
        if row["p"] < 0.05:
            notes.tell(
                f"the halves still differ in SNR ({row['comparison']}: {row['estimate']:.3g}), "
                "so their comparison does not rule out an effect of SNR"
            )
    tables = {
        "tests": columns_of(tests),
        "summary": columns_of(summary_rows(pairs)),
        "subjects": columns_of(summary_rows(pairs, by_subject=True)),
        "responses": columns_of(mean_curves(records)),
        "snr": columns_of(snr_rows(pairs)),
    }
    facts = {
        "Methods": [_METHODS.format(counted(len(records), "subject")) + (_MATCHED_METHODS if checks else "")],
        "Subjects": [record.subject for record in records],
    }
    return Result(task, None, [Output(tables=dict(tables))], facts, notes=notes.all())
