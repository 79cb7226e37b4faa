"""What the terminal shows: help, suggestions, progress and the plan."""

import re

import numpy as np
import pandas as pd
import pytest
from support import events, write_table

from bidslin.cli.compact import compact_names
from bidslin.cli.main import main
from bidslin.cli.parser import COMMON_OPTIONS, build_parser
from bidslin.errors import nearest
from bidslin.settings.option import flag


def shown_by(option, capsys):
    with pytest.raises(SystemExit) as stop:
        main([option])
    assert stop.value.code == 0
    return capsys.readouterr().out


def test_help_fits_a_screen_and_help_all_has_every_option(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    short, full = shown_by("--help", capsys), shown_by("--help-all", capsys)
    assert short == shown_by("-h", capsys) and len(short.splitlines()) <= 40
    assert max(map(len, short.splitlines())) <= 100
    assert all(word in short for word in [*map(flag, COMMON_OPTIONS), "--help-all", "example:"])
    assert "--sandwich" not in short
    assert all(each in full for action in build_parser()._actions for each in action.option_strings)


def test_a_usage_error_is_short_and_offers_the_flag(data):
    text = data.refusal("--smothing", 6)
    assert "Did you mean '--smoothing'" in text and len(text.splitlines()) == 2
    assert "unrecognized arguments: --zzzzzzzzzz\n" in data.refusal("--zzzzzzzzzz")


@pytest.mark.parametrize(
    ("typed", "valid", "offer"),
    [
        ("n2", ["N1", "N2", "F2"], "Did you mean 'N2'?"),
        ("n2", ["trial_type.N1", "trial_type.N2"], "Did you mean 'N2' (in full, 'trial_type.N2')?"),
        ("N2", ["trial_type.N1", "trial_type.N2"], "Did you mean 'trial_type.N2'?"),
        ("trial_type.n2", ["trial_type.N1", "trial_type.N2"], "Did you mean 'trial_type.N2'?"),
        ("trail_type.go", ["trial_type.go", "csf"], "Did you mean 'trial_type.go'?"),
        ("N3", ["N1", "N2", "face"], "Did you mean 'N1' or 'N2'?"),
        ("go", ["Go", "GO", "gone"], "Did you mean 'GO' or 'Go'?"),
        ("score", ["mood.score", "core"], "Did you mean 'mood.score'?"),
        ("trial_type.xyz", ["csf", "trial_type.go"], "Choose from: trial_type.go, csf."),
        ("x", ["Go", "GO"], "Choose from: GO, Go."),
        ("x", [], "There is none to choose from."),
    ],
)
def test_suggestions(typed, valid, offer):
    assert nearest(typed, valid) == offer


def test_a_wrong_condition_is_answered_with_a_name_that_works(data):
    data.add(table=events(["N1", "N2"]))
    assert "Did you mean 'N2'" in data.refusal("--contrast", "c=n2 - N1")
    assert "trial_type.N2 - trial_type.N1" in data.fit("--contrast", "c=N2 - N1", "--dry-run").text


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_progress_counts_the_results_that_were_announced(data, plugin):
    text = data.subjects(1, runs=2).fit("--plugin", plugin, level="participant").text
    total = re.search(r"(\d+) of \1 results to compute\.", text)[1]
    counts = re.findall(r"Fitting: (\d+) of (\d+) results", text)
    assert counts[-1] == (total, total) and {of for _, of in counts} == {total}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (
            [f"sub-{n:02}_run-{run}" for n in (8, 9, 10, 12) for run in (1, 2)],
            ["sub-{08..10, 12}_run-{1, 2}"],
        ),
        (["sub-a_run-1", "sub-a_run-2", "sub-b_run-2"], ["sub-a_run-{1, 2}", "sub-b_run-2"]),
        (["sub-1_ses-1_run-1", "sub-1_ses-2_run-2"], ["sub-1_ses-1_run-1, sub-1_ses-2_run-2"]),
        (["sub-1", "sub-02", "sub-3"], ["sub-{1, 3, 02}"]),
        ([], []),
    ],
)
def test_compact_names_claim_no_run_that_is_absent(names, expected):
    assert compact_names(names) == expected


def test_a_dry_run_says_once_what_subjects_share(data):
    for subject in range(1, 21):
        table = events(["a", "b", "c"] if subject == 7 else ["a", "b"])
        files = data.add(f"sub-{subject:02}_task-x", table, StartTime=0.5)
        confounds = pd.read_csv(files.confounds, sep="\t")
        confounds["framewise_displacement"] = 1 + subject / 100 if subject > 14 else 0.1
        for spike in range(subject - 1):
            confounds[f"motion_outlier{spike:02}"] = 1.0 * (np.arange(80) == 4 * spike)
        write_table(files.confounds, confounds)
    options = ["--dry-run", "--confounds", "motion_outlier*", "--max-mean-fd", 0.5]
    options += ["--contrast", "d=a - b"]
    text = data.fit(*options, level="group").text
    assert len(text.splitlines()) < 40 and "(s)" not in text
    assert text.count("80 volumes") == text.count("trial_type.a - trial_type.b") == 1
    assert "sub-{01..14}_task-x" in text and "skipped: sub-{15..20}_task-x" in text
    assert "motion_outlier* (0 to 13 columns)" in " ".join(text.split())
    assert re.search(r"sub-07_task-x\S*\n    column trial_type.c\n", text)
    full = data.fit(*options, "-v", level="group").text
    assert "motion_outlier12" in full and all(str(files.bold) in full for files in data.runs[:14])
