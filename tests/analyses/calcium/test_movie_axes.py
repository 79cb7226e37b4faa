"""A TIFF's frames and planes are found whatever its axes are called."""

import numpy as np
import pytest

from bidslin.analyses.calcium.movies import open_movie
from bidslin.errors import InputError

tifffile = pytest.importorskip("tifffile")
MOVIE = np.arange(7 * 2 * 5 * 6, dtype=np.uint16).reshape(7, 2, 5, 6)


def saved(folder, values, axes):
    tifffile.imwrite(folder / "movie.tif", values, photometric="minisblack", metadata={"axes": axes})
    return folder / "movie.tif"


@pytest.mark.parametrize("axes", ["TZYX", "TQYX", "QZYX", "QQYX", "ZTYX", "ZQYX", "QTYX"])
def test_frames_and_planes(tmp_path, axes):
    planes_first = axes[0] == "Z" or axes[1] == "T"
    movie = open_movie(saved(tmp_path, MOVIE.swapaxes(0, 1) if planes_first else MOVIE, axes))
    np.testing.assert_array_equal(list(movie.frames()), MOVIE)


@pytest.mark.parametrize("axes", ["TCYX", "TEYX"])
def test_channels_and_wavelengths_are_no_planes(tmp_path, axes):
    with pytest.raises(InputError, match=f"has axes {axes}"):
        open_movie(saved(tmp_path, MOVIE, axes))
