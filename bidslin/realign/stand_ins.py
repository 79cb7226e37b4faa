"""Planning a model before its runs are realigned, so that what would be refused afterwards is refused now.

Stand-ins take the runs' place. Nothing is ever fitted to them.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

import numpy as np

from bidslin.dataset.entities import accepts
from bidslin.dataset.root import Root
from bidslin.dataset.runs.run import Run
from bidslin.dataset.runs.timing import Metadata
from bidslin.dataset.tables.confounds import confound_kind
from bidslin.dataset.tables.reader import Cell, Table
from bidslin.images.geometry import Header
from bidslin.images.reader import read_header
from bidslin.model.loading import Model
from bidslin.realign.records import CONFOUND_COLUMNS, FOLDER
from bidslin.realign.tasks import Realignment

# So little motion that no volume is scrubbed and no run left out.
_LARGEST_CONFOUND = 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class _StandIn(Run):
    """A raw run with the grid, the timing and the confounds' names that `job` will give it."""

    job: Realignment

    @cached_property
    def header(self) -> Header:
        return replace(read_header(self.paths), geometry=read_header((self.job.reference.bold,)).geometry)

    @cached_property
    def metadata(self) -> Metadata:
        metadata = dict(super().metadata)
        if times := self.job.slice_timing:
            metadata["StartTime"] = ((min(times) + max(times)) / 2, self.job.bold)
        return metadata

    @cached_property
    def confounds(self) -> Path:
        return self.roots[-1].path / self.job.files["confounds"]

    def confounds_table(self) -> Table:
        # Random columns are collinear with nothing.
        random = np.random.default_rng(0)
        n_volumes = self.header.n_volumes
        columns: dict[str, Sequence[Cell]] = {}
        for name in CONFOUND_COLUMNS:
            columns[name] = [f"{value:.6g}" for value in random.uniform(0, _LARGEST_CONFOUND, n_volumes)]
        return Table(self.confounds, columns, lines=list(range(2, n_volumes + 2)))


def stand_in(run: Run, job: Realignment, root: Root) -> Run:
    """What to plan with, until `job` has left its run in `root`."""
    values = {field.name: getattr(run, field.name) for field in fields(run)}
    values.update(roots=(*run.roots, root), is_on_anatomy=job.reference.t1w is not None)
    return _StandIn(**values, job=job)


def _names_a_confound(word: str) -> bool:
    return bool(confound_kind(word)) or any(fnmatchcase(column, word) for column in CONFOUND_COLUMNS)


def stand_ins_suffice(model: Model) -> bool:
    """Whether stand-ins will do. They could get a sound model refused if it reads what they lack."""
    for node in model.spec.Nodes:
        if FOLDER.as_posix() in node.model_dump_json():
            return False
        # The brain mask is written with the realigned run.
        mask = node.Model.Options.Mask
        if mask is not None and accepts("desc", mask.get("desc", mask.get("description", "*")), "brain"):
            return False
        # Which columns a transformation makes of a confound can depend on its values.
        if any(map(_names_a_confound, re.findall(r"[\w*?]+", str(node.instructions)))):
            return False
    return True
