"""The tasks of realignment, and where their results will be."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar

from bidslin.dataset.entities import Entities, parse
from bidslin.dataset.runs.run import Run
from bidslin.dataset.runs.timing import is_corrected, number, read_timing, slice_times, stated
from bidslin.errors import InputError
from bidslin.images.files import load_image
from bidslin.images.reader import read_header
from bidslin.notes import Notes
from bidslin.realign.records import FOLDER, is_current
from bidslin.tasks.fingerprints import digest
from bidslin.tasks.task import Preprocessing, Wording

_AXES = {"i": 0, "j": 1, "k": 2}
# A run is held as float32, before and after resampling, and once more as a copy.
_BYTES_PER_VALUE = 12


def base_name(bold: Path) -> str:
    """An image's name without its suffix and extension."""
    return bold.name.split(".")[0].removesuffix("_bold")


def _folder_of(bold: Path) -> Path:
    """Where a dataset keeps the files of this image, relative to its root."""
    entities = parse(bold).entities
    return Path(*[f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities], "func")


@dataclass(frozen=True, kw_only=True)
class _OnRawRun(Preprocessing):
    """A task on the raw run `bold`. It belongs to no model, so every call shares its result."""

    wording: ClassVar[Wording] = Wording(
        "run",
        "realign",
        "realigned",
        "Mend these, or --exclude them; a reference is passed over with --ignore.",
    )
    bold: Path
    model: str = field(default="", compare=False)
    node: str = "realign"
    level: str = "run"
    entities: Entities = field(default_factory=dict, compare=False)

    @property
    def workflow(self) -> str:
        return self.kind

    @property
    def subject(self) -> str | None:
        return parse(self.bold).entities.get("sub")

    def is_in(self, out_dir: Path) -> bool:
        return is_current(out_dir / FOLDER, self.key, self.fingerprint)


@dataclass(frozen=True, kw_only=True)
class Reference(_OnRawRun):
    """The run that a subject's runs are aligned to, and the T1w image that it is registered to."""

    revision: ClassVar[int] = 1
    kind: ClassVar[str] = "reference"
    t1w: Path | None

    @property
    def key(self) -> str:
        return f"{base_name(self.bold)}_reference"

    @property
    def steps(self) -> Mapping[str, str]:
        return {"reference": "bidslin.realign.steps.make_reference"}

    @property
    def working_bytes(self) -> float:
        return 0.8 * 2**30

    @property
    def files(self) -> dict[str, Path]:
        """Its outputs by kind, relative to the realigned dataset."""
        start = _folder_of(self.bold) / base_name(self.bold)
        files = {"image": Path(f"{start}_desc-reference_boldref.nii.gz")}
        if self.t1w:
            files["transform"] = Path(f"{start}_from-boldref_to-T1w_mode-image_xfm.txt")
            files["anatomy"] = Path(f"{start}_space-T1w_desc-anatomy_boldref.nii.gz")
        return files


@dataclass(frozen=True, kw_only=True)
class Realignment(_OnRawRun):
    """One run to realign. `was_corrected` says that the raw sidecar already settles its slice timing.

    The first `dropped` volumes stay out of the interpolation in time.
    """

    revision: ClassVar[int] = 1
    kind: ClassVar[str] = "realign"
    reference: Reference
    repetition_time: float
    slice_timing: tuple[float, ...] | None = None
    slice_axis: int = 2
    was_corrected: bool = False
    dropped: int = 0

    @property
    def key(self) -> str:
        return base_name(self.bold)

    @property
    def steps(self) -> Mapping[str, str]:
        return {"realign": "bidslin.realign.steps.realign"}

    @property
    def needs(self) -> Mapping[str, Mapping[str, str]]:
        return {self.reference.key: {"": self.reference.fingerprint}}

    @property
    def working_bytes(self) -> float:
        header = read_header((self.bold,))
        return 0.1 * 2**30 + _BYTES_PER_VALUE * header.geometry.size * header.n_volumes

    def summary(self) -> list[str]:
        t1w = self.reference.t1w
        anatomy = f"registered to {t1w.name}" if t1w else "with no T1w image"
        slices = "corrected" if self.slice_timing else "unchanged"
        return [f"to {self.reference.bold.name}, {anatomy}; slice timing {slices}"]

    def sealed(self) -> "Realignment":
        return replace(self, fingerprint=digest(self, self.reference.key))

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


def realignment_of(run: Run, reference: Reference, dummy_scans: int, notes: Notes) -> Realignment:
    """A raw run's realignment, with the slice timing that its sidecars give."""
    if run.header.geometry.kind != "volume" or run.header.n_volumes < 2:
        raise InputError(f"{run.paths[0]}: is no series of volumes, so cannot be realigned. --exclude it.")
    repetition_time = read_timing(run.metadata, run.header, 0.0, Notes()).repetition_time
    job = Realignment(bold=run.paths[0], reference=reference, repetition_time=repetition_time)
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
