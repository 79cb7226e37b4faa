"""The effects and variances in FSL's .feat and .gfeat folders."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidslin import limits
from bidslin.dataset.entities import covers, is_native, shared
from bidslin.dataset.maps.paths import NO_SUBJECT, entities_below, entities_in, folders_in
from bidslin.dataset.maps.statmaps import ExternalMaps
from bidslin.dataset.text import read_text
from bidslin.errors import InputError
from bidslin.notes import Notes

_EXTENSIONS = (".nii.gz", ".nii", ".img", ".img.gz")
_UNFINISHED = "has no stats/cope1 image, as when FEAT has not finished"


@dataclass(frozen=True)
class _Feat:
    """A first-level .feat folder, or the copeN.feat folder that holds one contrast of a higher level.

    `inputs` are the paths that its design.fsf lists.
    """

    folder: Path
    entities: dict[str, str]
    inputs: list[str]
    is_higher: bool

    @property
    def stats(self) -> Path:
        """Where its maps are, in standard space if they were put there."""
        registered = self.folder / "reg_standard" / "stats"
        return registered if _cope_numbers(registered) else self.folder / "stats"

    @property
    def is_standard(self) -> bool:
        return self.is_higher or self.stats.parent.name == "reg_standard"


def _text(path: Path) -> str:
    """A file's text, or none if there is no such file."""
    return read_text(path, limits.TABLE_BYTES)[0] if os.path.lexists(path) else ""


def _numbers(text: str, path: Path) -> list[float]:
    try:
        return [float(word) for word in text.split()]
    except ValueError:
        raise InputError(f"{path}: holds words where FSL writes numbers. Restore the file.") from None


def _image(folder: Path, name: str) -> Path | None:
    paths = (folder / f"{name}{extension}" for extension in _EXTENSIONS)
    return next(filter(os.path.lexists, paths), None)


def _cope_numbers(stats: Path) -> list[int]:
    matches = [re.fullmatch(r"cope(\d+)\.(nii|img)(\.gz)?", path.name) for path in stats.glob("cope*")]
    return sorted({int(match[1]) for match in matches if match})


def _contrast_names(folder: Path) -> dict[int, str]:
    """The names of a folder's contrasts by number: from design.con, or else from design.fsf."""
    setup = _text(folder / "design.fsf")
    mode = "orig" if re.search(r"^set fmri\(con_mode\) +\"?orig", setup, re.M) else "real"
    found = re.findall(rf"^set fmri\(conname_{mode}\.(\d+)\)(.*)$", setup, re.M)
    found += re.findall(r"^/ContrastName(\d+)(.*)$", _text(folder / "design.con"), re.M)
    return {int(number): name for number, text in found if (name := text.strip().strip('"').strip())}


def _is_mean(folder: Path, number: int) -> bool:
    """Whether a higher level's contrast is just the mean of its inputs."""
    path = folder / "design.con"
    rows = _text(path).partition("/Matrix")[2].strip().splitlines()
    if len(rows) < number:
        return number == 1
    return _numbers(rows[number - 1], path) == [1]


def _analyses(folder: Path, out_dir: Path, notes: Notes) -> Iterator[_Feat]:
    """The analyses of single subjects."""
    for top, folders, _ in folders_in(folder, out_dir):
        if top.suffix != ".feat":
            continue
        folders.clear()
        setup = _text(top / "design.fsf")
        is_in_gfeat = top.parent.suffix == ".gfeat"
        is_higher = is_in_gfeat or bool(re.search(r"^set fmri\(level\) +2", setup, re.M))
        if is_in_gfeat:
            setup = _text(top.parent / "design.fsf") or setup
        inputs = re.findall(r'^set feat_files\(\d+\) +"?([^"\n]+)', setup, re.M)
        of_inputs = [entities_in(path) for path in inputs]
        entities = entities_below(top, folder)
        if is_higher:
            entities = (shared(of_inputs) if inputs else {}) | entities
            entities.pop("run", None)
        elif len(inputs) == 1 and "space" in of_inputs[0]:
            entities.setdefault("space", of_inputs[0]["space"])
        analysis = _Feat(top, entities, inputs, is_higher)
        folder_notes = notes.about(str(top.parent if is_in_gfeat else top))
        if is_higher and len({row["sub"] for row in of_inputs if "sub" in row}) > 1:
            folder_notes.skip("combines several subjects, and was not read")
        elif "sub" not in entities:
            folder_notes.skip(NO_SUBJECT)
        elif _cope_numbers(analysis.stats):
            yield analysis
        elif is_higher:  # The runs below it may still be read.
            folder_notes.skip(_UNFINISHED)
        else:
            folder_notes.leave_out(_UNFINISHED, "no maps")


def _lower_name(analysis: _Feat, runs: Sequence[_Feat]) -> str:
    """The name of the first-level contrast that a copeN.feat folder combines."""
    if name := _text(analysis.folder / "design.lev").strip().strip('"').strip():
        return name
    if match := re.fullmatch(r"cope(\d+)", analysis.folder.stem):
        listed = [Path(path) for path in analysis.inputs if path.endswith(".feat")]
        beside = [run.folder for run in runs if covers(analysis.entities, run.entities, ["space"])]
        for folders in (listed, beside):
            names = {_contrast_names(folder).get(int(match[1])) for folder in folders}
            if len(names) == 1 and (only_name := names.pop()):
                return only_name
    return analysis.folder.stem


def _first_level_dof(folder: Path) -> float | None:
    path = folder / "stats" / "dof"
    values = _numbers(_text(path), path)
    if values and not (len(values) == 1 and 0 < values[0] < np.inf):
        raise InputError(f"{path}: must hold one number above 0, the degrees of freedom. Restore the file.")
    return values[0] if values else None


def _maps_of(analysis: _Feat, runs: Sequence[_Feat]) -> Iterator[ExternalMaps]:
    """Each contrast of one folder."""
    folder, stats = analysis.folder, analysis.stats
    names = _contrast_names(folder)
    for number in _cope_numbers(stats):
        name = names.get(number, f"cope{number}")
        files = {"effect": f"cope{number}", "variance": f"varcope{number}", "dof": f"tdof_t{number}"}
        paths = {stat: (path,) for stat, file in files.items() if (path := _image(stats, file))}
        dof = None
        if analysis.is_higher:
            lower = _lower_name(analysis, runs)
            name = lower if _is_mean(folder, number) else f"{lower}_{name}"
        elif "dof" not in paths:  # at a higher level, the file `dof` counts only the inputs
            dof = _first_level_dof(folder)
        refusal = ""
        if "variance" not in paths:
            refusal = f"{paths['effect'][0]}: has no varcope{number} beside it. Restore that image."
        yield ExternalMaps(analysis.entities, name, paths, dof, {}, refusal=refusal)


def _needs_registering(folder: Path) -> bool:
    """Whether FEAT found that the data must be moved to reach standard space."""
    path = folder / "reg" / "example_func2standard.mat"
    matrix = _numbers(_text(path), path)
    return len(matrix) == 16 and not np.allclose(matrix, np.eye(4).ravel(), atol=1e-3)


def _standard_space(analyses: Sequence[_Feat]) -> str:
    """The name of the space of the maps that FEAT registered."""
    named = {analysis.entities["space"] for analysis in analyses if not is_native(analysis.entities)}
    if len(named) == 1:
        return named.pop()
    for analysis in analyses:
        if re.search(r"^set fmri\(regstandard\) .*MNI152_T1", _text(analysis.folder / "design.fsf"), re.M):
            return "MNI152NLin6Asym"  # the template that comes with FSL
    return "standard"


def _with_space(maps: ExternalMaps, analysis: _Feat, standard: str | None) -> ExternalMaps:
    """Say which space a map is in. `standard` is None if FEAT registered none of the maps."""
    if not is_native(maps.entities):
        return maps
    if standard:
        maps = replace(maps, entities={**maps.entities, "space": standard})
    if analysis.is_standard:
        return maps
    if standard or _needs_registering(analysis.folder):
        cause = "has no reg_standard/stats, so its maps were never put in standard space"
        return replace(maps, refusal=f"{analysis.folder}: {cause}. Run featregapply on it, or --exclude it.")
    doubt = (
        "FEAT did not put these maps in standard space (there is no reg_standard/stats), so they can be "
        "combined only if the data were aligned before FEAT. If not, run featregapply on each folder"
    )
    return replace(maps, doubt=doubt)


def _is_part_of(lower: _Feat, higher: _Feat) -> bool:
    """Whether a higher-level analysis stands for the data of another."""
    is_alike = lower.is_higher and covers(lower.entities, higher.entities, ["space"])
    return higher.is_higher and covers(higher.entities, lower.entities, ["space"]) and not is_alike


def _lists(higher: _Feat, lower: _Feat) -> bool:
    """Whether a folder is among a higher level's inputs, though the study may have moved since."""
    ending = "/" + "/".join(lower.folder.parts[-2:]) + "/"
    return any(ending in f"/{path}/" for path in higher.inputs)


def find_fsl_maps(folder: Path, out_dir: Path, notes: Notes) -> list[ExternalMaps]:
    """Find the maps of all subjects. A subject's .gfeat takes the place of the folders that it combines."""
    analyses = list(_analyses(folder, out_dir, notes))
    runs = [analysis for analysis in analyses if not analysis.is_higher]
    by_contrast: dict[tuple[str, str], list[tuple[_Feat, ExternalMaps]]] = {}
    for analysis in analyses:
        for maps in _maps_of(analysis, runs):
            by_contrast.setdefault((maps.entities["sub"], maps.name), []).append((analysis, maps))
    kept = []
    for (subject, _), members in by_contrast.items():
        for analysis, maps in members:
            above = [other for other, _ in members if _is_part_of(analysis, other)]
            listed = [other for other, _ in members if any(_lists(higher, other) for higher in above)]
            if listed and not analysis.is_higher and analysis not in listed:
                notes.about(f"sub-{subject}", subject).warn(
                    f"{analysis.folder} was not read: the subject's .gfeat was, which does not include it. "
                    "To use it, give --from-maps a table of the maps"
                )
            elif above:
                notes.about(f"sub-{subject}", subject).tell(
                    "its .gfeat was read in place of the folders below it, so that no run counts twice"
                )
            else:
                kept.append((analysis, maps))
    standard = _standard_space(analyses) if any(analysis.is_standard for analysis, _ in kept) else None
    return [_with_space(maps, analysis, standard) for analysis, maps in kept]
