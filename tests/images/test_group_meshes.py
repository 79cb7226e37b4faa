"""A group's mesh is no single subject's."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import assert_close
from surface_support import FULL, flat_mesh, surface_study

from bidslin.derivatives.records import read_records
from bidslin.images.mesh import bundled_fsaverage5
from bidslin.images.surface import Surface
from bidslin.scopes import GROUP


def move(path):
    image = nib.load(path)
    turned = Rotation.from_euler("x", 30, degrees=True).apply(image.darrays[0].data.astype(float))
    image.darrays[0].data = (turned + np.array([0, 25, -30])).astype(np.float32)
    image.to_filename(path)


def surfaces(folder, names, moved=True):
    paths = [flat_mesh(folder / f"{name}_midthickness.surf.gii", (5, 5)) for name in names]
    if moved:
        move(paths[0])
    return [Surface({"L": 25}).with_meshes({"L": (path,)}) for path in paths]


def test_head_position_changes_no_distance_and_peaks_keep_only_their_vertex(tmp_path):
    subjects = surfaces(tmp_path, [f"sub-{number}" for number in range(45)])
    group = subjects[0].joined(subjects)
    assert_close(group.edges()[1], subjects[1].edges()[1])
    place = group.locate(np.array([7]))
    assert place["vertex"] == [7] and np.isnan(place["x"]).all()
    assert len(group.meshes["L"]) == 20
    assert group.joined([group]).has_mean_mesh


def test_copies_of_a_template_and_one_subjects_sessions_keep_their_coordinates(tmp_path):
    copies = surfaces(tmp_path, ["sub-1", "sub-2"], moved=False)
    sessions = surfaces(tmp_path, ["sub-3_ses-1", "sub-3_ses-2"])
    for inputs in (copies, sessions):
        assert inputs[0].joined(inputs) is inputs[0]
    assert copies[0].joined([Surface({"L": 25})]).has_mean_mesh


def test_fsaverage5_gets_the_template(tmp_path):
    template, subjects = bundled_fsaverage5(), []
    for number, source in enumerate(template["L"]):
        path = tmp_path / f"sub-{number}_hemi-L_space-fsaverage5_midthickness.surf.gii"
        nib.load(source).to_filename(path)
        subjects.append(Surface({"L": FULL}).with_meshes({"L": (path,)}))
    group = subjects[0].joined(subjects)
    assert group.meshes == template and np.isfinite(group.locate(np.array([7]))["x"]).all()


@pytest.mark.slow
def test_tables_and_the_report_give_no_subjects_coordinates(tmp_path):
    data = surface_study(tmp_path / "bids")
    for path in data.derived.glob("sub-01/anat/*.surf.gii"):
        move(path)
    done = data.fit("--space", "fsLR", "--contrast", "a=a", "--report", level="group")
    peaks = done.table("*contrast-a_*clusters.tsv", "dataset")
    assert peaks.vertex[0] < 100 and np.isnan(peaks.x[0])
    record = next(record for record in read_records(done.out, GROUP) if record["Facts"].get("Meshes"))
    reopened = record.geometry()
    assert reopened.has_mean_mesh and np.isnan(reopened.locate(np.array([7]))["x"]).all()
    page = "".join(path.read_text() for path in done.out.glob("*group*.html"))
    assert "CortexLeft vertex" in page and "nan, nan" not in page
