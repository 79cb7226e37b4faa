import shutil
import tracemalloc

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import tifffile
from scipy import ndimage
from support import assert_close, call, events, write_image, write_json, write_table

from bidslin.cli.simulate import main as simulate

CALCIUM = ("--analysis", "calcium")
CENTRES = [(10, 10), (10, 28), (28, 12), (27, 29)]


@pytest.fixture(scope="module")
def flies(tmp_path_factory):
    bids = tmp_path_factory.mktemp("flies") / "bids"
    assert simulate([bids, "--scenario", "calcium", "--subjects", 2]) == 0
    return bids, call(bids, bids.with_name("out"), "group", *CALCIUM, "--fit-tau-off").ok()


@pytest.mark.parametrize("animal", ["sub-01", "sub-02"])
def test_the_planted_truth_is_recovered(flies, animal):
    bids, done = flies
    blobs, shifts = (
        pd.read_csv(next(bids.glob(f"derivatives/truth/{animal}*_{name}.tsv")), sep="\t")
        for name in ("blobs", "shifts")
    )
    error = done.table(f"{animal}*shifts.tsv")[["x", "y"]] - shifts
    assert (error - error.mean()).abs().max().max() < 0.2
    regions = done.table(f"{animal}*regions.tsv").query("condition == 'central'")
    found = regions[["x", "y", "z"]].values + [*(0.4 * error.mean()), 0]
    distances = np.linalg.norm(found[:, None] - blobs[["x", "y", "z"]].values, axis=2)
    true = distances.min(axis=1) < 1
    matched = distances.argmin(axis=1)[true]
    assert len(set(matched)) >= 0.9 * 80 and len(set(matched)) >= 0.9 * len(regions)
    kinds, groups = blobs.kind.values[matched], regions.group.values[true]
    expected = {
        "central": "central",
        "dorsal": "dorsal",
        "both": "central > dorsal",
        "jitter": "none",
        "silent": "none",
    }
    for kind, group in expected.items():
        assert np.mean(groups[kinds == kind] == group) >= 0.8, kind
    assert done.table(f"{animal}*regions.tsv").query("active").groupby("condition").size().min() >= 28
    assert pd.read_json(done.path(f"{animal}*dseg.json"), typ="series").TauOff == pytest.approx(0.8, rel=0.1)


def test_t_equals_statsmodels_and_animals_are_combined(flies):
    done = flies[1]
    design, traces, regions = (done.table(f"sub-01*{name}.tsv") for name in ("design", "traces", "regions"))
    fits = [sm.OLS(traces[f"region_{row.region}"], design).fit() for row in regions.itertuples()]
    names = "trial_type." + regions.condition
    assert_close(regions.t, [fit.tvalues[name] for fit, name in zip(fits, names)], 1e-8)
    np.testing.assert_allclose(regions.p, [fit.pvalues[name] for fit, name in zip(fits, names)], rtol=1e-5)
    means = [
        done.table(f"{animal}*regions.tsv").query("condition == 'dorsal'").effect.mean()
        for animal in ("sub-01", "sub-02")
    ]
    assert done.table("*tests.tsv").set_index("contrast").t["dorsal"] == pytest.approx(
        sm.OLS(means, np.ones(2)).fit().tvalues[0]
    )


def spots(brightness=(1, 1, 1, 1)):
    rows, columns = np.indices((40, 40))
    return 10 + sum(
        100 * level * np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / 12)
        for level, (y, x) in zip(brightness, CENTRES)
    )


def add_movie(data, nifti=False, frames=80):
    """Four spots of 3 µm. The first responds, the second only jitters, and the last is dim."""
    on, first = np.isin(np.arange(frames) % 20, range(13, 19)), np.arange(frames) % 20 == 12
    movie = (
        np.random.default_rng(0)
        .poisson([spots((1 + 0.5 * a, 1 + 2 * b, 1, 0.4)) for a, b in zip(on, first)])
        .astype(np.uint16)
    )
    stem = data.root / "sub-01" / "micr" / "sub-01_sample-a_task-x"
    write_table(
        stem.with_name(stem.name + "_events.tsv"), events(["light"], np.arange(6, frames / 2, 10), 3.0)
    )
    write_json(
        stem.with_name(stem.name + "_2PE.json"),
        {"SamplingFrequency": 2, "PixelSize": [0.0005, 0.0005], "PixelSizeUnits": "mm"},
    )
    if nifti:
        return write_image(stem.with_name(stem.name + "_2PE.nii.gz"), movie.T[:, :, None])
    tifffile.imwrite(path := stem.with_name(stem.name + "_2PE.ome.tif"), movie, metadata={"axes": "TYX"})
    return path


def regions_of(data, *options):
    return data.fit(*CALCIUM, *options, level="participant").table("*regions.tsv")


def test_planar_tiff_and_nifti_agree(data):
    path = add_movie(data)
    table = regions_of(data).sort_values(["y", "x"], key=lambda column: column // 10)
    assert_close(table[["y", "x"]], np.array(CENTRES) / 2, 0.03)
    assert table.active.tolist() == [True, False, False, False] and table.effect.iloc[0] == pytest.approx(
        0.45, abs=0.08
    )
    path.unlink()
    add_movie(data, nifti=True)
    assert regions_of(data).equals(table.sort_index())


def test_each_option_has_its_effect(data):
    add_movie(data)
    plain = regions_of(data)
    assert len(regions_of(data, "--min-brightness", 0.6)) == len(regions_of(data, "--h-maxima", 0.6)) == 3
    assert regions_of(data, "--exclude-regions", 2).region.tolist() == [1, 3, 4]
    assert (regions_of(data, "--region-threshold", 0.7)["size"] < plain["size"]).all()
    assert regions_of(data, "--active-p", 0.999).active.all()
    for option in (
        ["--tau-off", 2],
        ["--tau-on", 0],
        ["--jitter-frames", 0],
        ["--noise-model", "ar1"],
        ["--baseline-frames", 20],
        ["--dummy-scans", 1],
    ):
        assert np.abs(regions_of(data, *option).effect - plain.effect).max() > 1e-4, option
    failed = data.call("participant", *CALCIUM, "--diameter", 8, 12)
    assert failed.status == 1 and "no bright region of 8 to 12" in failed.text


def test_regions_seen_in_few_planes_are_dropped(flies, tmp_path):
    done = call(
        flies[0], tmp_path, "participant", *CALCIUM, "--participant-label", "01", "--min-planes", 4
    ).ok()
    assert 0 < len(done.table("*regions.tsv")) < len(flies[1].table("sub-01*regions.tsv"))


def test_structural_images_and_given_labels(data, tmp_path):
    add_movie(data)
    tifffile.imwrite(tmp_path / "wide.tif", np.pad(spots(), ((7, 2), (3, 12)), constant_values=10))
    tifffile.imwrite(
        tmp_path / "sharp.tif", np.pad(spots((1, 1, 1, 0)), ((1, 5), (9, 0)), constant_values=10)
    )
    matched = regions_of(data, "--structural", tmp_path / "wide.tif", tmp_path / "sharp.tif")
    assert_close(
        np.sort(matched[["y", "x"]].values, axis=0), np.sort(np.array(CENTRES[:3]) / 2, axis=0), 0.01
    )
    tifffile.imwrite(tmp_path / "labels.tif", 7 * ndimage.label(spots((1, 0, 0, 1)) > 40)[0].astype(np.uint8))
    assert regions_of(data, "--labels", tmp_path / "labels.tif").set_index("region").active.to_dict() == {
        7: True,
        14: False,
    }


def test_a_movie_is_streamed(data):
    movie = tifffile.imread(path := add_movie(data, frames=200))
    tifffile.imwrite(path, np.tile(movie, (1, 6, 6)).astype(np.float32), metadata={"axes": "TYX"})
    tracemalloc.start()
    assert len(regions_of(data, "--mem-gb", 0.02)) == 4 * 36
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 2


def test_a_real_movie(shared, data):
    folder = data.root / "sub-01" / "micr"
    write_json(
        folder / "sub-01_sample-a_task-run_2PE.json",
        {"RepetitionTime": 0.14, "PixelSize": [6, 6], "PixelSizeUnits": "um"},
    )
    shutil.copyfile(
        shared / "calcium-mouse" / "images.nii.gz", folder / "sub-01_sample-a_task-run_2PE.nii.gz"
    )
    position = pd.read_csv(shared / "calcium-mouse" / "covariates.tsv", sep="\t").corridorPosition
    edges = np.flatnonzero(np.diff(position > position.median(), prepend=False, append=False)) * 0.14
    write_table(
        folder / "sub-01_sample-a_task-run_events.tsv", events(["far"], edges[::2], edges[1::2] - edges[::2])
    )
    done = data.fit(*CALCIUM, "--diameter", 9, 24, level="participant")
    traces, labels = done.table("*traces.tsv"), nib.load(done.path("*dseg.nii.gz")).get_fdata()
    assert labels.shape == (64, 64, 1) and traces.shape[1] == labels.max() >= 8
    assert done.table("*shifts.tsv")[["x", "y"]].abs().max().max() < 4
    assert "residuals are autocorrelated" in done.notes
    assert traces.corrwith(position).abs().max() > 0.5


def test_clear_messages(data, monkeypatch):
    path = add_movie(data)
    with monkeypatch.context() as patch:
        patch.setattr("bidslin.analyses.calcium.movies.find_spec", lambda name: None)
        assert "pip install '.[calcium]'" in data.refusal(*CALCIUM)
    write_json(path.with_name("sub-01_sample-a_task-x_2PE.json"), {"RepetitionTime": 0.5})
    assert "PixelSize" in data.refusal(*CALCIUM)
    path.write_bytes(b"II*\0")
    assert "truncated or no TIFF" in data.refusal(*CALCIUM)
