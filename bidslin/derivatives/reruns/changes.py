"""What a call changes in OUT_DIR, in words."""

from pathlib import Path

from bidslin.derivatives import names
from bidslin.derivatives.ownership import model_path, report_path
from bidslin.derivatives.records import Record
from bidslin.derivatives.reruns.calls import call_of
from bidslin.derivatives.reruns.freshness import Audit
from bidslin.derivatives.reruns.superseded import size_of
from bidslin.errors import listing
from bidslin.settings.saved import KEEPING, OF_THE_GROUP, differences
from bidslin.tasks.call import Call
from bidslin.tasks.plan import Plan


def size_in_words(size: float) -> str:
    """A number of bytes in the unit that suits it, such as "1.5 MB"."""
    for unit in ("bytes", "kB", "MB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} GB"


def _differing_options(record: Record, before: Call, now: Call) -> list[str]:
    """Phrases on how two calls differ, in the options that can matter to this result."""
    ignored = {"task", "space", "res", *KEEPING}
    if record.subject:
        ignored.add("participant_label")
    if record["Level"] == "run" and record["Kind"] == "fit":
        ignored.update(set(OF_THE_GROUP) - {"atlas", "seed"})
    kept = [
        {name: value for name, value in call.options.items() if name not in ignored} for call in (before, now)
    ]
    # A model file holds what the options said before, or the other way round.
    if bool(before.source) != bool(now.source):
        return [f"the model now comes from {now.options.get('model', 'the options')}"]
    phrases = differences(*kept)
    if before.source and now.source and before.source != now.source:
        phrases.append("the model file has changed")
    elif not phrases and before.run_contrasts != now.run_contrasts:
        phrases.append("the study now has other conditions, and so other default contrasts")
    elif not phrases and len(before.model["Nodes"]) != len(now.model["Nodes"]):
        phrases.append("the model has other nodes")
    return phrases


def _reasons(plan: Plan, audit: Audit) -> list[str]:
    """Why the leaving results are no longer current."""
    tasks = {task.key: task for task in plan.tasks}
    calls = {call.id: call for call in plan.calls}
    reasons: list[str] = []
    compared = set()
    for record in audit.leaving:
        task = tasks.get(record["Key"])
        if task and task.fingerprint == record["Fingerprint"]:
            if not record.has_names_of(task):
                reasons.append("a level, a column or a mask that they name has been renamed")
            elif not (record.is_minimal and record.is_intact()):
                reasons.append("files were damaged, edited or missing")
            elif task.minimal:
                reasons.append("--outputs minimal did not keep maps that are now needed")
            else:
                reasons.append("they were made with --outputs minimal, and are now wanted in full")
            continue
        case = (record.content.get("Call"), record["Model"], record["Level"], record["Kind"])
        if task is None or case in compared:
            continue
        compared.add(case)
        if before := call_of(record):
            reasons += _differing_options(record, before, calls[task.call])
        if record["FormatVersion"] == 1:
            reasons.append("an earlier release made them")
    if audit.leaving and not reasons:
        record = audit.leaving[0]
        if before := call_of(record):
            now = next((call for call in plan.calls if call.name == before.name), plan.calls[0])
            reasons += _differing_options(record, before, now)
    return list(dict.fromkeys(reasons)) or ["no option differs, but the input files or bidslin's method do"]


def describe_changes(out_dir: Path, plan: Plan, audit: Audit, archive: Path | None) -> list[str]:
    """Lines for the console, made before anything moves. Without `archive` they say what would happen."""
    lines = []
    if audit.leaving:
        size = size_in_words(size_of(out_dir, audit.leaving))
        verb = "are moved" if archive else "would be moved"
        place = archive or f"a new folder in {out_dir / names.SUPERSEDED}"
        lines.append(
            f"warning: {len(audit.leaving)} earlier result(s) are no longer current: "
            f"{'; '.join(_reasons(plan, audit))}. They {verb} to {place} ({size})."
        )
        planned = {task.fingerprint for task in plan.tasks}
        if any(
            record["FormatVersion"] > 1 and record["Fingerprint"] not in planned for record in audit.leaving
        ):
            lines[-1] += " Asking for the same data and options again brings them back."
    if audit.returning:
        folders = listing(dict.fromkeys(record.out_dir for record in audit.returning), 3)
        lines.append(
            f"{len(audit.returning)} result(s) {'come' if archive else 'would come'} back from {folders}."
        )
    if audit.surplus:
        verb = "lose" if archive else "would lose"
        lines.append(
            f"--outputs minimal: {len(audit.surplus)} result(s) {verb} the maps that only the next node "
            "reads, once that has finished."
        )
    usual = {out_dir / names.report(scope): report_path(out_dir, scope) for scope in plan.scopes}
    for call in plan.calls:
        usual[out_dir / names.model(call.name, call.group_name)] = model_path(out_dir, call)
    renamed = [f"{path.name} (its own is {used.name})" for path, used in usual.items() if used != path]
    if renamed:
        lines.append(f"warning: bidslin leaves alone what it did not write: {listing(renamed, 4)}")
    return lines
