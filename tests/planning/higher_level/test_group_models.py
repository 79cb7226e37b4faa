"""Repeated measures, exchangeability, and what group contrasts mean."""

import numpy as np
import pytest
from scipy import stats
from stored_maps import Maps
from support import (
    SHAPE,
    assert_close,
    events,
    higher_node,
    run_node,
    write_table,
)

VISITS = "0 + session + (1 | subject)"


@pytest.fixture
def maps(data):
    return Maps(data)


@pytest.fixture
def trial(maps):
    """Patients alone gain 1 at each visit, and an hour's sleep adds 0.5. Strong responders drop out."""
    labels = maps.participants(
        group=["control", "patient"] * 6, site=list("nnnnnnssssss"), family=np.arange(12) // 2
    )
    for number, label in enumerate(labels):
        sleep = maps.rng.integers(5, 9, 3)
        write_table(
            maps.data.root / label / f"{label}_sessions.tsv", {"session_id": [1, 2, 3], "sleep": sleep}
        )
        own = 3 * maps.rng.standard_normal(SHAPE) + 10 * (number >= 9)
        for visit in range(2 if number >= 9 else 3):
            maps.add(f"{label}_ses-{visit + 1}", own + visit * (number % 2) + 0.5 * sleep[visit])
    return maps


def median(done, contrast, stat="effect"):
    return np.median(done.map(contrast, stat, "dataset"))


def test_a_trial_with_groups_covariates_and_missed_visits(trial):
    done = trial.fit(
        "group * session + sleep + (1 | subject)",
        "--report",
        gain="mean(patient, session[3]) - mean(patient, session[1])",
        overall="mean(session[3]) - mean(session[1])",
        sleep="sleep",
        interaction="effect(group:session)",
    )
    for contrast, planted in {"aGain": 2, "aOverall": 1, "aSleep": 0.5}.items():
        assert median(done, contrast) == pytest.approx(planted, abs=0.02)
        assert median(done, contrast, "psc") == pytest.approx(planted, abs=0.02)
    sidecar = done.sidecar("aInteraction", "F", "dataset")
    assert (sidecar["NumeratorDegreesOfFreedom"], sidecar["NumberOfInputs"]) == (2, 33)
    assert sidecar["Estimator"]["RandomIntercept"] == "subject" and median(done, "aInteraction", "z") > 4
    words = (
        "Tests the mean in session 3 minus the mean in session 1, averaged over group, at the mean of sleep."
    )
    assert done.sidecar("aOverall", "z", "dataset")["Description"].startswith(words)
    assert words in (done.out / "group.html").read_text()
    assert "Each subject had a random intercept" in (done.out / "logs/group_methods.txt").read_text()


def test_by_default_each_column_and_each_term_is_tested(trial):
    done = trial.fit(VISITS, "--variance-smoothing", 0)
    assert done.contrasts("dataset") == {"aSession1", "aSession2", "aSession3", "aSessionEffect"}
    assert not done.files("*", "session")


def test_sessions_are_kept_apart_and_the_subjects_results_stay(data):
    for subject in range(1, 6):
        for visit in (1, 2):
            for run in (1, 2):
                data.add(f"sub-0{subject}_ses-{visit}_task-x_run-{run}", effect=visit)
    first = data.fit("--contrast", "a=a", level="participant")
    before = first.stamps()
    refused = data.call("group", "--group-formula", "0 + session", out=first.out)
    assert refused.status == 2 and '"0 + session + (1 | subject)"' in refused.text
    options = [
        "--group-formula",
        VISITS,
        "--group-contrast",
        "change=session[2] - session[1]",
        "--group-effects",
        "ols",
    ]
    done = data.fit(*options, level="group", out=first.out)
    assert before.items() <= done.stamps().items()
    visits = [[done.map("a", "effect", "session", f"sub-0{n}_ses-{v}") for n in range(1, 6)] for v in (2, 1)]
    assert_close(done.map("aChange", "t", "dataset"), stats.ttest_rel(*visits).statistic, 1e-3)
    # The same, continuing from a model file that pools the sessions.
    pooled = data.fit(
        "--model", next(data.fit("--contrast", "a=a", level="participant").out.glob("*_smdl.json"))
    )
    continued = data.fit(*options, level="group", out=pooled.out)
    assert_close(continued.map("aChange", "t", "dataset"), done.map("aChange", "t", "dataset"))


def test_runs_can_be_the_repeated_measures(data):
    options = ["--group-formula", "0 + run + (1 | subject)", "--group-contrast", "d=run[2] - run[1]"]
    done = data.subjects(4, runs=2).fit(
        "--contrast", "a=a", *options, "--group-effects", "ols", level="group"
    )
    runs = [[done.map("a", "effect", of=f"sub-0{n}*run-{run}") for n in range(1, 5)] for run in (2, 1)]
    assert_close(done.map("aD", "t", "dataset"), stats.ttest_rel(*runs).statistic, 1e-3)


@pytest.mark.parametrize(
    ("formula", "more", "message"),
    [
        ("session + (session | subject)", [], "one random term"),
        ("session + (1 | site) + (1 | subject)", [], "one random term"),
        ("session + (1 | subjekt)", [], "Did you mean 'subject'"),
        (VISITS, ["--group-effects", "fixed"], "no random term"),
        (VISITS, ["--variance-estimator", "smoothed"], "has no effect"),
        (VISITS, ["--exchangeability", "site"], "only --correction voxel"),
        (VISITS, ["--exchangeability", "session", "--correction", "voxel"], "changes within a subject"),
    ],
)
def test_what_cannot_be_fitted_is_refused(trial, formula, more, message):
    assert message in trial.refusal(formula, *more)


def test_permutation_flips_whole_subjects_or_families(trial):
    options = ["--correction", "cluster", "--n-permutations", 300]
    formula, contrast = "group * session + sleep + (1 | subject)", "effect(group:session)"
    done = trial.fit(formula, *options, d=contrast)
    assert done.sidecar("aD", "pCorrected", "dataset")["Scheme"] == "sign flips of whole subjects"
    assert median(done, "aD", "pCorrected") < 0.05
    families = trial.fit(formula, *options, "--exchangeability", "family", d=contrast)
    assert families.sidecar("aD", "pCorrected", "dataset")["Arrangements"] == 2**6


def test_sites_are_permuted_within(maps):
    """Most patients come from the site with the larger effects, which is all that sets them apart."""
    group, site = list("pppppccc") + list("pccccccc"), np.repeat(["north", "south"], 8)
    for label, where in zip(maps.participants(group=group, site=site), site):
        maps.add(label, 5.0 * (where == "north"))
    options = ["--correction", "voxel", "--group-effects", "ols", "--alpha", 0.2]
    free = maps.fit("0 + group", *options, d="p - c")
    within = maps.fit("0 + group", *options, "--exchangeability", "site", d="p - c")
    assert median(free, "aD", "pCorrected") < 0.2 < median(within, "aD", "pCorrected")
    sidecar = within.sidecar("aD", "pCorrected", "dataset")
    assert (sidecar["Scheme"], sidecar["Arrangements"]) == ("permutations within blocks", 56 * 8)


def test_a_contrast_that_one_subject_decides_is_skipped(trial):
    trial.participants(group=["patient"] + ["control"] * 11)
    done = trial.fit("0 + group + (1 | subject)", d="patient - control", c="control")
    assert done.contrasts("dataset") == {"aC"} and "rests on subject 01 alone" in done.notes


@pytest.fixture
def crossed(maps):
    """Patients exceed controls by 0 in women and by 4 in men, and the effect grows by 0.1 a year."""
    group, sex, age = np.repeat(["control", "patient"], 6), np.tile(["F", "M"], 6), np.tile([20, 30, 70], 4)
    for number, label in enumerate(maps.participants(group=group, sex=sex, age=age)):
        maps.add(label, 1 + 4 * (group[number] == "patient") * (sex[number] == "M") + 0.1 * age[number])
    return maps


@pytest.mark.parametrize(
    "formula",
    ["group * sex + age", "0 + group:sex + center(age)", "C(group, Treatment('patient')) * sex * age"],
)
def test_marginal_means_do_not_depend_on_the_coding(crossed, formula):
    contrasts = {"p": "mean(patient)", "d": "mean(patient) - mean(control)", "all": "mean()"}
    contrasts |= {"both": "mean(patient) + mean(control)", "men": "mean(patient, M)", "sex": "effect(sex)"}
    done = crossed.fit(formula, **contrasts)
    for contrast, effect, percent in (
        ("aP", 7, 7),
        ("aD", 2, 2),
        ("aAll", 6, 6),
        ("aBoth", 12, 6),
        ("aMen", 9, 9),
    ):
        assert median(done, contrast) == pytest.approx(effect, abs=0.03)
        assert median(done, contrast, "psc") == pytest.approx(percent, abs=0.03)
    assert median(done, "aSex", "partialRSquare") > 0.99 and "warning" not in done.notes


@pytest.mark.parametrize(
    ("formula", "contrast", "percent", "words", "warning"),
    [
        (
            "1 + group",
            "patient",
            2,
            "(group patient minus control). The reference is group control.",
            "mean(group[patient])",
        ),
        ("1 + group", "intercept + patient", 7, "the mean plus (group patient minus control)", None),
        (
            "group * sex",
            "patient - control",
            0,
            "group patient minus group control, where sex is F.",
            "where sex is F only",
        ),
        ("group + sex", "patient - control", 2, "group patient minus group control, adjusted for sex.", None),
        (
            "0 + group + age",
            "patient",
            3,
            "the mean in group patient, where age is 0.",
            "where age is 0 only",
        ),
        ("0 + group + age", "patient + 40 * age", 7, "plus 40 times the slope of age", None),
        ("0 + group + center(age)", "control", 5, "where center(age) is at its mean", None),
        ("0 + group + age", "age", 0.1, "the slope of age, adjusted for group.", None),
    ],
)
def test_a_contrast_is_put_in_words_and_misreadings_are_warned_of(
    crossed, formula, contrast, percent, words, warning
):
    more = ["--group-effects", "ols"]
    done = crossed.fit(formula, *more, c=contrast)
    assert median(done, "aC", "psc") == pytest.approx(percent, abs=0.03)
    assert words in done.sidecar("aC", "z", "dataset")["Description"]
    assert warning in done.notes if warning else "warning" not in done.notes
    assert words in " ".join(crossed.fit(formula, "--dry-run", c=contrast).text.split())


@pytest.mark.parametrize(
    "more", [[], ["--variance-smoothing", 0], ["--group-effects", "ols"], ["--sandwich"]]
)
def test_partial_r_square_is_a_share_of_the_sum_of_squares(crossed, more):
    done = crossed.fit("0 + group", "--variance-groups", "none", *more, any="patient; control")
    effects = np.array(list(crossed.effects.values()))
    rest = sum(6 * group.var(axis=0) for group in (effects[:6], effects[6:]))
    assert_close(done.map("aAny", "partialRSquare", "dataset"), 1 - rest / (effects**2).sum(axis=0))


def test_a_contrasts_name_does_not_hide_a_covariate(maps):
    for label, age in zip(maps.participants(age=[20, 30, 50, 60]), [20, 30, 50, 60]):
        maps.add(label, 0.1 * age, "age")
    done = maps.fit("1 + age")
    assert median(done, "ageAge") == pytest.approx(0.1, abs=0.002) and abs(median(done, "age")) < 0.05


@pytest.mark.parametrize("chosen", [[], ["--participant-label", "03", "04"], ["--participant-label", "04"]])
def test_a_missed_visit_changes_neither_the_reference_nor_a_name(maps, chosen):
    for subject, visits in {"01": (1, 2, 3), "02": (1, 2, 3), "03": (2, 3), "04": (3,)}.items():
        for visit in visits:
            maps.add(f"sub-{subject}_ses-{visit}_run-1", [0, 5, 1][visit - 1])
    late = {"Name": "late", "ConditionList": ["session[T.3]"], "Weights": [1], "Test": "t"}
    own = {"Name": "own", "ConditionList": ["session[T.3]", 1], "Weights": [1, 1], "Test": "t"}
    subject = higher_node(
        "Subject", ["subject", "contrast"], Model={"Formula": "1 + session"}, Contrasts=[late, own]
    )
    model = maps.data.model(run_node(), subject)
    done = maps.data.fit("--from-maps", maps.folder, "--model", model, *chosen, level="participant")
    assert (
        done.contrasts("subject", "sub-0[34]") == {"aOwn"}
        and "needs the reference level, session 1" in done.notes
    )
    assert not done.files("*ses-*", "subject")
    assert np.median(done.map("aOwn", "psc", "subject", "sub-04")) == pytest.approx(1, abs=0.02)


def test_a_missing_contrast_renames_no_output(data):
    data.add("sub-01_task-x")
    data.add("sub-02_task-x", events(["a"]))
    contrasts = [{"Name": name, "ConditionList": [f"trial_type.{name}"], "Weights": [1]} for name in "ab"]
    main = {"Name": "main", "ConditionList": ["a"], "Weights": [1]}
    model = data.model(
        run_node(Contrasts=contrasts),
        higher_node("Subject", ["subject"], Model={"X": ["a", "b"]}, Contrasts=[main]),
    )
    for chosen in ([], ["--participant-label", "02"]):
        assert data.fit("--model", model, *chosen, level="participant").contrasts("subject") == {"main"}


def test_a_run_without_the_reference_level_does_not_choose_another(data):
    data.add("sub-01_task-x_run-1", events(["mg5", "mg10", "mg20"]))
    data.add("sub-01_task-x_run-2", events(["mg10", "mg20"]))
    steps = [{"Name": "Factor", "Input": "trial_type", "Constraint": "drop_one"}]
    done = data.fit("--model", data.model(run_node(Transformations=steps)))
    for run in (1, 2):
        assert list(done.design(f"*run-{run}").filter(like="trial_type")) == [
            "trial_type.mg10",
            "trial_type.mg20",
        ]
    assert "pybids would take 'mg10'" in done.notes


def test_a_contrast_that_only_incomplete_subjects_have_is_skipped(maps):
    for label in maps.participants(age=[np.nan, 30, 50, 60]):
        maps.add(label, 1)
    maps.add("sub-01", 1, "error")
    done = maps.fit("1 + center(age)")
    assert done.contrasts("dataset") == {"a", "aCenterAge"} and "no input with all its values" in done.notes


def test_a_difference_plus_its_interaction_is_one_difference(trial):
    contrasts = {"gain": "session[3] + group[patient]:session[3]", "glob": "session*", "sleep": "sleep"}
    contrasts["extra"] = "mean(patient, 3) - mean(patient, 1) - mean(control, 3) + mean(control, 1)"
    done = trial.fit("group * session + center(sleep) + (1 | subject)", **contrasts)
    for contrast, percent in {"aGain": 2, "aExtra": 1, "aSleep": 0.5}.items():
        assert median(done, contrast, "psc") == pytest.approx(percent, abs=0.02)
    assert "divided by 2" in done.sidecar("aExtra", "psc", "dataset")["Description"]
    assert "where group is control" in done.sidecar("aGlob", "F", "dataset")["Description"]
    assert "contrast 'glob': this is the effect where group is control only" in done.notes


def test_an_f_test_of_too_few_subjects_is_skipped(trial):
    done = trial.fit(
        VISITS, "--participant-label", "01", "02", f="effect(session)", t="session[3] - session[1]"
    )
    assert done.contrasts("dataset") == {"aT"} and "too many rows for 2 subjects" in done.notes


def test_a_term_that_the_data_or_the_formula_lacks_is_named(crossed):
    assert "'session' is not found in any input" in crossed.refusal(VISITS)
    assert "has no term for 'effect(group:sex)'" in crossed.refusal("group + sex", i="effect(group:sex)")


def test_a_continued_model_pools_the_visits_again(data):
    for subject in range(1, 4):
        for visit in (1, 2):
            data.add(f"sub-0{subject}_ses-{visit}_task-x")
    first = data.fit("--contrast", "a=a", "--group-formula", VISITS, level="group")
    done = data.fit("--model", next(first.out.glob("*_smdl.json")), level="group")
    pooled = data.fit("--group-formula", "1", level="group", out=done.out)
    assert pooled.sidecar("a", "z", "dataset")["NumberOfInputs"] == 3
