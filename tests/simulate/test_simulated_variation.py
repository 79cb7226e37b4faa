"""Where the simulator lets effects vary between subjects and runs."""

import json

import nibabel as nib
import pytest

from bidslin.cli.simulate import main as simulate

SMALL = ["--subjects", 1, "--runs", 1, "--volumes", 40, "--voxel-size", 16, "--noise", 0]


@pytest.mark.parametrize("spread", [["--between-sd", 1], ["--between-sd", 0, "--between-run-sd", 1]])
@pytest.mark.parametrize(("options", "place"), [([], "regions"), (["--vary-in", "brain"], "brain")])
def test_effects_vary_outside_the_regions_only_on_request(tmp_path, spread, options, place):
    assert simulate([tmp_path, *SMALL, "--effect", 0, *spread, *options]) == 0
    truth = tmp_path / "derivatives" / "truth"
    regions = nib.load(truth / "regions.nii.gz").get_fdata() > 0
    brain = nib.load(next(tmp_path.rglob("*brain_mask.nii.gz"))).get_fdata() > 0
    responds = nib.load(next(tmp_path.glob("sub-01/func/*bold.nii.gz"))).get_fdata().std(axis=-1) > 0
    assert responds[regions].all()
    assert responds[brain & ~regions].mean() == (pytest.approx(1, abs=0.01) if place == "brain" else 0)
    assert json.loads((truth / "truth.json").read_text())["vary_in"] == place


@pytest.mark.parametrize("options", [["--between-sd", 0], ["--scenario", "phase-encoded"]])
def test_a_place_to_vary_is_refused_where_it_has_no_effect(tmp_path, capsys, options):
    assert simulate([tmp_path, "--vary-in", "brain", *options]) == 2
    assert "--vary-in has no effect" in capsys.readouterr().err
