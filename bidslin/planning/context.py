"""What the planning of one node has at hand, and the checks that every kind of node shares."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from bidslin.dataset.anatomy import image_matching
from bidslin.dataset.entities import KNOWN, Entities, comparable, label, short
from bidslin.dataset.root import Root
from bidslin.dataset.study import Study, is_excluded
from bidslin.dataset.tables.cells import Entry
from bidslin.dataset.tables.covariates import KINDS
from bidslin.derivatives.records import Record, load_record
from bidslin.derivatives.reruns.freshness import is_current
from bidslin.design.contrasts import ContrastResolver
from bidslin.design.matrix import Contrast, Design
from bidslin.design.variables import Usage
from bidslin.errors import InputError, nearest
from bidslin.images.geometry import Geometry, Paths, named
from bidslin.images.reader import read_mask, single_map_header
from bidslin.images.volume import Volume
from bidslin.model.loading import Model
from bidslin.model.names import BASIS_COLUMN, level_name
from bidslin.model.schema import Node
from bidslin.notes import Notes
from bidslin.planning.covariates import NodeCovariates
from bidslin.planning.higher_level.covariate_maps import CovariateMaps
from bidslin.stats.blocks import Array
from bidslin.tasks.task import Task

TABLE_OF_LEVEL = {"Session": "scans", "Subject": "sessions", "Dataset": "participants"}


@dataclass
class NodeContext:
    """One node while it is planned, with the names and contrasts that its fits have used.

    `needed` are the tasks whose results its planning has asked for, and `due` those that are missing.
    """

    study: Study
    model: Model
    node: Node
    notes: Notes
    out_dir: Path = Path()
    needed: dict[str, Task] = field(default_factory=dict)
    due: dict[str, Task] = field(default_factory=dict)
    usage: Usage = field(default_factory=Usage)
    _made: set[str] = field(default_factory=set)
    _inestimable: dict[str, str] = field(default_factory=dict)
    _mask_sizes: dict[Paths, tuple[Any, int]] = field(default_factory=dict)
    _covariates: NodeCovariates | None = None

    def place(self, *within: str) -> str:
        """Where in the model this node, or a key within it, is: for messages."""
        return self.model.place(self.node, *within)

    def task_fields(self, entities: Entities, analysis: str) -> dict[str, Any]:
        """The fields that every Task of this node has."""
        return {
            "model": self.model.spec.Name,
            "node": self.node.Name,
            "level": self.node.level,
            "entities": entities,
            "analysis": analysis,
            "group_name": self.node.options.GroupName or "",
        }

    def files(self, names: Sequence[str]) -> Paths:
        """Find a model's files. A relative path is looked for beside the model, then in the dataset."""
        paths = []
        for name in names:
            path = self.study.bids_dir / name
            if self.model.origin:
                beside_model = Path(self.model.origin).parent / name
                if beside_model.exists():
                    path = beside_model
            paths.append(path)
        return tuple(paths)

    def excludes(self, entities: Entities, notes: Notes) -> bool:
        """Whether one of the node's `Exclude` patterns matches these entities; if so, that is noted."""
        if excluded := is_excluded(entities, self.node.options.Exclude):
            notes.leave_out("excluded by --exclude", "excluded on request")
        return excluded

    def leave_out(self, notes: Notes, cause: str) -> None:
        """Note that an input does not enter this node."""
        name = self.node.Name
        notes.leave_out(f"left out of node '{name}': {cause}", f"from node '{name}' only: {cause}")

    def result_of(self, task: Task) -> Record | None:
        """The result of a task that is needed to plan another.

        Until it is there this gives None. The task is then run first, and the node is planned again.
        """
        self.needed[task.key] = task
        record = load_record(self.out_dir, task.key)
        if is_current(record, task):
            return record
        self.due[task.key] = task
        return None

    def chosen_mask(self, entities: Entities, roots: Sequence[Root]) -> Paths | None:
        """The mask that the node asks for, if any.

        Where the node aggregates without an `Atlas`, `Options.Mask` names the regions and is no mask.
        """
        options = self.node.Model.Options
        if self.node.options.Mask:
            return self.files(self.node.options.Mask)
        if options.Mask is None or (options.Aggregate != "none" and not self.node.options.Atlas):
            return None
        return image_matching(options.Mask, entities, roots)

    def mask_size(self, paths: Paths, geometry: Geometry) -> int:
        """The number of elements in a mask. An empty one is an error."""
        if self.study.has_stand_ins and isinstance(geometry, Volume) and geometry.is_on_anatomy:
            geometry = single_map_header(paths).geometry
        identity, size = self._mask_sizes.get(paths, (None, 0))
        if identity != geometry.identity():
            size = int(read_mask(paths, geometry).sum())
            self._mask_sizes[paths] = geometry.identity(), size
        if not size:
            raise InputError(f"{named(paths)}: the mask is empty. Check it, or give another with --mask.")
        return size

    def tables(self) -> list[str]:
        """The kinds of covariate table, with that of the node's own level first."""
        first = TABLE_OF_LEVEL.get(self.node.Level, "participants")
        return sorted(KINDS, key=lambda kind: kind != first)

    def _covariates_of(self, rows: Sequence[Entities]) -> NodeCovariates:
        study = self.study
        return NodeCovariates(
            study.covariates, self.tables(), self.node, rows, self.notes, lambda: study.other_sessions
        )

    def covariate(self, name: str, rows: Sequence[Entities]) -> Array | None:
        """Each row's value of a covariate, from the first table that has it.

        Once `groups` has seen all of the node's inputs, they decide its type, whichever rows are asked for.
        """
        return (self._covariates or self._covariates_of(rows)).values(name, rows)

    def image_cells(self, name: str, rows: Sequence[Entities]) -> list[Entry | None] | None:
        """Each row's cell of a covariate whose column lists images; None for any other name."""
        return (self._covariates or self._covariates_of(rows)).images(name, rows)

    @cached_property
    def covariate_maps(self) -> CovariateMaps:
        """The images that the node's covariates have named."""
        return CovariateMaps(self.study.bids_dir)

    def _unread_tables(self) -> str:
        """For the message about an unknown name: the tables that might have had it."""
        unreadable = self.study.covariates.unreadable
        errors = [str(error) for path, error in unreadable.items() if path.suffix == ".tsv"]
        return "".join(f" It may be in a table that cannot be read: {error}" for error in errors[:3])

    def labels(self, name: str, rows: Sequence[Entities], place: str) -> list[str | None]:
        """Each row's value of an entity or a table's column, to group or filter by."""
        if name in KNOWN or any(name in entities for entities in rows):
            return [comparable(short(name), entities.get(short(name))) for entities in rows]
        column = self.covariate(name, rows)
        if column is None:
            known: list[str] = []
            for kind in KINDS:
                known += self.study.covariates.names(kind, rows)
            raise InputError(
                f"{place}: '{name}' is no entity and no table's column. "
                f"{nearest(name, [*KNOWN, 'contrast', *known])}{self._unread_tables()}"
            )
        # Only NaN differs from itself; math.isnan would refuse a column of text.
        return [None if value is None or value != value else level_name(value) for value in column.tolist()]

    def groups(
        self, rows: Sequence[Entities], always: Sequence[str]
    ) -> list[tuple[list[int], dict[str, str]]]:
        """Split rows by the node's GroupBy and by the keys in `always`.

        A group is its rows' indices, with the entities that table columns in GroupBy add to its name.
        """
        self._covariates = self._covariates_of(rows)
        keys = list(dict.fromkeys([*map(short, self.node.GroupBy), *always]))
        table_columns = []
        values: list[Sequence[str | None]] = []
        for key in keys:
            is_in_rows = any(key in row for row in rows)
            if key == "contrast" and not is_in_rows:
                # Runs have no contrast yet, so this key splits nothing.
                values.append([None] * len(rows))
                continue
            if key not in KNOWN and not is_in_rows:
                table_columns.append(key)
            values.append(self.labels(key, rows, self.place("GroupBy")))

        grouped: dict[tuple[str | None, ...], tuple[list[int], dict[str, str]]] = {}
        for index, row_values in enumerate(zip(*values)):
            named_by = {name: value for name, value in zip(keys, row_values) if name in table_columns}
            if unknown := [name for name, value in named_by.items() if value is None]:
                subject = rows[index].get("sub")
                self.leave_out(self.notes.about(f"sub-{subject}", subject), f"no value of '{unknown[0]}'")
                continue
            extra = {label(name): label(str(value)) for name, value in named_by.items()}
            members, _ = grouped.setdefault(row_values, ([], extra))
            members.append(index)
        return list(grouped.values())

    def contrasts(
        self, design: Design, notes: Notes, made: Sequence[Contrast] | None = None
    ) -> tuple[Contrast, ...]:
        """The node's contrasts, or those that an analysis `made`, as far as this design can estimate them."""
        resolver = ContrastResolver(self.node, design, self.usage, notes, self.place)
        if made is None:
            found = resolver.of_node()
        else:
            found = [contrast for contrast in made if resolver.checked(contrast)]
        self._made.update(contrast.name for contrast in found)
        self._inestimable |= dict.fromkeys(resolver.inestimable, notes.where)
        if self.node.Level == "Run":
            found = resolver.precise_enough(found)
        return tuple(found)

    def _is_known_to_study(self, name: str) -> bool:
        """Whether a name that no fit had is excused, or belongs to runs that were not selected."""
        match = BASIS_COLUMN.fullmatch(name)
        variable = match[1] if match else name
        if variable in self.usage.excused:
            return True
        return self.node.Level == "Run" and self.study.has_variable(variable)

    def close(self) -> None:
        """Report the names that no fit had, and the contrasts that none could estimate."""
        for name, (kind, place) in self.usage.never_found().items():
            if self.node.options.DropMissing or self._is_known_to_study(name):
                continue
            if kind == "strategy":
                remedy = "Check fMRIPrep's output, or drop it."
                if self.study.is_realigned:
                    remedy = (
                        "--realign measures no tissue signals. Choose from motion6, motion12, motion24, "
                        "global_signal and scrub, or preprocess with fMRIPrep and drop --realign."
                    )
                self.study.problems.add(f"{place}: no run has the confounds for '{name}'. {remedy}")
                continue
            what = "a column of any design" if kind == "column" else "found in any input"
            known = {other for other in self.usage.known if other != name}
            unread = self._unread_tables() if kind == "variable" else ""
            self.study.problems.add(f"{place}: '{name}' is not {what}. {nearest(name, known)}{unread}")
        for name, where in self._inestimable.items():
            # Nobody asked for the response that each condition gets.
            is_automatic = name in self.node.options.JointContrasts and name.endswith("_response")
            if name not in self._made and not is_automatic:
                self.study.problems.add(
                    f"{self.place()}: contrast '{name}' cannot be estimated, as in {where}: its columns are "
                    "collinear with others. Remove a redundant column, or an interaction with an empty "
                    "cell; --dry-run lists the columns. Scrubbing most of a run's volumes can cause this too."
                )
