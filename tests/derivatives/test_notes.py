"""The tables of notes hold each note's topic, and keep the notes of a model's analyses apart."""

import pytest

from bidslin.derivatives import names
from bidslin.derivatives.folder import notes_on, read_notes, write_logs
from bidslin.notes import Note
from bidslin.report.methods.data import left_out
from bidslin.settings import Settings
from bidslin.tasks.task import Task

MOVED = Note("skipped", "sub-01_task-x_run-2", "any words", "01", "left out", "too much motion")
ABSENT = Note("skipped", "sub-01_task-x_run-1", "other words", "01", "inestimable")
BRAIN, REGIONS = {"task": "x"}, {"task": "x", "atlas": "two"}


@pytest.fixture
def save(tmp_path):
    def write(entities, *notes):
        settings = Settings(bids_dir=tmp_path, out_dir=tmp_path, level="run")
        task = Task(model="m", node="run", level="run", entities={"sub": "01", **entities})
        write_logs(settings, "m", {}, ["sub-01"], notes, [task])

    return write


def test_the_methods_text_follows_topics_and_not_messages(save, tmp_path):
    unrelated = Note("skipped", "sub-01", "excluded by --exclude", "01")
    save(BRAIN, MOVED, unrelated)
    assert read_notes(tmp_path, "sub-01") == [MOVED, unrelated]
    assert list(left_out([MOVED, unrelated])) == ["Left out: sub-01_task-x_run-2 (too much motion)."]


def test_a_call_replaces_only_the_notes_on_its_own_data(save, tmp_path):
    def notes_of(entities):
        return notes_on(tmp_path, "sub-01", "m", {names.data_label(entities)})

    save(BRAIN, MOVED)
    save(REGIONS, ABSENT)
    assert (notes_of(BRAIN), notes_of(REGIONS)) == ([MOVED], [ABSENT])
    save(BRAIN)
    assert (notes_of(BRAIN), notes_of(REGIONS)) == ([], [ABSENT])
