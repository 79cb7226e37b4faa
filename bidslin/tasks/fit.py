"""What the linear models of all levels share, and the effects that they hand on."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from bidslin.dataset.entities import Entities, label, stem
from bidslin.dataset.maps.statmaps import ExternalMaps
from bidslin.design.joint import Joint
from bidslin.design.matrix import Contrast, Design
from bidslin.images.geometry import Geometry
from bidslin.tasks.fingerprints import digest
from bidslin.tasks.task import Task

STATISTICS = "bidslin.steps.contrasts.add_statistics"


@dataclass(frozen=True)
class Effect:
    """A t or pass contrast, or the effects of a `joint` F contrast, on its way to the next node.

    It comes from the task with key `task`, or from `external` maps.
    """

    entities: Entities
    contrast: str
    fingerprint: str
    geometry: Geometry = field(compare=False)
    has_percent: bool = field(compare=False)
    n_features: int = field(compare=False)
    task: str | None = field(default=None, compare=False)
    external: ExternalMaps | None = field(default=None, compare=False)
    joint: Joint | None = field(default=None, compare=False)
    # Whether its fit stores its covariance with the other contrasts that the next node takes with it.
    has_covariance: bool = field(default=False, compare=False)
    has_variance: bool = field(default=True, compare=False)
    # Whether it is external, or was made from effects that are.
    is_from_maps: bool = field(default=False, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A work folder of version 0.1.0 has `external` under another name."""
        self.__dict__.update({"external": state.pop("stored", None)} | state)

    @property
    def name(self) -> str:
        """Its entities and contrast, as in a file name."""
        return stem({**self.entities, "contrast": label(self.contrast)})


@dataclass(frozen=True, kw_only=True)
class Fit(Task, ABC):
    """A linear model at any level. `basis_fingerprint` is that of the fit without its contrasts."""

    design: Design
    contrasts: tuple[Contrast, ...]
    geometry: Geometry
    basis_fingerprint: str = field(default="", compare=False)

    @property
    def result_geometry(self) -> Geometry:
        """The geometry of its maps."""
        return self.geometry

    @abstractmethod
    def effects(self) -> list[Effect]:
        """The contrasts that it hands to the next node."""

    def _effects(
        self, n_features: int, has_percent: bool, together: Sequence[str] = (), **fields: Any
    ) -> list[Effect]:
        entities = {key: value for key, value in self.entities.items() if key != "contrast"}
        geometry = self.result_geometry
        return [
            Effect(
                entities=entities,
                contrast=contrast.name,
                fingerprint=contrast_fingerprint(self, contrast),
                geometry=geometry,
                has_percent=has_percent and not contrast.joint,
                n_features=min(n_features, geometry.size),
                task=self.key,
                joint=contrast.joint,
                has_covariance=contrast.name in together,
                **fields,
            )
            for contrast in self.contrasts
            if contrast.is_handed_on
        ]

    def fingerprints(self) -> dict[str, str]:
        of_contrasts = {contrast.name: contrast_fingerprint(self, contrast) for contrast in self.contrasts}
        return super().fingerprints() | of_contrasts


def contrast_fingerprint(fit: Any, contrast: Contrast) -> str:
    """The fingerprint of one contrast of a fit.

    Adding or changing one contrast leaves what was built on the others current.
    """
    return digest(fit.basis_fingerprint, contrast)


def joint_maps(contrasts: Sequence[Contrast]) -> int:
    """How many maps the joint contrasts add: effects, their covariance, and the response with its error."""
    count = 0
    for contrast in contrasts:
        if joint := contrast.joint:
            size = len(joint.effects)
            count += size + size * (size + 1) // 2 + (2 * len(joint.curves.times) if joint.curves else 0)
    return count
