"""Each transformation against values worked out by hand, and against pybids where pybids is right."""

import numpy as np
import pandas as pd
import pytest
from bids.modeling.transformations import TransformerManager
from bids.variables import BIDSRunVariableCollection, SparseRunVariable
from bids.variables.entities import RunInfo
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, course

from bidslin.dataset.runs.timing import Timing
from bidslin.design import transformations
from bidslin.design.transformations.operands import REGISTERED
from bidslin.design.variables import Usage, Variable, VariableLookup, Variables
from bidslin.errors import InputError
from bidslin.model.names import snake_keys
from bidslin.notes import Notes

nan = np.nan
ONSETS, TIMING = np.array([1.0, 6, 11, 16]), Timing(2.0, 2.0 * np.arange(12))
COLUMNS = {
    "x": [1, 2, 3, 6],
    "y": [0, -4, 0, 2],
    "gappy": [1, nan, 5, 0],
    "kind": ["go", "stop", "go", "wait"],
    "odd name": [1, 1, 2, 2],
}


def apply(*instructions, timing=TIMING, **columns):
    made = {}
    for name, values in (columns or COLUMNS).items():
        values = np.array(values, dtype=object if any(isinstance(each, str) for each in values) else float)
        made[name] = Variable(values, ONSETS, np.full(4, 2.0), np.arange(4), of_task=True)
    made["ramp"] = Variable.sampled(np.arange(12.0), TIMING.starts, 2.0)
    variables = Variables([VariableLookup(made.keys, made.get)], timing, Usage(), Notes())
    transformations.apply(instructions, variables, str)
    return variables


def step(name, inputs, **keys):
    return {"Name": name, "Input": inputs, **keys}


# Instruction, expected values, and whether pybids agrees.
CASES = [
    (step("And", ["x", "y"], Output="out"), {"out": [0, 1, 0, 1]}, True),
    (step("Or", ["y", "gappy"], Output="out"), {"out": [1, nan, 1, 1]}, False),
    (step("Or", ["y", "x"], Output="out"), {"out": [1, 1, 1, 1]}, True),
    (step("Not", "y"), {"y": [1, 0, 1, 0]}, True),
    (
        step("Copy", ["x", "y"], Output=["a", "b"]),
        {"a": [1, 2, 3, 6], "b": [0, -4, 0, 2], "x": [1, 2, 3, 6]},
        True,
    ),
    (step("Rename", "x", Output="a"), {"a": [1, 2, 3, 6], "x": None}, True),
    (step("Delete", "x"), {"x": None, "y": [0, -4, 0, 2]}, True),
    (step("Select", ["x"]), {"x": [1, 2, 3, 6], "y": None}, True),
    (step("Demean", "x"), {"x": [-2, -1, 0, 3]}, True),
    (step("Demean", "gappy", OutputSuffix="_c"), {"gappy_c": [-1, nan, 3, -2]}, False),
    (step("Demean", "x", GroupBy="odd name"), {"x": [-0.5, 0.5, -1.5, 1.5]}, False),
    (step("Scale", "x"), {"x": np.array([-2, -1, 0, 3]) / np.sqrt(14 / 3)}, True),
    (step("Scale", "x", Demean=False), {"x": np.array([1, 2, 3, 6]) / np.sqrt(14 / 3)}, True),
    (step("Scale", "gappy", Rescale=False, ReplaceNa="before"), {"gappy": [-0.5, -1.5, 3.5, -1.5]}, True),
    (step("Scale", "gappy", Rescale=False, ReplaceNa="after"), {"gappy": [-1, 0, 3, -2]}, True),
    (step("Threshold", "x", Threshold=3), {"x": [0, 0, 3, 6]}, True),
    (step("Threshold", "x", Threshold=2, Above=False, Binarize=True), {"x": [1, 1, 0, 0]}, True),
    (step("Threshold", "y", Threshold=3, Signed=False), {"y": [0, -4, 0, 0]}, False),
    (step("Product", ["x", "y"], Output="out"), {"out": [0, -8, 0, 12]}, True),
    (step("Product", ["kind.go", "gappy"], Output="out"), {"out": [1, 0, 5, 0]}, False),
    (step("Sum", ["x", "y"], Weights=[2, -1], Output="out"), {"out": [2, 8, 6, 10]}, True),
    (
        step("Orthogonalize", "y", Other="x"),
        {"y": np.array([0, -4, 0, 2]) - np.array([1, 2, 3, 6]) * 10 / 14},
        False,
    ),
    (
        step("Factor", "kind"),
        {"kind.go": [1, 0, 1, 0], "kind.stop": [0, 1, 0, 0], "kind.wait": [0, 0, 0, 1]},
        True,
    ),
    (
        step("Factor", "kind", Constraint="drop_one", RefLevel="stop"),
        {"kind.go": [1, 0, 1, 0], "kind.stop": None},
        True,
    ),
    (
        step("Factor", "kind", Constraint="mean_zero", Sep="_"),
        {"kind_stop": [-0.5, 1, -0.5, 0], "kind_go": None},
        True,
    ),
    (step("Factor", "odd name"), {"odd name.2": [0, 0, 1, 1]}, False),
    (step("Filter", "x", By="kind", Query="kind == 'go'"), {"x": [1, 3]}, False),
    (step("Filter", "x", Query="x > 1"), {"x": [2, 3, 6]}, True),
    (
        step("Filter", "x", By=["odd name", "kind"], Query="odd name == 2 & kind in ['go', 'stop']"),
        {"x": [3]},
        False,
    ),
    (step("DropNA", "gappy"), {"gappy": [1, 5, 0]}, False),
    (step("Split", "x", By="kind"), {"x.kind[go]": [1, 3], "x.kind[wait]": [6]}, True),
    (step("Replace", "kind", Replace={"go": 1, "stop": -1, "wait": 0}), {"kind": [1, -1, 1, 0]}, True),
    (step("Replace", "x", Replace={"2": 20}), {"x": [1, 20, 3, 6]}, False),
    (step("Assign", "x", Target="y", Output="out"), {"out": [1, 2, 3, 6]}, True),
    (step("Lag", "x"), {"x": [1, 1, 2, 3]}, True),
    (step("Lag", "x", Shift=-1, Mode="constant", Constant=9), {"x": [2, 3, 6, 9]}, True),
    (step("Lag", "x", Difference=True), {"x": [0, 1, 1, 3]}, True),
    (step("Lag", "ramp", Shift=0.5, Order=1), {"ramp": [0, *np.arange(0.5, 11)]}, False),
    (step("ToDense", "x", SamplingRate=0.5), {"x": [0.5, 0.5, 0, 2, 0, 1.5, 1.5, 0, 6, 0, 0, 0]}, False),
    (step("Resample", "ramp", SamplingRate=0.25), {"ramp": np.arange(0.5, 12, 2)}, False),
]


@pytest.mark.parametrize(("instruction", "expected", "_"), CASES)
def test_values_worked_out_by_hand(instruction, expected, _):
    variables = apply(instruction)
    for name, values in expected.items():
        if values is None:
            assert variables.get(name) is None
        else:
            np.testing.assert_allclose(variables[name].values, values, atol=1e-12)


@pytest.mark.parametrize(("instruction", "names"), [(case[0], list(case[1])) for case in CASES if case[2]])
def test_values_agree_with_pybids(instruction, names):
    run = RunInfo({"run": 1}, 24, 2, None, 12)
    frames = {
        name: pd.DataFrame({"onset": ONSETS, "duration": 2.0, "amplitude": values, "run": 1})
        for name, values in COLUMNS.items()
    }
    frames = {
        name: frame if name == "kind" else frame.astype({"amplitude": float})
        for name, frame in frames.items()
    }
    theirs = BIDSRunVariableCollection(
        [SparseRunVariable(name, frame, run, "events") for name, frame in frames.items()]
    )
    theirs = TransformerManager("pybids-transforms-v1").transform(theirs, [snake_keys(instruction)])
    for name in names:
        if (ours := apply(instruction).get(name)) is None:
            assert name not in theirs.variables
        else:
            np.testing.assert_allclose(ours.values, np.ravel(theirs[name].values).astype(float), atol=1e-9)


def test_all_24_are_there_and_tested():
    assert {case[0]["Name"].lower() for case in CASES} | {"convolve", "group"} == set(REGISTERED)
    assert len(REGISTERED) == 24


def test_convolve_is_exact_and_a_gap_affects_one_event():
    variables = apply(step("convolve", ["x", "gappy"], Derivative=True))
    table = pd.DataFrame({"onset": ONSETS, "duration": 2.0})
    assert_close(variables["x"].values, course(table, TIMING.times, np.array(COLUMNS["x"])))
    assert_close(variables["gappy"].values, course(table, TIMING.times, np.nan_to_num(COLUMNS["gappy"])))
    assert variables["x_derivative"].values @ variables["x"].values == pytest.approx(0, abs=1e-12)
    dense = apply(step("ToDense", "x"), step("Convolve", "x"))["x"]
    assert_close([*dense.values, dense.height], [*variables["x"].values, variables["x"].height], 1e-9)
    fir = apply(step("Convolve", "kind.stop", Model="fir", FirDelays=[0, 2], Output="f"))
    assert (fir["f_delay_0"].values.argmax(), fir["f_delay_2"].values.argmax()) == (3, 5)


def test_group_globs_and_timing_attributes():
    variables = apply(
        step("Group", ["x", "y"], Output="both"),
        step("Demean", "both"),
        step("Copy", "kind.*", OutputSuffix="!"),
    )
    assert variables["x"].values.sum() == variables["y"].values.sum() == 0
    assert variables["kind.wait!"].values.tolist() == [0, 0, 0, 1]
    assert apply(step("Assign", "x", Target="y", TargetAttr="duration"))["y"].durations.tolist() == [
        1,
        2,
        3,
        6,
    ]
    assert apply(step("Replace", "x", Replace={"6": 7}, Attribute="onset"))["x"].onsets.tolist() == [
        1,
        7,
        11,
        16,
    ]
    assert (
        apply(step("Product", ["kind.stop", "ramp"], Output="ppi"))["ppi"].values.tolist()
        == [0, 0, 0, 3] + [0] * 8
    )
    assert len(apply(step("Demean", "x", Dense=True))["x"].values) == 240


def test_above_the_run_level_a_missing_value_never_becomes_zero():
    steps = [
        step("Factor", "sex"),
        step("Product", ["sex.F", "age"], Output="p"),
        step("Threshold", "age", Threshold=30, Binarize=True, Output="old"),
    ]
    variables = apply(*steps, timing=None, sex=["F", None, "M", "M"], age=[20, 30, nan, 40])
    for name, expected in (("sex.F", [1, nan, 0, 0]), ("p", [20, nan, nan, 0]), ("old", [0, 1, nan, 1])):
        np.testing.assert_array_equal(variables[name].values, expected)


numbers = st.lists(st.integers(-1000, 1000).map(lambda n: n / 8), min_size=4, max_size=4)


@given(numbers, numbers)
def test_properties(x, y):
    found = apply(
        step("Demean", "x", Output="centred"),
        step("Orthogonalize", "x", Other="y", Output="apart"),
        step("And", ["x", "y"], Output="both"),
        step("Not", ["x", "y", "both"], Output=["nx", "ny", "neither"]),
        step("Or", ["nx", "ny"], Output="either"),
        step("ToDense", "x", Output="dense"),
        step("Resample", "dense", SamplingRate=0.5, Output="coarse"),
        x=x,
        y=y,
    )
    assert found["centred"].values.sum() == pytest.approx(0, abs=1e-9)
    assert found["apart"].values @ (y - np.mean(y)) == pytest.approx(0, abs=1e-6)
    assert (found["neither"].values == found["either"].values).all()
    assert (
        found["dense"].values.sum() / 10
        == pytest.approx(2 * sum(x), abs=1e-6)
        == 2 * found["coarse"].values.sum()
    )


@pytest.mark.parametrize(
    ("instruction", "message"),
    [
        (step("Demeen", "x"), "Did you mean 'Demean'"),
        (step("Scale", "x", Rescal=True), "Did you mean 'Rescale'"),
        (step("Sum", ["x", "y"]), "needs Output"),
        (step("Sum", ["x", "y"], Weights=[1], Output="o"), "as many Weights"),
        (step("Copy", ["x", "y"], Output="o"), "as many names"),
        (step("Demean", "kind"), "holds text"),
        (step("Factor", "kind", Constraint="drop_one", RefLevel="og"), "no level 'og'"),
        (step("Threshold", "x", Threshold="high"), "valid number"),
        (step("Filter", "x", Query="x + 1"), "true or false"),
        (step("ToDense", "x", SamplingRate=0), "SamplingRate"),
    ],
)
def test_wrong_instructions_are_refused(instruction, message):
    with pytest.raises(InputError, match=message):
        apply(instruction)
