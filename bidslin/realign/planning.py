"""Which raw runs are to be realigned, to which reference, and where their results will be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from bidslin.dataset.entities import File, natural, parse, stem
from bidslin.dataset.realigned import FOLDER
from bidslin.dataset.root import Root
from bidslin.dataset.runs.finding import Filters, Found
from bidslin.dataset.runs.run import Run
from bidslin.dataset.runs.timing import is_corrected, number, read_timing, slice_times, stated
from bidslin.errors import InputError
from bidslin.images.files import load_image
from bidslin.images.reader import read_header, single_map_header
from bidslin.notes import Notes
from bidslin.tasks.fingerprints import digest

_AXES = {"i": 0, "j": 1, "k": 2}


def _base_name(bold: Path) -> str:
    """An image's name without its suffix and extension."""
    return bold.name.split(".")[0].removesuffix("_bold")


def _folder_of(bold: Path) -> Path:
    """Where a dataset keeps the files of this image, relative to its root."""
    entities = parse(bold).entities
    return Path(*[f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities], "func")


@dataclass(frozen=True)
class Reference:
    """The run that a subject's runs are aligned to, and the T1w image that it is registered to.

    Raise `revision` whenever a change to the method changes the results.
    """

    revision: ClassVar[int] = 1
    bold: Path
    t1w: Path | None

    @property
    def key(self) -> str:
        """The name of its record."""
        return f"{_base_name(self.bold)}_reference"

    @property
    def fingerprint(self) -> str:
        """A digest of its inputs' content."""
        return digest(self)

    @property
    def files(self) -> dict[str, Path]:
        """Its outputs by kind, relative to the realigned dataset."""
        start = _folder_of(self.bold) / _base_name(self.bold)
        files = {"image": Path(f"{start}_desc-reference_boldref.nii.gz")}
        if self.t1w:
            files["transform"] = Path(f"{start}_from-boldref_to-T1w_mode-image_xfm.txt")
            files["anatomy"] = Path(f"{start}_space-T1w_desc-anatomy_boldref.nii.gz")
        return files


@dataclass(frozen=True)
class Realignment:
    """One run to realign. `was_corrected` says that the raw sidecar already settles its slice timing.

    The first `dropped` volumes stay out of the interpolation in time.
    Raise `revision` whenever a change to the method changes the results.
    """

    revision: ClassVar[int] = 1
    bold: Path
    reference: Reference
    repetition_time: float
    slice_timing: tuple[float, ...] | None = None
    slice_axis: int = 2
    was_corrected: bool = False
    dropped: int = 0

    @property
    def key(self) -> str:
        """The name of its record."""
        return _base_name(self.bold)

    @property
    def fingerprint(self) -> str:
        """A digest of its inputs' content and its timing."""
        return digest(self, self.reference.key)

    @property
    def files(self) -> dict[str, Path]:
        """Its outputs by kind, relative to the realigned dataset."""
        start = _folder_of(self.bold) / self.key
        in_space = f"{start}_space-T1w" if self.reference.t1w else start
        return {
            "bold": Path(f"{in_space}_desc-preproc_bold.nii.gz"),
            "sidecar": Path(f"{in_space}_desc-preproc_bold.json"),
            "mask": Path(f"{in_space}_desc-brain_mask.nii.gz"),
            "mean": Path(f"{in_space}_desc-mean_boldref.nii.gz"),
            "confounds": Path(f"{start}_desc-confounds_timeseries.tsv"),
            "transforms": Path(f"{start}_from-boldref_to-orig_mode-image_xfm.tsv"),
        }


def check_slices(bold: Path, slice_timing: Sequence[float], axis: int, repetition_time: float) -> None:
    """Refuse slice times that do not fit the image or the TR."""
    n_slices = load_image(bold).shape[axis]
    if len(slice_timing) != n_slices:
        raise InputError(
            f"{bold}: SliceTiming has {len(slice_timing)} values, but the image has {n_slices} slices along "
            f"axis {'ijk'[axis]}. Correct SliceTiming or SliceEncodingDirection, or remove SliceTiming."
        )
    if min(slice_timing) < 0 or max(slice_timing) > repetition_time:
        raise InputError(f"{bold}: SliceTiming lies outside the TR. Give it in seconds.")


def _slice_direction(run: Run) -> str:
    """SliceEncodingDirection; failing that the header's slice axis, and failing that the third."""
    direction = stated(run.metadata, "SliceEncodingDirection")
    if direction is None:
        axis = load_image(run.paths[0]).header.get_dim_info()[2]
        return "k" if axis is None else "ijk"[axis]
    if str(direction).removesuffix("-") not in _AXES:
        raise InputError(
            f"{run.paths[0]}: SliceEncodingDirection is {direction!r}. Write i, j, k, i-, j- or k-."
        )
    return str(direction)


def _realignment_of(run: Run, reference: Reference, dummy_scans: int, notes: Notes) -> Realignment:
    """A raw run's realignment, with the slice timing that its sidecars give."""
    if run.header.geometry.kind != "volume" or run.header.n_volumes < 2:
        raise InputError(f"{run.paths[0]}: is no series of volumes, so cannot be realigned. --exclude it.")
    repetition_time = read_timing(run.metadata, run.header, 0.0, Notes()).repetition_time
    job = Realignment(run.paths[0], reference, repetition_time)
    if is_corrected(run.metadata) or number(run.metadata, "StartTime"):
        notes.tell("slice timing was left as it is: the raw sidecar gives SliceTimingCorrected or StartTime")
        return replace(job, was_corrected=True)
    slices = slice_times(run.metadata, repetition_time, notes)
    if slices is None:
        notes.tell("slice timing was not corrected: the sidecars give no usable SliceTiming")
        return job
    if stated(run.metadata, "VolumeTiming") is not None:
        notes.warn("slice timing was not corrected: with VolumeTiming, volumes may be unevenly spaced")
        return job
    direction = _slice_direction(run)
    times = tuple(slices[::-1].tolist() if direction.endswith("-") else slices.tolist())
    check_slices(job.bold, times, _AXES[direction[0]], repetition_time)
    # Too many dummy scans are refused when the fit is planned.
    dropped = dummy_scans if dummy_scans < run.header.n_volumes else 0
    return replace(job, slice_timing=times, slice_axis=_AXES[direction[0]], dropped=dropped)


def raw_filters(filters: Filters) -> dict[str, object]:
    """The filters that can apply to raw images, which have no space or description."""
    return {key: value for key, value in filters.items() if key not in ("space", "desc")}


def image_names(run: Run) -> list[str]:
    """The names of the images whose results those of this raw run replace, once it is realigned."""
    raw = run.paths[0]
    if "space" in run.entities:
        return [f"{_base_name(raw)}_space-T1w_desc-preproc_bold.nii.gz"]
    return [raw.name, f"{_base_name(raw)}_desc-preproc_bold.nii.gz"]


def _is_magnitude(file: File) -> bool:
    return file.entities.get("part", "mag") == "mag"


class Realigner:
    """Says how the raw runs that were `found` are realigned. `root` is the dataset that then holds them."""

    def __init__(self, found: Found, out_dir: Path, ignore: Sequence[str], force: Sequence[str]) -> None:
        self.found = found
        self._ignore, self._force = ignore, force
        self.root = Root(out_dir / FOLDER)

    def _anatomies(self, subject: str) -> list[Path]:
        """The subject's raw T1w images, in natural order."""
        folder = self.found.raw.path / f"sub-{subject}"
        paths = []
        for pattern in ("anat/sub-*_T1w.nii", "ses-*/anat/sub-*_T1w.nii"):
            paths += [*folder.glob(pattern), *folder.glob(f"{pattern}.gz")]
        paths = [path for path in paths if not self.found.raw.is_ignored(path, self._ignore, self._force)]
        usable = [
            path for path in paths if _is_magnitude(parse(path)) and "space" not in parse(path).entities
        ]
        return sorted(usable, key=lambda path: natural(str(path)))

    def _reference(self, subject: str, localizer: str | None, notes: Notes) -> Reference:
        """The first of all the subject's runs, selected or not, with the localizer's put first."""

        def rank(file: File) -> tuple[bool, bool, bool]:
            task = file.entities["task"]
            return not _is_magnitude(file), task != localizer, "locali" not in task.lower()

        bold = min((file for file in self.found.files if file.entities.get("sub") == subject), key=rank).path
        anatomies = self._anatomies(subject)
        if not anatomies:
            notes.tell(f"runs are realigned to {bold.name}; there is no T1w image to register it to")
            return Reference(bold, None)
        of_session = [path for path in anatomies if path.parents[1] == bold.parents[1]]
        t1w = (of_session or anatomies)[0]
        single_map_header((t1w,))
        notes.tell(f"runs are realigned to {bold.name}, which is registered to {t1w.name}")
        if len(anatomies) > 1:
            notes.warn(f"of {len(anatomies)} T1w images, {t1w.name} is used: masks must be drawn on that one")
        return Reference(bold, t1w)

    def in_their_space(self, runs: Sequence[Run], filters: Filters) -> list[Run]:
        """The raw runs, named by the space that they will be in. `filters` may ask for no other."""
        named = []
        for run in runs:
            space = "T1w" if self._anatomies(str(run.subject)) else None
            for key, value in (("space", space), ("desc", "preproc")):
                wanted = filters.get(key, "*")
                if not {value, "*"} & set(wanted if isinstance(wanted, list) else [wanted]):
                    raise InputError(
                        f"--realign gives sub-{run.subject} images with {key} {value or 'native'}, but the "
                        f"options or the model's Input ask for another. Drop that {key}, or --realign."
                    )
            named.append(replace(run, entities={**run.entities, "space": space}) if space else run)
        return named

    def jobs_for(
        self, runs: Sequence[Run], localizer: str | None, dummy_scans: int, notes: Notes
    ) -> dict[Run, Realignment]:
        """The realignment of each raw run, whether or not it is done already."""
        references: dict[str, Reference] = {}
        jobs = {}
        for run in runs:
            subject = str(run.subject)
            if subject not in references:
                about_subject = notes.about(stem({"sub": subject}), subject)
                references[subject] = self._reference(subject, localizer, about_subject)
            about_run = notes.about(run.name, subject)
            job = _realignment_of(run, references[subject], dummy_scans, about_run)
            grids = (run.header.geometry, read_header((job.reference.bold,)).geometry)
            own, target = (getattr(grid, "voxel_size", 0) for grid in grids)
            if not np.allclose(own, target, rtol=0.02):
                about_run.warn(f"it is resampled to the other voxel size of {job.reference.bold.name}")
            jobs[run] = job
        return jobs

    def realigned(self, run: Run, job: Realignment) -> Run:
        """A raw run with the image that `job` makes of it."""
        bold = self.root.path / job.files["bold"]
        return replace(
            run,
            paths=(bold,),
            file=parse(bold),
            roots=(self.found.raw, self.root),
            is_on_anatomy=job.reference.t1w is not None,
        )
