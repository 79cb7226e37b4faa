"""`--outputs minimal` gives the same final maps and reports from far fewer files, and loses no work."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import BIDSLIN, SHAPE, Dataset, call, contents, events, higher_node, run_node, write_image
from surface_support import surface_study

from bidslin.cli import app
from bidslin.derivatives.records import read_records
from bidslin.workflows import init_bidslin_wf

MINIMAL = ("--outputs", "minimal")


def top(done, node="dataset"):
    """The content of each file of a node, by name."""
    return {path.name: path.read_bytes() for path in done.files("*.*", node)}


def images(done, node):
    return {name: content for name, content in top(done, node).items() if "statmap.json" not in name}


def stats(done, node, of=""):
    return {re.search(r"stat-(\w+?)_", path.name)[1] for path in done.files(f"{of}*statmap.json", node)}


def computed(done):
    return int(re.search(r"(\d+) of \d+ results? to compute|$", done.text)[1])


def run_stamps(done):
    return {path.name: path.stat().st_mtime_ns for path in done.files("*_design.tsv", "run")}


def refitted(before, done):
    """The runs whose designs were written since `before`."""
    names = [name for name, stamp in run_stamps(done).items() if before.get(name) != stamp]
    return [re.sub(r"_task-x|_space.*", "", name) for name in names]


def assert_sound(done):
    """Records account for every file, each map has its sidecar, and every source is there."""
    records = []
    for scope in (done.out / "logs/records").iterdir():
        records += read_records(done.out, scope.name)
    assert all(record.is_intact() for record in records)
    assert {path for record in records for path in record.files} == set(done.files("*.*"))
    for image in done.files("*.nii.gz"):
        sidecar = json.loads(Path(str(image).replace(".nii.gz", ".json")).read_text())
        for source in sidecar["Sources"]:
            assert (done.out / source.removeprefix("bids::")).exists(), source


def shown(path):
    """A report, without its fingerprint and without what it says of files."""
    page = re.sub(r'<meta name="(fingerprint|figures)".*| <a class="file".*?</a>', "", path.read_text())
    return page.replace(" of --outputs full", "").replace("maps and cluster tables are", "maps are")


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    return Dataset(tmp_path_factory.mktemp("three") / "bids").subjects(3, runs=2)


@pytest.fixture(scope="module")
def full(three):
    return three.fit(level="group")


@pytest.fixture(scope="module")
def made(three):
    return three.fit(*MINIMAL, level="group")


@pytest.fixture
def again(three, made, tmp_path):
    """Calls on a copy of the minimal folder."""
    out = shutil.copytree(made.out, tmp_path / "out")
    return lambda *options, level="group": three.fit(*options, level=level, out=out)


def test_the_top_node_is_the_same_and_the_rest_is_what_it_needs(full, made):
    assert top(made) == top(full) and "t" in stats(made, "dataset")
    assert stats(made, "run") == {"mean", "tsnr"}
    assert stats(made, "subject") == {"effect", "variance", "psc", "z", "F", "effects", "covariance"}
    assert made.maps().items() <= full.maps().items()
    assert_sound(made)


@pytest.mark.slow
def test_a_study_takes_at_most_a_third_of_the_files(data):
    data.subjects(4, runs=2, table=events([*"abcd"], range(6, 140, 11)))
    folders = [data.fit(*options, level="group").out for options in ((), MINIMAL)]
    n_full, n_minimal = (sum(path.is_file() for path in out.rglob("*")) for out in folders)
    assert n_minimal <= n_full / 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", ["", "--tail negative --correction none", "--min-cluster-size 3", "--hrf spm+derivative"]
)
def test_reports_show_the_same(data, options):
    data.subjects(1, runs=2, space="T1w")
    whole = data.fit(*options.split(), "--report", level="participant")
    small = data.fit(*options.split(), *MINIMAL, level="participant")
    data.fit("--reports-only", level="participant", out=small.out)
    assert shown(small.out / "sub-01.html") == shown(whole.out / "sub-01.html")
    assert not list(small.out.glob("figures/**/*.png"))
    assert "PNG for print" not in (small.out / "sub-01.html").read_text()
    written = (small.out / "sub-01.html").stat().st_mtime_ns
    data.fit(*options.split(), *MINIMAL, "--report", level="participant", out=small.out)
    assert (small.out / "sub-01.html").stat().st_mtime_ns == written


@pytest.mark.slow
def test_simultaneous_jobs_and_then_the_group(three, full, made, tmp_path):
    out = tmp_path / "out"
    command = [*BIDSLIN, three.root, out, "participant", *MINIMAL, "--no-report", "--n-cpus", "1"]
    jobs = [subprocess.Popen([*command, "--participant-label", label]) for label in ("01", "02", "03")]
    assert [job.wait() for job in jobs] == [0, 0, 0]
    before = {path: path.stat().st_mtime_ns for path in out.glob("node-*/**/*.*")}
    done = three.fit(level="group", out=out)
    assert "--outputs minimal" in done.text
    assert done.stamps().keys() == made.stamps().keys() and top(done) == top(full)
    assert before == {path: path.stat().st_mtime_ns for path in before}


def test_a_run_call_keeps_what_the_subject_will_need(three, made):
    first = three.fit(*MINIMAL)
    assert {"effect", "variance", "z"} <= stats(first, "run") and "p" not in stats(first, "run")
    before = run_stamps(first)
    done = three.fit(level="group", out=first.out)
    assert not refitted(before, done) and done.maps() == made.maps()


def test_new_inference_and_group_analyses_fit_no_run(again):
    same = again()
    before = run_stamps(same)
    assert computed(same) == 0 and "lose" not in same.text
    again("--alpha", 0.01)
    done = again("--group-name", "two", "--participant-label", "01", "02", "--group-effects", "fixed")
    assert done.files("*stat-t_statmap.nii.gz", "dataset_group-two") and not refitted(before, done)
    assert_sound(done)


def test_nothing_is_removed_from_a_full_folder(three, full, tmp_path):
    out = shutil.copytree(full.out, tmp_path / "out")
    done = three.fit(*MINIMAL, level="group", out=out)
    assert computed(done) == 0 and done.stamps() == full.stamps()


def test_full_makes_what_is_missing_and_leaves_the_group(again, full):
    planned = again("--outputs", "full", "--dry-run")
    assert stats(planned, "run") == {"mean", "tsnr"}
    group = {path: path.stat().st_mtime_ns for path in planned.files("*.*", "dataset")}
    done = again("--outputs", "full")
    assert f"To compute: {computed(done)} of" in planned.text
    assert "made with --outputs minimal, and are now wanted in full" in done.text
    assert top(done, "*") == top(full, "*")
    assert group == {path: path.stat().st_mtime_ns for path in group}


def test_a_damaged_map_refits_the_runs_of_its_subject(again, made):
    before = again()
    stamps = run_stamps(before)
    before.path("sub-02*contrast-a_stat-effect_statmap.nii.gz").write_bytes(b"")
    assert "To compute: 3 of" in again("--dry-run").text
    done = again()
    assert "did not keep maps that are now needed" in done.text and "damaged" in done.text
    assert refitted(stamps, done) == ["sub-02_run-1", "sub-02_run-2"]
    assert done.maps() == made.maps()
    assert_sound(done)


def test_an_excluded_run_refits_its_sibling_and_comes_back(three, again, made):
    stamps = run_stamps(again())
    done = again("--exclude", "sub-01_run-2")
    assert refitted(stamps, done) == ["sub-01_run-1"]
    assert top(done) == top(three.fit("--exclude", "sub-01_run-2", level="group"))
    back = again("--model", "default", *MINIMAL)
    assert computed(back) == 0 and back.maps() == made.maps()
    assert_sound(back)


def test_superseded_results_come_back_unless_they_lack_what_is_asked(again, full, made):
    again("--contrast", "d=a-b", *MINIMAL, level="participant")
    back = again("--model", "default", *MINIMAL)
    assert computed(back) == 0 and back.maps() == made.maps()
    again("--smoothing", 4, *MINIMAL, level="participant")
    assert again("--model", "default").maps() == full.maps()


@pytest.mark.parametrize("next_options", [(), ("--smoothing", 4)])
@pytest.mark.parametrize("n_removed", [0, 5])
def test_a_kill_while_removing_leaves_nothing_behind(data, monkeypatch, n_removed, next_options):
    data.subjects(1, runs=2)
    unlink, removed = Path.unlink, []

    def interrupted(path, missing_ok=False):
        if "node-run" in path.parts:
            if len(removed) == n_removed:
                raise KeyboardInterrupt
            removed.append(path)
        unlink(path, missing_ok)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", interrupted)
        stopped = data.call("participant", *MINIMAL)
    assert stopped.status and "effect" in stats(stopped, "run", "*run-1")
    done = data.fit(*MINIMAL, *next_options, level="participant", out=stopped.out)
    assert next_options or computed(done) == 0
    assert stats(done, "run") == {"mean", "tsnr"}
    assert_sound(done)


def test_runs_stay_until_all_that_read_them_have_finished(data, monkeypatch):
    data.subjects(1, runs=2)

    def fail(*_):
        raise RuntimeError("no room")

    with monkeypatch.context() as patch:
        patch.setattr(app, "_SECONDS_BETWEEN_REMOVALS", 0)
        patch.setattr("bidslin.steps.higher_level.combining.fit_inputs", fail)
        failed = data.call("participant", *MINIMAL)
    assert failed.status == 1
    assert stats(failed, "run") == {"mean", "tsnr", "effect", "variance", "psc", "effects", "covariance"}
    before = run_stamps(failed)
    done = data.fit(*MINIMAL, level="participant", out=failed.out)
    assert not refitted(before, done) and stats(done, "run") == {"mean", "tsnr"}


def test_a_long_call_removes_as_it_goes(data, monkeypatch):
    data.subjects(2, runs=2)
    monkeypatch.setattr(app, "_SECONDS_BETWEEN_REMOVALS", 0)
    left = []
    monkeypatch.setattr(app, "recheck_inputs", lambda out, _: left.extend(out.glob("node-run/*/*contrast*")))
    assert data.fit(*MINIMAL, level="group").contrasts("dataset") and not left


def test_from_maps_takes_the_subjects_where_some_runs_are_gone(three, full, tmp_path):
    out = tmp_path / "mixed"
    three.fit("--exclude", "run-2", out=out)
    mixed = three.fit(*MINIMAL, level="participant", out=out)
    assert "effect" in stats(mixed, "run", "*run-1") and "effect" not in stats(mixed, "run", "*run-2")
    before = contents(out)
    done = three.fit("--from-maps", out, level="group")
    np.testing.assert_array_equal(done.map("a", "z", "dataset"), full.map("a", "z", "dataset"))
    assert contents(out) == before


@pytest.mark.slow
def test_a_workflow_continues_a_minimal_folder(three, again, made, tmp_path):
    done = again()
    done.path("sub-02*contrast-a_stat-effect_statmap.nii.gz").unlink()
    init_bidslin_wf(bids_dir=three.root, out_dir=done.out, work_dir=tmp_path / "work").run()
    done = again()
    assert computed(done) == 0 and done.maps() == made.maps()


def test_the_top_node_of_a_model_is_whole(data):
    data.subjects(1, runs=2)
    nodes = [run_node(), higher_node("Subject", ["subject", "contrast"])]
    for count, node in ((1, "run"), (2, "subject")):
        options = ["--model", data.model(*nodes[:count])]
        whole, small = (data.fit(*options, *more, level="participant") for more in ((), MINIMAL))
        assert images(small, node) == images(whole, node) and "pCorrected" in stats(small, node)
        assert_sound(small)
    assert stats(small, "run") == {"mean", "tsnr"}


def test_runs_that_a_group_reads_too_are_kept(data):
    data.subjects(3, runs=2)
    edges = [{"Source": "run", "Destination": name} for name in ("subject", "dataset")]
    edges[1]["Filter"] = {"run": [1]}
    nodes = run_node(), higher_node("Subject", ["subject", "contrast"]), higher_node("Dataset", ["contrast"])
    model = data.model(*nodes, Edges=edges)
    first = data.fit("--model", model, *MINIMAL, level="participant")
    before = run_stamps(first)
    done, whole = data.fit(level="group", out=first.out), data.fit("--model", model, level="group")
    assert not refitted(before, done) and top(done) == top(whole)
    assert images(done, "subject") == images(whole, "subject")


def assert_same_group(data, *options):
    whole, small = (data.fit(*options, *more, level="group") for more in ((), MINIMAL))
    assert top(small) and top(small) == top(whole)
    assert computed(data.fit(*options, *MINIMAL, level="group", out=small.out)) == 0
    assert_sound(small)
    return small


@pytest.mark.parametrize(
    "options",
    [
        "--correction cluster --n-permutations 100",
        "--search-mask {}/half.nii.gz",
        "--atlas {}/atlas-two_dseg.nii.gz --aggregate mean",
        "--analysis adaptation",
        "--analysis adaptation --cycle-period 30",
    ],
)
@pytest.mark.slow
def test_other_options_give_the_same_group(three, options):
    half = np.indices(SHAPE)[0] < 3
    write_image(three.root.with_name("half.nii.gz"), half)
    write_image(three.root.with_name("atlas-two_dseg.nii.gz"), 1 + half)
    small = assert_same_group(three, *options.format(three.root.parent).split())
    assert not small.files("*contrast*.nii.gz", "run")


def test_single_runs_pass_through(data):
    small = assert_same_group(data.subjects(3))
    assert stats(small, "run") == {"mean", "tsnr"} and "t" not in stats(small, "subject")


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--group-formula", "session + (1 | subject)")])
def test_sessions(data, options):
    for subject in range(1, 5):
        for visit in ("ses-a_task-x_run-1", "ses-a_task-x_run-2", "ses-b_task-x_run-1"):
            data.add(f"sub-{subject:02}_{visit}")
    assert stats(assert_same_group(data, "--contrast", "d=a-b", *options), "run") == {"mean", "tsnr"}


@pytest.mark.slow
@pytest.mark.parametrize("space", ["fsaverage3", "fsLR"])
def test_surfaces(tmp_path, space):
    surface_study(tmp_path / "bids")
    options = ["--space", space, "--participant-label", "01", "02", "03", "--contrast", "d=a-b"]
    whole = call(tmp_path / "bids", tmp_path / "full", "group", *options).ok()
    small = call(tmp_path / "bids", tmp_path / "minimal", "group", *options, *MINIMAL).ok()
    assert top(small) and top(small) == top(whole) and stats(small, "run") == {"mean", "tsnr"}
    assert_sound(small)


def test_beta_series_have_nothing_to_drop(data):
    data.subjects(1)
    whole, small = (data.fit("--analysis", "betaseries", *more) for more in ((), MINIMAL))
    assert top(small, "run") == top(whole, "run")
