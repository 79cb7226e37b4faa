"""The events and sessions of subjects who were not chosen, so that one job fits the study's model."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

from bidslin.dataset.entities import Entities, accepts, covers, parse
from bidslin.dataset.root import Root
from bidslin.dataset.runs.finding import Filters
from bidslin.dataset.tables.events import EventRules, read_events
from bidslin.dataset.tables.reader import Table
from bidslin.errors import InputError
from bidslin.model.options.task_events import TaskEvents
from bidslin.planning.context import SharedInputs, exclusion
from bidslin.planning.first_level.conditions import rules_for
from bidslin.settings import Settings


def other_events(raw: Root, chosen: Collection[str | None], settings: Settings) -> list[Path]:
    """The events files of the subjects that were neither chosen nor excluded."""
    excluded = [exclusion(pattern) for pattern in settings.exclude]
    paths = []
    for subject in raw.subjects:
        if subject in chosen:
            continue
        for path in sorted((raw.path / f"sub-{subject}").rglob("sub-*_events.[tc]sv")):
            entities = parse(path).entities
            task = entities.get("task")
            if task is None or (settings.task and task not in settings.task):
                continue
            if not any(covers(pattern, entities) for pattern in excluded):
                paths.append(path)
    return paths


def sessions_among(paths: Iterable[Path], chosen: Collection[str], filters: Filters) -> list[Entities]:
    """The subject, session and task of the files that the filters pass, without the chosen subjects'."""
    found = {}
    for path in paths:
        row = {key: value for key, value in parse(path).entities.items() if key in ("sub", "ses", "task")}
        if (
            "ses" in row
            and row.get("sub") not in chosen
            and accepts("ses", filters.get("ses", "*"), row["ses"])
        ):
            found[tuple(row.values())] = row
    return list(found.values())


def _depends_on_others(settings: Settings) -> bool:
    """Whether a contrast's meaning or label can depend on which conditions the study has."""
    texts = " ".join(text for _, text in settings.contrast)
    has_glob_or_mean = any(sign in texts for sign in ("*", "?", "[", "mean("))
    return bool(settings.factor or settings.modulator or settings.hrf or has_glob_or_mean or not texts)


def add_other_subjects(events: dict[str, TaskEvents], settings: Settings, study: SharedInputs) -> None:
    """Add to each task's `events` those of the subjects that `--participant-label` leaves out."""
    if not (settings.participant_label and _depends_on_others(settings)):
        return
    tables: dict[str, list[Table]] = {}
    for path in study.other_events():
        with suppress(InputError):  # that subject's own job reports it
            if table := read_events(path, EventRules(settings.condition_column)):
                tables.setdefault(parse(path).entities["task"], []).append(table)
    for task, others in tables.items():
        of_task = events.setdefault(task, TaskEvents())
        own = [run.events for run in of_task.runs if run.events]
        spellings = rules_for([*own, *others], settings.condition_column).spellings
        for table in others:
            names = table.columns["trial_type"]
            table.columns["trial_type"] = [name and spellings.get(name, name) for name in names]
            with suppress(InputError):
                of_task.add_other(table, parse(table.path).entities["sub"], settings.modulator)
    # A slope that only they have is skipped here, and is no typing error.
    slopes = {column for of_task in events.values() for column in of_task.study_slopes().values()}
    variables = study.elsewhere
    study.elsewhere = cache(lambda: variables() | slopes)
