"""Refusing more conditions than can be fitted, before any contrast or regressor is made."""

from bidslin import limits
from bidslin.dataset.tables.events import conditions
from bidslin.errors import InputError
from bidslin.model.options.task_events import TaskEvents

# Up to this many conditions a design is quick to build, and its own checks are more exact.
_QUICK_TO_BUILD = 500
_REMEDY = "Each distinct trial_type is a condition: give trials of one kind the same trial_type."


def check_condition_counts(task: str, events: TaskEvents, has_default_contrasts: bool) -> None:
    """Refuse a task whose conditions are too many for a design, or for a contrast each."""
    for run in events.runs:
        if run.events is None:
            continue
        count = len(conditions(run.events))
        limits.check(count, limits.DESIGN_COLUMNS, f"{run.events.path}: conditions in one design", _REMEDY)
        if count > _QUICK_TO_BUILD and count >= run.header.n_volumes:
            raise InputError(
                f"{run.events.path}: {count:,} conditions cannot be fitted to "
                f"{run.header.n_volumes:,} volumes. {_REMEDY}"
            )
    if has_default_contrasts:
        limits.check(
            len(events.conditions) + 1,
            limits.CONTRASTS,
            f"task {task}: default contrasts, one for each condition and one for all",
            "Name those that you need with --contrast.",
        )
