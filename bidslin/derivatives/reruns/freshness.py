"""Which results in OUT_DIR are current, which have to make way, and which can come back."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bidslin.dataset.entities import GEOMETRY, Entities, key_of
from bidslin.derivatives import names
from bidslin.derivatives.atomic import remove_partial
from bidslin.derivatives.records import Record, load_record, read_records, recorded_groups
from bidslin.derivatives.reruns.minimal import has_surplus, holds_enough
from bidslin.derivatives.reruns.superseded import find_superseded, remove
from bidslin.scopes import scope_of
from bidslin.settings import LEVELS
from bidslin.tasks.plan import Plan
from bidslin.tasks.task import Preprocessing, Task

# A scope, a task and a space. Results in different lanes never replace each other.
Lane = tuple[str | None, ...]


def lane_of(scope: str, entities: Entities) -> Lane:
    """The lane of a result: its scope, task and space."""
    return (scope, *key_of(entities, ("task", *GEOMETRY)))


@dataclass(frozen=True)
class Audit:
    """How the results in OUT_DIR stand to a plan.

    `due` tasks have to be computed, and `returning` results can come back from logs/superseded.
    `leaving` results are replaced, or no longer hold; they run from low levels to high. `current` ones stay.
    The results of the tasks in `surplus` have, or will have, maps that `--outputs minimal` removes.
    """

    due: list[Task]
    returning: list[Record]
    leaving: list[Record]
    current: list[Record]
    surplus: list[Task]

    @property
    def changed_lanes(self) -> set[Lane]:
        """The lanes in which anything is to be written or moved."""
        lanes = {lane_of(task.scope, task.entities) for task in self.due + self.surplus}
        return lanes | {lane_of(record.scope, record["Entities"]) for record in self.returning + self.leaving}


def is_current(record: Record | None, task: Task) -> bool:
    """Whether the record is of this very task, and has the maps that it keeps, undamaged."""
    if record is None or record["Fingerprint"] != task.fingerprint:
        return False
    return holds_enough(record, task) and record.is_intact() and record.has_names_of(task)


def is_done(out_dir: Path, task: Task) -> bool:
    """Whether the output folder holds this very task's result."""
    if isinstance(task, Preprocessing):
        return task.is_in(out_dir)
    return is_current(load_record(out_dir, task.key), task)


def _keeping_more(wanted: Mapping[str, Task], due: Sequence[Task]) -> dict[str, Task]:
    """Those of the `wanted` tasks of which the `due` ones read more than is kept, asking for that too."""
    raised: dict[str, Task] = {}
    for task in due:
        for key, name, detail in task.readings():
            source = raised.get(key) or wanted.get(key)
            if source and source.minimal and source.minimal.kept[name] < detail:
                minimal = replace(source.minimal, kept={**source.minimal.kept, name: detail})
                raised[key] = replace(source, minimal=minimal)
    return raised


def _stale_and_returning(
    out_dir: Path, planned: Mapping[str, Task], records: Mapping[str, Record]
) -> tuple[set[str], dict[str, Record]]:
    """The keys of the tasks whose stored results will not do, and the superseded results that will.

    A minimal result that lacks maps which a due task reads is due itself, and so on down.
    """
    stale: set[str] = set()
    returning: dict[str, Record] = {}
    wanted = dict(planned)
    unchecked = dict(planned)
    while unchecked:
        lacking = [task for key, task in unchecked.items() if not is_current(records.get(key), task)]
        for task in lacking:
            stale.add(task.key)
            returning.pop(task.key, None)
        returning |= find_superseded(out_dir, lacking)
        unchecked = _keeping_more(wanted, [task for task in lacking if task.key not in returning])
        wanted |= unchecked
    return stale, returning


def _with_surplus(planned: Mapping[str, Task], staying: Mapping[str, Record]) -> list[Task]:
    """The tasks whose results have or will have surplus maps, unless another model's report shows those."""
    shown = set()
    for key, record in staying.items():
        if key not in planned and record["Kind"] == "inference":
            shown.update(record["Needs"])
    tasks = []
    for key, task in planned.items():
        if task.minimal is None or key in shown:
            continue
        if has_surplus(staying[key], task) if key in staying else task.minimal.written != task.minimal.kept:
            tasks.append(task)
    return tasks


def _dropped_by_plan(record: Record, plan: Plan, planned: Mapping[str, Task], level: str) -> bool:
    """Whether the same model, on the same inputs, no longer makes this result."""
    models = [call.model for call in plan.calls if call.name == record["Model"]]
    if not models or LEVELS.index(record["Level"]) > LEVELS.index(level):
        return False
    if images := [Path(name) for name in record["Images"]]:
        gone = [path for path in images if path.parent.parent.exists() and not os.path.lexists(path)]
        return bool(gone) or any(path.name in plan.seen for path in images)
    if record["Level"] == "session":
        has_sessions = any(node["Level"] == "Session" for node in models[0]["Nodes"])
        return has_sessions and any(key in planned for key in record["Needs"])
    return record.subject is None or any(key in planned for key in record["Needs"])


def _resting_on_changes(
    others: Sequence[Record], outdated: set[str], planned: Mapping[str, Task]
) -> set[str]:
    """The keys of `outdated`, and of all that is built on those or on results that the plan changes."""

    def rests_on_changes(record: Record) -> bool:
        for key, wanted in record["Needs"].items():
            if key in outdated:
                return True
            if key in planned and not wanted.items() <= planned[key].fingerprints().items():
                return True
        return False

    while True:
        remaining = [record for record in others if record["Key"] not in outdated]
        more = {record["Key"] for record in remaining if rests_on_changes(record)}
        if not more:
            return outdated
        outdated = outdated | more


def audit(out_dir: Path, plan: Plan, level: str) -> Audit:
    """Compare the results in OUT_DIR with a plan, changing nothing.

    Only the planned subjects' records and the groups' are read, so other jobs' work is never touched.
    """
    planned = {task.key: task for task in plan.tasks}
    scopes = dict.fromkeys([*map(scope_of, plan.subjects), *recorded_groups(out_dir)])
    records = {record["Key"]: record for scope in scopes for record in read_records(out_dir, scope)}
    stale, returning = _stale_and_returning(out_dir, planned, records)

    lanes = {(task.analysis, lane_of(task.scope, task.entities)) for task in plan.tasks}
    others = [record for key, record in records.items() if key not in planned]
    dropped = set()
    for record in others:
        in_planned_lane = (record["Analysis"], lane_of(record.scope, record["Entities"])) in lanes
        if in_planned_lane and _dropped_by_plan(record, plan, planned, level):
            dropped.add(record["Key"])
    going = _resting_on_changes(others, dropped, planned) | stale
    leaving = [record for key, record in records.items() if key in going and record["Complete"]]
    staying = {key: record for key, record in records.items() if key not in going} | returning
    return Audit(
        due=[task for task in plan.tasks if task.key in stale and task.key not in returning],
        returning=list(returning.values()),
        leaving=sorted(leaving, key=lambda record: (LEVELS.index(record["Level"]), record["Kind"])),
        current=[records[key] for key in planned if key not in going],
        surplus=_with_surplus(planned, staying),
    )


def clear_unfinished(out_dir: Path, scopes: Sequence[str], lanes: set[Lane]) -> None:
    """Remove what a failed or killed call left half written. The caller must hold these lanes."""
    for scope in scopes:
        for record in read_records(out_dir, scope):
            if not record["Complete"] and lane_of(scope, record["Entities"]) in lanes:
                remove(record)


def clear_partial_records(out_dir: Path, tasks: Sequence[Task]) -> None:
    """Remove what stopped workers left of these tasks' own records, which no record lists."""
    for task in tasks:
        path = out_dir / names.record(task.key)
        remove_partial(path.parent, path.name)


def recheck_inputs(out_dir: Path, failed: Sequence[Task]) -> list[str]:
    """Read every byte that the `failed` tasks needed, since a disk can damage a file without a trace.

    Gives the keys of the damaged results, which the next call then makes again.
    """
    damaged = []
    for key in dict.fromkeys(key for task in failed for key in task.needs):
        record = load_record(out_dir, key)
        if record and record["Complete"] and not record.matches_checksums():
            record.forget_state()
            damaged.append(key)
    return damaged
