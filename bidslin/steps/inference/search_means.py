"""The table of each input's mean effect within the search mask."""

from typing import Any

import numpy as np

from bidslin.dataset.entities import GEOMETRY, stem
from bidslin.derivatives.atomic import columns_of
from bidslin.derivatives.records import Record
from bidslin.design.joint import Joint
from bidslin.design.matrix import Contrast
from bidslin.images.geometry import Geometry
from bidslin.images.reader import read_series
from bidslin.stats.blocks import Array, in_threads
from bidslin.steps.higher_level.inputs import InputMaps, distinction, locate
from bidslin.tasks.fit import Effect
from bidslin.tasks.higher_level import GroupFit
from bidslin.tasks.task import Task

Row = dict[str, Any]


def _mean(values: Array) -> float:
    return float(values.mean(dtype=float)) if len(values) else np.nan


def _rows(name: str, contrast: str, maps: InputMaps, joint: Joint | None, area: Geometry) -> list[Row]:
    """One input's means over the features of `area` that it has: a row, or one for each joint effect."""
    start = {"input": name, "contrast": contrast}
    if joint:
        effects = read_series(maps.paths["effects"], area)
        present = read_series(maps.paths["covariance"], area, 1)[0] > 0
        rows = []
        for component, values in zip(joint.effects, effects):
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


def input_means(fit: GroupFit, record: Record, area: Geometry, threads: int) -> dict[str, list[Any]]:
    """The means of each run or subject that a fit combines. They are the same for all its contrasts."""

    def rows_of(effect: Effect) -> list[Row]:
        name = distinction(effect, fit) or stem(effect.entities)
        return _rows(name, effect.contrast, locate(effect, record.out_dir), effect.joint, area)

    return columns_of(row for rows in in_threads(rows_of, fit.inputs, threads) for row in rows)


def run_means(fit: Task, record: Record, contrast: Contrast, area: Geometry) -> dict[str, Any]:
    """The table "means" of a first-level contrast itself. An F test that keeps no effects has none."""
    paths = record.maps(contrast.name)
    if "effect" not in paths and "effects" not in paths:
        return {}
    name = stem({key: value for key, value in fit.entities.items() if key not in GEOMETRY})
    return {"means": columns_of(_rows(name, contrast.name, InputMaps(paths, 0, ""), contrast.joint, area))}
