"""Where reports and models go. A file of the user's that has the usual name keeps it."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from bidslin.derivatives import names
from bidslin.derivatives.atomic import read_saved_json
from bidslin.derivatives.reruns.calls import wrote_model
from bidslin.tasks.call import Call

# The start of every report.
_REPORT_MARKS = (b'<meta name="fingerprint"', b"bidslin</title>")


def usable_path(usual: Path, is_ours: Callable[[Path], bool]) -> Path:
    """The first name that is free, or whose file bidslin wrote."""
    ending = "_smdl.json" if usual.name.endswith("_smdl.json") else usual.suffix
    path, number = usual, 0
    while os.path.lexists(path) and not is_ours(path):
        number += 1
        path = usual.with_name(f"{usual.name.removesuffix(ending)}_desc-bidslin{number}{ending}")
    return path


def report_head(path: Path) -> bytes:
    """The first bytes of a report, which hold its fingerprint. Empty if it cannot be read."""
    with suppress(OSError), open(path, "rb") as page:
        return page.read(1024)
    return b""


def report_path(out_dir: Path, scope: str) -> Path:
    """Where a scope's report is, or is to be written."""

    def is_ours(path: Path) -> bool:
        return all(mark in report_head(path) for mark in _REPORT_MARKS)

    return usable_path(out_dir / names.report(scope), is_ours)


def model_path(out_dir: Path, call: Call) -> Path:
    """Where a call's model is to be written. A saved model that the user has edited is the user's."""

    def is_ours(path: Path) -> bool:
        return read_saved_json(path) == call.model or wrote_model(out_dir, path)

    return usable_path(out_dir / names.model(call.name, call.group_name), is_ours)
