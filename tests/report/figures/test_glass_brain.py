"""nilearn's template and its drawing of a brain arrive in MNI millimetres."""

import numpy as np
import pytest

from bidslin.images.template import mni_template
from bidslin.report.figures.volumes import _brain_outline


@pytest.mark.parametrize("axis", range(3))
def test_the_outline_reaches_as_far_as_the_template(axis):
    grid, values = mni_template()
    brain = np.delete(grid.coordinates(np.flatnonzero(values > 0.2)), axis, axis=0)
    extents = np.array([path.get_extents().get_points() for path, _, _ in _brain_outline(axis)])
    assert extents[:, 0].min(axis=0) == pytest.approx(brain.min(axis=1), abs=6)
    assert extents[:, 1].max(axis=0) == pytest.approx(brain.max(axis=1), abs=6)
