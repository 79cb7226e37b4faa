"""`--from-maps`: stored maps stand in for a model's Run node."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bidslin.dataset.anatomy import with_mesh
from bidslin.dataset.entities import parse, stem
from bidslin.dataset.maps.pairing import check_stat, check_variance
from bidslin.dataset.maps.statmaps import ExternalMaps
from bidslin.dataset.tables.reader import read_table
from bidslin.design.joint import Curves, Joint
from bidslin.errors import InputError
from bidslin.images.geometry import Geometry
from bidslin.images.reader import alignment, read_header, single_map_header
from bidslin.model.schema import INTERCEPT, Node
from bidslin.planning.context import NodeContext
from bidslin.tasks.fingerprints import digest
from bidslin.tasks.fit import Effect

ASSUMED_DOF = 100.0


def _joint_of(external: ExternalMaps) -> Joint:
    """What the effects of a stored F contrast are, from its sidecar and its table of basis functions."""
    path = external.paths["effect"][0]
    names = external.sidecar.get("Effects")
    if not isinstance(names, list) or len(names) != read_header(external.paths["effect"]).n_volumes:
        raise InputError(f"{path}: its sidecar must name each volume under Effects. Restore the sidecar.")
    entities = {key: value for key, value in parse(path).entities.items() if key not in ("stat", "hemi")}
    table_path = path.with_name(f"{stem(entities)}_basis.tsv")
    if not table_path.exists():
        return Joint(tuple(names))
    table = read_table(table_path)
    times, *values = map(table.numbers, table.columns)
    return Joint(tuple(names), Curves(times, np.transpose(values)))


def _all_or_no_variances(context: NodeContext, maps: Sequence[ExternalMaps]) -> list[ExternalMaps]:
    """Refuse a contrast of which only some maps have variances, unless least squares were asked for.

    A lost file must not change the method unnoticed.
    """
    with_variance = {external.name for external in maps if external.has_variance}
    odd = [external for external in maps if external.name in with_variance and not external.has_variance]
    if not any(
        node.Level == "Dataset" and node.options.Effects == "ols" for node in context.model.spec.Nodes
    ):
        for external in odd:
            lacks = "names no variance" if external.listed_at else "has no stat-variance map beside it"
            context.study.problems.add(
                f"{external.where}: {lacks}, though other maps of contrast '{external.name}' do. Add it, "
                "--exclude this one, or set all variances aside with --group-effects ols."
            )
        return [external for external in maps if external not in odd]
    names = {external.name for external in odd}
    for name in sorted(names):
        context.notes.warn(f"only some maps of contrast '{name}' have variances, so none was used")
    return [
        replace(external, paths={"effect": external.paths["effect"]}) if external.name in names else external
        for external in maps
    ]


def _not_excluded(context: NodeContext, maps: Sequence[ExternalMaps]) -> list[ExternalMaps]:
    """The maps that are to be used, with what is known against them reported."""
    kept = []
    for external in maps:
        notes = context.notes.about(stem(external.entities), external.entities.get("sub"))
        if context.excludes(external.entities, notes):
            continue
        if external.refusal:
            context.study.problems.add(external.refusal)
        else:
            kept.append(external)
            if external.doubt:
                notes.warn(external.doubt)
    return kept


def _check_listed(context: NodeContext, external: ExternalMaps) -> None:
    """Refuse a table's row whose files are not what their columns say."""
    try:
        for stat in ("effect", "variance"):
            for path in external.paths.get(stat, ()):
                single_map_header((path,))
                check_stat(path, stat, f"the column {stat}")
                if stat == "variance":
                    check_variance(path, context.notes, "the column variance")
    except InputError as error:
        raise InputError(f"{external.listed_at}: {error}") from None


def _fingerprint(external: ExternalMaps, joint: Joint | None) -> str:
    """A digest of the maps. The scale and the grid of an .img file are in the .hdr beside it."""
    headers = []
    for paths in external.paths.values():
        for path in paths:
            if path.name.endswith((".img", ".img.gz")):
                headers.append(path.with_name(".hdr".join(path.name.rsplit(".img", 1))))
    return digest(external.paths, external.dof, joint, *headers)


def external_effects(context: NodeContext, maps: Sequence[ExternalMaps]) -> list[Effect]:
    """Check the headers of stored maps, and give them as the effects that a Run node would pass on."""
    effects = []
    size_by_grid: dict[str, int] = {}
    for external in _all_or_no_variances(context, _not_excluded(context, maps)):
        if (
            external.is_joint
            and context.model.origin
            and external.name not in context.node.options.JointContrasts
        ):
            continue
        with context.study.problems.gather():
            if external.listed_at:
                _check_listed(context, external)
            header = read_header if external.is_joint else single_map_header
            # The variance shows where there are data; without one, the effect does.
            extent = header(
                external.paths.get("covariance") or external.paths.get("variance") or external.paths["effect"]
            )
            geometry: Geometry = header(external.paths["effect"]).geometry
            alignment(extent, geometry)
            if "dof" in external.paths:
                alignment(single_map_header(external.paths["dof"]), geometry)
            geometry = with_mesh(
                geometry,
                external.entities,
                context.study.roots,
                context.files(context.node.options.SurfaceMesh),
            )
            if external.lacks_dof:
                context.notes.warn(
                    f"maps whose degrees of freedom are stated nowhere were assumed to have {ASSUMED_DOF:g} "
                    "degrees of freedom"
                )
            # One map on each grid tells well enough how much memory the others need.
            grid = geometry.describe()
            if grid not in size_by_grid:
                size_by_grid[grid] = int(np.count_nonzero(np.nan_to_num(next(extent.batches())[0])))
            joint = _joint_of(external) if external.is_joint else None
            effects.append(
                Effect(
                    entities=external.entities,
                    contrast=external.name,
                    fingerprint=_fingerprint(external, joint),
                    geometry=geometry,
                    has_percent="psc" in external.paths and external.has_variance,
                    has_variance=external.has_variance,
                    n_features=size_by_grid[grid],
                    external=external,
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
        and all(effect.external and effect.external.level == "subject" for effect in effects)
    )
