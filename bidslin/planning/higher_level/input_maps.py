"""`--from-maps`: stored maps stand in for a model's Run node."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bidslin.dataset.anatomy import with_mesh
from bidslin.dataset.entities import parse, stem
from bidslin.dataset.maps.pairing import check_stat, check_variance
from bidslin.dataset.maps.statmaps import StoredMaps
from bidslin.dataset.tables.reader import read_table
from bidslin.design.joint import Curves, Joint
from bidslin.errors import InputError
from bidslin.images.geometry import Geometry
from bidslin.images.reader import alignment, read_header, single_map_header
from bidslin.model.schema import INTERCEPT, Node
from bidslin.planning.context import NodeContext
from bidslin.tasks.fingerprints import digest
from bidslin.tasks.plan import Effect

ASSUMED_DOF = 100.0


def _stored_joint(stored: StoredMaps) -> Joint:
    """What the effects of a stored F contrast are, from its sidecar and its table of basis functions."""
    path = stored.paths["effect"][0]
    names = stored.sidecar.get("Effects")
    if not isinstance(names, list) or len(names) != read_header(stored.paths["effect"]).n_volumes:
        raise InputError(f"{path}: its sidecar must name each volume under Effects. Restore the sidecar.")
    entities = {key: value for key, value in parse(path).entities.items() if key not in ("stat", "hemi")}
    table_path = path.with_name(f"{stem(entities)}_basis.tsv")
    if not table_path.exists():
        return Joint(tuple(names))
    table = read_table(table_path)
    times, *values = map(table.numbers, table.columns)
    return Joint(tuple(names), Curves(times, np.transpose(values)))


def _all_or_no_variances(context: NodeContext, maps: Sequence[StoredMaps]) -> list[StoredMaps]:
    """Refuse a contrast of which only some maps have variances, unless least squares were asked for.

    A lost file must not change the method unnoticed.
    """
    with_variance = {stored.name for stored in maps if stored.has_variance}
    odd = [stored for stored in maps if stored.name in with_variance and not stored.has_variance]
    if not any(node.Level == "Dataset" and node.own.Effects == "ols" for node in context.model.spec.Nodes):
        for stored in odd:
            lacks = "names no variance" if stored.listed_at else "has no stat-variance map beside it"
            context.study.problems.add(
                f"{stored.where}: {lacks}, though other maps of contrast '{stored.name}' do. Add it, "
                "--exclude this one, or set all variances aside with --group-effects ols."
            )
        return [stored for stored in maps if stored not in odd]
    names = {stored.name for stored in odd}
    for name in sorted(names):
        context.notes.warn(f"only some maps of contrast '{name}' have variances, so none was used")
    return [
        replace(stored, paths={"effect": stored.paths["effect"]}) if stored.name in names else stored
        for stored in maps
    ]


def _not_excluded(context: NodeContext, maps: Sequence[StoredMaps]) -> list[StoredMaps]:
    """The maps that are to be used, with what is known against them reported."""
    kept = []
    for stored in maps:
        notes = context.notes.about(stem(stored.entities), stored.entities.get("sub"))
        if context.excludes(stored.entities, notes):
            continue
        if stored.refusal:
            context.study.problems.add(stored.refusal)
        else:
            kept.append(stored)
            if stored.doubt:
                notes.warn(stored.doubt)
    return kept


def _check_listed(context: NodeContext, stored: StoredMaps) -> None:
    """Refuse a table's row whose files are not what their columns say."""
    try:
        for stat in ("effect", "variance"):
            for path in stored.paths.get(stat, ()):
                single_map_header((path,))
                check_stat(path, stat, f"the column {stat}")
                if stat == "variance":
                    check_variance(path, context.notes, "the column variance")
    except InputError as error:
        raise InputError(f"{stored.listed_at}: {error}") from None


def _fingerprint(stored: StoredMaps, joint: Joint | None) -> str:
    """A digest of the maps. The scale and the grid of an .img file are in the .hdr beside it."""
    headers = []
    for paths in stored.paths.values():
        for path in paths:
            if path.name.endswith((".img", ".img.gz")):
                headers.append(path.with_name(".hdr".join(path.name.rsplit(".img", 1))))
    return digest(stored.paths, stored.dof, joint, *headers)


def stored_effects(context: NodeContext, maps: Sequence[StoredMaps]) -> list[Effect]:
    """Check the headers of stored maps, and give them as the effects that a Run node would pass on."""
    effects = []
    size_by_grid: dict[str, int] = {}
    for stored in _all_or_no_variances(context, _not_excluded(context, maps)):
        if stored.is_joint and context.model.origin and stored.name not in context.node.own.JointContrasts:
            continue
        with context.study.problems.gather():
            if stored.listed_at:
                _check_listed(context, stored)
            header = read_header if stored.is_joint else single_map_header
            # The variance shows where there are data; without one, the effect does.
            extent = header(
                stored.paths.get("covariance") or stored.paths.get("variance") or stored.paths["effect"]
            )
            geometry: Geometry = header(stored.paths["effect"]).geometry
            alignment(extent, geometry)
            if "dof" in stored.paths:
                alignment(single_map_header(stored.paths["dof"]), geometry)
            geometry = with_mesh(
                geometry, stored.entities, context.study.roots, context.files(context.node.own.SurfaceMesh)
            )
            if stored.lacks_dof:
                context.notes.warn(
                    f"maps whose degrees of freedom are stated nowhere were assumed to have {ASSUMED_DOF:g} "
                    "degrees of freedom"
                )
            # One map on each grid tells well enough how much memory the others need.
            grid = geometry.describe()
            if grid not in size_by_grid:
                size_by_grid[grid] = int(np.count_nonzero(np.nan_to_num(next(extent.batches())[0])))
            joint = _stored_joint(stored) if stored.is_joint else None
            effects.append(
                Effect(
                    entities=stored.entities,
                    contrast=stored.name,
                    fingerprint=_fingerprint(stored, joint),
                    geometry=geometry,
                    has_percent="psc" in stored.paths and stored.has_variance,
                    has_variance=stored.has_variance,
                    n_features=size_by_grid[grid],
                    stored=stored,
                    is_from_maps=True,
                    joint=joint,
                )
            )
    return effects


def already_done(node: Node, effects: Sequence[Effect]) -> bool:
    """Whether this node would only copy maps that are already one for each of its groups."""
    keeps_sessions = node.Level == "Session" and "session" in node.GroupBy
    averages = node.Model.X == [INTERCEPT] and not (node.Model.Formula or node.Contrasts or node.instructions)
    distinct = {
        (
            effect.entities.get("sub"),
            effect.entities.get("ses") if keeps_sessions else None,
            effect.entities.get("task"),
            effect.entities.get("space"),
            effect.contrast,
        )
        for effect in effects
    }
    return (
        averages
        and node.Level in ("Session", "Subject")
        and "contrast" in node.GroupBy
        and len(distinct) == len(effects)
        and all(effect.stored and effect.stored.level == "subject" for effect in effects)
    )
