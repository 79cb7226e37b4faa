import shutil

import numpy as np
import pytest
from support import MNI, SHAPE, assert_close, call, higher_node, run_node, write_image

NAMES = {
    "fitlins": "node-runLevel/sub-{0}/sub-{0}_task-x_run-{1}_space-"
    + MNI
    + "_contrast-goLeft_stat-{2}_statmap.nii.gz",
    "nilearn": "sub-{0}/sub-{0}_task-x_contrast-goLeft_stat-{2}_statmap.nii.gz",
}


def write_maps(folder, style, runs):
    rng = np.random.default_rng(0)
    effects, variances = rng.normal(1, 1, (5, runs, *SHAPE)), rng.uniform(0.5, 2, (5, runs, *SHAPE))
    for subject, run in np.ndindex(5, runs):
        for stat, values in (("effect", effects), ("variance", variances), ("z", effects)):
            write_image(folder / NAMES[style].format(f"0{subject + 1}", run + 1, stat), values[subject, run])
    return effects.reshape(-1, *SHAPE), variances.reshape(-1, *SHAPE)


@pytest.mark.parametrize(("style", "runs"), [("fitlins", 2), ("nilearn", 1)])
def test_other_tools_maps_need_no_bold_and_no_sidecar(tmp_path, style, runs):
    effects, variances = write_maps(tmp_path / "maps", style, runs)
    (tmp_path / "bids").mkdir()
    done = call(
        tmp_path / "bids",
        tmp_path / "out",
        "group",
        "--from-maps",
        tmp_path / "maps",
        "--group-effects",
        "fixed",
    ).ok()
    assert_close(done.map("goLeft", "effect", "dataset"), np.average(effects, axis=0, weights=1 / variances))
    assert done.sidecar("goLeft", node="dataset")["DegreesOfFreedom"] == 100 * len(effects)
    assert "assumed to have 100 degrees of freedom" in done.notes
    assert bool(done.files("*", "subject")) == (runs > 1)


def test_bidslins_own_maps_give_the_same_group(study, results, tmp_path):
    done = call(study, tmp_path / "out", "group", "--from-maps", results.out).ok()
    assert (done.map("faceVsHouse", "z", "dataset") == results.map("faceVsHouse", "z", "dataset")).all()
    assert "assumed" not in done.notes
    shutil.copytree(results.out / "node-subject", tmp_path / "subjects")
    done = call(study, tmp_path / "again", "group", "--from-maps", tmp_path / "subjects").ok()
    assert (done.map("face", "psc", "dataset") == results.map("face", "psc", "dataset")).all()


def test_a_model_file_a_mask_and_voxels_that_some_lack(data, tmp_path):
    write_maps(tmp_path / "maps", "fitlins", 1)
    lacking = np.ones(SHAPE)
    lacking[0] = np.nan
    write_image(tmp_path / "maps" / NAMES["fitlins"].format("02", 1, "variance"), lacking)
    edge = {"Source": "run", "Destination": "dataset", "Filter": {"contrast": ["go_left"]}}
    model, mask = data.model(run_node(), higher_node("Dataset", ["contrast"]), Edges=[edge]), np.ones(SHAPE)
    mask[-1] = 0
    done = data.fit(
        "--from-maps",
        tmp_path / "maps",
        "-m",
        model,
        "--mask",
        write_image(tmp_path / "m.nii", mask),
        "--group-effects",
        "ols",
        level="group",
    )
    assert done.map("goLeft", "count", "dataset")[:, 0, 0].tolist() == [4, 5, 5, 5, 5, 0]
    assert done.map("goLeft", "dof", "dataset")[:, 0, 0].tolist() == [3, 4, 4, 4, 4, 0]


def test_an_effect_without_its_variance_is_refused(data, tmp_path):
    write_maps(tmp_path / "maps", "nilearn", 1)
    (tmp_path / "maps" / NAMES["nilearn"].format("03", 1, "variance")).unlink()
    assert "sub-03_task-x_contrast-goLeft_stat-effect_statmap.nii.gz: has no stat-variance" in data.refusal(
        "--from-maps", tmp_path / "maps", level="group"
    )
    assert "holds no maps" in data.refusal("--from-maps", data.root, level="group")
