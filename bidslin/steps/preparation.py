"""From Settings to the tasks that are due, with the output folder made ready for them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from bidslin.derivatives import folder, names
from bidslin.derivatives.atomic import write_text
from bidslin.derivatives.figures import restore_figures
from bidslin.derivatives.ownership import report_head, report_path
from bidslin.derivatives.records import Record, load_record, read_records
from bidslin.derivatives.reruns import freshness
from bidslin.derivatives.reruns.changes import describe_changes, size_in_words
from bidslin.derivatives.reruns.collisions import clear_the_way
from bidslin.derivatives.reruns.freshness import Audit, Lane, lane_of
from bidslin.derivatives.reruns.locks import FolderLocks
from bidslin.derivatives.reruns.superseded import Archive, restore, tidy_folders
from bidslin.derivatives.results import Result
from bidslin.derivatives.writer import write_result
from bidslin.errors import Problems
from bidslin.images.checksums import using_checksums
from bidslin.notes import Note
from bidslin.planning.continuing import plan_call
from bidslin.report import state
from bidslin.report.links import moving_reports
from bidslin.scopes import scope_of
from bidslin.settings import Settings
from bidslin.steps.first_level.loading import refuse_demeaned
from bidslin.tasks.first_level import SeriesTask
from bidslin.tasks.plan import Plan
from bidslin.tasks.task import Task


def examine(settings: Settings) -> Plan:
    """Plan the call. Nothing is written."""
    problems = Problems()
    with problems.gather():
        inputs = [settings.bids_dir, *settings.derivatives]
        if settings.from_maps:
            inputs.append(settings.from_maps)
        folder.check_out_dir(settings.out_dir, inputs)
    with problems.gather(), using_checksums(settings.out_dir / names.CHECKSUMS) as checksums:
        plan = plan_call(settings)
        plan.checksums = checksums.new
        names.check_names(plan.tasks)
    problems.check()
    return plan


def refuse_unfittable(tasks: Sequence[Task]) -> None:
    """Refuse, all at once, the tasks whose images are already demeaned."""
    problems = Problems()
    for task in tasks:
        if isinstance(task, SeriesTask):
            with problems.gather():
                refuse_demeaned(task)
    problems.check()


def _supersede(out_dir: Path, leaving: Sequence[Record], archive: Archive) -> None:
    with moving_reports(out_dir, {record.scope for record in leaving}):
        archive.take_all(leaving)


def _bring_back(out_dir: Path, returning: Sequence[Record], archive: Archive) -> None:
    for record in returning:
        clear_the_way(out_dir, record["Key"], replace(record, out_dir=out_dir, ending="").files, archive)
        restore(out_dir, record)


def _bring_back_reports(out_dir: Path, returned: Sequence[Record]) -> None:
    """Restore the superseded reports that show just what the folder now holds, with their figures."""
    for source, scope in {(record.out_dir, record.scope) for record in returned}:
        target = report_path(out_dir, scope)
        if target.exists():
            continue
        for page in source.glob(f"{scope}*.html"):
            is_current = state.fingerprint(out_dir, scope).encode() in report_head(page)
            if is_current and restore_figures(source, out_dir, scope):
                page.replace(target)


def _prepare(settings: Settings, plan: Plan, audit: Audit, archive: Archive) -> None:
    out_dir = settings.out_dir
    folder.describe(out_dir)
    _supersede(out_dir, audit.leaving, archive)
    _bring_back(out_dir, audit.returning, archive)
    planned = {task.key: task for task in plan.tasks}
    tidy_folders(out_dir, [record for record in audit.leaving if record["Key"] not in planned])
    for record in audit.current:
        record.renew(planned[record["Key"]].facts())
    for returned in audit.returning:
        if restored := load_record(out_dir, returned["Key"]):
            restored.renew(planned[returned["Key"]].facts())
    for call in plan.calls:
        folder.save_call(out_dir, call)
    for file_state, checksum in plan.checksums.items():
        write_text(out_dir / names.CHECKSUMS / file_state, checksum)
    record_notes(settings, plan)
    with moving_reports(out_dir, {record.scope for record in audit.returning}):
        _bring_back_reports(out_dir, audit.returning)


def _size(folder: Path) -> int:
    return sum(path.lstat().st_size for path in folder.rglob("*") if not path.is_dir())


@contextmanager
def prepared(settings: Settings, plan: Plan, tell: Callable[[str], None]) -> Iterator[Audit]:
    """Make OUT_DIR ready, and yield what is to be done. Other calls on the same results wait."""
    out_dir = settings.out_dir
    archive = Archive(out_dir)
    audit = freshness.audit(out_dir, plan, settings.level)
    refuse_unfittable(audit.due)
    lanes = {lane_of(task.scope, task.entities) for task in plan.tasks}
    writing: set[Lane] = set()
    waiting = f"Waiting for another bidslin that is working on the same results in {out_dir}."
    with closing(FolderLocks(out_dir, lambda: tell(waiting))) as locks:
        # Another call may change the folder during each wait, so it is looked at anew after it.
        while True:
            writing |= audit.changed_lanes & lanes
            locks.hold(lanes, writing)
            with locks.shared_files():
                audit = freshness.audit(out_dir, plan, settings.level)
                if audit.changed_lanes & lanes <= writing:
                    for line in describe_changes(out_dir, plan, audit, archive.folder):
                        tell(line)
                    freshness.clear_unfinished(out_dir, plan.scopes, writing)
                    _prepare(settings, plan, audit, archive)
                    break
        announced = _size(archive.folder)
        try:
            yield replace(audit, due=[replace(task, archive=archive.folder.name) for task in audit.due])
        finally:
            with suppress(OSError):
                freshness.clear_unfinished(out_dir, plan.scopes, writing)
                freshness.clear_partial_records(out_dir, audit.due)
        if more := _size(archive.folder) - announced:
            tell(
                "warning: files that no sound record accounts for were in the way of new results. They were "
                f"moved to {archive.folder} ({size_in_words(more)})."
            )


def deliver(out_dir: Path, result: Result, threads: int) -> Path:
    """Leave `result` in `out_dir`, and give its record's path.

    The command line has made room and holds the locks, and says so by naming an archive. A workflow's sink
    does both here, and writes nothing if the result is there already.
    """
    task = result.task
    if task.archive:
        return write_result(out_dir, result, threads)
    if task.minimal:  # the next node has yet to read it, so a result without its surplus will not do
        task = replace(task, minimal=replace(task.minimal, kept=task.minimal.written))
    with closing(FolderLocks(out_dir)) as locks:
        locks.hold(set(), {lane_of(task.scope, task.entities)})
        with locks.shared_files():
            plan = Plan(tasks=[task], subjects=[task.subject] if task.subject else [])
            audit = freshness.audit(out_dir, plan, task.level)
            archive = Archive(out_dir)
            _supersede(out_dir, audit.leaving, archive)
            _bring_back(out_dir, audit.returning, archive)
        if audit.due:
            write_result(out_dir, result, threads)
    return out_dir / names.record(task.key)


def record_notes(settings: Settings, plan: Plan, failures: Sequence[tuple[str, Note]] = ()) -> list[Note]:
    """Write the tables of notes: the plan's, the finished fits', and each failure's under its model.

    Gives the notes that fitting added.
    """
    planned = {task.key: task for task in plan.tasks}
    fitted = []
    for scope in plan.scopes:
        for record in read_records(settings.out_dir, scope):
            if record["Key"] in planned and record["Complete"]:
                fitted += [(planned[record["Key"]].model, note) for note in record.notes]
    options = {call.name: call.options for call in plan.calls}
    for model, planning_notes in plan.notes.items():
        notes = list(planning_notes)
        notes += [note for name, note in (*fitted, *failures) if name == model]
        scopes = list(plan.scopes)
        scopes += [scope_of(note.subject) for note in notes if note.subject]
        folder.write_logs(
            settings, model, options.get(model, {}), list(dict.fromkeys(scopes)), notes, plan.tasks
        )
    return [note for _, note in fitted]
