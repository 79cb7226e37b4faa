"""Runs whose files a pipeline lists itself. Their timing is still read from their sidecars."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from bidslin.dataset.entities import ACQUISITION, GEOMETRY, parse, sidecar_of
from bidslin.dataset.root import Root, derivative_roots
from bidslin.dataset.runs.lineage import origins_of
from bidslin.dataset.runs.run import Run
from bidslin.dataset.runs.timing import Metadata, is_blank, number
from bidslin.dataset.text import read_json
from bidslin.errors import InputError
from bidslin.notes import Notes


def result_entities(path: Path) -> dict[str, str]:
    """Those entities of a listed file's name that its results keep."""
    kept = {*ACQUISITION, *GEOMETRY} - {"hemi"}
    return {key: value for key, value in parse(path).entities.items() if key in kept}


@dataclass(frozen=True, eq=False, kw_only=True)
class ListedRun(Run):
    """A run with just the `tables` that were listed, by kind. Its `fields` override those of its sidecars."""

    tables: Mapping[str, Path] = field(default_factory=dict)
    fields: Metadata = field(default_factory=dict)

    @cached_property
    def metadata(self) -> Metadata:
        overridden = {key.lower() for key in self.fields}
        kept = {key: value for key, value in super().metadata.items() if key.lower() not in overridden}
        return {**kept, **self.fields}

    @cached_property
    def events_file(self) -> Path | None:
        return self.tables.get("events")

    @cached_property
    def confounds(self) -> Path | None:
        return self.tables.get("confounds")

    @cached_property
    def brain_mask(self) -> None:
        return None


def _dataset_of(path: Path, subject: str | None) -> Path | None:
    """The top of the dataset in whose folder of this subject a file lies."""
    return next((folder.parent for folder in path.parents[1:3] if folder.name == f"sub-{subject}"), None)


def _in_its_dataset(run: ListedRun) -> ListedRun:
    """The run with the datasets that the command would read for it, or else with the sidecar beside it."""
    image = run.paths[0]
    # A pipeline may have linked the image into its work folder.
    while image.is_symlink() and not (_dataset_of(image, run.subject) or sidecar_of(image).exists()):
        image = image.parent.resolve() / image.readlink()
    file, top = parse(image), _dataset_of(image, run.subject)
    if top is None:
        sidecar = sidecar_of(image)
        content = read_json(sidecar) if sidecar.exists() else {}
        fields = {key: (value, sidecar) for key, value in content.items() if not is_blank(value)}
        return replace(run, fields=fields)
    root = raw = Root(top)
    others = []
    if derivatives := next(
        (folder for folder in (top, *top.parents[:2]) if folder.name == "derivatives"), None
    ):
        raw = Root(derivatives.parent)
        others = [other for other in derivative_roots([derivatives], raw.path) if other.path != root.path]
    elif run.events_file and (of_events := _dataset_of(run.events_file, run.subject)) not in (None, top):
        raw = Root(of_events)
    origins = origins_of(file, root, [root, *others, raw], []) if file.suffix == "bold" else []
    roots = dict.fromkeys([raw, *(origin.root for origin in origins if origin.root is not root), root])
    return replace(run, file=file, roots=tuple(roots), origins=tuple(origins))


def listed_run(image: Path, fields: Mapping[str, Any], notes: Notes, **tables: str | None) -> ListedRun:
    """A run of listed files, whose `fields` override its sidecars'. `tables` are `events` and `confounds`."""
    paths = {kind: Path(name) for kind, name in tables.items() if name}
    run = ListedRun(result_entities(image), (image,), tables=paths)
    notes = notes.about(run.name, run.subject)
    try:
        placed = _in_its_dataset(run)
        stated, used = number(placed.metadata, "RepetitionTime"), fields["RepetitionTime"]
        if stated is not None and abs(stated - used) > 1e-3 * used:
            notes.warn(f"its sidecar's RepetitionTime is {stated:g} s; repetition_time, {used:g} s, was used")
        run = placed
    except InputError as error:
        notes.warn(f"{error} Its sidecars were not used, so give start_time if slice timing was corrected")
    inputs = {key: (value, Path("the inputs")) for key, value in fields.items()}
    return replace(run, fields={**run.fields, **inputs})
