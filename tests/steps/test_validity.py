"""What the command line does, records and says, so that its p-values can be trusted."""

import numpy as np
import pandas as pd
import pytest
from support import MNI, SHAPE, events, write_image, write_json, write_table

from bidslin.simulate.signals import fmri_noise


def store_maps(data, effects, variances, **columns):
    """One contrast `c` for each subject, as another package would have left it."""
    folder = data.root.with_name("maps")
    labels = [f"sub-{number + 1:02}" for number in range(len(effects))]
    for label, effect, variance in zip(labels, effects, variances):
        for stat, values in (("effect", effect), ("variance", np.broadcast_to(variance, effect.shape))):
            name = f"{label}_task-x_space-{MNI}_contrast-c_stat-{stat}_statmap"
            write_image(folder / f"{name}.nii.gz", values)
            write_json(folder / f"{name}.json", {"DegreesOfFreedom": 100})
    write_table(data.root / "participants.tsv", {"participant_id": labels, **columns})
    return ["--from-maps", folder]


def with_rare_event(onset, **columns):
    rare = pd.DataFrame({"onset": [onset], "duration": 1.0, "trial_type": "rare", "rt": 1.0, **columns})
    return pd.concat([events(), rare])


def test_a_contrast_whose_only_event_ends_the_run_is_skipped(data):
    data.add("sub-01_task-x", with_rare_event(157.6))
    data.add("sub-02_task-x", with_rare_event(150.0))
    data.add("sub-03_task-x", with_rare_event(70.0))
    done = data.fit(level="group")
    assert done.contrasts(of="sub-01") == {"a", "b", "aVsB", "allConditions"}
    assert {"rare", "aVsRare"} <= done.contrasts(of="sub-02")
    assert done.sidecar("rare", node="dataset")["NumberOfInputs"] == 2
    assert "contrast 'rare' can hardly be estimated" in done.notes


def test_a_contrast_whose_only_event_is_scrubbed_away_is_skipped(data):
    files = data.add(table=with_rare_event(70.0))
    spikes = {f"spike{volume}": 1.0 * (np.arange(80) == volume) for volume in range(35, 49)}
    write_table(files.confounds, spikes)
    assert "rare" not in data.fit("--confounds", "spike*").contrasts()
    assert "rare" in data.fit("--confounds", "none").contrasts()


def test_the_units_of_a_modulator_do_not_make_it_imprecise(data):
    data.add(table=events().assign(rt=lambda table: table.rt * 1e-5))
    assert "rt" in data.fit("--modulator", "rt").contrasts()


def test_decoys_are_reported_and_warn_of_a_wrong_noise_model(data):
    noise = fmri_noise(np.random.default_rng(0), (150, int(np.prod(SHAPE))), 2, 4)
    data.add(
        table=events(onsets=range(6, 280, 24), duration=12), values=1000 + 10 * noise.T.reshape(*SHAPE, -1)
    )
    sound, wrong = data.fit("--report"), data.fit("--noise-model", "ols", "--report")
    assert "decoy regressors" not in sound.text + sound.notes
    assert "decoy regressors were significant far more often" in wrong.text and "decoy" in wrong.notes
    for done, is_far_off in ((sound, False), (wrong, True)):
        page = (done.out / "sub-01.html").read_text()
        assert "Decoy check: 40 regressors" in page and ("That is far off" in page) == is_far_off


def test_the_papers_estimator_is_an_option_and_negative_variance_is_stated(data):
    effects = np.random.default_rng(0).standard_normal((8, 10, 10, 10))
    effects[:, :3] *= 3
    maps = store_maps(data, effects, np.full(8, 1.2))
    default = data.fit(*maps, "--report", level="group")
    paper = data.fit(*maps, "--variance-estimator", "smoothed", level="group")
    plain = data.fit(*maps, "--variance-smoothing", 0, level="group")
    dof = [done.sidecar("c", node="dataset")["DegreesOfFreedom"] for done in (plain, default, paper)]
    assert 7 == dof[0] < dof[1] < dof[2] / 2
    texts = [(done.out / "logs/group_methods.txt").read_text() for done in (plain, default, paper)]
    assert ["taken as negative" in text for text in texts] == [False, True, True]
    assert ["Smyth 2004" in text for text in texts] == [False, True, False]
    assert "Its map shows 0 there" in (default.out / "group.html").read_text()
    both = ["--variance-estimator", "smoothed", "--variance-smoothing", 0]
    assert "would have no effect" in data.refusal(*maps, *both, level="group")


@pytest.mark.parametrize(
    ("options", "statistic", "holds"),
    [
        ([], "mixed-effects weighted t (studentised by its weighted residuals within each group,", True),
        (["--sandwich"], "mixed-effects weighted t (studentised by its HC2 sandwich variance)", True),
        (["--group-effects", "ols", "--sandwich"], "unweighted t (studentised by its HC2", True),
        (["--group-effects", "ols"], "ordinary least-squares t", False),
    ],
)
def test_permutation_follows_the_estimator(data, options, statistic, holds):
    sd = np.repeat([1.0, 4.0], [20, 6])
    effects = sd[:, None, None, None] * np.random.default_rng(0).standard_normal((26, 10, 10, 10))
    maps = store_maps(data, effects, sd**2 / 2, group=["control"] * 20 + ["patient"] * 6)
    model = ["--group-formula", "0 + group", "--group-contrast", "d=patient - control"]
    done = data.fit(*maps, *model, "--correction", "voxel", "--n-permutations", 300, *options, level="group")
    sidecar = done.sidecar("cD", "pCorrected", "dataset")
    assert statistic in sidecar["PermutedStatistic"]
    assert (sidecar["Surviving"] == 0) == holds


def test_copies_of_one_subject_are_warned_of(data):
    effects = np.repeat(np.random.default_rng(0).standard_normal((1, 8, 8, 8)), 4, axis=0)
    done = data.fit(*store_maps(data, effects, np.ones(4)), level="group")
    assert "Check that none is a copy" in done.text
    assert done.map("c", "variance", "dataset").min() == pytest.approx(0.25 / 4)


@pytest.mark.parametrize(
    ("contrast", "warning"), [("few", "no p can reach"), ("few - many", "fewer than six")]
)
def test_permutation_warns_of_a_group_that_is_too_small(data, contrast, warning):
    effects = np.random.default_rng(0).standard_normal((24, *SHAPE))
    maps = store_maps(data, effects, np.full(24, 0.5), group=["many"] * 20 + ["few"] * 4)
    model = ["--group-formula", "0 + group", "--group-contrast", f"d={contrast}"]
    assert (
        warning
        in data.fit(*maps, *model, "--correction", "voxel", "--n-permutations", 100, level="group").text
    )
