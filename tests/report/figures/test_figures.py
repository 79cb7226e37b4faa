"""What the brain figures show, the figures as files, and the links between reports."""

import json
import re

import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from support import SHAPE, call, higher_node, run_node, write_image, write_table

from bidslin.derivatives.records import read_records, save_record
from bidslin.images.volume import Volume
from bidslin.report.figures.anatomy import Anatomy
from bidslin.report.figures.overlay import ZMap
from bidslin.report.figures.volumes import Slicer


def linked(page):
    """The files that a report links to, which must all exist."""
    names = {
        name for name in re.findall(r'href="([^"#]+)"', page.read_text()) if not name.startswith("data:")
    }
    assert [name for name in names if not (page.parent / name).exists()] == []
    return names


def figures(out):
    return {path.relative_to(out).as_posix(): path.read_bytes() for path in out.glob("figures/*/*")}


def colourfulness(image):
    return np.ptp(np.asarray(image.convert("RGB")), axis=2)


@pytest.mark.parametrize("flip", [1, -1])
def test_a_voxel_is_drawn_over_its_own_anatomy_with_left_on_the_left(flip):
    affine = np.diag([2.0 * flip, 2, 2, 1])
    affine[:3, 3] = -19 * flip, -19, 0
    grid = Volume((20, 20, 1), affine)
    fine = Volume((40, 40, 1), nib.affines.from_matvec(np.diag([1.0, 1, 2]), [-19.5, -19.5, 0]))

    def near(geometry, mm):
        return np.abs(geometry.coordinates(np.arange(geometry.size)).T - [-11, 11, 0]).max(axis=1) < mm

    anatomy = Anatomy.from_image(fine, np.where(near(fine, 4), 1.0, 100.0), "")
    z_map = ZMap(np.where(near(grid, 1), 9.0, np.nan), near(grid, 1), False)
    (row,) = Slicer(grid, anatomy, z_map.overlay("", z_map.z, z_map.scale)).mosaic(1, 7)
    image = row.tiles[0].image
    for pixels in (colourfulness(image) > 100, np.asarray(image)[..., 0] < 60):
        assert np.argwhere(pixels).mean(axis=0) / image.height == pytest.approx([9 / 40, 9 / 40], abs=0.01)


def test_noise_is_faint_and_an_f_test_has_one_side():
    z = np.array([-4.0, 1, 2, 3.9])
    null = ZMap(z, np.zeros(4, bool), False)
    opacity = null.overlay("", z, null.scale).opacity
    assert (null.scale.low, null.scale.high) == (-6, 6)
    assert opacity[1] < opacity[2] < opacity[3] < opacity[0] < 0.3
    joint = ZMap(z, z > 3, True)
    assert joint.scale.low == 0 and joint.peak == 3
    assert joint.overlay("", z, joint.scale).opacity[[0, 3]].tolist() == [0, 1]


def test_figures_follow_their_report_and_spare_the_users_files(one):
    done = one.fit("--report", level="participant")
    out, page = done.out, done.out / "sub-01.html"
    first = figures(out)
    assert set(first) == {name for name in linked(page) if name.startswith("figures/")}
    peak = out / "figures/sub-01/sub-01_a-subject-task-x_peak.png"
    with Image.open(peak) as image:
        assert image.width > 1200 and round(image.info["dpi"][0]) == 200 and colourfulness(image).max() > 200
    assert "figures" in (out / ".bidsignore").read_text().split()

    text = page.read_text()
    z = done.map("a", "z", "subject")
    layers = json.loads(re.search(r'id="viewer-data">(.*?)</script>', text)[1])["layers"]
    (scale,) = [layer["scale"] for layer in layers if layer["title"].startswith("a (")]
    assert scale["high"] == -scale["low"] == pytest.approx(np.abs(z).max())
    assert "% change is the peak response to one isolated event of 6 s" in text
    assert re.search(r"F test, F\(2, [≤ \d.]+\)", text) and "which amounts to |z| ≥" in text

    one.fit("-s", 4, level="participant", out=out)
    (archive,) = out.glob("logs/superseded/*")
    assert figures(out) == {} and figures(archive) == first
    one.fit(level="participant", out=out)
    assert figures(out) == first and page.read_text() == text

    peak.unlink()
    one.fit("--report", level="participant", out=out)
    assert figures(out) == first

    peak.with_name("copy.png").write_bytes(peak.read_bytes())
    peak.write_bytes(b"edited")
    one.fit("--report", "--contrast", "a=a", level="participant", out=out)
    now = {name for name in linked(page) if name.startswith("figures/")}
    assert peak.read_bytes() == b"edited" and any("peak_desc-bidslin1" in name for name in now)
    assert set(figures(out)) - now == {f"figures/sub-01/{name}" for name in ("copy.png", peak.name)}


def test_links_stay_right_whatever_the_order_of_jobs(data):
    out = data.subjects(3).fit("--contrast", "a=a", level="group").out

    def reports_from(scope):
        return {
            name.removesuffix(".html") for name in linked(out / f"{scope}.html") if name.endswith(".html")
        }

    call(data.root, out, "participant", "--reports-only", "--participant-label", "01").ok()
    assert reports_from("sub-01") == set()
    call(data.root, out, "group", "--reports-only", "--participant-label", "01").ok()
    assert reports_from("sub-01") == {"group"} and reports_from("group") == {"sub-01"}
    call(data.root, out, "participant", "--reports-only", "--participant-label", "02").ok()
    assert reports_from("group") == {"sub-01", "sub-02"}
    data.fit("--contrast", "a=a", "-s", 4, "--participant-label", "02", level="participant", out=out)
    assert reports_from("sub-01") == set()


def test_t1w_space_is_drawn_on_the_subjects_anatomy_while_it_is_there(data):
    anat = data.add(space="T1w").bold.parents[1] / "anat"
    t1w = write_image(anat / "sub-01_desc-preproc_T1w.nii.gz", np.ones(SHAPE))
    write_image(anat / "sub-01_space-MNI152NLin6Asym_desc-preproc_T1w.nii.gz", np.ones(SHAPE))
    out = data.fit("--report", "--contrast", "a=a", "--space", "T1w", level="participant").out
    assert "s T1w image; left" in (out / "sub-01.html").read_text()
    t1w.write_bytes(b"damaged")
    call(data.root, out, "participant", "--reports-only").ok()
    assert "Drawn on the mean image" in (out / "sub-01.html").read_text()


@pytest.mark.parametrize(("runs", "drawn"), [(2, 2), (5, 0)])
def test_single_runs_do_not_swamp_the_subject(data, runs, drawn):
    columns = ["trial_type.a", "trial_type.b"]
    contrasts = [
        {"Name": name, "ConditionList": columns, "Weights": weights, "Test": "t"}
        for name, weights in (("a", [1, 0]), ("b", [0, 1]))
    ]
    first = run_node(*columns, Contrasts=contrasts)
    second = higher_node("Subject", ["subject", "contrast"])
    edge = {"Source": first["Name"], "Destination": second["Name"], "Filter": {"contrast": ["a"]}}
    model = data.subjects(1, runs=runs).model(first, second, Edges=[edge])
    out = data.fit("--report", "--model", model, level="participant").out
    assert len(list(out.glob("figures/sub-01/sub-01_b-*_z.png"))) == drawn
    main, of_runs = (out / "sub-01.html").read_text().split("Contrasts in single runs")
    assert main.count('<a href="#contrast-') == 1 and of_runs.split("</table>")[0].count("<td>b</td>") == runs


def test_tail_search_mask_maxima_and_means_are_shown(one):
    out = one.fit("--contrast", "a=a", level="participant").out
    (record,) = [record for record in read_records(out, "sub-01") if record["Kind"] == "inference"]
    output = record["Outputs"]["a"]
    output["Metadata"] |= {
        "Tail": "negative",
        "ThresholdZ": 3.1,
        "MinClusterSize": 5,
        "SearchMask": "a sphere",
    }
    output["Tables"] |= {"maxima": "maxima.tsv", "means": "means.tsv"}
    save_record(record)
    maximum = {"cluster": 1, "x": 70, "y": 71, "z": 72, "peak_z": 4.2, "psc": 0.77, "label": "Insula"}
    write_table(out / "maxima.tsv", {key: [value] for key, value in maximum.items()})
    write_table(out / "means.tsv", {"input": ["007"], "effect": [3.0], "psc": [0.123]})
    call(one.root, out, "participant", "--reports-only").ok()
    text = (out / "sub-01.html").read_text()
    for expected in ("negative effects only", "z ≤ −3.10", "cluster size of 5", "Search mask: a sphere"):
        assert expected in text
    for cell in ("70, 71, 72", "Insula", "0.77", "007", "0.123"):
        assert f"<td>{cell}</td>" in text
