"""Reading the dataset of realigned runs that bidslin keeps in OUT_DIR."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bidslin.dataset.tables.confounds import MOTION
from bidslin.dataset.text import read_json
from bidslin.derivatives.atomic import read_saved_json
from bidslin.derivatives.records import Record
from bidslin.errors import InputError
from bidslin.images.checksums import checksum

FOLDER = Path("derivatives", "realigned")
GENERATOR = "bidslin-realign"
CONFOUND_COLUMNS = (*MOTION, "framewise_displacement", "dvars", "std_dvars", "global_signal")


def record_path(root: Path, key: str) -> Path:
    """The file that lists a result's fingerprint, and its files with their checksums."""
    return root / "logs" / "records" / f"{key}.json"


def read_record(root: Path, key: str) -> dict[str, Any]:
    """A result's record; empty if it is absent or damaged."""
    with suppress(InputError):
        record = read_json(record_path(root, key))
        if isinstance(record.get("Files"), dict):
            return record
    return {}


def is_current(root: Path, key: str, fingerprint: str) -> bool:
    """Whether the dataset holds this very result, with every file as it was written."""
    record = read_record(root, key)
    if record.get("Fingerprint") != fingerprint:
        return False
    try:
        return all(checksum(root / name) == written for name, written in record["Files"].items())
    except InputError:
        return False


def reference_of(root: Path, key: str) -> str | None:
    """The name of the image that the stored run was realigned to, if there is one and its sidecar tells."""
    for name in read_record(root, key).get("Files", {}):
        if name.endswith("_bold.json"):
            with suppress(InputError, KeyError, TypeError):
                return str(read_json(root / name)["Realignment"]["Reference"])
    return None


def realigned_sidecars(records: Sequence[Record]) -> dict[str, dict[str, Any]]:
    """The sidecars of the realigned images that these results were fitted to, by the images' names."""
    sidecars = {}
    for record in records:
        for image in record["Images"]:
            # OUT_DIR may have been moved since.
            _, is_realigned, within = str(image).rpartition(f"/{FOLDER.as_posix()}/")
            if not is_realigned:
                continue
            sidecar = read_saved_json(record.out_dir / FOLDER / f"{within.removesuffix('.nii.gz')}.json")
            if sidecar and "Realignment" in sidecar:
                sidecars[Path(within).name] = sidecar
    return sidecars
