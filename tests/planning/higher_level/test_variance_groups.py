"""Which subjects share a variance, and what `--robust` writes."""

import nibabel as nib
import numpy as np
import pytest
from scipy import stats
from stored_maps import Maps
from support import SHAPE, assert_close, write_image, write_table

from bidslin.workflows import init_third_level_wf

GROUPS = ["patient"] * 5 + ["control"] * 11
DIFFERENCE = {"d": "mean(patient) - mean(control)"}


@pytest.fixture
def maps(data):
    maps = Maps(data)
    labels = maps.participants(
        group=GROUPS,
        ill=[1] * 5 + [0] * 11,
        sex=list("fm" * 8),
        age=np.arange(16) % 7,
        site=list("abc" * 5 + "d"),
    )
    for label, group in zip(labels, GROUPS):
        maps.add(label, (3 if group == "patient" else 1) * maps.rng.standard_normal(SHAPE))
    return maps


def groups_of(done, contrast="aD"):
    return done.sidecar(contrast, node="dataset")["Estimator"].get("VarianceGroups")


def methods(done):
    return (done.out / "logs" / "group_methods.txt").read_text()


def t_test(maps, equal_var):
    effects = np.array(list(maps.effects.values()))
    return stats.ttest_ind(effects[:5], effects[5:], equal_var=equal_var).statistic


@pytest.mark.parametrize(
    ("formula", "contrast", "expected"),
    [
        ("group + age", "patient", {"group control": 11, "group patient": 5}),
        ("1 + ill", "ill", {"ill 0": 11, "ill 1": 5}),
        (
            "sex * group",
            "effect(group)",
            {"group control, sex f": 5, "group control, sex m": 6, "group patient": 5},
        ),
        ("0 + site", "a - b", {"site a or d": 6, "site b": 5, "site c": 5}),
        ("1 + age", "age", {"all": 16}),
    ],
)
def test_the_groups_follow_from_the_design(maps, formula, contrast, expected):
    done = maps.fit(formula, d=contrast)
    assert groups_of(done) == expected
    assert ("some share one" in done.notes) == ("s" in formula)


def test_a_single_variance_stays_available_and_each_model_is_named(maps):
    done = maps.fit("group", "--variance-smoothing", 0, **DIFFERENCE)
    assert_close(done.map("aD", "t", "dataset"), t_test(maps, equal_var=False), 1e-3)
    assert "Each of 2 groups (group control; group patient) had its own variance" in methods(done)
    options = maps.options("group", DIFFERENCE, ["--variance-smoothing", 0, "--variance-groups", "none"])
    single = maps.data.fit(*options, level="group", out=done.out)
    assert_close(single.map("aD", "t", "dataset"), t_test(maps, equal_var=True), 1e-3)
    assert groups_of(single) == {"all": 16} and "the same for all" in methods(single)
    assert "no longer current" in single.text


def test_least_squares_is_the_textbook_test_only_if_asked_for(maps):
    asked = maps.fit("group", "--group-effects", "ols", **DIFFERENCE)
    assert_close(asked.map("aD", "t", "dataset"), t_test(maps, equal_var=True))
    named = maps.fit("group", "--group-effects", "ols", "--variance-groups", "ill", **DIFFERENCE)
    assert_close(named.map("aD", "t", "dataset"), t_test(maps, equal_var=False))
    for path in maps.folder.glob("*stat-variance*"):
        path.unlink()
    assert_close(maps.fit("group", **DIFFERENCE).map("aD", "t", "dataset"), t_test(maps, equal_var=False))


def test_a_model_files_groups_are_honoured(maps):
    node = {
        "Level": "Dataset",
        "Name": "dataset",
        "GroupBy": ["contrast"],
        "Transformations": {
            "Transformer": "pybids-transforms-v1",
            "Instructions": [{"Name": "Factor", "Input": ["group"]}],
        },
        "Model": {"Type": "glm", "X": ["group.patient", "group.control"]},
        "Contrasts": [
            {
                "Name": "d",
                "ConditionList": ["group.patient", "group.control"],
                "Weights": [1, -1],
                "Test": "t",
            }
        ],
    }
    for software, sizes in (({}, [5, 11]), ({"VarianceGroups": ["sex"]}, [8, 8])):
        node["Model"]["Software"] = {"bidslin": software}
        done = maps.data.fit("--from-maps", maps.folder, "--model", maps.data.model(node), level="group")
        assert sorted(groups_of(done).values()) == sizes


def test_a_pipeline_gives_the_commands_maps(maps, tmp_path):
    done = maps.fit("group", "--variance-groups", "sex", "--robust", **DIFFERENCE)
    workflow = init_third_level_wf(
        formula="group", contrasts=DIFFERENCE, variance_groups="sex", robust=True, out_dir=tmp_path / "piped"
    )
    workflow.base_dir, inputs = str(tmp_path), workflow.inputs.inputnode
    inputs.effect_maps, inputs.variance_maps = (
        sorted(map(str, maps.folder.glob(f"*stat-{stat}_statmap.nii.gz"))) for stat in ("effect", "variance")
    )
    inputs.participants_file = str(maps.data.root / "participants.tsv")
    workflow.run()
    (path,) = (tmp_path / "piped").rglob("*stat-z_statmap.nii.gz")
    assert_close(nib.load(path).get_fdata(), done.map("aD", "z", "dataset"))
    assert list((tmp_path / "piped").rglob("*stat-weights_statmap.nii.gz"))


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (["--variance-groups", "site"], "too few subjects have site d"),
        (["--variance-groups", "grop"], "no table's column"),
        (["--variance-groups", "group", "--group-effects", "fixed"], "no Dataset node has mixed effects"),
        (["--robust", "--correction", "voxel"], "would not be exact"),
    ],
)
def test_refusals_name_their_cause(maps, more, cause):
    assert cause in maps.refusal("group", *more, **DIFFERENCE)


@pytest.mark.parametrize("more", [[], ["--group-effects", "ols"], ["--mem-gb", 0.3, "--sandwich"]])
def test_robust_weights_are_written_and_save_the_effect(maps, more):
    maps.add("sub-09", np.full(SHAPE, -30.0))
    done = maps.fit("group", "--robust", "--report", *more, d="mean(control)")
    weights = done.table("*inputs.tsv", "dataset").set_index("input")["weight"]
    assert weights["sub-09"] < 0.02 and weights.drop("sub-09").min() > 0.1
    image = nib.load(done.path("*stat-weights_statmap.nii.gz", "dataset")).get_fdata()
    assert_close(image.mean(axis=(0, 1, 2)), weights, 1e-3)
    assert abs(done.map("aD", "effect", "dataset").mean()) < 0.2
    assert maps.fit("group", *more, d="mean(control)").map("aD", "effect", "dataset").mean() < -2
    assert "down-weighted" in methods(done)


def test_visits_share_their_subjects_group(data):
    maps = Maps(data)
    for label in maps.participants(group=GROUPS):
        write_table(
            data.root / label / f"{label}_sessions.tsv", {"session_id": [1, 2], "drug": ["on", "off"]}
        )
        for visit in (1, 2):
            wild = 40 * (label == "sub-09" and visit == 2)
            maps.add(f"{label}_ses-{visit}", wild + maps.rng.standard_normal(SHAPE))
    formula = "group * drug + (1 | subject)"
    done = maps.fit(formula, "--robust", d="mean(off) - mean(on)")
    assert groups_of(done) == {"group control": 22, "group patient": 10}
    assert abs(done.map("aD", "effect", "dataset").mean()) < 0.2
    assert "changes within a subject" in maps.refusal(formula, "--variance-groups", "drug")


def test_a_sandwich_skips_what_rests_on_one_subject(maps):
    done = maps.fit("0 + site", "--sandwich", alone="d - a", fair="b - a")
    assert done.contrasts("dataset") == {"aFair"} and "sub-16" in done.notes


def test_permutation_allows_for_the_groups_or_says_that_it_cannot(maps):
    permuting = ("--correction", "voxel", "--n-permutations", 100)
    in_blocks = maps.fit("group + sex", *permuting, "--exchangeability", "sex", **DIFFERENCE)
    assert "assumes that all groups have one variance" in in_blocks.notes
    for path in maps.folder.glob("*stat-variance*"):
        path.unlink()
    sidecar = maps.fit("group", *permuting, **DIFFERENCE).sidecar("aD", "pCorrected", "dataset")
    assert "HC2 sandwich" in str(sidecar) and sidecar["ThresholdZ"] is None


def test_a_balanced_factor_does_not_take_a_small_groups_variance(data):
    maps = Maps(data)
    for label in maps.participants(dx=list("aaaa" + "b" * 10 + "c" * 10), sex=list("fm" * 12)):
        maps.add(label, maps.rng.standard_normal(SHAPE))
    assert groups_of(maps.fit("sex + dx", d="mean(a) - mean(b)"))["dx a"] == 4


def test_a_group_that_is_too_small_for_its_own_variance_gives_a_warning(maps):
    assert "the groups of 'site' are too small" in maps.fit("site", d="mean(a) - mean(b)").text


def test_a_wide_group_neither_stands_out_nor_gains_influence(maps):
    for number, (label, group) in enumerate(zip(list(maps.effects), GROUPS)):
        maps.add(label, number % 7 + (10 if group == "patient" else 1) * maps.rng.standard_normal(SHAPE))
    done = maps.fit("group + center(age)", d="age")
    assert "out from the rest" not in done.text
    clusters = done.table("*aD*clusters.tsv", "dataset")
    assert len(clusters) and (clusters["influential_subject"] > "sub-05").all()
    patients_over_controls = np.divide(
        *nib.load(done.path("*groupVariances*.nii.gz", "dataset")).get_fdata().T[::-1]
    )
    assert 50 < np.median(patients_over_controls) < 200


def test_regions_have_variance_groups_and_robust_weights(data):
    data.subjects(8)
    write_table(
        data.root / "participants.tsv",
        {"participant_id": [f"sub-0{n}" for n in range(1, 9)], "group": list("ab" * 4)},
    )
    atlas = write_image(data.root / "atlas.nii.gz", 1 + np.indices(SHAPE)[0] // 2)
    options = ("--atlas", atlas, "--aggregate", "mean", "--contrast", "a=a", "--noise-model", "ols")
    for more in ([], ["--robust"]):
        done = data.fit(*options, "--group-formula", "0 + group", *more, level="group")
        assert done.table("*groupVariances*.tsv", "dataset").shape == (2, 3)
        assert ("influence" in done.table("*aGroupA*clusters.tsv", "dataset")) == (not more)
