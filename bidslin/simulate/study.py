"""What to simulate, and the files that every simulated dataset has."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bidslin import __version__
from bidslin.derivatives.atomic import Columns, json_text, table_text, write_file, write_text
from bidslin.images.nifti import write_gzipped
from bidslin.images.volume import Volume
from bidslin.stats.blocks import Array


@dataclass(frozen=True, kw_only=True)
class Study:
    """What to simulate.

    Effects and noise are in percent of the baseline. `None` takes the scenario's own value.
    `vary_in` says where effects vary between subjects and runs: in their "regions", or in the whole "brain".
    `motion` is how far the head moves in the raw images, in mm and degrees.
    """

    out_dir: Path
    scenario: str = "task"
    subjects: int = 8
    sessions: int = 1
    runs: int | None = None
    volumes: int | None = None
    tr: float | None = None
    voxel_size: float = 6.0
    shape: tuple[int, int, int] | None = None
    design: str = "block"
    conditions: int = 2
    effect: float = 2.0
    noise: float = 1.0
    between_sd: float = 0.2
    between_run_sd: float = 0.0
    vary_in: str = "regions"
    group_difference: float = 0.0
    session_difference: float = 0.0
    adaptation: float = 0.5
    motion: float = 0.0
    linear: bool = False
    seed: int = 0

    @property
    def labels(self) -> list[str]:
        """The subjects' labels: 01, 02 and so on."""
        width = max(2, len(str(self.subjects)))
        return [f"{number + 1:0{width}}" for number in range(self.subjects)]

    @property
    def truth_dir(self) -> Path:
        """The folder for what was planted."""
        return self.out_dir / "derivatives" / "truth"

    def rng(self, *place: int) -> np.random.Generator:
        """The random stream of one place in the study, such as (subject, run).

        Each subject and run has its own stream, so that adding subjects changes none of the others.
        """
        return np.random.default_rng([self.seed, len(place), *place])


def is_patient(subject: int) -> bool:
    return subject % 2 == 1


def write_json(path: Path, content: Any) -> None:
    write_text(path, json_text(content))


def write_table(path: Path, columns: Columns) -> None:
    write_text(path, table_text(columns))


def write_series(
    path: Path, grid: Volume, code: int, tr: float, count: int, volumes: Iterator[Array]
) -> None:
    """Write `count` flat int16 `volumes` as a .nii.gz. `code` is NIfTI's code for the grid's space."""
    header = nib.Nifti1Header()
    header.set_data_shape((*grid.shape, count))
    header.set_data_dtype(np.int16)
    header.set_qform(grid.affine, code)
    header.set_sform(grid.affine, code)
    header["pixdim"][4] = tr
    header.set_xyzt_units("mm", "sec")
    write_file(path, lambda stream: write_gzipped(stream, header, volumes))


def describe(folder: Path, name: str, derived: bool) -> None:
    """Write a dataset's dataset_description.json and README."""
    content = {
        "Name": name,
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative" if derived else "raw",
        "License": "CC0",
        "Authors": ["bidslin-simulate"],
        "GeneratedBy": [{"Name": "bidslin-simulate", "Version": __version__}],
    }
    write_json(folder / "dataset_description.json", content)
    origin = f"{name}, written by bidslin-simulate. Nothing here was measured."
    write_text(folder / "README", f"{origin}\nThe planted truth is in derivatives/truth.\n")


def write_participants(study: Study) -> None:
    """Write participants.tsv, with each subject's group, age and sex, and its sidecar."""
    rngs = [study.rng(subject, 0, 0) for subject in range(study.subjects)]
    columns: Columns = {
        "participant_id": [f"sub-{label}" for label in study.labels],
        "group": ["patient" if is_patient(subject) else "control" for subject in range(study.subjects)],
        "age": [int(rng.integers(20, 65)) for rng in rngs],
        "sex": ["FM"[subject // 2 % 2] for subject in range(study.subjects)],
    }
    write_table(study.out_dir / "participants.tsv", columns)
    meanings = {
        "group": {"Description": "control or patient"},
        "age": {"Description": "age", "Units": "year"},
    }
    write_json(study.out_dir / "participants.json", meanings)
