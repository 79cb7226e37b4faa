"""What a release offered keeps working, and what it stored opens whole."""

import json
import re
import runpy
import shutil
import tarfile
from importlib import import_module
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from support import Call, assert_close, call, contents

from bidslin.interfaces import WriteDerivatives
from bidslin.interfaces.base import load

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("format-*.json"))}
LATEST = max(RELEASES)


def each(part, formats=RELEASES, only=None):
    """The entries of one part of these releases, as `format-1/glm`."""
    return [f"{name}/{key}" for name in formats for key in RELEASES[name][part] if key in (only or [key])]


@pytest.fixture(scope="module")
def offered():
    return runpy.run_path(str(HERE.parents[1] / "tools" / "freeze_release.py"))["promises"]()


@pytest.mark.parametrize("entry", each("commands"))
def test_every_released_flag_takes_what_it_took(offered, entry):
    release, command = entry.split("/")
    for flag, before in RELEASES[release]["commands"][command].items():
        now = offered["commands"][command][flag]
        assert now["nargs"] == before["nargs"] or now["nargs"] == "+" and before["nargs"] is None, flag
        assert set(before["choices"]) <= set(now["choices"]) or not now["choices"], flag


@pytest.mark.parametrize("entry", each("names"))
def test_every_released_name_keeps_its_parameters_and_defaults(offered, entry):
    release, name = entry.split("/")
    for part, before in RELEASES[release]["names"][name].items():
        now = offered["names"][name][part]
        assert [each for each in now if each in before] == before
        assert part != "parameters" or all("=" in each for each in now if each not in before)


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    for name in RELEASES:
        with tarfile.open(HERE / f"{name}.tar.xz") as archive:
            archive.extractall(folder / name, filter="data")
    return folder


@pytest.fixture
def released(unpacked, tmp_path, request):
    """The dataset, the results, and the level and options that made them."""
    shutil.copytree(unpacked / request.param, tmp_path, dirs_exist_ok=True)
    release, study = request.param.split("/")
    level, *options = RELEASES[release]["calls"][study]
    return tmp_path / "bids", tmp_path / "out", level, options


@pytest.mark.parametrize("released", each("calls", [LATEST]), indirect=True)
def test_a_folder_of_the_latest_format_is_continued_without_refitting(released):
    bids, out, level, options = released
    before = contents(out, "node-*/**/*") | contents(out, "derivatives/**/*")
    for given in (options, ()) if level == "group" else (options,):
        text = call(bids, out, level, *given).ok().text
        assert re.search("^0 of", text, re.MULTILINE) and "to realign" not in text
    assert contents(out, "node-*/**/*") | contents(out, "derivatives/**/*") == before
    assert not (out / "logs" / "superseded").exists()


@pytest.mark.parametrize("name", RELEASES[LATEST]["pickled"])
def test_the_classes_that_nipype_has_cached_can_still_be_found(name):
    module, _, attribute = name.rpartition(".")
    assert isinstance(getattr(import_module(module), attribute), type)


def test_what_a_released_pipeline_left_in_its_work_folder_can_be_written(unpacked, tmp_path, run):
    work = unpacked / LATEST / "pipelines" / "work" / "pipeline"
    for path in work.rglob("*.pickle"):
        assert list(load(str(path), delete=False))
    for path in work.glob("*/fit/results.pickle"):
        run(WriteDerivatives(in_file=path, out_dir=tmp_path / "out"))
    written = Call(tmp_path / "out", 0, "")
    assert written.contrasts("run") >= {"diff", "visualMean"} and written.contrasts("dataset") == {"diff"}
    for node, of in (("run", "sub-02*run-1"), ("subject", "sub-03"), ("dataset", "")):
        effect, variance, t = (written.map("diff", stat, node, of) for stat in ("effect", "variance", "t"))
        assert t.any()
        np.testing.assert_allclose(t * np.sqrt(variance), effect, rtol=1e-5)


@pytest.mark.parametrize("released", each("calls"), indirect=True)
def test_reports_are_made_from_a_released_folder(released):
    bids, out, level, _ = released
    before = contents(out, "node-*/**/*")
    call(bids, out, level, "--reports-only", "--participant-label", "01").ok()
    pages = [path.read_text() for path in out.glob("*.html")]
    assert len(pages) == (2 if level == "group" else 1)
    assert all("Data were analysed with bidslin" in page for page in pages)
    assert "data:image/png" in (out / "sub-01.html").read_text()
    assert contents(out, "node-*/**/*") == before


@pytest.mark.parametrize("released", each("calls", only=["glm", "adaptation"]), indirect=True)
def test_maps_of_a_released_folder_can_be_combined(released, tmp_path):
    bids, out, _, _ = released
    again = call(bids, tmp_path / "again", "group", "--from-maps", out).ok()
    stored = Call(out, 0, "")
    assert again.contrasts("dataset") == stored.contrasts("dataset")
    if "diff" in stored.contrasts("dataset"):
        for stat in ("effect", "variance", "t"):
            ours, theirs = (each.map("diff", stat, "subject", "sub-02") for each in (again, stored))
            np.testing.assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.parametrize("released", each("calls", [LATEST], ["glm", "adaptation"]), indirect=True)
def test_the_latest_release_gave_the_maps_that_are_fitted_now(released, tmp_path):
    """They were made on another machine, so their last digits may differ."""
    bids, out, level, options = released
    now = call(bids, tmp_path / "again", level, *options).ok()
    paths = Call(out, 0, "").files("*stat-[tz]_statmap.nii.gz") + Call(out, 0, "").files(
        "*stat-effect_statmap.nii.gz"
    )
    assert paths
    for path in paths:
        assert_close(nib.load(now.out / path.relative_to(out)).get_fdata(), nib.load(path).get_fdata())


@pytest.mark.parametrize("released", each("calls", ["format-1"]), indirect=True)
def test_a_released_model_gives_what_its_options_give_and_loses_nothing(released, tmp_path):
    bids, out, level, options = released
    stored, names = contents(out, "node-*/**/*"), {path.name for path in out.glob("node-*/**/*.*")}
    model = shutil.copy(next(out.glob("model-*_smdl.json")), tmp_path / "model.json")
    by_model = call(bids, tmp_path / "again", level, "--model", model).ok()
    # At the group level the saved model is continued, so no option is needed.
    further = call(bids, out, level, *(options if level != "group" else ())).ok()
    assert further.maps() == by_model.maps()
    assert names <= {path.name for path in out.glob("node-*/**/*.*")}
    assert stored <= contents(out)
    assert "0 of" in call(bids, out, level, *options).ok().text


@pytest.mark.parametrize("released", each("calls", only=["glm"]), indirect=True)
def test_a_released_folder_takes_one_subject_at_a_time(released):
    bids, out, _, options = released
    others = contents(out, "node-*/sub-02/*")
    call(bids, out, "participant", "--participant-label", "01", *options, "--report").ok()
    assert contents(out, "node-*/sub-02/*") == others
    done = call(bids, out, "group", "--report").ok()
    assert done.sidecar("diff", of="sub-02*run-1")["Estimator"]["SmoothingFWHM"] == 20
    assert np.isfinite(nib.load(done.path("*diff_stat-z_*.nii.gz", "dataset")).get_fdata()).all()
