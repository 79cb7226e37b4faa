"""A column of images as a term of the group's formula, from the command."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import AFFINE, MNI, SHAPE, higher_node, run_node, write_image, write_json, write_table

from bidslin.design.matrix import Column, Design
from bidslin.design.voxelwise import Voxelwise
from bidslin.errors import InputError
from bidslin.planning.higher_level.voxelwise import refuse_design_table
from bidslin.stats.higher_level.voxelwise import MapColumn

N = 12
VOXELS = [(0, 0, 0), (1, 4, 2), (5, 2, 4), (3, 3, 3)]


class Study:
    """Subjects whose effects follow their own maps of grey matter."""

    def __init__(self, data):
        rng = np.random.default_rng(0)
        self.data, self.folder = data, data.root.with_name("maps")
        self.table = pd.DataFrame(
            {
                "participant_id": [f"sub-{number:02}" for number in range(1, N + 1)],
                "group": list("cp") * (N // 2),
                "age": rng.uniform(20, 60, N).round(1),
                "gm": [f"anat/gm{number}.nii.gz" for number in range(N)],
            }
        )
        self.gm = rng.uniform(0.1, 0.9, (N, *SHAPE)).astype(np.float32)
        self.effects = (4 * self.gm + rng.standard_normal(self.gm.shape)).astype(np.float32)
        for name, effect in zip(self.table.participant_id, self.effects):
            self.store(name, effect)
        self.write_maps()

    def store(self, name, effect):
        for stat, values in {"effect": effect, "variance": np.full(SHAPE, 0.5)}.items():
            stem = f"{name}_task-x_space-{MNI}_contrast-a_stat-{stat}_statmap"
            write_image(self.folder / f"{stem}.nii.gz", values)
            write_json(self.folder / f"{stem}.json", {"DegreesOfFreedom": 100})

    def path(self, index):
        return self.data.root / f"anat/gm{index}.nii.gz"

    def write_maps(self):
        for index, values in enumerate(self.gm):
            write_image(self.path(index), values)

    def options(self, formula, more):
        write_table(self.data.root / "participants.tsv", self.table)
        return ["--from-maps", self.folder, "--group-formula", formula, *more]

    def fit(self, formula, *more, out=None):
        return self.data.fit(*self.options(formula, more), level="group", out=out)

    def refusal(self, formula, *more):
        return " ".join(self.data.refusal(*self.options(formula, more), level="group").split())

    def reference(self, formula, voxel):
        table = self.table.assign(
            y=self.effects[:, *voxel].astype(float), gm=self.gm[:, *voxel].astype(float)
        )
        return smf.ols(f"y ~ {formula}", table[self.table.gm != "n/a"].dropna()).fit()

    def assert_agrees(self, done, formula, **terms):
        for voxel in VOXELS:
            reference = self.reference(formula, voxel)
            for contrast, term in terms.items():
                for stat, values in {"effect": reference.params, "t": reference.tvalues}.items():
                    found = done.map(contrast, stat, "dataset")[voxel]
                    assert found == pytest.approx(values[term], rel=1e-4, abs=1e-5)


@pytest.fixture
def cohort(data):
    return Study(data)


OLS = ("--group-effects", "ols")


def test_the_command_agrees_with_statsmodels(cohort):
    formula = "group * center(gm) + center(age)"
    contrasts = ["m=intercept", "g=effect(group)", "s=center(gm)", "i=group[p]:center(gm)"]
    words = [
        word
        for contrast in [*contrasts, "f=center(gm); center(age)"]
        for word in ("--group-contrast", contrast)
    ]
    done = cohort.fit(formula, *OLS, *words)
    cohort.assert_agrees(done, formula, aM="Intercept", aS="center(gm)", aI="group[T.p]:center(gm)")
    for voxel in VOXELS:
        reference = cohort.reference(formula, voxel)
        both = np.isin(reference.params.index, ["center(gm)", "center(age)"])
        expected = reference.f_test(np.eye(5)[both]).fvalue, reference.tvalues["group[T.p]"] ** 2
        assert [done.map(name, "F", "dataset")[voxel] for name in ("aF", "aG")] == pytest.approx(
            expected, 1e-4
        )
    assert done.sidecar("aS", "t", "dataset")["DegreesOfFreedom"] == N - 5


def test_the_table_of_peaks_has_the_covariate_at_the_peak(cohort):
    done = cohort.fit("gm", *OLS)
    for _, rows in done.table("*contrast-aGm_*peaks.tsv").groupby("peak"):
        voxel = (rows[["x", "y", "z"]].iloc[0] / 3).astype(int)
        np.testing.assert_allclose(rows["covariate_gm"], cohort.gm[:, *voxel], rtol=1e-4)


def test_gaps_flipped_axes_and_absolute_paths(cohort):
    cohort.gm[3, *VOXELS[1]], cohort.gm[:, 2, 2, 2] = np.nan, 0
    cohort.write_maps()
    flipped = AFFINE @ [[-1, 0, 0, SHAPE[0] - 1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    write_image(cohort.path(1), cohort.gm[1, ::-1], flipped)
    cohort.table.loc[[2, 5], "gm"] = [str(cohort.path(2)), "n/a"]
    done = cohort.fit("group + gm", *OLS)
    cohort.assert_agrees(done, "group + gm", aGm="gm", aGroupTP="group[T.p]")
    assert "a value is missing (gm)" in done.notes
    dof = done.map("aGroupTP", "dof", "dataset")
    assert (dof[VOXELS[0]], dof[VOXELS[1]], dof[2, 2, 2]) == (8, 7, 9)
    assert done.map("aGm", "dof", "dataset")[2, 2, 2] == 0


def test_maps_that_were_scaled_to_one_mean(cohort):
    cohort.gm /= cohort.gm.mean(axis=(1, 2, 3), keepdims=True)
    cohort.write_maps()
    cohort.assert_agrees(cohort.fit("gm", *OLS), "gm", aGm="gm", a="Intercept")


def test_mixed_effects_find_the_slope_and_a_changed_map_is_fitted_again(cohort, tmp_path):
    cohort.gm[:, :, 5], cohort.gm[:, :, 1, 0] = np.nan, 0
    cohort.write_maps()
    # With equal variances, mixed effects weight all subjects alike.
    for _ in range(2):
        done = cohort.fit("center(gm)", out=tmp_path / "results")
        slopes = [cohort.reference("gm", voxel).params["gm"] for voxel in VOXELS]
        assert [done.map("aCenterGm", "effect", "dataset")[voxel] for voxel in VOXELS] == pytest.approx(
            slopes, 1e-4
        )
        z = done.map("aCenterGm", "z", "dataset")
        assert np.isfinite(z).all() and not z[:, 5].any() and not z[:, 1, 0].any() and z[:, 2].all()
        # The map's mean stays as it was.
        cohort.gm[0] = cohort.gm[0, ::-1].copy()
        cohort.write_maps()


def test_x_of_a_model_file_may_name_a_phenotype(cohort):
    root = cohort.data.root
    write_table(root / "phenotype/anatomy.tsv", cohort.table[["participant_id", "gm"]])
    software = {"Software": {"bidslin": {"Effects": "ols"}}}
    group = higher_node("Dataset", ["contrast"], Model={"X": [1, "gm"], **software})
    done = cohort.data.fit(
        "--from-maps", cohort.folder, "-m", cohort.data.model(run_node(), group), level="group"
    )
    cohort.assert_agrees(done, "gm", aGm="gm")
    group["Transformations"] = {
        "Transformer": "pybids-transforms-v1",
        "Instructions": [{"Name": "Scale", "Input": ["gm"]}],
    }
    model = cohort.data.model(run_node(), group)
    assert "Transformations" in cohort.data.refusal("--from-maps", cohort.folder, "-m", model, level="group")


def test_surfaces_take_both_hemispheres_in_one_cell(cohort):
    def write(stem, ending, values):
        paths = [f"{stem}_hemi-{side}_{ending}" for side in "LR"]
        for path, half in zip(paths, np.split(values.ravel(), 2)):
            nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(half)]).to_filename(path)
        return ",".join(paths)

    cohort.folder = cohort.folder.with_name("surfaces")
    cohort.folder.mkdir()
    for index, name in enumerate(cohort.table.participant_id):
        ending = "space-fsaverage5_contrast-a_stat-effect_statmap.func.gii"
        write(cohort.folder / f"{name}_task-x", ending, cohort.effects[index])
        cohort.table.loc[index, "gm"] = write(
            cohort.data.root / name, "thickness.shape.gii", cohort.gm[index]
        )
    done = cohort.fit("gm", *OLS)
    sides = [nib.load(path).agg_data() for path in done.files("*contrast-aGm_stat-t_*.gii")]
    found = np.concatenate(sides).reshape(SHAPE)
    for voxel in VOXELS:
        assert found[voxel] == pytest.approx(cohort.reference("gm", voxel).tvalues["gm"], 1e-4)


@pytest.mark.parametrize("more", [[], ["--dry-run"]])
def test_each_bad_map_is_named_before_fitting(cohort, more):
    cohort.path(0).unlink()
    write_image(cohort.path(1), np.ones((4, 4, 4)))
    write_image(cohort.path(2), np.ones((*SHAPE, 2)))
    write_image(cohort.path(3), np.full(SHAPE, np.nan))
    text = cohort.refusal("center(gm)", *more)
    assert "(line 2): 'anat/gm0.nii.gz' names no file" in text
    assert "gm1.nii.gz: is on a 4x4x4 grid" in text
    assert "gm2.nii.gz: holds 2 volumes" in text
    assert "gm3.nii.gz: holds no numbers" in text


@pytest.mark.parametrize(
    ("formula", "more", "message"),
    [
        ("log(gm)", [], "log(gm) cannot be computed"),
        ("C(gm)", [], "C(gm) cannot be computed"),
        ("gm + (1 | group)", [], "cannot be fitted with repeated measures"),
        ("gm", ["--correction", "voxel"], "permutes one design"),
        ("group + gm", ["--group-contrast", "m=mean(group[p])"], "Write center(gm)"),
        ("group * gm", ["--group-contrast", "m=effect(group)"], "Write center(gm)"),
    ],
)
def test_what_would_use_the_stand_in_is_refused(cohort, formula, more, message):
    assert message in cohort.refusal(formula, *more)


@pytest.mark.parametrize(
    ("rows", "cell", "message"),
    [([4], "0.5", "is no image"), ([4], "gm.mgz", "Convert it"), (range(N), "anat/gm0.nii.gz", "one image")],
)
def test_odd_cells_are_refused(cohort, rows, cell, message):
    cohort.table.loc[list(rows), "gm"] = cell
    assert message in cohort.refusal("gm")


def test_regions_are_refused(data):
    atlas = write_image(data.root / "atlas.nii.gz", 1 + (np.indices(SHAPE)[0] > 2))
    labels = ["sub-01", "sub-02", "sub-03"]
    write_table(data.root / "participants.tsv", {"participant_id": labels, "gm": [atlas.name] * 3})
    options = ["--atlas", atlas, "--aggregate", "mean", "--group-formula", "gm"]
    assert "these inputs are regions" in data.subjects(3).refusal(*options, level="group")


def test_a_design_table_does_not_carry_the_stand_in(tmp_path):
    voxelwise = Voxelwise({"gm": MapColumn(np.ones(3), (("gm", False),))}, {"gm": ()})
    design = Design({"intercept": Column(np.ones(3)), "gm": Column(np.arange(3.0))}, voxelwise=voxelwise)
    assert np.isnan(design.table()["gm"]).all() and design.table()["intercept"].tolist() == [1, 1, 1]
    with pytest.raises(InputError, match="cannot hold the voxel-wise covariate 'gm'"):
        refuse_design_table(design, tmp_path / "design.tsv")


def test_a_paired_design_takes_each_visits_own_map_and_age(cohort):
    cohort.folder = cohort.folder.with_name("visits")
    visits = cohort.table.assign(participant_id=np.repeat(cohort.table.participant_id[: N // 2], 2).tolist())
    visits["session_id"] = ["ses-1", "ses-2"] * (N // 2)
    for subject, session, effect in zip(visits.participant_id, visits.session_id, cohort.effects):
        cohort.store(f"{subject}_{session}", effect)
    write_table(cohort.data.root / "sessions.tsv", visits)
    write_table(cohort.data.root / "participants.tsv", visits[::2].drop(columns="session_id"))
    model = {"Formula": "subject + age + gm", "Software": {"bidslin": {"Effects": "ols"}}}
    path = cohort.data.model(run_node(), higher_node("Dataset", ["contrast"], Model=model))
    done = cohort.data.fit("--from-maps", cohort.folder, "-m", path, level="group")
    cohort.table = visits
    cohort.assert_agrees(done, "participant_id + age + gm", aGm="gm", aAge="age")
    assert "each visit's own value was taken from sessions.tsv" in done.notes


def test_joint_tests_are_skipped_and_the_rest_is_fitted(data):
    labels = [f"sub-0{number}" for number in range(1, 6)]
    for label, values in zip(labels, np.random.default_rng(0).uniform(size=(5, *SHAPE))):
        write_image(data.root / f"{label}.nii", values)
    table = {"participant_id": labels, "gm": [f"{label}.nii" for label in labels]}
    write_table(data.root / "participants.tsv", table)
    options = ["--contrast", "a=a", "--contrast", "any=a; b", "--group-formula", "center(gm)"]
    done = data.subjects(5).fit(*options, level="group")
    assert done.contrasts("dataset") == {"a", "aCenterGm"}
    assert "joint F contrasts cannot be adjusted" in done.notes


def test_a_subject_whom_its_map_explains_is_not_wild(cohort):
    cohort.gm[0, :3] += 3
    cohort.gm[0, 3:] -= 3
    cohort.write_maps()
    cohort.effects[0] = 4 * cohort.gm[0]
    cohort.store("sub-01", cohort.effects[0])
    done = cohort.fit("group + center(gm)", "--robust")
    assert np.median(done.map("aCenterGm", "effect", "dataset")) == pytest.approx(4, abs=0.2)
    assert np.median(done.map("aCenterGm", "z", "dataset")) > 5


def test_influence_takes_the_covariate_within_the_cluster(cohort):
    done = cohort.fit("1 + center(gm)", *OLS, "--correction", "none", "--alpha", 0.001)
    cluster = done.table("*aCenterGm*clusters.tsv", "dataset").query("size == 1").iloc[0]
    voxel = nib.affines.apply_affine(np.linalg.inv(AFFINE), cluster[["x", "y", "z"]].astype(float))
    where = (slice(None), *np.rint(voxel).astype(int))
    gm, effects = cohort.gm[where], cohort.effects[where]
    slopes = np.array([np.polyfit(np.delete(gm, row), np.delete(effects, row), 1)[0] for row in range(N)])
    lost = 1 - slopes / np.polyfit(gm, effects, 1)[0]
    assert cluster["influence"] == pytest.approx(lost[np.abs(lost).argmax()], abs=1e-3)
