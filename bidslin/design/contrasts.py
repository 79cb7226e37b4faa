"""A node's contrasts, as weights on the columns of one design."""

import fnmatch
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from bidslin.design.coding import variable_name
from bidslin.design.joint import Curves, Joint
from bidslin.design.matrix import Contrast, Design, as_sum, percent_divisor
from bidslin.design.terms import Term, TermReader
from bidslin.design.variables import Usage
from bidslin.design.wording import TypedRow, comparison_words, describe, misreadings
from bidslin.errors import InputError, listing
from bidslin.model.names import is_glob
from bidslin.model.schema import INTERCEPT, NamedContrast, Node
from bidslin.notes import Notes
from bidslin.stats.basis import independent_rows
from bidslin.stats.units import contrast_scale

# As imprecise as a twenty-fifth of one volume at the response's peak.
_MOST_IMPRECISION = 5.0


@dataclass(frozen=True)
class HigherContrast(Contrast):
    """A contrast above the run level. `comparison` is the part of its description that follows "Tests"."""

    comparison: str = field(default="", compare=False)


def _column_rows(typed: TypedRow, is_f: bool) -> list[dict[str, float]]:
    """A row as weights by column. In an F test, basis sets and globs that pair off give a row each."""
    terms = {name: term for name, term in typed.terms.items() if term.columns}
    keys = [list(term.rows) for term in terms.values()]
    pairs_off = is_f and bool(keys) and bool(keys[0]) and all(set(other) == set(keys[0]) for other in keys)
    rows = []
    for key in keys[0] if pairs_off else [None]:
        row: dict[str, float] = {}
        for name, term in terms.items():
            if not (pairs_off or term.summary):
                raise InputError(f"'{name}' has several rows, so it must stand alone in an F test.")
            for column, share in (term.rows[key] if pairs_off else term.summary).items():
                row[column] = row.get(column, 0.0) + typed.weights[name] * share
        largest = max(map(abs, row.values()), default=0)
        rows.append({column: weight for column, weight in row.items() if abs(weight) > 1e-12 * largest})
    return [row for row in rows if row]


def _response_curves(rows: Sequence[Mapping[str, float]], design: Design) -> Curves | None:
    """The curves of rows that run through the basis functions of a condition, or of a sum of conditions."""
    weights = {}
    for variable in design.curves:
        columns = list(design.bases[variable])
        if len(columns) == len(rows) and columns[0] in rows[0]:
            weights[variable] = rows[0][columns[0]]
    for index, row in enumerate(rows):
        if row != {list(design.bases[variable])[index]: weight for variable, weight in weights.items()}:
            return None
    curves = Curves.mean([design.curves[variable] for variable in weights])
    return curves.over(contrast_scale(list(weights.values())))


class ContrastResolver:
    """Turns a node's contrasts into weights on one design. What this design cannot give is recorded."""

    def __init__(
        self, node: Node, design: Design, usage: Usage, notes: Notes, place: Callable[[str], str]
    ) -> None:
        self._node, self._design = node, design
        self._usage, self._notes, self._place = usage, notes, place
        self._reader = TermReader(design)
        self.inestimable: list[str] = []

    def _skip(self, name: str, why: str) -> None:
        self._notes.skip(f"contrast '{name}' {why}", "inestimable")

    def _term(self, name: str, place: str) -> Term | None:
        """What a name stands for, unless this design lacks it or any of its columns."""
        term = self._reader.read(name)
        self._usage.note("column", name, place, term is not None)
        if term is None or any(column not in self._design.columns for column in term.columns):
            self._usage.known.update(self._design.columns)
            return None
        if term.matches:
            meaning = listing(sorted(term.matches), 12)
            self._usage.settle(f"the glob '{name}'", meaning, "Name its columns.", self._notes)
        return term

    def _typed_row(
        self, spec: NamedContrast, numbers: Sequence[float], terms: Mapping[str, Term | None]
    ) -> TypedRow | None:
        """A row's weights, with the terms that it weighs. None, with a note, if one of these is absent."""
        weights: dict[str, float] = {}
        for name, weight in zip(spec.ConditionList, numbers):
            weights[name] = weights.get(name, 0.0) + weight
        weighed = {}
        for name in filter(weights.get, weights):
            if (term := terms[name]) is None:
                self._skip(spec.Name, f"needs '{name}', which is absent here")
                return None
            weighed[name] = term
        row = TypedRow(weights, weighed)
        for name, term in row.terms.items():
            if term.level and not term.column and row.total_on(term.level[0]):
                raise InputError(
                    f"'{name}' is the reference level, which has no column of its own. For its mean write "
                    f"mean({name}), or start the formula with 0 + to give each level one."
                )
        return row

    def _divisor(self, row: TypedRow) -> float:
        """What the percent change of a higher level's t contrast is divided by."""
        weights = {}
        for name, term in row.terms.items():
            is_compared_level = term.level and not row.total_on(term.level[0])
            key = f"level {name}" if is_compared_level else term.column or name
            weights[key] = row.weights[name]
        divisor = percent_divisor(weights, self._design)
        return 1.0 if abs(divisor - 1) < 1e-9 else divisor

    def _above_runs(self, contrast: Contrast, typed: Sequence[TypedRow], is_named: bool) -> Contrast:
        """Add what only higher levels have: words, and the divisor of percent change."""
        for row in typed if is_named else ():
            for warning in misreadings(row, self._design.coding):
                self._notes.warn(f"contrast '{contrast.name}': {warning}")
        is_f = contrast.test == "F"
        comparison = comparison_words(typed, is_f, self._design)
        divisor = 1.0 if is_f else self._divisor(typed[0])
        description = describe(comparison, self._design.coding, divisor)
        return HigherContrast(
            contrast.name, contrast.test, contrast.rows, None, divisor, description, comparison
        )

    def _handed_on(self, contrast: Contrast) -> Contrast:
        """An F contrast as independent rows, whose effects go to the next node."""
        rows = [contrast.rows[index] for index in independent_rows(contrast.weights(self._design))]
        curves = None if self._node.options.Scaling == "none" else _response_curves(rows, self._design)
        return replace(contrast, rows=tuple(rows), joint=Joint(tuple(map(as_sum, rows)), curves))

    def resolve(self, spec: NamedContrast, place: str, is_named: bool = True) -> Contrast | None:
        """A model's contrast as weights on this design; None, with a note, if it cannot be had here."""
        typed, rows = [], []
        try:
            terms = {name: self._term(name, place) for name in spec.ConditionList}
            for numbers in spec.rows:
                row = self._typed_row(spec, numbers, terms)
                if row is None:
                    return None
                if row.terms:
                    typed.append(row)
                    rows += _column_rows(row, spec.Test == "F")
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if not rows and any(term.effect for row in typed for term in row.terms.values()):
            raise InputError(f"{place}: the formula has no term for '{spec.ConditionList[0]}'. Add it there.")
        contrast = self.checked(Contrast(spec.Name, spec.Test or "t", tuple(rows)))
        if contrast and self._node.Level != "Run":
            return self._above_runs(contrast, typed, is_named)
        if contrast and spec.Name in self._node.options.JointContrasts:
            return self._handed_on(contrast)
        return contrast

    def checked(self, contrast: Contrast) -> Contrast | None:
        """The contrast if it is estimable; otherwise None, with a note."""
        if contrast.rows and self._design.basis.estimable(contrast.weights(self._design)):
            return contrast
        coding = self._design.coding
        for factor, reference in coding.references.items():
            if reference in coding.absent[factor]:
                level = f"{variable_name(factor)} {reference}"
                self._skip(contrast.name, f"needs the reference level, {level}, which is absent here")
                return None
        cause = "its columns are collinear with others"
        if len(coding.levels) > 1:
            cause += ", as when no subject has some combination of levels"
        self._skip(contrast.name, f"cannot be estimated here: {cause}")
        self.inestimable.append(contrast.name)
        return None

    def precise_enough(self, contrasts: Sequence[Contrast]) -> list[Contrast]:
        """Leave out the contrasts that this run can hardly estimate.

        They would give its subject a huge, meaningless effect.
        """
        kept = []
        for contrast in contrasts:
            if contrast.is_within_imprecision(self._design, _MOST_IMPRECISION):
                kept.append(contrast)
            else:
                cause = "its response falls outside the run, or confounds explain nearly all of it"
                self._skip(contrast.name, f"can hardly be estimated here: {cause}")
        return kept

    def _dummy_names(self, node: Node) -> list[str]:
        assert node.DummyContrasts is not None
        drifts = self._design.of_role("drift").keys() - {INTERCEPT}
        columns = [name for name in self._design.columns if name not in drifts]
        if node.DummyContrasts.Contrasts is None:
            return columns
        names = []
        for pattern in node.DummyContrasts.Contrasts:
            if self._reader.column(pattern):
                names.append(pattern)
            elif is_glob(pattern):
                names += [name for name in columns if fnmatch.fnmatchcase(name, pattern)]
            else:
                levels = [name for name in columns if name.startswith(f"{pattern}.")]
                names += levels or [pattern]
        return names

    def of_node(self) -> list[Contrast]:
        """All of a node's estimable contrasts.

        A named contrast replaces the dummy contrast of the same name.
        """
        node = self._node
        specs = {}
        if node.DummyContrasts:
            test = node.DummyContrasts.Test
            for name in self._dummy_names(node):
                spec = NamedContrast.model_construct(
                    Name=name, ConditionList=[name], Weights=[1.0], Test=test
                )
                specs[name] = (spec, "DummyContrasts")
        for number, spec in enumerate(node.Contrasts):
            specs[spec.Name] = (spec, f"Contrasts[{number}]")
        contrasts = []
        for spec, where in specs.values():
            if contrast := self.resolve(spec, self._place(where), where != "DummyContrasts"):
                contrasts.append(contrast)
        return contrasts
