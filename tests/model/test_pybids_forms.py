"""Forms of model files that pybids and FitLins run, and limits that fire before the work starts."""

import numpy as np
import pandas as pd
import pytest
from bids.modeling.transformations import TransformerManager
from bids.variables import BIDSRunVariableCollection, SparseRunVariable
from bids.variables.entities import RunInfo
from support import Dataset, assert_close, course, events, run_node

from bidslin.dataset.runs.timing import Timing
from bidslin.design import transformations
from bidslin.design.variables import Usage, Variable, VariableLookup, Variables
from bidslin.errors import InputError
from bidslin.model.expressions import Expression
from bidslin.model.loading import parse_spec
from bidslin.notes import Notes

nan = np.nan
COLUMNS = {"x": [1.0, 2, 3, 6], "y": [0.0, -4, 0, 2], "load": [1.0, 2, 2, 1], "kind": list("abac")}


def step(name, inputs, **keys):
    return {"Name": name, "Input": inputs, **keys}


def apply(*instructions, columns=COLUMNS):
    made = {}
    for name, values in columns.items():
        rows = np.arange(len(values))
        values = np.array(values, dtype=object if isinstance(values[0], str) else float)
        made[name] = Variable(values, 1.0 + 5 * rows, np.full(len(rows), 2.0), rows, of_task=True)
    timing = Timing(2.0, 2.0 * np.arange(12))
    variables = Variables([VariableLookup(made.keys, made.get)], timing, Usage(), Notes())
    variables.entities = {"sub": "01", "run": "02"}
    transformations.apply(instructions, variables, str)
    return variables


def apply_pybids(instruction):
    run = RunInfo({"run": 2, "subject": "01"}, 24, 2, None, 12)
    made = []
    for name, values in COLUMNS.items():
        frame = pd.DataFrame({"onset": [1.0, 6, 11, 16], "duration": 2.0, "amplitude": values})
        made.append(SparseRunVariable(name, frame.assign(run=2, subject="01"), run, "events"))
    return TransformerManager().transform(BIDSRunVariableCollection(made), [instruction])


@pytest.mark.parametrize(
    ("instruction", "names"),
    [
        (step("Demean", ["x"], OutputPrefix="c_"), ["c_x", "x"]),
        (step("Copy", ["x"], Output=["z"], OutputPrefix="a", OutputSuffix="b"), ["azb"]),
        (step("Sum", ["x", "y"], Output="z", OutputSuffix="_s"), ["z_s"]),
        (step("Threshold", ["x", "y"], Threshold=[3, 1], Binarize=[False, True]), ["x", "y"]),
        (step("Scale", ["x", "y"], Demean=[True, False], Output=["a", "b"]), ["a", "b"]),
        (step("Lag", ["x", "y"], Shift=[1, -1]), ["x", "y"]),
        (step("Filter", ["x", "y"], Query=["x > 2", "y < 1"]), ["x", "y"]),
        (step("Filter", ["x"], Query="x.isin((1, 6)) | x.between(2.5, 3)"), ["x"]),
        (step("Assign", ["x", "y"], Target=["y", "load"], InputAttr=["onset", "duration"]), ["y", "load"]),
        (step("Factor", ["load"]), ["load.1.0", "load.2.0"]),
        (step("Factor", ["load"], Sep="_"), ["load_1.0"]),
        (step("Factor", ["kind"], RefLevel="b"), ["kind.a", "kind.c"]),
        (step("Demean", ["x"], Groupby=["run"]), ["x"]),
        (step("Threshold", ["x"], Threshold=3, Groupby="subject", Dense=False), ["x"]),
        (step("Split", ["x"], By=["run"]), ["x.run[2]"]),
        (step("Split", ["x"], By=["load", "subject"]), ["x.load[1.0].subject[01]"]),
        (step("Demean", ["x"], Dense=True, Output="z"), ["x"]),
    ],
)
def test_forms_agree_with_pybids(instruction, names):
    ours, theirs = apply(instruction), apply_pybids(instruction)
    for name in names:
        (own,) = ours.find([name], "X")
        np.testing.assert_allclose(ours[own].values, np.ravel(theirs[name].values).astype(float), atol=1e-9)


@pytest.mark.parametrize(
    ("instructions", "expected"),
    [
        ([step("Lag", "x", Groupby="load")], [1, 2, 2, 1]),
        ([step("Filter", ["load", "x"], Query="load != 1")], [2, 3]),
        ([step("Filter", "x", Query="kind == 'a'"), step("Orthogonalize", "x", Other="kind.a")], [-1, 1]),
        ([step("Orthogonalize", "x", Other="kind.*")], [-1, 0, 1, 0]),
        ([step("Orthogonalize", "x", Other="load", Groupby="load")], [-2.5, -0.5, 0.5, 2.5]),
    ],
)
def test_values_worked_out_by_hand(instructions, expected):
    np.testing.assert_allclose(apply(*instructions)["x"].values, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("kind == kind", [1, 0, 1]),
        ("kind != gappy", [1, 1, 1]),
        ("gappy.notna() & ~kind.isnull()", [1, 0, 1]),
        ("kind.str.contains('^go|x') | kind.str.endswith('p')", [1, 0, 1]),
        ("kind.str.startswith('st')", [0, 0, 1]),
        ("correct == True", [1, 0, 0]),
        ("code == 1", [1, 0, 1]),
        ("gappy // 2 == True", [0, 0, 1]),
    ],
)
def test_queries(query, expected):
    texts = {"kind": ["go", None, "stop"], "correct": ["TRUE", None, "False"], "code": ["1.0", "10", "1"]}
    columns = {name: np.array(values, object) for name, values in texts.items()}
    assert Expression(query).evaluate(columns | {"gappy": np.array([1, nan, 3])}).tolist() == expected


@pytest.mark.parametrize(
    ("instruction", "message"),
    [
        *(
            (step(name, ["x", "y"], OutputSuffix="_s"), "needs Output")
            for name in ("Sum", "Product", "And", "Or")
        ),
        (step("Sum", ["x", "y"], Output=["a", "b"]), "one name in Output"),
        (step("Threshold", ["x", "y"], Threshold=[1, 2, 3]), "one for each"),
        ({"Input": "x"}, "needs a Name"),
    ],
)
def test_wrong_instructions_are_refused_before_any_data_are_read(instruction, message):
    with pytest.raises(InputError, match=message):
        transformations.prepare(instruction, timed=True)


def test_keys_of_another_response_model_are_ignored():
    plain = apply(step("Convolve", "x"))["x"].values
    assert_close(apply(step("Convolve", "x", FirDelays=[1]))["x"].values, plain)
    fir = apply(step("Convolve", "x", Model="fir", FirDelays=[0, 1], Derivative=True))
    assert fir.find(["x_?"], "X") == ["x_delay_0", "x_delay_1"]


@pytest.mark.parametrize("key", ["Conditions", "ConditionList", "contrasts"])
def test_other_spellings_of_keys(key):
    node = {"level": "run", "name": "r", "group_by": ["run"], "model": {"x": ["a"]}}
    (read,) = parse_spec({"name": "m", "nodes": [node | {"DummyContrasts": {key: ["a"]}}]}, "m.json").Nodes
    assert (read.GroupBy, read.Model.X, read.DummyContrasts.Contrasts) == (["run"], ["a"], ["a"])
    twice = node | {"DummyContrasts": {key: ["a"], "Contrasts": ["b"]}}
    with pytest.raises(InputError, match="both give Contrasts"):
        parse_spec({"Name": "m", "Nodes": [twice]}, "m.json")


@pytest.mark.parametrize("name", ["z", "z_s"])
def test_output_works_with_and_without_its_suffix(name):
    node = run_node(name, Transformations=[step("Copy", "x", Output="z", OutputSuffix="_s")])
    (read,) = parse_spec({"Name": "m", "Nodes": [node]}, "m.json").Nodes
    assert apply(*read.instructions)[name].values.tolist() == COLUMNS["x"]


def test_pybids_names_in_a_whole_model(tmp_path):
    data, table = Dataset(tmp_path / "bids"), events().assign(load=[1, 2, nan, 1, 2] * 2)
    data.add("sub-01_task-x_run-01", table)
    steps = [
        step("Factor", "load"),
        step("Split", "rt", By="run"),
        step("Demean", "rt.run[01]", Groupby="run"),
        step("Convolve", ["load.*", "rt.run*"]),
        step("Convolve", "rt", Model="fir", FirDelays=[0, 1]),
    ]
    tested = {"Conditions": ["load.1.0", "rt_1"]}
    node = run_node("load.1.0", "rt.run*", "rt_1", Transformations=steps, DummyContrasts=tested)
    del node["Model"]["HRF"]
    done = data.fit("--model", data.model(node))
    design, times = done.design(), 2.0 * np.arange(80)
    assert list(design) == ["load.1", "rt.run[1]", "rt_delay_1", "intercept"]
    assert_close(design["load.1"], course(table[table.load == 1], times))
    assert_close(design["rt.run[1]"], course(table, times, (table.rt - table.rt.mean()).values))
    assert len(done.contrasts()) == 2
    # Convolve's events are described for the methods text.
    records = "".join(path.read_text() for path in done.out.rglob("*.json"))
    assert "centred on the mean of its events" in records
    node["Model"]["Formula"] = "1 + `load.1.0`"
    assert "load.1.0" in data.refusal("--model", data.model(node))


@pytest.mark.parametrize(("count", "message"), [(5001, "over the limit of 5,000"), (600, "to 80 volumes")])
def test_too_many_conditions_are_refused_at_once(tmp_path, count, message):
    data = Dataset(tmp_path / "bids")
    data.add(table=events([f"c{n}" for n in range(count)], np.linspace(0, 100, count)))
    said = " ".join(data.refusal().split())
    assert message in said
    assert "events.tsv" in said


@pytest.mark.parametrize(
    "instruction", [step("Factor", "id"), step("Split", "id", By="id"), step("Convolve", "id")]
)
@pytest.mark.parametrize("count", [8000, 20001])
def test_too_many_levels_are_refused_at_once(instruction, count):
    with pytest.raises(InputError, match=r"levels of 'id'.*over the limit"):
        apply(instruction, columns={"id": [f"c{n}" for n in range(count)]})
