import json
import shutil

import numpy as np
import pandas as pd
import pytest
from support import MOTION, assert_close, events, write_json, write_table

from bidslin.dataset.tables.confounds import Confounds
from bidslin.errors import InputError
from bidslin.notes import Notes

OLD, NEW = "test_desc-confounds_regressors", "test-v21_desc-confounds_timeseries"


def chosen(shared, name, strategy, notes=None):
    path = shared / "fmriprep-confounds" / f"{name}.tsv"
    confounds = Confounds(path, len(path.read_text().splitlines()) - 1, path)
    names = confounds.strategy(strategy, notes or Notes())
    assert all(np.isfinite(confounds.column(each)).all() for each in names)
    return [each for each in names if "non_steady" not in each], sum("non_steady" in each for each in names)


@pytest.mark.parametrize(
    ("name", "unsteady"),
    [(OLD, 1), (NEW, 3), ("no_nonsteady_desc-confounds_regressors", 0), ("sub-01_ses-001", 0)],
)
def test_fixed_strategies(shared, name, unsteady):
    assert chosen(shared, name, "motion6") == (MOTION, unsteady)
    assert [len(chosen(shared, name, each)[0]) for each in ("motion12", "motion24")] == [12, 24]
    assert chosen(shared, name, "wm_csf")[0] + chosen(shared, name, "global_signal")[0] == [
        "white_matter",
        "csf",
        "global_signal",
    ]
    assert chosen(shared, name, "none") == ([], 0)


@pytest.mark.parametrize(("name", "cosines"), [(OLD, 4), (NEW, 1)])
def test_compcor_is_chosen_by_mask_and_brings_the_cosines(shared, name, cosines):
    described = json.loads((shared / "fmriprep-confounds" / f"{name}.json").read_text())
    for strategy, masks in (
        ("acompcor3", ["combined"] * 3),
        ("acompcor_separate2", ["WM", "WM", "CSF", "CSF"]),
    ):
        names = chosen(shared, name, strategy)[0]
        assert [described[each]["Mask"] for each in names[: len(masks)]] == masks
        assert names[len(masks) :] == [f"cosine0{n}" for n in range(cosines)]


def test_too_few_components_are_recorded_and_unknown_masks_refused(shared):
    notes = Notes()
    assert len(chosen(shared, NEW, "acompcor", notes)[0]) == 5 + 1
    assert "only 5 of 6" in notes.all()[0].message
    with pytest.raises(InputError, match="which mask"):
        chosen(shared, "sub-01_ses-001", "acompcor")


def test_scrubbing(shared, tmp_path):
    assert chosen(shared, NEW, "scrub")[0] == [f"motion_outlier{n:02}" for n in range(23)]
    table = pd.read_csv(shared / "fmriprep-confounds" / f"{NEW}.tsv", sep="\t")
    theirs = table.filter(like="motion_outlier")
    older = Confounds(write_table(tmp_path / "older.tsv", table.drop(columns=theirs.columns)), 30, tmp_path)
    flagged = (table.framewise_displacement > 0.5) | (table.std_dvars > 1.5)
    assert_close([older.column(name) for name in older.strategy("scrub", Notes())[:-3]], np.eye(30)[flagged])


def test_a_real_table_in_a_fit_gets_no_second_high_pass(shared, data):
    files = data.add(table=events(onsets=[4, 24]), volumes=30)
    files.confounds.unlink()
    for extension in (".tsv", ".json"):
        shutil.copyfile(
            shared / "fmriprep-confounds" / (OLD + extension),
            files.confounds.with_name("sub-01_task-x_desc-confounds_regressors" + extension),
        )
    columns = data.fit("--confounds", "acompcor2", "wm_csf", "--high-pass", 128).design().columns.tolist()
    assert columns[2:] == [
        "a_comp_cor_00",
        "a_comp_cor_01",
        *(f"cosine0{n}" for n in range(4)),
        "non_steady_state_outlier00",
        "white_matter",
        "csf",
        "intercept",
    ]


def test_cosines_replace_the_high_pass(one):
    path, volumes = one.runs[0].confounds, np.arange(80)
    write_table(path, {f"cosine_0{n}": np.cos(np.pi * (n + 1) * (volumes + 0.5) / 80) for n in range(2)})
    theirs, ours = one.fit("--confounds", "cosine*"), one.fit("--confounds", "none")
    assert not theirs.design().filter(like="drift").size
    assert_close(theirs.map("a", "t"), ours.map("a", "t"))


def test_the_oldest_names_and_derived_expansions(one):
    path = one.runs[0].confounds
    table, expected = pd.read_csv(path, sep="\t"), one.fit("--confounds", "motion24").design()
    assert_close(expected.rot_x_derivative1_power2[1:], np.diff(table.rot_x) ** 2, 1e-9)
    path.unlink()
    write_table(
        path.with_name("sub-01_task-x_bold_confounds.tsv"),
        table.set_axis(["X", "Y", "Z", "RotX", "RotY", "RotZ"], axis=1),
    )
    assert_close(one.fit("--confounds", "motion24").design(), expected, 1e-12)


def test_gaps(one):
    path = one.runs[0].confounds
    table = pd.read_csv(path, sep="\t").assign(unused=np.nan)
    table.loc[0, "rot_y"] = np.nan
    write_table(path, table)
    assert one.fit().design().rot_y[0] == pytest.approx(table.rot_y.mean())
    table.loc[9, "rot_y"] = np.nan
    write_table(path, table)
    assert "column 'rot_y', row 10 (line 11): is n/a" in one.refusal()
    write_table(path, table[:-1])
    assert all(each in one.refusal() for each in (path.name, "79 rows", one.runs[0].bold.name, "80 volumes"))


def test_columns_are_resolved_for_each_run(data):
    data.subjects(1, 2)
    spikes = {f"motion_outlier_0{n}": np.eye(80)[10 * n + 5] for n in range(2)}
    write_table(data.runs[0].confounds, {"csf": np.sin(np.arange(80)), **spikes})
    done = data.fit("--confounds", "csf", "motion_outlier*", "aroma*")
    assert [done.design(f"*run-{run}").shape[1] for run in (1, 2)] == [8, 5]
    assert "run-2\tnothing here is called 'csf'" in done.notes and "'aroma*'" in done.notes


def test_layouts_of_the_derivatives(data):
    data.add()
    write_json(data.derived / "dataset_description.json", {"PipelineDescription": {"Name": "fMRIPrep"}})
    (data.derived / ".bidsignore").write_text("*_timeseries.tsv\n")
    (data.root / "derivatives" / "freesurfer" / "sub-01").mkdir(parents=True)
    (data.root / "derivatives" / "v20").mkdir()
    data.derived.rename(data.root / "derivatives" / "v20" / "fmriprep")
    assert (
        "trans_x" in data.fit().design()
        and "trans_x" in data.fit("-d", data.root / "derivatives" / "v20").design()
    )
    shutil.copytree(data.root / "derivatives" / "v20" / "fmriprep", data.derived)
    assert "Choose one with --derivatives" in data.refusal()
    for path in data.root.rglob("*_bold.nii.gz"):
        path.unlink()
    assert "--level minimal" in data.refusal()


def test_a_glob_in_todays_spelling_finds_old_columns(data):
    run = data.add()
    write_table(run.confounds, {"tCompCor00": np.sin(np.arange(80)), "tCompCor01": np.cos(np.arange(80))})
    assert {"tCompCor00", "tCompCor01"} <= set(data.fit("--confounds", "t_comp_cor_*").design())
