import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from support import MNI, SHAPE, assert_close, course, events, run_node, write_image, write_table

from bidslin.stats import event_regressors

LABELS = np.repeat([4, 9], 3)[:, None, None] * np.ones(SHAPE)


@pytest.mark.parametrize("method", ["lss", "lsa"])
def test_trial_estimates_equal_separate_fits(one, method):
    table, times = events(), 2.0 * np.arange(80)
    write_table(one.runs[0].events, pd.concat([table[::-1], events(["a"], [159])]))
    done = one.fit(
        "--analysis",
        "betaseries",
        "--betaseries-method",
        method,
        "--noise-model",
        "ols",
        "--scaling",
        "none",
        level="participant",
    )
    trials, nuisance = done.table("*trials.tsv"), done.design().filter(regex="^(trans|rot|drift|inter)")
    assert trials[["onset", "trial_type"]].equals(table[["onset", "trial_type"]].astype({"onset": int}))
    assert "1 trial(s), the first at 159 s" in done.notes
    single, series = (
        np.hstack([event_regressors([onset], 6, times) for onset in table.onset]),
        one.runs[0].values[0, 0, 0].astype(float),
    )
    expected = sm.OLS(series, np.c_[single, nuisance]).fit().params[:10]
    for trial in range(10) if method == "lss" else ():
        others = np.delete(single, trial, 1) @ pd.get_dummies(table.trial_type.drop(trial)).values
        expected[trial] = sm.OLS(series, np.c_[single[:, trial], others, nuisance]).fit().params[0]
    assert_close(done.map("", "effect")[0, 0, 0], expected)


def test_planted_trials_come_back_under_the_default_noise_model(data):
    table, sizes = events(onsets=range(6, 280, 20), duration=2.0), np.random.default_rng(0).uniform(0, 4, 14)
    signal = course(table, 2.0 * np.arange(150), sizes) / course(table[:1], np.arange(0, 40, 0.05)).max()
    data.add(
        table=table,
        values=100 - signal.mean() + signal + np.random.default_rng(1).normal(0, 0.05, (*SHAPE, 150)),
    )
    assert_close(
        data.fit("--analysis", "betaseries", "--betaseries-method", "lsa")
        .map("", "psc")
        .mean(axis=(0, 1, 2)),
        sizes,
        0.01,
    )
    separate = data.fit("--analysis", "betaseries")
    assert np.corrcoef(separate.map("", "psc")[0, 0, 0], sizes)[0, 1] > 0.9
    assert separate.sidecar("", "effect")["Estimator"]["NoiseModel"] == "ar6"
    assert "no group level" in data.refusal("--analysis", "betaseries", level="group")


@pytest.mark.parametrize("method", ["mean", "pca"])
def test_regions_at_every_level(data, tmp_path, method):
    data.subjects(4, 2, space="T1w")
    write_table(tmp_path / "halves.tsv", {"index": [9, 4], "name": ["quiet", "active"]})
    atlas = write_image(
        tmp_path / "halves.nii.gz", LABELS.repeat(2, 0), np.diag([1.5, 3, 3, 1]) - 0.75 * np.eye(4, k=3)
    )
    done = data.fit(
        "--atlas",
        atlas,
        "--aggregate",
        method,
        "--noise-model",
        "ols",
        "--group-effects",
        "ols",
        level="group",
    )
    voxels = data.runs[0].values[:3].reshape(-1, 80).T.astype(float)
    left, singular, _ = np.linalg.svd(voxels - voxels.mean(axis=0), full_matrices=False)
    component = left[:, 0] * singular[0] / np.sqrt(90) * np.sign(left[:, 0] @ voxels.mean(axis=1))
    series = voxels.mean(axis=1) if method == "mean" else voxels.mean() + component
    fit, run = (
        sm.OLS(100 * series / series.mean(), done.design("sub-01*run-1", "run")).fit(),
        done.table("sub-01*run-1*contrast-a_regions.tsv"),
    )
    assert run.region.tolist() == ["active", "quiet"]
    assert [run.effect[0], run.t[0], run.dof[0]] == pytest.approx(
        [fit.params.iloc[0], fit.tvalues.iloc[0], fit.df_resid], rel=1e-4
    )
    effects = [done.table(f"sub-0{n}*contrast-a_regions.tsv", "subject").effect[0] for n in range(1, 5)]
    assert done.table("*contrast-a_regions.tsv", "dataset").t[0] == pytest.approx(
        stats.ttest_1samp(effects, 0).statistic, rel=1e-4
    )
    assert done.table("*contrast-a_clusters.tsv", "dataset").region.tolist() == ["active"]
    assert not done.files("*.nii.gz")


def test_a_models_aggregate_uses_its_mask(one):
    write_image(one.runs[0].mask.with_name(f"sub-01_task-x_space-{MNI}_desc-aseg_dseg.nii.gz"), LABELS)
    options = {"Options": {"Mask": {"desc": "aseg", "suffix": "dseg"}, "Aggregate": "mean"}}
    table = one.fit("-m", one.model(run_node(Model=options))).table(
        "*atlas-aseg_contrast-trialTypeA_regions.tsv"
    )
    assert table["index"].tolist() == [4, 9] and table.z[0] > 5 > abs(table.z[1])
