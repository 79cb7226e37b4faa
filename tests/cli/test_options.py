"""Each option shows its effect, or is refused."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.image import smooth_img
from scipy import stats
from support import (
    AFFINE,
    MOTION,
    SHAPE,
    assert_close,
    call,
    course,
    events,
    write_image,
    write_json,
    write_table,
)


def test_default_model(one):
    done = one.fit()
    assert done.design().columns.tolist() == [
        "trial_type.a",
        "trial_type.b",
        *MOTION,
        "drift_1",
        "drift_2",
        "intercept",
    ]
    assert done.contrasts() == {"a", "b", "aVsB", "allConditions"}
    assert done.sidecar("a")["Estimator"]["NoiseModel"] == "ar6"
    assert not done.files("*", "subject")


def test_pairs_are_for_up_to_four_conditions(data):
    data.add("sub-01_task-four", events(list("abcd")))
    data.add("sub-01_task-five", events(list("abcde")))
    done = data.fit()
    assert (len(done.contrasts(of="*four")), len(done.contrasts(of="*five"))) == (4 + 6 + 1, 5 + 1)
    assert {path.name for path in done.out.glob("*smdl.json")} == {
        "model-four_smdl.json",
        "model-five_smdl.json",
    }
    assert data.fit("--task", "five").files("*four*") == []
    only = data.fit("--contrast", "c=e - a")
    assert len(only.files("*_design.tsv")) == 1 and "no --contrast applies" in only.notes


def test_percent_change_is_scaled_by_the_weights_and_each_conditions_height(data):
    table = events().assign(duration=lambda t: np.where(t.trial_type == "a", 1.0, 8.0))
    times = np.arange(80) * 2.0
    a, b = (
        course(table[table.trial_type == kind].iloc[:1].assign(onset=0.0), np.arange(0, 40, 0.05)).max()
        for kind in "ab"
    )
    signal = (
        3 * course(table[table.trial_type == "a"], times) / a
        + course(table[table.trial_type == "b"], times) / b
    )
    data.add(
        table=table,
        values=100 - signal.mean() + signal + np.random.default_rng(0).normal(0, 0.01, (*SHAPE, 80)),
    )
    done = data.fit(
        "--contrast", "difference=5*a - 5*b", "--contrast", "total=a + b", "--contrast", "negative=-a"
    )
    assert [done.map(name, "psc").mean() for name in ("difference", "total", "negative")] == pytest.approx(
        [2, 2, -3], abs=0.01
    )


def test_scaling(data):
    values = data.add().values * np.linspace(0.5, 2, 6)[:, None, None, None]
    write_image(data.runs[0].bold, values)
    voxel, grand, none = (data.fit("--scaling", kind) for kind in ("voxel", "grand", "none"))
    assert_close(voxel.map("a", "effect"), 100 * none.map("a", "effect") / values.mean(axis=-1))
    assert_close(grand.map("a", "effect"), 100 * none.map("a", "effect") / values.mean())
    assert_close(voxel.map("a", "t"), none.map("a", "t"))
    assert not none.files("*psc*")


def test_tsnr_and_partial_r_square(one):
    done, values = one.fit("--noise-model", "ols"), one.runs[0].values.reshape(-1, 80).T.astype(float)
    trend = np.vander(np.arange(80), 3)
    spread = np.sqrt(np.linalg.lstsq(trend, values, rcond=None)[1] / 77)
    assert_close(done.map("", "tsnr").ravel(), values.mean(axis=0) / spread)
    full, reduced = (
        np.linalg.lstsq(done.design().iloc[:, first:], values, rcond=None)[1] for first in (0, 2)
    )
    assert_close(done.map("allConditions", "partialRSquare").ravel(), 1 - full / reduced)


def test_smoothing_equals_nilearns_away_from_the_edge(data):
    files = data.add(values=np.random.default_rng(0).normal(1000, 10, (16, 16, 16, 80)))
    smoothed = data.fit("-s", 6, "--noise-model", "ols").map("a", "t")
    write_image(files.bold, smooth_img(files.bold, 6).get_fdata())
    assert_close(
        smoothed[4:-4, 4:-4, 4:-4], data.fit("--noise-model", "ols").map("a", "t")[4:-4, 4:-4, 4:-4], 1e-3
    )


@pytest.mark.parametrize(
    ("options", "present", "absent"),
    [
        (
            ["--hrf", "spm + derivative + dispersion"],
            ["trial_type.a_derivative", "trial_type.b_dispersion"],
            [],
        ),
        (
            ["--hrf", "fir", "--hrf-parameter", "fir_delays=1,2,3"],
            ["trial_type.a_delay_3"],
            ["trial_type.a", "trial_type.a_delay_0"],
        ),
        (
            ["--hrf", "sine", "--hrf-parameter", "order=3", "--hrf-parameter", "window=12"],
            ["trial_type.b_sine_3"],
            ["trial_type.b_sine_4"],
        ),
        (["--high-pass", "40"], ["drift_8"], ["drift_9"]),
        (["--high_pass", "0"], ["intercept"], ["drift_1"]),
        (["--confounds", "none"], [], MOTION),
        (["--confounds", "rot_*", "trans_x"], ["rot_z", "trans_x"], ["trans_y"]),
        (["--confounds", "motion24"], ["rot_z_derivative1_power2"], []),
        (["--modulator", "rt"], ["rt.trial_type[a]", "rt.trial_type[b]"], []),
    ],
)
def test_model_options_shape_the_design(one, options, present, absent):
    done = one.fit(*options)
    assert set(present) <= set(done.design().columns) and not set(absent) & set(done.design().columns)
    assert np.median(done.map("a", "z")[:3]) > 1


@pytest.mark.parametrize("hrf", ["glover", "afni", "gaussian", "calcium"])
def test_each_response_gives_its_own_regressor(one, hrf):
    from bidslin.stats import event_regressors

    assert_close(
        one.fit("--hrf", hrf).design()["trial_type.a"],
        event_regressors(np.arange(6, 140, 28), 6, np.arange(80) * 2, hrf=hrf)[:, 0],
        1e-9,
    )


def test_a_modulator_recovers_its_slope(data):
    table, times = events(), np.arange(80) * 2.0
    own = table[table.trial_type == "a"]
    signal = course(own, times) + 3 * course(own, times, (own.rt - own.rt.mean()).values)
    data.add(values=100 - signal.mean() + signal + np.random.default_rng(0).normal(0, 0.01, (*SHAPE, 80)))
    done = data.fit("--modulator", "rt")
    assert [done.map(name, "effect").mean() for name in ("a", "aByRt", "bByRt", "rt")] == pytest.approx(
        [1, 3, 0, 1.5], abs=0.02
    )


def test_polynomial_drift_and_residuals(one):
    done = one.fit("--drift-model", "polynomial", "--error-ts", "--noise-model", "ols", "--scaling", "none")
    design, values = done.design(), one.runs[0].values.reshape(-1, 80).T.astype(float)
    assert_close(design.drift_1, np.linspace(-1, 1, 80), 1e-9)
    residuals = nib.load(done.path("*desc-residuals_bold.nii.gz")).get_fdata().reshape(-1, 80).T
    assert_close(residuals, values - design.values @ np.linalg.lstsq(design, values, rcond=None)[0])


@pytest.mark.parametrize(
    ("options", "model"),
    [
        (["--noise-model", "ar3"], "ar3"),
        (["--estimator", "nilearn"], "ar1"),
        (["--estimator", "afni"], "ar6"),
    ],
)
def test_noise_model(one, options, model):
    done = one.fit(*options)
    assert done.sidecar("a")["Estimator"]["NoiseModel"] == model
    assert np.abs(done.map("a", "t") - one.fit("--noise-model", "ols").map("a", "t")).max() > 0.01


def test_mask(one, tmp_path):
    mask = np.zeros(SHAPE)
    mask[1:5, :3] = 1
    assert ((one.fit("--mask", write_image(tmp_path / "roi.nii", mask)).map("a", "t") != 0) == mask).all()


def test_selection(data, tmp_path):
    data.subjects(3, 2)
    moved = pd.read_csv(data.runs[0].confounds, sep="\t").assign(framewise_displacement=9.0)
    write_table(data.runs[0].confounds, moved)

    def fitted(*options):
        return [
            path.name[4:6] + path.name.split("run-")[1][0] for path in data.fit(*options).files("*design.tsv")
        ]

    assert fitted("--participant_label", "sub-02", "3") == ["021", "022", "031", "032"]
    assert fitted("--exclude", "sub-03", "sub-01_run-02") == ["011", "021", "022"]
    assert fitted("--max-mean-fd", 8) == ["012", "021", "022", "031", "032"]
    assert fitted(
        "--bids-filter-file", write_json(tmp_path / "f.json", {"bold": {"run": 2, "session": None}})
    ) == ["012", "022", "032"]
    assert fitted("--ignore", "/run-1/", "sub-03", "--force-index", "/sub-01/") == ["011", "012", "022"]


def test_space_resolution_description_and_derivatives(data, tmp_path):
    for space in ("T1w", "MNI152NLin6Asym_res-2", "MNI152NLin6Asym_res-3"):
        files = data.add(space=space)
    write_image(files.bold.with_name(files.bold.name.replace("preproc", "denoised")), 2000 - files.values)
    write_json(data.root / "task-x_bold.json", {"RepetitionTime": 2})
    assert "T1w" in data.refusal() and "Choose one with --space" in data.refusal()
    assert "--res" in data.refusal("--space", "MNI152NLin6Asym")
    assert data.fit("--space", "T1w").path("*design.tsv").name == "sub-01_task-x_space-T1w_design.tsv"
    chosen = ["--space", "MNI152NLin6Asym", "--res", "03"]
    assert (
        data.fit(*chosen).map("a", "t")[:3].mean()
        > 3
        > -3
        > data.fit(*chosen, "--desc-label", "denoised").map("a", "t")[:3].mean()
    )
    data.add()
    assert "2009cAsym" in data.fit().path("*design.tsv").name
    data.derived.rename(tmp_path / "elsewhere")
    assert data.fit("-d", tmp_path / "elsewhere").files("*design.tsv")


def test_session_level(data):
    for name in ("ses-a_task-x_run-1", "ses-a_task-x_run-2", "ses-b_task-x_run-1"):
        data.add(f"sub-01_{name}")
    done = data.fit(level="session")
    assert [done.sidecar("a", node="session", of=f"*ses-{each}")["NumberOfInputs"] for each in "ab"] == [2, 1]
    assert done.path("*ses-b*a_stat-t_statmap.json", "session").parent.name == "ses-b"
    both = data.fit(level="participant", out=done.out)
    assert both.sidecar("a", node="subject")["NumberOfInputs"] == 3 and both.files("*", "session")


@pytest.mark.parametrize(
    ("options", "node", "method", "dof"),
    [
        (["--group-effects", "ols"], "dataset", "ols", 7),
        (["--group-effects", "fixed"], "dataset", "fixed", None),
        (["--variance-smoothing", 0], "dataset", "mixed", 7),
        (["--sandwich", "--group-effects", "ols"], "dataset", "ols", 7),
        (["--run-effects", "mixed", "--variance-smoothing", 0], "subject", "mixed", 1),
    ],
)
def test_effects_options(study, results, tmp_path, options, node, method, dof):
    done, of = (
        call(study, tmp_path, "group", "--from-maps", results.out, *options).ok(),
        "sub-01" * (node == "subject"),
    )
    sidecar = done.sidecar("face", node=node, of=of)
    if dof is None:  # the sum of the runs'
        runs = results.files("*contrast-face_stat-z_statmap.json", "run")
        dof = pytest.approx(sum(json.loads(path.read_text())["DegreesOfFreedom"] for path in runs))
    assert (sidecar["Estimator"]["Method"], sidecar["DegreesOfFreedom"]) == (method, dof)
    assert np.abs(done.map("face", "t", node, of) - results.map("face", "t", node, of)).max() > 0.1


@pytest.mark.parametrize("correction", ["fdr", "bonferroni", "none"])
def test_corrections_and_cluster_tables(data, tmp_path, correction):
    data.add(effect=1.5)
    labels = np.repeat([1, 2], 3)[:, None, None] * np.ones(SHAPE)
    write_table(tmp_path / "atlas.tsv", {"index": [1, 2], "name": ["=left", "right"]})
    done = data.fit(
        "--correction",
        correction,
        "--alpha",
        0.02,
        "--atlas",
        write_image(tmp_path / "atlas.nii.gz", labels),
        level="participant",
    )
    z, p = done.map("a", "z", "subject"), done.map("a", "pCorrected", "subject")
    plain = 2 * stats.norm.sf(np.abs(z))
    expected = {
        "fdr": stats.false_discovery_control(plain.ravel()).reshape(SHAPE),
        "bonferroni": np.minimum(plain * z.size, 1),
        "none": plain,
    }
    np.testing.assert_allclose(p, expected[correction], rtol=1e-4)
    assert (done.map("a", "zThresholded", "subject") == z * (p <= 0.02)).all()
    table, voxel = done.table("*contrast-a_clusters.tsv"), np.unravel_index(z.argmax(), SHAPE)
    top = table.iloc[0]
    assert table["size"].sum() == (p <= 0.02).sum()
    assert [top.x, top.y, top.z, top.peak_z, top.label] == [
        *(AFFINE @ [*voxel, 1])[:3],
        pytest.approx(z.max()),
        "'=left",
    ]
    margin = (
        stats.t.isf(0.025, done.sidecar("a", node="subject")["DegreesOfFreedom"])
        * top.psc
        / done.map("a", "t", "subject")[voxel]
    )
    assert [top.psc_low, top.psc_high] == pytest.approx([top.psc - margin, top.psc + margin], rel=1e-4)


@pytest.mark.parametrize("options", [["voxel"], ["cluster", "--cluster-threshold", 0.01], ["tfce"]])
def test_permutation_corrections(data, options):
    data.subjects(9, effect=4)
    out = data.root.with_name("shared-out")
    chosen = ["--contrast", "a=a", "--correction", *options]
    done = data.fit(*chosen, "--n-permutations", 200, level="group", out=out)
    p, sidecar = done.map("a", "pCorrected", "dataset"), done.sidecar("a", "pCorrected", "dataset")
    assert (p[:3] <= 0.05).all() and (p[3:] <= 0.05).mean() < 0.1
    assert (sidecar["Arrangements"], sidecar["Scheme"], sidecar["Exhaustive"]) == (200, "sign flips", False)
    assert sidecar["PermutedStatistic"].startswith("mixed-effects weighted t")
    assert sidecar.get("ClusterFormingP") == (0.01 if "cluster" in options else None)
    assert (
        data.fit(*chosen, "--n-permutations", 200, "--seed", 1, level="group", out=out).map(
            "a", "pCorrected", "dataset"
        )
        != p
    ).any()
    assert (
        data.fit(*chosen, level="group", out=out).sidecar("a", "pCorrected", "dataset")["Arrangements"]
        == 2**9
    )


def test_dry_run_reads_no_data_and_writes_nothing(data):
    twin = events()
    files = data.add(
        table=pd.concat(
            [twin, twin[twin.trial_type == "a"].assign(onset=lambda t: t.onset + 0.3, trial_type="c")]
        ),
        StartTime=0.75,
    )
    data.add("sub-01_task-rest", events()[:0])
    files.bold.write_bytes(files.bold.read_bytes()[:20_000])
    done = data.fit("--dry-run", level="participant")
    for expected in (
        "80 volumes, TR 2 s, start time 0.75 s (StartTime in",
        "trial_type.a, trial_type.b",
        "contrast a_vs_b (t): trial_type.a - trial_type.b",
        "node 'subject'",
        "task-rest: no events",
        "collinear design",
        "Memory:",
    ):
        assert expected in done.text
    assert not done.out.exists()


def test_a_fitlins_command_line(one, tmp_path):
    saved = next(one.fit().out.glob("*smdl.json"))
    saved.rename(one.root / "mine.json")
    options = [
        "-m",
        "mine.json",
        "-d",
        one.derived,
        "--space",
        "MNI152NLin2009cAsym",
        "--desc-label",
        "preproc",
        "-s",
        "5:dataset:iso",
        "--n-cpus",
        0,
        "--mem-gb",
        0,
        "--database-path",
        tmp_path / "db",
        "--drop-missing",
        "-w",
        tmp_path / "work",
        "--derivative-label",
        "v2",
        "-v",
    ]
    done = one.fit(*options, level="dataset")
    done.out /= "bidslin_v2"
    assert done.sidecar("a")["Estimator"]["SmoothingFWHM"] == 5
    assert "--database-path is not needed" in done.text and "not at the dataset level" in done.notes
    assert list((tmp_path / "work").iterdir()) == []
    assert one.fit("-m", "default").contrasts() == {"a", "b", "aVsB", "allConditions"}


def test_quiet_and_debug(one, tmp_path):
    assert one.fit("-q").text == "" != one.fit().text
    one.fit("--debug", "-w", tmp_path / "work")
    assert list((tmp_path / "work").rglob("result_fit.pklz"))


def test_bids_validation_can_be_skipped(one):
    (one.root / "dataset_description.json").unlink()
    assert "dataset_description.json" in one.refusal()
    assert one.fit("--skip-bids-validation").contrasts()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--cycle-period", 30], "applies to --analysis adaptation"),
        (["--n-permutations", 100], "would have no effect"),
        (["--correction", "tfce", "--cluster-threshold", 0.01], "would have no effect"),
        (["--group-effects", "ols", "--variance-smoothing", 5], "no node has mixed effects"),
        (["--analysis", "linearity", "--hrf", "glover"], "no effect on the linearity analysis"),
        (["--from-maps", ".", "-s", 5], "reads none"),
        (["--aggregate", "mean"], "--atlas"),
        (["--surface-mesh", "l.gii", "r.gii"], "applies to GIFTI and CIFTI"),
        (["--hrf", "smp"], "Did you mean 'spm'"),
        (["--noise-model", "ar99"], "too many lags"),
        (["--noise-model", "arma"], "no noise model"),
        (["--confounds", "motion25"], "Did you mean 'motion24'"),
        (["--confounds", "acompcor"], "no run has the confounds"),
        (["--contrast", "c=a - bb"], "'bb' is not a column"),
        (["--contrast", "c=a b"], "operator is missing"),
        (["--contrast", "go_left=a", "--contrast", "goLeft=b"], "would both be written as contrast-goLeft"),
        (["--modulator", "rtt"], "Did you mean 'rt'"),
        (["--high-pass", 0.008], "--high-pass is in seconds"),
        (["--participant-label", "02"], "no subject '02'"),
        (["--task", "y"], "no image has task 'y'"),
        (["--exclude", "sub-01_run-7"], "matches no run"),
        (["--dummy-scans", 78], "2 volume(s)"),
        (["--alpha", 5], "below 1"),
        (["-s", "5:run:isoblurto"], "only Gaussian"),
        (["--plugin", "SLURMGraph"], "returns before"),
    ],
)
def test_refusals(one, options, message):
    assert message in one.refusal(*options, level="participant")


def test_all_problems_are_listed_at_once(data):
    data.subjects(3)
    write_table(data.runs[0].confounds, {"trans_x": [0.0, 1.0]})
    write_table(data.runs[1].events, events().assign(onset=lambda t: t.onset * 1000))
    write_json(data.runs[2].sidecar, {})
    text = data.refusal()
    assert "3 problems" in text and all(
        each in text for each in ("has 2 rows", "milliseconds", "RepetitionTime")
    )
