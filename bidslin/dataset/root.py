"""One BIDS dataset, raw or derived: its images, and the files that apply to them by inheritance."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from bidslin.dataset.entities import Entities, File, covers, natural, parse
from bidslin.dataset.runs.timing import is_blank
from bidslin.dataset.text import read_json
from bidslin.errors import InputError

BOLD_FILE = r"_bold\.(nii|nii\.gz|func\.gii|dtseries\.nii)"
# One events file or sidecar serves all echoes and parts, and may be named after any of them.
_VERSIONS = ("echo", "part")
_DATATYPES = ("func", "micr")


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    """What a folder holds; nothing if there is no such folder."""
    try:
        with os.scandir(folder) as entries:
            return list(entries)
    except (FileNotFoundError, NotADirectoryError):
        return []
    except PermissionError:
        raise InputError(f"{folder}: cannot be listed. Give this user permission to read it.") from None


def subfolders(folder: Path, prefix: str = "") -> list[Path]:
    """The visible subfolders whose names start with `prefix`, in natural order."""
    names = [entry.name for entry in _entries(folder) if entry.name.startswith(prefix) and entry.is_dir()]
    return [folder / name for name in sorted(names, key=natural) if not name.startswith(".")]


def _files_named(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    """The files whose whole names match. A link counts even if its content has not been fetched."""
    entries = _entries(folder)
    return [folder / entry.name for entry in entries if pattern.fullmatch(entry.name) and not entry.is_dir()]


def _images_in(folder: Path, pattern: re.Pattern[str], has_sessions: bool = True) -> list[Path]:
    """The files of a subject's or a session's folder whose names match."""
    paths = []
    for entry in _entries(folder):
        if entry.name in _DATATYPES:
            paths += _files_named(folder / entry.name, pattern)
        elif has_sessions and entry.name.startswith("ses-"):
            paths += _images_in(folder / entry.name, pattern, has_sessions=False)
    return paths


def _lower_keys(content: Any) -> dict[str, Any]:
    """A JSON object with its keys in lower case; empty for anything else."""
    return {key.lower(): value for key, value in content.items()} if isinstance(content, dict) else {}


class Root:
    """One BIDS dataset, raw or derived. Its folders and sidecars are read once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._listings: dict[Path, dict[str, list[File]]] = {}
        self._sidecars: dict[Path, dict[str, Any]] = {}
        self._linked: dict[str, Root | None] = {}

    @cached_property
    def subjects(self) -> list[str]:
        """The subjects' labels, without `sub-`."""
        labels = [folder.name[4:] for folder in subfolders(self.path, "sub-")]
        return [label for label in labels if re.fullmatch(r"[A-Za-z0-9+-]+", label)]

    @cached_property
    def _description(self) -> dict[str, Any]:
        with suppress(InputError):
            return _lower_keys(read_json(self.path / "dataset_description.json"))
        return {}

    @cached_property
    def _pipelines(self) -> list[tuple[str, str]]:
        """The names, in lower case, and the versions of the pipelines that made it. Its writer is first."""
        made_by = self._description.get("generatedby") or self._description.get("pipelinedescription") or []
        found = []
        for entry in made_by if isinstance(made_by, list) else [made_by]:
            fields = {"name": entry} if isinstance(entry, str) else _lower_keys(entry)
            found.append(
                (str(fields.get("name") or "").strip().lower(), str(fields.get("version") or "").strip())
            )
        return found

    @property
    def generator(self) -> str:
        """The name of the pipeline that wrote it, in lower case; empty if it does not say."""
        return self._pipelines[0][0] if self._pipelines else ""

    @property
    def is_fmriprep(self) -> bool:
        """Whether fMRIPrep wrote it. Without a description, the folder's name tells."""
        return (self.generator or self.path.name.lower()).startswith("fmriprep")

    @property
    def fmriprep_version(self) -> str | None:
        """The version of the fMRIPrep that had a part in it: empty if unknown, None if none had."""
        for name, version in self._pipelines:
            if name.startswith("fmriprep"):
                return version or name.removeprefix("fmriprep").strip(" -_")
        return "" if self.is_fmriprep else None

    def at(self, location: str) -> "Root | None":
        """The dataset at a path or file URL, which may be relative to this one. None if there is none."""
        if location not in self._linked:
            self._linked[location] = None
            with suppress(OSError, ValueError, InputError):
                root = Root(Path(os.path.normpath(self.path / location.removeprefix("file://"))))
                if root.subjects:
                    self._linked[location] = self if root.path == self.path else root
        return self._linked[location]

    def linked(self, name: str) -> "Root | None":
        """The dataset that DatasetLinks gives under this name, if it is on this machine."""
        location = _lower_keys(self._description.get("datasetlinks")).get(name.lower())
        return self.at(location) if isinstance(location, str) else None

    def source_datasets(self) -> list["Root"]:
        """The datasets on this machine that its description links to."""
        locations = list(_lower_keys(self._description.get("datasetlinks")).values())
        sources = self._description.get("sourcedatasets")
        for source in sources if isinstance(sources, list) else [sources]:
            locations.append(_lower_keys(source).get("url"))
        found = [self.at(location) for location in locations if isinstance(location, str)]
        return [root for root in found if root]

    def has_bold(self) -> bool:
        """Whether any subject has a BOLD image."""
        for pattern in ("sub-*/func/*_bold.*", "sub-*/ses-*/func/*_bold.*"):
            if any(re.search(BOLD_FILE + "$", path.name) for path in self.path.glob(pattern)):
                return True
        return False

    def index(
        self, subjects: Sequence[str], name: str, ignore: Sequence[str] = (), force: Sequence[str] = ()
    ) -> list[File]:
        """The files whose names end in the pattern `name`. Other subjects' folders are not entered."""
        wanted = re.compile(rf"sub-.*{name}")
        present = set(self.subjects)
        paths = []
        for subject in present.intersection(subjects) if subjects else present:
            paths += _images_in(self.path / f"sub-{subject}", wanted)
        kept = [path for path in paths if not self.is_ignored(path, ignore, force)]
        return [parse(path) for path in sorted(kept, key=lambda path: natural(str(path)))]

    def is_ignored(self, path: Path, ignore: Sequence[str], force: Sequence[str]) -> bool:
        """Whether `--ignore` leaves a file out, and `--force-index` does not bring it back."""
        return bool(ignore) and self._matches(path, ignore) and not self._matches(path, force)

    def _matches(self, path: Path, patterns: Iterable[str]) -> bool:
        """Whether a path matches any of the patterns.

        FitLins' patterns: a path within the dataset, or a regular expression between slashes.
        """
        relative = path.relative_to(self.path)
        for pattern in patterns:
            if len(pattern) > 2 and pattern.startswith("/") and pattern.endswith("/"):
                if re.search(pattern[1:-1], f"/{relative}"):
                    return True
            elif path.is_relative_to(self.path / pattern):
                return True
        return False

    def files(self, folder: Path, suffix: str) -> list[File]:
        """The files in a folder that have this suffix, in any letter case."""
        if folder not in self._listings:
            by_suffix: dict[str, list[File]] = {}
            passed_over = (".", "sub-") if folder == self.path else (".",)
            for name in sorted(entry.name for entry in _entries(folder)):
                if name.startswith(passed_over):
                    continue
                file = parse(folder / name)
                by_suffix.setdefault(file.suffix.lower(), []).append(file)
            self._listings[folder] = by_suffix
        return self._listings[folder].get(suffix.lower(), [])

    def folders(self, entities: Entities, datatype: str) -> list[Path]:
        """The folders from the root down to that of a file with these entities."""
        found = [self.path]
        for key in ("sub", "ses"):
            if key in entities:
                found.append(found[-1] / f"{key}-{entities[key]}")
        return [*found, found[-1] / datatype]

    def inherited(
        self, entities: Entities, datatype: str, suffix: str, extensions: Sequence[str]
    ) -> list[Path]:
        """The files that apply, from the most general to the most specific."""
        unnamed = {key for key in _VERSIONS if key not in entities}
        found = []
        for folder in self.folders(entities, datatype):
            here = [file for file in self.files(folder, suffix) if covers(file.entities, entities, unnamed)]
            if not here:
                continue
            present = {file.extension.lower() for file in here}
            extension = next((wanted for wanted in extensions if wanted in present), None)
            by_depth: dict[int, File] = {}
            for file in here:
                if file.extension.lower() != extension:
                    continue
                depth = len(set(file.entities) - unnamed)
                other = by_depth.setdefault(depth, file)
                if other is file or unnamed.intersection(file.entities):
                    continue
                # Two equally specific sidecars can be merged, but two tables cannot.
                if extension == ".json":
                    found.append(file.path)
                elif not unnamed.intersection(other.entities):
                    raise InputError(
                        f"{other.path} and {file.path.name} both apply to one run. Remove or rename one."
                    )
            found += [by_depth[depth].path for depth in sorted(by_depth)]
        return found

    def metadata(self, entities: Entities, datatype: str, suffix: str) -> dict[str, tuple[Any, Path]]:
        """Each sidecar field's value, and the file that it came from."""
        merged: dict[str, tuple[Any, Path]] = {}
        for path in self.inherited(entities, datatype, suffix, [".json"]):
            if path not in self._sidecars:
                self._sidecars[path] = read_json(path)
            for key, value in self._sidecars[path].items():
                if not is_blank(value):
                    merged[key] = (value, path)
        return merged


def derivative_roots(folders: Iterable[Path], out_dir: Path, depth: int = 2) -> list[Root]:
    """The datasets at or just below these folders, never bidslin's own output."""
    roots = []
    for folder in folders:
        root = Root(folder)
        if folder.resolve() == out_dir.resolve() or root.generator == "bidslin":
            continue
        if root.subjects:
            roots.append(root)
        elif depth:
            roots += derivative_roots(subfolders(folder), out_dir, depth - 1)
    return roots
