import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel
from support import assert_close, call, write_json


def peak(values):
    return tuple(map(int, np.unravel_index(values.argmax(), values.shape)))


def test_haxby_with_no_option(shared, tmp_path):
    done = call(shared / "haxby", tmp_path, "group").ok()
    assert len(done.contrasts("subject", stat="t")) == 8
    difference = done.map("house", "effect", "dataset") - done.map("face", "effect", "dataset")
    assert difference[14, 15, 0] > np.quantile(difference, 0.99)


def test_haxby_house_minus_face_peaks_at_the_known_voxel(shared, tmp_path):
    done = call(shared / "haxby", tmp_path, "participant", "--contrast", "hf=house - face").ok()
    assert peak(done.map("hf", "z", "subject")) == (14, 15, 0)
    assert done.table("*clusters.tsv").loc[0, ["i", "j", "k"]].tolist() == [14, 15, 0]


def test_studyforrest_raw_peaks_at_the_known_voxel(shared, tmp_path):
    done = call(
        shared / "studyforrest", tmp_path, "participant", "-s", 5, "--contrast", "c=house + scene - 2*face"
    ).ok()
    assert peak(done.map("c", "z", "subject")) == (47, 26, 8)
    assert "raw images" in done.text
    assert 25_000 < nib.load(done.path("*_mask.nii.gz")).get_fdata().sum() < 70_000


@pytest.mark.filterwarnings("ignore:.*Given mask will be used")
def test_ols_equals_nilearn_on_the_same_design(shared, tmp_path):
    only = write_json(tmp_path / "filter.json", {"bold": {"run": 1}})
    options = [
        "--noise-model",
        "ols",
        "--bids-filter-file",
        only,
        "--contrast",
        "t=house - face",
        "--contrast",
        "f=house; face",
    ]
    done = call(shared / "haxby", tmp_path / "out", "run", *options).ok()
    design = done.design()
    bold = next((shared / "haxby" / "derivatives").rglob("*run-01*bold.nii.gz"))
    model = FirstLevelModel(
        mask_img=done.path("*_mask.nii.gz"), noise_model="ols", minimize_memory=False
    ).fit(bold, design_matrices=design)
    house, face = (
        pd.get_dummies(design.columns)[f"trial_type.{name}"].to_numpy(float) for name in ("house", "face")
    )
    theirs = model.compute_contrast(house - face, output_type="all")
    for ours, name in (
        ("effect", "effect_size"),
        ("variance", "effect_variance"),
        ("t", "stat"),
        ("z", "z_score"),
    ):
        assert_close(done.map("t", ours), theirs[name].get_fdata())
    assert_close(
        done.map("f", "F"), model.compute_contrast(np.array([house, face]), output_type="stat").get_fdata()
    )
    assert_close(
        done.map("", "rSquare"), model.r_square_[0].get_fdata().reshape(done.map("", "rSquare").shape)
    )
