"""Nipype's MultiProc, made to outlive a killed worker and never to outlive its parent.

It overrides the hooks that Nipype's plugins are built from, and nothing else.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from nipype.pipeline.plugins import MultiProcPlugin

KILLED = "RuntimeError: its process was killed, most often for want of memory. Lower --n-cpus or --mem-gb."


def _start_worker(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    # The parent alone answers Ctrl-C: it stops the workers, and clears up after them.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


def _run(node: Any, updatehash: bool) -> dict[str, Any]:
    try:
        node.run(updatehash=updatehash)
    except Exception as error:
        return {"result": None, "traceback": [f"{type(error).__name__}: {error}"]}
    return {"result": None, "traceback": None}


class LocalPlugin(MultiProcPlugin):
    """`failures` holds each failed node's error text, by its full name."""

    pool: ProcessPoolExecutor

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args)
        self.failures: dict[str, str] = {}
        self._jobs: dict[int, Future[dict[str, Any]]] = {}
        self._submitted = 0
        self._renew_pool()

    def _renew_pool(self) -> None:
        self.pool.shutdown(wait=False)
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self.pool = ProcessPoolExecutor(self.processors, context, _start_worker, (os.getpid(),))

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        try:
            future = self.pool.submit(_run, node, updatehash)
        except BrokenProcessPool:
            self._renew_pool()
            future = self.pool.submit(_run, node, updatehash)
        self._submitted += 1
        self._jobs[self._submitted] = future
        return self._submitted

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        """Start what can start. If nothing can, sleep until a job ends: polling costs a tenth of a core."""
        started = self.proc_done.sum()
        super()._send_procs_to_workers(updatehash, graph)
        if self.proc_done.sum() == started:
            wait(self._jobs.values(), timeout=1, return_when=FIRST_COMPLETED)

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        future = self._jobs[taskid]
        if not future.done():
            return None
        return {"result": None, "traceback": [KILLED]} if future.exception() else future.result()

    def _clear_task(self, taskid: int) -> None:
        del self._jobs[taskid]

    def _report_crash(self, node: Any, result: dict[str, Any]) -> str:
        """In memory: a crash file cannot be written when the disk is what failed."""
        self.failures[node.fullname] = "".join(result["traceback"])
        return ""

    def stop(self) -> None:
        """Once the workers have ended."""
        self.pool.shutdown(cancel_futures=True)
