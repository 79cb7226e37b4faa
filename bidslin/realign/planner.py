"""Planning with `--realign`: the fits if the runs are realigned, and else their realignment."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bidslin.dataset.entities import File, natural, parse, stem
from bidslin.dataset.root import Root
from bidslin.dataset.runs.run import Run
from bidslin.dataset.sources import BidsStudy
from bidslin.dataset.study import Study, is_excluded
from bidslin.errors import InputError, listing
from bidslin.images.reader import read_header, single_map_header
from bidslin.model.loading import Model
from bidslin.notes import Notes
from bidslin.planning.planner import StudyPlanner, helper_task_of
from bidslin.realign.records import FOLDER, reference_of
from bidslin.realign.stand_ins import stand_in, stand_ins_suffice
from bidslin.realign.tasks import Realignment, Reference, base_name, realignment_of
from bidslin.settings import Settings
from bidslin.settings.analysis import analysis_named
from bidslin.tasks.plan import Plan

Jobs = Mapping[Run, Realignment]


def _is_magnitude(file: File) -> bool:
    return file.entities.get("part", "mag") == "mag"


def _warn_of_spaces(model: Model, level: str, jobs: Jobs, notes: Notes) -> None:
    """Warn of masks and groups that need a common space, which realignment does not give."""
    options = model.first_nodes[0].options
    without_t1w = sorted({f"sub-{run.subject}" for run, job in jobs.items() if not job.reference.t1w})
    if (options.Mask or options.Atlas) and len({run.subject for run in jobs}) > 1:
        notes.warn(
            "one mask or atlas is laid over several subjects, though each is in a space of its own. "
            "Give each their own, by Options.Mask in a model file"
        )
    if (options.Mask or options.Atlas) and without_t1w:
        notes.warn("without a T1w image, a mask or atlas must be drawn on the reference run")
    # An analysis that pools its subjects itself does so whatever their space.
    groups_by_space = level == "dataset" and not analysis_named(options.Analysis).pooling
    if groups_by_space and without_t1w and any(job.reference.t1w for job in jobs.values()):
        notes.warn(
            f"there is no T1w image of {listing(without_t1w)}, so the group is split in two: results named "
            "space-T1w hold only the other subjects. For one group, give every subject a T1w image, or none"
        )


def _warn_of_new_references(root: Path, due: Jobs, notes: Notes) -> None:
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


class RealigningPlanner(StudyPlanner):
    """Plans a study of raw runs. `root` is the dataset that holds them once they are realigned."""

    def __init__(self, study: BidsStudy, settings: Settings) -> None:
        super().__init__(study, settings)
        self.images, self.root = study.images, Root(settings.out_dir / FOLDER)
        self.study = replace(study, runs=self._in_their_space(study.runs))

    def _anatomies(self, subject: str) -> list[Path]:
        """The subject's raw T1w images, in natural order."""
        raw, settings = self.images.raw, self.settings
        folder = raw.path / f"sub-{subject}"
        paths = []
        for pattern in ("anat/sub-*_T1w.nii", "ses-*/anat/sub-*_T1w.nii"):
            paths += [*folder.glob(pattern), *folder.glob(f"{pattern}.gz")]
        files = [
            parse(path) for path in paths if not raw.is_ignored(path, settings.ignore, settings.force_index)
        ]
        usable = [file.path for file in files if _is_magnitude(file) and "space" not in file.entities]
        return sorted(usable, key=lambda path: natural(str(path)))

    def _in_their_space(self, runs: Sequence[Run]) -> list[Run]:
        """The raw runs, named by the space that they will be in. The filters may ask for no other."""
        named = []
        for run in runs:
            space = "T1w" if self._anatomies(str(run.subject)) else None
            for key, value in (("space", space), ("desc", "preproc")):
                wanted = self.study.filters.get(key, "*")
                if not {value, "*"} & set(wanted if isinstance(wanted, list) else [wanted]):
                    raise InputError(
                        f"--realign gives sub-{run.subject} images with {key} {value or 'native'}, but the "
                        f"options or the model's Input ask for another. Drop that {key}, or --realign."
                    )
            named.append(replace(run, entities={**run.entities, "space": space}) if space else run)
        return named

    def _reference(self, subject: str, localizer: str | None, notes: Notes) -> Reference:
        """The first of all the subject's runs, selected or not, with the localizer's put first."""

        def rank(file: File) -> tuple[bool, bool, bool]:
            task = file.entities["task"]
            return not _is_magnitude(file), task != localizer, "locali" not in task.lower()

        bold = min((file for file in self.images.files if file.entities.get("sub") == subject), key=rank).path
        anatomies = self._anatomies(subject)
        if not anatomies:
            notes.tell(f"runs are realigned to {bold.name}; there is no T1w image to register it to")
            return Reference(bold=bold, t1w=None).sealed()
        of_session = [path for path in anatomies if path.parents[1] == bold.parents[1]]
        t1w = (of_session or anatomies)[0]
        single_map_header((t1w,))
        notes.tell(f"runs are realigned to {bold.name}, which is registered to {t1w.name}")
        if len(anatomies) > 1:
            notes.warn(f"of {len(anatomies)} T1w images, {t1w.name} is used: masks must be drawn on that one")
        return Reference(bold=bold, t1w=t1w).sealed()

    def _jobs(self, runs: Sequence[Run], model: Model, notes: Notes) -> Jobs:
        """The realignment of each raw run, done already or not. Excluded runs have none."""
        references: dict[str, Reference] = {}
        jobs = {}
        for run in runs:
            if all(is_excluded(run.entities, node.options.Exclude) for node in model.first_nodes):
                continue
            subject = str(run.subject)
            if subject not in references:
                about_subject = notes.about(stem({"sub": subject}), subject)
                references[subject] = self._reference(subject, helper_task_of(model), about_subject)
            about_run = notes.about(run.name, subject)
            job = realignment_of(run, references[subject], model.first_nodes[0].options.DummyScans, about_run)
            grids = (run.header.geometry, read_header((job.reference.bold,)).geometry)
            size, target = (getattr(grid, "voxel_size", 0) for grid in grids)
            if not np.allclose(size, target, rtol=0.02):
                about_run.warn(f"it is resampled to the other voxel size of {job.reference.bold.name}")
            jobs[run] = job.sealed()
        return jobs

    def _realigned(self, run: Run, job: Realignment) -> Run:
        """A raw run with the image that `job` has made of it."""
        bold = self.root.path / job.files["bold"]
        roots, is_on_anatomy = (self.images.raw, self.root), job.reference.t1w is not None
        return replace(run, paths=(bold,), file=parse(bold), roots=roots, is_on_anatomy=is_on_anatomy)

    def image_names(self, run: Run) -> list[str]:
        raw = run.paths[0]
        if "space" in run.entities:
            return [f"{base_name(raw)}_space-T1w_desc-preproc_bold.nii.gz"]
        return [raw.name, f"{base_name(raw)}_desc-preproc_bold.nii.gz"]

    def runs_of(self, task: str, notes: Notes) -> Sequence[Run]:
        return self._in_their_space(super().runs_of(task, notes))

    def plan_model(self, study: Study, model: Model, notes: Notes) -> Plan:
        jobs = self._jobs(study.runs, model, notes)
        _warn_of_spaces(model, self.settings.level, jobs, notes)
        due = {run: job for run, job in jobs.items() if not job.is_in(self.settings.out_dir)}
        if not due:
            runs = [self._realigned(run, jobs[run]) if run in jobs else run for run in study.runs]
            return super().plan_model(replace(study, runs=runs), model, notes)
        if stand_ins_suffice(model):
            runs = [stand_in(run, jobs[run], self.root) if run in jobs else run for run in study.runs]
            trial = super().plan_model(replace(study, runs=runs, has_stand_ins=True), model, Notes())
            if not (trial.tasks or trial.prerequisites):
                notes.add(*(note for note in trial.all_notes if note.kind == "skipped"))
                due = {}
        _warn_of_new_references(self.root.path, due, notes)
        references = [job.reference for job in due.values()]
        return Plan(prerequisites=[*references, *due.values()], notes={model.spec.Name: notes.all()})
