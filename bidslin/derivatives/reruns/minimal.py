"""The files of a result made with `--outputs minimal`, and removing those that have served their purpose.

The record of such a result says under `Holds` in what detail it has each contrast. A result without
that field is whole, and nothing is ever removed from it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bidslin.dataset.entities import sidecar_of
from bidslin.derivatives.records import Record, load_record, save_record
from bidslin.images.checksums import file_state
from bidslin.tasks.task import Detail, Task

# The least detail at which a map is written. Any other, such as a run's tSNR, always is.
_LEAST_DETAIL = {
    **dict.fromkeys(
        ("effect", "variance", "psc", "pscTrain", "dof", "effects", "covariance"), Detail.EFFECTS
    ),
    **dict.fromkeys(("z", "F", "response", "responseError", "zThresholded"), Detail.TESTS),
    **dict.fromkeys(("t", "p", "partialRSquare", "pCorrected", "pVoxelFWE", "rSquare"), Detail.ALL),
}


def has_map(details: Mapping[str, int], contrast: str, stat: str) -> bool:
    """Whether a result with these details, by contrast, has this map. The empty name is the whole fit."""
    detail = details[contrast] if contrast else min(max(details.values(), default=0), Detail.EFFECTS)
    return detail >= _LEAST_DETAIL.get(stat, Detail.NOTHING)


def holds_enough(record: Record, task: Task) -> bool:
    """Whether a result of this task has all the maps that the task is to keep."""
    if not record.is_minimal:
        return True
    if task.minimal is None:
        return False
    return all(record["Holds"].get(name, 0) >= detail for name, detail in task.minimal.kept.items())


def has_surplus(record: Record, task: Task) -> bool:
    """Whether a result of this task has maps that were written only for the next node to read."""
    if not record.is_minimal or task.minimal is None:
        return False
    held = record["Holds"]
    return bool(record.leftovers) or any(held[name] > kept for name, kept in task.minimal.kept.items())


def _without_surplus(record: Record, kept: Mapping[str, Detail]) -> Record:
    """The record as it is to be, with the files that it no longer vouches for under `Removing`."""
    holds = {name: min(detail, kept[name]) for name, detail in record["Holds"].items()}
    removing = list(record.content.get("Removing", []))
    outputs = {}
    for contrast, output in record["Outputs"].items():
        maps = {}
        for stat, names in output["Maps"].items():
            if has_map(holds, contrast, stat):
                maps[stat] = names
            else:
                removing += [*names, *(str(sidecar_of(Path(name))) for name in names)]
        outputs[contrast] = output | {"Maps": maps}
    gone = set(removing)
    files = {name: size for name, size in record["Files"].items() if name not in gone}
    changes = {
        "Holds": holds,
        "Outputs": outputs,
        "Files": files,
        "Checksums": [value for name, value in zip(record["Files"], record["Checksums"]) if name in files],
        "State": file_state(*(record.out_dir / name for name in files)),
        "Removing": removing,
    }
    return replace(record, content={**record.content, **changes})


def _remove_surplus(record: Record, kept: Mapping[str, Detail]) -> None:
    """The record changes first, so that a kill leaves a sound result and a list of what is still to go."""
    smaller = _without_surplus(record, kept)
    save_record(smaller)
    for path in smaller.leftovers:
        path.unlink(missing_ok=True)
    save_record(replace(smaller, content={**smaller.content, "Removing": []}))


class Surplus:
    """Removes the surplus maps of `tasks`, once all of the `planned` tasks that read them have finished.

    The caller must hold the lanes of `tasks` for writing.
    """

    def __init__(self, out_dir: Path, tasks: Sequence[Task], planned: Sequence[Task]) -> None:
        self._out_dir = out_dir
        self._waiting = {task.key: task for task in tasks if task.minimal}
        self._readers: dict[str, dict[str, str]] = {}
        for reader in planned if self._waiting else ():
            for key, _, _ in reader.readings():
                self._readers.setdefault(key, {})[reader.key] = reader.fingerprint

    def _finished(self, key: str, fingerprint: str) -> Record | None:
        record = load_record(self._out_dir, key)
        return record if record and record["Complete"] and record["Fingerprint"] == fingerprint else None

    def remove(self) -> None:
        """Remove what can go by now."""
        for key, task in list(self._waiting.items()):
            record = self._finished(key, task.fingerprint)
            if record is None:
                continue
            if task.minimal and has_surplus(record, task):
                if not all(self._finished(*reader) for reader in self._readers.get(key, {}).items()):
                    continue
                if record.is_intact():
                    _remove_surplus(record, task.minimal.kept)
            del self._waiting[key]
