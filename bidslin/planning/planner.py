"""From Settings and a Study to a Plan, reporting all that is wrong at once. Every way in comes by here."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bidslin.dataset.entities import GEOMETRY, accepts
from bidslin.dataset.runs.finding import filters_of, requested_filters
from bidslin.dataset.runs.run import Run
from bidslin.dataset.sources import read_bids, read_maps
from bidslin.dataset.study import Study
from bidslin.dataset.text import read_json
from bidslin.errors import InputError, NothingToFitError, listing
from bidslin.model.loading import Model
from bidslin.model.names import snake_keys
from bidslin.model.options.overrides import refuse_conflicts
from bidslin.notes import Notes
from bidslin.planning.minimal import with_minimal_outputs
from bidslin.planning.models import model_of_file, models_from_options, self_contained
from bidslin.planning.nodes import plan_model
from bidslin.settings import Settings
from bidslin.settings.analysis import analysis_named, load_function
from bidslin.settings.saved import options_of
from bidslin.tasks.call import Call
from bidslin.tasks.plan import Plan
from bidslin.tasks.task import Task


def helper_task_of(model: Model) -> str | None:
    """The further task, such as a localizer, whose runs the model's analysis reads."""
    options = model.first_nodes[0].options
    return snake_keys(options.AnalysisOptions).get(analysis_named(options.Analysis).helper_task or "")


def _call(settings: Settings, model: Model, tasks: Sequence[Task]) -> Call:
    """The record of what was asked of one model."""
    options = options_of(settings)
    # Jobs for single subjects are one and the same call.
    if settings.level != "dataset":
        options.pop("participant_label", None)
    return Call(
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


class StudyPlanner:
    """Plans a study's models. A subclass may put preprocessing before them."""

    def __init__(self, study: Study, settings: Settings) -> None:
        self.study, self.settings = study, settings

    def image_names(self, run: Run) -> list[str]:
        """The names of the images whose earlier results a fit of this run replaces."""
        return [path.name for path in run.paths]

    def runs_of(self, task: str, notes: Notes) -> Sequence[Run]:
        """The chosen subjects' runs of a further task."""
        return self.study.runs_of(task, notes)

    def plan_model(self, study: Study, model: Model, notes: Notes) -> Plan:
        """Plan one model on its part of the study."""
        return plan_model(study, model, self.settings.level, notes, self.settings.out_dir)

    def _plan_call(self, study: Study, model: Model) -> Plan:
        """Plan one model with the options written in, and with the Call that records it."""
        settings, notes = self.settings, study.first_notes()
        model = self_contained(model, settings, study, notes)
        if helper_task := helper_task_of(model):
            # A model file may have selected some of them already.
            selected = {run.paths for run in study.runs}
            helpers = [run for run in self.runs_of(helper_task, notes) if run.paths not in selected]
            study = replace(study, runs=[*study.runs, *helpers], condition_columns=None)
        plan = self.plan_model(study, model, notes)
        if settings.outputs == "minimal":
            plan.tasks = with_minimal_outputs(plan.tasks, model, settings.level)
        if plan.tasks and study.roots:  # a pipeline's own files make no call that could be continued
            plan.calls = [call := _call(settings, model, plan.tasks)]
            plan.tasks = [replace(task, call=call.id) for task in plan.tasks]
        return plan

    def plan(self, model: Model | None = None) -> Plan:
        """Plan this model, or else those that the options build."""
        study, settings = self.study, self.settings
        for names in settings.known_conditions.values():
            study.expected.update(f"trial_type.{name}" for name in names)
        plan = Plan(subjects=list(study.subjects))
        plan.seen = {name for run in study.runs for name in self.image_names(run)}
        for task_model, part in [(model, study)] if model else list(models_from_options(study, settings)):
            plan.extend(self._plan_call(part, task_model))
        return checked(plan, study)


def checked(plan: Plan, study: Study) -> Plan:
    """The plan, unless anything was found wrong or there is nothing to do."""
    study.problems.check()
    if plan.tasks or plan.prerequisites:
        return plan
    reasons = [str(note) for note in (*study.notes.all(), *plan.all_notes) if note.kind == "skipped"]
    remedy = (
        " The maps are already one for each subject: ask for group." if study.maps and not reasons else ""
    )
    raise NothingToFitError(f"there is nothing to fit.{remedy}", *dict.fromkeys(reasons))


def _model_path(model: Path, bids_dir: Path) -> Path:
    """Find the `--model` file. A relative path is also looked for in the dataset, and in its `models`."""
    paths = [folder / model for folder in (Path(), bids_dir, bids_dir / "models")]
    return next((path for path in paths if path.exists()), model).absolute()


def _check_dataset(settings: Settings) -> None:
    if not settings.bids_dir.is_dir():
        raise InputError(
            f"{settings.bids_dir}: no such folder. Check the path, and in a container that it is mounted."
        )
    if settings.skip_bids_validation or settings.from_maps:
        return
    try:
        read_json(settings.bids_dir / "dataset_description.json")
    except InputError as error:
        raise InputError(
            f"{error} Every BIDS dataset has this file; --skip-bids-validation does without."
        ) from None


def _selection(settings: Settings, model: Model | None) -> tuple[list[Any], dict[str, Any]]:
    """The model's subjects, and the other filters. Options narrow its Input, and set its space."""
    filters = filters_of(model.spec.Input, f"{model.origin}: Input") if model else {}
    requested = requested_filters(settings)
    for key, asked in (("sub", settings.participant_label), ("task", settings.task)):
        allowed = filters.get(key, "*")
        outside = [name for name in asked if not accepts(key, allowed, name.removeprefix(f"{key}-"))]
        if outside:
            raise InputError(
                f"{settings.model}: Input leaves out {key}-{listing(outside)}. "
                "Change the model or the option."
            )
    filters |= requested
    subjects = filters.pop("sub", None)
    if not isinstance(subjects, list):
        subjects = [subjects]
    return [subject for subject in subjects if subject not in (None, "*")], filters


def make_plan(settings: Settings) -> Plan:
    """Read the study that the settings name, and plan all that they ask for, without fitting anything."""
    _check_dataset(settings)
    if settings.model and not settings.model_content:
        path = _model_path(settings.model, settings.bids_dir)
        settings = replace(settings, model=path, model_content=read_json(path))
    model = model_of_file(settings)
    analysis = analysis_named(settings.analysis or (model.first_nodes[0].options.Analysis if model else None))
    analysis.read_options(settings.analysis_options)
    refuse_conflicts(settings, analysis)
    listed, filters = _selection(settings, model)
    subjects = settings.participant_label or listed
    if settings.from_maps:
        return StudyPlanner(read_maps(settings, settings.from_maps, subjects, filters), settings).plan(model)
    planner = load_function("bidslin.realign.planner.RealigningPlanner") if settings.realign else StudyPlanner
    return planner(read_bids(settings, subjects, listed, filters, analysis.reads_movies), settings).plan(
        model
    )
