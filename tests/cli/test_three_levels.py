import json
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import MNI, assert_close, call, needs

from bidslin.cli.simulate import main as simulate


def truth(study, name):
    return nib.load(study / "derivatives" / "truth" / f"{name}_effect.nii.gz").get_fdata() > 0


def test_names_and_statistics(results):
    stem = f"task-objects_space-{MNI}_contrast-faceVsHouse_stat"
    for stat in ("effect", "variance", "t", "z", "p", "psc"):
        for name in (
            f"node-dataset/{stem}",
            f"node-subject/sub-01/sub-01_{stem}",
            f"node-run/sub-01/sub-01_{stem.replace('_space', '_run-1_space')}",
        ):
            assert (results.out / f"{name}-{stat}_statmap.nii.gz").exists()
            assert (results.out / f"{name}-{stat}_statmap.json").exists()
    assert {
        path.name.split("stat-")[1].split("_")[0] for path in results.files("*01*run-1*allConditions*.gz")
    } == {"F", "z", "p", "partialRSquare", "effects", "covariance"}
    assert results.contrasts("dataset") == {"face", "house", "faceVsHouse", "allConditions"}
    assert json.loads((results.out / "dataset_description.json").read_text())["FormatVersion"] == 2
    assert not list(results.out.rglob(".*.partial")) + list(results.out.glob(".bidslin-work*"))


def test_maps_have_the_promised_form(study, results):
    source = nib.load(next(study.glob("derivatives/fmriprep/sub-01/func/*run-1*mask.nii.gz")))
    inside, image = (
        source.get_fdata() > 0,
        nib.load(results.path("*contrast-face_stat-t_statmap.nii.gz", "dataset")),
    )
    t, z, p = (results.map("face", stat, "dataset") for stat in "tzp")
    sidecar = results.sidecar("face", "t", "dataset")
    assert image.get_data_dtype() == np.float32
    assert_close(image.affine, source.affine, 1e-7)
    assert image.header.get_intent()[:2] == ("t test", pytest.approx((sidecar["DegreesOfFreedom"],)))
    assert (p[~inside] == 1).all() and not t[~inside].any()
    np.testing.assert_allclose(p[inside], stats.t.sf(t[inside], sidecar["DegreesOfFreedom"]), rtol=1e-3)
    np.testing.assert_allclose(p[inside], stats.norm.sf(z[inside]), rtol=1e-4)
    assert (sidecar["NumberOfInputs"], sidecar["Estimator"]["Method"], len(sidecar["Sources"])) == (
        8,
        "mixed",
        8,
    )
    run = results.sidecar("faceVsHouse", of="sub-01*run-1")
    assert (run["Contrast"], run["Weights"]) == ("face_vs_house", [1, -1])
    # The fit has volumes less columns; a test has fewer, since its noise model is an estimate.
    assert results.sidecar("", "rSquare", of="sub-01*run-1")["DegreesOfFreedom"] == 90 - 11
    assert 20 < run["DegreesOfFreedom"] < 90 - 11


def test_runs_are_combined_by_their_inverse_variances(results):
    effects, variances = (
        np.array([results.map("face", stat, of=f"sub-02*run-{run}") for run in (1, 2)])
        for stat in ("effect", "variance")
    )
    inside = variances[0] > 0
    expected = np.average(effects[:, inside], axis=0, weights=1 / variances[:, inside])
    assert_close(results.map("face", "effect", "subject", "sub-02")[inside], expected, 1e-6)


@pytest.mark.parametrize("design", ["block", "event"])
def test_a_planted_two_percent_comes_back_at_every_level(tmp_path, design):
    options = [
        "--subjects",
        3,
        "--shape",
        12,
        14,
        12,
        "--volumes",
        150,
        "--noise",
        0.05,
        "--between-sd",
        0,
        "--design",
        design,
    ]
    assert simulate([tmp_path / "bids", *options]) == 0
    done, region = call(tmp_path / "bids", tmp_path / "out", "group").ok(), truth(tmp_path / "bids", "face")
    for node, of in (("run", "sub-01*run-1"), ("subject", "sub-01"), ("dataset", "")):
        for contrast in ("face", "faceVsHouse"):
            assert done.map(contrast, "psc", node, of)[region].mean() == pytest.approx(2, abs=0.05)
    if design == "event":
        mistimed = call(
            tmp_path / "bids", tmp_path / "mistimed", "run", "--start-time", 0, "--participant-label", "01"
        ).ok()
        assert mistimed.map("face", "psc", of="*run-1")[region].mean() < 1.95


def test_group_formula_equals_statsmodels(study, results, tmp_path):
    contrasts = [
        "--group-contrast",
        "patients=group[patient] - group[control]",
        "--group-contrast",
        "any=age; group[T.patient]",
    ]
    options = [
        "--from-maps",
        results.out,
        "--group-formula",
        "1 + group + age",
        *contrasts,
        "--group-effects",
        "ols",
    ]
    done, region = call(study, tmp_path, "group", *options).ok(), truth(study, "face")
    table = pd.read_csv(study / "participants.tsv", sep="\t")
    table["y"] = [
        results.map("face", "effect", "subject", label)[region][0] for label in table.participant_id
    ]
    fit = smf.ols("y ~ group + age", table).fit()
    assert done.map("facePatients", "t", "dataset")[region][0] == pytest.approx(
        fit.tvalues["group[T.patient]"], rel=1e-4
    )
    assert done.map("faceAny", "F", "dataset")[region][0] == pytest.approx(fit.fvalue, rel=1e-4)
    table["y"] = [results.map("face", "psc", "subject", label)[region][0] for label in table.participant_id]
    assert done.map("facePatients", "psc", "dataset")[region][0] == pytest.approx(
        smf.ols("y ~ group + age", table).fit().params["group[T.patient]"], rel=1e-4
    )


def test_the_saved_model_gives_identical_maps(study, tmp_path):
    options = [
        "-s",
        20,
        "--hrf",
        "glover + derivative",
        "--confounds",
        "motion12",
        "csf",
        "--high-pass",
        90,
        "--modulator",
        "response_time",
        "--contrast",
        "c=face - house + response_time",
        "--noise-model",
        "ar2",
        "--dummy-scans",
        2,
        "--exclude",
        "sub-02_run-1",
        "--participant-label",
        "01",
        "02",
        "03",
        "04",
        "--group-formula",
        "0 + group",
        "--run-effects",
        "mixed",
        "--alpha",
        0.01,
    ]
    first = call(study, tmp_path / "first", "group", *options).ok()
    saved = first.out / "model-objects_smdl.json"
    again = call(study, tmp_path / "again", "group", "--model", saved).ok()
    assert len(first.maps()) > 100
    assert again.maps() == first.maps()
    assert json.loads((again.out / saved.name).read_text()) == json.loads(saved.read_text())
    from bsmschema.models import BIDSStatsModel

    assert BIDSStatsModel.model_validate_json(saved.read_text()).Name == "objects"


@pytest.mark.parametrize("which", ["raw", "preprocessed", "results"])
def test_the_validator_finds_no_error(study, results, which):
    folder = {"raw": study, "preprocessed": study / "derivatives" / "fmriprep", "results": results.out}[which]
    done = subprocess.run(
        [needs("bids-validator-deno"), folder, "--json"], capture_output=True, text=True, timeout=200
    )
    assert [
        issue for issue in json.loads(done.stdout)["issues"]["issues"] if issue["severity"] == "error"
    ] == []
    assert done.returncode == 0


def test_simulation_is_seeded_and_sized_by_its_options(tmp_path, capsys):
    def bold(name, *options):
        assert (
            simulate(
                [tmp_path / name, "--subjects", 1, "--runs", 1, "--volumes", 60, "--voxel-size", 24, *options]
            )
            == 0
        )
        return nib.load(next((tmp_path / name).glob("sub-01/func/*bold.nii.gz")))

    first, same, other = bold("a"), bold("b"), bold("c", "--seed", 1, "--tr", 1.5, "--conditions", 3)
    assert first.shape == (9, 10, 9, 60) and other.header.get_zooms()[3] == 1.5
    assert (first.get_fdata() == same.get_fdata()).all() and (first.get_fdata() != other.get_fdata()).any()
    assert (tmp_path / "c" / "derivatives" / "truth" / "body_effect.nii.gz").exists()
    assert simulate([tmp_path / "a"]) == simulate([tmp_path / "d", "--linear"]) == 2
    assert "not empty" in capsys.readouterr().err
