"""Which groups of subjects a saved group fit compares, read from its design and its contrasts."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from bidslin.dataset.entities import parse_entities
from bidslin.derivatives.atomic import as_numbers
from bidslin.derivatives.records import Record
from bidslin.design.coding import variable_name
from bidslin.model.schema import INTERCEPT
from bidslin.report.methods.design import weight_rows
from bidslin.stats.blocks import Array

# The subjects' labels, by the name of their group.
Groups = dict[str, list[str]]
# A formula's column for one level of one factor: group[patient] or group[T.patient].
_LEVEL = re.compile(r"([^\[]+)\[(?:T\.)?((?:(?!\]:).)*)\]")


def _factor_and_level(column: str) -> tuple[str, str]:
    """What a column of zeros and ones marks. One that names no level is a factor of its own."""
    if found := _LEVEL.fullmatch(column):
        return found[1], found[2]
    factor, dot, level = column.partition(".")
    if dot and ":" not in column:
        return factor, level
    return column, f"{column} = 1"


def _indicators(record: Record) -> dict[str, dict[str, Array]]:
    """The design's columns that mark some of its inputs, by factor and level."""
    factors: dict[str, dict[str, Array]] = {}
    for column, cells in (record.table("design") or {}).items():
        values = as_numbers(cells)
        if set(values) == {0, 1}:
            factor, level = _factor_and_level(column)
            factors.setdefault(factor, {})[level] = values == 1
        elif len(set(values)) == 2 and "[" not in column:  # two groups, coded as 1 and -1 or as 1 and 2
            factors[column] = {f"{column} = {value:g}": values == value for value in np.unique(values)}
    return factors


def _tested_factors(record: Record) -> set[str]:
    """The factors whose levels some contrast does not weigh alike, as a mean over all of them would."""
    columns = [column for column in record.table("design") or () if column != INTERCEPT]
    tested = set()
    for contrast in record.contrasts:
        for weights in weight_rows(record.metadata(contrast)):
            if weights.get(INTERCEPT):  # a mean, not a difference
                continue
            by_factor: dict[str, list[float]] = {}
            for column in columns:
                by_factor.setdefault(_factor_and_level(column)[0], []).append(weights.get(column, 0))
            is_mean = False
            for shares in by_factor.values():
                is_mean |= len(shares) > 1 and shares[0] != 0 and bool(np.allclose(shares, shares[0]))
            if not is_mean:
                tested |= {factor for factor, shares in by_factor.items() if any(shares)}
    # A test of an interaction compares the levels of each of its factors.
    for name in list(tested):
        tested.update(part.partition("[")[0] for part in name.split(":"))
    return tested


def _reference_level(record: Record, factor: str, levels: Mapping[str, Array]) -> str:
    """The name of the level that has no column."""
    if list(levels) == [f"{factor} = 1"]:
        return f"{factor} = 0"
    return record["Facts"]["ReferenceLevels"].get(variable_name(factor), f"not {' or '.join(levels)}")


def compared_groups(records: Sequence[Record]) -> dict[str, Groups]:
    """The groups of each factor that varies between subjects, and that a contrast of these fits tests."""
    factors: dict[str, Groups] = {}
    for record in records:
        # An input's label is its entities, and after a space its contrast if those differ.
        inputs = [parse_entities(name.partition(" ")[0]) for name in record["Facts"].get("Inputs", ())]
        subjects = np.array([entities.get("sub", "") for entities in inputs])
        if not inputs or "" in subjects or record.subject:
            continue
        tested = _tested_factors(record)
        for factor, levels in _indicators(record).items():
            # An interaction's column marks a cell, and its factors have columns of their own.
            if factor not in tested or "]:" in factor or factor.endswith("]"):
                continue
            unmarked = ~np.any(list(levels.values()), axis=0)
            if unmarked.any():
                levels = {_reference_level(record, factor, levels): unmarked} | levels
            members = {level: list(dict.fromkeys(subjects[rows].tolist())) for level, rows in levels.items()}
            if sum(map(len, members.values())) > len(set(subjects)):  # it varies within subjects
                continue
            if max(map(len, members.values())) == 1 and len(members) > 2:  # a column for each subject
                continue
            groups = factors.setdefault(variable_name(factor), {})
            for level, labels in members.items():
                groups[level] = list(dict.fromkeys([*groups.get(level, []), *labels]))
    return factors
