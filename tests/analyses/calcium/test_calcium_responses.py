"""Repeats, ties, motion along z, and the choice of a movie within its file."""

import numpy as np
import pytest
import statsmodels.api as sm
import tifffile
from matplotlib.figure import Figure
from support import assert_close, events, write_json, write_table

from bidslin.analyses.calcium.movies import open_movie
from bidslin.analyses.calcium.region_figures import _scale_bar
from bidslin.analyses.calcium.registration import why_not_along_z
from bidslin.errors import InputError
from bidslin.stats.first_level.responses import calcium_response, convolve

ONSETS = np.arange(6.0, 60, 10)
TIMES = np.arange(130) / 2
STACK = np.arange(7 * 2 * 3 * 5 * 6, dtype=np.uint16).reshape(7, 2, 3, 5, 6)


def add(data, movie, axes, pixel_size):
    stem = data.root / "sub-01" / "micr" / "sub-01_sample-a_task-x"
    write_table(stem.with_name(stem.name + "_events.tsv"), events(["a", "b"], ONSETS, 3.0))
    sidecar = {"RepetitionTime": 0.5, "PixelSize": pixel_size, "PixelSizeUnits": "um"}
    write_json(stem.with_name(stem.name + "_2PE.json"), sidecar)
    path = stem.with_name(stem.name + "_2PE.ome.tif")
    tifffile.imwrite(path, movie.astype(np.uint16), metadata={"axes": axes})
    return path


def fit(data, *options):
    return data.fit("--analysis", "calcium", *options, level="participant")


def repeat_courses():
    response = calcium_response(0.5888, 0.08)
    columns = [
        convolve([response], np.array([onset]), np.array([3.0]), np.ones(1), TIMES) for onset in ONSETS
    ]
    return np.hstack(columns) / response.height(3.0)


def spots(drift=0.0):
    """Nine spots of 3 µm that respond alike to a and b, but for the first, which prefers b."""
    rng = np.random.default_rng(0)
    rows, columns = np.indices((48, 48))
    movie = np.full((len(TIMES), 48, 48), 10.0)
    for number, (y, x) in enumerate(np.ndindex(3, 3)):
        change = repeat_courses() @ np.tile([0.4, 0.8 if number == 0 else 0.4], 3)
        change += drift * np.sin(TIMES / 3 + number)
        spot = np.exp(-((rows - 10 - 14 * y) ** 2 + (columns - 10 - 14 * x) ** 2) / 12)
        movie += 100 * (1 + change[:, None, None]) * spot
    return rng.poisson(movie)


def test_repeats_averages_and_ties(data):
    add(data, spots(), "TYX", [0.5, 0.5])
    done = fit(data)
    regions, trace = done.table("*regions.tsv"), done.table("*traces.tsv").region_2
    assert regions.query("condition == 'a'").group.value_counts().to_dict() == {"a ~ b": 8, "b > a": 1}
    assert "p_ar" not in regions and "opening" not in done.notes

    shared = done.table("*design.tsv").filter(regex="jitter|intercept")
    expected = sm.OLS(trace.values, np.hstack([repeat_courses(), shared])).fit()
    repeats = done.table("*repeats.tsv").query("region == 2").sort_values("onset")
    assert_close(repeats.t, expected.tvalues[:6], 1e-6)
    assert_close(repeats.effect, expected.params[:6], 1e-6)
    summary = repeats.groupby("condition").t.agg(["mean", "sem"])
    assert_close(regions.query("region == 2")[["t_mean", "t_sem"]], summary.values, 1e-6)

    # Two seconds after a's onsets are frames 16, 56 and 96.
    averages = done.table("*averages.tsv").query("condition == 'a' and time == 2")
    assert_close(averages.region_2, trace[[16, 56, 96]].agg(["mean", "sem"]).values, 1e-6)
    assert set(fit(data, "--tie-p", 1).table("*regions.tsv").group) == {"a > b", "b > a"}


def test_autocorrelated_residuals_give_both_tests(data):
    add(data, spots(drift=0.3), "TYX", [0.6, 0.6])
    done = fit(data)
    ordinary, notes = done.table("*regions.tsv"), done.notes
    allowing = fit(data, "--noise-model", "auto").table("*regions.tsv")
    for table in (ordinary, allowing):
        np.testing.assert_allclose(table[["p_ols", "p_ar"]], np.array([ordinary.p, allowing.p]).T)
    counts = [table.query("active").region.nunique() for table in (ordinary, allowing)]
    assert f"{counts[0]} of 9 regions are called active, but {counts[1]} with" in notes
    assert "opening and closing were skipped" in notes


def test_motion_along_z_is_no_response(data):
    rng = np.random.default_rng(0)
    centres = rng.uniform([1, 5, 5], [11, 27, 27], (14, 3))
    depth = 1.6 * repeat_courses().sum(axis=1)
    z, y, x = np.indices((12, 32, 32))
    movie = np.full((len(TIMES), *z.shape), 10.0)
    for frame, shift in zip(movie, depth):
        for centre in centres + np.array([shift, 0, 0.5 * shift]):
            frame += 200 * np.exp(
                -((z - centre[0]) ** 2) / 3 - ((y - centre[1]) ** 2 + (x - centre[2]) ** 2) / 10
            )
    add(data, rng.poisson(movie), "TZYX", [0.5, 0.5, 1])
    done = fit(data)
    error = done.table("*shifts.tsv")[["z", "x"]] - np.outer(depth, [1, 0.5])
    assert (error - error.mean()).abs().max().max() < 0.1
    assert done.table("*regions.tsv").query("3 < z < 8").effect.abs().max() < 0.03
    assert "left the volume" in done.notes
    planar = fit(data, "--planar-motion")
    assert "z" not in planar.table("*shifts.tsv")
    assert planar.table("*regions.tsv").effect.abs().max() > 0.15


def test_few_or_unrelated_planes_are_not_aligned_along_z():
    volume = np.random.default_rng(0).normal(size=(6, 32, 32))
    assert "too unlike" in why_not_along_z(volume)
    assert "5 planes" in why_not_along_z(volume[:4])


@pytest.mark.parametrize("axes", ["TZCYX", "TCZYX", "CTZYX", "ZCTYX", "TZYXS", "TZSYX"])
def test_a_channel_is_chosen_wherever_its_axis_lies(tmp_path, axes):
    values = STACK.transpose(["TZCYX".index(axis) for axis in axes.replace("S", "C")])
    layout = {"photometric": "minisblack"}
    if "S" in axes:
        layout = {"photometric": "rgb", "planarconfig": "contig" if axes.endswith("S") else "separate"}
    path = tmp_path / "movie.ome.tif"
    tifffile.imwrite(path, values, metadata={"axes": axes}, compression="lzw", **layout)
    np.testing.assert_array_equal(list(open_movie(path, channel=2).frames()), STACK[:, :, 1])
    with pytest.raises(InputError, match="Choose a channel with --movie-channel"):
        open_movie(path)
    with pytest.raises(InputError, match="has no channel 4, but only 3"):
        open_movie(path, channel=4)


def test_a_missing_decoder_is_no_damage(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "movie.tif", STACK[:, 0, 0], compression="lzw")
    monkeypatch.setattr(tifffile.TIFF, "DECOMPRESSORS", {})
    monkeypatch.setattr("bidslin.analyses.calcium.movies.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"LZW.*pip install imagecodecs"):
        open_movie(tmp_path / "movie.tif")


def test_an_image_and_its_channel_are_chosen(data):
    movie = spots().astype(np.uint16)
    path = add(data, movie, "TYX", [0.5, 0.5])
    expected = fit(data).table("*regions.tsv")
    with tifffile.TiffWriter(path, ome=True) as tiff:
        tiff.write(movie[::-1], metadata={"axes": "TYX"})
        tiff.write(np.stack([movie[::-1], movie], axis=1), metadata={"axes": "TCYX"})
    assert "holds 2 images, and only the first is used" in fit(data).notes
    assert fit(data, "--movie-image", 2, "--movie-channel", 2).table("*regions.tsv").equals(expected)
    assert "has no image 3" in data.refusal("--analysis", "calcium", "--movie-image", 3)


@pytest.mark.parametrize(("n_columns", "pixel_size", "length"), [(72, 0.4, 5), (64, 3, 20), (512, 1, 100)])
def test_the_scale_bar_is_as_long_as_it_says(n_columns, pixel_size, length):
    axes = Figure().subplots()
    axes.imshow(np.zeros((10, n_columns)))
    _scale_bar(axes, n_columns, pixel_size)
    (bar,), (text,) = axes.lines, axes.texts
    ends = (bar.get_transform() - axes.transData).transform(bar.get_xydata())
    assert text.get_text() == f"{length} µm" and np.ptp(ends[:, 0]) * pixel_size == pytest.approx(length)


@pytest.mark.slow
def test_the_report_has_both_counts_and_its_figures(data, tmp_path):
    movie = spots(drift=0.3)
    add(data, movie, "TYX", [0.5, 0.5])
    tifffile.imwrite(tmp_path / "wide.tif", np.pad(movie.mean(axis=0), 4, constant_values=10))
    done = fit(data, "--structural", tmp_path / "wide.tif", "--report")
    page = next(done.path("*regions.tsv").parents[2].glob("sub-01*.html")).read_text()
    for phrase in (
        "p_ols and p_ar",
        "Registration, in plane 0",
        "Where the largest groups",
        "t of each repeat as",
    ):
        assert phrase in page
