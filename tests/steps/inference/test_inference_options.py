"""Tails, cluster sizes, search masks, local maxima and region names, against independent computations."""

import itertools
import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats
from statsmodels.stats.multitest import multipletests
from support import AFFINE, MNI, SHAPE, Dataset, write_image
from surface_support import add_surfaces, flat_mesh, read_gifti

from bidslin.errors import InputError
from bidslin.images.default_atlas import region_names
from bidslin.images.search_mask import SearchMask
from bidslin.images.surface import Surface
from bidslin.interfaces.inference import CorrectMaps
from bidslin.workflows import init_inference_wf

SPHERE = "3,6,6,4.5"
IN_SPHERE = np.linalg.norm(3 * np.indices(SHAPE).T - [3, 6, 6], axis=-1).T <= 4.5


class Corrected:
    def __init__(self, folder, **inputs):
        folder.mkdir(exist_ok=True)
        self.outputs = CorrectMaps(**inputs).run(cwd=str(folder)).outputs
        self.z = nib.load(self.outputs.z_maps[0]).get_fdata()
        self.p = nib.load(self.outputs.corrected_p_maps[0]).get_fdata()
        self.kept = nib.load(self.outputs.thresholded_maps[0]).get_fdata() != 0
        with open(self.outputs.thresholded_maps[0].replace(".nii.gz", ".json")) as stream:
            self.sidecar = json.load(stream)
        self.clusters = pd.read_csv(self.outputs.cluster_tables[0], sep="\t")
        self.maxima = pd.read_csv(self.outputs.maxima_tables[0], sep="\t")


def of_z(folder, z, name="map.nii.gz", affine=AFFINE, **inputs):
    return Corrected(folder / "out", z_maps=[str(write_image(folder / name, z, affine))], **inputs)


def of_subjects(folder, effects, variances=None, **inputs):
    for stat, maps in (("effect", effects), ("variance", variances)):
        if maps is not None:
            names = [folder / f"sub-{n}_contrast-a_stat-{stat}_statmap.nii.gz" for n in range(len(maps))]
            inputs[f"{stat}_maps"] = [str(write_image(*pair)) for pair in zip(names, maps)]
    return Corrected(folder / "out", dof=[100.0] * len(effects), **inputs)


def noisy_z():
    return 2.5 * np.random.default_rng(0).standard_normal(SHAPE)


def subjects(count=7):
    effects = np.random.default_rng(1).standard_normal((count, *SHAPE))
    effects[:, :2] += 2
    effects[:, 4:] -= 2
    return effects.astype(np.float32).astype(float)


@pytest.mark.parametrize("correction", ["fdr", "bonferroni", "none"])
@pytest.mark.parametrize("tail", ["both", "positive", "negative"])
def test_tails_and_the_threshold_as_a_z(tmp_path, correction, tail):
    z = noisy_z()
    done = of_z(tmp_path, z, correction=correction, tail=tail)
    height = {"both": np.abs(z), "positive": z, "negative": -z}[tail]
    p = stats.norm.sf(height) * (2 if tail == "both" else 1)
    adjusted = {"fdr": stats.false_discovery_control(p, axis=None), "bonferroni": p * p.size, "none": p}
    np.testing.assert_allclose(done.p.ravel(), np.minimum(adjusted[correction], 1).ravel(), rtol=1e-4)
    assert done.kept.any() and np.array_equal(done.kept, height >= done.sidecar["ThresholdZ"])
    assert (done.sidecar["Tail"], done.sidecar["TwoSided"]) == (tail, tail == "both")


def test_the_threshold_is_given_where_nothing_survives(tmp_path):
    done = of_z(tmp_path, noisy_z() / 10, f"space-{MNI}_z.nii.gz")
    assert done.sidecar["ThresholdZ"] == pytest.approx(stats.norm.isf(0.025 / 180))
    assert done.maxima.empty and {"cluster", "x", "peak_z", "psc", "label"} <= set(done.maxima)


@pytest.mark.parametrize("correction", ["voxel", "cluster"])
@pytest.mark.parametrize(("tail", "search"), [("positive", [SPHERE]), ("negative", [])])
def test_one_sided_permutation_matches_all_sign_flips(tmp_path, correction, tail, search):
    effects = subjects()
    more = {"cluster_threshold": 0.01} if correction == "cluster" else {}
    done = of_subjects(tmp_path, effects, correction=correction, tail=tail, search_mask=search, **more)
    inside = IN_SPHERE if search else np.ones(SHAPE, bool)
    flips = np.array(list(itertools.product([1, -1], repeat=7)))[..., None, None, None]
    t = stats.ttest_1samp(flips * effects, 0, axis=1).statistic * (1 if tail == "positive" else -1)
    scores = np.maximum(t, 0) * inside
    if correction == "cluster":
        for score in scores:
            excess = np.maximum(score - stats.t.isf(0.01, 6), 0)
            labels = ndimage.label(excess)[0]
            score[:] = np.bincount(labels.ravel(), excess.ravel())[labels]
    null = scores.max(axis=(1, 2, 3))
    np.testing.assert_allclose(done.p, (null >= scores[0][..., None]).mean(axis=-1), atol=1e-6)
    assert done.kept.any()
    expected = pytest.approx(stats.norm.isf(stats.t.sf(np.sort(null)[-7], 6)), rel=1e-4)
    assert done.sidecar["ThresholdZ"] == (expected if correction == "voxel" else None)


@pytest.mark.parametrize("tail", ["both", "negative"])
def test_five_subjects_can_reach_alpha_in_one_tail_only(tmp_path, tail):
    done = of_subjects(tmp_path, subjects(5) - 3, correction="tfce", tail=tail)
    assert done.p.min() == (2 if tail == "both" else 1) / 32
    assert ("no p can reach" in str(done.outputs.notes)) == (tail == "both")


def test_a_search_mask_only_lowers_the_p_of_mixed_effects(tmp_path):
    effects = subjects()
    variances = np.random.default_rng(2).uniform(0.2, 1, effects.shape)
    whole = of_subjects(tmp_path, effects, variances, correction="voxel", tail="positive")
    small = of_subjects(
        tmp_path, effects, variances, correction="voxel", tail="positive", search_mask=[SPHERE]
    )
    assert (small.p <= whole.p)[IN_SPHERE].all() and (small.p < whole.p).any()
    assert (small.p[~IN_SPHERE] == 1).all() and (whole.z[whole.kept] > 0).all() and whole.kept.any()


def test_small_clusters_are_dropped(tmp_path):
    z = noisy_z()
    done = of_z(tmp_path, z, correction="none", min_cluster_size=3)
    expected = np.zeros(SHAPE, bool)
    for sign in (1, -1):
        labels = ndimage.label(sign * z > stats.norm.isf(0.025))[0]
        expected |= (labels > 0) & (np.bincount(labels.ravel())[labels] >= 3)
    assert np.array_equal(done.kept, expected) and 0 < expected.sum() < (done.p < 0.05).sum()
    assert done.clusters["size"].sum() == done.sidecar["Surviving"] == expected.sum()
    assert set(done.maxima.cluster) == set(done.clusters.cluster)


def test_a_file_on_another_grid_joins_a_sphere(tmp_path):
    # Flipped in x, this 1 mm slab covers x from 14 to 16 mm: the data's last plane.
    affine = np.array([[-1.0, 0, 0, 16], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    slab = write_image(tmp_path / "slab.nii.gz", np.ones((3, 20, 20)), affine)
    workflow = init_inference_wf(correction="bonferroni", tail="negative", search_mask=[slab, SPHERE])
    workflow.base_dir = str(tmp_path)
    workflow.inputs.inputnode.z_maps = [str(write_image(tmp_path / "z.nii.gz", noisy_z()))]
    workflow.run()
    inside = IN_SPHERE.copy()
    inside[5] = True
    p = nib.load(next(tmp_path.glob("**/*pCorrected*.nii.gz"))).get_fdata()
    expected = np.where(inside, np.minimum(stats.norm.cdf(noisy_z()) * inside.sum(), 1), 1)
    np.testing.assert_allclose(p, expected, rtol=1e-4)


def test_one_hemisphere_is_a_search_mask(tmp_path):
    image = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.float32([0, 1, 1]))])
    for name in ("hemi-R_mask.func.gii", "rh.func.gii"):
        image.to_filename(tmp_path / name)
    both = Surface({"L": 3, "R": 3})
    assert np.flatnonzero(SearchMask((tmp_path / "hemi-R_mask.func.gii",)).on(both)).tolist() == [4, 5]
    with pytest.raises(InputError, match="which hemisphere"):
        SearchMask((tmp_path / "rh.func.gii",)).on(both)


def test_local_maxima_match_a_plain_search(tmp_path):
    z = 6 + 5 * ndimage.gaussian_filter(np.random.default_rng(3).standard_normal((16, 14, 12)), 1)
    z[12] = 0.1
    z[13:] *= -1
    done = of_z(tmp_path, z, affine=np.diag([2.0, 2, 2, 1]))
    assert len(done.clusters) == 2
    for number, rows in done.maxima.groupby("cluster"):
        heights = np.maximum(z * np.sign(rows.peak_z.iloc[0]), 1)
        voxels = np.argwhere((heights == ndimage.maximum_filter(heights, 3)) & (heights > 1))
        chosen = []
        for voxel in sorted(voxels.tolist(), key=lambda voxel: -heights[tuple(voxel)]):
            if all(2 * np.linalg.norm(np.subtract(voxel, other)) >= 8 for other in chosen):
                chosen.append(voxel)
        assert len(chosen) > 1 and rows[["i", "j", "k"]].values.tolist() == chosen[:10]
        assert rows.peak_z.iloc[0] == done.clusters.peak_z[number - 1]


@pytest.mark.parametrize(
    ("position", "region"),
    [
        ((40, -52, -18), "Fusiform"),
        ((38, -22, 60), "Precentral"),
        ((24, -2, -18), "Amygdala"),
        ((26, 4, 0), "Putamen"),
        ((10, -18, 8), "Thalamus"),
        ((48, 28, 16), "Frontal_Inf_Tri"),
    ],
)
def test_well_known_places_are_named_on_both_sides(position, region):
    x, y, z = position
    assert region_names(np.array([[x, y, z], [-x, y, z], [x, y, 500]]).T) == [
        f"{region}_R",
        f"{region}_L",
        None,
    ]


@pytest.mark.parametrize("space", [MNI, "T1w"])
def test_only_mni_spaces_get_the_default_names(tmp_path, space):
    z = np.full(SHAPE, 0.1)
    z[0, 0, 0] = 6
    affine = AFFINE.copy()
    affine[:3, 3] = -40, -52, -18
    done = of_z(tmp_path, z, f"space-{space}_z.nii.gz", affine)
    if space == MNI:
        assert done.clusters.label.tolist() == done.maxima.label.tolist() == ["Fusiform_L"]
        assert done.sidecar["Atlas"] == "AAL" and "Tzourio-Mazoyer" in done.sidecar["AtlasReference"]
    else:
        assert "label" not in done.maxima and "Atlas" not in done.sidecar


def test_a_group_takes_the_options_without_fitting_again(tmp_path):
    data = Dataset(tmp_path / "bids").subjects(3)
    first = data.fit("--contrast", "a=a", level="group")
    before = first.stamps()
    options = ["--search-mask", SPHERE, "--tail", "positive", "--min-cluster-size", 2]
    named = data.fit(*options, "--group-name", "small", level="group", out=first.out)
    assert before.items() <= named.stamps().items()
    done = data.fit(*options, level="group", out=first.out)
    fitted = {path: stamp for path, stamp in before.items() if "stat-effect" in path.name}
    assert fitted and fitted.items() <= done.stamps().items()

    table = pd.read_csv(done.files("*contrast-a_*means.tsv", "dataset")[0], sep="\t")
    assert table.input.tolist() == ["sub-01", "sub-02", "sub-03"] and set(table["size"]) == {IN_SPHERE.sum()}
    for stat in ("effect", "psc"):
        expected = [done.map("a", stat, of=subject)[IN_SPHERE].mean() for subject in table.input]
        np.testing.assert_allclose(table[stat], expected, rtol=1e-4)
    saved = json.loads((done.out / "model-x_smdl.json").read_text())["Nodes"][-1]["Model"]["Software"]
    assert saved["bidslin"] == {"Tail": "positive", "MinClusterSize": 2, "SearchMask": [SPHERE]}
    data.fit("--search-mask", "none", level="group", out=first.out)
    assert "SearchMask" not in done.sidecar("a", "zThresholded", "subject", "sub-01")


def test_f_tests_ignore_the_tail_and_list_each_effect(one):
    options = ["--hrf", "spm + derivative", "--search-mask", SPHERE]
    both = one.fit(*options, level="participant")
    negative = one.fit(*options, "--tail", "negative", level="participant")
    maps = [done.map("aResponse", "zThresholded", "subject") for done in (both, negative)]
    assert maps[0].any() and np.array_equal(*maps)
    effects = both.map("aResponse", "effects")[IN_SPHERE].mean(axis=0)
    np.testing.assert_allclose(both.table("*aResponse*means.tsv", "subject").effect, effects, rtol=1e-4)


def test_repeated_measures_are_permuted_towards_the_tail(data):
    for subject, session in itertools.product(range(1, 7), (1, 2)):
        data.add(f"sub-{subject}_ses-{session}_task-x", effect=2.0 * session)
    model = ["--contrast", "a=a", "--group-formula", "0 + session + (1 | subject)"]
    contrasts = [
        "--group-contrast",
        "up=session[2] - session[1]",
        "--group-contrast",
        "down=session[1] - session[2]",
    ]
    options = ["--correction", "voxel", "--tail", "negative", "--search-mask", "3,6,6,1"]
    done = data.fit(*model, *contrasts, *options, level="group")
    for name, p in (("up", 1), ("down", 1 / 64)):
        image = nib.load(done.path(f"*{name.title()}*pCorrected*.nii.gz", "dataset"))
        assert image.get_fdata()[1, 2, 2] == p


def test_a_sphere_on_a_surface(one, tmp_path):
    add_surfaces(one.runs[0], np.random.default_rng(0).normal(1000, 10, (80, 800)), "fsaverage3", 200)
    mesh = flat_mesh(tmp_path / "flat.surf.gii")
    options = ["--space", "fsaverage3", "--contrast", "a=a", "--search-mask", "1,10,10,5"]
    assert "where the vertices lie" in one.refusal(*options, level="participant")
    lenient = ["--correction", "none", "--alpha", 0.9]
    done = one.fit(*options, *lenient, "--surface-mesh", mesh, mesh, level="participant")
    inside = np.linalg.norm(nib.load(mesh).darrays[0].data - [1, 10, 10], axis=1) <= 5
    assert np.array_equal(read_gifti(done, "a", "pCorrected", "subject") < 1, np.tile(inside, 2))
    maxima = done.table("*maxima.tsv", "subject")
    assert len(maxima) and inside[maxima.vertex].all()


def test_what_cannot_be_searched_is_refused_before_fitting(one, tmp_path):
    ones = np.ones(SHAPE)
    regions = ["--atlas", write_image(tmp_path / "atlas.nii.gz", ones), "--aggregate", "mean"]
    corner = ["--mask", write_image(tmp_path / "corner.nii.gz", ~IN_SPHERE)]
    for options, words in [
        (["--search-mask=-90,0,0,5", "--search-mask", SPHERE], "holds no voxel"),
        (["--search-mask", SPHERE, *corner], "holds no voxel"),
        (["--search-mask", "1,2,3"], "X,Y,Z,RADIUS"),
        (["--search-mask", tmp_path / "absent.nii"], "no such file"),
        (["--search-mask", write_image(tmp_path / "space-T1w_mask.nii.gz", ones)], "is in space T1w"),
        (["--search-mask", SPHERE, *regions], "are of regions"),
        (["--min-cluster-size", 2, *regions], "form no clusters"),
    ]:
        assert words in " ".join(one.refusal(*options, level="participant").split())


def test_a_sphere_may_start_with_a_minus(one):
    done = one.fit("--search-mask", "-3,0,0,6", level="participant")
    sidecar = done.sidecar("a", "zThresholded", "subject")
    assert sidecar["SearchMask"] == "a sphere of 6 mm radius at (-3, 0, 0)"
    assert sidecar["NumberOfTests"] == 5


def test_brain_masks_under_a_fit_tell_whether_the_search_mask_holds_data(data):
    data.subjects(3, runs=2)
    options = ["--contrast", "a=a", "--search-mask", SPHERE]
    for files in data.runs[:2]:
        write_image(files.mask, ~IN_SPHERE)
    done = data.fit(*options, level="group")
    assert "outside the search mask" in done.notes and not done.files("sub-01*zThresholded*")
    assert done.table("*means.tsv", "dataset")["size"].tolist() == [0, IN_SPHERE.sum(), IN_SPHERE.sum()]
    for files in data.runs[2:]:
        write_image(files.mask, ~IN_SPHERE)
    assert "holds no voxel" in data.refusal(*options, level="group")


@pytest.mark.parametrize("tail", ["both", "positive", "negative", "F"])
def test_the_bound_on_active_voxels_uses_the_tests_own_tail(tmp_path, tail):
    """A cluster of one voxel is proved active exactly if Hommel's procedure rejects it."""
    z = np.zeros(SHAPE)
    heights = np.linspace(3.2, 4, z[::2, ::2, ::2].size)
    z[::2, ::2, ::2].flat = heights * (-1) ** np.arange(len(heights))
    options = {"two_sided": False} if tail == "F" else {"tail": tail}
    found = of_z(tmp_path, np.where(z, z, 0.01), correction="none", alpha=0.01, **options)
    p = {"both": 2 * stats.norm.sf(np.abs(found.z)), "negative": stats.norm.cdf(found.z)}
    p = p.get(tail, stats.norm.sf(found.z))
    rejected = multipletests(p.ravel(), 0.05, "hommel")[0].reshape(SHAPE)
    table = found.clusters
    assert set(table.min_active) == {0, 1} and (table.min_active_share == table.min_active).all()
    assert (table.min_active == rejected[table.i, table.j, table.k]).all()
    assert "influence" not in table


def test_each_cluster_names_the_subject_that_it_rests_on_most(tmp_path):
    effects = subjects(12)
    effects[3, :2] += 3
    effects[8, 4:] += 2
    found = of_subjects(tmp_path, effects, correction="none", alpha=0.01)
    labels = sum(sign * ndimage.label(found.kept & (sign * found.z > 0))[0] for sign in (1, -1))
    for row in found.clusters.itertuples():
        means = effects[:, labels == labels[row.i, row.j, row.k]].mean(axis=1)
        shares = [1 - np.delete(means, each).mean() / means.mean() for each in range(12)]
        most = np.abs(shares).argmax()
        assert (row.influential_subject, row.influence) == (f"sub-{most}", pytest.approx(shares[most], 1e-4))
    largest = found.clusters.nlargest(2, "size")
    assert set(largest.influential_subject) == {"sub-3", "sub-8"} and (largest.outlier_p < 1e-3).all()


def test_an_imprecise_subject_has_as_little_influence_as_it_has_weight(tmp_path):
    effects, variances = subjects(12), np.ones((12, *SHAPE))
    effects[3, :2] += 30
    variances[3] = 1e4
    effects[5, 0], variances[5, 0] = np.nan, 0
    largest = of_subjects(tmp_path, effects, variances).clusters.nlargest(2, "size")
    assert "sub-3" not in set(largest.influential_subject) and (largest.influence.abs() < 0.05).all()
