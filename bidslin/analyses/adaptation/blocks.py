"""Finding the blocks of a block design among a run's events."""

from collections.abc import Sequence

import numpy as np

from bidslin.design.trials import Trial
from bidslin.stats.blocks import Array

# Events of one condition that follow each other within this many seconds are one block.
_LONGEST_GAP = 2.0
# A condition whose median block is shorter than this many seconds is event-related.
_SHORTEST_BLOCK = 8.0
# Times that were written with decimals do not add up exactly.
_ROUNDING = 1e-6


def block_span(block: Sequence[Trial]) -> tuple[float, float]:
    """When a block starts and ends, in seconds."""
    return block[0].onset, max(trial.onset + trial.duration for trial in block)


def blocks_of(trials: Sequence[Trial]) -> list[list[Trial]]:
    """Group each condition's trials that follow closely into blocks, whatever other events lie between."""
    blocks = []
    latest: dict[str, list[Trial]] = {}
    for trial in trials:
        block = latest.get(trial.condition)
        if block and trial.onset - block_span(block)[1] <= _LONGEST_GAP + _ROUNDING:
            block.append(trial)
        else:
            latest[trial.condition] = [trial]
            blocks.append(latest[trial.condition])
    return blocks


def brief_conditions(blocks: Sequence[Sequence[Trial]]) -> set[str]:
    """The conditions that come as single trials, or as bursts too short to be blocks."""
    lengths: dict[str, list[float]] = {}
    for block in blocks:
        start, stop = block_span(block)
        lengths.setdefault(block[0].condition, []).append(stop - start)
    return {name for name, each in lengths.items() if np.median(each) < _SHORTEST_BLOCK - _ROUNDING}


def within_blocks(blocks: Sequence[Sequence[Trial]], brief: set[str]) -> set[str]:
    """The `brief` conditions that occur during the repeated blocks of another, as button presses do."""
    conditions = [block[0].condition for block in blocks]
    spans = []
    for block, condition in zip(blocks, conditions):
        if condition not in brief and conditions.count(condition) > 1:
            spans.append(block_span(block))
    found = set()
    for block, condition in zip(blocks, conditions):
        if condition in brief and any(start <= block[0].onset < stop for start, stop in spans):
            found.add(condition)
    return found


def block_window(block: Sequence[Trial], onsets: Array, run_end: float) -> tuple[float, float]:
    """A block with the rest after it: until the next of all blocks' `onsets`, or for the usual interval."""
    start, stop = block_span(block)
    later = onsets[onsets > start]
    if len(later):
        return start, max(later[0], stop)
    interval = np.median(np.diff(onsets)) if len(onsets) > 1 else run_end
    return start, max(start + interval, stop)
