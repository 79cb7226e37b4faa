import os
import subprocess

import nibabel as nib
import numpy as np
import pytest
from nilearn.datasets import fetch_surf_fsaverage
from support import BIDSLIN, Dataset, assert_close, call, needs
from surface_support import FULL, add_surfaces, cifti_axis, flat_mesh, read_cifti, read_gifti, surface_study

from bidslin.images.mesh import bundled_fsaverage5, load_mesh
from bidslin.images.surface import Grayordinates, Surface
from bidslin.simulate.signals import fmri_noise


@pytest.fixture(scope="module")
def three_ways(tmp_path_factory):
    """The same null series as a volume, on fsaverage5, and as grayordinates without a mesh."""
    data = Dataset(tmp_path_factory.mktemp("formats") / "bids")
    series = 1000 + 10 * fmri_noise(np.random.default_rng(0), (160, 2 * FULL), 2)
    add_surfaces(data.add(values=series.T.reshape(36, 569, 1, 160)), series)
    return data


def z_in(data, space, *options):
    done = data.fit("--space", space, "--contrast", "a=a", *options)
    read = {"fsaverage5": read_gifti, "fsLR": read_cifti}.get(
        space, lambda done, *names: done.map(*names).ravel()
    )
    return read(done, "a", "z"), done


def test_all_formats_give_the_same_ols_statistics(three_ways):
    volume, surface, grayordinates = (
        z_in(three_ways, space, "--noise-model", "ols")[0]
        for space in ("MNI152NLin2009cAsym", "fsaverage5", "fsLR")
    )
    assert_close(surface, volume, 1e-5)
    assert_close(grayordinates, volume, 1e-5)


@pytest.mark.parametrize("space", ["MNI152NLin2009cAsym", "fsaverage5", "fsLR"])
def test_each_format_holds_the_null_rate(three_ways, space):
    z, done = z_in(three_ways, space)
    assert 0.035 <= np.mean(np.abs(z) > 1.96) <= 0.065
    assert ("unsmoothed, as no mesh was found" in done.notes) == (space == "fsLR")


def test_without_a_mesh_smoothing_is_refused(three_ways):
    assert "--surface-mesh LEFT RIGHT" in three_ways.refusal("--space", "fsLR", "-s", 4)


@pytest.mark.parametrize("fwhm", [8, 14])
def test_an_impulse_spreads_to_the_asked_width(tmp_path, fwhm):
    """On a real, irregular mesh: fsaverage5's sphere, where geodesic distance is known."""
    sphere = (tmp_path / "sphere.gii",)
    nib.load(fetch_surf_fsaverage("fsaverage5")["sphere_left"]).to_filename(sphere[0])
    points, geometry = load_mesh(sphere).points, Surface({"L": FULL}).with_meshes({"L": sphere})
    centres = [0, 700, 5000, 9000]
    for centre, spread in zip(centres, geometry.smoother(fwhm)(np.eye(FULL, dtype=np.float32)[centres])):
        distance = 100 * np.arccos(np.clip(points @ points[centre] / 100**2, -1, 1))
        near = distance < 3 * fwhm
        assert np.sqrt(
            4 * np.log(2) * np.average(distance[near] ** 2, weights=spread[near])
        ) == pytest.approx(fwhm, rel=0.1)


def test_nothing_crosses_a_border(tmp_path):
    wall = np.ones(2 * FULL, bool)
    wall[:FULL] = load_mesh(bundled_fsaverage5()["L"]).points[:, 0] < -15
    cortex = Surface({"L": FULL, "R": FULL}).with_meshes(bundled_fsaverage5()).within(wall)
    left = np.arange(cortex.n_features) < wall[:FULL].sum()
    assert_close(cortex.smoother(12)(1.0 * left[None])[0], left, 1e-4)
    mesh = (flat_mesh(tmp_path / "flat.surf.gii"),)
    mixed = Grayordinates(cifti_axis(400, 300, 100)).with_meshes({"L": mesh, "R": mesh})
    structures = np.repeat([1.0, 2, 3, 4], [300, 300, 50, 50])
    assert_close(mixed.smoother(8)(structures[None])[0], structures, 1e-4)
    assert (mixed.smoother(8)(np.eye(700)[[610]])[0, 600:650] > 1e-3).sum() > 5


@pytest.fixture(scope="module")
def small_group(tmp_path_factory):
    """Seven subjects on a flat mesh of 400 vertices; the first 100 of the left respond."""
    from surface_support import surface_study

    return surface_study(tmp_path_factory.mktemp("surfaces") / "bids")


@pytest.mark.parametrize(("space", "read"), [("fsaverage3", read_gifti), ("fsLR", read_cifti)])
def test_all_levels_and_inference_on_the_mesh(small_group, space, read):
    meshes = [small_group.root / "flat.surf.gii"] * 2
    options = ["--space", space, "--contrast", "a=a", "--correction", "tfce"]
    if space == "fsaverage3":
        assert "--surface-mesh" in small_group.refusal(*options, level="group")
        options += ["--surface-mesh", *meshes]
    done = small_group.fit(*options, "-s", 4, level="group")
    p = read(done, "a", "pCorrected", "dataset")
    assert (p[:80] <= 0.05).all() and (p[160:] > 0.05).mean() > 0.95
    assert done.table("*clusters.tsv", "dataset").structure[0] == "CortexLeft"
    assert 'VarianceSmoothingFWHM": 10' in done.files("*stat-z_statmap.json", "dataset")[0].read_text()
    again = small_group.fit("--from-maps", done.out, *options[-3:] * (space == "fsaverage3"), level="group")
    assert_close(read(again, "a", "z", "dataset"), read(done, "a", "z", "dataset"), 1e-6)
    for path in done.files("*stat-t_statmap.*ii", "dataset") + done.files("sub-01*mask.*ii"):
        described = subprocess.run(
            [needs("wb_command"), "-file-information", path], capture_output=True, text=True, check=True
        ).stdout
        assert ("CortexRight" if "hemi-R" in path.name else "CortexLeft") in described
        assert ("Metric" if space == "fsaverage3" else "CIFTI - Dense Scalar") in described
    if space == "fsLR":
        assert nib.load(done.path("*stat-t_statmap.dscalar.nii", "dataset")).header.get_axis(1) == cifti_axis(
            400, 300, 200
        )


def test_trials_and_regions_on_surfaces(small_group, tmp_path):
    chosen = ["--space", "fsLR", "--participant-label", "01"]
    trials = small_group.fit(*chosen, "--analysis", "betaseries")
    assert nib.load(trials.path("*stat-effect_statmap.dscalar.nii")).shape == (10, 800)
    table = {0: ("???", (0, 0, 0, 0)), 1: ("front", (1, 0, 0, 1)), 2: ("back", (0, 1, 0, 1))}
    labels = np.repeat([1, 2, 0], [100, 500, 200])[None].astype(np.float32)
    nib.Cifti2Image(labels, (nib.cifti2.LabelAxis(["x"], [table]), cifti_axis(400, 300, 200))).to_filename(
        tmp_path / "two.dlabel.nii"
    )
    regions = small_group.fit(*chosen, "--atlas", tmp_path / "two.dlabel.nii", "--aggregate", "mean").table(
        "*contrast-a_regions.tsv"
    )
    assert regions.region.tolist() == ["front", "back"] and regions.z[0] > 5 > abs(regions.z[1])


def test_a_surface_study_is_current_in_every_process(tmp_path):
    surface_study(bids := tmp_path / "bids")
    options = ["run", "--space", "fsLR", "--participant-label", "01", "--contrast", "a=a"]
    call(bids, tmp_path / "out", *options).ok()
    # Python orders a set of "L" and "R" in both ways among these.
    for seed in "0123":
        said = subprocess.check_output(
            [*BIDSLIN, bids, tmp_path / "out", *options, "--dry-run"],
            env=os.environ | {"PYTHONHASHSEED": seed},
            text=True,
        )
        assert "To compute: 0 of" in said
