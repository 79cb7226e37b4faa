"""Tables and sidecars as people save them."""

import json
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import assert_close, events, run_node, write_json, write_table

from bidslin import limits
from bidslin.dataset.tables.reader import read_table
from bidslin.errors import InputError

CLEAN = (
    "onset\tduration\ttrial_type\trt\n6.5\t6\tvisage-é\t0.512\n"
    "40.125\t6\tb\tn/a\n80\t6\tvisage-é\t1.25\n110\t4\tb\t0.75\n"
)
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows code page": CLEAN.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN).encode(),
    "mixed encodings": CLEAN.encode().replace("é".encode(), b"\xe9", 1),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "trailing tabs": CLEAN.replace("\n", "\t\t\n").encode(),
    "blank rows": ("\n" + CLEAN.replace("\n", "\n\t\t\t\n\n")).encode(),
    "padded": CLEAN.replace("\t", " \t ").encode(),
    "capitals": CLEAN.replace("onset\tduration\ttrial_type\trt", "Onset\tDURATION\tTrial Type\tRT").encode(),
    "commas": CLEAN.replace("\t", ",").encode(),
    "spaces": CLEAN.replace("\t", "  ").encode(),
    "semicolons and decimal commas": ("sep=;\n" + CLEAN.replace("\t", ";").replace(".", ",")).encode(),
    "quoted": re.sub(r"[^\t\n]+", r'"\g<0>"', CLEAN).encode(),
    "an index column": "".join(f"{n or ''}\t{line}\n" for n, line in enumerate(CLEAN.splitlines())).encode(),
    **{f"'{word}' for n/a": CLEAN.replace("n/a", word).encode() for word in ("NA", "NaN", "", "#N/A")},
}


@pytest.mark.parametrize("how", SAVED)
def test_events_give_the_same_design_however_they_were_saved(one, how):
    one.runs[0].events.write_bytes(CLEAN.encode())
    expected = one.fit("--modulator", "rt", "--noise-model", "ols").design()
    one.runs[0].events.write_bytes(SAVED[how])
    assert one.fit("--modulator", "rt", "--noise-model", "ols").design().equals(expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_confounds_sidecars_and_models_too(one, encoding):
    model, files = one.model(run_node("trial_type.*", "trans_x", "rot_z")), one.runs[0]
    expected = one.fit("-m", model).maps()
    files.confounds.write_text(
        files.confounds.read_text().upper().replace("\t", ";").replace(".", ","), encoding, newline="\r\n"
    )
    files.sidecar.write_text('{"RepetitionTime": "2.0", "Unused": NaN}', encoding)
    model.write_text(model.read_text(), encoding)
    assert one.fit("-m", model).maps() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset\tduration\n1,234\t2\n", "decimal comma or a thousands separator"),
        ("onset,duration\n6,5,2,0\n", "more cells"),
        ("onset\tduration\n6 s\t2\n", "row 1 (line 2): '6 s' is not a number"),
        ("6\t2\n20\t2\n", "The first line must name the columns"),
        ("start\tduration\n6\t2\n", "no column 'onset'"),
        ("onset\tduration\tonset\n6\t2\t7\n", "two columns are called 'onset'"),
        ("onset\tduration\n6\t-2\n", "negative"),
        ("onset\tduration\n6000\t2\n90000\t2\n", "milliseconds"),
        ("onset\tduration\n6\t2000\n60\t2000\n", "milliseconds"),
        ("onset\tduration\n1.7e9\t2\n", "every event starts after"),
        ("onset\tduration\n6\tn/a\n", "Write 0 for an impulse"),
        ("PK\x03\x04workbook", "not a text file"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(one, text, message):
    one.runs[0].events.write_text(text)
    refusal = one.refusal()
    assert one.runs[0].events.name in refusal and message in refusal


def test_broken_json_gives_its_place(one):
    one.runs[0].sidecar.write_text('{\n"RepetitionTime": 2,\n}')
    assert "line 3" in one.refusal()


cells = st.text(
    st.characters(min_codepoint=33, max_codepoint=0x17F, exclude_categories=["Cc", "Zs"]),
    min_size=1,
    max_size=6,
).map("x{}".format)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    rows=st.lists(st.tuples(st.floats(-1e9, 1e9), cells), min_size=1, max_size=8),
    separator=st.sampled_from("\t,;"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n"]),
)
def test_any_table_comes_back(tmp_path, rows, separator, encoding, ending):
    pd.DataFrame(rows, columns=["number", "word"]).to_csv(
        tmp_path / "t", sep=separator, index=False, encoding=encoding, lineterminator=ending
    )
    table = read_table(tmp_path / "t")
    assert list(zip(table.numbers("number"), table.text("word"))) == rows


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=300)
@given(content=st.binary(max_size=60) | st.text('a1.,;\t\n" #-', max_size=40).map(str.encode))
def test_any_bytes_give_a_table_or_a_message(tmp_path, content):
    (tmp_path / "t").write_bytes(content)
    try:
        table = read_table(tmp_path / "t")
        assert all(len(table.values(name)) == len(table) for name in table.columns)
    except InputError as error:
        assert str(tmp_path) in str(error)


def test_a_lone_quotation_mark_swallows_no_row(tmp_path):
    (tmp_path / "t").write_text('a\tb\n1\t"five\n2\tsix\n3\tseven"\n')
    assert read_table(tmp_path / "t").numbers("a").tolist() == [1, 2, 3]


def test_a_huge_table_is_refused_unread(one):
    with open(one.runs[0].events, "r+b") as stream:
        stream.truncate(limits.TABLE_BYTES + 1)
    assert "over the limit" in one.refusal()


def test_order_tails_late_and_duplicate_events(one):
    table, path = events(), one.runs[0].events
    plain = one.fit().design()
    write_table(path, table.sample(frac=1, random_state=0))
    assert one.fit().design().equals(plain)
    write_table(path, pd.concat([table, table[table.trial_type == "a"], events(["b"], [-8, 500])]))
    done = one.fit()
    assert_close(done.design()["trial_type.a"], 2 * plain["trial_type.a"], 1e-10)
    assert done.design()["trial_type.b"][0] > 0.5
    assert "duplicate events" in done.notes and "1 event(s) start after" in done.notes


def test_brief_events_are_not_lost(one):
    write_table(
        one.runs[0].events, pd.concat([events(["zero"], [10, 70], 0.0), events(["brief"], [30, 90], 0.005)])
    )
    design = one.fit().design()
    assert_close(design["trial_type.brief"].values[10:] / 0.005, design["trial_type.zero"].values[:-10], 2e-3)


@pytest.mark.parametrize("column", ["trial_type", "onset", "duration", "rt"])
def test_a_missing_value_affects_one_row(one, column):
    table, path = events(), one.runs[0].events
    whole = one.fit("--modulator", "rt").design()
    write_table(path, table.drop(2))
    without = one.fit("--modulator", "rt").design()
    write_table(path, table.assign(**{column: table[column].where(table.index != 2)}))
    done = one.fit("--modulator", "rt")
    assert done.design().columns.equals(whole.columns)
    assert_close(done.design()["trial_type.a"], (whole if column == "rt" else without)["trial_type.a"], 1e-10)
    assert_close(done.design()["rt.trial_type[a]"], without["rt.trial_type[a]"], 1e-10)
    assert f"{path.name}, line 4" in done.notes


def test_no_trial_type_a_bare_header_and_rest(data):
    data.add("sub-01_task-x_run-1", events().drop(columns="trial_type"))
    data.add("sub-01_task-x_run-2", events()[:0])
    data.add("sub-01_task-rest").events.unlink()
    data.runs[2].bold.write_bytes(b"")
    done = data.fit()
    assert done.contrasts() == {"event", "allConditions"} and len(done.files("*design.tsv")) == 1
    assert "run-2\tno events" in done.notes and "task-rest\tno events" in done.notes


def test_condition_names_are_opaque(data):
    names = ["0", "go/left", "2 back", "cue_1", "=SUM(A1)", "<b>", "visage-é", "a*", "日本", "x[1]"]
    data.add(table=events(names))
    done = data.fit()
    assert done.design().columns[:10].sort_values().tolist() == sorted(f"trial_type.{name}" for name in names)
    assert done.contrasts() == {
        "0",
        "goLeft",
        "2Back",
        "cue1",
        "SUMA1",
        "b",
        "visageE",
        "a",
        "u65e5u672c",
        "x1",
        "allConditions",
    }
    assert done.sidecar("SUMA1")["Contrast"] == "=SUM(A1)"
    quoted = data.fit("--contrast", "c=`0` - `go/left` + `a*`")
    assert_close(
        quoted.map("c", "effect"),
        done.map("0", "effect") - done.map("goLeft", "effect") + done.map("a", "effect"),
    )


def test_a_condition_that_one_run_or_subject_lacks(data):
    for subject, run in np.ndindex(4, 2):
        data.add(
            f"sub-0{subject}_task-x_run-{run}",
            events(["a"] if subject == 0 or (subject, run) == (1, 0) else ["a", "b"]),
        )
    done = data.fit(level="group")
    assert done.contrasts(of="sub-00") == {"a"}
    assert [done.sidecar(name, node="subject", of="sub-01")["NumberOfInputs"] for name in ("a", "aVsB")] == [
        2,
        1,
    ]
    assert [done.sidecar(name, node="dataset")["NumberOfInputs"] for name in ("a", "aVsB")] == [4, 3]
    assert "contrast 'a_vs_b' needs 'trial_type.b'" in done.notes
    alone = data.fit("--participant-label", "00", "--contrast", "a=a", "--contrast", "d=a - b")
    assert alone.contrasts() == {"a"}


def test_inheritance(data):
    data.subjects(2)
    write_table(data.root / "task-x_events.tsv", events(["c", "d"]))
    write_json(data.root / "task-x_bold.json", {"RepetitionTime": 2.5})
    data.runs[0].events.unlink()
    data.runs[0].sidecar.unlink()
    done = data.fit("--contrast", "c=c", "--contrast", "a=a")
    assert (done.contrasts(of="sub-01"), done.contrasts(of="sub-02")) == ({"c"}, {"a"})
    assert [
        done.sidecar(c, of=s)["Estimator"]["RepetitionTime"] for c, s in (("c", "sub-01"), ("a", "sub-02"))
    ] == [2.5, 2]


def test_participants_are_joined_by_id(data):
    data.subjects(6)
    path, options = data.root / "participants.tsv", ["--group-formula", "1 + age", "--contrast", "a=a"]
    path.write_text("Participant_ID;Age\n5;50\nsub-001;10\nSUB-03;30,5\n2;20\n2;20\n4;n/a\n77;1\n")
    done = data.fit(*options, level="group", out=data.root.with_name("kept"))
    assert done.design(node="dataset").age.tolist() == [10, 20, 30.5, 50]
    assert all(
        f"sub-0{n}_task-x\tleft out of node 'dataset': a value is missing (age)" in done.notes for n in (4, 6)
    )
    assert "the intercept is the effect where age = 0" in done.notes
    for text, message in (
        ("1\t10\n1\t11\n", "different values of 'age'"),
        ("1\t10\n2\t20\n3\t30\n4\tunknown\n", "'unknown' is not a number"),
        ("P1\t1\n", "match"),
        ("1\told\n2\tOld\n", "letter case"),
    ):
        path.write_text("participant_id\tage\n" + text)
        assert message in data.refusal(*options, level="group")
    path.write_bytes(b"\0\1broken")
    assert (
        data.fit("--contrast", "a=a", level="group", out=done.out).sidecar("a", node="dataset")[
            "NumberOfInputs"
        ]
        == 6
    )


def test_a_reference_level_has_no_column_of_its_own(data):
    data.subjects(4)
    write_table(
        data.root / "participants.tsv", {"participant_id": ["01", "02", "03", "04"], "group": list("ppcc")}
    )
    assert "reference level" in data.refusal(
        "--group-formula", "1 + group", "--group-contrast", "x=group[c]", level="group"
    )
    assert "Did you mean 'group'" in data.refusal("--group-formula", "1 + gruop", level="group")
    found = [
        data.fit(
            "--group-formula", formula, "--group-contrast", "x=p - c", "--contrast", "a=a", level="group"
        )
        for formula in ("1 + group", "0 + group")
    ]
    assert_close(*(each.map("aX", "t", "dataset") for each in found))
    assert json.loads((found[0].out / "model-x_smdl.json").read_text())["Nodes"][2]["Model"]["X"] == [
        1,
        "group",
    ]
