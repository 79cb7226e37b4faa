"""One run, and the files that go with it."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from bidslin.dataset.entities import ACQUISITION, GEOMETRY, Entities, File, covers, key_of, stem
from bidslin.dataset.root import Root
from bidslin.dataset.runs.lineage import Origin
from bidslin.dataset.runs.timing import Metadata
from bidslin.dataset.tables.events import EventRules, read_events
from bidslin.dataset.tables.reader import Table, read_table
from bidslin.errors import InputError
from bidslin.images.geometry import Header, Paths
from bidslin.images.reader import alignment, read_header

EVENTS_FORMATS = (".tsv", ".csv")
_NIFTI = (".nii.gz", ".nii")


@dataclass(frozen=True, eq=False)
class Run:
    """One run: its image, and the files that go with it.

    `entities` are those of its results. `roots` run from the raw dataset to the one that holds the image.
    `origins` are the preprocessed images that this one was made from, the earliest first. `neighbours` are
    the study's other derivatives. `is_on_anatomy` says that bidslin registered it to the subject's T1w image.
    """

    entities: Entities
    paths: Paths
    file: File | None = None
    roots: tuple[Root, ...] = ()
    origins: tuple[Origin, ...] = ()
    neighbours: tuple[Root, ...] = ()
    event_rules: EventRules = field(default_factory=EventRules)
    is_on_anatomy: bool = False

    @property
    def name(self) -> str:
        """The run's name in messages, such as `sub-01_task-faces_run-1`."""
        acquisition = {key: value for key, value in self.entities.items() if key not in GEOMETRY}
        return stem(acquisition) or self.paths[0].name

    @property
    def subject(self) -> str | None:
        """The subject's label, if the run has one."""
        return self.entities.get("sub")

    @property
    def datatype(self) -> str:
        """The name of the image's folder, such as `func`."""
        return self.paths[0].parent.name

    @cached_property
    def header(self) -> Header:
        """The image's header."""
        return read_header(self.paths)

    @cached_property
    def sidecars(self) -> list[tuple[Root, Metadata]]:
        """The sidecars' fields at each step from the raw dataset to the image."""
        if not self.file:
            return []
        steps = [Origin(self.roots[0], self.file), *self.origins, Origin(self.roots[-1], self.file)]
        return [
            (step.root, step.root.metadata(step.file.entities, self.datatype, step.file.suffix))
            for step in steps
        ]

    @cached_property
    def metadata(self) -> Metadata:
        """The sidecars' fields. Those of the derivatives override those of the raw dataset."""
        merged: dict[str, tuple[Any, Path]] = {}
        for _, fields in self.sidecars:
            for key, value in fields.items():
                # Readers take the last of the keys that differ only in letter case.
                merged.pop(key, None)
                merged[key] = value
        return merged

    @cached_property
    def changed_length(self) -> int | None:
        """The number of volumes of the image that this one was made from, if it has another."""
        for origin in self.origins:
            if origin.file.extension in _NIFTI:
                with suppress(InputError):  # the earlier image need not have been fetched
                    count = read_header((origin.file.path,)).n_volumes
                    if count != self.header.n_volumes:
                        return count
        return None

    @cached_property
    def events_file(self) -> Path | None:
        """The most specific events file, from the first dataset that has one."""
        for root in self.roots:
            if found := root.inherited(self.entities, self.datatype, "events", EVENTS_FORMATS):
                return found[-1]
        return None

    @cached_property
    def events(self) -> Table | None:
        """The events table, if there are events."""
        return read_events(self.events_file, self.event_rules)

    def _beside(self, root: Root, *suffixes: str) -> list[File]:
        """A dataset's files of this very acquisition; failing that, of all its echoes and parts."""
        holds_image = root is self.roots[-1]
        folder = self.paths[0].parent if holds_image else root.folders(self.entities, self.datatype)[-1]
        files = []
        for suffix in suffixes:
            files += root.files(folder, suffix)
        for ignored in ((), ("echo",), ("part",), ("echo", "part")):
            keys = [key for key in ACQUISITION if key not in ignored]
            wanted = key_of(self.entities, keys)
            if found := [file for file in files if key_of(file.entities, keys) == wanted]:
                return found
        return []

    @property
    def _suppliers(self) -> list[Root]:
        """The image's own dataset, then those that it was made from, the latest first."""
        return list(dict.fromkeys([*self.roots[-1:], *(origin.root for origin in reversed(self.origins))]))

    @cached_property
    def confounds(self) -> Path | None:
        """The path of the confounds table, if there is one."""
        for root in self._suppliers:
            if root is not self.roots[-1] and self.changed_length:
                break
            # The newer name wins where two releases wrote into one folder.
            for file in self._beside(root, "timeseries", "regressors", "confounds"):
                if file.extension == ".tsv" and "confounds" in (file.entities.get("desc"), file.suffix):
                    return file.path
        return None

    def confounds_table(self) -> Table | None:
        """Read the confounds table, if there is one."""
        return read_table(self.confounds) if self.confounds else None

    def _is_on_grid(self, mask: File) -> bool:
        """Whether a mask is in the image's space and has its voxels."""
        if key_of(mask.entities, ("space", "cohort")) == key_of(self.entities, ("space", "cohort")):
            with suppress(InputError):
                alignment(read_header((mask.path,)), self.header.geometry)
                return True
        return False

    @cached_property
    def brain_mask(self) -> Paths | None:
        """The brain mask in the image's space. Only volumes have one."""
        if self.header.geometry.kind != "volume":
            return None
        for root in self._suppliers:
            masks = [
                file
                for file in self._beside(root, "mask")
                if file.extension in _NIFTI and file.entities.get("desc") == "brain"
            ]
            for file in masks:
                if root is self.roots[-1] and key_of(file.entities, GEOMETRY) == key_of(
                    self.entities, GEOMETRY
                ):
                    return (file.path,)
            # A derived image may have been resampled, or have lost `res` from its name.
            for file in masks:
                if self.origins and self._is_on_grid(file):
                    return (file.path,)
        return None

    def recordings(self) -> list[tuple[Path, Metadata]]:
        """Physiological and stimulus recordings, with their sidecars' fields."""
        found: list[tuple[Path, Metadata]] = []
        for root in self.roots:
            for folder in root.folders(self.entities, self.datatype):
                for file in root.files(folder, "physio") + root.files(folder, "stim"):
                    if file.extension == ".tsv.gz" and covers(file.entities, self.entities, ["recording"]):
                        found.append((file.path, root.metadata(file.entities, self.datatype, file.suffix)))
        return found
