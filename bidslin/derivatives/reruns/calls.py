"""The calls that OUT_DIR remembers: the one behind each result, and the latest, to be continued."""

import hashlib
import json
import os
import shutil
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from bidslin.dataset.entities import GEOMETRY, label, parse_entities
from bidslin.derivatives import names
from bidslin.derivatives.atomic import json_text, read_saved_json, write_text
from bidslin.derivatives.records import Record
from bidslin.model.loading import first_node_of
from bidslin.settings.analysis import DEFAULT_ANALYSIS
from bidslin.settings.saved import chosen_options
from bidslin.tasks.call import Call

# Seconds by which copying a folder may have changed the order of its files' times.
_CLOCK_SLACK = 2


@dataclass(frozen=True)
class SavedCall:
    """A remembered call, and the file that its model was written to, relative to OUT_DIR."""

    call: Call
    model_file: Path


def _read_call(path: Path) -> Call | None:
    try:
        call = Call(**(read_saved_json(path) or {}))
    except TypeError:
        return None
    return call if call.id == path.stem else None


def write_call(folder: Path, call: Call) -> None:
    """Save a call among the logs of `folder`, under its id."""
    write_text(folder / names.CALLS / f"{call.id}.json", json.dumps(asdict(call), indent=2) + "\n")


def save_as_latest(out_dir: Path, call: Call, model_file: Path) -> None:
    """Mark a call as the latest of its model on its data, replacing that one and no other."""
    same_data = json.dumps(
        [call.tasks, call.geometry, call.analysis, call.is_group, call.group_name], sort_keys=True
    )
    name = f"model-{label(call.name)[:100]}_{hashlib.sha256(same_data.encode()).hexdigest()[:8]}.json"
    content = {"Call": call.id, "ModelFile": model_file, "Time": time.time()}
    write_text(out_dir / names.LATEST_CALLS / name, json_text(content))


def latest_calls(out_dir: Path) -> list[SavedCall]:
    """The latest call of each model on each selection of data, the newest first."""
    timed_calls = []
    for path in (out_dir / names.LATEST_CALLS).glob("*.json"):
        content = read_saved_json(path) or {}
        call = _read_call(out_dir / names.CALLS / f"{content.get('Call')}.json")
        if call and isinstance(content.get("Time"), float):
            timed_calls.append((content["Time"], SavedCall(call, Path(str(content.get("ModelFile"))))))
    timed_calls.sort(key=lambda timed: timed[0], reverse=True)
    latest = [saved for _, saved in timed_calls] + list(_latest_of_format_1(out_dir))
    return latest or list(_of_model_files(out_dir))


def _of_model_files(out_dir: Path) -> Iterator[SavedCall]:
    """Where the logs are lost or damaged, the saved models themselves are continued."""
    if not any(out_dir.glob("node-*")):
        return
    for path in sorted(out_dir.glob("model-*_smdl.json")):
        model = read_saved_json(path) or {}
        if "_group-" not in path.name and {"Name", "Nodes"} <= model.keys():
            call = _of_saved_model(model, options={"model": str(path)}, bids_dir=str(out_dir))
            yield SavedCall(call, Path(path.name))


def _of_saved_model(model: dict[str, Any], options: dict[str, Any], bids_dir: str) -> Call:
    selected = dict[str, Any](model.get("Input", {}))
    if options.pop("participant_label", None):
        selected.pop("subject", None)
    software = first_node_of(model)["Model"].get("Software", {}).get("bidslin", {})
    return Call(
        model=model,
        options=options,
        bids_dir=bids_dir,
        source=model | {"Input": selected} if "model" in options else None,
        tasks=selected.get("task", []),
        geometry={key: values[0] for key, values in selected.items() if key in GEOMETRY and values[0]},
        analysis=software.get("Analysis", DEFAULT_ANALYSIS),
    )


def call_of(record: Record) -> Call | None:
    """The call that made a result, or None if it was lost."""
    if record["FormatVersion"] == 1:
        folder = _format_1_folder(record.out_dir)
        return _call_of_format_1(folder, folder / names.log(record.scope, "settings.json", record["Model"]))
    return _read_call(record.out_dir / names.CALLS / f"{record['Call']}.json")


def wrote_model(out_dir: Path, path: Path) -> bool:
    """Whether this file holds a model just as bidslin saved it."""
    content = read_saved_json(path)
    if content is None:
        return False
    format_1 = _format_1_folder(out_dir)
    if content == read_saved_json(format_1 / path.name):
        # Format 1 kept no copy to compare with, but it wrote its logs after its model.
        changed = (format_1 / path.name).stat().st_mtime
        if any(changed < log.stat().st_mtime + _CLOCK_SLACK for log in _format_1_settings(format_1, path)):
            return True
    calls = map(_read_call, (out_dir / names.CALLS).glob("*.json"))
    return any(call is not None and call.model == content for call in calls)


# Format 1 has no calls. They are pieced together from its saved models and its logs of settings.


def _format_1_folder(out_dir: Path) -> Path:
    """OUT_DIR itself, until it is upgraded."""
    description = read_saved_json(out_dir / names.DESCRIPTION) or {}
    is_waiting = description.get("FormatVersion") == 1 and not (out_dir / names.FORMAT_1).exists()
    return out_dir if is_waiting else out_dir / names.FORMAT_1


def _format_1_settings(folder: Path, model_file: Path) -> list[Path]:
    model = model_file.name.removesuffix("_smdl.json")
    return list((folder / names.LOGS).glob(f"*_{model}_settings.json"))


def keep_format_1_calls(out_dir: Path) -> None:
    """Copy the models and settings of format 1 to where later calls will not overwrite them."""
    if _format_1_folder(out_dir) != out_dir:
        return
    copy = out_dir / names.FORMAT_1.with_suffix(f".{os.getpid()}")
    (copy / names.LOGS).mkdir(parents=True, exist_ok=True)
    for model_file in out_dir.glob("model-*_smdl.json"):
        logs = _format_1_settings(out_dir, model_file)
        if not logs:
            continue
        for path in [model_file, *logs]:
            shutil.copy2(path, copy / path.relative_to(out_dir))
    copy.rename(out_dir / names.FORMAT_1)


def _call_of_format_1(folder: Path, log: Path) -> Call | None:
    settings = read_saved_json(log)
    model = read_saved_json(folder / names.model(parse_entities(log.name)["model"]))
    if not settings or not model:
        return None
    return _of_saved_model(model, chosen_options(settings), settings["bids_dir"])


def _latest_of_format_1(out_dir: Path) -> Iterator[SavedCall]:
    folder = _format_1_folder(out_dir)
    latest = []
    for model_file in folder.glob("model-*_smdl.json"):
        if logs := _format_1_settings(folder, model_file):
            latest.append(max((log.stat().st_mtime, log, model_file.name) for log in logs))
    for _, log, name in sorted(latest, reverse=True):
        if call := _call_of_format_1(folder, log):
            yield SavedCall(call, Path(name))
