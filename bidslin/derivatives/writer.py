"""Writing a Result as derivatives: maps, tables, their sidecars, and last of all its record."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bidslin import __version__
from bidslin.dataset.entities import label, parse, sidecar_of
from bidslin.dataset.labels import without_label
from bidslin.derivatives import names
from bidslin.derivatives.atomic import Columns, json_text, table_text, write_file
from bidslin.derivatives.records import write_record
from bidslin.derivatives.reruns.collisions import clear_the_way
from bidslin.derivatives.reruns.minimal import has_map
from bidslin.derivatives.reruns.superseded import Archive
from bidslin.derivatives.results import Output, Result
from bidslin.images.geometry import Geometry, ImageFile, Map
from bidslin.stats.blocks import in_threads
from bidslin.tasks.task import Task

Writer = Callable[[BinaryIO], Any]
# Each statistic's units, with {} for those of the effects. Any other statistic is a plain number.
_UNITS = {
    **dict.fromkeys(("psc", "pscTrain", "cycles", "response", "responseError", "amplitude"), "%"),
    **dict.fromkeys(("effect", "effects"), "{}"),
    **dict.fromkeys(
        ("variance", "betweenVariance", "groupVariances", "visitVariance", "covariance"), "({})^2"
    ),
    "phase": "rad",
    "mean": "arbitrary",
}
# These say what the volumes of a map are, or hold numbers that no kept map gives back.
_FILED_TABLES = ("basis", "cycles", "means")


def _text(text: str) -> Writer:
    return lambda stream: stream.write(text.encode("utf-8", "replace"))


def _copy(source: Path, stream: BinaryIO) -> None:
    with open(source, "rb") as original:
        shutil.copyfileobj(original, stream)


class _Files:
    """The files of one Output, by path, and what the record says of them."""

    def __init__(self, result: Result, output: Output) -> None:
        self._result = result
        self._output = output
        self.writers: dict[Path, Writer] = {}
        self._maps: dict[str, list[Path]] = {}
        self._tables: dict[str, Path] = {}
        self._table_texts: dict[str, str] = {}

    def _is_wanted(self, stat: str) -> bool:
        minimal = self._result.task.minimal
        return minimal is None or has_map(minimal.written, self._output.contrast, stat)

    def _gets_a_file(self, suffix: str) -> bool:
        """A minimal result has in its record the small tables that only reports read."""
        task = self._result.task
        return task.minimal is None or suffix in _FILED_TABLES or (suffix, task.level) == ("design", "run")

    def _sidecar(self, path: Path, stat: str = "") -> None:
        result = self._result
        output = self._output
        content: dict[str, Any] = {}
        if output.contrast:
            content["Contrast"] = without_label(output.contrast)
            if content["Contrast"] != output.contrast:
                content["ContrastLabel"] = label(output.contrast)
        content |= output.metadata
        if stat:
            content["Units"] = _UNITS.get(stat, "1").format(result.facts.get("EffectUnits", "arbitrary"))
        content |= {
            "Estimator": result.facts.get("Estimator", {}),
            "Sources": result.sources,
            "Fingerprint": output.fingerprint or result.task.fingerprint,
            "SoftwareVersion": __version__,
        }
        self.writers[sidecar_of(path)] = _text(json_text(content))

    def _image(self, name: str, parts: list[ImageFile], is_stat: bool) -> None:
        suffix = "statmap" if is_stat else name
        for part in parts:
            extra = {**part.entities, "stat": name} if is_stat else part.entities
            path = names.output(self._result.task, self._output.contrast, suffix, part.extension, extra)
            self._sidecar(path, name if is_stat else "")
            self.writers[path] = part.write
            self._maps.setdefault(name, []).append(path)

    def _table(self, suffix: str, columns: Columns) -> Path:
        path = self._tables[suffix] = names.output(self._result.task, self._output.contrast, suffix, ".tsv")
        self.writers[path] = _text(table_text(columns))
        return path

    def _sheet(self, geometry: Geometry, maps: dict[str, Map]) -> None:
        """Regions: one tidy table, with a row for each region and a column for each statistic."""
        count = geometry.n_features
        output = self._output
        columns: dict[str, Any] = geometry.locate(np.arange(count))
        entities = dict(self._result.task.entities)
        if output.contrast:
            entities["contrast"] = output.contrast
        columns |= {key: [value] * count for key, value in entities.items()}
        columns |= {stat: image.values for stat, image in maps.items()}
        if "DegreesOfFreedom" in output.metadata and "dof" not in maps and "z" in maps:
            columns["dof"] = [output.metadata["DegreesOfFreedom"]] * count
        path = self._table(output.sheet, columns)
        self._sidecar(path)
        self._maps |= {stat: [path] for stat in maps}

    def collect(self) -> dict[str, Any]:
        """Fill `writers`, and give the output's entry in the record."""
        geometry = self._result.geometry
        output = self._output
        maps = {stat: image if isinstance(image, Map) else Map(image) for stat, image in output.maps.items()}
        if geometry is not None and geometry.tabular:
            if single := {stat: image for stat, image in maps.items() if not image.is_series}:
                self._sheet(geometry, single)
            maps = {stat: image for stat, image in maps.items() if image.is_series}
        for name, image in {**maps, **output.images}.items():
            assert geometry is not None
            if self._is_wanted(name):
                self._image(name, geometry.encode(image), name in maps)
        for stat, paths in output.copies.items():
            if not self._is_wanted(stat):
                continue
            sides = []
            for file in map(parse, paths):
                hemisphere = {key: value for key, value in file.entities.items() if key == "hemi"}
                sides.append(ImageFile(file.extension, partial(_copy, file.path), hemisphere))
            self._image(stat, sides, True)
        for suffix, columns in output.tables.items():
            if self._gets_a_file(suffix):
                self._table(suffix, columns)
            else:
                self._table_texts[suffix] = table_text(columns)
        entry = {
            "Fingerprint": output.fingerprint,
            "Metadata": output.metadata,
            "Maps": self._maps,
            "Tables": self._tables,
        }
        return entry | {"TableTexts": self._table_texts} if self._table_texts else entry


def _announce(out_dir: Path, task: Task, paths: list[Path]) -> None:
    clear_the_way(out_dir, task.key, [out_dir / path for path in paths], Archive(out_dir, task.archive))
    write_record(out_dir, task, dict.fromkeys(map(str, paths)))


def write_early(
    out_dir: Path, task: Task, parts: list[ImageFile], suffix: str, extra: dict[str, str]
) -> dict[str, int]:
    """Write a 4D image straight from the step that holds it. Gives each file's size in bytes."""
    paths = [names.output(task, "", suffix, part.extension, {**part.entities, **extra}) for part in parts]
    _announce(out_dir, task, paths)
    return {str(path): write_file(out_dir / path, part.write) for path, part in zip(paths, parts)}


def write_result(out_dir: Path, result: Result, threads: int = 1) -> Path:
    """Write a result's files and then its record, and give the record's path."""
    writers: dict[Path, Writer] = {}
    outputs = {}
    for output in result.outputs:
        files = _Files(result, output)
        outputs[output.contrast] = files.collect()
        writers |= files.writers
    _announce(out_dir, result.task, [*map(Path, result.written), *writers])
    sizes = in_threads(lambda path: write_file(out_dir / path, writers[path]), writers, threads)
    facts = result.facts | {
        "Regions": getattr(result.geometry, "names", {}),
        "Meshes": getattr(result.geometry, "meshes", {}),
    }
    if getattr(result.geometry, "has_mean_mesh", False):
        facts["MeanMesh"] = True
    files_written = result.written | dict(zip(map(str, writers), sizes))
    notes = [(note.kind, note.where, note.message, note.subject) for note in result.notes]
    content: dict[str, Any] = {"Outputs": outputs, "Facts": facts, "Notes": notes}
    if notes:
        content["NoteTopics"] = [(note.topic, note.reason) for note in result.notes]
    if result.task.minimal:
        content["Holds"] = result.task.minimal.written
    return write_record(out_dir, result.task, files_written, **content)
