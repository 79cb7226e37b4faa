"""Tasks for files that a pipeline brings itself: a design table, or another package's maps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from bidslin.corrections import correction_named
from bidslin.dataset.entities import label, parse
from bidslin.dataset.runs.listed import result_entities
from bidslin.dataset.tables.reader import read_table
from bidslin.design.matrix import Column, Contrast, Design, percent_divisor
from bidslin.errors import InputError, nearest
from bidslin.images.geometry import Geometry
from bidslin.images.reader import single_map_header
from bidslin.model.contrast_text import is_f_test, parse_contrast
from bidslin.model.schema import INTERCEPT, NodeOptions
from bidslin.notes import Note, Notes
from bidslin.planning.higher_level.dependence import Dependence, well_supported
from bidslin.planning.higher_level.variance_groups import groups_of_design
from bidslin.planning.higher_level.voxelwise import refuse_design_table
from bidslin.planning.inference import inference_task
from bidslin.settings import OPTIONS
from bidslin.stats.blocks import Array
from bidslin.stats.first_level.noise_order import noise_order
from bidslin.tasks.first_level import RunFit
from bidslin.tasks.higher_level import GroupFit
from bidslin.tasks.inference import Inference
from bidslin.tasks.task import Task


def _read_columns(path: Path, n_rows: int) -> dict[str, Array]:
    table = read_table(path)
    columns = {name: table.numbers(name) for name in table.columns}
    for name, values in columns.items():
        if len(values) != n_rows:
            raise InputError(
                f"{path}: has {len(values)} rows, and the fit needs {n_rows}. Give one for each."
            )
        if not np.isfinite(values).all():
            raise InputError(f"{path}: column '{name}' has a missing value. Fill it in.")
    return columns


def _on_columns(row: Mapping[str, float], design: Design, planned: Design, is_f: bool) -> dict[str, float]:
    """A row's weights by column. A name that is no column may be one of the planned conditions."""
    weights: dict[str, float] = {}
    for name, weight in row.items():
        condition = f"trial_type.{name}"
        shares = planned.bases.get(condition, {condition: 1.0})
        # In an F test a set of basis functions would be several rows, which have to be spelled out.
        if name in design.columns or not set(shares) <= set(design.columns) or (is_f and len(shares) > 1):
            shares = {name: 1.0}
        for column, share in shares.items():
            if share:
                weights[column] = weights.get(column, 0.0) + weight * share
    return weights


def _parsed_contrasts(
    expressions: Mapping[str, str], design: Design, planned: Design
) -> tuple[Contrast, ...]:
    contrasts = []
    for name, text in expressions.items():
        if not name.strip():
            raise InputError(f"contrast '{text}' has no name. Give it one.")
        is_f = is_f_test(text)
        rows = tuple(_on_columns(row, design, planned, is_f) for row in parse_contrast(text))
        contrasts.append(Contrast(name, "F" if is_f else "t", rows))
    return tuple(contrasts)


def _weighted_columns(contrast: Contrast) -> set[str]:
    return {name for row in contrast.rows for name in row}


def _column(name: str, values: Array, planned: Design, tested: set[str]) -> Column:
    """One column of a given design table.

    An unchanged column is the planned one. Of any other, the height of one event's response is unknown.
    """
    before = planned.columns.get(name)
    if before is not None and np.allclose(values, before.values, rtol=1e-5, atol=1e-5 * np.abs(values).max()):
        return before
    return Column(values, "task" if name in tested else "confound", height=np.nan)


def _check_contrasts(contrasts: tuple[Contrast, ...], design: Design, path: Path) -> None:
    if not contrasts:
        raise InputError(f"{path}: no contrast is given for this design. Give `contrasts`.")
    basis = design.basis
    for contrast in contrasts:
        if absent := _weighted_columns(contrast) - set(design.columns):
            name = min(absent)
            raise InputError(
                f"{path}: has no column '{name}', which contrast '{contrast.name}' needs. "
                f"{nearest(name, design.columns)}"
            )
        if not basis.estimable(contrast.weights(design)):
            raise InputError(
                f"{path}: contrast '{contrast.name}' cannot be estimated. Remove a redundant column."
            )


def _is_as_planned(contrast: Contrast, design: Design, planned: Design) -> bool:
    """Whether the columns that a contrast tests are unchanged."""
    return all(design.columns[name] is planned.columns.get(name) for name in _weighted_columns(contrast))


def _models_each(labels: Sequence[str], design: Design) -> bool:
    """Whether the design gives each label's inputs a mean of their own."""
    return all(design.basis.spans((np.array(labels) == name).astype(float)) for name in set(labels))


def _group_with_design(task: GroupFit, design: Design, contrasts: Sequence[Contrast]) -> GroupFit:
    scaled = []
    for contrast in contrasts:
        if contrast not in task.contrasts or not _is_as_planned(contrast, design, task.design):
            divisor = 1.0 if contrast.test == "F" else percent_divisor(contrast.rows[0], design)
            contrast = replace(contrast, divisor=divisor)
        if design is not task.design:
            # Any other column changes what a coefficient means.
            contrast = replace(contrast, description="")
        scaled.append(contrast)
    if task.units and _models_each(task.units, design):
        # Such a design allows for repeated measures itself, and leaves a sandwich nothing to go by.
        task = replace(task, units=(), repeated_in="")
    if task.infers_groups:
        task = replace(task, variance_groups=groups_of_design(design, task.independent_units, Notes()))
    unsupported = Notes()
    well_supported(scaled, design, Dependence(task.units, task.repeated_in), unsupported)
    if unsupported.all():
        raise InputError(f"{unsupported.all()[0]}. Change the design or the contrast.")
    return replace(task, design=design, contrasts=tuple(scaled)).sealed()


def notes_on_design(task: RunFit | GroupFit, planned_notes: Sequence[Note]) -> list[Note]:
    """The planner's notes that still hold for a fit with a given design, and what that design calls for."""
    if not isinstance(task, GroupFit):
        return list(planned_notes)
    notes = Notes()
    is_paired = _models_each([effect.entities.get("sub", "") for effect in task.inputs], task.design)
    for note in planned_notes:
        if not (is_paired and note.topic == "repeated measures"):
            notes.add(note)
    if not task.design.basis.dof and task.method != "fixed":
        notes.warn("as many columns as inputs: these are fixed effects, and say nothing of a population")
    return notes.all()


def _without_stale_curves(contrast: Contrast, design: Design, planned: Design) -> Contrast:
    """The response that changed columns describe is unknown, like their percent change."""
    if contrast.joint and not _is_as_planned(contrast, design, planned):
        return replace(contrast, joint=replace(contrast.joint, curves=None))
    return contrast


def with_design(task: RunFit | GroupFit, path: Path | None, expressions: Mapping[str, str]) -> Any:
    """The same fit with the columns of the table at `path`, and with these contrasts of them, if given."""
    design = task.design
    refuse_design_table(design, path)
    if path:
        table = _read_columns(path, len(design.matrix))
        design = Design({name: Column(values) for name, values in table.items()})
    contrasts = _parsed_contrasts(expressions, design, task.design) or task.contrasts
    if path:
        tested = {name for contrast in contrasts for name in _weighted_columns(contrast)}
        design = Design({name: _column(name, values, task.design, tested) for name, values in table.items()})
    _check_contrasts(contrasts, design, path or Path("the design"))
    if isinstance(task, GroupFit):
        return _group_with_design(task, design, contrasts)
    contrasts = tuple(_without_stale_curves(contrast, design, task.design) for contrast in contrasts)
    n_volumes = len(design.matrix)
    if not design.basis.spans(np.ones(n_volumes)):
        raise InputError(
            f"{path}: has no constant column, which a time series needs. Add '{INTERCEPT}' of 1s."
        )
    repetition_time = task.runs[0].timing.repetition_time
    shortest = min(len(run.timing.starts) for run in task.runs)
    order = noise_order(task.noise_model, repetition_time, design.basis.dof, shortest)
    facts = task.design_facts
    if path:
        # What the planned design was made of no longer describes this one.
        facts = {**facts, "Responses": [], "HighPassHz": None, "LowPassHz": None}
    return replace(task, design=design, contrasts=contrasts, noise_order=order, design_facts=facts).sealed()


@dataclass(frozen=True, kw_only=True)
class ExternalContrast(Task):
    """One contrast whose `maps`, by statistic, were made elsewhere."""

    revision: ClassVar[int] = 2
    maps: Mapping[str, Path]
    contrasts: tuple[Contrast, ...]
    geometry: Geometry
    dof: float | None = None
    mask: Path | None = None
    basis_fingerprint: str = field(default="", compare=False)

    @property
    def result_geometry(self) -> Geometry:
        """The geometry of its maps."""
        return self.geometry

    def sealed(self) -> Any:
        sealed = super().sealed()
        return replace(sealed, basis_fingerprint=sealed.fingerprint)


def external_contrast(maps: Mapping[str, Path], test: str = "t", **fields: Any) -> ExternalContrast:
    """A task for one contrast's maps that were made elsewhere.

    The contrast is named as in the first file's name, or else after that whole name.
    """
    first = next(iter(maps.values()))
    name = parse(first).entities.get("contrast") or label(first.name.split(".")[0])
    entities = result_entities(first)
    return ExternalContrast(
        model="maps",
        node="maps",
        level="subject" if "sub" in entities else "dataset",
        entities=entities | {"contrast": name},
        maps=maps,
        contrasts=(Contrast(name, test, ({name: 1.0},)),),
        geometry=single_map_header((first,)).geometry,
        **fields,
    ).sealed()


def told_apart(tasks: Sequence[ExternalContrast]) -> list[ExternalContrast]:
    """Give a `desc` to the tasks that would share their files' names: their own, or else their position."""
    namesakes: dict[str, list[int]] = {}
    for index, task in enumerate(tasks):
        namesakes.setdefault(task.key.casefold(), []).append(index)
    distinct = list(tasks)
    for indices in namesakes.values():
        if len(indices) == 1:
            continue
        labels = [parse(tasks[index].maps["effect"]).entities.get("desc", "") for index in indices]
        if len({name.casefold() for name in labels if name}) < len(indices):
            labels = [str(index + 1) for index in indices]
        for index, name in zip(indices, labels):
            distinct[index] = replace(tasks[index], entities={**tasks[index].entities, "desc": name}).sealed()
    return distinct


def inference_on(fit: Any, inputs: Mapping[str, Any]) -> Inference:
    """The inference on a fit's contrasts. `inputs` are named like their flags."""
    values = {name: OPTIONS[name].checked(name, value) for name, value in inputs.items()}
    correction = correction_named(values["correction"])
    if not correction.permutes and values.keys() & {"n_permutations", "seed"}:
        raise InputError(
            f"n_permutations and seed have no effect on correction '{correction.name}'. Drop them."
        )
    if not correction.forms_clusters and "cluster_threshold" in values:
        raise InputError(f"cluster_threshold has no effect on correction '{correction.name}'. Drop it.")
    options = NodeOptions(**{OPTIONS[name].key: value for name, value in values.items()})
    return inference_task(fit, options, "the maps")
