"""Planning in a second process, while the first loads Nipype."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any

from bidslin.errors import InputError
from bidslin.settings import Settings
from bidslin.steps.preparation import examine


def _examine_and_send(settings: Settings, unused: Connection, pipe: Connection) -> None:
    """Plan in the child process, and send the plan or the input error to the parent."""
    unused.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        try:
            pipe.send(examine(settings))
        except InputError as error:
            pipe.send(error)
    finally:
        # Any other fault is met again, with its traceback, when the parent plans for itself.
        os._exit(0)


@contextmanager
def examining(settings: Settings) -> Iterator[Callable[[], Any]]:
    """Start planning, and yield a function that waits for the plan. Planning writes nothing."""
    if settings.reports_only or settings.n_cpus < 2 or sys.platform != "linux" or "nipype" in sys.modules:
        yield lambda: examine(settings)
        return
    context = multiprocessing.get_context("fork")
    receiving, sending = context.Pipe(duplex=False)
    planner = context.Process(target=_examine_and_send, args=(settings, receiving, sending))
    planner.start()
    sending.close()

    def examined() -> Any:
        try:
            outcome = receiving.recv()
        except EOFError:
            return examine(settings)
        if isinstance(outcome, InputError):
            raise outcome
        return outcome

    try:
        yield examined
    finally:
        planner.kill()
        planner.join()
