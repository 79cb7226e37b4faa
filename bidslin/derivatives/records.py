"""A record lists what one task wrote, and from what. It is completed last, so it vouches for its files."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from isal import isal_zlib

from bidslin.dataset.entities import natural
from bidslin.derivatives import FORMAT_VERSION, names
from bidslin.derivatives.atomic import json_text, parse_table, read_saved_json, read_saved_table, write_text
from bidslin.derivatives.migration import upgrade_record
from bidslin.errors import InputError
from bidslin.images.checksums import file_state
from bidslin.images.geometry import Geometry, Paths
from bidslin.images.reader import read_header, read_map
from bidslin.images.regions import Regions
from bidslin.notes import Note
from bidslin.scopes import GROUP
from bidslin.stats.blocks import Array
from bidslin.tasks.task import Task

# What a record of format 1, which has no seal, must hold. A complete one also has the last three.
_FIELDS = {
    **dict.fromkeys(("Key", "Kind", "Model", "Node", "Level", "Analysis", "Fingerprint"), str),
    **dict.fromkeys(("Entities", "Needs", "Files"), dict),
    "Complete": bool,
    "Images": list,
}
_FIELDS_WHEN_COMPLETE = {"Outputs": dict, "Facts": dict, "Notes": list}


def file_checksum(path: Path) -> str:
    """A file's CRC-32, which only has to notice damage and costs next to nothing."""
    checksum = 0
    with open(path, "rb") as stream:
        while piece := stream.read(2**22):
            checksum = isal_zlib.crc32(piece, checksum)
    return f"{checksum:08x}"


@lru_cache(maxsize=2**16)
def _checksums_in_state(paths: tuple[Path, ...], state: str) -> list[str]:
    """A call looks at each result several times, but reads it once."""
    return [file_checksum(path) for path in paths]


@dataclass(frozen=True)
class Record:
    """What one task wrote, and from what. The files of a superseded result have an extra `ending`."""

    out_dir: Path
    content: Mapping[str, Any]
    ending: str = ""

    def __getitem__(self, key: str) -> Any:
        return self.content[key]

    @property
    def subject(self) -> str | None:
        return self["Entities"].get("sub")

    @property
    def scope(self) -> str:
        return names.scope_of_key(self["Key"])

    @property
    def path(self) -> Path:
        return self.out_dir / names.record(self["Key"])

    def _paths(self, listed: Iterable[str]) -> list[Path]:
        """Only ever inside the node folders, whatever the record says."""
        inside = [name for name in listed if name.startswith("node-") and ".." not in Path(name).parts]
        return [self.out_dir / f"{name}{self.ending}" for name in inside]

    @property
    def files(self) -> list[Path]:
        """The result's files."""
        return self._paths(self["Files"])

    @property
    def is_minimal(self) -> bool:
        """Whether `--outputs minimal` left out some of its files."""
        return "Holds" in self.content

    @property
    def leftovers(self) -> list[Path]:
        """The files that it no longer needs, and that a kill may have kept from being removed."""
        return self._paths(self.content.get("Removing", ()))

    @property
    def contrasts(self) -> list[str]:
        return [name for name in self["Outputs"] if name]

    @property
    def notes(self) -> list[Note]:
        topics = self.content.get("NoteTopics", ())
        return [Note(*fields, *topic) for fields, topic in zip(self["Notes"], topics)]

    def has_names_of(self, task: Task) -> bool:
        """Whether its sidecars call things, such as a reference level, by the names that they have now."""
        for contrast, fields in task.sidecar_names().items():
            sidecar = {
                **self["Facts"].get("Estimator", {}),
                **self["Outputs"].get(contrast, {}).get("Metadata", {}),
            }
            if any(sidecar.get(field, name) != name for field, name in fields.items()):
                return False
        return True

    def is_intact(self) -> bool:
        """Whether all its files are as written. They are read only if something has touched them since."""
        if not self["Complete"]:
            return False
        with suppress(OSError):
            if [path.stat().st_size for path in self.files] != list(self["Files"].values()):
                return False
            state = file_state(*self.files)
            if "Checksums" not in self.content or state == self.content.get("State"):
                return True
            return _checksums_in_state(tuple(self.files), state) == self["Checksums"]
        return False

    def matches_checksums(self) -> bool:
        """Whether all its files are as written, reading each whatever its state."""
        with suppress(OSError):
            checksums = [file_checksum(path) for path in self.files]
            return checksums == self.content.get("Checksums", checksums)
        return False

    def renew(self, facts: Mapping[str, Any]) -> None:
        """Save these facts as they are now, and that the files are intact and need not be read again."""
        facts = self["Facts"] | json.loads(json_text(facts))
        content = {**self.content, "State": file_state(*self.files), "Facts": facts}
        if content != self.content:
            save_record(replace(self, content=content))

    def forget_state(self) -> None:
        """Have the next check read the files again."""
        _checksums_in_state.cache_clear()
        save_record(replace(self, content={**self.content, "State": None}))

    def metadata(self, contrast: str = "") -> Mapping[str, Any]:
        """The sidecar fields of a contrast, or without one, of the fit as a whole."""
        return self["Outputs"][contrast]["Metadata"]

    def maps(self, contrast: str = "") -> dict[str, Paths]:
        """The files of each statistic's map, for a contrast or for the fit as a whole."""
        by_stat = self["Outputs"].get(contrast, {}).get("Maps", {})
        return {stat: tuple(self.out_dir / name for name in files) for stat, files in by_stat.items()}

    def table(self, suffix: str, contrast: str = "") -> dict[str, list[str]] | None:
        """A saved table's columns as text, or None if there is no such table."""
        output = self["Outputs"].get(contrast, {})
        if text := output.get("TableTexts", {}).get(suffix):
            return parse_table(text)
        name = output.get("Tables", {}).get(suffix)
        return read_saved_table(self.out_dir / name) if name else None

    def read(self, stat: str, geometry: Geometry, contrast: str = "") -> Array:
        """One statistic's map (elements,) on `geometry`."""
        return read_map(self.maps(contrast)[stat], geometry, stat)

    def geometry(self) -> Geometry | None:
        """The geometry that its files give, with the meshes of the fit if they are still there."""
        if regions := self["Facts"].get("Regions"):
            return Regions({int(index): name for index, name in regions.items()})
        paths = next((paths for contrast in self["Outputs"] for paths in self.maps(contrast).values()), None)
        geometry = read_header(paths).geometry if paths else None
        meshes = {side: tuple(map(Path, files)) for side, files in self["Facts"].get("Meshes", {}).items()}
        if geometry and meshes and all(path.exists() for files in meshes.values() for path in files):
            if self["Facts"].get("MeanMesh"):
                return geometry.with_mean_mesh(meshes)  # type: ignore[attr-defined]
            return geometry.with_meshes(meshes)  # type: ignore[attr-defined]
        return geometry


def _seal(content: Mapping[str, Any]) -> str:
    """A checksum of the record itself."""
    sealed = {key: value for key, value in content.items() if key != "Seal"}
    return hashlib.sha256(json.dumps(sealed).encode()).hexdigest()[:16]


def save_record(record: Record) -> None:
    """Write a record, sealed with a checksum of its content."""
    content = json.loads(json_text(record.content).encode("utf-8", "replace"))
    write_text(record.path, json_text(content | {"Seal": _seal(content)}))


def write_record(out_dir: Path, task: Task, files: Mapping[str, int | None], **content: Any) -> Path:
    """Write a task's record, and give its path.

    Without `content` the record only announces its `files`, so that a kill leaves none unaccounted for.
    """
    fields = {
        "FormatVersion": FORMAT_VERSION,
        "Key": task.key,
        "Kind": task.kind,
        "Model": task.model,
        "Call": task.call,
        "Node": task.node,
        "Level": task.level,
        "Analysis": task.analysis,
        "Entities": task.entities,
        "Fingerprint": task.fingerprint,
        "Complete": bool(content),
        "Needs": task.needs,
        "Images": task.images,
        "Files": files,
    }
    if content:
        paths = [out_dir / name for name in files]
        fields |= {"State": file_state(*paths), "Checksums": [file_checksum(path) for path in paths]}
    record = Record(out_dir, fields | content)
    save_record(record)
    return record.path


def _is_sound(content: Mapping[str, Any]) -> bool:
    if content.get("FormatVersion") != 1:
        return content.get("Seal") == _seal(content)
    fields = _FIELDS | (_FIELDS_WHEN_COMPLETE if content.get("Complete") else {})
    return all(isinstance(content.get(name), kind) for name, kind in fields.items())


def _load(out_dir: Path, path: Path, ending: str = "") -> Record | None:
    """A damaged record counts as none, so its result is made again."""
    content = read_saved_json(path)
    if content is None:
        return None
    if isinstance(content.get("FormatVersion"), int) and content["FormatVersion"] > FORMAT_VERSION:
        raise InputError(f"{path}: was written by a newer bidslin. Upgrade, or choose another OUT_DIR.")
    if not _is_sound(content) or path.name != f"{content['Key']}.json":
        return None
    if content["Complete"]:
        upgrade_record(content)
    return Record(out_dir, content, ending)


def load_record(out_dir: Path, key: str, ending: str = "") -> Record | None:
    """The record of the task `key`, or None if it is absent or damaged."""
    return _load(out_dir, out_dir / names.record(key), ending)


def finished_record(out_dir: Path, key: str, fingerprints: Mapping[str, str]) -> Record:
    """The record of a task that another one reads, which must be the very one that was planned."""
    record = load_record(out_dir, key)
    if record is None or not record["Complete"] or not vouches(record, fingerprints):
        raise InputError(
            f"{out_dir}: the result {key} is missing, or another job has changed it. Run the command again."
        )
    return record


def vouches(record: Record, fingerprints: Mapping[str, str]) -> bool:
    """Whether the record has these fingerprints, by contrast. The empty name is the whole fit's."""
    held = {name: output["Fingerprint"] for name, output in record["Outputs"].items()}
    held[""] = record["Fingerprint"]
    return fingerprints.items() <= held.items()


def read_records(out_dir: Path, scope: str) -> list[Record]:
    """A scope's undamaged records, finished or not, in natural order."""
    paths = (out_dir / names.RECORDS / scope).glob("*.json")
    in_order = sorted(paths, key=lambda path: natural(path.name.replace("_", " ")))
    return [record for path in in_order if (record := _load(out_dir, path))]


def _recorded(out_dir: Path, pattern: str) -> list[str]:
    folders = (out_dir / names.RECORDS).glob(pattern)
    return sorted((folder.name for folder in folders if any(folder.glob("*.json"))), key=natural)


def recorded_subjects(out_dir: Path) -> list[str]:
    """The labels of the subjects that OUT_DIR holds records of."""
    return [scope.removeprefix("sub-") for scope in _recorded(out_dir, "sub-*")]


def recorded_groups(out_dir: Path) -> list[str]:
    """The scopes of the group analyses that OUT_DIR holds."""
    return _recorded(out_dir, f"{GROUP}*")
