"""Wall time, processor time and peak memory of whole processes."""

import resource
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

Command = Sequence[object]


@dataclass(frozen=True)
class Cost:
    """`gb` counts pages that processes share once (PSS); `summed_gb` counts them in each (RSS)."""

    seconds: float
    gb: float = 0.0
    summed_gb: float = 0.0
    cpu_seconds: float = 0.0

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.cpu_seconds:.1f} CPU s" + (
            f", {self.gb:.2f} GB ({self.summed_gb:.2f} GB summed RSS)" if self.gb else ""
        )


def bidslin(*arguments: object) -> Command:
    return [sys.executable, "-m", "bidslin", *arguments, "-q"]


def peer(name: str, *arguments: object) -> Command:
    return [sys.executable, Path(__file__).with_name("peers.py"), name, *arguments]


def _cpu_seconds_of_children() -> float:
    """User and system time of all finished processes that this one started, and of their workers."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _run(command: Command, fresh: Path | None, watch: bool) -> Cost:
    if fresh:
        shutil.rmtree(fresh, ignore_errors=True)
    start, shared, summed = time.perf_counter(), 0, 0
    cpu_before = _cpu_seconds_of_children()
    process = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
    while watch and process.poll() is None:
        with suppress(psutil.Error):
            sizes = [each.memory_full_info() for each in (process, *process.children(recursive=True))]
            shared = max(shared, sum(getattr(each, "pss", each.uss) for each in sizes))
            summed = max(summed, sum(each.rss for each in sizes))
        time.sleep(0.02)
    if process.wait():
        raise SystemExit(f"failed: {command}")
    seconds = time.perf_counter() - start
    return Cost(seconds, shared / 1e9, summed / 1e9, _cpu_seconds_of_children() - cpu_before)


def measure(command: Command, fresh: Path | None = None, repeats: int = 3, memory: bool = True) -> Cost:
    """The median time of `repeats` runs, each without the folder `fresh`.

    Memory comes from one more run before them, since watching it slows a process; that run also warms caches.
    """
    watched = _run(command, fresh, memory)
    return summarised(watched, [_run(command, fresh, False) for _ in range(repeats)])


def summarised(watched: Cost, timed: Sequence[Cost]) -> Cost:
    """The memory of one run, and the median times of others."""
    return Cost(
        statistics.median(cost.seconds for cost in timed),
        watched.gb,
        watched.summed_gb,
        statistics.median(cost.cpu_seconds for cost in timed),
    )


def once(command: Command, fresh: Path | None = None, memory: bool = False) -> Cost:
    return _run(command, fresh, memory)


def show(title: str, *values: object) -> None:
    print(f"{title:<52}", *values, flush=True)
