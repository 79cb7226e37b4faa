"""The models that a call runs: a file's, or one built for each task; with the options written in."""

from collections.abc import Iterator
from contextlib import suppress

from bidslin.dataset.entities import long, natural, short
from bidslin.dataset.study import Study
from bidslin.design.checks import check_model
from bidslin.errors import InputError
from bidslin.model.formula import SUBJECT, parse_formula
from bidslin.model.loading import Model, parse_spec
from bidslin.model.options import run_contrasts
from bidslin.model.options.building import model_from_options, with_group
from bidslin.model.options.overrides import with_options
from bidslin.model.options.task_events import TaskEvents
from bidslin.notes import Notes
from bidslin.settings import Settings
from bidslin.settings.analysis import analysis_named


def model_of_file(settings: Settings) -> Model | None:
    """The checked model of `--model`, if that was given."""
    if settings.model is None:
        return None
    spec = parse_spec(dict(settings.model_content or {}), str(settings.model))
    if "model" in settings.inherited:
        spec = parse_spec(with_group(Model(spec).as_json(), settings), str(settings.model))
    return check_model(spec, str(settings.model))


def _depends_on_others(settings: Settings) -> bool:
    """Whether a contrast's meaning or label can depend on which conditions the study has."""
    texts = " ".join(text for _, text in settings.contrast)
    has_glob_or_mean = any(sign in texts for sign in ("*", "?", "[", "mean("))
    return bool(settings.factor or settings.modulator or settings.hrf or has_glob_or_mean or not texts)


def _events_by_task(study: Study, settings: Settings, tasks: list[str]) -> dict[str, TaskEvents]:
    """What the events of these tasks hold; and, where it can matter, those of the subjects not chosen."""
    events = {task: TaskEvents(list(settings.known_conditions.get(task, []))) for task in tasks}
    for run in study.included(study.runs):
        if (task := run.entities.get("task", "")) in events:
            with study.problems.gather():
                events[task].add(run, settings.modulator)
    # A table that could not be read would be taken for one without conditions or slopes.
    if settings.modulator or not any(of_task.conditions for of_task in events.values()):
        study.problems.check()
    if analysis_named(settings.analysis).takes_contrasts and _depends_on_others(settings):
        for run in study.included(study.other_runs()):
            with suppress(InputError):  # that subject's own job reports it
                events.setdefault(run.entities["task"], TaskEvents()).add(run, settings.modulator, False)
    # A condition or slope that only others have is skipped here, and is no typing error.
    for of_task in events.values():
        study.expected.update(f"trial_type.{name}" for name in of_task.conditions)
        study.expected.update(of_task.all_slopes().values())
    return events


def models_from_options(study: Study, settings: Settings) -> Iterator[tuple[Model, Study]]:
    """Build a model for each task, and pair it with that task's part of the study."""
    analysis = analysis_named(settings.analysis)
    study = study.reading_events(settings.condition_column, settings.exclude)
    helper_task = settings.analysis_options.get(analysis.helper_task or "")
    tasks = [task for task in dict.fromkeys(row.get("task", "") for row in study.rows) if task != helper_task]
    events = _events_by_task(study, settings, tasks)
    contrasts = {}
    if study.runs:
        run_contrasts.check_modulators(settings, events, study.has_variable)
    if study.runs and analysis.takes_contrasts:
        contrasts = run_contrasts.contrasts_by_task(settings, events, study.has_variable, study.notes)
        for task in [task for task in tasks if events[task].conditions and not contrasts[task]]:
            study.notes.skip(f"no --contrast applies to task {task}")
            tasks.remove(task)
    for task in tasks:
        data = model_from_options(settings, task, events[task], contrasts.get(task, []))
        yield Model(parse_spec(data, None)), study.of_task(task or None)


def _refuse_pooled(model: Model, settings: Settings, study: Study) -> None:
    """Refuse a group formula that compares sessions or runs, unless it calls them repeated measures."""
    formula = parse_formula(settings.group_formula or "1")
    if formula.random or (model.origin and SUBJECT in formula.names):
        return
    for key in {"ses", "run"} & set(map(short, formula.names)):
        visits = {(row["sub"], row.get(key)) for row in study.rows}
        if len(visits) > len({subject for subject, _ in visits}):
            raise InputError(
                f"--group-formula names {long(key)}, but subjects have several, which are not independent. "
                f'Write --group-formula "{settings.group_formula} + (1 | subject)".'
            )


def self_contained(model: Model, settings: Settings, study: Study, notes: Notes) -> Model:
    """The model with the options and the selection written in, so that it alone gives the same results."""
    _refuse_pooled(model, settings, study)
    data = with_options(model, settings, notes)
    rows = study.rows
    selection = dict(study.filters)
    for key, value in study.filters.items():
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
