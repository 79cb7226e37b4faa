"""The files that describe an output folder as a whole, and its logs."""

import csv
import os
import time
from collections.abc import Iterable, Sequence, Set
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_args

from bidslin import __version__
from bidslin.dataset.text import read_json
from bidslin.derivatives import FORMAT_VERSION, names
from bidslin.derivatives.atomic import json_text, partial_files, read_saved_table, table_text, write_text
from bidslin.derivatives.migration import topic_and_reason
from bidslin.derivatives.ownership import model_path
from bidslin.derivatives.reruns.calls import keep_format_1_calls, save_as_latest, write_call
from bidslin.errors import InputError
from bidslin.notes import Kind, Note
from bidslin.scopes import subject_of
from bidslin.settings import Settings
from bidslin.settings.saved import Options
from bidslin.tasks.call import Call
from bidslin.tasks.task import Task

_README = """Results of bidslin: hierarchical linear models of task fMRI.

model-*_smdl.json   The model as it ran. Passing it to --model gives the same results.
node-*/             Each node's statistical maps and tables, with JSON sidecars.
*.html              A report for each subject, and for the group.
figures/            The reports' figures, as files for print.
logs/               Settings, methods text, what was skipped and why, and the
                    records by which bidslin knows which results are current.
logs/superseded/    Results that later calls replaced. Asking for the same options
                    again brings them back. This folder is yours to delete.

Statistical maps are not yet in the BIDS schema, so .bidsignore lists them.
"""
_SECONDS_TO_WRITE = 60
_NOTE_COLUMNS = ("kind", "subject", "where", "message", "topic", "reason")
# A note, with the `names.data_label`s of the call that made it. Without any, it holds for all the data.
_SavedNote = tuple[Note, list[str]]


def check_out_dir(out_dir: Path, inputs: Iterable[Path]) -> None:
    """Refuse an OUT_DIR that is an input, is not writable, or holds another dataset or format."""
    if any(out_dir.resolve() == path.resolve() for path in inputs):
        raise InputError(
            f"{out_dir}: is an input too. Choose a folder of its own, such as derivatives/bidslin."
        )
    nearest = next(folder for folder in (out_dir, *out_dir.parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(
            f"{out_dir}: cannot be written. Choose a writable folder, and in a container mount it so."
        )
    if not (out_dir / names.DESCRIPTION).exists():
        return
    description = read_json(out_dir / names.DESCRIPTION)
    if "FormatVersion" not in description or "bidslin" not in str(description.get("GeneratedBy")):
        raise InputError(
            f"{out_dir}: holds another dataset ({description.get('Name')}). Choose a folder of its own."
        )
    if not isinstance(description["FormatVersion"], int) or description["FormatVersion"] > FORMAT_VERSION:
        raise InputError(f"{out_dir}: was written by a newer bidslin. Upgrade, or choose another OUT_DIR.")


def ignore_figures(out_dir: Path) -> None:
    """Bring up to date the list that a version without figures wrote. One that the user edited is theirs."""
    bidsignore = out_dir / ".bidsignore"
    earlier = [pattern for pattern in names.IGNORED if pattern != names.FIGURES.name]
    if bidsignore.is_file() and bidsignore.read_text("utf-8", "replace").splitlines() == earlier:
        write_text(bidsignore, "\n".join(names.IGNORED) + "\n")


def describe(out_dir: Path) -> None:
    """Write the files that describe the folder as a whole, which also upgrades it to this format."""
    keep_format_1_calls(out_dir)
    provenance = {
        "GeneratedBy": [{"Name": "bidslin", "Version": __version__}],
        "FormatVersion": FORMAT_VERSION,
    }
    description = {"Name": "bidslin results", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    # Authors, a licence or notes that the user has added since are theirs to keep.
    existing = read_json(out_dir / names.DESCRIPTION) if (out_dir / names.DESCRIPTION).exists() else {}
    write_text(out_dir / names.DESCRIPTION, json_text(description | existing | provenance))
    for name, text in (("README", _README), (".bidsignore", "\n".join(names.IGNORED) + "\n")):
        if not (out_dir / name).exists():
            write_text(out_dir / name, text)
    ignore_figures(out_dir)
    for leftover in (*partial_files(out_dir), *partial_files(out_dir / names.LOGS)):
        with suppress(FileNotFoundError):  # a younger one may belong to another job
            if time.time() - leftover.stat().st_mtime > _SECONDS_TO_WRITE:
                leftover.unlink()


def save_call(out_dir: Path, call: Call) -> None:
    """Save the model as it runs. The one that it replaces stays in its own call's file."""
    write_call(out_dir, call)
    path = model_path(out_dir, call)
    write_text(path, json_text(call.model))
    save_as_latest(out_dir, call, path.relative_to(out_dir))


def _read_table_of_notes(path: Path) -> list[_SavedNote]:
    """A damaged table is passed over: the next call writes it again."""
    saved = []
    with suppress(OSError, ValueError, LookupError, csv.Error):
        table = read_saved_table(path)
        for cells in zip(*table.values()):
            row: dict[str, Any] = dict(zip(table, cells))
            if "topic" not in row:
                row["topic"], row["reason"] = topic_and_reason(row["kind"], row["message"])
            if row["subject"] == "n/a":
                row["subject"] = None
            if row["kind"] in get_args(Kind):
                note = Note(**{column: row[column] for column in _NOTE_COLUMNS})
                saved.append((note, row.get("data", "").split()))
    return saved


def _write_table_of_notes(path: Path, notes: Iterable[Note], data: Set[str]) -> None:
    """Replace the notes on these `data`. Those of the model's analyses of other data stay."""
    labels = sorted(data)
    saved = [(note, labels) for note in notes]
    for note, other_labels in _read_table_of_notes(path) if data else ():
        if other_labels and data.isdisjoint(other_labels):
            saved.append((note, other_labels))
    saved.sort(key=lambda entry: entry[1])
    table = {column: [getattr(note, column) for note, _ in saved] for column in _NOTE_COLUMNS}
    table["data"] = [" ".join(its_labels) for _, its_labels in saved]
    write_text(path, table_text(table))


def write_logs(
    settings: Settings,
    model: str,
    options: Options,
    scopes: Sequence[str],
    notes: Sequence[Note],
    tasks: Iterable[Task] = (),
) -> None:
    """Write each scope's settings, and its table of the notes on a model's `tasks`.

    A subject's table has its own notes and the general ones; a group's has all.
    """
    by_subject: dict[str | None, list[Note]] = {}
    for note in dict.fromkeys(notes):
        by_subject.setdefault(note.subject, []).append(note)
    general = [note for note in by_subject.get(None, []) if not note.where]
    data = {names.data_label(task.entities) for task in tasks if task.model == model} - {""}
    logged = asdict(settings) | options | {"version": __version__}
    for name in ("model_content", "inherited", "own_options", "known_conditions"):
        del logged[name]
    for scope in scopes:
        subject = subject_of(scope)
        listed = [*general, *by_subject.get(subject, [])] if subject else dict.fromkeys(notes)
        _write_table_of_notes(settings.out_dir / names.log(scope, "notes.tsv", model), listed, data)
        path = settings.out_dir / names.log(scope, "settings.json", model)
        # A subject's log says how it is fitted for everyone, which a named analysis does not decide.
        if not (subject and settings.group_name and path.exists()):
            chosen = {"participant_label": [subject]} if subject and settings.participant_label else {}
            write_text(path, json_text(logged | chosen))


def read_notes(out_dir: Path, scope: str) -> list[Note]:
    """All of a scope's saved notes."""
    notes = [note for path in names.notes(out_dir, scope) for note, _ in _read_table_of_notes(path)]
    return list(dict.fromkeys(notes))


def notes_on(out_dir: Path, scope: str, model: str, data: Set[str]) -> list[Note]:
    """A scope's saved notes on one model's analysis of these `data`, which are `names.data_label`s."""
    saved = _read_table_of_notes(out_dir / names.log(scope, "notes.tsv", model))
    return [note for note, labels in saved if not labels or not data.isdisjoint(labels)]
