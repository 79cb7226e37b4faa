"""`group`, given no option that shapes the lower levels, continues with the model saved in OUT_DIR.

It is the saved call's options that are used again, so that a model built by one subject's job comes out as it
would for all subjects.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bidslin.dataset.entities import accepts, is_native, natural
from bidslin.dataset.root import Root
from bidslin.dataset.runs.finding import ABSENT
from bidslin.derivatives.reruns.calls import SavedCall, latest_calls
from bidslin.errors import InputError, NothingToFitError
from bidslin.model.names import BASIS_COLUMN
from bidslin.model.options.overrides import refuse_conflicts
from bidslin.notes import Note
from bidslin.planning.inheritance import Inheritance, inherit, is_whole_subject, without_other_tasks
from bidslin.planning.planner import make_plan
from bidslin.settings import Settings
from bidslin.settings.analysis import analysis_named
from bidslin.settings.saved import (
    IMAGE_SOURCES,
    OF_THE_GROUP,
    SHAPING,
    as_fields,
    as_flags,
    only,
    options_of,
)
from bidslin.tasks.call import Call
from bidslin.tasks.plan import Plan

_DROPS_REALIGN = (
    "this call starts afresh without --realign, so it fits other images than the realigned runs that "
    "earlier calls in OUT_DIR used. Repeat --realign to use those, or confirm the others with --derivatives "
    "or --raw"
)


def _can_continue(settings: Settings, call: Call) -> bool:
    """Whether this call's results are the ones that `settings` select, and can have a group level."""
    if settings.analysis not in (None, call.analysis):
        return False
    for key, wanted in (("space", settings.space), ("res", settings.res)):
        labels = [None, wanted] if wanted in ABSENT else wanted
        if wanted is not None and not accepts(key, labels, call.geometry.get(key)):
            return False
    try:
        refuse_conflicts(settings, analysis_named(call.analysis))
    except InputError:
        return False
    needs_one_grid = not analysis_named(call.analysis).pooling and "aggregate" not in call.options
    if needs_one_grid and "space" in call.options and not settings.space and is_native(call.geometry):
        return len(Root(settings.bids_dir).subjects) < 2
    return True


def _by_priority(settings: Settings, saved: Sequence[SavedCall]) -> list[SavedCall]:
    """A name that shaped its own lower levels continues those. Other names' calls are the last resort."""

    def rank(candidate: SavedCall) -> int:
        call = candidate.call
        if not call.group_name:
            return 1
        return 0 if call.group_name == settings.group_name and call.is_shaped else 2

    return sorted(saved, key=rank)


@dataclass
class _Continuation:
    """What the saved `calls` of one or more `tasks` have in common."""

    inheritance: Inheritance
    calls: list[Call]
    tasks: list[str]


def _continuations(settings: Settings, saved: Sequence[SavedCall]) -> list[_Continuation]:
    """For each task its latest call. Tasks that have the same options are continued together."""
    continuations: list[_Continuation] = []
    taken: set[str] = set()
    for candidate in _by_priority(settings, saved):
        tasks = candidate.call.tasks or [""]
        left = [task for task in tasks if task not in taken and task in (settings.task or tasks)]
        if not left or not _can_continue(settings, candidate.call):
            continue
        taken.update(left)
        inheritance = inherit(settings, candidate, saved)
        alike = next((other for other in continuations if other.inheritance == inheritance), None)
        if alike is None:
            alike = _Continuation(inheritance, [], [])
            continuations.append(alike)
        alike.calls.append(candidate.call)
        alike.tasks += [task for task in left if task]
    return continuations


def _contrasted_conditions(calls: Sequence[Call]) -> dict[str, list[str]]:
    """By task, the conditions that are in the contrasts of the models that options built."""
    conditions = {}
    for call in calls:
        if call.source or not call.tasks:
            continue
        columns = set()
        for name, contrast in call.run_contrasts.items():
            for column in contrast["ConditionList"]:
                # A condition with basis columns is also named in full, by its response's contrast.
                is_whole = name == "all_conditions" or not BASIS_COLUMN.fullmatch(column)
                if is_whole and column.startswith("trial_type."):
                    columns.add(column.removeprefix("trial_type."))
        conditions[call.tasks[0]] = sorted(columns, key=natural)
    return conditions


def _continued(
    settings: Settings, continuation: _Continuation, saved: Sequence[SavedCall], is_alone: bool
) -> tuple[Settings, str]:
    """The settings of one continuation, and a sentence that says what they are."""
    inheritance = continuation.inheritance
    calls = continuation.calls
    typed = options_of(settings)
    saved_calls = [other.call for other in saved]
    inherited = without_other_tasks(inheritance.options, calls, saved_calls)
    selects_tasks = not is_alone or settings.task or any("task" in call.options for call in calls)
    if continuation.tasks and selects_tasks:
        inherited["task"] = continuation.tasks
    for name in typed.keys() - {"task", "exclude"}:
        inherited.pop(name, None)
    if only(typed, IMAGE_SOURCES):
        inherited = {name: value for name, value in inherited.items() if name not in IMAGE_SOURCES}
    fields: dict[str, Any] = as_fields(inherited, moved=(Path(calls[0].bids_dir), settings.bids_dir))
    fields["exclude"] = tuple(dict.fromkeys([*fields.get("exclude", ()), *settings.exclude]))
    continued = replace(
        settings,
        **fields,
        model_content=inheritance.model_content,
        inherited=frozenset(inherited.keys() - typed.keys()),
        for_subjects=inheritance.for_subjects if settings.group_name else {},
        own_options=inheritance.own_options | typed,
        afresh=inheritance.is_shaped,
    )
    # Excluding subjects must not change the model of the others.
    if any(map(is_whole_subject, continued.exclude)):
        continued = replace(continued, known_conditions=_contrasted_conditions(calls))
    how = as_flags(inherited) or "default options"
    return continued, f"Continuing with the model saved in {settings.out_dir}: {how}{inheritance.remark}."


def _afresh(settings: Settings, saved: Sequence[SavedCall]) -> Settings:
    """A named analysis that repeats the saved options also leaves the subjects' inference as it is."""
    shaping = only(options_of(settings), SHAPING)
    settings = replace(settings, own_options=options_of(settings))
    if not settings.group_name:
        return settings
    for other in saved:
        if not other.call.group_name and only(other.call.options, SHAPING) == shaping:
            return replace(settings, for_subjects=only(other.call.options, OF_THE_GROUP))
    return settings


def _realigned_tasks(settings: Settings, saved: Sequence[SavedCall]) -> set[str]:
    """The tasks that saved calls fitted with `--realign`, unless this call says which images it wants."""
    if settings.from_maps or only(options_of(settings), IMAGE_SOURCES):
        return set()
    tasks = {task for other in saved if "realign" in other.call.options for task in other.call.tasks}
    return tasks.intersection(settings.task or tasks)


def _plan_afresh(settings: Settings, saved: Sequence[SavedCall]) -> Plan:
    """Plan from the given options alone, and warn where that passes over realigned runs."""
    realigned = _realigned_tasks(settings, saved)
    try:
        plan = make_plan(_afresh(settings, saved))
    except InputError as error:
        if not realigned:
            raise
        *others, last = error.problems
        raise type(error)(*others, f"{last} (Note that {_DROPS_REALIGN}.)") from None
    for call in plan.calls:
        if realigned.intersection(call.tasks):
            plan.notes[call.name].append(Note("warning", "", _DROPS_REALIGN))
    return plan


def plan_call(settings: Settings) -> Plan:
    """The plan of `settings`, which at the group level may continue what OUT_DIR has saved."""
    if settings.level != "dataset":
        return make_plan(settings)
    saved = latest_calls(settings.out_dir)
    if settings.afresh or only(options_of(settings), SHAPING):
        return _plan_afresh(replace(settings, afresh=True), saved)
    continuations = _continuations(settings, saved)
    covered = {task for continuation in continuations for task in continuation.tasks}
    unsaved = tuple(task for task in settings.task if task not in covered)
    plan = Plan()
    empty = None
    for continuation in continuations:
        continued, announcement = _continued(settings, continuation, saved, len(continuations) == 1)
        try:
            plan.extend(make_plan(continued))
        except NothingToFitError as error:  # the chosen subjects may have only the other tasks
            empty = error
            continue
        except InputError as error:
            *others, last = error.problems
            raise InputError(*others, f"{last} ({announcement} --model default starts afresh.)") from None
        plan.announcements.append(announcement)
    if unsaved or not continuations:
        plan.extend(_plan_afresh(replace(settings, task=unsaved), saved))
        if saved:
            which = f"task {', '.join(unsaved)}" if unsaved else "this call"
            plan.announcements.append(f"No model saved in OUT_DIR suits {which}, so the defaults are used.")
    if empty and not plan.tasks and not plan.prerequisites:
        raise empty
    return plan
