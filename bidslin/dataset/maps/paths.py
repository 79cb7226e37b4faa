"""The subject, session, task and run that a path names, where files do not have BIDS names."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

NO_SUBJECT = "its path names no subject, as sub-01 would, so it was not read"
_START = r"(?<![A-Za-z0-9])"
_BIDS = re.compile(_START + r"(sub|ses|task|acq|dir|run|space)-([A-Za-z0-9]+)")
# A number may run straight into the next word, as in sub01run2.
_NUMBERED = {
    "sub": re.compile(_START + r"(?:subject|subj|sub|participant)[-_]?(\d+[a-z]?(?![a-z])|\d+)", re.I),
    "ses": re.compile(r"(?<![A-Za-z])(?:session|sess|ses)[-_]?(\d+)", re.I),
    "run": re.compile(r"(?<![A-Za-z])run[-_]?(\d+)", re.I),
}
_BARE_SUBJECT = re.compile(r"(?!run|ses|lev|con|l\d$)([A-Za-z]{0,3}\d+)(\.g?feat)?", re.I)


def folders_in(folder: Path, out_dir: Path) -> Iterator[tuple[Path, list[str], list[str]]]:
    """Walk a folder in order, without hidden folders and OUT_DIR."""
    for top, folders, names in os.walk(folder, followlinks=True):
        folders[:] = sorted(name for name in folders if name[0] != "." and Path(top, name) != out_dir)
        yield Path(top), folders, sorted(names)


def entities_in(text: str) -> dict[str, str]:
    """The entities that a path spells, as `sub-01` or as `subject01`. The last of each counts."""
    entities = {}
    for part in re.split(r"[/\\]", text):
        for key, pattern in _NUMBERED.items():
            if match := pattern.search(part):
                entities[key] = match[1]
        entities |= dict(_BIDS.findall(part))
    return entities


def entities_below(path: Path, folder: Path) -> dict[str, str]:
    """The entities of a path within the `folder` that was searched."""
    below = path.relative_to(folder)
    entities = entities_in(str(folder.name / below))
    if "sub" in entities:
        return entities
    if below.parts and (match := _BARE_SUBJECT.fullmatch(below.parts[0])):
        return {"sub": match[1], **entities}
    # The folder may itself lie within one subject's.
    for part in reversed(folder.parts):
        if match := re.fullmatch(r"sub-([A-Za-z0-9]+)", part):
            return {"sub": match[1], **entities}
    return entities
