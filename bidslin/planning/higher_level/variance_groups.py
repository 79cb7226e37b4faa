"""Which subjects of a group's fit share a variance."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from bidslin.design.coding import variable_name
from bidslin.design.matrix import Design
from bidslin.errors import InputError, listing
from bidslin.notes import Notes
from bidslin.planning.context import NodeContext
from bidslin.planning.higher_level.dependence import complete_labels
from bidslin.stats.blocks import Array
from bidslin.tasks.fit import Effect

SINGLE_VARIANCE = "none"
_FEWEST_SUBJECTS = 3
_LEAST_DOF = 1.5
# Each group costs a smoothing of its maps, and many small ones cost power.
_MOST_GROUPS = 12
_FEW_LEVELS = 4
_LEAST_BALANCE = 2 / 3


def _factors(design: Design) -> dict[str, Array]:
    """Each factor's label for each input. A column of two values, such as 0 and 1, is a factor too."""
    coding, factors = design.coding, {}
    for factor, levels in coding.levels.items():
        found = np.full(len(design.matrix), levels[0], object)
        for name, column in design.columns.items():
            if level := coding.parts.get(name, {}).get(factor):
                found[column.values != 0] = level
        factors[variable_name(factor)] = found
    for name, column in design.columns.items():
        parts = coding.parts.get(name, {})
        if len(parts) < 2 and not any(parts.values()) and len(np.unique(column.values)) == 2:
            factors[name] = np.array([f"{value:g}" for value in column.values], object)
    return factors


def _is_between(labels: Array, units: Array) -> bool:
    return len(set(zip(units, labels))) == len(set(units))


def _shows_a_variance(members: Array, design: Design, units: Array) -> bool:
    """Whether these inputs are enough to estimate a variance from."""
    leverage = (design.basis.vectors[members] ** 2).sum()
    return len(set(units[members])) >= _FEWEST_SUBJECTS and members.sum() - leverage >= _LEAST_DOF


def _split(groups: Array, name: str, levels: Array, design: Design, units: Array) -> tuple[Array, bool]:
    """Split each group by a factor's `levels`, and say whether every level could be set apart.

    A level that is too small stays with the largest.
    """
    result, is_whole = groups.copy(), True
    for group in sorted(set(groups)):
        members = groups == group
        found = [level for level, _ in Counter(levels[members]).most_common()]
        large = [level for level in found if _shows_a_variance(members & (levels == level), design, units)]
        if len(large) > 1 and len(set(result)) + len(large) - 1 <= _MOST_GROUPS:
            pooled = " or ".join([large[0], *sorted(set(found) - set(large))])
            for level in found:
                label = f"{name} {level if level in large[1:] else pooled}"
                result[members & (levels == level)] = f"{group}, {label}" if group else label
        else:
            large = found[:1]
        is_whole &= len(large) == len(found)
    return result, is_whole


def groups_of_design(design: Design, units: Sequence[str], notes: Notes) -> tuple[str, ...]:
    """Each input's variance group: its cell of the factors between `units`, as far as the cells are large.

    One variance misleads most where groups differ in size, so the least balanced factor comes first. But one
    of many levels, such as a site, comes last, since it would leave nothing to split.
    """
    unit_of = np.array(units)
    factors = {name: levels for name, levels in _factors(design).items() if _is_between(levels, unit_of)}

    def balance(name: str) -> float:
        """The smallest group's size over the mean size."""
        sizes = Counter(factors[name]).values()
        return min(sizes) * len(sizes) / len(units)

    groups = np.full(len(units), "", object)
    for name in sorted(factors, key=lambda name: (len(set(factors[name])) > _FEW_LEVELS, balance(name))):
        groups, is_whole = _split(groups, name, factors[name], design, unit_of)
        if not is_whole and len(set(factors[name])) < len(set(units)):
            say = notes.warn if balance(name) < _LEAST_BALANCE else notes.tell
            say(
                f"the groups of '{name}' are too small or too many for each to have its own variance, so "
                "some share one. If they differ in spread, tests between them need --sandwich"
            )
    return tuple(groups) if len(set(groups)) > 1 else ()


def named_groups(
    context: NodeContext, inputs: Sequence[Effect], design: Design, units: Sequence[str]
) -> tuple[str, ...]:
    """Each input's variance group, from the columns that the node names."""
    place = "--variance-groups"
    if context.model.origin:
        place = context.place("Model.Software.bidslin.VarianceGroups")
    names = context.node.options.VarianceGroups
    if list(names) == [SINGLE_VARIANCE]:
        return ()
    columns = [
        [f"{name} {level}" for level in complete_labels(context, name, inputs, place)] for name in names
    ]
    groups, unit_of = np.array([", ".join(cell) for cell in zip(*columns)]), np.array(units)
    if not _is_between(groups, unit_of):
        raise InputError(f"{place}: {listing(names)} changes within a subject. Name a column that does not.")
    if small := [
        group for group in np.unique(groups) if not _shows_a_variance(groups == group, design, unit_of)
    ]:
        raise InputError(
            f"{place}: too few subjects have {listing(small, 4)}. A group's own variance takes "
            f"{_FEWEST_SUBJECTS}, and more with covariates. Merge groups, or give '{SINGLE_VARIANCE}'."
        )
    return tuple(groups.tolist()) if len(set(groups)) > 1 else ()
