"""`--from-maps`: finding the maps, and the model that each set of them goes into."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from bidslin.dataset.entities import stem
from bidslin.dataset.maps.other_layouts import find_other_maps, select_maps
from bidslin.dataset.maps.statmaps import StoredMaps, find_maps
from bidslin.dataset.root import Root, derivative_roots
from bidslin.dataset.runs.finding import Filters
from bidslin.dataset.tables.covariates import Covariates
from bidslin.errors import InputError, listing
from bidslin.model.loading import Model, parse_spec
from bidslin.model.options import building as from_options
from bidslin.model.options import run_contrasts
from bidslin.notes import Notes
from bidslin.planning.as_run import add_call, model_as_run
from bidslin.planning.context import SharedInputs
from bidslin.planning.other_subjects import sessions_among
from bidslin.planning.selection import check_exclusions, selection_of
from bidslin.settings import Settings
from bidslin.tasks.plan import Plan


@dataclass(frozen=True)
class FoundMaps:
    """The `chosen` maps in `source`. Where they have no BIDS names, `unnamed` are those of all subjects."""

    source: Path
    chosen: list[StoredMaps]
    unnamed: list[StoredMaps]
    notes: Notes

    def effect_names(self) -> Iterator[Path]:
        """The BIDS names of all subjects' effect maps."""
        if not self.unnamed:
            return self.source.rglob("sub-*_ses-*_stat-effect_statmap.*")
        return (Path(f"{stem(stored.entities)}_statmap.nii") for stored in self.unnamed)


def _note_lacking_contrasts(maps: Sequence[StoredMaps], notes: Notes) -> None:
    """A contrast that is spelled differently in some subjects would lose them unnoticed."""
    by_task: dict[str | None, dict[str, set[str]]] = {}
    for stored in maps:
        by_subject = by_task.setdefault(stored.entities.get("task"), {})
        by_subject.setdefault(stored.entities["sub"], set()).add(stored.name)
    for by_subject in by_task.values():
        every_name = set().union(*by_subject.values())
        for subject, names in by_subject.items():
            if lacking := sorted(every_name - names):
                notes.about(f"sub-{subject}", subject).warn(
                    f"has no map of contrast {listing(map(repr, lacking))}, which other subjects have"
                )


def _find_stored(settings: Settings, source: Path, asked: Sequence[object], filters: Filters) -> FoundMaps:
    """Find the maps that a table lists or a folder holds. Maps with BIDS names come before any others."""
    notes = Notes()
    if not source.exists():
        raise InputError(
            f"{source}: no such folder or table. Check the path, and in a container that it is mounted."
        )
    if source.is_dir() and (maps := find_maps(source, settings.out_dir, asked, filters)):
        return FoundMaps(source, maps, [], notes)
    unnamed = find_other_maps(source, settings.out_dir, notes)
    if not unnamed:
        raise InputError(
            f"{source}: holds no maps named sub-*_contrast-*_stat-effect_statmap.nii.gz, and no subject's "
            ".feat folders or con_0001 images. For any other layout, give a table with the columns subject, "
            "contrast and effect.",
            *map(str, notes.all()),
        )
    if "task" in filters and not any("task" in stored.entities for stored in unnamed):
        notes.warn("the maps name no task, so all were taken to be of the task that was asked for")
        filters = {key: value for key, value in filters.items() if key != "task"}
    maps = select_maps(unnamed, source, asked, filters)
    _note_lacking_contrasts(maps, notes)
    return FoundMaps(source, maps, unnamed, notes)


def _models_of_maps(
    settings: Settings, found: FoundMaps, model: Model | None, expected: Sequence[str]
) -> Iterator[tuple[Model, list[StoredMaps], Notes]]:
    """Each model with its maps and first notes. The subjects in `expected` are missed if they have none."""
    by_task: dict[str | None, list[StoredMaps]] = {}
    for stored in found.chosen:
        # A model file takes all the maps; without one, each task gets a model.
        task = None if model else stored.entities.get("task")
        by_task.setdefault(task, []).append(stored)
    for task, members in by_task.items():
        if model:
            task_model = model
        else:
            data = from_options.model_from_options(settings, task, run_contrasts.TaskEvents(), [])
            task_model = Model(parse_spec(data, None))
        mapped = {stored.entities["sub"] for stored in members}
        notes = Notes()
        notes.tell(f"the run level was not fitted: its maps were read from {found.source}")
        notes.add(*(note for note in found.notes.all() if note.subject is None or note.subject in mapped))
        for subject in expected:
            if subject not in mapped:
                notes.about(f"sub-{subject}").skip(f"has no maps in {found.source}")
        yield task_model, members, notes


def plan_maps(settings: Settings, folder: Path, model: Model | None, plan: Plan) -> SharedInputs:
    """Find the maps of `--from-maps`, and add the tasks that start from them to `plan`."""
    asked, filters = selection_of(settings, model)
    found = _find_stored(settings, folder, asked, filters)
    maps = found.chosen
    plan.subjects = list(dict.fromkeys(stored.entities["sub"] for stored in maps))
    raw = Root(settings.bids_dir)
    everyone = list({*plan.subjects, *raw.subjects})
    chosen = plan.subjects if asked else everyone
    check_exclusions(settings, [stored.entities for stored in maps], chosen, everyone)
    derivatives = settings.derivatives or [settings.bids_dir / "derivatives"]
    roots = [raw, *derivative_roots(derivatives, settings.out_dir)]
    study = SharedInputs(settings.bids_dir, Covariates(settings.bids_dir, everyone), roots)
    if asked:
        study.other_sessions = cache(lambda: sessions_among(found.effect_names(), plan.subjects, filters))
    expected = [] if asked else raw.subjects
    for task_model, members, own_notes in _models_of_maps(settings, found, model, expected):
        as_run = model_as_run(
            task_model, settings, filters, [stored.entities for stored in members], own_notes
        )
        add_call(plan, study, as_run, settings, own_notes, maps=members)
    return study
