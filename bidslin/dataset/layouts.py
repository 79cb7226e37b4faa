"""Taking a dataset as pybids has indexed it."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bidslin.dataset.root import BOLD_FILE, Root, derivative_roots
from bidslin.errors import InputError


def _left_out(layout: Any) -> list[str]:
    """Patterns for `--ignore`, of the BOLD images that are in a layout's folder but not in its index."""
    root = Root(Path(layout.root))
    indexed = set(layout.get(scope="self", suffix="bold", return_type="filename"))
    # Strict validation drops every name of a derivative; that leaves nothing out on purpose.
    if not indexed:
        return []
    paths = [file.path for file in root.index((), BOLD_FILE) if str(file.path) not in indexed]
    starts = [re.escape(path.name.rpartition("_bold.")[0]) for path in paths]
    # A raw run that is left out takes the images with it that were made from it.
    derived = r"(_(hemi|space|cohort|res|den|desc)-[^_]+)*"
    return [rf"//({'|'.join(starts)}){derived}_bold\./"] if starts else []


def layout_settings(layout: Any, derivatives: Sequence[Path], out_dir: Path) -> dict[str, Any]:
    """The settings that name the images of a `BIDSLayout`: its root, its derivatives, and what it ignores.

    Folders in `derivatives` take the place of the layout's.
    """
    from bids import BIDSLayout

    if not isinstance(layout, BIDSLayout):
        raise InputError(f"bids_dir is a {type(layout).__name__}. Give a path, or a BIDSLayout.")
    derived = [] if derivatives else list(layout.derivatives.values())
    derived = [other for other in derived if derivative_roots([Path(other.root)], out_dir, depth=0)]
    return {
        "bids_dir": Path(layout.root),
        "derivatives": tuple(derivatives or (Path(other.root) for other in derived)),
        "ignore": tuple(pattern for other in (layout, *derived) for pattern in _left_out(other)),
    }
