"""What a name in a contrast stands for in one design."""

import fnmatch
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from bidslin.design.coding import plain_name
from bidslin.design.matrix import Design
from bidslin.errors import InputError, nearest
from bidslin.model.names import is_glob, spelled_effect, spelled_mean
from bidslin.model.spellings import bidslin_spellings

Row = Mapping[str, float]


@dataclass(frozen=True)
class Term:
    """A name's weights by column: its `summary` in a t test, and any `rows` that it has in an F test.

    Terms that have rows with the same keys pair off. `column` is set if the name is just that column,
    `level` if it is a factor's level, `cell` for a marginal mean, `effect` for an effect, and `matches` for a
    glob.
    """

    summary: Row
    rows: Mapping[object, Row] = field(default_factory=dict)
    column: str | None = None
    level: tuple[str, str] | None = None
    cell: Mapping[str, str] | None = None
    effect: Sequence[str] = ()
    matches: Sequence[str] = ()

    @property
    def columns(self) -> list[str]:
        """All the columns that it weighs."""
        return list(dict.fromkeys(name for row in (self.summary, *self.rows.values()) for name in row))


class TermReader:
    """Reads names as the columns, levels, basis sets, marginal means, effects or globs of one design."""

    def __init__(self, design: Design) -> None:
        self._design, self._coding = design, design.coding

    @cached_property
    def _aliases(self) -> dict[str, str]:
        names = [*sorted(self._design.empty), *self._design.columns]
        aliases = {plain_name(name): name for name in names}
        for name in names:
            if "_delay_" in name:
                aliases[name.replace("_delay_", "_")] = name
        return aliases

    def column(self, name: str) -> str | None:
        """The column of this name, in any of its spellings. It may be one that is empty here."""
        if name in self._design.columns:
            return name
        if factor_and_level := self._coding.level(name):
            factor, level = factor_and_level
            name = f"{factor}[{level}]"
        centred = f"center({name})"
        for spelling in (name, *bidslin_spellings(name)):
            if column := self._aliases.get(plain_name(spelling)):
                return column
        return centred if centred in self._coding.parts else None

    def _glob(self, pattern: str) -> Term | None:
        """The mean of the matching columns, and a row for each, keyed by what the wildcards stand for."""
        names = [*self._design.of_role("task", "confound"), *sorted(self._design.empty)]
        matches = [name for name in names if fnmatch.fnmatchcase(name, pattern)]
        if not matches and "*" in pattern:
            pattern = plain_name(pattern)
            matches = [name for name in names if fnmatch.fnmatchcase(plain_name(name), pattern)]
        if not matches:
            return None
        fixed_start = re.split(r"[*?\[]", pattern)[0]
        rows: dict[object, Row] = {name[len(fixed_start) :]: {name: 1.0} for name in matches}
        if len(rows) < len(matches):
            rows = {name: {name: 1.0} for name in matches}
        return Term(dict.fromkeys(matches, 1 / len(matches)), rows, matches=matches)

    def _check_marginal(self, name: str, rows: Sequence[Row], slopes: Sequence[str] = ()) -> None:
        """Refuse weights that hold a voxel-wise covariate at its mean, which is another at every voxel."""
        columns = self._design.voxelwise.columns if self._design.voxelwise else {}
        for column in {column for row in rows for column in row} & columns.keys():
            for covariate, is_centred in columns[column].covariates:
                if not is_centred and covariate not in slopes:
                    raise InputError(
                        f"'{name}' is taken at the mean of '{covariate}', which differs from voxel to voxel. "
                        f"Write center({covariate}) in the formula."
                    )

    def _mean(self, name: str, inside: list[str]) -> Term | None:
        if len(inside) == 1 and is_glob(inside[0]) and not self._coding.level(inside[0]):
            matched = self._glob(inside[0])
            return matched and Term(matched.summary, matches=matched.matches)
        if not self._coding.parts:
            return None
        cell: dict[str, str] = {}
        for text in inside:
            found = self._coding.level(text)
            if found is None:
                known = [
                    f"{factor}[{level}]" for factor, levels in self._coding.levels.items() for level in levels
                ]
                raise InputError(
                    f"in '{name}', '{text}' is not the level of one factor. {nearest(text, known)}"
                )
            factor, level = found
            if cell.setdefault(factor, level) != level:
                raise InputError(f"'{name}' names two levels of {factor}. Write (mean(a) + mean(b)) / 2.")
        weights = self._coding.mean_of(cell)
        self._check_marginal(name, [weights])
        return Term(weights, cell=cell)

    def _effect(self, name: str, inside: list[str]) -> Term | None:
        factors = [factor for factor in map(self._coding.factor, inside) if factor]
        if len(factors) < len(inside):
            return None
        for factor in factors:
            if factor in self._coding.levels and len(self._coding.levels[factor]) < 2:
                raise InputError(f"'{name}' compares the levels of {factor}, which has only one. Remove it.")
        rows = self._coding.effect_of(factors)
        self._check_marginal(name, rows, factors)
        return Term(rows[0] if len(rows) == 1 else {}, dict(enumerate(rows)), effect=factors)

    def read(self, name: str) -> Term | None:
        """What a name stands for, if anything. A reference level is the 0 that the others differ from."""
        level = self._coding.level(name)
        if column := self.column(name):
            return Term({column: 1.0}, column=column, level=level)
        if basis := self._design.bases.get(name):
            return Term(basis, {index: {column: 1.0} for index, column in enumerate(basis)})
        if level:
            return Term({}, level=level)
        if (inside := spelled_mean(name)) is not None:
            return self._mean(name, inside)
        if inside := spelled_effect(name):
            return self._effect(name, inside)
        return self._glob(name) if is_glob(name) else None
