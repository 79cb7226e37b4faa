"""From Settings to a Plan, reporting all that is wrong at once."""

from dataclasses import replace
from pathlib import Path

from bidslin.dataset.text import read_json
from bidslin.design.checks import check_model
from bidslin.errors import InputError, NothingToFitError
from bidslin.model.loading import Model, parse_spec
from bidslin.model.options import building as from_options
from bidslin.model.options.overrides import refuse_conflicts
from bidslin.notes import Notes
from bidslin.planning.from_images import plan_images
from bidslin.planning.from_maps import plan_maps
from bidslin.settings import Settings
from bidslin.settings.analysis import analysis_named
from bidslin.tasks.plan import Plan


def model_path(settings: Settings) -> Path | None:
    """Find the `--model` file. A relative path is also looked for in the dataset, and in its `models`."""
    if settings.model is None:
        return None
    for folder in (Path(), settings.bids_dir, settings.bids_dir / "models"):
        path = folder / settings.model
        if path.exists():
            return path.absolute()
    return settings.model.absolute()


def _model_file(settings: Settings) -> Model | None:
    """The checked model of `--model`, if that was given."""
    if settings.model is None:
        return None
    spec = parse_spec(dict(settings.model_content or {}), str(settings.model))
    if "model" in settings.inherited:
        spec = parse_spec(from_options.with_group(Model(spec).as_json(), settings), str(settings.model))
    return check_model(spec, str(settings.model))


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


def make_plan(settings: Settings) -> Plan:
    """Plan all that the settings ask for, without fitting anything."""
    _check_dataset(settings)
    if (path := model_path(settings)) and not settings.model_content:
        settings = replace(settings, model=path, model_content=read_json(path))
    model = _model_file(settings)
    analysis = analysis_named(settings.analysis or (model.spec.Nodes[0].own.Analysis if model else None))
    analysis.read_options(settings.analysis_options)
    refuse_conflicts(settings, analysis)
    plan, notes = Plan(), Notes()
    if settings.from_maps:
        study = plan_maps(settings, settings.from_maps, model, plan)
    else:
        study = plan_images(settings, model, analysis, plan, notes)
    study.problems.check()
    if not plan.tasks and not plan.realignments:
        reasons = []
        for model_notes in (notes.all(), *plan.notes.values()):
            reasons += [str(note) for note in model_notes if note.kind == "skipped"]
        remedy = ""
        if settings.from_maps and not reasons:
            remedy = "The maps are already one for each subject: ask for group."
        raise NothingToFitError(f"there is nothing to fit. {remedy}".strip(), *dict.fromkeys(reasons))
    return plan
