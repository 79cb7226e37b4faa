"""Inputs that differ from the others over the whole image."""

import numpy as np

from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array, sampled_spans
from bidslin.stats.higher_level.inputs import Inputs

_SAMPLED_BLOCKS = 64


def residual_sizes(inputs: Inputs, design: Array) -> Array:
    """Each input's root mean square standardised OLS residual, over a sample of features. 1 is typical."""
    basis = Basis(design)
    total = np.zeros(len(design))
    count = 0
    for span in sampled_spans(inputs.effects.shape[1], 256, _SAMPLED_BLOCKS):
        effects, _, _, present = inputs.block(span)
        whole = np.flatnonzero(present.all(axis=0))
        patterns, ones = inputs.patterns(basis.vectors, span, present), np.ones((len(design), len(whole)))
        inverse = patterns.inverse(ones, whole)
        squares = patterns.residuals(inverse, ones, effects[:, whole], whole) ** 2
        spread = squares.sum(axis=0) / np.maximum(patterns.residual_dof[whole], 1)
        squares /= np.maximum(1 - patterns.leverages(inverse, ones, whole), 1e-9)
        total += (squares[:, spread > 0] / spread[spread > 0]).sum(axis=1)
        count += int((spread > 0).sum())
    if not count or not basis.dof:
        return np.full(len(design), np.nan)
    return np.sqrt(total / count)


def stand_out(sizes: Array) -> Array:
    """Which sizes are half as large again as the median, and over three robust deviations above it."""
    middle = np.median(sizes)
    return (sizes > 1.5 * middle) & (sizes > middle + 3 * 1.4826 * np.median(np.abs(sizes - middle)))
