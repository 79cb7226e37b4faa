"""Globs, responses, factors and overall slopes in the contrasts that options build."""

from pathlib import Path

import numpy as np
import pytest
from support import Dataset, course, events

from bidslin.errors import InputError
from bidslin.model.options.run_contrasts import contrasts_by_task
from bidslin.model.options.task_events import TaskEvents
from bidslin.notes import Notes
from bidslin.settings import Settings, values

CELLS = ["F1", "F2", "N1", "N2"]
FAME, REPETITION = "fame: famous=F1,F2 unknown=N*", "repetition: first=?1 second=`F2`, N2"
FIR = {"hrf": "fir", "hrf_parameter": (("fir_delays", [0, 1, 2]),)}


def built(tasks, *contrasts, factors=(), notes=None, **options):
    """By task and name, each contrast's test and its rows without zeros."""
    settings = Settings(
        bids_dir=Path(),
        out_dir=Path(),
        level="run",
        contrast=tuple(map(values.named, contrasts)),
        factor=tuple(map(values.factor, factors)),
        **options,
    )
    found = {task: {} for task in tasks}
    known = {task: TaskEvents(names) for task, names in tasks.items()}
    for task, made in contrasts_by_task(settings, known, lambda name: False, notes or Notes()).items():
        for contrast in made:
            names = [name.removeprefix("trial_type.") for name in contrast["ConditionList"]]
            rows = np.atleast_2d(contrast["Weights"])
            rows = [{name: weight for name, weight in zip(names, row) if weight} for row in rows]
            found[task][contrast["Name"]] = (contrast["Test"], rows)
    return found


def one_task(conditions, *contrasts, **options):
    return built({"x": conditions}, *contrasts, **options)["x"]


@pytest.mark.parametrize(
    ("text", "test", "rows"),
    [
        ("F*", "F", [{"F1": 1}, {"F2": 1}]),
        ("F[2-4]", "F", [{"F2": 1}]),
        ("F* - N1", "t", [{"F1": 0.5, "F2": 0.5, "N1": -1}]),
        ("mean(F1, ?1)", "t", [{"F1": 0.5, "N1": 0.5}]),
        ("F* - N?;", "F", [{"F1": 1, "N1": -1}, {"F2": 1, "N2": -1}]),
        ("*1; F2 - N2", "F", [{"F1": 1}, {"N1": 1}, {"F2": 1, "N2": -1}]),
        ("F1 - F2;", "t", [{"F1": 1, "F2": -1}]),
    ],
)
def test_globs(text, test, rows):
    assert one_task(CELLS, f"c={text}") == {"c": (test, rows)}


def test_an_exact_name_beats_a_pattern():
    assert one_task(["go?", "go1"], "c=go?")["c"] == ("t", [{"go?": 1}])


def test_globs_that_do_not_pair_off_are_means_with_a_warning():
    notes = Notes()
    assert one_task(["a1", "a2", "b1"], "c=a* - b*;", notes=notes)["c"][1] == [
        {"a1": 0.5, "a2": 0.5, "b1": -1}
    ]
    assert "do not pair off" in notes.all()[0].message


@pytest.mark.parametrize(
    ("text", "message"),
    [("f1*", "Did you mean 'F1'"), ("mean(F1, X)", "'X' matches no"), ("F* - F?", "cancel")],
)
def test_bad_globs(text, message):
    with pytest.raises(InputError, match=message):
        one_task(CELLS, f"c={text}")


def test_globs_match_basis_columns_only_if_they_match_no_condition():
    made = one_task(["a", "b", "c"], "late=mean(a_delay_[1-2])", "d=a_* - b_*;", "e=a*", **FIR)
    assert made["late"] == ("t", [{"a_delay_1": 0.5, "a_delay_2": 0.5}])
    assert made["d"] == ("F", [{f"a_delay_{n}": 1, f"b_delay_{n}": -1} for n in range(3)])
    assert made["e"] == made["a_response"] == ("F", [{"a": 1}])
    assert list(made) == ["late", "d", "e", "a_response", "b_response"]


def test_responses_with_derivatives():
    made = one_task(["a", "b"], hrf="spm + derivative")
    assert made["b_response"] == ("F", [{"b": 1}, {"b_derivative": 1}])
    assert list(one_task(["a", "b"], "aResponse=a", hrf="spm + derivative")) == ["aResponse"]


def test_two_by_two():
    made = one_task(CELLS, "c=famous - second", factors=[FAME, REPETITION])
    assert made == {
        "c": ("t", [{"F1": 0.5, "N2": -0.5}]),
        "fame": ("t", [{"F1": 0.5, "F2": 0.5, "N1": -0.5, "N2": -0.5}]),
        "repetition": ("t", [{"F1": 0.5, "F2": -0.5, "N1": 0.5, "N2": -0.5}]),
        "fame_by_repetition": ("t", [{"F1": 1, "F2": -1, "N1": -1, "N2": 1}]),
    }


def test_three_levels_and_a_cell_of_two_conditions():
    conditions = ["a1", "a1x", "a2", "b1", "b2", "c1", "c2"]
    made = one_task(conditions, factors=["kind: a=a* b=b* c=c*", "time: early=?1,a1x late=?2"])
    first = {"a1": 0.25, "a1x": 0.25, "a2": 0.5}
    assert made["kind"] == ("F", [first | {"b1": -0.5, "b2": -0.5}, first | {"c1": -0.5, "c2": -0.5}])
    first = {"a1": 0.5, "a1x": 0.5, "a2": -1}
    assert made["kind_by_time"] == ("F", [first | {"b1": -1, "b2": 1}, first | {"c1": -1, "c2": 1}])
    assert "all_conditions" in made


def test_a_level_hides_no_condition_and_may_be_shared():
    assert one_task(CELLS, "c=F1", factors=["f: F1=F* other=N*"])["c"] == ("t", [{"F1": 1}])
    factors = ["f: high=F* low=N*", "g: high=?1 low=?2"]
    assert one_task(CELLS, "c=g[high]", factors=factors)["c"] == ("t", [{"F1": 0.5, "N1": 0.5}])
    with pytest.raises(InputError, match=r"f\[high\] or g\[high\]"):
        one_task(CELLS, "c=high", factors=factors)


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        (["f: a=F1 b=N3"], "'N3' matches no condition"),
        (["f: a=F* b=?1"], "'F1' is in both"),
        ([FAME, "g: a=F1 b=N1"], "no level for F2, N2"),
        ([FAME, "g: a=F1 b=F2,N*"], "no condition has fame unknown and g a"),
        (["f: a=F*"], "only one level"),
        (["f: a=F1 a=F2"], "two levels named"),
        (["f: a=F1 F2 b=N1"], "cannot read"),
        ([FAME, FAME], "given twice"),
        (["f1: a=F* b=N*"], "both be written"),
    ],
)
def test_bad_factors(factors, message):
    with pytest.raises(InputError, match=message):
        one_task(CELLS, factors=factors)


def test_factors_and_globs_go_to_the_tasks_that_have_their_conditions():
    made = built({"x": CELLS, "y": ["go", "stop"]}, "c=g*", factors=[FAME])
    assert {task: list(contrasts) for task, contrasts in made.items()} == {"x": ["fame"], "y": ["c"]}


def test_planted_effects_reach_a_continued_group(tmp_path):
    data = Dataset(tmp_path / "bids")
    table = events(CELLS, range(6, 220, 18), 4.0)
    sizes = table.trial_type.map({"F1": 4.0, "F2": 2.0, "N1": 1.0, "N2": 0.5}).to_numpy()
    rng = np.random.default_rng(0)
    for subject in "123":
        series = 1000 + 10 * course(table, 2.0 * np.arange(120), sizes) + rng.normal(0, 0.2, (4, 4, 4, 120))
        data.add(f"sub-{subject}_task-x", table, series)
    data.add("sub-1_task-y")
    first = data.fit(
        "--factor",
        FAME,
        "--factor",
        REPETITION,
        "--contrast",
        "F1=F1",
        "--contrast",
        "a=a",
        level="participant",
    )
    done = data.fit("--task", "x", level="group", out=first.out)
    assert f"--factor '{FAME}'" in done.text
    unit = done.map("F1", "effect", "dataset").mean() / 4
    assert unit == pytest.approx(1, rel=0.05)
    for name, size in {"fame": 2.25, "repetition": 1.25, "fameByRepetition": 1.5}.items():
        assert done.map(name, "effect", "dataset").mean() / unit == pytest.approx(size, rel=0.02)
    assert "--factor" not in data.call("group", "--task", "y", "--dry-run", out=first.out).text


def test_one_subjects_job_uses_the_studys_names(tmp_path):
    data = Dataset(tmp_path / "bids")
    data.add("sub-1_task-x", events(["a1", "a2", "b"]))
    data.add("sub-2_task-x", events(["a1", "b"]))
    options = ["--modulator", "rt", "--factor", "f: a=a* b=b", "--hrf", "spm + derivative"]
    for text in ("c=mean(a*)", "d=a*_derivative", "s=*:rt", "rt=rt"):
        options += ["--contrast", text]
    lacking = data.fit(*options, "--participant-label", "2")
    assert lacking.contrasts() == {"rt", "a1Response", "bResponse"}
    assert "contrast 'c' needs 'trial_type.a2'" in lacking.notes
    complete = data.fit(*options, "--participant-label", "1")
    assert complete.sidecar("rt")["ConditionList"] == ["rt.trial_type[a1]", "rt.trial_type[b]"]
    assert "leaves out a2" in complete.notes
    assert complete.map("a2Response", "response").ndim == 4


def test_leaving_a_subject_out_of_the_group_keeps_a_globs_meaning(tmp_path):
    data = Dataset(tmp_path / "bids")
    for subject, kinds in enumerate([["a1", "a2"], ["a1"], ["a1"]], 1):
        data.add(f"sub-{subject}_task-x", events(kinds))
    first = data.fit("--contrast", "c=mean(a*)", "--contrast", "one=a1", level="participant")
    done = data.fit("--exclude", "sub-1", level="group", out=first.out)
    assert done.contrasts("dataset") == {"one"}


def test_fir_globs_follow_the_repetition_time(tmp_path):
    data = Dataset(tmp_path / "bids")
    data.add(table=events(onsets=[8, 45, 90, 118, 170, 203, 250, 281], duration=0.0), tr=4.0)
    done = data.fit("--hrf", "fir", "--contrast", "any=a_delay_*")
    assert done.sidecar("any")["ConditionList"] == [f"trial_type.a_delay_{n}" for n in range(5)]


def test_a_factor_that_a_task_has_only_in_part_is_inestimable_there():
    notes = Notes()
    built({"x": CELLS, "y": CELLS[:2]}, factors=[FAME], notes=notes)
    assert [note.topic for note in notes.all() if note.kind == "skipped"] == ["inestimable"]
