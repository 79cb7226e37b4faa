"""Running the tasks whose results are needed to plan the rest, such as realignment."""

from contextlib import closing

from bidslin.cli import console
from bidslin.derivatives import folder
from bidslin.derivatives.reruns.locks import FolderLocks
from bidslin.errors import InputError, counted, listing
from bidslin.settings import Settings
from bidslin.steps.preparation import examine
from bidslin.tasks.plan import Plan
from bidslin.tasks.task import Task
from bidslin.workflows.base import batches_of
from bidslin.workflows.execution import execute
from bidslin.workflows.workspace import workspace


def _distinct(plan: Plan) -> list[Task]:
    """Each prerequisite once: models may share them."""
    return list({task.key: task for task in plan.prerequisites}.values())


def _awaited(plan: Plan) -> list[Task]:
    """The prerequisites that the models wait for, without those that these need in turn."""
    needed = {key for task in plan.prerequisites for key in task.needs}
    return [task for task in _distinct(plan) if task.key not in needed]


def announce(plan: Plan) -> str:
    """Such as "2 runs to realign."."""
    tasks = _awaited(plan)
    return f"{counted(len(tasks), tasks[0].wording.noun)} to {tasks[0].wording.verb}."


def describe_prerequisites(plan: Plan) -> str:
    """What `--dry-run` says of them."""
    tasks = _awaited(plan)
    lines = [f"{counted(len(tasks), tasks[0].wording.noun)} would be {tasks[0].wording.participle}:"]
    lines += ["  " + ": ".join([task.key, *task.summary()]) for task in tasks]
    return "\n".join([*lines, "The designs depend on that, so --dry-run can show them only afterwards."])


def run_prerequisites(settings: Settings, plan: Plan) -> bool:
    """Run them, and say which failed. Returns whether all are done."""
    tasks, wording = _distinct(plan), _awaited(plan)[0].wording
    # Once OUT_DIR is marked as bidslin's, no other call takes what they write for its own input.
    with closing(FolderLocks(settings.out_dir)) as locks, locks.shared_files():
        folder.describe(settings.out_dir)
    with (
        workspace(settings.work_dir, settings.out_dir, settings.debug) as work_dir,
        console.progress("Preparing", len(tasks), "step", settings.verbosity >= 0) as advance,
    ):
        unfinished = execute(batches_of(tasks, settings.n_cpus, settings.mem_gb), settings, work_dir, advance)
    for reason in dict.fromkeys(reason for _, reason in unfinished):
        console.say(f"bidslin: failed to {wording.verb}: {reason}")
    if unfinished:
        console.say(
            f"bidslin: not {wording.participle}: {', '.join(task.key for task, _ in unfinished)}. "
            f"Nothing was fitted; the other {wording.noun}s are kept. {wording.remedy}"
        )
    return not unfinished


def plan_again(settings: Settings, before: Plan) -> Plan:
    """Plan with the prerequisites' results. What was said `before` is not announced again."""
    plan = examine(settings)
    done = {task.key for task in before.prerequisites}
    if again := [task.key for task in _awaited(plan) if task.key in done]:
        raise InputError(
            f"{listing(again)}: its inputs changed meanwhile, or "
            "two models ask for it in different ways. Run again, with one --task at a time."
        )
    # Only the first plan could see what the prerequisites have replaced.
    for model, notes in before.notes.items():
        plan.notes[model] = list(dict.fromkeys([*notes, *plan.notes.get(model, [])]))
    plan.announcements = [line for line in plan.announcements if line not in before.announcements]
    return plan
