"""fMRIPrep's confounds, old and new, and the strategies that choose among them."""

import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from pathlib import Path

import numpy as np

from bidslin.dataset.entities import natural
from bidslin.dataset.tables.reader import Table, read_table
from bidslin.dataset.tables.scrubbing import Movement, ScrubRule, scrub_rule
from bidslin.dataset.text import read_json
from bidslin.errors import InputError, listing
from bidslin.notes import Notes
from bidslin.stats.blocks import Array

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
DEFAULT = "default"
_EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
_FIXED = {
    "motion6": MOTION,
    "motion": MOTION,
    "motion12": tuple(name + ending for ending in _EXPANSIONS[:2] for name in MOTION),
    "motion24": tuple(name + ending for ending in _EXPANSIONS for name in MOTION),
    "wm_csf": ("white_matter", "csf"),
    "global_signal": ("global_signal",),
    "gsr": ("global_signal",),
    "none": (),
}
STRATEGIES = (DEFAULT, *_FIXED, "acompcor", "acompcor_separate", "scrub", "scrubbing")
_COMPCOR = re.compile(r"acompcor(_separate)?(\d*)")
# fMRIPrep finds all of these components in high-passed data.
_COMPONENT = re.compile(r"([atcw]_?comp_?cor|edge_comp)_?\d+", re.IGNORECASE)
_SIGNALS = ("white_matter", "csf", "global_signal", "framewise_displacement", "std_dvars")
# Spelled without case and underscores, the names of every fMRIPrep release coincide.
_BY_LETTERS = {name.replace("_", ""): name for name in (*_FIXED["motion24"], *_SIGNALS)}
_BY_LETTERS |= {"x": "trans_x", "y": "trans_y", "z": "trans_z"}
_NUMBERED = {
    name.replace("_", ""): name
    for name in ("cosine", "motion_outlier", "non_steady_state_outlier", *(f"{k}_comp_cor_" for k in "atcw"))
}


@lru_cache(maxsize=4096)
def _modern(name: str) -> str:
    """A column's name as current releases of fMRIPrep spell it."""
    letters = re.sub(r"[\s_-]", "", name).lower()
    family = letters.rstrip("0123456789")
    if family in _NUMBERED and family != letters:
        return _NUMBERED[family] + letters[len(family) :]
    return _BY_LETTERS.get(letters, name)


@lru_cache(maxsize=4096)
def confound_kind(name: str) -> str | None:
    """What a column holds, however it is spelled: `motion`, `motion_power2`, `csf`, `cosine` and so on."""
    modern = _modern(name)
    for ending in _EXPANSIONS:
        if modern in [parameter + ending for parameter in MOTION]:
            return f"motion{ending}"
    family = modern.rstrip("0123456789")
    if family != modern and family in _NUMBERED.values():
        return family
    return modern if modern in _BY_LETTERS.values() else None


def is_strategy(name: str) -> bool:
    """Whether a name is that of a confound strategy, such as `motion24` or `acompcor10`."""
    return name.lower() in STRATEGIES or bool(_COMPCOR.fullmatch(name.lower()))


class Confounds:
    """The confounds of one run, without its `dropped` first rows. `n_volumes` is checked, if known."""

    def __init__(self, source: Path | Table, n_volumes: int | None, image: Path, dropped: int = 0) -> None:
        self.table = source if isinstance(source, Table) else read_table(source)
        if n_volumes is not None and len(self.table) != n_volumes:
            raise InputError(
                f"{self.table.path}: has {len(self.table)} rows, but {image} has {n_volumes} volumes. "
                "They must come from the same preprocessing; to drop first volumes from both, "
                "use --dummy-scans."
            )
        self._dropped = dropped
        # The table's name for each column, by the name that today's fMRIPrep gives it.
        self.modern_names = {_modern(name): name for name in self.table.columns}
        self._added_spikes: dict[str, Array] = {}
        self._components_read: dict[str, Array] = {}
        # A planner puts the rule of the whole study here.
        self.scrub_rule: Callable[[], ScrubRule] = lambda: scrub_rule([self.movement()])
        # What the strategies did, for the methods text.
        self.compcor_masks: list[str] = []
        self.scrubbed_for = ""

    @property
    def names(self) -> list[str]:
        """The columns' names, as the table spells them."""
        return list(self.table.columns)

    def spelling(self, name: str) -> str | None:
        """This table's name for a column that another release spells differently."""
        return name if name in self.table.columns else self.modern_names.get(_modern(name))

    def _all_rows(self, name: str) -> Array | None:
        """A column with all its rows. A derivative or a square that is not stored is computed."""
        if spelled := self.spelling(name):
            return self.table.numbers(spelled)
        base, _, last = name.rpartition("_")
        values = self._all_rows(base) if last in ("derivative1", "power2") else None
        if values is None:
            return self._added_spikes.get(name)
        if last == "power2":
            return values**2
        return np.diff(values, prepend=np.nan)

    def column(self, name: str) -> Array:
        """One confound's values.

        A difference has no value in the first row, which takes the mean of the rest.
        """
        whole = self._all_rows(name)
        assert whole is not None
        gaps = np.flatnonzero(np.isnan(whole))
        later = gaps[gaps >= max(1, self._dropped)]
        if len(later):
            raise InputError(
                f"{self.table.place(int(later[0]), name)}: is n/a, which only the first row may be. "
                "Fill it in, or leave this column out of the model."
            )
        values = whole[self._dropped :]
        if len(gaps):
            values = np.where(np.isnan(values), np.nanmean(values), values)
        if _COMPONENT.match(name):
            self._components_read[name] = values
        return values

    def has_compcor_among(self, columns: Mapping[str, Array]) -> bool:
        """Whether a design's columns hold a CompCor component of this table, even renamed or rescaled."""
        for component, values in self._components_read.items():
            for name, column in columns.items():
                if component in name:
                    return True
                if np.ptp(values) and np.ptp(column) and abs(np.corrcoef(values, column)[0, 1]) > 0.999:
                    return True
        return False

    def family(self, prefix: str) -> list[str]:
        """The numbered columns with this prefix, such as `cosine00` and `cosine01`, in order."""
        members = [
            name for name in self.modern_names if name.startswith(prefix) and name[len(prefix) :].isdecimal()
        ]
        return [self.modern_names[name] for name in sorted(members, key=natural)]

    def unsteady(self) -> tuple[int, ...]:
        """The indices of the volumes that are flagged as not in steady state."""
        flags = [self.column(name) for name in self.family("non_steady_state_outlier")]
        return tuple(np.flatnonzero(np.any(flags, axis=0)).tolist())

    def displacement(self) -> Array | None:
        """Framewise displacement in mm; where it is not stored, Power's, with rotations in radians."""
        values = self._all_rows("framewise_displacement")
        if values is None and all(map(self.spelling, MOTION)):
            # A rotation counts as its arc on a sphere of radius 50 mm.
            to_mm = np.array([1, 1, 1, 50, 50, 50])
            motion = np.array([self._all_rows(name) for name in MOTION]) * to_mm[:, None]
            values = np.abs(np.diff(motion, prepend=np.nan)).sum(axis=0)
        if values is None or np.isnan(values).all():
            return None
        return values[self._dropped :]

    def _stated_masks(self, sidecar: Path) -> dict[str, str]:
        """The mask that the sidecar gives for each component, in lower case, by this table's names."""
        masks = {}
        content = read_json(sidecar) if sidecar.exists() else {}
        for name, fields in content.items():
            column = self.spelling(name)
            if column and isinstance(fields, dict):
                for key, value in fields.items():
                    if key.strip().lower() == "mask" and isinstance(value, str):
                        masks[column] = value.strip().lower()
        return masks

    def _compcor(self, masks: Iterable[str], count: int, notes: Notes) -> list[str]:
        sidecar = self.table.path.with_suffix(".json")
        mask_of = self._stated_masks(sidecar)
        components = [name for kind in "acw" for name in self.family(f"{kind}_comp_cor_")]
        # Before its sidecars came, fMRIPrep wrote six components, all of the combined mask.
        unstated = "combined" if not mask_of and len(components) <= 6 else None
        chosen = []
        for mask in masks:
            of_mask = [name for name in components if mask_of.get(name, unstated) == mask.lower()]
            if components and not mask_of and not of_mask:
                raise InputError(
                    f"{sidecar}: is needed to tell which mask each CompCor component comes from. "
                    "Copy it from fMRIPrep's output, or name the columns."
                )
            if len(of_mask) < count:
                notes.warn(f"only {len(of_mask)} of {count} aCompCor components of the {mask} mask exist")
            chosen += of_mask[:count]
            if of_mask:
                self.compcor_masks.append(mask)
        return chosen + self.family("cosine") if chosen else []

    def movement(self) -> Movement:
        """FD, DVARS and the stored motion outliers, for the volumes that are not dropped."""
        n_kept = len(self.table) - self._dropped
        measures = np.zeros((2, n_kept))
        if (displacement := self.displacement()) is not None:
            measures[0] = displacement
        if (dvars := self._all_rows("std_dvars")) is not None:
            measures[1] = dvars[self._dropped :]
        flagged = np.zeros(n_kept, bool)
        for name in self.family("motion_outlier"):
            flagged |= np.nan_to_num(self.table.numbers(name)[self._dropped :]) != 0
        return Movement(np.nan_to_num(measures), flagged)

    def _outliers(self, notes: Notes) -> list[str]:
        """The spike regressors for scrubbing: the stored ones, and any more that the study's rule needs."""
        in_table = self.family("motion_outlier")
        if not in_table and self.displacement() is None:
            raise InputError(
                f"{self.table.path}: has neither motion outliers nor motion to scrub by. Drop 'scrub'."
            )
        rule = self.scrub_rule()
        self.scrubbed_for = rule.criterion
        if rule.doubt:
            notes.warn(rule.doubt)
        if rule.limits is None:
            if not in_table:
                notes.tell("nothing was scrubbed: preprocessing flagged motion outliers only in other runs")
            return in_table
        movement = self.movement()
        if rule.uses_dvars and not movement.measures[1].any():
            notes.warn("there is no std_dvars here, so unlike other runs this one is scrubbed by FD alone")
            self.scrubbed_for += ", where that was known"
        volumes = np.flatnonzero(movement.above(rule.limits) & ~movement.flagged) + self._dropped
        names = (f"motion_outlier{number:02}" for number in itertools.count())
        added = list(itertools.islice(itertools.filterfalse(self.spelling, names), len(volumes)))
        for name, volume in zip(added, volumes):
            self._added_spikes[name] = (np.arange(len(self.table)) == volume).astype(float)
        if added:
            notes.tell(f"{len(added) + movement.flagged.sum()} volumes scrubbed, for {rule.criterion}")
        return in_table + added

    def strategy(self, name: str, notes: Notes) -> list[str] | None:
        """The columns that a strategy chooses here; None if the table has none of those it needs."""
        name = name.lower()
        unsteady = self.family("non_steady_state_outlier") if name != "none" else []
        if name.startswith("scrub"):
            return self._outliers(notes) + unsteady
        if match := _COMPCOR.fullmatch(name):
            is_separate, stated_count = match.groups()
            masks, usual_count = (["WM", "CSF"], 5) if is_separate else (["combined"], 6)
            chosen = self._compcor(masks, int(stated_count or usual_count), notes)
            return chosen + unsteady if chosen else None
        wanted = MOTION if name == DEFAULT else _FIXED[name]
        absent = [column for column in wanted if self._all_rows(column) is None]
        chosen = [self.spelling(column) or column for column in wanted if column not in absent]
        if absent:
            notes.warn(f"{self.table.path.name} has no {listing(absent, 6)}; fitted without")
        if chosen or name in (DEFAULT, "none"):
            return chosen + unsteady
        return None
