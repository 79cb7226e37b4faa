"""Plans for runs that belong to no dataset. They take the same path as the command line's."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bidslin.dataset.entities import ACQUISITION, GEOMETRY, key_of, parse
from bidslin.dataset.maps import pairing
from bidslin.dataset.runs.run import Run
from bidslin.dataset.tables.covariates import Covariates
from bidslin.design.checks import check_model
from bidslin.errors import InputError, nearest
from bidslin.model.loading import Model, parse_spec
from bidslin.model.options import building as from_options
from bidslin.model.options import run_contrasts
from bidslin.model.options.overrides import refuse_conflicts, with_options
from bidslin.notes import Note, Notes
from bidslin.planning.context import SharedInputs
from bidslin.planning.nodes import plan_model
from bidslin.settings import OPTIONS, Settings
from bidslin.settings.analysis import analysis_named
from bidslin.settings.saved import as_fields
from bidslin.tasks.plan import Plan


def planned(
    data: dict[str, Any], level: str, notes: Notes, participants: Path | None = None, **inputs: Any
) -> Plan:
    """Check and plan a Stats Model that is given as JSON data. The plan's notes include `notes`."""
    plan = Plan()
    study = SharedInputs(Path(), Covariates(None, participants=participants))
    plan_model(plan, study, check_model(parse_spec(data, None), None), level, notes, **inputs)
    study.problems.check()
    if not plan.tasks:
        reasons = [str(note) for note in notes_of(plan)]
        raise InputError("there is nothing to fit.", *reasons)
    return plan


def notes_of(plan: Plan) -> list[Note]:
    """All that a plan has skipped or assumed."""
    return [note for notes in plan.notes.values() for note in notes]


def loose_entities(path: Path) -> dict[str, str]:
    """Those entities of a file's name that results keep."""
    kept = {*ACQUISITION, *GEOMETRY} - {"hemi"}
    return {key: value for key, value in parse(path).entities.items() if key in kept}


def _run(bold: str, repetition_time: float, metadata: Mapping[str, Any], **tables: str | None) -> Run:
    """A Run made of loose files. `tables` are its `events` and `confounds` files."""
    fields = {**metadata, "RepetitionTime": repetition_time}
    given: dict[str, Any] = {"metadata": {key: (value, Path("the inputs")) for key, value in fields.items()}}
    for kind, name in tables.items():
        if name:
            given[kind] = Path(name)
    return Run(loose_entities(Path(bold)), (Path(bold),), given=given)


def _run_settings(mask_file: str | None, **options: Any) -> Settings:
    mask = (Path(mask_file),) if mask_file else ()
    return Settings(bids_dir=Path(), out_dir=Path(), level="run", mask=mask, **options)


def _plan_runs(runs: Sequence[Run], settings: Settings, notes: Notes) -> Plan:
    events = run_contrasts.TaskEvents()
    for run in runs:
        events.add(run, settings.modulator)
    contrasts = []
    if analysis_named(settings.analysis).takes_contrasts:
        contrasts = run_contrasts.contrasts_by_task(settings, {"": events}, set)[""]
    model = Model(parse_spec(from_options.model_from_options(settings, None, events, contrasts), None))
    return planned(with_options(model, settings, Notes()), "run", notes, runs=runs)


def plan_run(
    *,
    bold_file: str,
    events_file: str,
    repetition_time: float,
    mask_file: str | None = None,
    confounds_file: str | None = None,
    contrasts: Mapping[str, str] | None = None,
    confounds: Sequence[str] = (),
    **options: Any,
) -> Plan:
    """Plan one run's general linear model."""
    run = _run(bold_file, repetition_time, {}, events=events_file, confounds=confounds_file)
    notes = Notes()
    # Runs with the same timing may well share a file.
    for table in filter(None, (events_file, confounds_file)):
        if cause := pairing.contradiction(Path(bold_file), Path(table)):
            notes.warn(cause)
    contrast = tuple((contrasts or {}).items())
    settings = _run_settings(mask_file, contrast=contrast, confounds=tuple(confounds), **options)
    return _plan_runs([run], settings, notes)


def plan_bare_run(
    *, bold_file: str, repetition_time: float, mask_file: str | None = None, **options: Any
) -> Plan:
    """Plan one run with an intercept alone, for a design that is put in afterwards."""
    node = {"Level": "Run", "Name": "run", "GroupBy": ["run", "subject"], "Model": {"X": [1]}}
    model = Model(parse_spec({"Name": "design", "Nodes": [node]}, None))
    data = with_options(model, _run_settings(mask_file, **options), Notes())
    return planned(data, "run", Notes(), runs=[_run(bold_file, repetition_time, {})])


def with_absolute_paths(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with those that name files as lists of absolute paths: a node runs in another folder."""
    found = dict(options)
    for key, value in options.items():
        if value and key in OPTIONS and OPTIONS[key].kind is Path:
            files = value if isinstance(value, list | tuple) else [value]
            found[key] = [str(Path(file).absolute()) for file in files]
    return found


def loose_settings(name: str, options: Mapping[str, Any], mask_file: str | None = None) -> Settings:
    """Settings for an analysis, from options that are named like their flags."""
    analysis = analysis_named(name)
    general = {
        key: declared
        for key, declared in OPTIONS.items()
        if declared.needs_series or key in ("seed", "atlas")
    }
    if unknown := options.keys() - {*general, *analysis.declared}:
        key = min(unknown)
        choices = nearest(key, [*general, *analysis.declared])
        raise InputError(f"'{key}' is no option of the {name} analysis on runs. {choices}")
    own = {key: value for key, value in options.items() if key in analysis.declared}
    analysis.read_options(own)
    fields = {}
    for key, value in with_absolute_paths(options).items():
        if key not in general or value is None:
            continue
        if general[key].kind is tuple:  # NAME=VALUE pairs
            fields[key] = list(dict(value).items())
        elif general[key].kind is Path:
            fields[key] = value
        else:
            fields[key] = general[key].checked(key, value)
    settings = _run_settings(mask_file, analysis=name, analysis_options=own, **as_fields(fields))
    refuse_conflicts(settings, analysis)
    return settings


def _run_entities(images: Sequence[Path], notes: Notes) -> list[dict[str, str]]:
    """Entities that tell the runs apart, which loose files' names may not do."""
    runs = []
    for number, image in enumerate(images, 1):
        runs.append({"sub": "1", "task": "task"} | (loose_entities(image) or {"run": str(number)}))
    if len({key_of(entities, ACQUISITION) for entities in runs}) == len(runs):
        return runs
    notes.warn("the names of bold_files do not tell the runs apart, so they were numbered in their order")
    return [entities | {"run": str(number)} for number, entities in enumerate(runs, 1)]


def plan_analysis(
    *,
    analysis: str,
    options: Mapping[str, Any],
    bold_files: Sequence[str],
    repetition_time: float,
    events_files: Sequence[str] = (),
    confounds_files: Sequence[str] = (),
    mask_file: str | None = None,
    metadata: Mapping[str, Any] | None = None,
) -> Plan:
    """Plan an analysis of one subject's runs."""
    images = [Path(name) for name in bold_files]
    pairing.check_once("bold_files", images)
    for field, files in (("events_files", events_files), ("confounds_files", confounds_files)):
        if files and len(files) != len(bold_files):
            raise InputError(f"{field} must have an entry for each of bold_files, in the same order.")
        pairing.check_partners(field, images, [Path(name) for name in files])
    notes = Notes()
    runs = []
    for number, entities in enumerate(_run_entities(images, notes)):
        events = events_files[number] if events_files else None
        confounds = confounds_files[number] if confounds_files else None
        run = _run(bold_files[number], repetition_time, metadata or {}, events=events, confounds=confounds)
        runs.append(Run(entities, run.paths, given=run.given))
    return _plan_runs(runs, loose_settings(analysis, options, mask_file), notes)
