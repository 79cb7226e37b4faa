"""The tasks that combine runs or subjects."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from bidslin.errors import counted
from bidslin.images.geometry import Paths
from bidslin.settings.analysis import analysis_named
from bidslin.tasks.fingerprints import digest
from bidslin.tasks.fit import STATISTICS, Effect, Fit, joint_maps
from bidslin.tasks.task import Detail, Reading, Task

# The method of a subject's fit whose inputs have no variances. It gives effects alone.
PLAIN_MEAN = "mean"
_SANDWICH_REVISION = 2
COMBINING = {"fit": "bidslin.steps.higher_level.combining.combine", "contrasts": STATISTICS}


@dataclass(frozen=True, kw_only=True)
class GroupFit(Fit):
    """Effects combined: runs within a session or subject, or subjects.

    Inputs are independent, unless `units` or `correlated` says otherwise. `units` labels each input with
    the independent unit that it belongs to, for a sandwich over those; `repeated_in` is what a unit is
    called if it has several inputs. `correlated` lists the sets of inputs whose covariance is stored, for
    fixed effects. `variance_groups` labels each input with the group whose variance it shares; it is empty
    if all share one, and follows from the design if the fit `infers_groups`. `robust` down-weights the inputs
    whose maps are wild.
    """

    revision: ClassVar[int] = 1
    inputs: tuple[Effect, ...]
    method: str
    variance_smoothing: float = 0.0
    sandwich: bool = False
    moderated: bool = True
    masks: tuple[Paths, ...] = ()
    units: tuple[str, ...] = ()
    repeated_in: str = field(default="", compare=False)
    correlated: tuple[tuple[int, ...], ...] = ()
    variance_groups: tuple[str, ...] = ()
    infers_groups: bool = field(default=False, compare=False)
    robust: bool = False

    @property
    def workflow(self) -> str:
        return "second_level" if self.subject else "third_level"

    @property
    def steps(self) -> Mapping[str, str]:
        return COMBINING

    @property
    def n_features(self) -> int:
        """An estimate of the number of features that any input has, for planning memory."""
        largest = max(effect.n_features for effect in self.inputs)
        return min(self.geometry.size, int(1.15 * largest))

    @property
    def n_components(self) -> int:
        """How many effects each input has."""
        joint = self.inputs[0].joint
        return len(joint.effects) if joint else 1

    @property
    def independent_units(self) -> tuple[str, ...]:
        """Each input's unit, which is its subject unless `units` says otherwise."""
        return self.units or tuple(effect.entities.get("sub", "") for effect in self.inputs)

    @property
    def has_variances(self) -> bool:
        """Whether every input has a map of its variance."""
        return all(effect.has_variance for effect in self.inputs)

    @property
    def has_percent(self) -> bool:
        """Whether every input has a map of percent signal change."""
        return all(effect.has_percent for effect in self.inputs)

    @property
    def needs(self) -> Mapping[str, Mapping[str, str]]:
        found: dict[str, dict[str, str]] = {}
        for effect in self.inputs:
            if effect.task:
                found.setdefault(effect.task, {})[effect.contrast] = effect.fingerprint
        return found

    @property
    def data_bytes(self) -> float:
        maps_per_input = 3 if self.has_percent else 2  # effect, variance and percent change
        if self.inputs[0].joint:
            size = self.n_components
            maps_per_input = 2 * size if self.units else 2 * size + size * (size + 1) // 2
        if self.robust:
            maps_per_input += 2 * self.n_components  # raised variances, and weights
        maps_per_input += len(self.design.voxelwise.files) if self.design.voxelwise else 0
        n_covariances = sum(len(members) * (len(members) + 1) // 2 for members in self.correlated)
        return 4.0 * self.n_features * (n_covariances + len(self.inputs) * maps_per_input)

    @property
    def working_bytes(self) -> float:
        per_feature = 400.0 + 80 * len(self.contrasts) + 8 * joint_maps(self.contrasts)
        per_feature += 160 * len(set(self.variance_groups)) + 1200 * self.robust
        per_input = 64_000  # its description, and its row in the blocks of several threads
        return 48.0 * self.geometry.size + self.n_features * per_feature + len(self.inputs) * per_input

    def input_readings(self, detail: Detail) -> Iterator[Reading]:
        """Its inputs that other tasks make, each in this detail."""
        return ((effect.task, effect.contrast, detail) for effect in self.inputs if effect.task)

    def readings(self) -> Iterator[Reading]:
        # The maps of a single input pass through as copies.
        return self.input_readings(Detail.ALL if len(self.inputs) == 1 else Detail.EFFECTS)

    def effects(self) -> list[Effect]:
        return self._effects(
            self.n_features,
            self.has_percent,
            has_variance=self.method != PLAIN_MEAN,
            is_from_maps=all(effect.is_from_maps for effect in self.inputs),
        )

    def sidecar_names(self) -> Mapping[str, Mapping[str, str]]:
        unit = {"RandomIntercept": self.repeated_in}
        return {contrast.name: {"Description": contrast.description, **unit} for contrast in self.contrasts}

    def summary(self) -> list[str]:
        lines = [f"{self.method} effects over {counted(len(self.inputs), 'input')}"]
        if self.repeated_in:
            lines.append(f"a random intercept for each of {counted(len(set(self.units)), self.repeated_in)}")
        if self.variance_groups:
            lines.append(f"a variance for each of: {'; '.join(sorted(set(self.variance_groups)))}")
        if self.robust:
            lines.append("wild inputs are down-weighted")
        return lines

    def sealed(self) -> Any:
        # A revision of the class would also refit the results that have no sandwich.
        sandwich_revision = [_SANDWICH_REVISION] if self.sandwich and not self.units else []
        basis = digest(dataclasses.replace(self, contrasts=()), *sandwich_revision)
        return dataclasses.replace(self, basis_fingerprint=basis, fingerprint=digest(basis, self.contrasts))


@dataclass(frozen=True, kw_only=True)
class Pooling(Task):
    """The group level of an analysis that pools tables or voxels rather than maps on one grid."""

    revision: ClassVar[int] = 1
    members: Mapping[str, str]

    @property
    def needs(self) -> Mapping[str, Mapping[str, str]]:
        return {key: {"": fingerprint} for key, fingerprint in self.members.items()}

    @property
    def workflow(self) -> str:
        return "third_level"

    @property
    def steps(self) -> Mapping[str, str]:
        return analysis_named(self.analysis).pooling

    def summary(self) -> list[str]:
        return [f"pools {counted(len(self.members), 'result')}"]
