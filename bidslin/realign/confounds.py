"""The confounds of a realigned run, under fMRIPrep's names."""

import numpy as np

from bidslin.dataset.tables.confounds import MOTION
from bidslin.realign.rigid import HEAD_RADIUS
from bidslin.stats.blocks import Array, spans


def motion_confounds(parameters: Array) -> dict[str, Array]:
    """The columns of (volumes, 6) parameters, and framewise displacement (Power et al. 2012)."""
    changes = np.abs(np.diff(parameters, axis=0, prepend=np.nan))
    displacement = changes[:, :3].sum(axis=1) + HEAD_RADIUS * changes[:, 3:].sum(axis=1)
    return {**dict(zip(MOTION, parameters.T)), "framewise_displacement": displacement}


def signal_confounds(series: Array, elements: Array) -> dict[str, Array]:
    """DVARS and the global signal of some `elements` (indices) of a (volumes, elements) series.

    As in Nipype, DVARS is on a scale where the median is 1000, and `std_dvars` divides it by what each
    voxel's robust spread and autocorrelation predict (Nichols 2013).
    """
    total, squared_changes = np.zeros(len(series)), np.zeros(len(series) - 1)
    levels, predicted = [], []
    for span in spans(len(elements), 4096):
        block = series[:, elements[span]].astype(float)
        total += block.sum(axis=1)
        squared_changes += (np.diff(block, axis=0) ** 2).sum(axis=1)
        lower, median, upper = np.percentile(block, [25, 50, 75], axis=0, method="lower")
        block -= block.mean(axis=0)
        lag_one = (block[1:] * block[:-1]).sum(axis=0) / np.maximum((block**2).sum(axis=0), 1e-30)
        levels.append(median)
        predicted.append(np.sqrt(2 * (1 - lag_one)) * (upper - lower) / 1.349)
    changes = np.concatenate([[np.nan], np.sqrt(squared_changes / len(elements))])
    return {
        "dvars": changes * 1000 / (np.median(np.concatenate(levels)) or np.nan),
        "std_dvars": changes / (np.concatenate(predicted).mean() or np.nan),
        "global_signal": total / len(elements),
    }
