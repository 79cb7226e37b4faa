"""Results that were replaced: moving them to logs/superseded, finding them there, and bringing them back.

Each folder there is laid out like OUT_DIR. Maps and tables get the ending `.stale`, so that no search for
results finds them by mistake. A result is linked to its new place before it leaves the old one, so that it is
whole in one of them whenever the process is killed.
"""

import os
import shutil
import time
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bidslin.derivatives import names
from bidslin.derivatives.atomic import json_text, read_saved_json, remove_partial, write_file, write_text
from bidslin.derivatives.figures import remove_figures, unedited_figures
from bidslin.derivatives.ownership import report_path
from bidslin.derivatives.records import Record, load_record, save_record
from bidslin.derivatives.reruns.calls import call_of, write_call
from bidslin.derivatives.reruns.minimal import holds_enough
from bidslin.tasks.task import Task

STALE = ".stale"


def _link(source: Path, target: Path) -> None:
    """Make a hard link, or a copy where the file system has none."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:
        with open(source, "rb") as original:
            write_file(target, lambda stream: shutil.copyfileobj(original, stream))


def _remove_empty_folders(paths: Iterable[Path], top: Path) -> None:
    for folder in {path.parent for path in paths}:
        with suppress(OSError):
            while folder != top:
                folder.rmdir()
                folder = folder.parent


def remove(record: Record) -> None:
    """Delete a result that is unfinished or has a copy elsewhere.

    The record goes last, as it lists the rest.
    """
    for path in [*record.files, *record.leftovers]:
        path.unlink(missing_ok=True)
        if not record["Complete"]:
            remove_partial(path.parent, path.name)
    record.path.unlink(missing_ok=True)


class Archive:
    """One dated folder of logs/superseded. It is made when something is first put there."""

    def __init__(self, out_dir: Path, name: str = "") -> None:
        self._out_dir = out_dir
        # A few random characters keep simultaneous jobs apart.
        name = name or f"{time.strftime('%Y-%m-%d_%H%M%S')}_{uuid.uuid4().hex[:4]}"
        self.folder = out_dir / names.SUPERSEDED / name

    def _describe(self, record: Record) -> None:
        """Save the model and the options that made this result."""
        if (call := call_of(record)) is None:
            return
        write_call(self.folder, call)
        path = self.folder / names.model(call.name, call.group_name)
        if read_saved_json(path) not in (None, call.model):
            path = path.with_name(path.name.replace("_smdl", f"_desc-{call.id}_smdl"))
        write_text(path, json_text(call.model))
        settings = self.folder / names.log(record.scope, "settings.json", call.name)
        if not settings.exists():
            write_text(settings, json_text({"bids_dir": call.bids_dir, **call.options}))

    def take(self, record: Record) -> None:
        """Move one result here, with its record and the call that made it."""
        kept = replace(record, out_dir=self.folder, ending=STALE)
        self._describe(record)
        for source, target in zip(record.files, kept.files):
            if source.exists():
                _link(source, target)
        save_record(kept)
        remove(record)

    def take_file(self, path: Path, ending: str = STALE) -> None:
        """Move a file that belongs to no record."""
        target = self.folder / f"{path.relative_to(self._out_dir)}{ending}"
        while os.path.lexists(target):
            target = target.with_name(f"{target.name}~")
        target.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            shutil.move(path, target)

    def take_all(self, records: Sequence[Record]) -> None:
        """Move results here, with the report, figures, methods text and notes that describe them.

        `records` are in order of level.
        """
        for scope in dict.fromkeys(record.scope for record in records):
            for path in descriptions(self._out_dir, scope):
                if path.suffix == ".tsv":  # the notes also hold for what stays
                    write_text(self.folder / path.relative_to(self._out_dir), path.read_text("utf-8"))
                else:
                    self.take_file(path, ending="")
            remove_figures(self._out_dir, scope)
        for record in reversed(records):
            self.take(record)


def descriptions(out_dir: Path, scope: str) -> list[Path]:
    """Those of a scope's report, figures, methods text and tables of notes that exist."""
    paths = [
        report_path(out_dir, scope),
        *unedited_figures(out_dir, scope),
        out_dir / names.log(scope, "methods.txt"),
        out_dir / names.log(scope, "methods.bib"),
        *names.notes(out_dir, scope),
    ]
    return [path for path in paths if path.exists()]


def size_of(out_dir: Path, records: Sequence[Record]) -> int:
    """The bytes that `Archive.take_all` would move."""
    paths = [path for record in records for path in record.files]
    for scope in {record.scope for record in records}:
        paths += descriptions(out_dir, scope)
    return sum(path.stat().st_size for path in paths if path.exists())


def find_superseded(out_dir: Path, tasks: Sequence[Task]) -> dict[str, Record]:
    """For each task's key, an undamaged earlier result with its fingerprint and maps, if there is one."""
    by_scope: dict[str, list[Task]] = {}
    for task in tasks:
        by_scope.setdefault(task.scope, []).append(task)
    records: dict[str, Record] = {}
    for held in sorted((out_dir / names.SUPERSEDED).glob(f"*/{names.RECORDS}/*"), reverse=True):
        for task in by_scope.get(held.name, ()):
            if task.key in records:
                continue
            record = load_record(held.parents[2], task.key, ending=STALE)
            is_same = record is not None and record["Fingerprint"] == task.fingerprint
            if (
                record
                and is_same
                and record.is_intact()
                and holds_enough(record, task)
                and record.has_names_of(task)
            ):
                records[task.key] = record
    return records


def restore(out_dir: Path, kept: Record) -> None:
    """Move a superseded result back. Its place must be free."""
    record = replace(kept, out_dir=out_dir, ending="")
    save_record(replace(record, content={**record.content, "Complete": False}))
    for source, target in zip(kept.files, record.files):
        _link(source, target)
    # Unlinking changes the files' state, so the record is saved once more after it.
    save_record(record)
    remove(kept)
    record.renew({})
    _remove_empty_folders([*kept.files, kept.path], kept.out_dir)


def tidy_folders(out_dir: Path, records: Sequence[Record]) -> None:
    """Remove the subjects' and nodes' folders that these records' files have left empty."""
    _remove_empty_folders([path for record in records for path in record.files], out_dir)
