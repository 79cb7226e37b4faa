"""What a contrast above the run level compares, in words, and the spellings that are easily misread."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from bidslin.design.coding import Coding, variable_name
from bidslin.design.matrix import Design
from bidslin.design.terms import Term
from bidslin.errors import listing
from bidslin.model.schema import INTERCEPT

_MOST_ROWS = 6


@dataclass(frozen=True)
class TypedRow:
    """One row of a contrast as it was written: a weight and a meaning for each name."""

    weights: Mapping[str, float]
    terms: Mapping[str, Term]

    def total_on(self, factor: str) -> float:
        """The sum of the weights on one factor's levels."""
        names = [name for name, term in self.terms.items() if term.level and term.level[0] == factor]
        total = sum(self.weights[name] for name in names)
        return total if abs(total) > 1e-9 else 0.0


def _at(factor: str, level: str) -> str:
    return f"{variable_name(factor)} {level}"


def _column_words(column: str, coding: Coding) -> str:
    if column == INTERCEPT:
        return "the mean"
    if column not in coding.parts:
        return f"the coefficient of {column}"
    cell, changes = [], []
    for factor, level in coding.parts[column].items():
        if level is None:
            changes.append(f"the slope of {factor}")
        elif factor in coding.treated[column]:
            changes.append(f"({_at(factor, level)} minus {coding.levels[factor][0]})")
        else:
            cell.append(_at(factor, level))
    if len(changes) > 1:
        changes = [f"the interaction of {' with '.join(changes)}"]
    return " in ".join([*(changes or ["the mean"]), *cell])


def _term_words(name: str, row: TypedRow, coding: Coding, is_f: bool) -> str:
    term = row.terms[name]
    if term.cell is not None:
        return " in ".join(["the mean", *(_at(*pair) for pair in term.cell.items())])
    if len(term.effect) > 1:
        return f"the interaction of {' with '.join(map(variable_name, term.effect))}"
    if term.effect and term.effect[0] in coding.means:
        return f"the slope of {term.effect[0]}"
    if term.effect:
        first, *others = coding.levels[term.effect[0]]
        return f"the main effect of {variable_name(term.effect[0])} ({listing(others, 6)} against {first})"
    if term.level and not row.total_on(term.level[0]):
        return _at(*term.level)
    if term.column:
        return _column_words(term.column, coding)
    return f"{'each' if is_f and term.rows else 'the mean'} of the columns {listing(term.columns, 6)}"


def _sum_words(row: TypedRow, coding: Coding, is_f: bool) -> str:
    words = []
    for name in sorted(row.terms, key=lambda name: row.weights[name] < 0):
        weight = row.weights[name]
        times = "" if abs(weight) == 1 else f"{abs(weight):.4g} times "
        words.append(f"{'minus' if weight < 0 else 'plus'} {times}{_term_words(name, row, coding, is_f)}")
    return " ".join(words).removeprefix("plus ")


def _named_factors(row: TypedRow, coding: Coding) -> set[str]:
    factors: set[str] = set()
    for term in row.terms.values():
        factors.update(term.cell or (), term.effect)
        if term.cell is None and not term.effect:
            factors.update(factor for column in term.columns for factor in coding.parts.get(column, ()))
    return factors


def _is_marginal(row: TypedRow) -> bool:
    return all(term.cell is not None or term.effect for term in row.terms.values())


def _held_at_zero(row: TypedRow, coding: Coding) -> list[str]:
    """The factors on which the row's value depends, and which it leaves at their reference or at 0."""
    named = _named_factors(row, coding)
    weights: dict[str, float] = {}
    compared = set()
    for name, term in row.terms.items():
        if term.cell is None and not term.effect:
            weights |= {column: row.weights[name] for column in term.columns if column in coding.parts}
        if term.level and not row.total_on(term.level[0]):
            compared.update(term.columns)
    changing = {}
    for column in weights:
        slopes = {factor for factor, level in coding.parts[column].items() if level is None}
        changing[column] = slopes.union(coding.treated[column])
    of_means = [column for column in weights if not changing[column]]
    if abs(sum(weights[column] for column in of_means)) < 1e-9:
        compared.update(of_means)
    held: dict[str, None] = {}
    for column in weights:
        # A mean depends on every factor, and a difference or a slope on those that it interacts with.
        involved = set(coding.parts[column]) if column in compared else changing[column]
        for parts in coding.parts.values():
            if involved <= parts.keys():
                held |= {factor: None for factor in parts if factor not in named}
    return list(held)


def _zero_points(factors: Collection[str], coding: Coding) -> str:
    points = []
    for factor in factors:
        if factor in coding.levels:
            points.append(f"{variable_name(factor)} is {coding.levels[factor][0]}")
        else:
            points.append(f"{factor} is {'at its mean' if coding.is_centred(factor) else 0}")
    return " and ".join(points)


def _row_words(row: TypedRow, coding: Coding, is_f: bool) -> str:
    clauses = [_sum_words(row, coding, is_f)]
    named = _named_factors(row, coding)
    others = [factor for factor in (*coding.levels, *coding.means) if factor not in named]
    if _is_marginal(row):
        if factors := [variable_name(factor) for factor in others if factor in coding.levels]:
            clauses.append(f"averaged over {' and '.join(factors)}")
        if covariates := [factor for factor in others if factor in coding.means]:
            clauses.append(f"at the mean of {' and '.join(covariates)}")
        return ", ".join(clauses)
    if held := _held_at_zero(row, coding):
        clauses.append(f"where {_zero_points(held, coding)}")
    if adjusted := [variable_name(factor) for factor in others if factor not in held]:
        clauses.append(f"adjusted for {' and '.join(adjusted)}")
    return ", ".join(clauses)


def comparison_words(rows: Sequence[TypedRow], is_f: bool, design: Design) -> str:
    """What a contrast compares, as a phrase to follow "tests"."""
    coding = design.coding
    words = "; ".join(_row_words(row, coding, is_f) for row in rows[:_MOST_ROWS])
    if len(rows) > _MOST_ROWS:
        words += f"; and {len(rows) - _MOST_ROWS} more"
    if not coding.parts and len(design.columns) > 1:
        used = {column for row in rows for term in row.terms.values() for column in term.columns}
        if others := [name for name in design.columns if name not in used and name != INTERCEPT]:
            words += f", {'where 0 holds for' if INTERCEPT in used else 'adjusted for'} {listing(others, 6)}"
    return f"any of: {words}" if is_f and len(rows) > 1 else words


def describe(comparison: str, coding: Coding, divisor: float) -> str:
    """A contrast's description: what it compares, the reference levels, and what divides percent change."""
    text = f"Tests {comparison}."
    if references := [_at(*pair) for pair in coding.references.items()]:
        text += f" The reference is {' and '.join(references)}."
    if divisor != 1:
        text += f" Percent change is divided by {divisor:.4g}, the sum of the positive weights."
    return text


def misreadings(row: TypedRow, coding: Coding) -> Iterator[str]:
    """Warnings where levels' names do not mean those levels' means."""
    levels = {name: term.level for name, term in row.terms.items() if term.level}
    spelled = {name: f"mean({variable_name(factor)}[{level}])" for name, (factor, level) in levels.items()}
    for name, (factor, level) in levels.items():
        column = row.terms[name].column
        is_explicit = "[T." in name or any(term.column == INTERCEPT for term in row.terms.values())
        if column and coding.treated[column] and row.total_on(factor) and not is_explicit:
            yield (
                f"'{name}' is {level} minus the reference level {coding.levels[factor][0]}, not the mean of "
                f"that level. For the mean, write {spelled[name]}"
            )
    held = [
        factor
        for factor in _held_at_zero(row, coding)
        if factor in coding.levels or not coding.is_centred(factor)
    ]
    if held and (levels or any(term.matches for term in row.terms.values())):
        spelling = (
            f"levels as {' and '.join(spelled.values())}" if levels else "effect(factor) or mean(level)"
        )
        yield (
            f"this is the effect where {_zero_points(held, coding)} only. For the average over "
            f"{' and '.join(map(variable_name, held))}, write {spelling}"
        )
