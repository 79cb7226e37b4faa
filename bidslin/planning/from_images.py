"""Planning from time series: finding the runs, and the model that each set of them goes into."""

from collections.abc import Sequence
from functools import cache
from itertools import chain

from bidslin.dataset.entities import covers, natural
from bidslin.dataset.runs.absences import why_no_run
from bidslin.dataset.runs.cross_checks import compare_runs
from bidslin.dataset.runs.finding import Filters, find_images
from bidslin.dataset.runs.run import Run
from bidslin.dataset.tables.covariates import Covariates
from bidslin.errors import NothingToFitError, listing
from bidslin.model.loading import Model, parse_spec
from bidslin.model.names import snake_keys
from bidslin.model.options import building as from_options
from bidslin.model.options import run_contrasts
from bidslin.notes import Notes
from bidslin.planning.as_run import add_call, model_as_run
from bidslin.planning.context import SharedInputs, exclusion
from bidslin.planning.first_level.conditions import with_conditions
from bidslin.planning.from_realigned import plan_realigned
from bidslin.planning.other_subjects import add_other_subjects, other_events, sessions_among
from bidslin.planning.selection import check_exclusions, selection_of
from bidslin.realign.planning import Realigner, image_names, raw_filters
from bidslin.settings import Settings
from bidslin.settings.analysis import Analysis, analysis_named
from bidslin.tasks.plan import Plan


def _built_models(
    settings: Settings, runs: Sequence[Run], study: SharedInputs, notes: Notes
) -> list[tuple[Model, list[Run]]]:
    """Build a model from the options for each task, and pair it with that task's runs."""
    analysis = analysis_named(settings.analysis)
    by_task: dict[str, list[Run]] = {}
    events: dict[str, run_contrasts.TaskEvents] = {}
    for run in with_conditions(runs, settings.condition_column, study):
        task = run.entities["task"]
        if task == settings.analysis_options.get(analysis.helper_task or ""):
            continue
        by_task.setdefault(task, []).append(run)
        with study.problems.gather():
            known = list(settings.known_conditions.get(task, []))
            found = events.setdefault(task, run_contrasts.TaskEvents(known))
            if not any(covers(exclusion(pattern), run.entities) for pattern in settings.exclude):
                found.add(run, settings.modulator)
    # A table that could not be read would be taken for one without conditions or slopes.
    if settings.modulator or not any(task_events.conditions for task_events in events.values()):
        study.problems.check()
    run_contrasts.check_modulators(settings, events, study.elsewhere)
    is_glm = analysis.takes_contrasts
    contrasts = {}
    if is_glm:
        add_other_subjects(events, settings, study)
        contrasts = run_contrasts.contrasts_by_task(settings, events, study.elsewhere, notes)
    models = []
    for task, members in by_task.items():
        if is_glm and not contrasts[task] and events[task].conditions:
            notes.skip(f"no --contrast applies to task {task}")
            continue
        data = from_options.model_from_options(settings, task, events[task], contrasts.get(task, []))
        models.append((Model(parse_spec(data, None)), members))
    return models


def plan_images(
    settings: Settings, model: Model | None, analysis: Analysis, plan: Plan, notes: Notes
) -> SharedInputs:
    """Find the runs, and add the tasks that start from them to `plan`."""
    asked, filters = selection_of(settings, model)
    found = find_images(settings, asked, notes, movies=analysis.reads_movies)
    rows = [file.entities for file in found.files]
    check_exclusions(settings, rows, found.subjects, found.all_subjects)
    if "task" in settings.inherited and not any(row["task"] in settings.task for row in rows):
        raise NothingToFitError(
            f"the chosen subjects have no run of the saved model's task {listing(settings.task)}."
        )
    known = {f"trial_type.{name}" for names in settings.known_conditions.values() for name in names}
    roots = list(dict.fromkeys([found.raw, *found.roots.values()]))
    study = SharedInputs(
        settings.bids_dir,
        Covariates(settings.bids_dir, found.all_subjects),
        roots,
        cache(lambda: found.variables_elsewhere() | known),
        is_realigned=bool(settings.realign),
    )
    if asked:
        study.other_events = cache(lambda: other_events(found.raw, found.subjects, settings))
        folders = [root.path for root in found.roots.values()]
        images = chain.from_iterable(folder.glob("sub-*/ses-*/func/*_bold.*") for folder in folders)
        study.other_sessions = cache(lambda: sessions_among(images, found.subjects, filters))
    realigner = None
    if settings.realign:
        realigner = Realigner(found, settings.out_dir, settings.ignore, settings.force_index)

    def select(wanted: Filters, own_notes: Notes) -> list[Run]:
        if realigner:
            return realigner.in_their_space(found.select(raw_filters(wanted), own_notes), wanted)
        return found.select(wanted, own_notes)

    runs = select(filters, notes)
    plan.subjects = found.subjects
    plan.seen = {path.name for run in runs for path in run.paths}
    if realigner:
        plan.seen = {name for run in runs for name in image_names(run)}
    is_asked_for = settings.participant_label and not {"task", "participant_label"} & settings.inherited
    if is_asked_for:
        for subject in set(found.subjects) - {run.subject for run in runs}:
            cause = why_no_run(subject, found.files, runs, found.raw, filters)
            study.problems.add(f"--participant-label {subject}: {cause} (in {found.where}). Leave it out.")
    models = [(model, runs)] if model else _built_models(settings, runs, study, notes)
    for task_model, members in models:
        own_notes = Notes()
        own_notes.add(*notes.all())
        as_run = model_as_run(task_model, settings, filters, [run.entities for run in members], own_notes)
        for subject in sorted(set(found.subjects) - {run.subject for run in members}, key=natural):
            cause = why_no_run(subject, found.files, members, found.raw, filters)
            own_notes.about(f"sub-{subject}", subject).skip(cause)
        if not analysis.reads_movies:
            excluded = [exclusion(pattern) for pattern in settings.exclude]
            kept = [
                run for run in members if not any(covers(entities, run.entities) for entities in excluded)
            ]
            compare_runs(kept, as_run.spec.Nodes[0].own.StartTime, own_notes)
        fitted = list(members)
        analysis_options = snake_keys(as_run.spec.Nodes[0].own.AnalysisOptions)
        if helper_task := analysis_options.get(analysis.helper_task or ""):
            spatial = {key: value for key, value in filters.items() if key in ("space", "res", "den", "desc")}
            helper_runs = select(spatial | {"task": helper_task}, own_notes)
            # A model file may have selected some of them already.
            selected = {run.paths for run in members}
            fitted += [run for run in helper_runs if run.paths not in selected]
        if realigner:
            plan_realigned(plan, study, as_run, settings, own_notes, realigner, fitted, helper_task)
        else:
            add_call(plan, study, as_run, settings, own_notes, runs=fitted)
    return study
