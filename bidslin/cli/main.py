"""The `bidslin` command."""

import atexit
import ctypes
import gc
import os
import signal
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress

from bidslin.cli.console import run_guarded
from bidslin.cli.parser import build_parser

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def _reuse_freed_memory() -> None:
    """Have glibc keep freed arrays for the next ones, which the system would else have to zero anew."""
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        mallopt(_M_MMAP_THRESHOLD, 5 * 2**20)  # a volume at 2 mm is kept; larger arrays are handed back
        mallopt(_M_TRIM_THRESHOLD, 2**24)


def prepare_process() -> None:
    """Set up the process's threads, signals and output. Call it before numpy loads."""
    # Threads are bidslin's to share out.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    if threading.current_thread() is threading.main_thread():
        # A scheduler's request to stop, or a closed terminal without nohup, is handled like Ctrl-C.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        if signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:
            signal.signal(signal.SIGHUP, signal.default_int_handler)
    # Libraries make many objects and little garbage as they load; collecting rarely saves a quarter of that
    # time.
    gc.set_threshold(200_000)
    _reuse_freed_memory()
    # A thread that inflates or multiplies must not wait long for one that imports.
    sys.setswitchinterval(0.0002)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def main(argv: Sequence[str] | None = None) -> int:
    """Run `bidslin`: fit a dataset, and write its derivatives and reports.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments, without the command's name. By default those of the process.

    Returns
    -------
    int
        The exit status: 0 for success, 1 if work failed, 2 for wrong input, and 130 if interrupted.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from bidslin.cli.simulate import main as simulate
    >>> with TemporaryDirectory() as folder:
    ...     study, results = f"{folder}/study", f"{folder}/results"
    ...     simulate([study, "--subjects", "1", "--runs", "1", "--voxel-size", "24"])
    ...     main([study, results, "run", "--contrast", "faces=face - house", "--no-report", "--quiet"])
    ...     len(list(Path(results).rglob("*_contrast-faces_stat-z_statmap.nii.gz")))
    0
    0
    1
    """
    arguments = build_parser().parse_args(argv)
    prepare_process()

    def work() -> int:
        from bidslin.cli.arguments import settings_from

        settings = settings_from(arguments)
        from bidslin.cli.head_start import examining

        with examining(settings) as examined:
            from bidslin.cli.app import run

            return run(settings, examined)

    # Freeing every library's objects one by one at exit would take a fifth of a second.
    atexit.register(gc.freeze)
    return run_guarded("bidslin", work, bool(arguments.debug))
