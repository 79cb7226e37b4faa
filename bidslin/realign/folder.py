"""Writing the dataset of realigned runs. What is replaced is set aside, and comes back if asked for."""

import glob
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from bidslin import __version__
from bidslin.derivatives.atomic import json_text, remove_partial, write_text
from bidslin.images.checksums import checksum
from bidslin.realign.records import GENERATOR, is_current, read_record, record_path
from bidslin.realign.tasks import Realignment, Reference

_SUPERSEDED = Path("logs", "superseded")


def _describe(root: Path) -> None:
    description = {
        "Name": "Realigned runs",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": GENERATOR, "Version": __version__}],
    }
    ignored = "logs\n*_xfm.*\n*_boldref.nii.gz\n*_timeseries.tsv\n"
    for name, text in (("dataset_description.json", json_text(description)), (".bidsignore", ignored)):
        if not (root / name).exists():
            write_text(root / name, text)


@contextmanager
def _locked(root: Path, key: str) -> Iterator[None]:
    """Jobs that would write the same result wait for each other, where the file system has locks."""
    path = root / "logs" / "locks" / key
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path)
    with suppress(NotImplementedError, OSError):
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _move(names: Sequence[Path], source: Path, target: Path) -> None:
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).replace(target / name)


def _recorded_files(root: Path, key: str) -> list[Path]:
    """A result's files and, last, its record. A damaged record cannot point outside the dataset."""
    names = [Path(name) for name in read_record(root, key).get("Files", {})]
    inside = [name for name in names if not name.is_absolute() and ".." not in name.parts]
    return [*inside, record_path(Path(), key)]


def _set_aside(root: Path, job: Reference | Realignment) -> None:
    """Move the earlier result, and any other file that is in the way, to a new folder."""
    names = dict.fromkeys([*job.files.values(), *_recorded_files(root, job.key)])
    if present := [name for name in names if (root / name).exists()]:
        (root / _SUPERSEDED).mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"{job.key}.", dir=root / _SUPERSEDED))
        folder.chmod(root.stat().st_mode)
        _move(present, root, folder)


def provide(root: Path, job: Reference | Realignment, write: Callable[[Mapping[str, Path]], None]) -> None:
    """Make the dataset hold a result. Only if it never did is `write` called, with the paths by kind."""
    fingerprint = job.fingerprint
    with _locked(root, job.key):
        if is_current(root, job.key, fingerprint):
            return
        _describe(root)
        _set_aside(root, job)
        for earlier in (root / _SUPERSEDED).glob(f"{glob.escape(job.key)}.*"):
            if is_current(earlier, job.key, fingerprint):
                _move(_recorded_files(earlier, job.key), earlier, root)
                return
        for name in job.files.values():
            remove_partial(root / name.parent, name.name)
        write({kind: root / name for kind, name in job.files.items()})
        # The record comes last, so that a result which was cut short never counts.
        checksums = {name.as_posix(): checksum(root / name) for name in job.files.values()}
        write_text(record_path(root, job.key), json_text({"Fingerprint": fingerprint, "Files": checksums}))
