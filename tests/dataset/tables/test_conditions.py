"""Condition names are data, and may stand in any column."""

import json
import random
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from support import Dataset, assert_close, events, higher_node, run_node, write_table

from bidslin.dataset.entities import label, natural
from bidslin.dataset.labels import without_label
from bidslin.dataset.runs.run import Run
from bidslin.dataset.tables.events import conditions, read_events
from bidslin.dataset.tables.reader import read_table
from bidslin.model.options.run_contrasts import contrasts_by_task
from bidslin.model.options.task_events import TaskEvents
from bidslin.notes import Notes
from bidslin.settings import Settings

QUICK = ("--noise-model", "ols")
PIECES = [
    "a",
    "A",
    "b",
    "1",
    "+",
    "-",
    "_",
    " ",
    ".",
    "/",
    "é",
    "e",
    "_vs_",
    "Plus",
    "all_conditions",
    "лицо" * 9,
]


@pytest.fixture
def study(tmp_path):
    return Dataset(tmp_path / "bids")


def effects_by_name(done, node):
    found = {}
    for path in done.files("*stat-effect_statmap.json", node):
        name = json.loads(path.read_text())["Contrast"]
        found[name] = done.map(path.name.split("contrast-")[1].split("_")[0], "effect", node)
    return found


def default_names(names):
    run = Run({"sub": "01", "task": "x", "space": "T1w"}, ())
    task = TaskEvents(list(names), runs=[run])
    settings = Settings(bids_dir=None, out_dir=None, level="run")
    contrasts = contrasts_by_task(settings, {"x": task}, lambda name: False, Notes())
    return [contrast["Name"] for contrast in contrasts["x"]]


def test_any_distinct_names_give_distinct_valid_labels():
    rng = random.Random(0)
    for _ in range(600):
        names = sorted({"".join(rng.choices(PIECES, k=rng.randint(1, 3))) for _ in range(rng.randint(2, 4))})
        names.sort(key=natural)
        titles = default_names(names)
        labels = [label(title) for title in titles]
        assert len({each.lower() for each in labels}) == len(labels), names
        assert all(re.fullmatch("[A-Za-z0-9]{1,160}", each) for each in labels), names
        assert max(map(len, titles)) <= 200
        assert [without_label(title) for title in titles[: len(names)]] == names


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (["CS+", "rest"], ["CS", "rest", "CSVsRest"]),
        (["CS+", "CS-"], ["CSPlus", "CSMinus", "CSPlusVsCSMinus"]),
        (["-1", "1"], ["minus1", "1", "minus1Vs1"]),
        (["да", "go/left"], ["u0434u0430", "goLeft", "u0434u0430VsGoLeft"]),
    ],
)
def test_labels_change_only_where_they_must(names, labels):
    assert [label(title) for title in default_names(names)[:3]] == labels


def test_renaming_and_reordering_change_no_number(study):
    study.subjects(3)
    expected = effects_by_name(study.fit(*QUICK, level="group"), "dataset")
    rng = np.random.default_rng(0)
    # Two subjects change places, with all their files.
    for kind in ("bold", "confounds"):
        first, last = getattr(study.runs[0], kind), getattr(study.runs[2], kind)
        content = first.read_bytes()
        shutil.copy(last, first)
        last.write_bytes(content)
    for a, b in [
        ("CS+", "CS-"),
        ("лицо_испуганное" * 3, "лицо_нейтральное" * 3),
        ("PA", "NA"),
        ("intercept", "a*"),
    ]:
        for files in study.runs:
            table = events((a, b)).sample(frac=1, random_state=rng)
            write_table(files.events, table[rng.permutation(table.columns)])
        found = effects_by_name(study.fit(*QUICK, level="group"), "dataset")
        assert_close(found[a], expected["a"])
        assert_close(found[b], expected["b"])
        difference = found[f"{a}_vs_{b}"] if f"{a}_vs_{b}" in found else -found[f"{b}_vs_{a}"]
        assert_close(difference, expected["a_vs_b"])


def test_single_subjects_stored_maps_and_model_files_share_labels(study):
    for subject, kinds in enumerate([("CS+", "rest"), ("CS-", "rest"), ("CS+", "CS-"), ("CS+", "CS-")]):
        study.add(f"sub-0{subject + 1}_task-x", events(kinds))
    assert "CSPlus" in study.fit(*QUICK, "--participant-label", "01").contrasts()
    whole = study.fit(*QUICK, level="group")
    again = study.fit("--from-maps", whole.out, level="group")
    assert again.sidecar("CSMinus", node="dataset")["Contrast"] == "CS-"
    assert_close(again.map("CSMinus", "effect", "dataset"), whole.map("CSMinus", "effect", "dataset"))
    modelled = study.fit(*QUICK, "-m", study.model(run_node()), "--participant-label", "02")
    assert modelled.contrasts() == {"trialTypeCSMinus", "trialTypeRest"}


def test_a_typed_name_that_is_too_long_is_shortened(study):
    study.add()
    done = study.fit(*QUICK, "--contrast", "long" * 45 + "=a - b")
    (short,) = done.contrasts()
    assert len(short) == 40 and done.sidecar(short)["Contrast"] == "long" * 45


def test_codes_are_one_however_they_are_spelled(study):
    study.add("sub-01_task-x", events((1.0, 2.0)))
    assert {"10", "20"} <= study.fit(*QUICK).contrasts()
    study.add("sub-02_task-x", events((1, 2)))
    assert study.fit(*QUICK, "--participant-label", "01").contrasts() == {"1", "2", "1Vs2", "allConditions"}
    done = study.fit(*QUICK, "--contrast", "d=`1` - `2`")
    assert len(done.files("*contrast-d_stat-effect_statmap.json")) == 2


def test_na_among_codes_is_missing(tmp_path):
    assert conditions(read_events(write_table(tmp_path / "e.tsv", events(("1", "NA"))))) == ["1"]


def test_a_cell_in_another_encoding_leaves_its_row_intact(tmp_path):
    (tmp_path / "t.tsv").write_bytes(b"town\tgroup\n" + b"K\xf6ln\t" + "contrôle\n".encode())
    assert read_table(tmp_path / "t.tsv").columns == {"town": ["Köln"], "group": ["contrôle"]}


def test_an_exact_column_name_beats_a_near_one(tmp_path):
    table = events()
    table.insert(0, "TrialType", 7)
    assert conditions(read_events(write_table(tmp_path / "e.tsv", table))) == ["a", "b"]


@pytest.mark.parametrize("title", ["Study 12 export\t", "Onset times", "Study 12, run 1\n\nSaved by:\tme"])
@pytest.mark.parametrize("header", ["onset\tduration", "participant_id\tage", "csf\ttrans_x"])
def test_a_title_is_skipped_and_recorded(tmp_path, title, header):
    (tmp_path / "t.tsv").write_text(f"{title}\n{header}\n1\t2\n")
    table = read_table(tmp_path / "t.tsv")
    assert table.columns == dict(zip(header.split(), (["1"], ["2"])))
    assert "title" in table.doubts[0]


def test_a_condition_without_any_duration_is_made_of_impulses(study):
    presses = events(("press",), range(8, 140, 28), duration=0.0)
    files = study.add(table=pd.concat([events(), presses]))
    expected = study.fit(*QUICK).design()
    write_table(files.events, pd.concat([events(), presses.assign(duration=np.nan)]))
    done = study.fit(*QUICK)
    assert done.design().equals(expected) and "count as impulses" in done.notes
    study.add("sub-02_task-x", pd.concat([events(), presses.assign(duration=1.0)]))
    done = study.fit(*QUICK, "--participant-label", "01", "--contrast", "d=a - b")
    assert "trial_type.press" not in done.design() and "leaves out events" in done.notes


def test_a_word_in_a_modulator_is_named(study):
    study.add(table=events().assign(rt=["miss", *range(9)]))
    assert "(line 2): 'miss' is not a number" in study.refusal("--modulator", "rt")


def test_conditions_come_from_any_columns(study):
    files = study.add(table=events(("x_1", "y_1", "x_2", "y_2")))
    expected = study.fit(*QUICK).design()
    table = events().drop(columns="trial_type").assign(modulation=2)
    table = table.assign(kind=np.resize(["x", "y"], 10), load=np.resize([1.0, 1, 2, 2], 10))
    write_table(files.events, table)
    notes = study.fit(*QUICK).notes
    assert (
        "are in kind, load, say so with --condition-column" in notes and "'modulation' is not used" in notes
    )
    crossed = study.fit(*QUICK, "--condition-column", "kind", "load")
    assert crossed.design().equals(expected)
    assert study.fit("-m", next(crossed.out.glob("*_smdl.json"))).design().equals(expected)
    trials = study.fit(*QUICK, "--condition-column", "kind", "--analysis", "betaseries").table("*trials.tsv")
    assert list(trials.trial_type) == list(table.kind)
    assert "has no column 'knd'" in study.refusal("--condition-column", "knd")


def test_unreadable_times_stop_only_the_contrasts_that_need_them(data):
    presses = pd.DataFrame({"onset": [20, "missed", 70], "duration": [-1, 0, "none"], "trial_type": "press"})
    run = data.add()
    write_table(run.events, pd.concat([events(), presses]))
    assert "'missed' is not a number" in data.refusal("--contrast", "p=press")
    odd = data.fit("--contrast", "d=a - b")
    node = run_node("trial_type.a", Model={"HRF": {"Variables": ["trial_type.a"], "Model": "spm"}})
    assert data.fit(
        "--model", data.model(node | {"DummyContrasts": {"Contrasts": ["trial_type.a"]}})
    ).contrasts()
    write_table(run.events, pd.concat([events(), presses[::2].assign(duration=0)]))
    assert odd.maps() == data.fit("--contrast", "d=a - b").maps()
    assert "'missed' is no onset" in odd.notes and "'-1' is no duration" in odd.notes


def test_a_later_node_names_conditions_as_the_events_do(data):
    data.subjects(3, table=events(["CS+", "CS-", "CS"]))
    edge = {"Source": "run", "Destination": "dataset", "Filter": {"contrast": ["trial_type.CS-"]}}
    model = data.model(run_node(), higher_node("Dataset", ["contrast"]), Edges=[edge])
    assert data.fit("--model", model, level="group").contrasts("dataset") == {"trialTypeCSMinus"}
    names = ["trial_type.CS+", "trial_type.CS-"]
    difference = {"Name": "d", "ConditionList": names, "Weights": [1, -1], "Test": "t"}
    within = higher_node("Subject", ["subject"], Model={"X": names}, Contrasts=[difference])
    done = data.fit("--model", data.model(run_node(), within), level="participant")
    plus, minus = (done.map(f"trialTypeCS{sign}", "effect", of="sub-01") for sign in ("Plus", "Minus"))
    assert_close(done.map("d", "effect", "subject", "sub-01"), plus - minus)


def test_adaptation_keeps_conditions_apart_that_differ_in_a_sign(data):
    data.add("sub-01_task-x", events(["CS+", "CS-"], range(6, 140, 24)))
    data.add("sub-02_task-x", events(["CS-"], range(6, 140, 24)))
    options = ["--analysis", "adaptation", "--participant-label"]
    assert {"CSPlusFirst", "CSMinusFirst"} <= data.fit(*options, "01").contrasts()
    assert "CSMinusFirst" in data.fit(*options, "02").contrasts()
