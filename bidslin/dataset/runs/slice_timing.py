"""Whether a run was slice-time corrected, where its sidecars do not say.

Before 20.2.4, fMRIPrep corrected every run that had SliceTiming with AFNI's 3dTshift, whose default
reference is the mean slice time, and wrote neither SliceTimingCorrected nor StartTime.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bidslin import limits
from bidslin.dataset.entities import ACQUISITION, Entities, key_of
from bidslin.dataset.root import Root
from bidslin.dataset.runs.timing import Metadata, slice_times
from bidslin.dataset.text import read_text
from bidslin.errors import InputError
from bidslin.notes import Notes

_FIRST_TO_SAY = (20, 2, 4)


def _text(path: Path) -> str:
    """A log's text with plain spaces; empty if it cannot be read."""
    with suppress(InputError, OSError):
        if path.is_file():
            return " ".join(read_text(path, limits.JSON_BYTES)[0].split())
    return ""


def _in_reports(root: Root, entities: Entities) -> bool | None:
    """Whether fMRIPrep's report on the run says that it was corrected; failing that, on all the subject's."""
    keys = [key for key in ACQUISITION if key not in ("echo", "part")]
    of_run = []
    for folder in root.folders(entities, "func")[1:-1]:
        for file in root.files(folder / "figures", "bold"):
            if file.extension == ".html" and key_of(file.entities, keys) == key_of(entities, keys):
                of_run.append(file.path)
    for paths in (of_run, [root.path / f"sub-{entities['sub']}.html"]):
        text = " ".join(map(_text, paths))
        answers = set(re.findall(r"Slice timing correction: (Applied|Not applied|Skipped|n/a)", text))
        if len(answers) == 1:
            return answers == {"Applied"}
    return None


def _in_logs(root: Root, subject: str) -> tuple[bool, str] | None:
    """Whether fMRIPrep corrected the runs that have SliceTiming, and the log that says so."""
    # The folders are named by date, so the last is that of the latest call.
    for path in sorted(root.path.glob(f"sub-{subject}/log/*/fmriprep.toml"), reverse=True):
        if ignored := re.search(r"\bignore = \[(.*?)\]", _text(path)):
            return "slicetiming" not in ignored[1], "fmriprep.toml"
    for extension in ("md", "html", "tex"):
        text = _text(root.path / "logs" / f"CITATION.{extension}")
        if "BOLD" in text:
            return "slice-time corrected" in text, f"logs/CITATION.{extension}"
    return None


def unstated_start(
    pipelines: Sequence[Root],
    entities: Entities,
    metadata: Metadata,
    repetition_time: float,
    has_raw: bool,
    notes: Notes,
) -> tuple[float, str] | None:
    """The start time of a preprocessed run whose sidecars give none, and its source. None stands for 0.

    `pipelines` are the datasets that the image passed through; `has_raw` is whether its raw sidecar was read.
    """
    slices = slice_times(metadata, repetition_time)
    unknown = (
        "no sidecar says whether the images were slice-time corrected: took a start time of 0 s. "
        "Add SliceTimingCorrected and StartTime to the sidecars, or give --start-time"
    )
    root = next((pipeline for pipeline in pipelines if pipeline.fmriprep_version is not None), None)
    if root is None:
        notes.warn(unknown)
        return None
    version = root.fmriprep_version or ""
    numbered = tuple(int(part) for part in re.findall(r"\d+", version)[:3])
    program = f"fMRIPrep {version}".strip()
    is_old = numbered < _FIRST_TO_SAY
    logged = None
    if (reported := _in_reports(root, entities)) is not None:
        logged = reported, "report"
    elif slices is not None or not has_raw:
        logged = _in_logs(root, entities["sub"])
        # The options allow correction, but only the boilerplate shows that any run had SliceTiming.
        if slices is None and logged == (True, "fmriprep.toml"):
            logged = None
    if logged and not logged[0]:
        notes.tell(f"not slice-time corrected, according to fMRIPrep's {logged[1]}: the start time is 0 s")
        return None
    if not logged and (slices is None or not is_old):
        if slices is not None or (numbered and is_old and not has_raw):
            notes.warn(unknown)
        return None
    if slices is None:
        start, source = repetition_time / 2, "half the TR"
    elif is_old:
        start, source = float(slices.mean()), "the mean of SliceTiming"
    else:
        start, source = float(slices.min() + slices.max()) / 2, "the middle of SliceTiming"
    if logged:
        notes.warn(
            f"{program} corrected slice timing, according to its {logged[1]}, but gives no StartTime: "
            f"took {start:g} s, {source}; --start-time overrides"
        )
    else:
        notes.warn(
            f"{program} corrects slice timing by default, but gives no StartTime: took {start:g} s, "
            f"{source}. If it ran with --ignore slicetiming, give --start-time 0"
        )
    return start, f"{source}, for {program}"
