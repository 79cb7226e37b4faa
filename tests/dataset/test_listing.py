"""The listing of a dataset's images, against that of pybids."""

import re
import warnings
from pathlib import Path

import pytest
from bids.layout import BIDSLayout, BIDSLayoutIndexer

from bidslin.dataset.root import BOLD_FILE, Root
from bidslin.dataset.runs.finding import MOVIE_FILE


def by_pybids(folder, subjects, name):
    labels = "|".join(map(re.escape, subjects)) or "[A-Za-z0-9+-]+"
    unwanted = re.compile(rf"^(?!/sub-(?:{labels})(?:/ses-[^/]+)?(?:/(?:func|micr)(?:/sub-[^/]*{name})?)?$)")
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=[unwanted])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        layout = BIDSLayout(folder, validate=False, indexer=indexer, config=["bids"])
    # It also gives any file that is named like one of the folders.
    return sorted(Path(file) for file in layout.get(return_type="file") if re.search(f"{name}$", file))


def listed(folder, subjects, name):
    return sorted(file.path for file in Root(folder).index(subjects, name))


@pytest.fixture
def awkward(tmp_path):
    root = tmp_path / "a [study]"
    for name in (
        "sub-01/func/sub-01_task-x_run-2_bold.nii.gz",
        "sub-01/func/sub-01_task-x_run-10_bold.nii",
        "sub-01/func/sub-01_task-x_bold.json",
        "sub-01/func/sub-01_task-x_bold.nii.gz.bak",
        "sub-01/func/sub-01_task-x_BOLD.nii.gz",
        "sub-01/func/._sub-01_task-x_bold.nii.gz",
        "sub-01/func/task-x_bold.nii.gz",
        "sub-01/func/old/sub-01_task-x_bold.nii.gz",
        "sub-01/func/sub-01_task-folder_bold.nii/sub-01_task-x_bold.nii",
        "sub-01/anat/sub-01_task-x_bold.nii.gz",
        "sub-01/sub-01_task-x_bold.nii.gz",
        "sub-01/.ses-a/func/sub-01_task-x_bold.nii.gz",
        "sub-01/ses-a b/func/sub-01_ses-a_task-x_hemi-L_bold.func.gii",
        "sub-01/ses-a/ses-b/func/sub-01_task-x_bold.nii.gz",
        "sub-01/ses-c",
        "sub-010/micr/sub-010_task-x_2PE.ome.tif",
        "sub-010/func",
        "sub-a+b/func/sub-02_task-x_bold.dtseries.nii",
        "sub-01_old/func/sub-01_task-x_bold.nii.gz",
        "sub-03.html",
        ".sub-04/func/sub-04_task-x_bold.nii.gz",
        "derivatives/sub-01/func/sub-01_task-x_bold.nii.gz",
        "../elsewhere/func/sub-05_task-x_bold.nii.gz",
    ):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    (root / "sub-05").symlink_to(tmp_path / "elsewhere")
    (root / "sub-06").symlink_to(tmp_path / "nowhere")
    (root / "sub-01/func/sub-01_task-unfetched_bold.nii.gz").symlink_to(tmp_path / "nowhere")
    (root / "sub-01/func/sub-01_task-linkedfolder_bold.nii.gz").symlink_to(tmp_path / "elsewhere")
    return root


@pytest.mark.parametrize("name", [BOLD_FILE, MOVIE_FILE])
@pytest.mark.parametrize("subjects", [[], ["01"], ["05", "a+b", "010", "06", "absent"]])
def test_an_awkward_tree_is_listed_as_by_pybids(awkward, subjects, name):
    ours = listed(awkward, subjects, name)
    assert ours and ours == by_pybids(awkward, subjects, name)


def test_ignored_images_can_be_forced_back_and_come_in_natural_order(awkward):
    files = Root(awkward).index(["01"], BOLD_FILE, ignore=["sub-01"], force=["/_run-/"])
    assert [file.entities["run"] for file in files] == ["2", "10"]


@pytest.mark.slow
def test_the_example_datasets_are_listed_as_by_pybids(shared):
    examples = shared / "bids-examples"
    n_files = 0
    for folder in {subject.parent for subject in examples.rglob("sub-*") if subject.is_dir()}:
        for name in (BOLD_FILE, MOVIE_FILE):
            ours = listed(folder, [], name)
            assert ours == by_pybids(folder, [], name), folder
            n_files += len(ours)
    assert n_files > 100
