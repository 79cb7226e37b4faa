"""--from-maps on the results of FSL and SPM, on tables of maps, and on effects without variances."""

import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import io, stats
from support import AFFINE, SHAPE, assert_close, call, write_image, write_table

from bidslin.dataset.maps.fsl import find_fsl_maps
from bidslin.notes import Notes

RNG = np.random.default_rng(0)
EFFECTS, VARIANCES = RNG.normal(1, 1, (6, 2, *SHAPE)), RNG.uniform(0.5, 2, (6, 2, *SHAPE))


def group(folder, source, *options):
    (folder / "bids").mkdir(exist_ok=True)
    return call(folder / "bids", folder / "out", "group", "--from-maps", source, *options)


def write_feat(folder, effect, variance, stats_folder="reg_standard/stats"):
    write_image(folder / "stats/cope1.nii.gz", -effect)
    write_image(folder / stats_folder / "cope1.nii.gz", effect)
    write_image(folder / stats_folder / "varcope1.nii.gz", variance)
    (folder / "stats/dof").write_text("50\n")
    (folder / "design.con").write_text('/ContrastName1\t"faces" \n/NumWaves 1\n/Matrix\n1.0e+00\n')


def write_con(path, effect, description):
    path.parent.mkdir(parents=True, exist_ok=True)
    kind = nib.Nifti1Pair if path.suffix == ".img" else nib.Nifti1Image
    image = kind(effect.astype("f4"), AFFINE)
    image.header["descrip"] = description
    image.to_filename(path)


def listed(folder, effects, key="run", variances=0):
    """A table of two maps for each subject, of which the first few have variances."""
    rows = []
    for subject, index in np.ndindex(6, 2):
        row = {"participant_id": f"sub-0{subject}", key: index + 1, "contrast": "faces"}
        row["effect"] = write_image(folder / f"e{subject}{index}.nii", effects[subject, index]).name
        if len(rows) < variances:
            row["variance"] = write_image(folder / f"v{subject}{index}.nii", VARIANCES[subject, index]).name
            row["dof"] = 30
        rows.append(row)
    return write_table(folder / "maps.tsv", rows)


def test_a_gfeat_takes_the_place_of_its_runs(tmp_path):
    for subject, run in np.ndindex(3, 2):
        feat = tmp_path / f"fsl/subject0{subject}/run{run + 1}.feat"
        write_feat(feat, EFFECTS[subject, run], VARIANCES[subject, run])
    for gfeat in ("subject02/both.gfeat", "everyone.gfeat"):
        for name, values in (("cope1", EFFECTS[5, 0]), ("varcope1", VARIANCES[5, 0]), ("tdof_t1", 70)):
            write_image(tmp_path / f"fsl/{gfeat}/cope1.feat/stats/{name}.nii.gz", values * np.ones(SHAPE))
    done = group(tmp_path, tmp_path / "fsl", "--group-effects", "fixed").ok()
    used = ([0, 0, 1, 1, 5], [0, 1, 0, 1, 0])
    expected = np.average(EFFECTS[used], axis=0, weights=1 / VARIANCES[used])
    assert_close(done.map("faces", "effect", "dataset"), expected)
    assert done.sidecar("faces", node="dataset")["DegreesOfFreedom"] == 4 * 50 + 70
    assert "everyone.gfeat" in done.notes and "assumed" not in done.notes


def test_feat_folders_outside_standard_space(data, tmp_path):
    for subject in range(3):
        write_feat(tmp_path / f"fsl/sub-0{subject}.feat", EFFECTS[subject, 0], VARIANCES[subject, 0], "stats")
    assert "did not put these maps in standard space" in group(tmp_path, tmp_path / "fsl").ok().notes
    (tmp_path / "fsl/sub-01.feat/reg").mkdir()
    np.savetxt(tmp_path / "fsl/sub-01.feat/reg/example_func2standard.mat", np.diag([1.1, 1, 1, 1]))
    assert "sub-01.feat: has no reg_standard" in data.refusal("--from-maps", tmp_path / "fsl", level="group")
    write_feat(tmp_path / "fsl/sub-01+.feat", EFFECTS[0, 0], VARIANCES[0, 0], "stats")
    assert "tells them apart" in data.refusal("--from-maps", tmp_path / "fsl", level="group")


def test_fsls_own_fixed_effects(tmp_path):
    fsl = Path(os.environ.get("BIDSLIN_TEST_DATA", "../shared/data")) / "fsl-fixed-effects"
    if not fsl.exists():
        pytest.skip("needs the public data")
    for name, file in (("cope1", ""), ("varcope1", "var_"), ("tdof_t1", "tdof_")):
        image = nib.load(fsl / f"{file}filtered_func_data.nii.gz")
        for run, values in enumerate(np.moveaxis(image.get_fdata(), -1, 0), 1):
            path = tmp_path / f"fsl/sub-01/run{run}.feat/reg_standard/stats/{name}.nii"
            write_image(path, values, image.affine)
    (tmp_path / "bids").mkdir()
    done = call(tmp_path / "bids", tmp_path / "out", "participant", "--from-maps", tmp_path / "fsl").ok()
    expected = nib.load(fsl / "stats/tstat1.nii.gz").get_fdata()
    assert_close(done.map("cope1", "t", "subject")[expected != 0], expected[expected != 0])
    dof = nib.load(fsl / "stats/tdof_t1.nii.gz").get_fdata().max()
    assert done.sidecar("cope1", node="subject")["DegreesOfFreedom"] == pytest.approx(dof, abs=1)


def test_spms_images_give_the_t_test(tmp_path):
    effects = EFFECTS.copy()
    effects[0, :, 0] = np.nan
    for subject, index in np.ndindex(6, 2):
        # The contrasts' numbers differ between subjects, and so do their formats.
        folder, number = tmp_path / f"spm/sub-0{subject}/stats", (index + subject) % 2 + 1
        description = f"Contrast {number}: {['a > b', 'a < b'][index]} - All Sessions" if subject else ""
        name = f"con_000{number}.{'img' if subject % 2 else 'nii'}"
        write_con(folder / name, effects[subject, index], description)
    names = np.array([("a > b",), ("a < b",)], dtype=[("name", object)])
    io.savemat(tmp_path / "spm/sub-00/stats/SPM.mat", {"SPM": {"xCon": names}})
    done = group(tmp_path, tmp_path / "spm", "--correction", "voxel").ok()
    for index, pattern in enumerate(("*[gG]t*", "*[lL]t*")):
        expected = stats.ttest_1samp(effects[:, index], 0, nan_policy="omit").statistic
        (path,) = (tmp_path / "out").rglob(f"*contrast-a{pattern[1:-1]}B_stat-t_statmap.nii.gz")
        assert_close(nib.load(path).get_fdata(), expected)
    assert "ordinary least squares" in done.notes and "assumed" not in done.notes


def test_runs_without_variances_are_averaged_and_not_tested(tmp_path):
    done = group(tmp_path, listed(tmp_path / "maps", EFFECTS), "--report").ok()
    assert_close(done.map("faces", "t", "dataset"), stats.ttest_1samp(EFFECTS.mean(axis=1), 0).statistic)
    of_subjects = (tmp_path / "out/node-subject").rglob("*_statmap.nii.gz")
    assert {path.name.split("stat-")[1] for path in of_subjects} == {"effect_statmap.nii.gz"}
    assert done.sidecar("faces", node="dataset")["InputVariances"] is False
    methods = " ".join(path.read_text() for path in (tmp_path / "out/logs").glob("*methods.txt"))
    assert "without variances" in methods and "unweighted" in methods and "fixed effects" not in methods
    (peaks,) = (tmp_path / "out/node-dataset").rglob("*_peaks.tsv")
    header, first = (line.split("\t") for line in peaks.read_text().splitlines()[:2])
    assert first[header.index("standard_error")] == "n/a"


@pytest.mark.parametrize("scale", [1e-4, 1e3])
def test_repeated_measures_without_variances_are_the_paired_test(tmp_path, scale):
    table = listed(tmp_path / "maps", scale * EFFECTS, "session")
    group(tmp_path, table, "--group-formula", "session + (1 | subject)", "--correction", "voxel").ok()
    path = next((tmp_path / "out/node-dataset").rglob("*contrast-facesSes*_stat-t_statmap.nii.gz"))
    assert_close(nib.load(path).get_fdata(), stats.ttest_rel(EFFECTS[:, 1], EFFECTS[:, 0]).statistic, 1e-3)


def test_a_table_with_variances_and_with_only_some(data, tmp_path):
    done = group(tmp_path, listed(tmp_path / "all", EFFECTS, variances=12), "--group-effects", "fixed").ok()
    assert_close(done.map("faces", "effect", "dataset"), np.average(EFFECTS, (0, 1), 1 / VARIANCES))
    assert done.sidecar("faces", node="dataset")["DegreesOfFreedom"] == 360
    table = listed(tmp_path / "some", EFFECTS, variances=11)
    assert "line 13: names no variance" in data.refusal("--from-maps", table, level="group")
    done = group(tmp_path / "some", table, "--group-effects", "ols").ok()
    assert_close(done.map("faces", "effect", "dataset"), EFFECTS.mean(axis=(0, 1)))


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("", "", ("--group-effects", "mixed"), "mixed effects need a variance"),
        ("", "", ("--run-effects", "fixed"), "Drop --run-effects"),
        ("", "", ("--participant-label", "01"), "needs more inputs"),
        ("e01", "gone", (), "(line 3)"),
        ("e01", "e00", (), "List it once"),
        ("sub-00\t2", "sub-00\t1", (), "tells them apart"),
        ("contrast", "name", (), "has no column 'contrast'"),
    ],
)
def test_refusals(data, tmp_path, old, new, options, message):
    table = listed(tmp_path / "maps", EFFECTS)
    table.write_text(table.read_text().replace(old, new))
    assert message in data.refusal("--from-maps", table, *options, level="group")


def test_listed_contrasts_may_have_any_names(tmp_path):
    names = ["NA", "Go", "go", "a b", "a.b", "Лица больше чем дома в условии высокой нагрузки"]
    rows = []
    for subject, index in np.ndindex(3, len(names)):
        effect = write_image(tmp_path / f"e{subject}{index}.nii", EFFECTS[subject, 0] + index)
        rows.append({"subject": subject, "contrast": names[index], "effect": effect})
    done = group(tmp_path, write_table(tmp_path / "maps.tsv", rows)).ok()
    assert len(done.contrasts("dataset")) == len(names)
    for each in done.contrasts("dataset"):
        index = names.index(done.sidecar(each, node="dataset")["Contrast"])
        assert_close(done.map(each, "effect", "dataset"), EFFECTS[:3, 0].mean(axis=0) + index)


def test_a_run_that_the_gfeat_lacks_is_pointed_out(tmp_path):
    folder = tmp_path / "fsl/sub-01"
    for run in range(3):
        write_feat(folder / f"run{run + 1}.feat", EFFECTS[run, 0], VARIANCES[run, 0])
    write_feat(folder / "both.gfeat/cope1.feat", EFFECTS[5, 0], VARIANCES[5, 0], "stats")
    (folder / "both.gfeat/cope1.feat/design.lev").write_text("faces")
    inputs = [f'set feat_files({run}) "/moved/sub-01/run{run}.feat"\n' for run in (1, 2)]
    (folder / "both.gfeat/design.fsf").write_text("".join(inputs))
    write_feat(tmp_path / "fsl/sub-02/run1.feat", EFFECTS[4, 0], VARIANCES[4, 0])
    done = group(tmp_path, tmp_path / "fsl", "--group-effects", "fixed").ok()
    assert "run3.feat was not read" in done.text and "run2.feat was not read" not in done.text


def test_an_unfinished_feat_leaves_out_a_run_but_an_unfinished_gfeat_does_not(tmp_path):
    folder = tmp_path / "fsl/sub-01"
    write_feat(folder / "run1.feat", EFFECTS[0, 0], VARIANCES[0, 0])
    (folder / "run2.feat").mkdir()
    (folder / "both.gfeat/cope1.feat").mkdir(parents=True)
    notes = Notes()
    (found,) = find_fsl_maps(tmp_path / "fsl", tmp_path / "out", notes)
    assert found.entities["run"] == "1"
    assert {Path(note.where).name: (note.kind, note.topic, note.reason) for note in notes.all()} == {
        "run2.feat": ("skipped", "left out", "no maps"),
        "both.gfeat": ("skipped", "", ""),
    }
