"""The design of one fit above the run level."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from bidslin.dataset.entities import GEOMETRY, Entities, label, short, stem
from bidslin.dataset.labels import label_among
from bidslin.design import transformations
from bidslin.design.coding import Coding
from bidslin.design.formula import formula_columns
from bidslin.design.matrix import Column, Design, replace_variables
from bidslin.design.variables import Variable, VariableLookup, Variables, levels_in
from bidslin.design.voxelwise import Voxelwise, map_columns, map_factors
from bidslin.errors import InputError, listing
from bidslin.images.geometry import Paths
from bidslin.model.formula import parse_formula
from bidslin.model.schema import INTERCEPT
from bidslin.notes import Notes
from bidslin.planning.context import TABLE_OF_LEVEL, NodeContext
from bidslin.planning.edges import rows_of
from bidslin.stats.higher_level.voxelwise import MapColumn
from bidslin.tasks.fit import Effect

_ENTITIES = ["subject", "session", "run", "task", "contrast"]


def name_without_geometry(entities: Entities) -> str:
    """What a message calls a fit or an input."""
    return stem({key: value for key, value in entities.items() if key not in GEOMETRY})


@dataclass
class _Images:
    """A design's covariates that are images: the `files` of those read, and the `columns` they make."""

    files: dict[str, tuple[Paths, ...]] = field(default_factory=dict)
    columns: dict[str, MapColumn] = field(default_factory=dict)

    def among(self, kept: Collection[str]) -> Voxelwise | None:
        """What a design with the `kept` columns has to know of them, if any is among these."""
        columns = {name: column for name, column in self.columns.items() if name in kept}
        files = {name: self.files[name] for column in columns.values() for name, _ in column.covariates}
        return Voxelwise(columns, files) if columns else None


class GroupDesigner:
    """Builds the designs of one node.

    Factors get their levels from all of its `effects`, and from the sessions of the subjects that were not
    chosen, which are `others`.
    """

    def __init__(self, context: NodeContext, effects: Sequence[Effect], others: Sequence[Entities]) -> None:
        self._context, self._node = context, context.node
        self._effects, self._others = effects, others
        self._contrasts = list(dict.fromkeys(effect.contrast for effect in effects))
        self._study_levels = cache(self._find_levels)

    def _entity(self, name: str, inputs: Sequence[Effect]) -> Variable | None:
        values: list[str | None]
        if name == "contrast":
            values = [effect.contrast for effect in inputs]
        else:
            values = [effect.entities.get(short(name)) for effect in inputs]
        return Variable.of_inputs(np.array(values, dtype=object)) if any(values) else None

    def _covariate(self, name: str, rows: Sequence[Entities]) -> Variable | None:
        values = self._context.covariate(name, rows)
        return None if values is None else Variable.of_inputs(values)

    def _find_levels(self, name: str) -> list[str]:
        """A variable's levels over all of the node's fits."""
        if name == "subject":
            return []
        if variable := self._entity(name, self._effects):
            others = [row["ses"] for row in self._others if short(name) == "ses"]
            return levels_in([*variable.levels, *others])
        variable = self._covariate(name, rows_of(self._effects))
        # Another subject's table is not this call's to judge.
        with suppress(InputError):
            variable = self._covariate(name, [*rows_of(self._effects), *self._others])
        return variable.levels if variable else []

    def _variables(self, inputs: Sequence[Effect], notes: Notes, images: _Images) -> Variables:
        """What a design may name: entities, the columns of tables, and incoming contrasts.

        A column of images gives their stand-ins, and is added to `images`.
        """
        context = self._context
        rows = rows_of(inputs)
        incoming = np.array([row["contrast"] for row in rows], dtype=object)

        def contrast(name: str) -> Variable | None:
            meant = label_among(name, self._contrasts)
            if meant not in incoming:
                return None
            return Variable.of_inputs((incoming == meant).astype(float))

        def covariate(name: str) -> Variable | None:
            if cells := context.image_cells(name, rows):
                geometries = [effect.geometry for effect in inputs]
                images.files[name] = context.covariate_maps.files(name, cells, geometries)
                return Variable.of_inputs(context.covariate_maps.stand_ins(images.files[name]))
            variable = self._covariate(name, rows)
            if variable is not None and label(name) in incoming and context.model.origin:
                notes.warn(
                    f"'{name}' is both a table's column and an incoming contrast, and means the column. "
                    f"Write contrast.{name} for the contrast"
                )
            return variable

        def columns(kinds: Sequence[str]) -> list[str]:
            return [name for kind in kinds for name in context.study.covariates.names(kind, rows)]

        lookups = [
            VariableLookup(
                lambda: [name for name in _ENTITIES if self._entity(name, inputs)],
                lambda name: self._entity(name, inputs),
                listed=False,
            ),
            VariableLookup(lambda: columns(context.tables()), covariate, listed=False),
            VariableLookup(lambda: [effect.contrast for effect in inputs], contrast),
            VariableLookup(lambda: columns([TABLE_OF_LEVEL[self._node.Level]]), covariate),
        ]
        variables = Variables(lookups, None, context.usage, notes)
        variables.study_levels = self._study_levels
        return variables

    def _columns(
        self, inputs: Sequence[Effect], notes: Notes, images: _Images
    ) -> tuple[dict[str, Any], Coding]:
        """The design's columns by name, and what those of a formula mean. `images` is filled in."""
        model = self._node.Model
        place = self._context.place
        variables = self._variables(inputs, notes, images)
        transformations.apply(self._node.instructions, variables, place)
        replace_variables(self._node, variables, len(inputs), Variable.of_inputs, place("Model.Options"))
        if images.files:
            raise InputError(
                f"{place()}: '{min(images.files)}' is a column of images, which Transformations and "
                "ReplaceVariables cannot use. Name it in X or the Formula, where center() centres it."
            )
        if model.Formula:
            formula = parse_formula(model.Formula)
            present = variables.find(formula.names, place("Model.Formula"), respell=False)
            terms = []
            for term in formula.terms:
                names = [name for factor in term for name in factor.names]
                if all(name in present for name in names):
                    terms.append(term)
            if not terms:
                return {}, Coding()
            formula = replace(formula, terms=tuple(terms))
            reading = variables.__getitem__, len(inputs), variables.levels_of
            if factors := map_factors(formula, images.files):
                images.columns = map_columns(formula, factors, *reading)
            return formula_columns(formula, *reading)
        columns: dict[str, Any] = {}
        for pattern in model.X:
            if pattern == INTERCEPT:
                columns[INTERCEPT] = np.ones(len(inputs))
                continue
            found = variables.find([pattern], place("Model.X"))
            for name, variable in variables.as_numbers(found).items():
                columns[name] = variable.values
                if name in images.files:
                    images.columns[name] = MapColumn(np.ones(len(inputs)), ((name, False),))
        return columns, Coding()

    def complete(self, inputs: Sequence[Effect], notes: Notes) -> list[Effect]:
        """The inputs that have every value of the design. The others are recorded as left out."""
        if not inputs or (self._node.Model.X == [INTERCEPT] and not self._node.Model.Formula):
            return list(inputs)
        columns, _ = self._columns(inputs, Notes(), _Images())
        if not columns:
            return list(inputs)
        gaps = ~np.isfinite(np.array(list(columns.values())))  # (columns, inputs)
        if not gaps.any():
            return list(inputs)
        formula = self._node.Model.Formula
        variables = self._variables(inputs, Notes(), _Images())
        read = {name: variables.get(name) for name in (parse_formula(formula).names if formula else ())}
        missing = {name: variable.missing for name, variable in read.items() if variable}
        complete = []
        for index, (effect, lacking) in enumerate(zip(inputs, gaps.T)):
            if not lacking.any():
                complete.append(effect)
                continue
            names = [name for name in missing if missing[name][index]] or list(
                np.array(list(columns))[lacking]
            )
            about = notes.about(name_without_geometry(effect.entities), notes.subject)
            self._context.leave_out(about, f"a value is missing ({listing(names, 4)})")
        if complete and len(complete) < len(inputs):
            return self.complete(complete, notes)
        return complete

    def design(self, inputs: Sequence[Effect], notes: Notes) -> Design | None:
        """The design of complete inputs, or None if it has no column."""
        images = _Images()
        columns, coding = self._columns(inputs, notes, images)
        empty = frozenset(name for name, values in columns.items() if not values.any())
        kept = {name: Column(values) for name, values in columns.items() if name not in empty}
        for name, files in images.files.items():
            if len(files) > 1 and len(set(files)) == 1:
                raise InputError(
                    f"{self._context.place('Model')}: '{name}' names one image, {files[0][0]}, for every "
                    "input, so it cannot explain how they differ. List each input's own image."
                )
        voxelwise = images.among(kept)
        if voxelwise and inputs[0].joint:
            notes.skip(
                "joint F contrasts cannot be adjusted for a voxel-wise covariate "
                f"({listing(voxelwise.files)}). Test their effects as t contrasts",
                "inestimable",
            )
            return None
        for name in voxelwise.files if voxelwise else ():
            notes.tell(f"'{name}' is fitted voxel by voxel; the design's table has one number for each map")
        return Design(kept, empty=empty, coding=coding, voxelwise=voxelwise) if kept else None
