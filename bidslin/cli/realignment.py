"""The stage before fitting: designs are built from the motion, so runs are realigned first."""

from collections.abc import Sequence
from contextlib import closing

from bidslin.cli import console
from bidslin.dataset.realigned import FOLDER, is_current
from bidslin.derivatives import folder
from bidslin.derivatives.reruns.locks import FolderLocks
from bidslin.errors import InputError, counted
from bidslin.realign.planning import Realignment
from bidslin.realign.workflow import init_planned_realign_wf
from bidslin.settings import Settings
from bidslin.steps.preparation import examine
from bidslin.tasks.plan import Plan
from bidslin.workflows.execution import run_workflow
from bidslin.workflows.workspace import workspace


def describe_realignments(settings: Settings, jobs: Sequence[Realignment]) -> str:
    """What `--dry-run` says of the runs that are yet to be realigned."""
    lines = [f"{counted(len(jobs), 'run')} would be realigned, into {settings.out_dir / FOLDER}:"]
    for reference in dict.fromkeys(job.reference for job in jobs):
        anatomy = f"registered to {reference.t1w.name}" if reference.t1w else "with no T1w image"
        lines.append(f"  to {reference.bold.name}, {anatomy}")
        for job in jobs:
            if job.reference == reference:
                lines.append(
                    f"    {job.key}: slice timing {'corrected' if job.slice_timing else 'unchanged'}"
                )
    lines.append("The designs hold the motion, so --dry-run can show them only after that.")
    return "\n".join(lines)


def realign_runs(settings: Settings, jobs: Sequence[Realignment]) -> bool:
    """Realign the runs, and say which failed. Returns whether all are done."""
    root = settings.out_dir / FOLDER
    # Once OUT_DIR is marked as bidslin's, no other call takes the realigned runs for its own input.
    with closing(FolderLocks(settings.out_dir)) as locks, locks.shared_files():
        folder.describe(settings.out_dir)
    with (
        workspace(settings.work_dir, settings.out_dir, settings.debug) as work_dir,
        console.progress("Realigning", len(jobs), "run", settings.verbosity >= 0) as advance,
    ):

        def count_run(node_name: str) -> None:
            if ".run_" in node_name:
                advance(1)

        workflow = init_planned_realign_wf(
            jobs=jobs, root=root, work_dir=work_dir, n_cpus=settings.n_cpus, mem_gb=settings.mem_gb
        )
        reasons = run_workflow(workflow, settings, settings.plugin, count_run)
    missing = [job.key for job in jobs if not is_current(root, job.key, job.fingerprint)]
    if missing:
        for reason in dict.fromkeys(reasons.values()):
            console.say(f"bidslin: realignment failed: {reason}")
        console.say(
            f"bidslin: not realigned: {', '.join(missing)}. Nothing was fitted; the other runs are kept. "
            "Mend these, or --exclude them; a reference is passed over with --ignore."
        )
    return not missing


def plan_again(settings: Settings, before: Plan) -> Plan:
    """Plan the fits, now that the runs are realigned. What was said `before` is not announced again."""
    plan = examine(settings)
    if plan.realignments:
        raise InputError(
            f"{plan.realignments[0].bold}: it or its reference changed during realignment, or two models "
            "ask for different references. Run again, with one --task at a time."
        )
    # Only the first plan could see what the realignment has replaced.
    for model, notes in before.notes.items():
        plan.notes[model] = list(dict.fromkeys([*notes, *plan.notes.get(model, [])]))
    plan.announcements = [line for line in plan.announcements if line not in before.announcements]
    return plan
