"""F tests and estimated responses, from the runs to the group."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats
from statsmodels.stats.multivariate import test_mvmean as hotelling
from support import SHAPE, assert_close, course, dense_gls, events, higher_node, run_node, write_image

from bidslin.stats.covariances import unpack
from bidslin.stats.first_level.glm import FittedNoise

BOTH = ["--contrast", "any=a; b; a - b"]
# Each b follows an a so closely that their regressors are correlated.
CLOSE = pd.concat([events(["a"], range(6, 140, 24), 2.0), events(["b"], range(8, 142, 24), 2.0)])


def t_contrast(name, **weights):
    return {"Name": name, "ConditionList": list(weights), "Weights": list(weights.values()), "Test": "t"}


def joined_runs(data, done, voxel):
    """Dense GLS of all runs, with shared task columns and each run's own noise and nuisance."""
    tasks, nuisances, series, variances = [], [], [], []
    for number, run in enumerate(data.runs, 1):
        design = done.design(f"*run-{number}")
        values = 100 * run.values[voxel] / run.values[voxel].mean(dtype=float)
        tasks.append(design.filter(like="trial_type"))
        nuisances.append(design.drop(columns=tasks[-1].columns))
        series += list(values)
        variances += [sm.OLS(values, design).fit().scale] * len(values)
    design = np.c_[np.vstack(tasks), linalg.block_diag(*nuisances)]
    return sm.GLS(series, design, np.diag(variances)).fit(cov_type="fixed scale")


def test_a_subjects_f_is_that_of_the_joined_runs(data):
    data.add("sub-01_task-x_run-1", CLOSE)
    data.add("sub-01_task-x_run-2", events(), volumes=90)
    done = data.fit(*BOTH, "--noise-model", "ols", level="participant")
    for voxel in ((0, 0, 0), (5, 5, 4)):
        dense = joined_runs(data, done, voxel)
        f = float(dense.f_test(np.eye(2, len(dense.params))).fvalue)
        dof = dense.df_resid - 2
        assert done.map("any", "F", "subject")[voxel] == pytest.approx(f, rel=1e-3)
        assert done.map("any", "partialRSquare", "subject")[voxel] == pytest.approx(
            1 / (1 + dof / 2 / f), rel=1e-3
        )
        assert_close(done.map("any", "effects", "subject")[voxel], dense.params[:2], 1e-3)
    assert done.sidecar("any", "F", "subject")["DegreesOfFreedom"] == dof
    assert done.table("*contrast-any_clusters.tsv", "subject")["size"][0] >= 80


def test_a_runs_covariance_is_that_of_dense_gls_under_its_filter():
    rng = np.random.default_rng(0)
    design = np.c_[np.cumsum(rng.standard_normal((120, 3)), axis=0), np.ones(120)]
    series = np.cumsum(rng.standard_normal((120, 30)), axis=0) / 5 + rng.standard_normal((120, 30))
    noise, rows = FittedNoise(series, design, 2), np.array([[1.0, 0, 0, 0], [0, 1, -1, 0]])
    joint, first = noise.contrasts([rows, rows[0]], dtype=float, joint=[0])
    dense = dense_gls(series[:, 0], design, noise.filters[:, 0])
    factor = noise.allowance(noise.basis.express_test(rows)).variance_factor
    assert_close(unpack(joint.covariance)[..., 0] / factor, rows @ dense.cov_params() @ rows.T)
    assert_close(joint.effects[:, 0], rows @ dense.params)
    assert_close(noise.covariance(rows)[0], first.variance)


def test_the_group_f_is_hotellings_and_has_inference(data):
    done = data.subjects(7).fit(*BOTH, "--group-effects", "ols", level="group")
    effects = np.array([done.map("any", "effects", "subject", f"sub-0{n}") for n in range(1, 8)])
    for voxel in ((0, 0, 0), (5, 5, 4)):
        expected = hotelling(effects[:, *voxel])
        assert done.map("any", "p", "dataset")[voxel] == pytest.approx(expected.pvalue, rel=1e-3)
        share = expected.t2 / (expected.t2 + 6)
        assert done.map("any", "partialRSquare", "dataset")[voxel] == pytest.approx(share, rel=1e-3)
    surviving = done.map("any", "zThresholded", "dataset") > 0
    assert surviving[:3].mean() > 0.9 > 0.1 > surviving[3:].mean()
    assert "Pustejovsky and Tipton 2018" in (done.out / "logs/group_methods.txt").read_text()
    again = data.fit("--from-maps", done.out, "--group-effects", "ols", level="group")
    assert_close(again.map("any", "F", "dataset"), done.map("any", "F", "dataset"))
    saved = data.fit("--model", next(done.out.glob("*_smdl.json")), level="group")
    assert saved.maps() == done.maps()


@pytest.mark.parametrize(
    "more", [["--correction", "tfce"], ["--group-effects", "fixed", "--correction", "voxel"]]
)
def test_a_joint_test_can_be_permuted(data, more):
    done = data.subjects(9, effect=8).fit(*BOTH, *more, "--n-permutations", 200, level="group")
    surviving = done.map("any", "zThresholded", "dataset") > 0
    assert surviving[:3].mean() > 0.8 and surviving[3:].mean() < 0.05


@pytest.mark.parametrize("hrf", ["fir", "sine", "spm + derivative + dispersion"])
def test_a_planted_response_comes_back_in_percent_at_every_level(data, hrf):
    rng = np.random.default_rng(0)
    table = events(["a"], range(10, 290, 34), 0.0)
    # A response that comes a second late, which the canonical shape alone would miss.
    late = table.assign(onset=table.onset + 1, duration=0.01)
    size = 2 / course(late[:1], np.arange(0, 40, 0.1)).max()
    for subject in range(1, 6):
        for run in (1, 2):
            values = (
                1000 + 10 * size * course(late, 2.0 * np.arange(160)) + 2 * rng.standard_normal((*SHAPE, 160))
            )
            data.add(f"sub-0{subject}_task-x_run-{run}", table, values)
    parameters = ["--hrf-parameter", "fir_delays=" + ",".join(map(str, range(14)))] * (hrf == "fir")
    done = data.fit("--hrf", hrf, *parameters, "--high-pass", 0, "--confounds", "none", level="group")
    for node, of in (("run", "sub-01*run-1"), ("subject", "sub-01"), ("dataset", "")):
        times = np.array(done.sidecar("aResponse", "response", node, of)["ResponseTimes"])
        response, error = (done.map("aResponse", stat, node, of) for stat in ("response", "responseError"))
        planted = size * course(late[:1], 10 + times)
        assert np.abs(response.mean(axis=(0, 1, 2)) - planted).max() < 0.12
        # Every voxel has the same response, so their spread is the standard error.
        assert np.sqrt((error**2).mean()) == pytest.approx(
            np.sqrt(response.var(axis=(0, 1, 2)).mean()), rel=0.15
        )
    assert np.median(done.map("aResponse", "z", "dataset")) > 3
    again = data.fit("--from-maps", done.out, level="group")
    assert_close(again.map("aResponse", "response", "dataset"), response)


def test_an_fir_at_another_tr_is_not_combined(data):
    for run, tr in enumerate((2.0, 2.0, 1.5), 1):
        data.add(f"sub-01_task-x_run-{run}", tr=tr, volumes=110)
    done = data.fit("--hrf", "fir", "--hrf-parameter", "fir_delays=0,1,2", level="participant")
    assert done.sidecar("aResponse", "F", "subject")["NumberOfInputs"] == 2
    assert "FIR at another TR" in done.notes


@pytest.mark.slow
def test_regions_have_joint_tests_and_a_report(data, tmp_path):
    atlas = write_image(tmp_path / "atlas.nii.gz", np.broadcast_to(np.arange(1, 7)[:, None, None], SHAPE))
    options = ["--atlas", atlas, "--aggregate", "mean", "--hrf", "spm + derivative", "--report"]
    done = data.subjects(5, runs=2).fit(*options, level="group")
    table = done.table("*contrast-aResponse_regions.tsv", "dataset")
    assert table.z[:3].min() > 3 > table.z[3:].max()
    assert "one standard error" in (done.out / "group.html").read_text()


def test_in_a_model_file_f_is_terminal_and_every_terminal_contrast_is_corrected(data):
    f_test = {"Name": "any", "ConditionList": ["trial_type.*"], "Weights": [[1]], "Test": "F"}
    contrasts = [f_test, *(t_contrast(name, **{f"trial_type.{name}": 1}) for name in "ab")]
    nodes = run_node(Contrasts=contrasts), higher_node("Subject", ["subject", "contrast"])
    edges = [{"Source": "run", "Destination": "subject", "Filter": {"contrast": ["a"]}}]
    done = data.subjects(1, runs=2).fit(
        "--model", data.model(*nodes, Edges=edges), "--alpha", 0.01, level="participant"
    )
    assert done.contrasts("subject") == {"a"}
    assert done.contrasts("run", stat="zThresholded") == {"any", "b"}
    assert done.sidecar("any", "zThresholded", of="*run-1")["Alpha"] == 0.01
    assert done.sidecar("any", "F", of="*run-1")["NumeratorDegreesOfFreedom"] == 2
    assert not done.files("*covariance*")


@pytest.mark.parametrize("redundant", [False, True])
def test_contrasts_of_one_run_keep_their_correlation_in_a_subject_node(data, redundant):
    data.add("sub-01_task-x_run-1", CLOSE)
    data.add("sub-01_task-x_run-2", CLOSE)
    contrasts = [t_contrast(name, **{f"trial_type.{name}": 1}) for name in "ab"]
    contrasts.append(t_contrast("direct", **{"trial_type.a": 1, "trial_type.b": -1}))
    model = {"X": ["a", "b", "direct"] if redundant else ["a", "b"]}
    subject = higher_node("Subject", ["subject"], Model=model, Contrasts=[t_contrast("d", a=1, b=-1)])
    done = data.fit(
        "--model",
        data.model(run_node(Contrasts=contrasts), subject),
        "--noise-model",
        "ols",
        level="participant",
    )
    variance = 1 / sum(1 / done.map("direct", "variance", of=f"*run-{run}") for run in (1, 2))
    assert_close(done.map("d", "variance", "subject"), variance, 0.02)
    assert (
        done.sidecar("d", "z", "subject")["DegreesOfFreedom"]
        == 2 * done.sidecar("a", of="*run-1")["DegreesOfFreedom"]
    )
    stored = nib.load(done.files("*run-1*stat-covariance_statmap.nii.gz")[0])
    assert stored.shape[3] == (6 if redundant else 3)
    again = data.fit("--from-maps", done.out, "--model", data.root / "model.json", level="participant")
    assert "covariance is unknown" in again.notes


def test_contrasts_of_one_subject_get_a_random_intercept_in_the_group(data):
    group = higher_node("Dataset", [], Model={"X": ["trial_type.a", "trial_type.b"]})
    del group["DummyContrasts"]
    group["Contrasts"] = [t_contrast("sum", **{"trial_type.a": 1, "trial_type.b": 1})]
    done = data.subjects(6, table=CLOSE).fit(
        "--model", data.model(run_node(), group), "--group-effects", "ols", level="group"
    )
    sums = [sum(done.map(f"trialType{name}", "effect", of=f"sub-0{n}") for name in "AB") for n in range(1, 7)]
    assert_close(done.map("sum", "t", "dataset"), stats.ttest_1samp(sums, 0).statistic, 1e-3)
