"""The three ways to read a Study: from a BIDS folder, from maps, and from a pipeline's lists of files."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

from bidslin.dataset.entities import ACQUISITION, Entities, accepts, covers, natural, parse
from bidslin.dataset.maps.other_layouts import find_other_maps, select_maps
from bidslin.dataset.maps.statmaps import ExternalMaps, find_maps
from bidslin.dataset.root import Root, derivative_roots
from bidslin.dataset.runs.absences import why_no_run
from bidslin.dataset.runs.finding import Filters, Images, find_images
from bidslin.dataset.runs.listed import ListedRun
from bidslin.dataset.runs.run import Run
from bidslin.dataset.study import Study, exclusion
from bidslin.dataset.tables.covariates import Covariates
from bidslin.dataset.tables.events import EventRules, conditions, plain_code, read_events
from bidslin.errors import InputError, NothingToFitError, listing
from bidslin.notes import Notes
from bidslin.settings import Settings


@dataclass(kw_only=True)
class ListedStudy(Study):
    """The runs that a pipeline has `listed`."""

    listed: Sequence[Run]

    def runs_of(self, task: str, notes: Notes) -> Sequence[Run]:
        return [run for run in self.listed if run.entities.get("task") == task]


@dataclass(kw_only=True)
class BidsStudy(Study):
    """The runs of a BIDS dataset. `images` are all that the chosen subjects have."""

    images: Images

    @property
    def image_filters(self) -> Filters:
        """The filters that apply to images. Raw ones have no space or description until realigned."""
        later = ("space", "desc") if self.is_realigned else ()
        return {key: value for key, value in self.filters.items() if key not in later}

    @property
    def other_subjects(self) -> list[str]:
        """The subjects that were not chosen."""
        return list(set(self.images.all_subjects) - set(self.subjects))

    @cached_property
    def _other_variables(self) -> set[str]:
        """The names in all their events files, since a job may start before the others are preprocessed."""
        names: set[str] = set()
        for subject in self.other_subjects:
            for path in (self.images.raw.path / f"sub-{subject}").rglob("*_events.[tc]sv"):
                with suppress(InputError):
                    if table := read_events(path, EventRules(self.condition_columns or ())):
                        names.update(table.columns)
                        for name in conditions(table):
                            names.update((f"trial_type.{name}", f"trial_type.{plain_code(name)}"))
        return names

    def has_variable(self, name: str) -> bool:
        return super().has_variable(name) or name in self._other_variables

    def runs_of(self, task: str, notes: Notes) -> Sequence[Run]:
        filters = self.image_filters
        spatial = {key: filters[key] for key in ("space", "res", "den", "desc") if key in filters}
        return self.images.select(spatial | {"task": task}, notes)

    def absences(self) -> dict[str, tuple[str, str]]:
        """Why each chosen subject who has none of the runs has none: in full, and in a few words."""
        absent = sorted(set(self.subjects) - {run.subject for run in self.runs}, key=natural)
        files, raw = self.images.files, self.images.raw
        return {subject: why_no_run(subject, files, self.runs, raw, self.filters) for subject in absent}

    def first_notes(self) -> Notes:
        notes = super().first_notes()
        for subject, cause in self.absences().items():
            notes.about(f"sub-{subject}", subject).leave_out(*cause)
        return notes


@dataclass(kw_only=True)
class MapStudy(Study):
    """The maps in `source`. Where they have no BIDS names, `unnamed` are those of all subjects."""

    source: Path
    unnamed: Sequence[ExternalMaps]
    is_everyone_chosen: bool

    def _other_rows(self) -> Iterable[Entities]:
        if self.is_everyone_chosen:
            return []
        rows = [maps.entities for maps in self.unnamed]
        if not rows:
            rows = [parse(path).entities for path in self.source.rglob("sub-*_ses-*_stat-effect_statmap.*")]
        sessions = self.filters.get("ses", "*")
        return [
            row
            for row in rows
            if row["sub"] not in self.subjects and accepts("ses", sessions, row.get("ses"))
        ]

    def first_notes(self) -> Notes:
        mapped = {maps.entities["sub"] for maps in self.maps}
        notes = Notes()
        notes.tell(f"the run level was not fitted: its maps were read from {self.source}")
        notes.add(*(note for note in self.notes.all() if note.subject is None or note.subject in mapped))
        for subject in self.roots[0].subjects if self.is_everyone_chosen else ():
            if subject not in mapped:
                notes.about(f"sub-{subject}").leave_out(f"has no maps in {self.source}", "no maps")
        return notes


def _check_exclusions(
    settings: Settings, rows: Sequence[Entities], chosen: Sequence[str], everyone: Sequence[str]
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


def _awaited_runs(raw: Root, subjects: Iterable[str], filters: Filters) -> list[Run]:
    """A run for each events file of subjects who have no image yet."""
    runs: list[Run] = []
    for subject in subjects:
        for path in sorted((raw.path / f"sub-{subject}").rglob("sub-*_task-*_events.[tc]sv")):
            entities = parse(path).entities
            if all(accepts(key, filters[key], entities.get(key)) for key in ACQUISITION if key in filters):
                runs.append(ListedRun(entities, (path,), tables={"events": path}))
    return runs


def _other_runs(study: BidsStudy, subjects: Sequence[str]) -> list[Run]:
    """The runs of subjects who were not chosen. A job may start before they are preprocessed."""
    images = study.images.of_subjects(subjects)
    awaited = set(subjects) - {file.entities["sub"] for file in images.files}
    runs = images.runs_like(study.runs, study.image_filters)
    return runs + _awaited_runs(images.raw, sorted(awaited, key=natural), study.image_filters)


def read_bids(
    settings: Settings, asked: Sequence[object], listed: Sequence[object], filters: Filters, movies: bool
) -> BidsStudy:
    """Find the runs that pass the filters, of the subjects `asked` for or else of all.

    If a model has `listed` its subjects, no others belong to the study.
    """
    notes = Notes()
    images = find_images(settings, asked, notes, movies=movies)
    rows = [file.entities for file in images.files]
    _check_exclusions(settings, rows, images.subjects, images.all_subjects)
    if "task" in settings.inherited and not any(row["task"] in settings.task for row in rows):
        raise NothingToFitError(
            f"the chosen subjects have no run of the saved model's task {listing(settings.task)}."
        )
    study = BidsStudy(
        images=images,
        subjects=images.subjects,
        bids_dir=settings.bids_dir,
        roots=list(dict.fromkeys([images.raw, *images.roots.values()])),
        covariates=Covariates(settings.bids_dir, images.all_subjects),
        filters=filters,
        is_realigned=bool(settings.realign),
        notes=notes,
    )
    study.runs = images.select(study.image_filters, notes)
    others = study.other_subjects
    if listed:
        labels = [str(label).removeprefix("sub-") for label in listed]
        wanted = [*labels, *(int(label) for label in labels if label.isdecimal())]
        others = [subject for subject in others if accepts("sub", wanted, subject)]
    if others:
        study.other_runs = cache(lambda: _other_runs(study, others))
    if settings.participant_label and not {"task", "participant_label"} & settings.inherited:
        for subject, (cause, _) in study.absences().items():
            study.problems.add(f"--participant-label {subject}: {cause} (in {images.where}). Leave it out.")
    return study


def _note_lacking_contrasts(maps: Sequence[ExternalMaps], notes: Notes) -> None:
    """A contrast that is spelled differently in some subjects would lose them unnoticed."""
    by_task: dict[str | None, dict[str, set[str]]] = {}
    for external in maps:
        by_subject = by_task.setdefault(external.entities.get("task"), {})
        by_subject.setdefault(external.entities["sub"], set()).add(external.name)
    for by_subject in by_task.values():
        every_name = set().union(*by_subject.values())
        for subject, names in by_subject.items():
            if lacking := sorted(every_name - names):
                notes.about(f"sub-{subject}", subject).warn(
                    f"has no map of contrast {listing(map(repr, lacking))}, which other subjects have"
                )


def _find_maps(
    source: Path, out_dir: Path, asked: Sequence[object], filters: Filters, notes: Notes
) -> tuple[list[ExternalMaps], list[ExternalMaps]]:
    """The chosen maps; and where they have no BIDS names, which come first, those of all subjects."""
    if not source.exists():
        raise InputError(
            f"{source}: no such folder or table. Check the path, and in a container that it is mounted."
        )
    if source.is_dir() and (maps := find_maps(source, out_dir, asked, filters)):
        return maps, []
    unnamed = find_other_maps(source, out_dir, notes)
    if not unnamed:
        raise InputError(
            f"{source}: holds no maps named sub-*_contrast-*_stat-effect_statmap.nii.gz, and no subject's "
            ".feat folders or con_0001 images. For any other layout, give a table with the columns subject, "
            "contrast and effect.",
            *map(str, notes.all()),
        )
    if "task" in filters and not any("task" in external.entities for external in unnamed):
        notes.warn("the maps name no task, so all were taken to be of the task that was asked for")
        filters = {key: value for key, value in filters.items() if key != "task"}
    maps = select_maps(unnamed, source, asked, filters)
    _note_lacking_contrasts(maps, notes)
    return maps, unnamed


def read_maps(settings: Settings, source: Path, asked: Sequence[object], filters: Filters) -> MapStudy:
    """Find the maps that a table lists or a folder holds, of the subjects `asked` for or else of all."""
    notes = Notes()
    maps, unnamed = _find_maps(source, settings.out_dir, asked, filters, notes)
    subjects = list(dict.fromkeys(external.entities["sub"] for external in maps))
    raw = Root(settings.bids_dir)
    everyone = list({*subjects, *raw.subjects})
    _check_exclusions(
        settings, [external.entities for external in maps], subjects if asked else everyone, everyone
    )
    derivatives = settings.derivatives or [settings.bids_dir / "derivatives"]
    return MapStudy(
        maps=maps,
        subjects=subjects,
        bids_dir=settings.bids_dir,
        roots=[raw, *derivative_roots(derivatives, settings.out_dir)],
        covariates=Covariates(settings.bids_dir, everyone),
        filters=filters,
        notes=notes,
        source=source,
        unnamed=unnamed,
        is_everyone_chosen=not asked,
    )
