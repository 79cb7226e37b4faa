"""One call from start to end: find, plan, fit, write, report."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from bidslin.cli import console
from bidslin.cli.prerequisites import announce, describe_prerequisites, plan_again, run_prerequisites
from bidslin.dataset.entities import stem
from bidslin.dataset.runs.finding import resolve_subjects
from bidslin.derivatives import folder
from bidslin.derivatives.ownership import report_path
from bidslin.derivatives.records import recorded_groups, recorded_subjects
from bidslin.derivatives.reruns.freshness import Audit, recheck_inputs
from bidslin.derivatives.reruns.minimal import Surplus
from bidslin.errors import InputError, counted, listing, nearest
from bidslin.notes import Note
from bidslin.report.methods import write_methods
from bidslin.report.state import is_current
from bidslin.scopes import GROUP, scope_of
from bidslin.settings import Settings
from bidslin.steps.preparation import prepared, record_notes
from bidslin.tasks.plan import Plan
from bidslin.tasks.task import Task
from bidslin.workflows.base import batches_of, init_reports_wf
from bidslin.workflows.execution import check_plugin, execute, run_workflow
from bidslin.workflows.workspace import workspace

# Surplus maps go while a long call is still fitting, so that it never needs room for all of them.
_SECONDS_BETWEEN_REMOVALS = 60


def _tell(settings: Settings, *lines: str) -> None:
    """Show lines on the terminal, unless `--quiet` was given."""
    if settings.verbosity >= 0:
        for line in lines:
            console.say(line)


def _reports(settings: Settings, scopes: Sequence[str], work_dir: Path) -> int:
    """Write the reports of `scopes`, and return the exit status."""
    if not scopes:
        return 0
    workflow = init_reports_wf(scopes=scopes, out_dir=settings.out_dir, work_dir=work_dir)
    plugin = "Linear" if len(scopes) == 1 or settings.plugin == "Linear" else "MultiProc"
    with console.progress("Writing", len(scopes), "report", settings.verbosity >= 0) as advance:
        reasons = run_workflow(workflow, settings, plugin, lambda _: advance(1))
    for reason in dict.fromkeys(reasons.values()):
        console.say(f"bidslin: a report failed: {reason}")
    return 1 if reasons else 0


def _reports_only(settings: Settings) -> int:
    """Write the reports again from saved results, and return the exit status."""
    out_dir = settings.out_dir
    folder.check_out_dir(out_dir, [])
    known = recorded_subjects(out_dir)
    subjects = resolve_subjects(settings.participant_label, known, out_dir) or known
    scopes = [scope_of(subject) for subject in subjects]
    groups = recorded_groups(out_dir) if settings.level == "dataset" else []
    if settings.group_name:
        wanted = scope_of(None, settings.group_name)
        if wanted not in groups:
            named = [scope.removeprefix(f"{GROUP}-") for scope in recorded_groups(out_dir) if scope != GROUP]
            raise InputError(
                f"--group-name: at this level {out_dir} holds no analysis '{settings.group_name}'. "
                f"{nearest(settings.group_name, named)}"
            )
        groups = [wanted]
    scopes += groups
    if not scopes:
        raise InputError(f"{out_dir}: holds no results of bidslin. Run without --reports-only first.")
    with workspace(settings.work_dir, out_dir, settings.debug) as work_dir:
        status = _reports(settings, scopes, work_dir)
    _tell(settings, f"Report: {report_path(out_dir, scopes[-1])}")
    return status


def _fit(settings: Settings, due: Sequence[Task], surplus: Surplus, work_dir: Path) -> list[tuple[str, Note]]:
    """Run the tasks that are due. For each that did not finish, return its model's name and a note."""
    batches = batches_of(due, settings.n_cpus, settings.mem_gb)
    last_removal = time.monotonic()
    with console.progress("Fitting", len(due), "result", settings.verbosity >= 0) as advance:

        def on_results(count: int) -> None:
            nonlocal last_removal
            advance(count)
            if time.monotonic() - last_removal >= _SECONDS_BETWEEN_REMOVALS:
                surplus.remove()
                last_removal = time.monotonic()

        unfinished = execute(batches, settings, work_dir, on_results)
    if damaged := recheck_inputs(settings.out_dir, [task for task, _ in unfinished]):
        console.say(f"bidslin: damaged on disk, and made again by the next call: {listing(damaged, 4)}")
    failures = []
    for task, reason in unfinished:
        note = Note("skipped", f"node-{task.node} {stem(task.entities)}", f"FAILED: {reason}", task.subject)
        failures.append((task.model, note))
    return failures


def _compute(settings: Settings, plan: Plan, audit: Audit) -> int:
    """Fit what is due, write the methods text and the reports, and return the exit status."""
    out_dir = settings.out_dir
    due = audit.due
    surplus = Surplus(out_dir, audit.surplus, plan.tasks)
    n_current = len(plan.tasks) - len(due)
    current = f"; {n_current} {'is' if n_current == 1 else 'are'} current" if n_current else ""
    _tell(settings, f"{len(due)} of {counted(len(plan.tasks), 'result')} to compute{current}.")
    with workspace(settings.work_dir, out_dir, settings.debug) as work_dir:
        failures = _fit(settings, due, surplus, work_dir) if due else []
        surplus.remove()
        for line in console.summarise([note for _, note in failures], everything=True):
            console.say("bidslin: " + line.removeprefix("skipped: "))
        notes = record_notes(settings, plan, failures)
        _tell(settings, *console.summarise(notes, everything=settings.verbosity > 0))
        for scope in plan.scopes:
            write_methods(out_dir, scope)
        stale = []
        if not settings.no_report:
            stale = [scope for scope in plan.scopes if not is_current(out_dir, scope)]
        status = _reports(settings, stale, work_dir)
    if failures:
        console.say(
            f"bidslin: {counted(len(failures), 'result')} {'is' if len(failures) == 1 else 'are'} missing. "
            "The rest are kept; the same command computes just what is missing."
        )
        return 1
    _tell(settings, f"Results: {out_dir}")
    if not settings.no_report:
        _tell(settings, f"Report: {report_path(out_dir, plan.scopes[-1])}")
    return status


def run(settings: Settings, examined: Callable[[], Plan]) -> int:
    """Do what the settings ask, and return the exit status. `examined` gives the plan."""
    console.set_up_logging(settings.verbosity, settings.debug)
    check_plugin(settings)
    if settings.reports_only:
        return _reports_only(settings)
    plan = examined()
    told: set[Note] = set()
    while plan.prerequisites:
        notes = [note for note in plan.all_notes if note not in told]
        remarks = [*plan.announcements, *console.summarise(notes, everything=settings.verbosity > 0)]
        told.update(notes)
        if settings.dry_run:
            print("\n".join([*remarks, describe_prerequisites(plan)]))
            return 0
        _tell(settings, *remarks, announce(plan))
        if not run_prerequisites(settings, plan):
            return 1
        plan = plan_again(settings, plan)
    if settings.dry_run:
        from bidslin.cli.dry_run import describe_plan

        print(describe_plan(settings, plan))
        return 0
    _tell(settings, *plan.announcements)
    with prepared(settings, plan, partial(_tell, settings)) as audit:
        notes = [note for note in plan.all_notes if note not in told]
        _tell(settings, *console.summarise(notes, everything=settings.verbosity > 0))
        return _compute(settings, plan, audit)
