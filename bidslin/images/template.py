"""The MNI152 2009 brain that ships with nilearn."""

from functools import cache

from bidslin.images.volume import Volume
from bidslin.stats.blocks import Array


@cache
def mni_template() -> tuple[Volume, Array]:
    """The template's 1 mm grid, and its T1 intensity (elements,) from 0 to 1."""
    from nilearn.datasets import load_mni152_template  # slow to import

    image = load_mni152_template(resolution=1)
    return Volume(image.shape, image.affine), image.get_fdata(dtype="float32").ravel(order="F")


def template_on(grid: Volume) -> Array:
    """The template's intensity at the voxel nearest to each of `grid`'s elements; 0 outside it."""
    template, values = mni_template()
    return template.values_at(values, grid.coordinates())
