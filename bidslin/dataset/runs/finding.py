"""Which runs to analyse. Where the data leave a real choice, it is put to the user."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from bidslin.dataset.entities import (
    ACQUISITION,
    KNOWN,
    File,
    accepts,
    comparable,
    key_of,
    short,
    stem,
)
from bidslin.dataset.root import BOLD_FILE, Root, derivative_roots
from bidslin.dataset.runs.absences import note_missing_runs, why_no_images
from bidslin.dataset.runs.lineage import origins_of
from bidslin.dataset.runs.run import Run
from bidslin.dataset.text import read_json
from bidslin.errors import InputError, listing, nearest
from bidslin.notes import Notes
from bidslin.settings import Settings

PREFERRED_SPACE = "MNI152NLin2009cAsym"
MOVIE_FILE = r"\.(ome\.tiff?|ome\.btf|nii|nii\.gz)"
ABSENT = ("native", "none", "func", "")
_SURFACE_FORMATS = (".dtseries.nii", ".func.gii")
Filters = Mapping[str, Any]


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def filters_of(named: Mapping[str, Any], where: object) -> dict[str, Any]:
    """Entity filters under the keys that file names use."""
    valid = (*KNOWN, "suffix", "extension", "datatype")
    for key, value in named.items():
        if key not in valid:
            raise InputError(f"{where}: '{key}' is no entity. {nearest(key, valid)}")
        if not all(label is None or isinstance(label, str | int) for label in _as_list(value)):
            raise InputError(f"{where}: '{key}' must be a label, a list of labels, \"*\" or null.")
    return {short(key): value for key, value in named.items()}


def requested_filters(settings: Settings) -> dict[str, Any]:
    """What the options and the filter file select, subjects aside."""
    filters = {}
    if settings.bids_filter_file:
        content = read_json(settings.bids_filter_file)
        sections = {key.lower(): value for key, value in content.items() if isinstance(value, dict)}
        if sections and "bold" not in sections:
            raise InputError(
                f"{settings.bids_filter_file}: has no 'bold' section, the only one that bidslin reads."
            )
        filters = filters_of(sections.get("bold", content), settings.bids_filter_file)
    for key, value in (("space", settings.space), ("res", settings.res), ("desc", settings.desc_label)):
        if value is not None:
            filters[key] = [None, value] if value in ABSENT else value
    if settings.task:
        filters["task"] = list(settings.task)
    return filters


def _value(file: File, key: str) -> str | None:
    special = {"suffix": file.suffix, "extension": file.extension, "datatype": file.path.parent.name}
    return special.get(key, file.entities.get(key))


def _passes(file: File, key: str, wanted: Any) -> bool:
    if key == "extension":
        wanted = ["." + str(extension).lstrip(".") for extension in _as_list(wanted)]
    if accepts(key, wanted, _value(file, key)):
        return True
    # fMRIPrep's surface files have no desc, though they are preprocessed.
    is_surface = file.extension in _SURFACE_FORMATS
    return key == "desc" and is_surface and "desc" not in file.entities and accepts(key, wanted, "preproc")


def apply_filters(files: list[File], filters: Filters, where: object) -> list[File]:
    """The files that pass every filter. A filter that leaves none is an error."""
    all_files = files
    narrowed_by: list[str] = []
    for key, wanted in filters.items():
        kept = [file for file in files if _passes(file, key, wanted)]
        if not kept:
            present = {_value(file, key) or "native" for file in files}
            asked = wanted
            if isinstance(wanted, list):
                asked = listing(label for label in wanted if label is not None)
            if any(_passes(file, key, wanted) for file in all_files):
                raise InputError(
                    f"{where}: there are images with {key} '{asked}', "
                    f"but none with the selected {listing(narrowed_by)}. Change one of these."
                )
            raise InputError(f"{where}: no image has {key} '{asked}'. {nearest(asked, present)}")
        if len(kept) < len(files):
            narrowed_by.append(key)
        files = kept
    return files


def _groups(files: Iterable[File], keys: Sequence[str]) -> list[list[File]]:
    grouped: dict[tuple[str | None, ...], list[File]] = {}
    for file in files:
        grouped.setdefault(key_of(file.entities, keys), []).append(file)
    return list(grouped.values())


def _choose(files: list[File], key: str, preferred: Sequence[str | None], remedy: str) -> list[File]:
    """The files with one value of an entity: the first of `preferred` that occurs, or the only one."""
    values = list(dict.fromkeys(comparable(key, file.entities.get(key)) for file in files))
    chosen = [value for value in preferred if value in values]
    if not chosen and len(values) > 1:
        names = listing(value or "native" for value in values)
        raise InputError(
            f"there are images with {key} {names}, such as {files[0].path}. Choose one with {remedy}."
        )
    if not files:
        return []
    choice = chosen[0] if chosen else values[0]
    return [file for file in files if comparable(key, file.entities.get(key)) == choice]


def one_version(files: list[File], filters: Filters) -> list[File]:
    """One space, resolution and description for all, and one echo and part for each acquisition."""
    if "space" not in filters:
        files = _choose(files, "space", [PREFERRED_SPACE], "--space")
    chosen = []
    for group in _groups(files, ["space"]):
        if any(file.extension.endswith(("dtseries.nii", "dscalar.nii")) for file in group):
            group = [file for file in group if not file.extension.endswith(".gii")]
        group = _choose(group, "desc", ["preproc", None], "--desc-label")
        for key, remedy in (("res", "--res"), ("den", "--bids-filter-file")):
            group = _choose(group, key, [], remedy)
        for versions in _groups(group, [key for key in ACQUISITION if key not in ("echo", "part")]):
            if "part" not in filters:
                magnitudes = [file for file in versions if file.entities.get("part") in (None, "mag")]
                versions = magnitudes or versions
            for key, preferred in (("echo", [None]), ("part", [None]), ("cohort", [])):
                if key not in filters:
                    versions = _choose(versions, key, preferred, "--bids-filter-file")
            chosen += versions
    return chosen


def _result_entities(file: File) -> dict[str, str]:
    return {key: value for key, value in file.entities.items() if key not in ("desc", "hemi")}


def _runs(files: list[File], found: "Images", notes: Notes) -> list[Run]:
    """Gather files into runs. The two hemispheres of a surface are one run."""
    roots, raw = found.roots, found.raw
    keys = sorted({key for file in files for key in file.entities} - {"hemi"})
    runs = []
    for group in _groups(files, keys):
        first = group[0]
        sides = {file.entities.get("hemi") for file in group}
        if len({roots[file.path].path for file in group}) > 1:
            folders = listing(dict.fromkeys(roots[file.path].path for file in group))
            raise InputError(
                f"{first.path.name} is in several datasets: {folders}. Choose one with --derivatives."
            )
        if len(sides) < len(group):
            raise InputError(
                f"{first.path} and {group[1].path.name} name the same run. Remove one, or --ignore it."
            )
        entities = _result_entities(first)
        if f"sub-{entities.get('sub')}" not in first.path.parts:
            raise InputError(
                f"{first.path}: its name and its folder give different subjects. Rename or move it."
            )
        paths = tuple(file.path for file in group)
        root = roots[first.path]
        origins = []
        if first.suffix == "bold" and (root is not raw or {"desc", "space"} & set(first.entities)):
            origins = origins_of(first, root, [*found.searched, raw], found.nearby)
        earlier = dict.fromkeys([raw, *(origin.root for origin in origins)])
        run_roots = (*(other for other in earlier if other is not root), root)
        neighbours = (*found.searched, *found.nearby)
        runs.append(Run(entities, paths, first, run_roots, origins=tuple(origins), neighbours=neighbours))
    for group in _groups(files, [key for key in keys if key != "rec"]):
        if len({file.entities.get("rec") for file in group}) > 1:
            notes.about(stem(group[0].entities), group[0].entities["sub"]).warn(
                "reconstructions (rec) of one run count as independent runs; "
                "choose one with --bids-filter-file"
            )
    return runs


def resolve_subjects(asked: Iterable[object], known: Sequence[str], where: object) -> list[str]:
    """The labels of the subjects asked for, as the dataset spells them."""
    found, exact = [], set(known)
    for subject in asked:
        label = str(subject).removeprefix("sub-")
        if label in exact:
            alike = [label]
        elif label.isdecimal():
            alike = [candidate for candidate in known if accepts("sub", int(label), candidate)]
        else:
            alike = []
        if len(alike) != 1:
            raise InputError(f"{where}: has no subject '{label}'. {nearest(label, known)}")
        found += alike
    return list(dict.fromkeys(found))


class _SurveyedRun(Run):
    """Another subject's run. Among thousands, it pays to try the events' usual name first."""

    @cached_property
    def events_file(self) -> Path | None:
        folders = [f"{key}-{self.entities[key]}" for key in ("sub", "ses") if key in self.entities]
        name = stem({key: value for key, value in self.entities.items() if key in ACQUISITION})
        usual = self.roots[0].path.joinpath(*folders, "func", f"{name}_events.tsv")
        return usual if usual.exists() else super().events_file


@dataclass(frozen=True)
class Images:
    """The images of the chosen subjects, before any filter.

    `of_subjects` lists other subjects' images in the same way. `searched` are the derivatives that were asked
    for, and `nearby` the dataset's others.
    """

    raw: Root
    files: list[File]
    roots: dict[Path, Root]
    subjects: list[str]
    all_subjects: list[str]
    of_subjects: Callable[[Sequence[str]], "Images"]
    searched: Sequence[Root] = ()
    nearby: Sequence[Root] = ()

    @property
    def where(self) -> str:
        """The datasets that hold the images, for messages."""
        return listing(dict.fromkeys(root.path for root in self.roots.values()))

    def runs_like(self, examples: Sequence[Run], filters: Filters) -> list[Run]:
        """The runs that the filters pass, in the version that the `examples` of their task are in.

        They are only to be surveyed, so nothing is checked: each subject's own job reports its faults.
        """
        keys = ("space", "res", "den", "desc")
        versions: dict[str, set[Any]] = {}
        for file in filter(None, (run.file for run in examples)):
            versions.setdefault(file.entities["task"], set()).add(key_of(file.entities, keys))
        runs: dict[Any, Run] = {}
        for file in self.files:
            version = key_of(file.entities, keys)
            is_alike = version in versions.get(file.entities["task"], [version])
            if is_alike and all(_passes(file, key, wanted) for key, wanted in filters.items()):
                entities = _result_entities(file)
                run = _SurveyedRun(entities, (file.path,), file, (self.raw, self.roots[file.path]))
                runs.setdefault(key_of(entities, (*ACQUISITION, "space")), run)
        return list(runs.values())

    def select(self, filters: Filters, notes: Notes) -> list[Run]:
        """The runs that the filters choose, in one version each."""
        filtered = apply_filters(self.files, filters, self.where)
        files = []
        for of_task in _groups(filtered, ["task"]):
            files += one_version(of_task, filters)
        runs = _runs(files, self, notes)
        note_missing_runs(self.files, runs, self.raw, filters, notes)
        return runs


def find_images(settings: Settings, asked: Sequence[object], notes: Notes, *, movies: bool = False) -> Images:
    """Find the subjects' preprocessed images, or their raw ones if asked for or if there are no others."""
    raw = Root(settings.bids_dir)
    folders = settings.derivatives or [settings.bids_dir / "derivatives"]
    wants_raw = settings.raw or settings.realign
    derived = []
    if settings.derivatives or not (movies or wants_raw):
        derived = derivative_roots(folders, settings.out_dir)
    everyone = list(dict.fromkeys(label for root in (raw, *derived) for label in root.subjects))
    if not everyone:
        raise InputError(f"{settings.bids_dir}: has no sub-* folder. Give the top folder of a BIDS dataset.")
    subjects = resolve_subjects(asked, everyone, settings.bids_dir)

    nearby = []
    if settings.derivatives:
        named = {root.path.resolve() for root in derived}
        with suppress(InputError):  # folders that were not asked for need not be readable
            beside = derivative_roots([settings.bids_dir / "derivatives"], settings.out_dir)
            nearby = [root for root in beside if root.path.resolve() not in named]

    def index(roots: Sequence[Root], whose: Sequence[str] = subjects or everyone) -> Images:
        pattern = MOVIE_FILE if movies else BOLD_FILE
        files, root_of = [], {}
        for root in roots:
            for file in root.index(whose, pattern, settings.ignore, settings.force_index):
                files.append(file)
                root_of[file.path] = root
        if movies:
            microscopy = [file for file in files if file.path.parent.name == "micr"]
            files = microscopy or [file for file in files if file.suffix in ("bold", "2PE")]
            root_of = {file.path: root_of[file.path] for file in files}
        if wants_raw:
            files = [file for file in files if not {"desc", "space"} & set(file.entities)]
        of_tasks = [file for file in files if "task" in file.entities]
        return Images(raw, of_tasks, root_of, list(whose), everyone, partial(index, roots), derived, nearby)

    found = index(derived)
    if found.files:
        return found
    whom = f" of sub-{listing(subjects)}" if subjects else ""
    if settings.derivatives or any(root.has_bold() or "fmriprep" in root.generator for root in derived):
        raise InputError(
            f"{listing(folders)}: holds no preprocessed BOLD image{whom}. "
            + why_no_images(settings, folders, derived, subjects)
        )
    found = index([raw])
    if wants_raw and not found.files:
        raise InputError(
            f"{settings.bids_dir}: holds no raw image{whom}. Check the names, or drop "
            f"{'--realign' if settings.realign else '--raw'}."
        )
    if not found.files:
        kind = (
            "movie (micr/*_task-*.ome.tif or NIfTI)" if movies else "BOLD image (func/*_task-*_bold.nii.gz)"
        )
        remedy = "Check the names and --ignore" if settings.ignore else "Check the names"
        raise InputError(f"{settings.bids_dir}: holds no {kind}{whom}. {remedy}, or give --derivatives.")
    if movies or settings.realign:
        return found
    if settings.raw:
        notes.warn(
            "fitting raw images, with no motion correction or normalisation; --realign corrects motion"
        )
    elif not any("desc" in file.entities or "space" in file.entities for file in found.files):
        notes.warn(
            "no preprocessed BOLD was found: fitting raw images, with no motion correction or normalisation"
            "; --realign corrects motion"
        )
    return found
