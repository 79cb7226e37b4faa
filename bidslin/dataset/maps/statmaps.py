"""Effect and variance maps that another run of bidslin, FitLins or nilearn left in a folder."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidslin.dataset.entities import Entities, File, group_by, key_of, label, natural, parse, sidecar_of
from bidslin.dataset.labels import short_label, with_label
from bidslin.dataset.maps.paths import folders_in
from bidslin.dataset.runs.finding import Filters, apply_filters, one_version, resolve_subjects
from bidslin.dataset.runs.timing import number
from bidslin.dataset.text import read_json
from bidslin.errors import InputError, Problems
from bidslin.images.geometry import Paths

_NAME = re.compile(
    r"(^|_)stat-(effects?|variance|covariance|psc|pscTrain|dof)_statmap\.(nii|nii\.gz|func\.gii|dscalar\.nii)$"
)


@dataclass(frozen=True)
class ExternalMaps:
    """The maps of one contrast in one run or subject. `name` is the contrast's, as its sidecar spells it.

    `refusal` and `doubt` are an error and a warning that count only if the maps are used.
    `listed_at` is their line in a table of maps.
    """

    entities: Entities
    name: str
    paths: Mapping[str, Paths]
    dof: float | None
    sidecar: Mapping[str, Any]
    refusal: str = ""
    doubt: str = ""
    listed_at: str = ""

    @property
    def where(self) -> str:
        """Their line in a table, or else their effect's file: for messages."""
        return self.listed_at or str(self.paths["effect"][0])

    @property
    def has_variance(self) -> bool:
        """Whether the effect comes with its variance. SPM's do not."""
        return "variance" in self.paths or self.is_joint

    @property
    def lacks_dof(self) -> bool:
        """Whether there is a variance whose degrees of freedom are unknown."""
        return self.has_variance and self.dof is None and "dof" not in self.paths

    @property
    def is_joint(self) -> bool:
        """Whether these are the effects of an F contrast: `effect` is then a series, with a `covariance`."""
        return "covariance" in self.paths

    @property
    def level(self) -> str:
        """The level that the maps come from: "run" or "subject"."""
        return "run" if "run" in self.entities or "node-run" in self.paths["effect"][0].parts else "subject"


def _statmaps_in(folder: Path, out_dir: Path) -> Iterator[File]:
    for top, _, names in folders_in(folder, out_dir):
        for name in names:
            if _NAME.search(name) and not name.startswith("."):
                file = parse(top / name)
                if "sub" in file.entities and "contrast" in file.entities:
                    yield file


def _node(file: File) -> tuple[str, bool]:
    """The name of a map's node folder. Without one, only the run entity tells runs from their combination."""
    folders = [folder for folder in file.path.parts[:-1] if folder.startswith("node-")]
    return (folders[-1], True) if folders else ("", "run" in file.entities)


def _combines_removed_maps(files: list[File]) -> bool:
    """Whether these maps combine some that `--outputs minimal` removes. They then cite records instead."""
    sidecar = sidecar_of(files[0].path)
    return sidecar.exists() and "bids::logs/records/" in str(read_json(sidecar).get("Sources"))


def _of_lowest_node(files: list[File]) -> list[File]:
    """The maps of the lowest node.

    A folder may hold runs and their combination; using both would count the same data twice.
    """
    by_node = group_by(files, _node)

    def detail(node: tuple[str, bool]) -> tuple[int, int, bool]:
        effects = [file for file in by_node[node] if file.entities["stat"].startswith("effect")]
        return len(effects), sum("run" in file.entities for file in effects), "run" in node[0]

    # Only some of the runs below such maps may be left, so the highest of them stand for the subject.
    if len(by_node) > 1 and (above := [node for node in by_node if _combines_removed_maps(by_node[node])]):
        return by_node[min(above, key=lambda node: (detail(node), len(by_node[node][0].entities)))]
    return by_node[max(by_node, key=detail)]


def _contrast_key(file: File) -> tuple[str | None, ...]:
    """What the maps of one contrast have in common."""
    keys = sorted(set(file.entities) - {"stat", "hemi"})
    return (*keys, *key_of(file.entities, keys))


def _maps_of_contrast(files: list[File]) -> ExternalMaps:
    by_stat = group_by(files, lambda file: file.entities["stat"])
    for same in by_stat.values():
        if len({file.entities.get("hemi") for file in same}) < len(same):
            raise InputError(
                f"{same[0].path} and {same[1].path} are the same map. Point --from-maps at one of them."
            )
    needed = {"effect"}
    if "effects" in by_stat:
        by_stat["effect"] = by_stat.pop("effects")
        needed.add("covariance")
    if absent := needed - set(by_stat):
        raise InputError(
            f"{files[0].path}: has no stat-{absent.pop()} map beside it. Add it, or remove this one."
        )
    of_files = ("stat", "hemi", "contrast", "desc", "node")
    entities = {key: value for key, value in by_stat["effect"][0].entities.items() if key not in of_files}
    paths = {stat: tuple(file.path for file in same) for stat, same in by_stat.items()}
    return describe_maps(entities, paths)


def describe_maps(
    entities: Entities, paths: Mapping[str, Paths], unnamed: str = "", dof: float | None = None
) -> ExternalMaps:
    """Describe one contrast's maps.

    Name and degrees of freedom come from the effect map's sidecar, if it has one.
    """
    effect = paths["effect"][0]
    path = sidecar_of(effect)
    sidecar = read_json(path) if path.exists() else {}
    dof = dof or number({key: (value, path) for key, value in sidecar.items()}, "DegreesOfFreedom")
    if dof is not None and dof <= 0:
        raise InputError(f"{path}: DegreesOfFreedom is {dof:g}, and must be above 0. Correct or remove it.")
    name = parse(effect).entities.get("contrast", unnamed)
    # nilearn's sidecars hold the contrast's expression under this key, not its name.
    if isinstance(stated := sidecar.get("Contrast"), str):
        stated = with_label(stated, str(sidecar.get("ContrastLabel", label(stated))))
        if name in (label(stated), short_label(stated)):
            name = stated
    return ExternalMaps(entities, name, paths, dof, sidecar)


def chosen_files(files: list[File], filters: Filters, source: Path) -> list[File]:
    """The maps that pass those filters that apply to maps, in one space."""
    of_images = ("desc", "suffix", "datatype", "extension")
    filters = {key: value for key, value in filters.items() if key not in of_images}
    return one_version(apply_filters(files, filters, source), filters)


def find_maps(folder: Path, out_dir: Path, asked: Sequence[object], filters: Filters) -> list[ExternalMaps]:
    """Find the chosen subjects' maps that have BIDS names, if the folder holds any."""
    files = sorted(_statmaps_in(folder, out_dir), key=lambda file: natural(str(file.path)))
    # The degrees of freedom of an F test come without an effect.
    tested = {file.entities["contrast"] for file in files if file.entities["stat"] != "dof"}
    files = [file for file in files if file.entities["contrast"] in tested]
    if not files:
        return []
    known = list(dict.fromkeys(file.entities["sub"] for file in files))
    subjects = set(resolve_subjects(asked, known, folder) or known)
    files = chosen_files([file for file in files if file.entities["sub"] in subjects], filters, folder)
    by_subject = group_by(files, lambda file: key_of(file.entities, ("sub", "task", "space", "contrast")))
    lowest = [file for of_subject in by_subject.values() for file in _of_lowest_node(of_subject)]
    problems, found = Problems(), []
    for group in group_by(lowest, _contrast_key).values():
        with problems.gather():
            found.append(_maps_of_contrast(group))
    problems.check()
    return found
