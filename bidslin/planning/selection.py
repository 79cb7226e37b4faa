"""Which subjects and files the options and a model's Input select."""

from collections.abc import Sequence
from typing import Any

from bidslin.dataset.entities import accepts, covers
from bidslin.dataset.runs.finding import filters_of, requested_filters
from bidslin.errors import InputError, listing
from bidslin.model.loading import Model
from bidslin.planning.context import exclusion
from bidslin.settings import Settings


def selection_of(settings: Settings, model: Model | None) -> tuple[list[Any], dict[str, Any]]:
    """The subjects asked for, and the other filters.

    Options narrow a model's Input, and override its space.
    """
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
    listed = [subject for subject in subjects if subject not in (None, "*")]
    return list(settings.participant_label) or listed, filters


def check_exclusions(
    settings: Settings, rows: Sequence[Any], chosen: Sequence[str], everyone: Sequence[str]
) -> None:
    """Refuse an `--exclude` that matches nothing, unless it may be meant for a subject not chosen."""
    if "exclude" in settings.inherited:
        return
    for pattern in settings.exclude:
        entities = exclusion(pattern)
        # Jobs for single subjects may all be given the same --exclude.
        if "sub" in entities:
            someone_else = entities["sub"] in everyone and entities["sub"] not in chosen
        else:
            someone_else = len(chosen) < len(everyone)
        if not someone_else and not any(covers(entities, row) for row in rows):
            raise InputError(
                f"--exclude {pattern}: matches no run. Write entities as in the file names: sub-04_run-2."
            )
