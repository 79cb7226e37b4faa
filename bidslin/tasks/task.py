"""The Task: one unit of work, which knows its inputs, its steps and its fingerprint."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from bidslin.dataset.entities import Entities, label, stem
from bidslin.dataset.runs.timing import Timing
from bidslin.images.series import Source
from bidslin.scopes import scope_of
from bidslin.settings.analysis import DEFAULT_ANALYSIS, analysis_named
from bidslin.stats.blocks import Array
from bidslin.tasks.fingerprints import digest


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
