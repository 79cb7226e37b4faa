"""A model as it is run, with the options written in, and the Call that records it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bidslin.dataset.entities import GEOMETRY, long, natural, short
from bidslin.dataset.runs.finding import Filters
from bidslin.design.checks import check_model
from bidslin.errors import InputError
from bidslin.model.formula import SUBJECT, parse_formula
from bidslin.model.loading import Model, parse_spec
from bidslin.model.options.overrides import with_options
from bidslin.notes import Notes
from bidslin.planning.context import SharedInputs
from bidslin.planning.minimal import with_minimal_outputs
from bidslin.planning.nodes import plan_model
from bidslin.settings import Settings
from bidslin.settings.saved import options_of
from bidslin.tasks.call import Call
from bidslin.tasks.plan import Plan


def _refuse_pooled(model: Model, settings: Settings, rows: Sequence[Any]) -> None:
    """Refuse a group formula that compares sessions or runs, unless it calls them repeated measures."""
    formula = parse_formula(settings.group_formula or "1")
    if formula.random or (model.origin and SUBJECT in formula.names):
        return
    for key in {"ses", "run"} & set(map(short, formula.names)):
        visits = {(row["sub"], row.get(key)) for row in rows}
        if len(visits) > len({subject for subject, _ in visits}):
            raise InputError(
                f"--group-formula names {long(key)}, but subjects have several, which are not independent. "
                f'Write --group-formula "{settings.group_formula} + (1 | subject)".'
            )


def model_as_run(
    model: Model, settings: Settings, filters: Filters, rows: Sequence[Any], notes: Notes
) -> Model:
    """The model with the options and the selection written in, so that it alone gives the same results."""
    _refuse_pooled(model, settings, rows)
    data = with_options(model, settings, notes)
    selection = dict(filters)
    for key, value in filters.items():
        if isinstance(value, list) and None not in value:
            selection[key] = [str(member) for member in value]
    for key in ("space", "res"):
        found = {row.get(key) for row in rows}
        if len(found) == 1 and None not in found:
            selection[key] = list(found)
    if settings.level == "dataset" and settings.participant_label:
        selection["sub"] = sorted({row["sub"] for row in rows}, key=natural)
    before = data.get("Input", {})
    data["Input"] = before | {long(key): value for key, value in selection.items()}
    if before and not model.origin:
        # A model built from options is for one task, however many were selected.
        data["Input"]["task"] = before["task"]
    return check_model(parse_spec(data, model.origin), model.origin)


def add_call(
    plan: Plan, study: SharedInputs, model: Model, settings: Settings, notes: Notes, **inputs: Any
) -> None:
    """Add the model's tasks to the plan, with the Call that they come from."""
    first = len(plan.tasks)
    plan_model(plan, study, model, settings.level, notes, **inputs)
    tasks = plan.tasks[first:]
    if not tasks:
        return
    if settings.outputs == "minimal":
        tasks = with_minimal_outputs(tasks, model, settings.level)
    options = options_of(settings)
    # Jobs for single subjects are one and the same call.
    if settings.level != "dataset":
        options.pop("participant_label", None)
    call = Call(
        model=model.as_json(),
        options=options,
        bids_dir=str(settings.bids_dir),
        source=dict(settings.model_content) if settings.model_content else None,
        is_group=settings.level == "dataset",
        own_options=dict(settings.own_options) if settings.group_name else {},
        is_shaped=bool(settings.group_name) and settings.afresh,
        group_name=next((task.group_name for task in tasks if task.group_name), ""),
        for_subjects=dict(settings.for_subjects),
        tasks=sorted({task.entities["task"] for task in tasks if "task" in task.entities}),
        geometry={key: value for key, value in tasks[0].entities.items() if key in GEOMETRY},
        analysis=tasks[0].analysis,
    )
    plan.calls.append(call)
    plan.tasks[first:] = [replace(task, call=call.id) for task in tasks]
