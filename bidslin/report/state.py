"""Whether a report still shows what the folder holds."""

import hashlib
import re
from pathlib import Path

from bidslin import __version__
from bidslin.derivatives.figures import figure_folder
from bidslin.derivatives.folder import read_notes
from bidslin.derivatives.ownership import report_head, report_path
from bidslin.report.methods import lineage


def fingerprint(out_dir: Path, scope: str) -> str:
    """A hash of all that a scope's report is made from: the version, the records and the notes."""
    records = lineage(out_dir, scope)
    held: list[object] = [(record["Key"], record["Fingerprint"], record["Facts"]) for record in records]
    held += [record["Key"] for record in records if record.is_minimal]
    return hashlib.sha256(repr((__version__, held, read_notes(out_dir, scope))).encode()).hexdigest()[:32]


def is_current(out_dir: Path, scope: str) -> bool:
    """Whether the saved report carries the fingerprint of what the folder holds now, and has its figures."""
    head = report_head(report_path(out_dir, scope))
    figures = re.search(rb'<meta name="figures" content="(\d+)"', head)
    if figures is None or fingerprint(out_dir, scope).encode() not in head:
        return False
    return len(list(figure_folder(out_dir, scope).glob(f"{scope}_*.png"))) >= int(figures[1])
