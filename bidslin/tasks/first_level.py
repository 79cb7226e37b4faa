"""The tasks that read runs."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from bidslin.images.geometry import Geometry, Paths
from bidslin.images.regions import Atlas, Regions
from bidslin.tasks.fingerprints import digest
from bidslin.tasks.fit import Effect, Fit, joint_maps
from bidslin.tasks.task import RunFacts, Task


@dataclass(frozen=True, kw_only=True)
class SeriesTask(Task):
    """A task that reads runs. With `find_head` there is no brain mask, and one is computed."""

    revision: ClassVar[int] = 2
    runs: tuple[RunFacts, ...]
    geometry: Geometry
    masks: tuple[Paths, ...] = ()
    find_head: bool = False
    smoothing: float = 0.0
    n_features: int = field(default=0, compare=False)

    @property
    def series(self) -> Sequence[RunFacts]:
        return self.runs

    @property
    def data_bytes(self) -> float:
        n_volumes = sum(len(run.timing.starts) for run in self.runs)
        return 4.0 * self.n_features * n_volumes

    @property
    def working_bytes(self) -> float:
        # GIFTI is decoded whole, beside its text; CIFTI is transposed in large pieces.
        reading = {"surface": 2.2 * self.data_bytes / len(self.runs), "grayordinates": 2**27}
        return 48.0 * self.geometry.size + 400.0 * self.n_features + reading.get(self.geometry.kind, 0)


@dataclass(frozen=True, kw_only=True)
class RunFit(SeriesTask, Fit):
    """A first-level general linear model, of one run or of several joined.

    `together` names the t contrasts that a later node combines, so that their covariance is stored.
    Neither these nor `residuals` count in its `basis_fingerprint`.
    """

    revision: ClassVar[int] = 1
    noise_order: int
    noise_model: str = field(default="auto", compare=False)
    scaling: str = "voxel"
    atlas: Atlas | None = None
    aggregate: str = "none"
    residuals: bool = False
    together: tuple[str, ...] = ()
    # What the design and the data were made of, for the methods text.
    design_facts: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @property
    def result_geometry(self) -> Geometry:
        return Regions(self.atlas.names) if self.atlas else self.geometry

    def effects(self) -> list[Effect]:
        return self._effects(self.n_features, self.scaling != "none", self.together)

    def facts(self) -> Mapping[str, Any]:
        return self.design_facts

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A work folder of version 0.1.0 has `design_facts` under another name."""
        self.__dict__.update({"design_facts": state.pop("described", {})} | state)

    def summary(self) -> list[str]:
        noise = f"AR({self.noise_order})" if self.noise_order else "OLS"
        mask = "computed" if self.find_head else "given" if self.masks else "none"
        return [f"{noise}, smoothing {self.smoothing:g} mm, scaling {self.scaling}, mask {mask}"]

    @property
    def working_bytes(self) -> float:
        n_maps = 12 * len(self.contrasts) + joint_maps(self.contrasts) + len(self.together) ** 2
        return super().working_bytes + 4.0 * self.n_features * n_maps

    def sealed(self) -> Any:
        basis = digest(dataclasses.replace(self, contrasts=(), residuals=False, together=()))
        fingerprint = digest(basis, self.contrasts, self.residuals, self.together)
        return dataclasses.replace(self, basis_fingerprint=basis, fingerprint=fingerprint)
