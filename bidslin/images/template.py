"""The MNI152 2009 brain that ships with nilearn."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

from bidslin.images.reader import read_header, read_rows
from bidslin.images.volume import Volume
from bidslin.stats.blocks import Array

_BUNDLED = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"


def nilearn_folder() -> Path:
    """Where nilearn is installed. Importing it would take longer than drawing a report."""
    spec = find_spec("nilearn")
    return Path(spec.origin).parent if spec and spec.origin else Path("nilearn")


def _path() -> Path:
    if (path := nilearn_folder() / _BUNDLED).exists():
        return path
    from nilearn.datasets import MNI152_FILE_PATH

    return Path(MNI152_FILE_PATH)


@cache
def mni_template() -> tuple[Volume, Array]:
    """The template's 1 mm grid, and its T1 intensity (elements,) from 0 to 1."""
    header = read_header((_path(),))
    assert isinstance(header.geometry, Volume)
    values = read_rows(header)[0]
    return header.geometry, values / values.max()


def template_on(grid: Volume) -> Array:
    """The template's intensity at the voxel nearest to each of `grid`'s elements; 0 outside it."""
    template, values = mni_template()
    return template.values_at(values, grid.coordinates())
