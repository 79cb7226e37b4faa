"""Plans that combine maps which belong to no dataset."""

from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from bidslin.dataset.entities import shared
from bidslin.dataset.maps import pairing
from bidslin.dataset.maps.statmaps import ExternalMaps, describe_maps
from bidslin.dataset.runs.listed import result_entities
from bidslin.dataset.study import Study
from bidslin.dataset.tables.covariates import Covariates
from bidslin.design.checks import check_model
from bidslin.errors import InputError, listing
from bidslin.model.loading import parse_spec
from bidslin.model.options import building as from_options
from bidslin.notes import Notes
from bidslin.planning.nodes import plan_model
from bidslin.planning.planner import checked
from bidslin.settings import OPTIONS
from bidslin.tasks.plan import Plan


def _nested(name: str, values: Sequence[Any] | None, like: Sequence[Sequence[Any]]) -> list[list[Any]]:
    """A list for each input, with an entry for each contrast."""
    rows = [list(row) if isinstance(row, list | tuple) else [row] for row in values or ()]
    if not any(rows):
        return [[None] * len(row) for row in like]
    if like and [len(row) for row in rows] != [len(row) for row in like]:
        raise InputError(f"{name} must have an entry for each of effect_maps, in the same order.")
    return rows


def _maps_of_input(entities: Mapping[str, str], *columns: Sequence[Any]) -> list[ExternalMaps]:
    """One input's maps, from its effects, variances, percent changes and degrees of freedom by contrast."""
    maps = []
    for number, (effect, variance, percent, dof) in enumerate(zip(*columns), 1):
        paths = {"effect": (Path(effect),), "variance": (Path(variance),)}
        if percent:
            paths["psc"] = (Path(percent),)
        name = f"effect{number}" if len(columns[0]) > 1 else "effect"
        dof_map = pairing.dof_map_beside(Path(effect))
        if dof_map and pairing.repeats_dof(dof, describe_maps(entities, paths).dof):
            paths["dof"] = (dof_map,)
        maps.append(describe_maps(entities, paths, name, dof))
    return maps


def _check_lists(notes: Notes, *columns: Sequence[Sequence[Any]]) -> None:
    """Refuse nested effects, variances, percent changes and degrees of freedom that do not go together."""
    effects, variances, percents, dof = (list(chain.from_iterable(rows)) for rows in columns)
    if not effects or not all(columns[0]):
        raise InputError("effect_maps is empty, or has an empty entry. Give each input's t contrasts.")
    if not all(variances):
        raise InputError("variance_maps must have an entry for each of effect_maps, in the same order.")
    pairing.check_estimates(list(map(Path, effects)), list(map(Path, variances)), notes)
    for effect, percent in zip(effects, percents):
        if percent:
            pairing.check_stat(Path(percent), "psc")
            pairing.check_partners("psc_maps", [Path(effect)], [Path(percent)])
    pairing.check_dof(dof)


def _subject_labels(files: Sequence[Sequence[Any]], subjects: Sequence[str]) -> list[str | None]:
    """Each input's subject: as given, or else as its files' names say."""
    in_names: list[str | None] = []
    for row in files:
        labels = sorted({result_entities(Path(name)).get("sub", "") for name in row} - {""})
        if len(labels) > 1:
            raise InputError(
                f"one entry of effect_maps has maps of subjects {listing(labels, 4)}. "
                "Give an entry for each subject or run, with its contrasts."
            )
        in_names.append(labels[0] if labels else None)
    if not subjects:
        return in_names
    if len(subjects) != len(files):
        raise InputError(f"subjects has {len(subjects)} labels for {len(files)} entries of effect_maps.")
    labelled: list[str | None] = [label.removeprefix("sub-") for label in subjects]
    if labelled != in_names and set(labelled) == set(in_names):
        raise InputError("subjects has the labels of effect_maps' names in another order. Leave it out.")
    return labelled


def _unused_label(number: int, taken: Sequence[str]) -> str:
    """A label for an input that names no subject, and must not be taken for another's repeated measure."""
    return f"input{number}" if str(number) in taken else str(number)


def _visit_of(effect: Path) -> dict[str, str]:
    """The entities that tell a subject's repeated measures apart."""
    return {key: value for key, value in result_entities(effect).items() if key in ("ses", "run")}


def plan_group(
    *,
    effect_maps: Sequence[Any],
    variance_maps: Sequence[Any],
    level: str = "dataset",
    psc_maps: Sequence[Any] | None = None,
    dof: Sequence[Any] | None = None,
    subjects: Sequence[str] = (),
    participants_file: str | None = None,
    formula: str | None = None,
    contrasts: Mapping[str, str] | None = None,
    mask_file: str | None = None,
    effects: str = "mixed",
    **options: Any,
) -> Plan:
    """Plan the combination of runs or subjects. `options` are named like their flags."""
    files = _nested("effect_maps", effect_maps, ())
    others = {"variance_maps": variance_maps, "psc_maps": psc_maps, "dof": dof}
    columns = [_nested(name, values, files) for name, values in others.items()]
    notes = Notes()
    _check_lists(notes, files, *columns)
    labels = _subject_labels(files, subjects)
    distinct = sorted(set(filter(None, labels)))
    if level == "subject" and len(distinct) > 1:
        notes.warn(f"maps of different subjects ({listing(distinct, 4)}) are combined as one subject's runs")
    common = shared(result_entities(Path(name)) for row in files for name in row)
    maps: list[ExternalMaps] = []
    for number, (label, *row) in enumerate(zip(labels, files, *columns), 1):
        first = Path(files[number - 1][0])
        if label is None and participants_file:
            raise InputError(f"{first}: names no subject, to join participants_file by. Give `subjects`.")
        if level == "dataset":
            entities = {"sub": label or _unused_label(number, distinct), **_visit_of(first)}
        else:
            entities = {"run": str(number)}
        maps += _maps_of_input(common | entities, *row)
    node = from_options.dataset_node(formula, list((contrasts or {}).items()))
    node |= {"Level": level, "Name": level}
    # The interfaces always give their defaults, which a random term would refuse as having no effect.
    software = {OPTIONS[name].key: value for name, value in options.items() if value != OPTIONS[name].default}
    software["Effects"] = effects
    software["Mask"] = [mask_file] if mask_file else []
    node["Model"]["Software"] = {"bidslin": software}
    participants = Path(participants_file) if participants_file else None
    study = Study(maps=maps, covariates=Covariates(None, participants=participants))
    model = check_model(parse_spec({"Name": level, "Nodes": [node]}, None), None)
    return checked(plan_model(study, model, level, notes), study)


def plan_rows(
    effect_maps: Sequence[str],
    variance_maps: Sequence[str],
    dof: Sequence[float] | None = None,
    **options: Any,
) -> Plan:
    """Plan one mean over these maps, whose order is that of a design's rows."""
    plan = plan_group(effect_maps=effect_maps, variance_maps=variance_maps, dof=dof, **options)
    if len(plan.fits) > 1:
        raise InputError("effect_maps are of different contrasts or spaces. Give one contrast's maps.")
    return plan
