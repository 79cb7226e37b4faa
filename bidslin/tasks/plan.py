"""The Plan: every fit that a call stands for, resolved before any is run."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from bidslin.dataset.entities import Entities, label, stem
from bidslin.dataset.maps.statmaps import StoredMaps
from bidslin.dataset.runs.timing import Timing
from bidslin.design.joint import Joint
from bidslin.design.matrix import Contrast, Design
from bidslin.errors import counted
from bidslin.images.geometry import Geometry, Paths
from bidslin.images.regions import Atlas, Regions
from bidslin.images.search_mask import SearchMask
from bidslin.images.series import Source
from bidslin.notes import Note
from bidslin.scopes import scope_of
from bidslin.settings.analysis import DEFAULT_ANALYSIS, analysis_named
from bidslin.stats.blocks import Array
from bidslin.tasks.call import Call
from bidslin.tasks.fingerprints import digest

# The method of a subject's fit whose inputs have no variances. It gives effects alone.
PLAIN_MEAN = "mean"
STATISTICS = "bidslin.steps.contrasts.add_statistics"
COMBINING = {"fit": "bidslin.steps.higher_level.combining.combine", "contrasts": STATISTICS}


@dataclass(frozen=True)
class Effect:
    """A t or pass contrast, or the effects of a `joint` F contrast, on its way to the next node.

    It comes from the task with key `task`, or is `stored` elsewhere.
    """

    entities: Entities
    contrast: str
    fingerprint: str
    geometry: Geometry = field(compare=False)
    has_percent: bool = field(compare=False)
    n_features: int = field(compare=False)
    task: str | None = field(default=None, compare=False)
    stored: StoredMaps | None = field(default=None, compare=False)
    joint: Joint | None = field(default=None, compare=False)
    # Whether its fit stores its covariance with the other contrasts that the next node takes with it.
    has_covariance: bool = field(default=False, compare=False)
    has_variance: bool = field(default=True, compare=False)
    # Whether it is stored elsewhere, or was made from effects that are.
    is_from_maps: bool = field(default=False, compare=False)

    @property
    def name(self) -> str:
        """Its entities and contrast, as in a file name."""
        return stem({**self.entities, "contrast": label(self.contrast)})


class Detail(IntEnum):
    """How many of a contrast's maps there are. Each step includes those before it."""

    NOTHING = 0
    EFFECTS = 1  # what the next level combines
    TESTS = 2  # what inference and reports read
    ALL = 3


@dataclass(frozen=True)
class Minimal:
    """By contrast: what a task writes, and what is kept once the tasks that read it have finished."""

    written: Mapping[str, Detail]
    kept: Mapping[str, Detail]


# A task's key, one of its contrasts, and how much of that is read.
Reading = tuple[str, str, Detail]


class Wording(NamedTuple):
    """How the console speaks of tasks that others wait for: "2 runs to realign", "not realigned"."""

    noun: str = "result"
    verb: str = "compute"
    participle: str = "computed"
    remedy: str = "Mend these, or --exclude them."


@dataclass(frozen=True)
class RunFacts:
    """A run as a fit sees it."""

    source: Source
    timing: Timing
    name: str = field(compare=False)
    tables: tuple[Path, ...] = field(default=(), compare=False)
    displacement: Array | None = None
    field_strength: float | None = None


@dataclass(frozen=True, kw_only=True)
class Task:
    """One unit of work that is either current in OUT_DIR or done again.

    Its fingerprint is made of the fields that compare, and of each of its classes' `revision`. Raise that
    number whenever a change to the method, or to a field's default, changes the results.
    `call` is the id of the Call that planned it, and `archive` names the folder for what is in its way.
    Unless `minimal` is set, all its outputs are written.
    """

    # The kind of work, which ends its key.
    kind: ClassVar[str] = "fit"
    wording: ClassVar[Wording] = Wording()

    model: str = field(compare=False)
    node: str
    level: str
    entities: Entities
    analysis: str = DEFAULT_ANALYSIS
    group_name: str = field(default="", compare=False)
    call: str = field(default="", compare=False)
    archive: str = field(default="", compare=False)
    minimal: Minimal | None = field(default=None, compare=False)
    fingerprint: str = field(default="", compare=False)

    @property
    def workflow(self) -> str:
        """The workflow that runs it: `first_level`, `second_level`, `third_level` or another."""
        return "first_level"

    @property
    def steps(self) -> Mapping[str, str]:
        """The dotted name of each function that it passes through, by the name of its node."""
        return analysis_named(self.analysis).steps

    @property
    def key(self) -> str:
        """The name by which its record, and the tasks that need it, know it."""
        key = f"node-{label(self.node)}_{stem(self.entities)}_{self.analysis}-{self.kind}"
        return f"{key}@{self.group_name}" if self.group_name else key

    @property
    def scope(self) -> str:
        """The subject or group analysis that it belongs to."""
        return scope_of(self.subject, self.group_name)

    @property
    def subject(self) -> str | None:
        """Its subject's label, if it has a single subject."""
        return self.entities.get("sub")

    @property
    def needs(self) -> Mapping[str, Mapping[str, str]]:
        """The tasks that this one reads, by key.

        Each has the fingerprints of the contrasts that are read, or under "" that of the whole task.
        """
        return {}

    @property
    def series(self) -> Sequence[RunFacts]:
        """The runs that it reads."""
        return ()

    @property
    def images(self) -> list[Path]:
        """The files of those runs."""
        return [path for run in self.series for path in run.source.paths]

    @property
    def data_bytes(self) -> float:
        """The size of the data that it holds at once, unless they are spilled to disk."""
        return 0.0

    @property
    def working_bytes(self) -> float:
        """The memory that it needs besides its data."""
        return 0.0

    @property
    def is_slow_when_small(self) -> bool:
        """Whether it deserves several threads even for little data."""
        return analysis_named(self.analysis).is_slow_when_small

    def readings(self) -> Iterator[Reading]:
        """The maps of other results that must be there while it is computed."""
        yield from ()

    def fingerprints(self) -> dict[str, str]:
        """All that another task's `needs` may name of it."""
        return {"": self.fingerprint}

    def sidecar_names(self) -> Mapping[str, Mapping[str, str]]:
        """By contrast, the sidecar fields that hold names which are no part of the fingerprint.

        A result that has other names there is made again.
        """
        return {}

    def facts(self) -> Mapping[str, Any]:
        """What the plan gives its record, and no other file. It is renewed without refitting."""
        return {}

    def summary(self) -> list[str]:
        """Lines for `--dry-run` on what it does."""
        return []

    def sealed(self) -> Any:
        """A copy with its fingerprint filled in."""
        return dataclasses.replace(self, fingerprint=digest(self))


@dataclass(frozen=True, kw_only=True)
class Preprocessing(Task, ABC):
    """A task that makes input for a fit. Its step writes the files, and keeps the record of them."""

    @abstractmethod
    def is_in(self, out_dir: Path) -> bool:
        """Whether the output folder holds its files, as they were written."""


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
        n_maps = 12 * len(self.contrasts) + _joint_maps(self.contrasts) + len(self.together) ** 2
        return super().working_bytes + 4.0 * self.n_features * n_maps

    def sealed(self) -> Any:
        basis = digest(dataclasses.replace(self, contrasts=(), residuals=False, together=()))
        fingerprint = digest(basis, self.contrasts, self.residuals, self.together)
        return dataclasses.replace(self, basis_fingerprint=basis, fingerprint=fingerprint)


def _joint_maps(contrasts: Sequence[Contrast]) -> int:
    """How many maps the joint contrasts add: effects, their covariance, and the response with its error."""
    count = 0
    for contrast in contrasts:
        if joint := contrast.joint:
            size = len(joint.effects)
            count += size + size * (size + 1) // 2 + (2 * len(joint.curves.times) if joint.curves else 0)
    return count


@dataclass(frozen=True, kw_only=True)
class GroupFit(Fit):
    """Effects combined: runs within a session or subject, or subjects.

    Inputs are independent, unless `units` or `correlated` says otherwise. `units` labels each input with
    the independent unit that it belongs to, for a sandwich over those; `repeated_in` is what a unit is
    called if it has several inputs. `correlated` lists the sets of inputs whose covariance is stored, for
    fixed effects.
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
        n_covariances = sum(len(members) * (len(members) + 1) // 2 for members in self.correlated)
        return 4.0 * self.n_features * (n_covariances + len(self.inputs) * maps_per_input)

    @property
    def working_bytes(self) -> float:
        per_feature = 400.0 + 80 * len(self.contrasts) + 8 * _joint_maps(self.contrasts)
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
        return lines

    def sealed(self) -> Any:
        basis = digest(dataclasses.replace(self, contrasts=()))
        return dataclasses.replace(self, basis_fingerprint=basis, fingerprint=digest(basis, self.contrasts))


def contrast_fingerprint(fit: Any, contrast: Contrast) -> str:
    """The fingerprint of one contrast of a fit.

    Adding or changing one contrast leaves what was built on the others current.
    """
    return digest(fit.basis_fingerprint, contrast)


@dataclass(frozen=True, kw_only=True)
class Inference(Task):
    """The correction of one fit's maps for multiple comparisons.

    It covers all contrasts, or `only` some. `blocks` labels each input's exchangeability block.
    `tail` is the sign that t tests look for, and a `search_mask` restricts where they look.
    """

    revision: ClassVar[int] = 2
    kind: ClassVar[str] = "inference"
    fit: RunFit | GroupFit = field(compare=False)
    fit_fingerprint: str
    correction: str
    alpha: float
    cluster_threshold: float | None = None
    permutations: int | None = None
    seed: int | None = None
    atlas: Atlas | None = None
    uses_default_atlas: bool = False
    tail: str = "both"
    min_cluster_size: int | None = None
    search_mask: SearchMask | None = None
    only: tuple[str, ...] = ()
    blocks: tuple[str, ...] = ()
    block_name: str = field(default="", compare=False)

    @property
    def workflow(self) -> str:
        return "inference"

    @property
    def contrast_names(self) -> Sequence[str]:
        """The contrasts that it corrects."""
        return self.only or [contrast.name for contrast in self.fit.contrasts if contrast.test != "pass"]

    @property
    def is_slow_when_small(self) -> bool:
        return bool(self.permutations) or super().is_slow_when_small

    def readings(self) -> Iterator[Reading]:
        for name in self.contrast_names:
            yield self.fit.key, name, Detail.TESTS
        if isinstance(self.fit, GroupFit) and (self.permutations or self.search_mask):
            yield from self.fit.input_readings(Detail.EFFECTS)

    def sidecar_names(self) -> Mapping[str, Mapping[str, str]]:
        search = self.search_mask.describe() if self.search_mask else ""
        return dict.fromkeys(
            self.contrast_names, {"SearchMask": search, "ExchangeabilityBlocks": self.block_name}
        )

    def summary(self) -> list[str]:
        parts = [f"{self.correction} at {self.alpha:g}"]
        if self.tail != "both":
            parts.append(f"{self.tail} tail only")
        if self.min_cluster_size:
            parts.append(f"clusters of at least {self.min_cluster_size}")
        if self.search_mask:
            parts.append(f"within {self.search_mask.describe()}")
        if self.blocks:
            parts.append(f"in blocks of {self.block_name}")
        return [f"inference: {', '.join(parts)}"]

    @property
    def needs(self) -> Mapping[str, Mapping[str, str]]:
        return {self.fit.key: {"": self.fit_fingerprint}}

    @property
    def data_bytes(self) -> float:
        if not self.permutations:
            return 0.0
        assert isinstance(self.fit, GroupFit)
        return 8.0 * self.fit.n_features * len(self.fit.inputs) * self.fit.n_components

    @property
    def working_bytes(self) -> float:
        per_feature = 1000.0 if self.permutations else 300.0
        return 24.0 * self.fit.geometry.size + self.fit.n_features * per_feature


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


@dataclass
class Plan:
    """All the tasks of a command, with the calls and notes that go with them.

    `tasks` come after those that they need. `seen` names the images that were considered, fitted or not.
    `checksums` are those of large inputs that OUT_DIR does not yet know, and `announcements` are for the
    console. While any `prerequisites` are due, the tasks are incomplete: their results are needed to plan.
    """

    calls: list[Call] = field(default_factory=list)
    tasks: list[Task] = field(default_factory=list)
    notes: dict[str, list[Note]] = field(default_factory=dict)
    subjects: list[str] = field(default_factory=list)
    seen: set[str] = field(default_factory=set)
    checksums: dict[str, str] = field(default_factory=dict)
    announcements: list[str] = field(default_factory=list)
    prerequisites: list[Task] = field(default_factory=list)

    @property
    def fits(self) -> list[Any]:
        """The tasks other than inference."""
        return [task for task in self.tasks if task.kind == "fit"]

    @property
    def scopes(self) -> list[str]:
        """The subjects and group analyses that have tasks, in order."""
        return list(dict.fromkeys(task.scope for task in self.tasks))

    @property
    def all_notes(self) -> list[Note]:
        """The notes of all its models."""
        return [note for notes in self.notes.values() for note in notes]

    def extend(self, other: "Plan") -> None:
        """Add another plan's calls, tasks, notes, subjects and seen images to this one."""
        self.calls += other.calls
        self.tasks += other.tasks
        for model, notes in other.notes.items():
            self.notes.setdefault(model, []).extend(notes)
        self.subjects = list(dict.fromkeys([*self.subjects, *other.subjects]))
        self.seen |= other.seen
        self.prerequisites += other.prerequisites
