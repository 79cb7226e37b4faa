"""Maps without BIDS names: FSL's, SPM's, or those that a table lists."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from bidslin.dataset.entities import File, covers, group_by, label, natural, stem
from bidslin.dataset.labels import LONGEST_STEM, distinct_spellings, short_label, with_label
from bidslin.dataset.maps.fsl import find_fsl_maps
from bidslin.dataset.maps.spm import find_spm_maps
from bidslin.dataset.maps.statmaps import ExternalMaps, chosen_files
from bidslin.dataset.maps.table import read_map_table
from bidslin.dataset.runs.finding import Filters, resolve_subjects
from bidslin.errors import InputError, Problems
from bidslin.notes import Notes

_SIGNS = str.maketrans({">": " gt ", "<": " lt ", "-": " minus ", "+": " plus ", "&": " and "})


def _with_distinct_labels(found: Sequence[ExternalMaps], source: Path) -> list[ExternalMaps]:
    """Spell out the signs in names such as `a>b` and `a<b`, which would else be one contrast."""
    names = {maps.name for maps in found}
    counts = Counter(map(label, names))
    renamed = {}
    for name in names:
        renamed[name] = " ".join(name.translate(_SIGNS).split()) if counts[label(name)] > 1 else name
    subjects: dict[str, set[str]] = {}
    for maps in found:
        subjects.setdefault(renamed[maps.name], set()).add(maps.entities["sub"])
    for first, second in combinations(subjects, 2):
        # Unless a subject has both, they may be two spellings of one contrast.
        if subjects[first].isdisjoint(subjects[second]) and label(first) == label(second):
            raise InputError(
                f"{source}: the contrasts '{first}' and '{second}' would have the same file names. Give "
                "--from-maps a table of the maps, with one spelling for each contrast."
            )
    longest_stem = max((len(stem(maps.entities)) for maps in found), default=0)
    longest_label = LONGEST_STEM - longest_stem - len("_contrast-_design")
    titles = {}
    for name, spelled in distinct_spellings(subjects).items():
        is_too_long = len(label(spelled)) > longest_label
        titles[name] = with_label(name, short_label(spelled) if is_too_long else label(spelled))
    return [replace(maps, name=titles[renamed[maps.name]]) for maps in found]


def find_other_maps(source: Path, out_dir: Path, notes: Notes) -> list[ExternalMaps]:
    """All the maps that a table lists, or that FSL or SPM left in a folder."""
    if source.is_dir():
        of_fsl, of_spm = find_fsl_maps(source, out_dir, notes), find_spm_maps(source, out_dir, notes)
        if of_fsl and of_spm:
            raise InputError(
                f"{source}: holds results of both FSL and SPM, which scale effects differently. "
                "Give the folder of one of them."
            )
        found = of_fsl or of_spm
    else:
        found = read_map_table(source, notes)
    found.sort(key=lambda maps: natural(stem(maps.entities)))
    return _with_distinct_labels(found, source)


def _refuse_repeats(found: Sequence[ExternalMaps]) -> None:
    """Refuse two maps of one contrast that may hold the same data."""
    by_contrast = group_by(found, lambda maps: (maps.entities["sub"], maps.name))
    problems = Problems()
    for (subject, name), members in by_contrast.items():
        for first, second in combinations(members, 2):
            if covers(first.entities, second.entities) or covers(second.entities, first.entities):
                problems.add(
                    f"{first.where} and {second.where} are both contrast '{name}' of sub-{subject}, and no "
                    "session, task or run tells them apart. Remove one, or give each its session, task or "
                    "run in a table for --from-maps."
                )
                break
    problems.check()


def select_maps(
    found: Sequence[ExternalMaps], source: Path, asked: Sequence[object], filters: Filters
) -> list[ExternalMaps]:
    """The maps of the chosen subjects that pass the filters."""
    known = list(dict.fromkeys(maps.entities["sub"] for maps in found))
    subjects = set(resolve_subjects(asked, known, source) or known)
    files = [
        File(maps.paths["effect"][0], {**maps.entities, "contrast": label(maps.name)}, "statmap", "")
        for maps in found
        if maps.entities["sub"] in subjects
    ]
    paths = {file.path for file in chosen_files(files, filters, source)}
    chosen = [maps for maps in found if maps.paths["effect"][0] in paths]
    _refuse_repeats(chosen)
    return chosen
