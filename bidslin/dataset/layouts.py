"""Taking a dataset as pybids has indexed it."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bidslin.dataset.root import BOLD_FILE, Root, derivative_roots
from bidslin.errors import InputError


def _not_indexed(layouts: Sequence[Any]) -> set[str]:
    """The names of the BOLD images that are in these layouts' folders, and in none of their indices."""
    present: set[str] = set()
    indexed: set[str] = set()
    for layout in layouts:
        # Strict validation drops every name of a derivative; that leaves nothing out on purpose.
        if paths := layout.get(scope="self", suffix="bold", return_type="filename"):
            indexed.update(Path(path).name for path in paths)
            present.update(file.path.name for file in Root(Path(layout.root)).index((), BOLD_FILE))
    return present - indexed


def _ignored(layout: Any, derived: Sequence[Any]) -> list[str]:
    """Patterns for `--ignore`: the subjects and the runs that a layout leaves out."""
    indexed = layout.get_subjects(scope="self")
    patterns = [
        f"sub-{label}" for label in Root(Path(layout.root)).subjects if indexed and label not in indexed
    ]
    if names := _not_indexed(derived or [layout]):
        starts = "|".join(re.escape(name.rpartition("_bold.")[0]) for name in sorted(names))
        # A raw run that is left out takes the images with it that were made from it.
        patterns.append(rf"//({starts})(_(hemi|space|cohort|res|den|desc)-[^_]+)*_bold\./")
    return patterns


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
        "ignore": tuple(_ignored(layout, derived)),
    }
