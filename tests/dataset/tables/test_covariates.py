"""Where covariates come from, what type they get, and which cells are doubted."""

import re

import numpy as np
import pytest
from support import Dataset, write_json, write_table

from bidslin.dataset.tables.covariates import KINDS, Covariates
from bidslin.errors import InputError
from bidslin.model.options.building import dataset_node
from bidslin.model.schema import Node
from bidslin.notes import Notes
from bidslin.planning.covariates import NodeCovariates

IDS = [f"sub-0{number}" for number in range(1, 7)]
ROWS = [{"sub": name[4:], "contrast": "a"} for name in IDS]
THREE_LEVELS = {"1": "north", "2": "south", "3": "west"}


def table(root, name="participants", **columns):
    return write_table(root / f"{name}.tsv", {"participant_id": IDS, **columns})


def read(root, name, formula=None, rows=ROWS, asked=None, contrasts=()):
    """A covariate's values in a group node, and the notes."""
    node, notes = Node.model_validate(dataset_node(formula or name, contrasts)), Notes()
    values = NodeCovariates(Covariates(root), KINDS, node, rows, notes).values(name, asked or rows)
    return values.tolist(), " ".join(map(str, notes.all()))


def test_phenotypes_come_after_participants_and_must_agree(tmp_path):
    table(tmp_path, age=range(6))
    table(tmp_path, "phenotype/mood", age=[9] * 6, score=range(6), iq=range(6))
    table(tmp_path, "phenotype/sleep", score=range(1, 7), iq=np.arange(6.0))
    assert read(tmp_path, "age") == read(tmp_path, "iq") == ([0, 1, 2, 3, 4, 5], "")
    assert read(tmp_path, "sleep.score")[0] == [1, 2, 3, 4, 5, 6]
    with pytest.raises(InputError, match="`mood.score` or `sleep.score`"):
        read(tmp_path, "score")


@pytest.mark.parametrize("name", ["sessions", "phenotype/visits"])
def test_tables_of_all_visits_are_joined_by_session(tmp_path, name):
    visits = {"participant_id": ["sub-01", "sub-01", "sub-02"], "session_id": ["ses-1", "ses-2", "ses-1"]}
    write_table(tmp_path / f"{name}.tsv", visits | {"dose": [5, 6, 7]})
    rows = [{"sub": "02", "ses": "1"}, {"sub": "01", "ses": "2"}]
    assert read(tmp_path, "dose", rows=rows)[0] == [7, 6]
    with pytest.raises(InputError, match=r"lines 2, 3 .* \(1 \| subject\)"):
        read(tmp_path, "dose")


def test_levels_of_sessions_are_inherited(tmp_path):
    write_table(tmp_path / "sub-01/sub-01_sessions.tsv", {"session_id": list("abc"), "drug": [3, 1, 2]})
    write_json(tmp_path / "sessions.json", {"drug": {"Levels": THREE_LEVELS}})
    assert read(tmp_path, "drug", rows=[{"sub": "01", "ses": ses} for ses in "abc"])[0] == ["3", "1", "2"]


@pytest.mark.parametrize(
    ("cells", "levels", "formula", "first", "said"),
    [
        ([1.0, 2, 3] * 2, THREE_LEVELS, "site", "1", "is a factor"),
        ([1, 2, 3] * 2, THREE_LEVELS, "center(site)", 1, ""),
        ([1, 2, 3] * 2, THREE_LEVELS, "C(site)", 1, ""),
        ([1, 2] * 3, THREE_LEVELS, "site", 1, ""),
        ([1, 2, 3] * 2, None, "site", 1, "C(site)"),
        ([1, 2, 3, 1, 2, 4], THREE_LEVELS, "site", 1, "'4' is not among"),
        ([1, 2, 3, 1, 2, "other"], THREE_LEVELS | {"other": ""}, "site", "1", ""),
        ([51, 63, 70.5, 89, 89, 60], {"89": "89 or older"}, "site", 51, ""),
        (list("ababac"), {"a": "", "b": ""}, "site", "a", "(line 7): 'c' is not among"),
        ([0, 1, 0, 1, "x", 1], None, "site", "0", "(line 6): 'x' is a word among numbers"),
        (list("-cpcpc"), None, "site", "-", "(line 2): '-' looks like a missing value"),
        (["none", "some"] * 3, {"none": "", "some": ""}, "site", "none", ""),
        ([21, 30, 999, 25, 28, 33], None, "I(site)", 21, "(line 4): '999' is far outside"),
        ([110, 112, 99, 113, 111, 110], None, "I(site)", 110, ""),
    ],
)
def test_types_and_doubts(tmp_path, cells, levels, formula, first, said):
    table(tmp_path, site=cells)
    write_json(tmp_path / "participants.json", {"site": {"Levels": levels}})
    values, notes = read(tmp_path, "site", formula)
    assert values[0] == first
    assert said in notes if said else not notes


def test_a_contrast_that_names_the_slope_keeps_it(tmp_path):
    table(tmp_path, dose=[1, 2, 3] * 2)
    write_json(tmp_path / "participants.json", {"dose": {"Levels": THREE_LEVELS}})
    values, notes = read(tmp_path, "dose", contrasts=[("trend", "dose")])
    assert values == [1, 2, 3] * 2 and "C(dose)" in notes


def test_only_the_nodes_rows_decide_and_for_all_its_fits(tmp_path):
    table(tmp_path, age=[51, 63, 70, 82, 60, "89+"], sex=list("MFMFMm"), arm=list("11aabb"))
    assert read(tmp_path, "age", rows=ROWS[:5]) == ([51, 63, 70, 82, 60], "")
    assert read(tmp_path, "sex", rows=ROWS[:5], asked=ROWS) == (list("MFMFMM"), "")
    assert read(tmp_path, "arm", asked=ROWS[:2])[0] == ["1", "1"]
    for name, message in (("age", r"'89\+' is not a number"), ("sex", "letter case")):
        with pytest.raises(InputError, match=message):
            read(tmp_path, name)


def test_a_guessed_encoding_and_a_broken_sidecar_are_told(tmp_path):
    (tmp_path / "participants.tsv").write_bytes(b"participant_id\ttown\nsub-01\tK\xf6ln\n")
    (tmp_path / "participants.json").write_text("{")
    notes = read(tmp_path, "town")[1]
    assert "not UTF-8" in notes and "not valid JSON" in notes


def test_a_call_uses_phenotypes_and_levels_beside_a_broken_table(tmp_path):
    data = Dataset(tmp_path / "bids").subjects(6)
    table(data.root, "phenotype/mood", score=range(6), site=[1, 2, 3] * 2)
    write_json(data.root / "phenotype/mood.json", {"site": {"Levels": THREE_LEVELS}})
    write_table(data.root / "phenotype/broken.tsv", {"id": IDS, "iq": range(6)})
    options = ("--contrast", "a=a", "--dry-run", "--group-formula")
    for formula in ("site + center(mood.score)", "site + mood.score"):
        text = data.fit(*options, formula, level="group").text
        assert (
            "site[T.3]" in text and "is a factor" in text and "broken" not in text.replace(str(tmp_path), "")
        )
    assert "broken.tsv: has no column" in data.refusal(*options, "iq", level="group")


VISITS = [{"sub": "01", "ses": ses, "contrast": "a"} for ses in "12"]


def by_visit(root, name, ages):
    """Two visits of the first subject, in one of the tables that can tell them apart."""
    sessions = ["ses-1", "ses-2"]
    if name == "scans":
        for session, age in zip(sessions, ages):
            scans = {"filename": [f"func/sub-01_{session}_task-x_bold.nii.gz"], "age": [age]}
            write_table(root / f"sub-01/{session}/sub-01_{session}_scans.tsv", scans)
    else:
        subjects = {} if name.startswith("sub-") else {"participant_id": ["sub-01"] * 2}
        write_table(root / f"{name}.tsv", subjects | {"session_id": sessions, "age": ages})


def read_at_group(root, name, rows=VISITS):
    node, notes = Node.model_validate(dataset_node(name, ())), Notes()
    kinds = ["participants", "scans", "sessions", "phenotype"]
    values = NodeCovariates(Covariates(root), kinds, node, rows, notes).values(name, rows)
    return values.tolist(), " ".join(map(str, notes.all()))


@pytest.mark.parametrize("name", ["sub-01/sub-01_sessions", "sessions", "phenotype/visits", "scans"])
def test_a_visits_value_comes_before_its_subjects(tmp_path, name):
    table(tmp_path, age=[10] * 6)
    by_visit(tmp_path, name, [10, 12])
    values, said = read_at_group(tmp_path, "age")
    assert values == [10, 12] and "each visit's own value" in said and "participants.age" in said
    assert read_at_group(tmp_path, "age", VISITS[1:])[0] == [12]
    assert read_at_group(tmp_path, "participants.age") == ([10, 10], "")
    assert read_at_group(tmp_path, f"{re.split('[/_]', name)[-1]}.age") == ([10, 12], "")


def test_pooled_visits_take_the_subjects_value_and_say_so(tmp_path):
    table(tmp_path, age=[10] * 6)
    by_visit(tmp_path, "sessions", [10, 12])
    values, said = read_at_group(tmp_path, "age", ROWS[:1])
    assert values == [10] and "taken from participants.tsv" in said and "(1 | subject)" in said


def test_tables_that_agree_need_no_word_and_ones_that_differ_are_not_mixed(tmp_path):
    table(tmp_path, age=[10] * 6)
    by_visit(tmp_path, "sessions", [10, "n/a"])
    assert read_at_group(tmp_path, "age") == ([10, 10], "")
    by_visit(tmp_path, "sessions", [11, "n/a"])
    np.testing.assert_array_equal(read_at_group(tmp_path, "age")[0], [11, np.nan])


def test_a_scans_value_does_not_lose_silently_to_its_sessions(tmp_path):
    by_visit(tmp_path, "sessions", [10, 12])
    by_visit(tmp_path, "scans", [10.5, 12.5])
    node, notes = Node.model_validate(dataset_node("age", ())), Notes()
    covariates = NodeCovariates(Covariates(tmp_path), ["sessions", "scans"], node, VISITS, notes)
    assert covariates.values("age", VISITS).tolist() == [10, 12]
    assert "differs between sessions.tsv and scans.tsv" in str(notes.all()[0])
