"""Every output name. BIDS has not settled names for statistical maps; these follow FitLins and nilearn."""

from collections.abc import Sequence
from pathlib import Path

from bidslin.dataset.entities import GEOMETRY, Entities, label, parse_entities, stem
from bidslin.dataset.labels import LONGEST_STEM, short_label
from bidslin.errors import Problems
from bidslin.scopes import scope_of
from bidslin.settings.analysis import analysis_named
from bidslin.tasks.task import Task

DESCRIPTION = Path("dataset_description.json")
LOGS = Path("logs")
SUPERSEDED = LOGS / "superseded"
RECORDS = LOGS / "records"
CALLS = LOGS / "calls"
LATEST_CALLS = CALLS / "latest"
FORMAT_1 = CALLS / "format-1"
CHECKSUMS = LOGS / "checksums"
LOCKS = LOGS / "locks"
REPORTS_LOCK = LOGS / "reports-lock"
FIGURES = Path("figures")
IGNORED = ("node-*", "*_smdl.json", "*.html", "logs", "figures")


def _group_part(group_name: str) -> str:
    return f"_group-{group_name}" if group_name else ""


def output(task: Task, contrast: str, suffix: str, extension: str, extra: Entities | None = None) -> Path:
    """The path of a map or table, relative to OUT_DIR.

    Files of a whole fit carry the analysis, so that analyses can share a folder.
    """
    entities = dict(task.entities) | dict(extra or {})
    if contrast:
        entities["contrast"] = label(contrast)
        if len(stem(dict(task.entities) | {"contrast": label(contrast)})) > LONGEST_STEM:
            entities["contrast"] = short_label(contrast)
    elif analysis_named(task.analysis).labels_files:
        entities.setdefault("desc", task.analysis)
    folder = Path(f"node-{label(task.node)}{_group_part(task.group_name)}")
    if "sub" in entities:
        folder /= f"sub-{entities['sub']}"
        if "ses" in entities:
            folder /= f"ses-{entities['ses']}"
    name = "_".join(part for part in (stem(entities), suffix) if part)
    return folder / f"{name}{extension}"


def data_label(entities: Entities) -> str:
    """The task, space and regions of a result, by which analyses lie side by side under one model's name."""
    return stem({key: value for key, value in entities.items() if key in ("task", *GEOMETRY)})


def scope_of_key(key: str) -> str:
    """The subject or group that a `Task.key` belongs to."""
    entities, _, group_name = key.partition("@")
    return scope_of(parse_entities(entities).get("sub"), group_name)


def record(key: str) -> Path:
    """The path of a task's record, relative to OUT_DIR."""
    return RECORDS / scope_of_key(key) / f"{key}.json"


def model(name: str, group_name: str = "") -> Path:
    """The usual name of a saved model."""
    return Path(f"model-{label(name)}{_group_part(group_name)}_smdl.json")


def report(scope: str) -> Path:
    """The usual name of a scope's report."""
    return Path(f"{scope}.html")


def figure(scope: str, name: str) -> str:
    """The usual file name of one of a report's figures."""
    return f"{scope}_{name}.png"


def log(scope: str, suffix: str, model_name: str = "") -> Path:
    """The path of a scope's log, relative to OUT_DIR.

    Each subject has its own, so that jobs for different subjects never write the same file.
    """
    if model_name:
        return LOGS / f"{scope}_model-{label(model_name)}_{suffix}"
    return LOGS / f"{scope}_{suffix}"


def notes(out_dir: Path, scope: str) -> list[Path]:
    """A scope's tables of notes, one for each model."""
    return sorted((out_dir / LOGS).glob(log(scope, "model-*_notes.tsv").name))


def check_names(tasks: Sequence[Task]) -> None:
    """No two results may get one name, even where the file system ignores letter case."""
    problems = Problems()
    taken: dict[str, tuple[str, str]] = {}
    for task in tasks:
        if task.kind != "fit":
            continue
        contrasts = [contrast.name for contrast in getattr(task, "contrasts", ())]
        for contrast in ["", *contrasts]:
            path = output(task, contrast, "" if contrast else "design", "")
            if len(path.name) > LONGEST_STEM:
                problems.add(
                    f"node '{task.node}': the entities of {path.name} make file names too long. "
                    "Shorten their labels."
                )
            folded = str(path).casefold()
            if folded not in taken:
                taken[folded] = (task.node, contrast)
                continue
            other_node, other_contrast = taken[folded]
            which, where = f"two fits of nodes '{other_node}' and '{task.node}'", path.name
            if contrast:
                which, where = f"contrasts '{other_contrast}' and '{contrast}'", f"contrast-{label(contrast)}"
            problems.add(
                f"node '{task.node}': {which} would both be written as {where}. "
                "Give them other names, as with --contrast."
            )
    problems.check()
