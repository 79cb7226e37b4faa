"""Why a run or a subject is not among those analysed."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from bidslin.dataset.entities import ACQUISITION, GEOMETRY, File, accepts, covers, key_of, same, stem
from bidslin.dataset.root import Root
from bidslin.dataset.runs.run import Run
from bidslin.errors import listing
from bidslin.notes import Notes
from bidslin.settings import Settings

_FORMATS = (".nii.gz", ".nii", ".dtseries.nii", ".func.gii")
_VERSIONS = ("echo", "part")
# Messages, and the reasons that a methods text gives for them.
_IGNORED = ("left out by --ignore", "excluded on request")
_ONLY_RAW = ("the raw run has no preprocessed image", "not preprocessed")
_UNLIKE = "not preprocessed in the same way as the rest"


def _bold_images(root: Root, subject: str) -> Iterator[File]:
    """All of a subject's BOLD images in a dataset, whatever the options select."""
    folder = root.path / f"sub-{subject}"
    for func in (folder / "func", *sorted(folder.glob("ses-*/func"))):
        for file in root.files(func, "bold"):
            if file.extension in _FORMATS:
                yield file


def _failed_filters(file: File, filters: Mapping[str, Any]) -> list[str]:
    """The entities of the acquisition for which the filters reject a file."""
    return [
        key
        for key in ACQUISITION
        if key in filters and not accepts(key, filters[key], file.entities.get(key))
    ]


def _other_version(files: Sequence[File], chosen: File) -> str:
    """Say how the only versions that there are of a run differ from the one that is analysed."""
    for key in (*GEOMETRY[1:], "desc", *_VERSIONS):
        alike = [file for file in files if same(key, file.entities.get(key), chosen.entities.get(key))]
        if not alike:
            absent = "native" if key == "space" else "none"
            present = listing(dict.fromkeys(file.entities.get(key, absent) for file in files))
            return f"is preprocessed only with {key} {present}, not {chosen.entities.get(key, absent)}"
        files = alike
    return f"is preprocessed only as {files[0].path.name}, which the filters leave out"


def note_missing_runs(
    files: Sequence[File], runs: Sequence[Run], raw: Root, filters: Mapping[str, Any], notes: Notes
) -> None:
    """Note the runs of the analysed subjects that lack the chosen image, lest they go missing in silence."""
    keys = [key for key in ACQUISITION if key not in _VERSIONS]
    example_of = {run.entities.get("task"): run for run in runs}
    done = {key_of(run.entities, keys) for run in runs}
    seen: dict[str | None, list[File]] = {run.subject: [] for run in runs}
    missing: dict[tuple[str | None, ...], list[File]] = {}
    for file in files:
        if file.entities.get("sub") in seen and file.entities["task"] in example_of:
            seen[file.entities["sub"]].append(file)
            if key_of(file.entities, keys) not in done and not _failed_filters(file, filters):
                missing.setdefault(key_of(file.entities, keys), []).append(file)
    for versions in missing.values():
        entities = {key: value for key, value in versions[0].entities.items() if key in keys}
        if chosen := example_of[entities["task"]].file:
            notes.about(stem(entities), entities["sub"]).leave_out(_other_version(versions, chosen), _UNLIKE)
    for subject, processed in seen.items():
        for file in _bold_images(raw, str(subject)):
            example = example_of.get(file.entities.get("task"))
            if example is None or example.roots[-1] is raw or _failed_filters(file, filters):
                continue
            if not any(covers(file.entities, other.entities, _VERSIONS) for other in processed):
                is_ignored = any(
                    covers(file.entities, other.entities, _VERSIONS)
                    for other in _bold_images(example.roots[-1], str(subject))
                )
                notes.about(stem(file.entities), subject).leave_out(*_IGNORED if is_ignored else _ONLY_RAW)


def why_no_run(
    subject: str, files: Sequence[File], runs: Sequence[Run], raw: Root, filters: Mapping[str, Any]
) -> tuple[str, str]:
    """Why a subject has none of the `runs`, which are the other subjects': in full, and in a few words."""
    tasks = list(dict.fromkeys(run.entities["task"] for run in runs))
    of_tasks = [
        file for file in files if file.entities.get("sub") == subject and file.entities["task"] in tasks
    ]
    if wanted := [file for file in of_tasks if not _failed_filters(file, filters)]:
        task = wanted[0].entities["task"]
        chosen = next(run.file for run in runs if run.file and run.entities["task"] == task)
        return _other_version([file for file in wanted if file.entities["task"] == task], chosen), _UNLIKE
    if of_tasks:
        keys = dict.fromkeys(key for file in of_tasks for key in _failed_filters(file, filters))
        return f"has no run of task {listing(tasks)} with the selected {listing(keys)}", "no run"
    for root in dict.fromkeys(run.roots[-1] for run in runs):
        if any(file.entities.get("task") in tasks for file in _bold_images(root, subject)):
            return _IGNORED
    if any(file.entities.get("task") in tasks for file in _bold_images(raw, subject)):
        return f"{_ONLY_RAW[0]}, for any run of task {listing(tasks)}", _ONLY_RAW[1]
    return f"has no run of task {listing(tasks)}", "no run"


def why_no_images(
    settings: Settings, folders: Sequence[Path], derived: Sequence[Root], subjects: Sequence[str]
) -> str:
    """Why the derivatives yield no image of these subjects, and the remedy."""
    for folder in folders:
        if not folder.is_dir():
            return f"{folder} is no folder. Check the path, and in a container that it is mounted."
    if not derived:
        return "There is no sub-* folder within two levels, but for bidslin's own. Give fMRIPrep's folder."
    present = [
        (root, label) for root in derived for label in root.subjects if not subjects or label in subjects
    ]
    if not present:
        return "It has no folder of theirs. Preprocess them, or point --derivatives at their output."
    images = [file for root, label in present for file in _bold_images(root, label)]
    if images and not any("task" in file.entities for file in images):
        return f"{images[0].path.name} names no task. Add task-<label> to the names."
    if images and settings.ignore:
        return "--ignore leaves out all that there are. Narrow it."
    for root, label in present:
        for path in sorted((root.path / f"sub-{label}").rglob("*bold*.nii*")):
            if "boldref" not in path.name and "mask" not in path.name:
                return f"{path} is not named like func/sub-*_task-*_desc-preproc_bold.nii.gz. Rename it."
    if any(root.has_bold() for root in derived):
        return "Other subjects have some. See whether preprocessing failed, and run it again."
    return (
        "fMRIPrep writes none with --level minimal or --anat-only: "
        "run it with --level full, or point --derivatives at its output."
    )
