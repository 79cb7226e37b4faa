"""A table that lists maps, for any layout of files."""

import re
from dataclasses import replace
from pathlib import Path

from bidslin.dataset.maps.statmaps import ExternalMaps, describe_maps
from bidslin.dataset.tables.reader import Table, read_table
from bidslin.errors import InputError, Problems, listing
from bidslin.images.files import require_file
from bidslin.notes import Notes

# What a column holds, with the names that it may have. The first is the usual one.
_COLUMNS = {
    "sub": ("subject", "participant_id", "participant", "subject_id", "sub"),
    "ses": ("session", "session_id", "ses"),
    "task": ("task",),
    "run": ("run",),
    "space": ("space",),
    "contrast": ("contrast",),
    "effect": ("effect", "cope", "path"),
    "variance": ("variance", "varcope"),
    "dof": ("dof", "df", "degrees_of_freedom"),
}
_REQUIRED = ("sub", "contrast", "effect")
_ENTITIES = ("sub", "ses", "task", "run", "space")


def _columns(table: Table, notes: Notes) -> dict[str, str]:
    """The table's name for each kind of column that it has."""
    found = {}
    for key, names in _COLUMNS.items():
        present = [column for column in table.columns if column.casefold().replace(" ", "_") in names]
        if len(present) > 1:
            raise InputError(f"{table.path}: the columns {listing(present)} mean the same. Keep one.")
        if present:
            found[key] = present[0]
    table.require(*(_COLUMNS[key][0] for key in _REQUIRED if key not in found))
    if others := [column for column in table.columns if column not in found.values()]:
        notes.warn(
            f"{table.path}: column {listing(map(repr, others))} was not used. The columns that count are "
            f"{', '.join(names[0] for names in _COLUMNS.values())}; covariates go in participants.tsv"
        )
    return found


def _file(table: Table, row: int, column: str) -> Path:
    """The file that a cell names. Of an .img and its .hdr, the first holds the data."""
    path = table.path.parent / Path(str(table.columns[column][row])).expanduser()
    if path.suffix == ".hdr":
        path = path.with_suffix(".img")
    try:
        require_file(path)
    except InputError as error:
        raise InputError(
            f"{table.place(row, column)}: {error} A relative path starts from the table's folder."
        ) from None
    return path


def _row(table: Table, row: int, columns: dict[str, str]) -> ExternalMaps:
    cells = {key: cell for key, column in columns.items() if (cell := table.columns[column][row])}
    for key in _REQUIRED:
        if key not in cells:
            raise InputError(f"{table.place(row, columns[key])}: is empty. Fill it in, or remove the row.")
    entities = {key: cells[key].removeprefix(f"{key}-") for key in _ENTITIES if key in cells}
    for key, value in entities.items():
        if not re.fullmatch(r"[A-Za-z0-9]+", value):
            raise InputError(
                f"{table.place(row, columns[key])}: '{value}' is no BIDS label. Use only letters and digits."
            )
    paths = {"effect": (_file(table, row, columns["effect"]),)}
    if "variance" in cells:
        paths["variance"] = (_file(table, row, columns["variance"]),)
    dof = None
    if "dof" in cells and re.search(r"\.(nii|img|hdr|gii)(\.gz)?$", cells["dof"]):
        paths["dof"] = (_file(table, row, columns["dof"]),)
    elif "dof" in cells:
        dof = table.number_at(row, columns["dof"])
        if not dof > 0:
            raise InputError(f"{table.place(row, columns['dof'])}: is {dof:g}. Give a number above 0.")
    maps = describe_maps(entities, paths, dof=dof)
    return replace(maps, name=cells["contrast"], listed_at=f"{table.path}, line {table.lines[row]}")


def read_map_table(path: Path, notes: Notes) -> list[ExternalMaps]:
    """Read a table with a row for each effect map."""
    table = read_table(path)
    for doubt in table.doubts:
        notes.warn(doubt)
    columns = _columns(table, notes)
    table.columns[columns["contrast"]] = table.names(columns["contrast"])
    if not len(table):
        raise InputError(f"{path}: lists no maps. Add a row for each subject and contrast.")
    problems = Problems()
    by_effect: dict[Path, ExternalMaps] = {}
    for row in range(len(table)):
        with problems.gather():
            maps = _row(table, row, columns)
            effect = maps.paths["effect"][0]
            first = by_effect.setdefault(effect.resolve(), maps)
            if first is not maps:
                raise InputError(f"{maps.listed_at}: {effect} is also in {first.listed_at}. List it once.")
    problems.check()
    return list(by_effect.values())
