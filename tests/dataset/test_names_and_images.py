import gzip
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from support import (
    AFFINE,
    MNI,
    SHAPE,
    Dataset,
    assert_close,
    call,
    events,
    write_image,
    write_json,
    write_table,
)


def test_runs_are_compared_as_numbers_and_may_be_unlabelled(data):
    for run in (1, 2):
        files = data.add(f"sub-01_task-x_run-{run}")
        files.events.rename(files.events.with_name(f"sub-01_task-x_run-0{run}_events.tsv"))
    data.add("sub-02_task-x")
    done = data.fit(level="group")
    assert [
        done.sidecar("a", node="subject", of=each)["NumberOfInputs"] for each in ("sub-01", "sub-02")
    ] == [2, 1]
    assert all(
        (done.map("a", stat, "subject", "sub-02") == done.map("a", stat, "run", "sub-02")).all()
        for stat in ("effect", "z", "psc")
    )


def test_a_run_is_keyed_on_all_its_entities(data):
    data.add(
        "sub-01_ses-a_task-x_dir-AP_acq-mb_ce-gd_run-01",
        events(["a", "b"]),
        space="MNIPediatricAsym_cohort-2_res-2",
    )
    data.add(
        "sub-01_ses-a_task-x_dir-PA_acq-mb_ce-gd_run-01",
        events(["b", "a"]),
        space="MNIPediatricAsym_cohort-2_res-2",
    )
    done = data.fit(level="participant")
    assert done.map("a", "z", of="*dir-AP")[:3].mean() > 3 > done.map("a", "z", of="*dir-PA")[:3].mean()
    assert done.path("*a_stat-t_statmap.json", "subject").name.startswith(
        "sub-01_ses-a_task-x_acq-mb_ce-gd_space-MNIPediatricAsym_cohort-2_res-2_"
    )
    assert "run-01" in done.files("*design.tsv", "run")[0].name


def test_the_combined_echo_and_the_magnitude_are_the_default(data):
    files = data.add()
    for version in ("echo-1", "echo-2", "part-phase"):
        for path in (files.bold, files.sidecar):
            shutil.copy(path, path.with_name(path.name.replace("task-x", f"task-x_{version}")))
    assert data.fit().path("*design.tsv").name == f"sub-01_task-x_space-{MNI}_design.tsv"
    files.bold.rename(files.bold.with_name(files.bold.name.replace("task-x", "task-x_part-mag")))
    assert "trans_x" in data.fit().design("*part-mag")
    next(files.bold.parent.glob("*part-mag*")).unlink()
    assert "echo 1, 2" in data.refusal()


def test_subjects_and_runs_that_are_missing_are_recorded(data):
    data.subjects(2)
    data.add("sub-03_task-other")
    (data.root / "sub-01" / "func" / "sub-01_task-x_run-2_bold.nii.gz").touch()
    notes = data.fit("--task", "x", level="group").notes
    assert "sub-03\thas no run of task x" in notes and "run-2\tthe raw run has no preprocessed image" in notes
    assert "--participant-label 03" in data.refusal("--task", "x", "--participant-label", "01", "03")


@pytest.mark.parametrize("stated", [0, 1, 2000])
def test_the_sidecar_wins_over_the_header(one, stated):
    expected = one.fit().map("a", "t")
    write_image(one.runs[0].bold, one.runs[0].values, tr=stated)
    done = one.fit()
    assert (done.map("a", "t") == expected).all() and f"header's TR is {stated}" in done.notes


def test_the_row_count_comes_from_the_image(data):
    data.add(tr=0.4, volumes=493)
    assert len(data.fit().design()) == 493
    write_json(data.runs[0].sidecar, {"RepetitionTime": 400})
    assert "milliseconds" in data.refusal()


@pytest.mark.parametrize(
    ("sidecar", "options", "times", "source"),
    [
        ({"StartTime": 0.9}, [], 0.9 + 2 * np.arange(80), "StartTime in"),
        ({"StartTime": 0.9}, ["--start-time", 0.2], 0.2 + 2 * np.arange(80), "--start-time"),
        ({"SliceTimingCorrected": True, "DelayTime": 1.2}, [], 0.4 + 2 * np.arange(80), "DelayTime 1.2"),
        (
            {"SliceTimingCorrected": True, "SliceTiming": [0, 1.5, 0.5]},
            [],
            0.75 + 2 * np.arange(80),
            "SliceTiming",
        ),
        (
            {"VolumeTiming": list(2.0 * np.arange(80) + np.arange(80) // 10)},
            [],
            2 * np.arange(80) + np.arange(80) // 10,
            "not slice-time",
        ),
    ],
)
def test_timing_is_honoured_and_shown(data, sidecar, options, times, source):
    from support import course

    data.add(**sidecar)
    done = data.fit(*options)
    assert_close(done.design()["trial_type.a"], course(events()[::2], times))
    assert source in done.sidecar("a")["Estimator"]["StartTimeSource"]


def test_bright_first_volumes(one):
    files, plain = one.runs[0], one.fit()
    dropped = one.fit("--dummy-scans", 3)
    assert_close(dropped.design().iloc[:, :8], plain.design().iloc[3:, :8], 1e-10)
    bright = files.values.copy()
    bright[..., :3] *= [1.6, 1.3, 1.1]
    write_image(files.bold, bright)
    assert one.fit("--dummy-scans", 3).maps() == dropped.maps()
    found = one.fit()
    assert "3 bright first volume(s)" in found.notes
    write_table(
        files.confounds,
        pd.read_csv(files.confounds, sep="\t").assign(
            **{f"non_steady_state_outlier0{n}": np.eye(80)[n] for n in range(3)}
        ),
    )
    flagged = one.fit()
    assert "bright" not in flagged.notes
    assert_close(found.map("a", "psc"), flagged.map("a", "psc"))
    assert_close(flagged.map("", "mean"), files.values[..., 3:].mean(axis=-1), 1e-6)


def stored_as(kind, values):
    if kind == "NIfTI-2":
        return nib.Nifti2Image(values, AFFINE).to_bytes()
    image = nib.Nifti1Image(
        values[..., None] if kind == "a trailing axis" else values,
        AFFINE,
        nib.Nifti1Header(endianness=">" if kind == "big-endian" else "<"),
    )
    if kind == "scaled integers":
        image = nib.Nifti1Image(((values - 500) * 4).astype(np.int16), AFFINE)
        image.header.set_slope_inter(0.25, 500)
    if kind == "an extension":
        image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"x" * 500))
    return image.to_bytes()


@pytest.mark.parametrize(
    "kind",
    [
        "uncompressed",
        "NIfTI-2",
        "scaled integers",
        "big-endian",
        "several members",
        "a trailing axis",
        "an extension",
    ],
)
def test_every_way_to_store_an_image_gives_the_same_result(one, kind):
    path, values = one.runs[0].bold, np.round(one.runs[0].values * 4) / 4
    write_image(path, values)
    expected, content = one.fit().map("a", "t"), stored_as(kind, values)
    pieces = (
        [content[:1000], content[1000:30_001], content[30_001:]] if kind == "several members" else [content]
    )
    path.write_bytes(b"".join(map(gzip.compress, pieces)))
    if kind == "uncompressed":
        path.unlink()
        path.with_suffix("").write_bytes(content)
    assert (one.fit().map("a", "t") == expected).all()


def test_bad_voxels_are_masked_before_smoothing(one):
    files, mask = one.runs[0], np.ones(SHAPE)
    mask[2, 2, :3] = 0
    write_image(files.mask, mask)
    expected, values = one.fit("-s", 6).map("a", "t"), files.values.copy()
    values[2, 2, 0, 40], values[2, 2, 1, 79], values[2, 2, 2] = np.nan, np.inf, 5000
    write_image(files.bold, values)
    write_image(files.mask, np.ones(SHAPE))
    done = one.fit("-s", 6)
    assert_close(done.map("a", "t"), expected, 1e-6)
    assert "3 voxel(s) are constant or not finite" in done.notes


@pytest.mark.parametrize("has_mask", [True, False])
def test_demeaned_data_cannot_be_scaled(one, has_mask):
    files, expected = one.runs[0], one.fit().map("a", "t")
    write_image(files.bold, files.values - files.values.mean(axis=-1, keepdims=True))
    if not has_mask:
        files.mask.unlink()
    assert "--scaling none" in one.refusal()
    assert_close(one.fit("--scaling", "none").map("a", "t"), expected, 1e-3)


def test_rounding_noise_and_flipped_axes_are_handled(data):
    data.subjects(3)
    mask = np.ones(SHAPE)
    mask[0, :2] = 0
    write_image(data.runs[0].mask, mask)
    expected = data.fit(level="group").map("a", "t", "dataset")
    turned = np.array([[0, -3.0, 0, 15], [3, 0, 0, 0], [0, 0, 3, 0], [0, 0, 0, 1]]) + 1e-5
    write_image(data.runs[0].mask, mask[::-1].swapaxes(0, 1), np.vstack([turned[:3], [0, 0, 0, 1]]))
    write_image(
        data.runs[1].bold, data.runs[1].values[::-1].swapaxes(0, 1), np.vstack([turned[:3], [0, 0, 0, 1]])
    )
    assert_close(data.fit(level="group").map("a", "t", "dataset"), expected, 1e-3)


def test_real_mismatches_are_listed_before_fitting(data):
    data.subjects(3)
    shifted = AFFINE + np.eye(4, k=3)
    write_image(data.runs[0].mask, np.ones((6, 6, 4)))
    write_image(data.runs[2].bold, data.runs[2].values, shifted)
    write_image(data.runs[2].mask, np.ones(SHAPE), shifted)
    text = data.refusal(level="group")
    assert data.runs[0].mask.name in text and "6x6x4" in text and "but sub-03" in text


@pytest.mark.parametrize("space", ["T1w", ""])
def test_native_subjects_are_never_averaged(data, space):
    data.subjects(2, space=space)
    assert "cannot be averaged voxel by voxel" in data.refusal(level="group")
    assert len(data.fit(level="participant").files("*a_stat-t_statmap.json", "subject")) == 2


def test_datalad_links(one, tmp_path):
    bold, expected = one.runs[0].bold, one.fit().maps()
    (one.root / "sub-01" / "func" / "sub-01_task-x_bold.nii.gz").symlink_to(tmp_path / "not-fetched")
    content = bold.rename(tmp_path / "MD5E-s1--abc.nii.gz")
    bold.symlink_to(content)
    assert one.fit().maps() == expected
    content.unlink()
    assert f"datalad get '{bold}'" in one.refusal()


def test_odd_paths_and_output_inside_the_derivatives(tmp_path):
    data = Dataset(tmp_path / "my sub-99 study [é] $x" / "bids")
    data.add().bold.with_name("._" + data.runs[0].bold.name).touch()
    out = data.root / "derivatives" / "bid slin"
    first = data.fit("--error-ts", level="participant", out=out).stamps()
    assert data.fit("--error-ts", level="participant", out=out).stamps() == first
    assert "is an input too" in data.call(out=data.root).text
    assert "holds another dataset" in data.call(out=data.derived).text


def test_the_derivatives_can_be_the_dataset(one):
    shutil.copy(one.runs[0].events, one.runs[0].bold.parent)
    assert call(one.derived, one.root.with_name("direct"), "run").ok().maps() == one.fit().maps()


@pytest.mark.parametrize(
    ("shape", "message"),
    [((3000, 3000, 3000, 80), "over the limit of 268,435,456"), ((200, 200, 200, 80), "claims")],
)
def test_a_header_that_claims_too_much_is_refused(one, shape, message):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_offset(352)
    one.runs[0].bold.write_bytes(gzip.compress(header.binaryblock + bytes(1000)))
    assert message in one.refusal()


def test_real_fmriprep_names(shared, tmp_path):
    root = shutil.copytree(
        shared / "bids-examples" / "ds001", tmp_path / "bids", copy_function=shutil.copyfile
    )
    derived = shutil.copytree(
        shared / "bids-examples" / "ds000001-fmriprep", tmp_path / "fmriprep", copy_function=shutil.copyfile
    )
    rng = np.random.default_rng(0)
    for path in derived.glob("sub-1[01]/func/*"):
        if path.name.endswith("res-2_desc-preproc_bold.nii.gz"):
            write_image(path, rng.normal(1000, 10, (*SHAPE, 310)))
        elif path.name.endswith("brain_mask.nii.gz"):
            write_image(path, np.ones(SHAPE))
        elif path.name.endswith("timeseries.tsv"):
            write_table(path, {"trans_x": rng.random(310)})
    done = call(root, tmp_path / "out", "group", "-d", derived, "--participant-label", 10, 11).ok()
    assert len(done.files("*design.tsv", "run")) == 6 and "pumpsDemean" in done.contrasts("dataset")
