import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from support import SHAPE, assert_close, call, course, dense_gls, events, write_table

from bidslin.analyses.adaptation.cycles import tested_amplitudes as amplitudes_of
from bidslin.analyses.adaptation.groups import compared_groups
from bidslin.analyses.adaptation.report import sections
from bidslin.cli.simulate import main as simulate
from bidslin.report.methods import lineage
from bidslin.simulate.signals import fmri_noise
from bidslin.stats.first_level.glm import FittedNoise

DESIGNS = {"adaptation": ([], "visualAdaptation"), "phase-encoded": (["--cycle-period", 60], "adaptation")}


def analyse(folder, scenario, *simulation, options=()):
    assert simulate([folder / "bids", "--scenario", scenario, *simulation]) == 0
    done = call(
        folder / "bids", folder / "out", "group", "--analysis", "adaptation", *DESIGNS[scenario][0], *options
    ).ok()
    return done, nib.load(folder / "bids" / "derivatives" / "truth" / "visual_effect.nii.gz").get_fdata() > 0


@pytest.mark.parametrize("scenario", DESIGNS)
@pytest.mark.slow
def test_a_halving_response_is_found_with_the_right_size(tmp_path, scenario):
    done, region = analyse(tmp_path, scenario, "--voxel-size", 12, "--noise", 0.3, "--between-sd", 0.1)
    name = DESIGNS[scenario][1]
    assert done.map(name, "psc", "dataset")[region].mean() == pytest.approx(1, abs=0.05)
    assert done.map(name, "z", "dataset")[region].min() > 3
    assert [
        done.sidecar(name, node=node, of=of)["Estimator"]["Method"]
        for node, of in (("subject", "sub-01"), ("dataset", ""))
    ] == ["mixed"] * 2
    cycles = np.mean(
        [nib.load(path).get_fdata()[region] for path in done.files("*stat-cycles*.gz")], axis=(0, 1)
    )
    assert_close(cycles, np.linspace(2, 1, len(cycles)), 0.04)
    if scenario == "phase-encoded":
        phase = nib.load(tmp_path / "bids" / "derivatives" / "truth" / "phase.nii.gz").get_fdata()
        found = {stat: done.map("", stat, of="sub-01*run-1") for stat in ("phase", "amplitude", "coherence")}
        assert np.abs(np.angle(np.exp(1j * (found["phase"] - phase)))[region]).max() < 0.25
        assert found["amplitude"][region].mean() == pytest.approx(1.5, abs=0.1)
        assert found["coherence"][region].min() > 0.8 > np.quantile(found["coherence"][~region], 0.99)


@pytest.mark.parametrize("scenario", DESIGNS)
@pytest.mark.parametrize(
    ("size", "runs", "between_runs"), [(0, 1, 0), (3, 1, 0), (3, 2, 0.6)], ids=["noise", "steady", "varying"]
)
@pytest.mark.slow
def test_steady_responses_and_noise_hold_the_rate(data, scenario, size, runs, between_runs):
    rng, times, count = np.random.default_rng(0), 2.0 * np.arange(180), 18**3
    blocks = events(["visual"], range(10, 330, 40), 20.0)
    shapes = (
        course(blocks, times)[:, None]
        if scenario == "adaptation"
        else np.cos(2 * np.pi * times[:, None] / 60 - rng.uniform(0, 7, count))
    )
    for subject, run in np.ndindex(8, runs):
        # A run's size and its change over time both vary about their means, the change about 0.
        level, change = between_runs * rng.standard_normal((2, count))
        series = (
            100
            + fmri_noise(rng, (180, count), 2)
            + shapes * (size + level + change * np.linspace(-1, 1, 180)[:, None])
        )
        data.add(f"sub-0{subject}_task-x_run-{run}", blocks, series.T.reshape(18, 18, 18, 180))
    options, name = DESIGNS[scenario]
    done = data.fit(
        "--analysis", "adaptation", *options, *["--cycle-start", 0] * bool(options), level="group"
    )
    runs_alone = [] if between_runs else [np.array([done.map(name, "z", of=f"sub-0{n}") for n in range(8)])]
    for z in (done.map(name, "z", "dataset"), *runs_alone):
        assert 0.035 <= np.mean(np.abs(z) > 1.96) <= 0.065


@pytest.mark.parametrize("scenario", DESIGNS)
@pytest.mark.slow
def test_a_group_difference_is_found(tmp_path, scenario):
    groups = ["--group-formula", "0 + group", "--group-contrast", "patients=patient - control"]
    done, region = analyse(
        tmp_path,
        scenario,
        "--voxel-size",
        12,
        "--noise",
        0.3,
        "--between-sd",
        0.1,
        "--runs",
        1,
        "--group-difference",
        -1,
        options=groups,
    )
    assert done.map(DESIGNS[scenario][1] + "Patients", "psc", "dataset")[region].mean() == pytest.approx(
        -1, abs=0.12
    )
    assert np.median(done.map(DESIGNS[scenario][1] + "Patients", "z", "dataset")[region]) < -2


def test_holding_the_phase_equals_fitting_one_sinusoid():
    rng, angle, cycle = np.random.default_rng(0), 2 * np.pi * np.arange(90) / 30, np.arange(90) // 30
    waves = np.array([wave(angle) * (cycle == n) for n in (0, 2, 1) for wave in (np.cos, np.sin)]).T
    design, series = (
        np.c_[waves, np.ones(90), angle],
        3 * np.cos(angle - 1)[:, None] + rng.standard_normal((90, 25)),
    )
    fitted = FittedNoise(series, design, 2)
    rows = fitted.basis.express(np.eye(8)[:6])
    found, _ = amplitudes_of(fitted.block(slice(0, 25)), rows[:4], rows[4:])
    cosine, sine = dense_gls(series[:, 0], design, fitted.filters[:, 0]).params[4:6]
    own = [np.cos(angle - np.arctan2(sine, cosine)) * (cycle == n) for n in (0, 2)]
    assert_close(
        found[0],
        dense_gls(series[:, 0], np.c_[np.array(own).T, design[:, 4:]], fitted.filters[:, 0]).params[:2],
        1e-8,
    )


def test_cycles_can_be_chosen_and_brief_events_form_blocks(data):
    starts, times = np.arange(10, 170, 40), 2.0 * np.arange(90)
    table = events(["a"], (starts[:, None] + np.arange(0, 16, 2)).ravel(), 1.0)
    signal = course(table, times, np.repeat([4, 3, 1, 2], 8))
    signal /= course(table[:8], np.arange(0, 60, 0.1)).max()
    data.add(
        table=table,
        values=100 - signal.mean() + signal + np.random.default_rng(0).normal(0, 0.01, (*SHAPE, 90)),
    )
    for cycles, expected in (([], 2), (["--cycles", 2, -2], 2), (["--cycles", 3, 1], -3)):
        done = data.fit("--analysis", "adaptation", *cycles)
        assert done.map("aAdaptation", "psc").mean() == pytest.approx(expected, abs=0.1)


def test_the_first_cycle_can_be_placed(data):
    times = 2.0 * np.arange(100)
    wave = np.cos(2 * np.pi * (times - 20) / 40) * np.where(times < 60, 3, 1) * (times >= 20)
    data.add(values=100 + wave + np.random.default_rng(0).normal(0, 0.01, (*SHAPE, 100))).events.unlink()
    done = data.fit("--analysis", "adaptation", "--cycle-period", 40, "--cycle-start", 20)
    assert done.map("adaptation", "psc").mean() == pytest.approx(2, abs=0.02)
    assert "a cycle is cut off" in done.notes


def test_too_few_cycles_and_cut_blocks(data):
    data.add(table=events(["a", "b", "a", "a"], [10, 50, 90, 150], 16.0))
    done = data.fit("--analysis", "adaptation")
    assert done.contrasts() == {"aAdaptation", "aFirst", "aLast", "aMean"}
    assert "'b' has 1 whole block(s): too few" in done.notes and "a block at 150 s is cut off" in done.notes
    assert "1 whole cycle(s) of 100 s: too few" in data.refusal(
        "--analysis", "adaptation", "--cycle-period", 100
    )
    assert "two different cycles" in data.refusal("--analysis", "adaptation", "--cycles", 1, 1)


def test_analyses_share_a_folder_and_the_saved_model_reruns(data):
    data.subjects(2, table=events(["a"], [10, 50, 90, 125], 16.0))
    plain = data.fit(level="group")
    before, both = (
        plain.stamps(),
        data.fit("--analysis", "adaptation", "--hrf", "gaussian", level="group", out=plain.out),
    )
    assert before.items() <= both.stamps().items()
    again = data.fit("-m", both.out / "model-xAdaptation_smdl.json", level="group")
    assert again.maps().items() <= both.maps().items() and "aAdaptation" in again.contrasts("dataset")


def test_button_presses_neither_split_blocks_nor_move_their_windows(data):
    starts = np.arange(10, 170, 40)
    table = events(["a"], (starts[:, None] + np.arange(0, 16, 2)).ravel(), 1.5)
    signal = course(table, 2.0 * np.arange(90), np.repeat([4, 3, 2, 1], 8))
    signal /= course(table[:8], np.arange(0, 60, 0.1)).max()
    values = 100 - signal.mean() + signal + np.random.default_rng(0).normal(0, 0.01, (*SHAPE, 90))
    presses = events(["press"], np.r_[starts + 2.5, starts + 8.5], 0.0)
    data.add("sub-01_task-x", table, values)
    data.add("sub-02_task-x", pd.concat([table, presses]).sort_values("onset"), values)
    done = data.fit("--analysis", "adaptation")
    assert done.map("aAdaptation", "psc", of="sub-02").mean() == pytest.approx(3, abs=0.05)
    without, beside = (done.design(subject).filter(like="intercept") for subject in ("sub-01", "sub-02"))
    assert without.shape[1] > 2 and without.equals(beside)
    assert "'press' comes as brief events" in done.notes and "'a' comes as" not in done.notes


def test_event_related_data_are_pointed_to_the_contrast_of_repetitions(data):
    data.add(table=events(["first", "repeated"], duration=1.0))
    text = data.fit("--analysis", "adaptation").text
    assert "compares two single trials" in text and '--contrast "suppression=first - repeated"' in text
    assert "suppression" in data.fit("--contrast", "suppression=first - repeated").contrasts()


@pytest.mark.slow
def test_the_sandwich_between_runs_is_an_option_of_its_own(data):
    data.subjects(2, runs=3, table=events(["a"], [10, 50, 90, 125], 16.0))
    done = data.fit("--analysis", "adaptation", "--run-sandwich", level="group")
    effects, variances = (
        np.array([done.map("aAdaptation", stat, of=f"sub-01*run-{run}") for run in (1, 2, 3)])
        for stat in ("effect", "variance")
    )
    between = nib.load(done.path("sub-01*aAdaptation*betweenVariance*.gz", "subject")).get_fdata()
    shares = 1 / (variances + between) / (1 / (variances + between)).sum(axis=0)
    scores = shares * (effects - (shares * effects).sum(axis=0)) / (1 - shares)
    found = done.map("aAdaptation", "variance", "subject", "sub-01")
    assert np.median(np.abs(found / (scores**2).sum(axis=0) - 1)) < 0.02
    # Bell and McCaffrey's degrees of freedom, which are 2 for equal shares.
    roots = np.sqrt(shares.reshape(3, -1).T)[:, :, None]
    residual_maker = np.eye(3) - roots * roots.swapaxes(1, 2)
    eigenvalues = np.linalg.eigvalsh(residual_maker @ ((roots / (1 - roots**2)) ** 2 * residual_maker))
    dof = eigenvalues.sum(axis=1) ** 2 / (eigenvalues**2).sum(axis=1)
    found_dof = done.map("aAdaptation", "dof", "subject", "sub-01").ravel()
    assert np.median(np.abs(found_dof / dof - 1)) < 0.02
    assert done.sidecar("aAdaptation", node="dataset")["Estimator"]["Covariance"] == "model"
    assert "rests on only 3 estimates" in done.notes

    before = {path: path.stat().st_mtime_ns for path in done.files("*.gz", "subject")}
    again = data.fit("--sandwich", level="group", out=done.out)
    assert again.sidecar("aAdaptation", node="dataset")["Estimator"]["Covariance"] == "sandwich (HC3)"
    assert before == {path: path.stat().st_mtime_ns for path in again.files("*.gz", "subject")}
    assert "--run-effects mixed" in data.refusal("--run-sandwich", level="participant")


@pytest.mark.slow
def test_the_groups_that_the_model_compares_are_plotted_apart(data):
    data.subjects(6, table=events(["a"], [10, 50, 90, 125], 16.0))
    people = {"participant_id": [f"sub-0{n}" for n in range(1, 7)], "arm": [*"ccpcpp"], "site": [*"xxxyyy"]}
    write_table(data.root / "participants.tsv", people | {"age": [20, 31, 25, 40, 33, 28]})
    out = data.fit("--analysis", "adaptation", level="participant").out
    arms = {"arm": {"c": ["01", "02", "04"], "p": ["03", "05", "06"]}}
    sites = {"site": {"x": ["01", "02", "03"], "y": ["04", "05", "06"]}}
    for options, expected in (
        (["1 + age"], {}),
        (["1 + arm * site"], arms | sites),
        (["0 + arm", "--group-contrast", "d=p - c"], arms),
        (["1 + arm + site + age", "--group-contrast", "d=arm[p] - arm[c]"], arms),
    ):
        data.fit("--group-formula", *options, level="group", out=out)
        records = lineage(out, "group")
        assert compared_groups(records) == expected
    (section,) = sections(records, records, True)
    assert ["Colours: arm" in block.caption for block in section.blocks] == [True]
