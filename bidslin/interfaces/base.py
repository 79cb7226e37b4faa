"""What the interfaces share. Between the steps of a planned graph pass files that hold a stream of items."""

import logging
import pickle
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, File, SimpleInterface, TraitedSpec, traits

from bidslin.dataset.entities import sidecar_of
from bidslin.dataset.maps.pairing import dof_map_beside
from bidslin.derivatives.records import Record
from bidslin.errors import InputError
from bidslin.images.series import Budget
from bidslin.interfaces.listing import Folder, list_maps
from bidslin.notes import Note, Notes
from bidslin.tasks.fingerprints import digest

# A user's work folder may hold items that an earlier release pickled. These classes have moved since.
_MOVED = {
    "StoredMaps": "bidslin.dataset.maps.statmaps.ExternalMaps",
    "Timing": "bidslin.dataset.runs.timing.Timing",
    "GivenMaps": "bidslin.planning.nipype_inputs.designs.ExternalContrast",
    "Effect": "bidslin.tasks.fit.Effect",
    "GroupFit": "bidslin.tasks.higher_level.GroupFit",
    "RunFacts": "bidslin.tasks.task.RunFacts",
    "RunFit": "bidslin.tasks.first_level.RunFit",
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("bidslin.") and name in _MOVED:
            module, _, name = _MOVED[name].rpartition(".")
        return super().find_class(module, name)


def save(path: Path, items: Iterable[Any]) -> str:
    """Pickle one item at a time, so that a batch needs no more memory than its largest."""
    with open(path, "wb") as stream:
        for item in items:
            pickle.dump(item, stream, pickle.HIGHEST_PROTOCOL)
            del item
    return str(path)


def load(path: str, delete: bool) -> Iterator[Any]:
    """Read the items that `save` wrote, one at a time. With `delete`, empty the file afterwards."""
    with open(path, "rb") as stream:
        if stream.peek(1)[:1] not in (pickle.PROTO, b""):
            raise InputError(f"{path}: is not the out_file of a step. Connect that to in_file.")
        while stream.peek(1):
            yield _Unpickler(stream).load()
    if delete:
        # Emptied, not removed: Nipype checks that a node's inputs still exist.
        Path(path).write_bytes(b"")


def load_from(steps: str, kind: type, path: str, delete: bool) -> Iterator[Any]:
    """As `load`, but refuse items of another `kind`. `steps` names the interfaces that give the right one."""
    for item in load(path, delete):
        if not isinstance(item, kind):
            raise InputError(
                f"{path}: comes from the wrong step. Connect the out_file of {steps} to in_file."
            )
        yield item
        del item


def logged(notes: Iterable[Note]) -> list[str]:
    """Log each note once as a warning, and give them as text."""
    lines = list(dict.fromkeys(map(str, notes)))
    for line in lines:
        logging.getLogger("nipype.interface").warning("%s", line)
    return lines


def _listed_files(entries: Any) -> list[Path]:
    if isinstance(entries, list | tuple):
        return [path for entry in entries for path in _listed_files(entry)]
    return [Path(entries)] if isinstance(entries, str | Path) else []


class MapsInputSpec(BaseInterfaceInputSpec):
    """Inputs whose hash also covers the files that are read beside `effect_maps`."""

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        hashed, value = super().get_hashval(hash_method)
        inputs = self.get_traitsfree()
        files: list[Path | None] = []
        for effect in _listed_files(inputs.get("effect_maps")):
            files += [sidecar_of(effect), dof_map_beside(effect)]
        # In an untyped list, Nipype takes only strings for files, and not Paths.
        for name in ("effect_maps", "variance_maps", "psc_maps"):
            files += _listed_files(inputs.get(name))
        contents = digest([path for path in files if path and path.is_file()])
        return [*hashed, ("contents", contents)], digest(value, contents)


class StepInputSpec(BaseInterfaceInputSpec):
    """The inputs that every step has."""

    in_file = File(exists=True, desc="the out_file of the step before")
    out_dir = Folder(desc="the derivatives folder (default: this node's own)")
    after = traits.Any(desc="anything that must be finished first")
    tidy = traits.Bool(False, usedefault=True, nohash=True, desc="empty in_file once it is used")
    num_threads = traits.Int(1, usedefault=True, nohash=True)
    data_gb = traits.Float(float("inf"), usedefault=True, nohash=True, desc="larger data are spilled to disk")
    write_maps = traits.Bool(desc="False: give out_file alone, without the maps as ordinary files")


class StepOutputSpec(TraitedSpec):
    """The output that every step has."""

    out_file = File(exists=True, desc="for the next step; its format is private")


def budget_of(inputs: Any, folder: str) -> Budget:
    """The threads, memory and scratch folder that a step's inputs allow it."""
    return Budget(inputs.num_threads, inputs.data_gb * 2**30, Path(folder))


class Step(SimpleInterface):
    """Takes items one at a time, and saves what it makes of each in `out_file`."""

    input_spec = StepInputSpec
    output_spec = StepOutputSpec

    def items(self, notes: Notes) -> Iterable[Any]:
        """What there is to work on."""
        return load(self.inputs.in_file, self.inputs.tidy)

    @abstractmethod
    def apply(self, item: Any, budget: Budget, out_dir: Path, notes: Notes) -> Any:
        """Do this step for one item."""

    def write_maps(self, result: Any, budget: Budget) -> Record | None:
        """Leave a result as ordinary files in the node's folder, if this step has any."""
        return None

    def _run_interface(self, runtime: Any) -> Any:
        budget = budget_of(self.inputs, runtime.cwd)
        out_dir = Path(self.inputs.out_dir or runtime.cwd)
        notes, records = Notes(), []

        def work(item: Any) -> Any:
            result = self.apply(item, budget, out_dir, notes)
            if self.inputs.write_maps is not False and (record := self.write_maps(result, budget)):
                records.append(record)
            return result

        self._results["out_file"] = save(Path(runtime.cwd, "results.pickle"), map(work, self.items(notes)))
        if records:
            self._results.update(list_maps(records), notes=logged(notes.all()))
        return runtime
