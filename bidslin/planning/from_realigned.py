"""Planning a model with `--realign`: its fits if the runs are realigned, and else their realignment."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from bidslin.dataset.entities import covers
from bidslin.dataset.realigned import is_current, reference_of
from bidslin.dataset.runs.run import Run
from bidslin.errors import listing
from bidslin.model.loading import Model
from bidslin.notes import Notes
from bidslin.planning.as_run import add_call
from bidslin.planning.context import SharedInputs, exclusion
from bidslin.realign.planning import Realigner, Realignment
from bidslin.realign.stand_ins import can_rehearse, rehearse
from bidslin.settings import Settings
from bidslin.settings.analysis import analysis_named
from bidslin.tasks.plan import Plan


def _warn_of_masks(model: Model, jobs: Mapping[Run, Realignment], notes: Notes) -> None:
    own = model.spec.Nodes[0].own
    if not (own.Mask or own.Atlas):
        return
    if len({run.subject for run in jobs}) > 1:
        notes.warn(
            "one mask or atlas is laid over several subjects, though each is in a space of its own. "
            "Give each their own, by Options.Mask in a model file"
        )
    if not all(job.reference.t1w for job in jobs.values()):
        notes.warn("without a T1w image, a mask or atlas must be drawn on the reference run")


def _warn_of_split_group(jobs: Mapping[Run, Realignment], notes: Notes) -> None:
    """A group pools only results of one space, and subjects without a T1w image are not in space T1w."""
    without = sorted({f"sub-{run.subject}" for run, job in jobs.items() if not job.reference.t1w})
    if without and any(job.reference.t1w for job in jobs.values()):
        notes.warn(
            f"there is no T1w image of {listing(without)}, so the group is split in two: results named "
            "space-T1w hold only the other subjects. For one group, give every subject a T1w image, or none"
        )


def _warn_of_new_references(root: Path, due: Mapping[Run, Realignment], notes: Notes) -> None:
    """Warn of the realigned runs that are replaced because their subject gets another reference."""
    for run, job in due.items():
        old, new = reference_of(root, job.key), job.reference.bold.name
        if old in (None, new):
            continue
        notes.about(run.name, run.subject).warn(
            f"the reference changes from {old} to {new}. The runs that were realigned to the old one move to "
            f"{root / 'logs' / 'superseded'}, so other analyses' results in OUT_DIR no longer match the "
            "realigned runs there. To keep both, give calls that differ in --localizer-task or --ignore "
            "their own OUT_DIR; repeating the earlier call brings its runs back"
        )


def plan_realigned(
    plan: Plan,
    study: SharedInputs,
    model: Model,
    settings: Settings,
    notes: Notes,
    realigner: Realigner,
    runs: Sequence[Run],
    localizer: str | None,
) -> None:
    """Add to `plan` the model's tasks on these raw runs, or the realignments that must come first."""
    own = model.spec.Nodes[0].own
    excluded = [exclusion(pattern) for pattern in own.Exclude]
    # Excluded runs stay as they are: nothing reads them.
    kept = [run for run in runs if not any(covers(entities, run.entities) for entities in excluded)]
    jobs = realigner.jobs_for(kept, localizer, own.DummyScans, notes)
    _warn_of_masks(model, jobs, notes)
    # An analysis that pools its subjects itself does so whatever their space.
    if settings.level == "dataset" and not analysis_named(own.Analysis).pooling:
        _warn_of_split_group(jobs, notes)
    root = realigner.root.path
    due = {run: job for run, job in jobs.items() if not is_current(root, job.key, job.fingerprint)}
    if not due:
        realigned = [realigner.realigned(run, jobs[run]) if run in jobs else run for run in runs]
        add_call(plan, study, model, settings, notes, runs=realigned)
        return
    name = model.spec.Name
    if can_rehearse(model):
        rehearsal = rehearse(study, model, settings.level, runs, jobs, realigner.root)
        if not rehearsal.tasks:
            notes.add(*(note for note in rehearsal.notes[name] if note.kind == "skipped"))
            due = {}
    _warn_of_new_references(root, due, notes)
    plan.realignments = list(dict.fromkeys([*plan.realignments, *due.values()]))
    plan.notes[name] = notes.all()
