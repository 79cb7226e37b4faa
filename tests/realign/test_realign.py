"""`--realign` and `--raw`, from simulated scans of a moving head."""

import json
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from support import BIDSLIN, call, contents, run_node, write_image, write_json

from bidslin.cli.simulate import main as simulate
from bidslin.realign.records import CONFOUND_COLUMNS
from bidslin.workflows import init_realign_wf

MASK = "derivatives/truth/anatomical_mask.nii.gz"
FUNC = "derivatives/realigned/sub-01/func"


@pytest.fixture(scope="module")
def moving(tmp_path_factory):
    bids = tmp_path_factory.mktemp("moving") / "bids"
    options = ["--subjects", 1, "--voxel-size", 10, "--volumes", 30, "--motion", 2, "--noise", 0.3]
    assert simulate([bids, *options]) == 0
    return bids


@pytest.fixture
def bids(moving, tmp_path):
    """A copy without the T1w image."""
    return shutil.copytree(moving, tmp_path / "bids", ignore=shutil.ignore_patterns("anat"))


@pytest.fixture
def pair(bids):
    """Two subjects with one run each, and no T1w image."""
    func = bids / "sub-02" / "func"
    func.mkdir(parents=True)
    for path in (bids / "sub-01" / "func").glob("*run-2*"):
        path.rename(func / path.name.replace("sub-01", "sub-02").replace("run-2", "run-1"))
    return bids


def write_model(path, node):
    write_json(path, {"Name": "own", "BIDSModelVersion": "1.0.0", "Nodes": [node]})
    return path


def sidecar(out, run=1):
    (path,) = (out / FUNC).glob(f"*objects_run-{run}*_bold.json")
    return json.loads(path.read_text())


@pytest.mark.slow
def test_from_raw_scans_to_the_report(moving, tmp_path):
    out = tmp_path / "out"
    planned = call(moving, out, "participant", "--realign", "--dry-run").ok()
    assert "2 runs would be realigned" in planned.text and not out.exists()

    done = call(moving, out, "participant", "--realign", "--report").ok()
    assert {"trans_x", "rot_z"} <= set(done.design("*run-1_space-T1w"))
    image = nib.load(done.path("*contrast-face_stat-z_statmap.nii.gz", "subject"))
    peak = np.unravel_index(np.nanargmax(image.get_fdata()), image.shape)
    assert np.linalg.norm(nib.affines.apply_affine(image.affine, peak) - [40, -54, -14]) < 16
    methods = (out / "logs" / "sub-01_methods.txt").read_text()
    assert "registered rigidly to the subject's T1w" in methods and "nor normalised" in methods
    assert len(list(out.glob("figures/**/*realignment*.png"))) == 2

    stamps = {path: path.stat().st_mtime_ns for path in (out / FUNC).iterdir()}
    assert "--realign" in call(moving, out, "group").ok().text
    masked = call(moving, out, "run", "--realign", "--mask", moving / MASK).ok()
    assert stamps == {path: path.stat().st_mtime_ns for path in (out / FUNC).iterdir()}
    mask = nib.load(masked.path("*run-1*_mask.nii.gz", "run"))
    inside = nib.affines.apply_affine(mask.affine, np.argwhere(mask.get_fdata()))
    assert len(inside) > 15 and np.linalg.norm(inside - [0, -84, 4], axis=1).max() < 22


def test_the_reference_is_the_localizers_whatever_is_selected(bids, tmp_path):
    func = bids / "sub-01" / "func"
    (func / "sub-01_task-objects_run-2_bold.nii.gz").rename(func / "sub-01_task-zLocalizer_bold.nii.gz")
    done = call(bids, tmp_path / "out", "run", "--realign", "--task", "objects").ok()
    assert sidecar(done.out)["Realignment"]["Reference"] == "sub-01_task-zLocalizer_bold.nii.gz"
    assert done.path("*design.tsv").name == "sub-01_task-objects_run-1_design.tsv"


def test_ignore_passes_over_a_t1w_image(moving, tmp_path):
    bids = shutil.copytree(moving, tmp_path / "two")
    anat = bids / "sub-01" / "anat"
    shutil.copy(anat / "sub-01_T1w.nii.gz", anat / "sub-01_acq-bad_T1w.nii.gz")
    for ignored, used in (("/acq-bad/", "sub-01_T1w"), ("/01_T1w/", "sub-01_acq-bad_T1w")):
        planned = call(bids, tmp_path / "out", "run", "--realign", "--dry-run", "--ignore", ignored).ok()
        assert f"registered to {used}.nii.gz" in planned.text and "2 T1w images" not in planned.text


@pytest.mark.slow
@pytest.mark.parametrize("is_joined", [False, True])
def test_runs_realigned_to_one_reference_are_known_to_be_aligned(bids, tmp_path, is_joined):
    options = []
    if is_joined:
        options = ["--model", write_model(tmp_path / "joined.json", run_node(GroupBy=["subject"]))]
    done = call(bids, tmp_path / "out", "participant", "--realign", *options).ok()
    assert done.files("sub-01_task-objects_contrast-*_stat-z_statmap.nii.gz")
    assert "not known to be aligned" not in done.text + done.notes

    # The same images, but of one it is no longer known what it was aligned to.
    derived = shutil.copytree(done.out / "derivatives" / "realigned", tmp_path / "derived")
    (path,) = derived.glob("sub-01/func/*run-2*_bold.json")
    write_json(path, sidecar(done.out, 2) | {"Realignment": {"Reference": "another_bold.nii.gz"}})
    other = call(bids, tmp_path / "other", "participant", "--derivatives", derived, *options).ok()
    assert "runs that are not known to be aligned" in other.notes


def test_slice_timing_sets_the_start_and_nothing_is_lost(bids, tmp_path):
    out, options = tmp_path / "out", ["run", "--realign", "--exclude", "run-2"]
    raw = bids / "sub-01/func/sub-01_task-objects_run-1_bold.json"
    write_json(raw, {})
    call(bids, out, *options).ok()
    assert sidecar(out)["StartTime"] == 0 and not list((out / FUNC).glob("*run-2*"))
    (bold,) = (out / FUNC).glob("*_bold.nii.gz")
    first, stamp = contents(out / FUNC), bold.stat().st_mtime_ns

    write_json(raw, {"SliceTiming": np.linspace(0, 1.8, nib.load(bold).shape[2]).tolist()})
    call(bids, out, *options).ok()
    assert sidecar(out)["StartTime"] == pytest.approx(0.9)
    assert "corrected to 0.9 s" in (out / "logs" / "sub-01_methods.txt").read_text()
    assert first != contents(out / FUNC) and first <= contents(out / "derivatives")

    write_json(raw, {})
    call(bids, out, *options).ok()
    assert contents(out / FUNC) == first and bold.stat().st_mtime_ns == stamp
    bold.write_bytes(b"damaged")
    call(bids, out, *options).ok()
    assert contents(out / FUNC) == first

    write_json(raw, {"SliceTiming": [0, 1]})
    assert "SliceTiming has 2 values" in call(bids, out, *options).text


@pytest.mark.parametrize("dummy_scans", [3, 0])
def test_bright_first_volumes_do_not_leak_through_slice_timing(bids, tmp_path, dummy_scans):
    raw = bids / "sub-01/func/sub-01_task-objects_run-1_bold.nii.gz"
    image = nib.load(raw)
    values = image.get_fdata()
    values[..., :3] *= [1.6, 1.4, 1.2]
    write_image(raw, values, image.affine)
    times = np.linspace(0, 1.9, image.shape[2]).tolist()
    write_json(raw.with_name(raw.name.replace(".nii.gz", ".json")), {"SliceTiming": times})
    done = call(
        bids, tmp_path / "out", "run", "--realign", "--exclude", "run-2", "--dummy-scans", dummy_scans
    ).ok()
    series = nib.load(next((done.out / FUNC).glob("*_bold.nii.gz"))).get_fdata()
    mask = nib.load(next((done.out / FUNC).glob("*_mask.nii.gz"))).get_fdata() > 0
    mask[:, :, : image.shape[2] * 2 // 3] = False
    late_slices = series[mask].mean(axis=0)
    assert late_slices[3] == pytest.approx(late_slices[10:].mean(), rel=0.01)


def test_a_group_call_that_starts_afresh_warns_that_it_drops_realign(bids, tmp_path):
    options = ["--exclude", "run-2", "--smoothing", 4]
    done = call(bids, tmp_path / "out", "run", "--realign", *options).ok()
    out, warning = done.out, "warning: this call starts afresh without --realign"
    assert warning in call(bids, out, "group", *options, "--dry-run").ok().text
    for images in ("--realign", "--raw"):
        assert "afresh" not in call(bids, out, "group", *options, images, "--dry-run").ok().text
    refused = call(bids, out, "group", *options, "--confounds", "trans_q")
    assert refused.status == 2 and "Repeat --realign" in refused.text
    assert "afresh" not in done.notes
    rows = call(bids, out, "group", *options, "-q").ok().notes.splitlines()
    assert any(row.startswith("warning") and "Repeat --realign" in row for row in rows)


def test_a_group_call_keeps_realign_beside_an_edited_model(bids, tmp_path):
    out = call(bids, tmp_path / "out", "run", "--realign", "--exclude", "run-2").ok().out
    (saved,) = out.glob("model-*_smdl.json")
    write_json(saved, json.loads(saved.read_text()) | {"Description": "edited"})
    assert "trans_x" in call(bids, out, "group").ok().design("*run-1")


@pytest.mark.slow
def test_a_new_reference_is_warned_of(tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    study = ["--subjects", 1, "--runs", 1, "--voxel-size", 12, "--motion", 1]
    assert simulate([bids, "--scenario", "linearity", *study]) == 0
    shutil.rmtree(bids / "sub-01" / "anat")
    for path in list(bids.rglob("*task-localizer*")):
        path.rename(path.with_name(path.name.replace("localizer", "zones")))
    old, new = sorted(path.name for path in bids.glob("sub-01/func/*_bold.nii.gz"))
    glm = ["participant", "--realign", "--task", old.split("_")[1].removeprefix("task-")]
    linearity = ["participant", "--realign", "--analysis", "linearity", "--localizer-task", "zones"]
    assert "reference changes" not in call(bids, out, *glm).ok().text

    warning = f"the reference changes from {old} to {new}"
    before = contents(out)
    planned = call(bids, out, *linearity, "--dry-run").ok()
    assert warning in planned.text and "own OUT_DIR" in planned.text and contents(out) == before
    done = call(bids, out, *linearity).ok()
    assert done.text.count(warning) == 1 and done.text.index(warning) < done.text.index("to realign.")
    assert warning in done.notes
    assert "reference changes" not in call(bids, out, *linearity, "--dry-run").ok().text
    assert f"changes from {new} to {old}" in call(bids, out, *glm, "--dry-run").ok().text


@pytest.mark.parametrize("dry_run", [[], ["--dry-run"]])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["group"], "--realign does not normalise"),
        (["run", "--confounds", "acompcor"], "--realign measures no tissue signals"),
        (["run", "--confounds", "wm_csf"], "--realign measures no tissue signals"),
        (["run", "--confounds", "trans_q"], "Did you mean 'trans_"),
        (["run", "--contrast", "c=fase - house"], "Did you mean 'face'"),
        (["participant", "--analysis", "linearity"], "has only one duration"),
        (["run", "--dummy-scans", 28], "leaves 2 volume(s)"),
    ],
)
def test_the_models_refusals_come_before_the_work(pair, tmp_path, options, message, dry_run):
    done = call(pair, tmp_path / "out", *options, "--realign", *dry_run)
    assert done.status == 2 and message in done.text and not done.out.exists()
    assert "--space" not in done.text and "Check fMRIPrep" not in done.text


def test_a_group_that_a_missing_t1w_image_splits_is_warned_of(moving, pair, tmp_path):
    def said(level):
        options = ["--realign", "--dry-run", "--atlas", pair / MASK, "--aggregate", "mean"]
        return call(pair, tmp_path / "out", level, *options).ok().text

    assert "split in two" not in said("group")
    shutil.copytree(moving / "sub-01" / "anat", pair / "sub-01" / "anat")
    assert "no T1w image of sub-02, so the group is split in two" in said("group")
    assert "split in two" not in said("participant")


def test_stand_ins_have_the_real_confounds_and_leave_no_trace(bids, tmp_path):
    options = ["--exclude", "run-2", "--max-mean-fd", 9, "--confounds", *CONFOUND_COLUMNS]
    done = call(bids, tmp_path / "out", "run", "--realign", *options).ok()
    (path,) = (done.out / FUNC).glob("*_timeseries.tsv")
    table = np.genfromtxt(path, delimiter="\t", names=True)
    assert set(table.dtype.names) == set(CONFOUND_COLUMNS)
    assert np.corrcoef(done.design("*run-1")["trans_x"], table["trans_x"])[0, 1] > 0.999


def test_stand_ins_refuse_no_sound_model(moving, tmp_path):
    bids = shutil.copytree(moving, tmp_path / "bids")

    def passes(*options):
        return (
            "would be realigned"
            in call(bids, tmp_path / "out", "run", "--realign", "--dry-run", *options).text
        )

    # Only the registration will bring the runs to where this mask is.
    mask = nib.load(bids / MASK)
    far = write_image(
        tmp_path / "far.nii.gz", mask.get_fdata(), nib.affines.from_matvec(np.eye(3), [500, 0, 0])
    )
    assert passes("--mask", far) and passes("--search-mask", far)
    assert not passes("--mask", tmp_path / "absent.nii.gz")
    assert passes("--confounds", "motion12", "scrub", "--max-mean-fd", 0.01)

    brain = run_node()
    brain["Model"]["Options"] = {"Mask": {"desc": "brain", "suffix": "mask"}}
    assert passes("--model", write_model(tmp_path / "brain.json", brain))
    spikes = run_node("trial_type.face", "moved.1")
    steps = [
        {
            "Name": "Threshold",
            "Input": ["framewise_displacement"],
            "Threshold": 0.5,
            "Binarize": True,
            "Output": ["moved"],
        },
        {"Name": "Factor", "Input": ["moved"]},
    ]
    spikes["Transformations"] = {"Transformer": "pybids-transforms-v1", "Instructions": steps}
    assert passes("--model", write_model(tmp_path / "spikes.json", spikes))

    # Runs that a fit joins will be on the reference's grid, wherever they lie now.
    second = bids / "sub-01/func/sub-01_task-objects_run-2_bold.nii.gz"
    image = nib.load(second)
    write_image(second, image.get_fdata()[1:], image.affine)
    joined = run_node() | {"GroupBy": ["subject"]}
    assert passes("--model", write_model(tmp_path / "joined.json", joined))


@pytest.mark.slow
def test_jobs_for_two_subjects_run_at_once(pair, tmp_path):
    out = tmp_path / "out"
    command = [*BIDSLIN, pair, out, "participant", "--realign", "--no-report", "--n-cpus", "1"]
    jobs = [
        subprocess.Popen([*command, "--participant-label", subject], stderr=subprocess.PIPE, text=True)
        for subject in ("01", "02")
    ]
    texts = [job.communicate(timeout=180)[1] for job in jobs]
    assert [job.returncode for job in jobs] == [0, 0], texts
    assert all("1 run to realign" in text for text in texts)
    assert not list(out.rglob("superseded"))

    together = call(pair, out, "participant", "--realign").ok()
    assert "to realign" not in together.text and "\n0 of " in f"\n{together.text}"
    alone = call(pair, tmp_path / "alone", "participant", "--realign").ok()
    assert together.maps() and together.maps() == alone.maps()


def test_raw_passes_over_the_derivatives(bids, tmp_path):
    done = call(bids, tmp_path / "out", "run", "--raw").ok()
    assert "trans_x" not in done.design("*run-1") and not done.files("*space-*")
    assert "fitting raw images" in done.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--raw"], "Give just one"),
        (["--space", "MNI152NLin2009cAsym"], "ask for another"),
        (["--exclude", "run-9"], "matches no run"),
    ],
)
def test_refusals_come_before_the_work(moving, tmp_path, options, message):
    done = call(moving, tmp_path / "out", "run", "--realign", *options)
    assert done.status == 2 and message in done.text and not done.out.exists()


def test_a_run_that_fails_is_named_and_the_others_are_kept(bids, tmp_path):
    blank = bids / "sub-01/func/sub-01_task-objects_run-2_bold.nii.gz"
    image = nib.load(blank)
    write_image(blank, np.zeros(image.shape), image.affine)
    done = call(bids, tmp_path / "out", "run", "--realign")
    assert done.status == 1 and "not realigned: sub-01_task-objects_run-2." in done.text
    assert "to realign" not in call(bids, done.out, "run", "--realign", "--exclude", "run-2").ok().text


def test_the_public_workflow(moving, tmp_path):
    workflow = init_realign_wf(out_dir=tmp_path / "out")
    workflow.base_dir = str(tmp_path)
    runs = sorted(moving.glob("sub-01/func/*_bold.nii.gz"))
    workflow.inputs.inputnode.bold_files = list(map(str, runs))
    workflow.inputs.inputnode.repetition_time = 2.0
    (node,) = [node for node in workflow.run().nodes if node.name == "realign"]

    def difference(paths):
        first, second = (nib.load(path).get_fdata().mean(axis=3)[2:-2, 2:-2, 2:-2] for path in paths)
        return np.abs(first - second).mean()

    assert difference(node.result.outputs.bold_files) < difference(runs) / 3


def test_the_public_workflow_keeps_dummy_scans_out_of_slice_timing(bids, tmp_path):
    raw = bids / "sub-01/func/sub-01_task-objects_run-1_bold.nii.gz"
    image = nib.load(raw)
    values = image.get_fdata()
    # Dark ones, since bright first volumes are found without being named.
    values[..., :2] *= 0.5
    write_image(raw, values, image.affine)

    def first_kept_volume(dummy_scans):
        workflow = init_realign_wf(out_dir=tmp_path / "out")
        workflow.base_dir = str(tmp_path)
        times = np.linspace(0, 1.9, image.shape[2]).tolist()
        workflow.inputs.inputnode.trait_set(
            bold_files=[str(raw)], repetition_time=2.0, slice_timing=times, dummy_scans=dummy_scans
        )
        workflow.run()
        series = nib.load(next((tmp_path / "out" / FUNC).glob("*_bold.nii.gz"))).get_fdata()
        late_slices = series[:, :, image.shape[2] * 2 // 3 :].mean(axis=(0, 1, 2))
        assert len(late_slices) == 30
        return late_slices[2] / late_slices[10:].mean()

    assert first_kept_volume(2) == pytest.approx(1, abs=0.01)
    assert first_kept_volume(0) < 0.95
    with pytest.raises(RuntimeError, match="dummy_scans is 30"):
        first_kept_volume(30)


@pytest.mark.slow
def test_linearity_finds_the_papers_pattern_in_moving_scans(tmp_path):
    bids = tmp_path / "bids"
    study = ["--subjects", 1, "--runs", 2, "--voxel-size", 8, "--noise", 0.15, "--motion", 2]
    assert simulate([bids, "--scenario", "linearity", *study]) == 0
    options = ["--analysis", "linearity", "--localizer-task", "localizer", "--mask", bids / MASK]
    done = call(bids, tmp_path / "out", "group", "--realign", *options).ok()
    summary = done.table("*summary.tsv", "dataset").set_index(["kind", "durations"])
    assert (summary.median_dice.xs("3 to 6 s", level=1) > 0.95).all()
    assert summary.share_index_positive["increment", "1 to 6 s"] > 0.9
    assert 0.25 < summary.share_index_positive["decrement", "1 to 6 s"] < 0.75
    assert summary.median_dice["increment", "1 to 6 s"] < summary.median_dice["increment", "3 to 6 s"]


@pytest.mark.slow
def test_studyforrest_keeps_its_peak_with_a_higher_tsnr(shared, tmp_path):
    study = shared / "studyforrest"
    options = ["--realign", "-s", 5, "--contrast", "c=house + scene - 2*face"]
    done = call(study, tmp_path, "participant", *options).ok()
    z = done.map("c", "z", "subject")
    assert np.unravel_index(np.nanargmax(z), z.shape) == (47, 26, 8)
    brain = nib.load(next(tmp_path.glob("derivatives/**/*brain_mask.nii.gz"))).get_fdata() > 0
    tsnr = []
    for folder in (study, tmp_path / "derivatives" / "realigned"):
        series = nib.load(next(folder.glob("sub-*/func/*_bold.nii.gz"))).get_fdata(dtype=np.float32)[brain]
        tsnr.append(np.median(series.mean(axis=1) / series.std(axis=1)))
    assert tsnr[1] > tsnr[0], tsnr
