"""Checks that files which a pipeline lists side by side belong together, as far as their names tell."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from bidslin.dataset.entities import parse_entities, same
from bidslin.errors import InputError
from bidslin.images.reader import single_map_header
from bidslin.notes import Notes

_IDENTIFYING = ("sub", "ses", "task", "acq", "dir", "run", "contrast")
# How FSL and SPM name their maps.
_STAT_BY_NAME = {
    "cope": "effect",
    "varcope": "variance",
    "tstat": "t",
    "spmT": "t",
    "fstat": "F",
    "spmF": "F",
}
_STATS = {"effect", "variance", "psc", "dof", "t", "F", "z", "p"}
# Any measure of an effect can be averaged, even z.
_ACCEPTED = {
    "effect": _STATS - {"variance", "dof"},
    "variance": {"variance"},
    "psc": {"psc", "effect"},
    "z": {"z"},
}
# Resampling a variance map leaves small negative values at its edges.
_MOST_NEGATIVE_SHARE = 0.05


def named(path: Path) -> dict[str, str]:
    """All entities of a file's name, whether or not it ends in a suffix."""
    return parse_entities(path.name.split(".")[0])


def contradiction(first: Path, second: Path) -> str | None:
    """In words, how the names of two files say that they are of different data. None if they do not."""
    one, other = named(first), named(second)
    for key in _IDENTIFYING:
        if key in one and key in other and not same(key, one[key], other[key]):
            return f"{second}: is of {key}-{other[key]}, but goes with {first.name}, of {key}-{one[key]}"
    return None


def check_partners(field: str, leading: Sequence[Path], partners: Sequence[Path]) -> None:
    """Refuse a list whose files are not in the order of the `leading` ones."""
    for first, second in zip(leading, partners):
        if cause := contradiction(first, second):
            raise InputError(f"{cause}. Give {field} in the same order, or rename the file.")


def check_once(field: str, paths: Iterable[Path]) -> None:
    """Refuse a file that is listed twice, since its data would count twice."""
    seen = set()
    for path in paths:
        if path.resolve() in seen:
            raise InputError(f"{path}: is in {field} twice. List it once.")
        seen.add(path.resolve())


def check_stat(path: Path, stat: str, field: str = "") -> None:
    """Refuse a map among the `<stat>_maps` whose name says that it is another statistic."""
    bare_name = re.sub(r"_?\d*$", "", path.name.split(".")[0])
    stated = named(path).get("stat") or _STAT_BY_NAME.get(bare_name)
    if stated in _STATS - _ACCEPTED[stat]:
        field = field or f"{stat}_maps"
        raise InputError(f"{path}: is named as a map of {stated}, but is in {field}. Give the {stat} map.")


def check_variance(path: Path, notes: Notes, field: str = "variance_maps") -> None:
    """Refuse a map with too many negative values to be a variance."""
    (values,) = single_map_header((path,)).batches()
    values = values[np.isfinite(values)]
    negative = values[values < 0]
    if -negative.sum(dtype=float) > _MOST_NEGATIVE_SHARE * np.abs(values).sum(dtype=float):
        raise InputError(f"{path}: has {negative.size} negative values, so it is no variance. Check {field}.")
    if negative.size:
        notes.about(str(path)).warn(f"{negative.size} negative variance(s) count as missing")


def check_estimates(effects: Sequence[Path], variances: Sequence[Path], notes: Notes) -> None:
    """Refuse effect and variance maps that are swapped, repeated or out of order."""
    for effect, variance in zip(effects, variances):
        check_stat(effect, "effect")
        check_stat(variance, "variance")
    check_once("effect_maps", effects)
    check_partners("variance_maps", effects, variances)
    for variance in dict.fromkeys(variances):
        check_variance(variance, notes)


def check_dof(dof: Iterable[float | None]) -> None:
    """Refuse degrees of freedom that are given but not positive."""
    for value in dof:
        if value is not None and not value > 0:
            raise InputError(
                f"dof has the value {value:g}. Give degrees of freedom above 0, or leave dof out."
            )


def dof_map_beside(effect: Path) -> Path | None:
    """The map of degrees of freedom that a fit writes beside an effect where they differ between voxels."""
    path = effect.with_name(effect.name.replace("stat-effect_", "stat-dof_"))
    return path if path != effect and path.exists() else None


def repeats_dof(dof: float | None, largest: float | None) -> bool:
    """Whether `dof` says nothing new: a fit's `dof` output is the largest value of its map, rounded."""
    return dof is None or (largest is not None and bool(np.isclose(dof, largest, rtol=1e-4)))
