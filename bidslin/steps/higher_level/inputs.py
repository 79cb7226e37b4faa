"""The maps that a higher level combines, as matrices (inputs x features)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bidslin.dataset.entities import GEOMETRY, stem
from bidslin.derivatives.migration import upgraded_sidecar
from bidslin.derivatives.records import finished_record
from bidslin.design.matrix import Design
from bidslin.errors import InputError, listing
from bidslin.images.geometry import Geometry, Paths
from bidslin.images.reader import read_map, read_mask, read_series
from bidslin.images.series import Budget
from bidslin.images.store import Store, new_store
from bidslin.planning.higher_level.input_maps import ASSUMED_DOF
from bidslin.stats.blocks import Array, in_threads, spans
from bidslin.stats.higher_level.inputs import Inputs, width_for
from bidslin.stats.higher_level.voxelwise import VoxelwiseDesign
from bidslin.tasks.fit import Effect
from bidslin.tasks.higher_level import GroupFit

_READING_BYTES = 2**27
_FEW_INPUTS = 4


@dataclass(frozen=True)
class InputMaps:
    """One input's files by statistic, with what its record or sidecar says."""

    paths: Mapping[str, Paths]
    dof: float
    units: str
    # Where its fit stored the covariance of several contrasts: the files, and the contrasts' names.
    covariance: tuple[Paths, Sequence[str]] = ((), ())
    sidecar: Mapping[str, Any] = field(default_factory=dict)
    # Maps that were read early, and wait here for their second use.
    waiting: dict[str, Array] = field(default_factory=dict, init=False)

    @property
    def first_paths(self) -> Paths:
        """The files of its effect, or of its joint effects."""
        return self.paths.get("effect") or self.paths["effects"]

    def read_rows(self, stat: str, geometry: Geometry, count: int) -> Array:
        """A statistic at the features, for each of its `count` effects: (count, features)."""
        if "covariance" in self.paths and stat != "dof":
            # A packed covariance starts with the variances.
            return read_series(
                self.first_paths if stat == "effect" else self.paths["covariance"], geometry, count
            )
        values = self.read(stat, geometry)
        if geometry.n_features < geometry.size:
            values = values[geometry.mask]
        return np.broadcast_to(values, (count, len(values)))

    def read(self, stat: str, geometry: Geometry) -> Array:
        """One statistic's map (elements,). Without a map of dof, the single value fills it.

        Without a map of variance, that is 1 where there is an effect and else 0. This only marks where the
        input counts: the planner gives such inputs to no method that weights by variances or tests with them.
        """
        if stat in self.waiting:
            return self.waiting.pop(stat)
        if stat == "variance" and stat not in self.paths:
            effect = self.read("effect", geometry)
            return (np.isfinite(effect) & (effect != 0)).astype(np.float32)
        if stat == "dof" and stat not in self.paths:
            return np.full(geometry.size, self.dof, np.float32)
        if stat == "pscTrain" and stat not in self.paths:  # its events stand alone
            stat = "psc"
        return read_map(self.paths[stat], geometry, stat)


def locate(effect: Effect, out_dir: Path) -> InputMaps:
    """Find an input's maps: another package's, or those of the finished fit that made it."""
    if external := effect.external:
        return InputMaps(
            external.paths,
            external.dof or ASSUMED_DOF,
            str(external.sidecar.get("Units", "arbitrary")),
            sidecar=upgraded_sidecar(external.sidecar),
        )
    record = finished_record(out_dir, effect.task or "", {effect.contrast: effect.fingerprint})
    metadata = record.metadata(effect.contrast)
    covariance = record.maps().get("covariance", ()), record.metadata().get("CovarianceOf", ())
    return InputMaps(
        record.maps(effect.contrast),
        metadata["DegreesOfFreedom"] if effect.has_variance else ASSUMED_DOF,
        record["Facts"]["EffectUnits"],
        covariance,
        metadata,
    )


def distinction(effect: Effect, task: GroupFit) -> str:
    """The entities that tell an input from the fit's others, such as `run-2`."""
    shared = (*GEOMETRY, *task.entities)
    return stem({key: value for key, value in effect.entities.items() if key not in shared})


def covered(task: GroupFit, maps: Sequence[InputMaps], threads: int) -> Geometry:
    """The elements that at least one input has, with its value of any voxel-wise covariate."""
    geometry = task.geometry
    covariates = task.design.voxelwise.files if task.design.voxelwise else {}

    def union(span: slice) -> Array:
        present = np.zeros(geometry.size, bool)
        for index, input_maps in enumerate(maps[span], span.start):
            variances = input_maps.read_rows("variance", geometry, 1)[0]
            is_usable = variances > 0
            for files in covariates.values():
                is_usable &= np.isfinite(read_map(files[index], geometry))
            present |= is_usable
            if len(maps) <= _FEW_INPUTS:
                input_maps.waiting["variance"] = variances
        return present

    per_thread = math.ceil(len(maps) / threads)
    mask = np.logical_or.reduce(in_threads(union, spans(len(maps), per_thread), threads))
    for paths in task.masks:
        mask &= read_mask(paths, geometry)
    if not mask.any():
        what = "a positive variance" if task.has_variances else "an effect other than 0 or NaN"
        if covariates:
            what += f" and a value of {listing(covariates)}"
        raise InputError(f"{maps[0].first_paths[0]}: no input has {what} within the mask. Check the maps.")
    return geometry.within(mask)


def stack(
    maps: Sequence[InputMaps], stats: Sequence[str], geometry: Geometry, budget: Budget, n_components: int = 1
) -> dict[str, Store]:
    """Read each of `stats` into a matrix (inputs x components, features), on disk if memory is short."""
    share = budget.memory_bytes / len(stats)
    n_rows = len(maps) * n_components
    width = width_for(n_rows)
    stores = {stat: new_store(n_rows, geometry.n_features, share, budget.folder, width) for stat in stats}

    def fill(span: slice) -> None:
        rows = slice(span.start * n_components, span.stop * n_components)
        for stat, store in stores.items():
            store[rows] = np.vstack([each.read_rows(stat, geometry, n_components) for each in maps[span]])

    # Narrow tiles take more rows to make a write worth its while. Each thread holds its rows twice.
    affordable = _READING_BYTES // (8 * geometry.n_features * budget.threads)
    rows_at_once = max(8, min(4096 // width, affordable))
    at_once = int(np.clip(len(maps) // budget.threads, 1, math.ceil(rows_at_once / n_components)))
    in_threads(fill, spans(len(maps), at_once), budget.threads)
    return stores


def _read_covariates(design: Design, geometry: Geometry, budget: Budget) -> VoxelwiseDesign:
    """The design with its covariates' maps at the features of `geometry`."""
    assert design.voxelwise is not None
    files = design.voxelwise.files
    # A covariate's name could be that of a statistic, which is read differently.
    keys = [f"covariate {name}" for name in files]
    maps = [InputMaps(dict(zip(keys, of_input)), 0, "") for of_input in zip(*files.values())]
    stores = stack(maps, keys, geometry, budget)
    columns = {design.positions[name]: column for name, column in design.voxelwise.columns.items()}
    return VoxelwiseDesign(design.matrix, columns, dict(zip(files, stores.values())))


def read_inputs(
    maps: Sequence[InputMaps],
    geometry: Geometry,
    budget: Budget,
    *,
    with_percent: bool,
    n_components: int = 1,
    design: Design | None = None,
) -> Inputs:
    """Read the inputs' effects, variances and degrees of freedom at the features of `geometry`.

    The maps of any voxel-wise covariates in `design` are read too.
    """
    wanted = ("psc", "pscTrain", "dof") if with_percent else ("dof",)
    stats = ["effect", "variance", *(stat for stat in wanted if any(stat in each.paths for each in maps))]
    voxelwise = None
    if design and design.voxelwise:
        n_covariates = len(design.voxelwise.files)
        for_covariates = budget.memory_bytes * n_covariates / (n_covariates + len(stats))
        voxelwise = _read_covariates(design, geometry, replace(budget, memory_bytes=for_covariates))
        budget = replace(budget, memory_bytes=budget.memory_bytes * len(stats) / (n_covariates + len(stats)))
    stores = stack(maps, stats, geometry, budget, n_components)
    dof = np.repeat([[float(input_maps.dof)] for input_maps in maps], n_components, axis=0)
    return Inputs(
        stores["effect"],
        stores["variance"],
        stores.get("dof", dof),
        stores.get("psc"),
        stores.get("pscTrain"),
        voxelwise,
    )
