"""How much memory and how many threads each node declares, and when its data go to disk instead."""

from collections.abc import Sequence
from dataclasses import dataclass

from bidslin.tasks.task import Task

GB = 2**30
# An interpreter with the libraries loaded: one for the scheduler, one for each worker.
PROCESS_GB = 0.2
# Above the run level the data are read block by block just twice, so the disk costs little.
_MOST_FOR_MAPS_GB = 0.5
_SMALL_GB = 0.01


@dataclass(frozen=True)
class Resources:
    """What a batch may use: its `threads`, `mem_gb` for its first step, and `light_gb` for later ones.

    `data_gb` is the most data that stay in memory, and `spills` says that the batch has more.
    """

    threads: int = 1
    mem_gb: float = 1.0
    data_gb: float = float("inf")
    light_gb: float = 0.5
    spills: bool = False


def resources_for(tasks: Sequence[Task], rivals: int, n_cpus: int, mem_gb: float) -> Resources:
    """Share out the machine to a batch, whose tasks run in turn, as one of `rivals` competing batches."""
    working = PROCESS_GB + max(task.working_bytes for task in tasks) / GB
    data = max(task.data_bytes for task in tasks) / GB
    allowed = max(mem_gb - PROCESS_GB - working, _SMALL_GB)
    if not tasks[0].series:
        allowed = min(allowed, _MOST_FOR_MAPS_GB)
    total = working + (data if data <= allowed else 0)
    side_by_side = max(1, min(rivals, n_cpus, int((mem_gb - PROCESS_GB) // total)))
    is_small = total - PROCESS_GB < _SMALL_GB and not tasks[0].is_slow_when_small
    threads = 1 if is_small else n_cpus // side_by_side
    return Resources(
        threads=threads,
        mem_gb=round(min(total, mem_gb), 3),
        data_gb=allowed,
        light_gb=round(min(working, mem_gb), 3),
        spills=data > allowed,
    )
