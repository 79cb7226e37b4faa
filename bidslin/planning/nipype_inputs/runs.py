"""Plans for runs whose files a pipeline lists. They take the same path as the command line's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bidslin.dataset.entities import ACQUISITION, key_of
from bidslin.dataset.maps import pairing
from bidslin.dataset.runs.cross_checks import timing_of
from bidslin.dataset.runs.listed import ListedRun, listed_run, result_entities
from bidslin.dataset.runs.run import Run
from bidslin.dataset.sources import ListedStudy
from bidslin.errors import InputError, nearest
from bidslin.model.loading import Model, parse_spec
from bidslin.model.options.overrides import refuse_conflicts
from bidslin.notes import Notes
from bidslin.planning.planner import StudyPlanner
from bidslin.settings import OPTIONS, Settings
from bidslin.settings.analysis import analysis_named
from bidslin.settings.saved import as_fields
from bidslin.tasks.plan import Plan


def _run_settings(mask_file: str | None, **options: Any) -> Settings:
    mask = (Path(mask_file),) if mask_file else ()
    return Settings(bids_dir=Path(), out_dir=Path(), level="run", mask=mask, **options)


def _plan_runs(runs: Sequence[Run], settings: Settings, notes: Notes, model: Model | None = None) -> Plan:
    return StudyPlanner(ListedStudy(runs=runs, listed=runs, notes=notes), settings).plan(model)


def sidecar_timing(
    image: Path, events: str | None, repetition_time: float, start_time: float | None
) -> list[float]:
    """The times of a run's volumes, if its sidecars make them other than the arguments alone would."""
    try:
        run = listed_run(image, {"RepetitionTime": repetition_time}, Notes(), events=events)
        times = timing_of(run, start_time, Notes()).times
    except InputError:  # reported when the run is planned
        return []
    is_plain = np.allclose(times, (start_time or 0) + repetition_time * np.arange(len(times)))
    return [] if is_plain else times.tolist()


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
    notes = Notes()
    fields = {"RepetitionTime": repetition_time}
    run = listed_run(Path(bold_file), fields, notes, events=events_file, confounds=confounds_file)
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
    # The design's rows are already at the volumes' times, so the sidecars have nothing to add.
    fields = {
        "RepetitionTime": (repetition_time, Path("the inputs")),
        "SliceTimingCorrected": (False, Path("the inputs")),
    }
    run = ListedRun(result_entities(Path(bold_file)), (Path(bold_file),), fields=fields)
    return _plan_runs([run], _run_settings(mask_file, **options), Notes(), model)


def with_absolute_paths(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with those that name files as lists of absolute paths: a node runs in another folder."""
    found = dict(options)
    for key, value in options.items():
        if value and key in OPTIONS and OPTIONS[key].kind is Path:
            files = value if isinstance(value, list | tuple) else [value]
            found[key] = [str(Path(file).absolute()) for file in files]
    return found


def analysis_settings(name: str, options: Mapping[str, Any], mask_file: str | None = None) -> Settings:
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
    specific = {key: value for key, value in options.items() if key in analysis.declared}
    analysis.read_options(specific)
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
    settings = _run_settings(mask_file, analysis=name, analysis_options=specific, **as_fields(fields))
    refuse_conflicts(settings, analysis)
    return settings


def _run_entities(images: Sequence[Path], notes: Notes) -> list[dict[str, str]]:
    """Entities that tell the runs apart, which the files' names may not do."""
    runs = []
    for number, image in enumerate(images, 1):
        runs.append({"sub": "1", "task": "task"} | (result_entities(image) or {"run": str(number)}))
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
    fields = {**(metadata or {}), "RepetitionTime": repetition_time}
    runs = []
    for number, entities in enumerate(_run_entities(images, notes)):
        events = events_files[number] if events_files else None
        confounds = confounds_files[number] if confounds_files else None
        run = listed_run(images[number], fields, notes, events=events, confounds=confounds)
        runs.append(replace(run, entities=entities))
    return _plan_runs(runs, analysis_settings(analysis, options, mask_file), notes)
