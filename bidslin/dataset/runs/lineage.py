"""Which preprocessed image another was made from, such as fMRIPrep's behind a denoised one."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from bidslin.dataset.entities import ACQUISITION, GEOMETRY, File, key_of, parse
from bidslin.dataset.root import Root
from bidslin.dataset.runs.timing import stated
from bidslin.errors import InputError

_MOST_STEPS = 8


@dataclass(frozen=True)
class Origin:
    """An image in its dataset. `is_assumed` if only its name ties it to the image made from it."""

    root: Root
    file: File
    is_assumed: bool = False


def _bold_files(root: Root, like: File) -> list[File]:
    """A dataset's BOLD images, then sidecars, in the folder where it would keep this file."""
    files = root.files(root.folders(like.entities, "func")[-1], "bold")
    return sorted(files, key=lambda file: file.extension == ".json")


def preprocessed_image(root: Root, image: File) -> File | None:
    """A dataset's `desc-preproc` image of the same acquisition, in the same space if it has that."""
    for ignored in ((), GEOMETRY, (*GEOMETRY, "echo", "part")):
        keys = [key for key in (*ACQUISITION, *GEOMETRY) if key not in ignored]
        for file in _bold_files(root, image):
            # fMRIPrep's surface files have no desc.
            desc = file.entities.get("desc", "preproc" if "space" in file.entities else None)
            is_match = desc == "preproc" and key_of(file.entities, keys) == key_of(image.entities, keys)
            if is_match and file.path != image.path:
                return file
    return None


def _links(image: Origin) -> list[str]:
    """The BOLD images that an image's sidecar gives as its sources."""
    links: list[object] = []
    with suppress(InputError):  # a broken sidecar is reported with its run
        metadata = image.root.metadata(image.file.entities, "func", image.file.suffix)
        for key in ("Sources", "RawSources"):
            value = stated(metadata, key)
            links += value if isinstance(value, list) else [value]
    return [link.replace("\\", "/") for link in links if isinstance(link, str) and "_bold." in link]


def _follow(link: str, image: Origin, known: Sequence[Root]) -> Origin | None:
    """The preprocessed image that a link names. A link from another machine is matched by the file's name."""
    roots: list[Root | None] = []
    if link.startswith("bids:"):
        dataset, _, link = link.removeprefix("bids:").partition(":")
        roots.append(image.root.linked(dataset) if dataset else image.root)
    source = parse(Path(link))
    if not {"desc", "space"} & set(source.entities):
        return None
    if key_of(source.entities, ("sub", "task")) != key_of(image.file.entities, ("sub", "task")):
        return None
    if folder := link.rpartition(f"sub-{source.entities['sub']}/")[0]:
        roots.append(image.root.at(folder))
    # Of several datasets with a file of this name, the one that the link spells out is the likeliest.
    by_name = sorted(known, key=lambda root: (root.path.name not in Path(link).parts, not root.is_fmriprep))
    for root in filter(None, [*roots, *by_name]):
        for file in _bold_files(root, source):
            is_itself = (
                root.path.resolve() == image.root.path.resolve() and file.entities == image.file.entities
            )
            if file.entities == source.entities and not is_itself:
                return Origin(root, file)
    return None


def _parent(image: Origin, searched: Sequence[Root], nearby: Sequence[Root]) -> Origin | None:
    """The image that this one was made from, if that is stated or plain."""
    for link in _links(image):
        if parent := _follow(link, image, [*searched, *nearby]):
            return parent
    root, desc = image.root, image.file.entities.get("desc")
    preprocessed = None if desc == "preproc" else preprocessed_image(root, image.file)
    if preprocessed and preprocessed.entities.get("desc") != desc:
        return Origin(root, preprocessed)
    if root.is_fmriprep and desc in ("preproc", None):
        return None
    candidates = root.source_datasets()
    if root.fmriprep_version is not None:
        candidates += [*searched, *nearby]
    elif desc != "preproc":
        # A desc-preproc image of another pipeline is taken for that pipeline's own work.
        candidates += searched
    found: dict[Path, Origin] = {}
    for other in candidates:
        is_other_fmriprep = other.is_fmriprep and other.path.resolve() != root.path.resolve()
        if is_other_fmriprep and (preprocessed := preprocessed_image(other, image.file)):
            found.setdefault(other.path.resolve(), Origin(other, preprocessed, is_assumed=True))
    return next(iter(found.values())) if len(found) == 1 else None


def origins_of(file: File, root: Root, searched: Sequence[Root], nearby: Sequence[Root]) -> list[Origin]:
    """The images that led to this one, from the earliest on.

    `searched` are the datasets that the user gave. Those `nearby` count only if something points to them.
    """
    chain = [Origin(root, file)]
    while len(chain) <= _MOST_STEPS and (parent := _parent(chain[0], searched, nearby)):
        if any(parent.file.path.resolve() == step.file.path.resolve() for step in chain[:-1]):
            break
        chain.insert(0, parent)
    return chain[:-1]
