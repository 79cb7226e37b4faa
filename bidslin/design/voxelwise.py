"""Covariates that are images: which columns of a design they make, and from which files."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bidslin.design.formula import formula_columns
from bidslin.design.variable import Variable
from bidslin.errors import InputError
from bidslin.images.geometry import Paths
from bidslin.model.formula import Factor, Formula
from bidslin.stats.higher_level.voxelwise import MapColumn


@dataclass(frozen=True)
class Voxelwise:
    """A design's `columns` that differ from voxel to voxel, and each covariate's `files`, input by input."""

    columns: Mapping[str, MapColumn]
    files: Mapping[str, tuple[Paths, ...]]


def map_factors(formula: Formula, images: Collection[str]) -> dict[str, tuple[str, bool]]:
    """By their text, the factors that use one of the `images`: which one, and whether it is centred."""
    found = {}
    for factor in (factor for term in formula.terms for factor in term):
        name = next((name for name in factor.names if name in images), None)
        if name is None:
            continue
        is_centred = factor.text.replace("`", "").replace(" ", "") == f"center({name})".replace(" ", "")
        if not is_centred and (factor.expression or factor.categorical):
            raise InputError(
                f"'{name}' is a column of images, so {factor.text} cannot be computed. Write {name} or "
                f"center({name}), alone or in an interaction, or make other images and list those."
            )
        found[factor.text] = name, is_centred
    return found


def map_columns(
    formula: Formula,
    factors: Mapping[str, tuple[str, bool]],
    lookup: Callable[[str], Variable],
    n_rows: int,
    levels_of: Callable[[str], list[str]],
) -> dict[str, MapColumn]:
    """The formula's columns that have one of the `map_factors`. The rest is as in `formula_columns`."""
    images = {name for name, _ in factors.values()}

    def uncentred(factor: Factor) -> Factor:
        return replace(factor, expression=None) if factor.text in factors else factor

    def with_ones(name: str) -> Variable:
        return Variable.of_inputs(np.ones(n_rows)) if name in images else lookup(name)

    # With ones in place of the images, a column holds what they are multiplied by.
    terms = tuple(tuple(map(uncentred, term)) for term in formula.terms)
    multipliers, coding = formula_columns(replace(formula, terms=terms), with_ones, n_rows, levels_of)
    columns = {}
    for name, parts in coding.parts.items():
        if covariates := tuple(factors[text] for text in parts if text in factors):
            columns[name] = MapColumn(multipliers[name], covariates)
    return columns
