"""The table of each input's mean effect within the search mask."""

from typing import Any

import numpy as np

from bidslin.dataset.entities import GEOMETRY, stem
from bidslin.derivatives.records import Record
from bidslin.design.matrix import Contrast
from bidslin.images.geometry import Geometry
from bidslin.images.reader import read_series
from bidslin.stats.blocks import Array, in_threads
from bidslin.steps.higher_level.inputs import InputMaps, locate
from bidslin.tasks.plan import GroupFit, Task

Row = dict[str, Any]


def _mean(values: Array) -> float:
    return float(values.mean(dtype=float)) if len(values) else np.nan


def _rows(
    name: str, contrast: str, maps: InputMaps, components: tuple[str, ...], area: Geometry
) -> list[Row]:
    """One input's means over the features of `area` that it has: a row, or one for each joint effect."""
    start = {"input": name, "contrast": contrast}
    if components:
        effects = read_series(maps.paths["effects"], area)
        present = read_series(maps.paths["covariance"], area, 1)[0] > 0
        rows = []
        for component, values in zip(components, effects):
            means = {"effect": _mean(values[present]), "psc": np.nan, "size": int(present.sum())}
            rows.append({**start, "component": component, **means})
        return rows
    effect = maps.read("effect", area)[area.mask]
    present = (maps.read("variance", area)[area.mask] > 0) & np.isfinite(effect)
    row: Row = {**start, "effect": _mean(effect[present]), "psc": np.nan}
    for stat, column in (("psc", "psc"), ("pscTrain", "psc_train")):
        if stat in maps.paths:
            row[column] = _mean(maps.read(stat, area)[area.mask][present])
    return [row | {"size": int(present.sum())}]


def _columns(rows: list[Row]) -> dict[str, list[Any]]:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def input_means(fit: GroupFit, record: Record, area: Geometry, threads: int) -> dict[str, list[Any]]:
    """The means of each run or subject that a fit combines. They are the same for all its contrasts."""
    shared = (*GEOMETRY, *fit.entities)

    def rows_of(effect: Any) -> list[Row]:
        own = {key: value for key, value in effect.entities.items() if key not in shared}
        components = effect.joint.effects if effect.joint else ()
        maps = locate(effect, record.out_dir)
        return _rows(stem(own or effect.entities), effect.contrast, maps, components, area)

    return _columns([row for rows in in_threads(rows_of, fit.inputs, threads) for row in rows])


def own_means(fit: Task, record: Record, contrast: Contrast, area: Geometry) -> dict[str, list[Any]] | None:
    """The means of a first-level contrast itself. An F test that keeps no effects has none."""
    paths = record.maps(contrast.name)
    if "effect" not in paths and "effects" not in paths:
        return None
    name = stem({key: value for key, value in fit.entities.items() if key not in GEOMETRY})
    components = contrast.joint.effects if contrast.joint else ()
    return _columns(_rows(name, contrast.name, InputMaps(paths, 0, ""), components, area))
