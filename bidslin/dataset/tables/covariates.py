"""Columns of participants.tsv, sessions.tsv, scans.tsv and phenotype/, joined by name."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from pathlib import Path

from bidslin.dataset.entities import ACQUISITION, Entities, covers, group_by, parse
from bidslin.dataset.tables.cells import Entry
from bidslin.dataset.tables.reader import Table, read_table
from bidslin.dataset.text import read_json
from bidslin.errors import InputError, listing

# The kinds of table, each with the column that identifies its rows.
_KEYS = {
    "scans": "filename",
    "sessions": "session_id",
    "participants": "participant_id",
    "phenotype": "participant_id",
}
KINDS = tuple(_KEYS)


def _label(cell: str | None, key: str) -> str:
    text = cell or ""
    return text[len(key) + 1 :] if text.lower().startswith(f"{key}-") else text


def _unpadded(label: str) -> str:
    return str(int(label)) if label.isdecimal() else label.casefold()


def _disagreement(entries: Sequence[Entry], entities: Entities) -> InputError:
    """The error for rows of one table that give an input several values."""
    table, column = entries[0].table, entries[0].column
    remedy = "Keep one, or use the column at a level where it has one value."
    sessions = table.columns.get("session_id")
    if sessions and "ses" not in entities and len({sessions[entry.row] for entry in entries}) > 1:
        remedy = (
            "The subject's sessions were pooled: add (1 | subject) to --group-formula to keep them apart, "
            "or use a column with one value for each subject."
        )
    return InputError(
        f"{table.path}: lines {', '.join(str(table.lines[entry.row]) for entry in entries)} give "
        f"sub-{entities['sub']} different values of '{column}'. {remedy}"
    )


class Covariates:
    """A dataset's tables of participants, sessions, scans and phenotypes. A file is read only when needed.

    `unreadable` has the errors of the files that were passed over, since a model may do without them.
    """

    def __init__(
        self, bids_dir: Path | None, subjects: Sequence[str] = (), participants: Path | None = None
    ) -> None:
        self._participants = participants or (bids_dir and bids_dir / "participants.tsv")
        self._bids_dir, self._subjects = bids_dir, set(subjects)
        self._all_sessions = bids_dir and bids_dir / "sessions.tsv"
        self.unreadable: dict[Path, InputError] = {}
        self._table: Callable[[Path, str], Table | None] = cache(self._read)
        self._sidecar: Callable[[Path], dict[str, tuple[str, ...]]] = cache(self._read_levels)
        self._levels: Callable[[Path, str, str], tuple[str, ...]] = cache(self._inherited_levels)
        self._rows_by_id: Callable[[Path, str, str], dict[str, list[int]]] = cache(self._index)

    @cached_property
    def _phenotypes(self) -> list[Path]:
        return sorted(self._bids_dir.glob("phenotype/[!.]*.tsv")) if self._bids_dir else []

    def _read(self, path: Path, kind: str) -> Table | None:
        if not os.path.lexists(path):
            return None
        try:
            table = read_table(path)
            table.require(_KEYS[kind])
            if path == self._all_sessions:
                table.require("participant_id")
        except InputError as error:
            if kind != "phenotype" and path != self._all_sessions:
                raise
            self.unreadable[path] = error
            return None
        return table

    def _read_levels(self, path: Path) -> dict[str, tuple[str, ...]]:
        """The `Levels` that a sidecar declares, by column."""
        try:
            content = read_json(path) if os.path.lexists(path) else {}
        except InputError as error:
            self.unreadable[path] = error
            return {}
        levels = {}
        for column, description in content.items():
            if isinstance(description, dict) and isinstance(description.get("Levels"), dict | list):
                levels[column] = tuple(map(str, description["Levels"]))
        return levels

    def sidecars(self, path: Path, kind: str) -> list[Path]:
        """Where a table's sidecars may be, the most specific first."""
        paths = [path.with_suffix(".json")]
        if self._bids_dir and kind in ("scans", "sessions"):
            if path != self._all_sessions:
                subject = path.name.split("_")[0]
                paths.append(self._bids_dir / subject / f"{subject}_{kind}.json")
            paths.append(self._bids_dir / f"{kind}.json")
        return paths

    def _inherited_levels(self, path: Path, kind: str, column: str) -> tuple[str, ...]:
        for sidecar in self.sidecars(path, kind):
            if levels := self._sidecar(sidecar).get(column):
                return levels
        return ()

    def _index(self, path: Path, kind: str, key: str) -> dict[str, list[int]]:
        """A table's row numbers by subject or session label, without its padding."""
        table = self._table(path, kind)
        assert table is not None
        cells = table.columns["participant_id" if key == "sub" else "session_id"]
        return group_by(range(len(table)), lambda row: _unpadded(_label(cells[row], key)))

    def _paths(self, kind: str, entities: Entities) -> Iterator[Path]:
        if kind == "participants":
            if self._participants:
                yield self._participants
        elif kind == "phenotype":
            yield from self._phenotypes
        elif "sub" in entities and self._bids_dir:
            subject = f"sub-{entities['sub']}"
            if kind == "scans" and "ses" in entities:
                session = f"ses-{entities['ses']}"
                yield self._bids_dir / subject / session / f"{subject}_{session}_scans.tsv"
            yield self._bids_dir / subject / f"{subject}_{kind}.tsv"
            if kind == "sessions" and self._all_sessions:
                yield self._all_sessions

    def _rows(self, table: Table, kind: str, entities: Entities) -> list[int]:
        """The rows of a table that describe the input with these entities."""
        if kind == "scans":
            wanted = {key: value for key, value in entities.items() if key in ACQUISITION}
            files = [parse(Path((cell or "").replace("\\", "/"))) for cell in table.columns["filename"]]
            images = [row for row, file in enumerate(files) if file.suffix in ("bold", "2PE")]
            exact = [row for row in images if covers(files[row].entities, wanted, ("echo", "part"))]
            return [row for row in exact or images if covers(wanted, files[row].entities)]
        is_of_one_subject = kind == "sessions" and table.path != self._all_sessions
        key, id_column = ("ses", "session_id") if is_of_one_subject else ("sub", "participant_id")
        if key not in entities:
            return list(range(len(table))) if is_of_one_subject else []
        rows = self._rows_by_id(table.path, kind, key).get(_unpadded(entities[key]), [])
        spelled = {row: _label(table.columns[id_column][row], key) for row in rows}
        if exact := [row for row in rows if spelled[row] == entities[key]]:
            rows = exact
        elif key == "sub":
            # Other padding is forgiven, unless it is the very name of another subject.
            rows = [row for row in rows if spelled[row] not in self._subjects]
        if key == "sub" and "session_id" in table.columns and "ses" in entities:
            sessions = table.columns["session_id"]
            accepted = ("", _unpadded(entities["ses"]))
            rows = [row for row in rows if _unpadded(_label(sessions[row], "ses")) in accepted]
        return rows

    def _tables(self, kind: str, rows: Sequence[Entities] = ()) -> list[Table]:
        """The tables of this kind that exist for these inputs. Those of the whole dataset need none."""
        if kind in ("participants", "phenotype"):
            rows = [{}]
        paths = dict.fromkeys(path for entities in rows for path in self._paths(kind, entities))
        return [table for path in paths if (table := self._table(path, kind)) is not None]

    def names(self, kind: str, rows: Sequence[Entities]) -> list[str]:
        """The columns that the tables of this kind offer for these inputs."""
        names = []
        for table in self._tables(kind, rows):
            keys = (_KEYS[kind], "participant_id") if table.path == self._all_sessions else (_KEYS[kind],)
            names += [name for name in table.columns if name not in keys]
        return list(dict.fromkeys(names))

    def _entry(self, table: Table, kind: str, column: str, entities: Entities) -> Entry | None:
        """An input's cell in one table's column, unless it has none or n/a."""
        levels = self._levels(table.path, kind, column)
        rows = [row for row in self._rows(table, kind, entities) if table.columns[column][row] is not None]
        entries = [Entry(table, column, row, levels) for row in rows]
        if len({entry.value for entry in entries}) > 1:
            raise _disagreement(entries, entities)
        return entries[0] if entries else None

    def visit_phenotypes(self, name: str) -> list[Path]:
        """The tables in phenotype/ that give this column for each session."""
        tables = self._tables("phenotype")
        return [table.path for table in tables if "session_id" in table.columns and table.spelling(name)]

    def phenotype(self, name: str, rows: Sequence[Entities]) -> tuple[Path, str] | None:
        """The table in phenotype/ and its column that `column` or `table.column` means for these inputs."""
        found = [(table, column) for table in self._tables("phenotype") if (column := table.spelling(name))]
        if not found:
            for path in self._phenotypes:
                if not name.startswith(f"{path.stem}."):
                    continue
                if path in self.unreadable:
                    raise self.unreadable[path]
                table = self._table(path, "phenotype")
                if table and (column := table.spelling(name.removeprefix(f"{path.stem}."))):
                    return path, column
            return None
        by_values: dict[tuple[float | str | None, ...], tuple[Path, str]] = {}
        for table, column in found:
            entries = [self._entry(table, "phenotype", column, entities) for entities in rows]
            if any(entries):
                values = tuple(entry.value if entry else None for entry in entries)
                by_values.setdefault(values, (table.path, column))
        if len(by_values) > 1:
            choices = [f"`{path.stem}.{column}`" for path, column in by_values.values()]
            raise InputError(
                f"{self._phenotypes[0].parent}: '{name}' has different values in "
                f"{listing(path.name for path, _ in by_values.values())}. "
                f"Choose one by its table's name: {' or '.join(choices)}."
            )
        return next(iter(by_values.values()), (found[0][0].path, found[0][1]))

    def entries(
        self, kind: str, name: str, rows: Sequence[Entities], only: Path | None = None
    ) -> list[Entry | None] | None:
        """Each row's cell in the tables of this kind, or in `only` one; None if no table has the column."""
        entries, is_known = [], False
        for entities in rows:
            entry = None
            for path in [only] if only else self._paths(kind, entities):
                table = self._table(path, kind)
                if table is not None and (column := table.spelling(name)):
                    is_known = True
                    if entry := self._entry(table, kind, column, entities):
                        break
            entries.append(entry)
        return entries if is_known else None
