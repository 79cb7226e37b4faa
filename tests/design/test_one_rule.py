"""Filters, CompCor's cosines and scrubbing follow one rule, however they are asked for."""

import numpy as np
import pandas as pd
import pytest
from support import run_node, write_json, write_table

from bidslin.dataset.tables.scrubbing import Movement, scrub_rule


def extend(files, **columns):
    write_table(files.confounds, pd.read_csv(files.confounds, sep="\t").assign(**columns))


def add_compcor(data, component="a_comp_cor_00", cosine="cosine0"):
    """A run of 300 s, for which 128 s means four cosines, and 250 s two."""
    files = data.add(volumes=150)
    columns = {component: np.random.default_rng(1).standard_normal(150)}
    for order in range(4 if cosine else 0):
        columns[f"{cosine}{order}"] = np.cos(np.pi * (order + 1) * (np.arange(150) + 0.5) / 150)
    extend(files, **columns)
    return files


def slow_columns(done):
    design = done.design()
    return design.filter(regex="(?i)cosine").shape[1], design.filter(like="drift").shape[1]


def methods(done):
    return " ".join(next(done.out.glob("logs/*methods.txt")).read_text().split())


@pytest.mark.parametrize(
    ("options", "columns", "phrase"),
    [
        (["--high-pass", 250], (0, 2), "cut-off of 250 s"),
        (["--high-pass", 0], (0, 0), "No high-pass"),
        (["--drift-model", "polynomial"], (0, 3), "Legendre"),
    ],
)
def test_the_high_pass_holds_beside_compcor(data, options, columns, phrase):
    add_compcor(data)
    done = data.fit("--confounds", "acompcor1", *options)
    assert slow_columns(done) == columns and "cosines were left out" in done.notes
    assert phrase in methods(done) and "from the confounds table" not in methods(done)


@pytest.mark.parametrize(
    ("component", "cosine", "fields"),
    [
        ("a_comp_cor_00", "cosine_0", {"Model": {"X": ["trial_type.*", "a_comp_cor_*", 1]}}),
        ("aCompCor00", "Cosine0", {"Model": {"X": ["trial_type.*", "a_comp_cor_00", "cosine00", 1]}}),
        ("t_comp_cor_00", "", {"Model": {"X": ["trial_type.*", "t_comp_cor_00", 1]}}),
        ("w_comp_cor_00", "cosine0", {"Model": {"Formula": "trial_type + scale(w_comp_cor_00)"}}),
        (
            "c_comp_cor_00",
            "cosine0",
            {
                "Model": {"X": ["trial_type.*", "noise", 1]},
                "Transformations": [{"Name": "Scale", "Input": ["c_comp_cor_00"], "Output": ["noise"]}],
            },
        ),
    ],
)
def test_compcor_gets_its_cosines_however_it_is_named(data, component, cosine, fields):
    add_compcor(data, component, cosine)
    done = data.fit("--model", data.model(run_node(**fields)))
    assert slow_columns(done) == ((4, 0) if cosine else (0, 4))
    assert "cut-off of 128 s" in methods(done) and "high-pass of 128 s" in done.notes


def test_a_sidecar_may_spell_components_and_masks_otherwise(data):
    files = add_compcor(data)
    write_json(files.confounds.with_suffix(".json"), {"aCompCor00": {"mask": "Combined"}, "Note": "text"})
    assert "a_comp_cor_00" in data.fit("--confounds", "acompcor1").design()


@pytest.mark.parametrize(("threshold", "expected"), [(0.9, []), (0.5, [10, 20])])
def test_a_job_for_one_subject_scrubs_by_the_studys_rule(data, threshold, expected):
    data.subjects(2)
    calm = np.where(np.isin(np.arange(80), (10, 20)), 0.7, 0.1)
    worse = np.where(np.arange(80) == 40, 1.2, calm)
    flags = {
        f"motion_outlier{n:02}": np.eye(80)[at] for n, at in enumerate(np.flatnonzero(worse > threshold))
    }
    extend(data.runs[0], framewise_displacement=calm)
    extend(data.runs[1], framewise_displacement=worse, **flags)
    done = data.fit("--confounds", "scrub", "--participant-label", "01")
    assert done.design().filter(like="outlier").idxmax().tolist() == expected
    assert ("above 0.5 mm" in methods(done)) == bool(expected)


@pytest.mark.parametrize(
    ("thresholds", "limits"),
    [
        ([(0.9, 2), (0.9, 2)], None),
        ([(0.9, 1.5), (0.3, 1.5)], (0.3, 1.5)),
        ([(0.9, 1.5), (9, 9)], (0.9, 1.5)),
        ([(0.5, 2), (0.5, 1.7)], (0.5, 1.7)),
        ([(9, 9), (9, 9)], (0.5, 1.5)),
    ],
)
def test_the_strictest_thresholds_are_recovered(thresholds, limits):
    rng, runs = np.random.default_rng(0), []
    for displacement, dvars in thresholds:
        measures = np.array([rng.exponential(0.3, 2000).clip(max=5), 1 + rng.exponential(0.25, 2000)])
        runs.append(Movement(measures, (measures[0] > displacement) | (measures[1] > dvars)))
    assert scrub_rule(runs).limits == limits


def test_flags_of_another_kind_are_kept_with_a_warning():
    rule = scrub_rule([Movement(np.full((2, 9), 0.1), np.arange(9) == 3)])
    assert rule.limits is None and "follow no threshold" in rule.doubt


@pytest.mark.parametrize(
    ("names", "tested", "derivatives"),
    [
        (["trial_type.a", "trial_type.b"], "trial_type.a", []),
        (["trial_type.*"], "trial_type.a", ["a", "b"]),
        (["trial_type.a", "trial_type.b"], "trial_type.b_derivative", ["b"]),
    ],
)
def test_convolves_derivatives_enter_only_when_named(one, names, tested, derivatives):
    node = run_node(
        *names,
        Transformations=[
            {"Name": "Factor", "Input": ["trial_type"]},
            {"Name": "Convolve", "Input": ["trial_type.*"], "Derivative": True},
        ],
        Contrasts=[{"Name": "c", "ConditionList": [tested], "Weights": [1], "Test": "t"}],
    )
    del node["Model"]["HRF"]
    done = one.fit("--model", one.model(node))
    assert list(done.design().filter(like="_derivative")) == [
        f"trial_type.{x}_derivative" for x in derivatives
    ]
    assert done.contrasts() == {"c"} and ("derivative" in methods(done)) == bool(derivatives)
