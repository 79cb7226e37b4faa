"""What a group's report says of its clusters, its subjects' weights and its degrees of freedom."""

import json
import re

import numpy as np
import pytest
from support import MNI, SHAPE, call, write_image, write_json

from bidslin.derivatives.records import Record, read_records
from bidslin.report.group import group_section
from bidslin.report.influence import advice_on


def group(folder, *options, shift=0.0):
    """Eight subjects' maps with an effect in a third of the image, to which sub-03 adds `shift`."""
    rng, maps = np.random.default_rng(0), folder / "maps"
    for root in (folder / "bids", maps):
        write_json(root / "dataset_description.json", {"Name": "test", "BIDSVersion": "1.10.0"})
    for subject in range(1, 9):
        effect = rng.standard_normal(SHAPE)
        effect[:2] += 3 + shift * (subject == 3)
        for stat, values in (("effect", effect), ("variance", np.full(SHAPE, 0.5))):
            stem = f"sub-0{subject}/sub-0{subject}_task-x_space-{MNI}_contrast-a_stat-{stat}_statmap"
            write_image(maps / f"{stem}.nii.gz", values)
            write_json(maps / f"{stem}.json", {"DegreesOfFreedom": 100})
    done = call(folder / "bids", folder / "out", "group", "--from-maps", maps, "--report", *options).ok()
    return done, (done.out / "group.html").read_text()


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return group(tmp_path_factory.mktemp("clean"))


def test_clean_clusters_show_their_bound_and_influence_without_advice(clean):
    done, page = clean
    first = done.table("*clusters.tsv").iloc[0]
    assert first.min_active > 0 and f"≥ {int(100 * first.min_active_share)} %" in page
    assert re.search(rf"{first.influential_subject} \([+−]\d %\)", page)
    assert "--robust" not in page


def test_a_cluster_that_rests_on_an_outlier_calls_for_a_robust_fit(tmp_path):
    done, page = group(tmp_path, shift=8)
    assert "sways the effect: sub-03 in cluster 1" in page and "consider --robust" in page
    # The mean of 4 falls to 3 without that subject.
    assert done.table("*clusters.tsv").influence[0] == pytest.approx(1 / 4, abs=0.02)


def test_advice_takes_both_influence_and_distance():
    def advice(influence, p, permutes=False):
        row = {"cluster": 1.0, "influential subject": "sub-1", "influence": influence, "outlier p": p}
        return advice_on([row], permutes)

    assert not any([advice(0.5, 0.3), advice(0.02, 1e-9), advice("n/a", "n/a"), advice_on([{}], False)])
    assert "--robust" in advice(-0.5, 1e-4) and "does not permute" in advice(0.5, 1e-4, permutes=True)


def test_z_leads_where_the_degrees_of_freedom_exceed_the_subjects(clean):
    done, page = clean
    dof = done.sidecar("a", node="dataset")["DegreesOfFreedom"]
    assert dof > 8 and "z, from a t test, two-sided. Quote z" in page and "z, from t<" in page
    assert page.count(f"t({round(dof, 1):g})") == 1
    assert "exceed the 8 subjects because each voxel" in page


@pytest.mark.parametrize(
    ("method", "words"), [("ols", "t test, t(7), two-sided."), ("fixed", "because fixed effects count")]
)
def test_other_methods_have_their_own_words(tmp_path, method, words):
    page = group(tmp_path, "--group-effects", method)[1]
    assert words in page and ("Quote z" in page) == (method == "fixed")


def test_a_robust_fit_shows_its_weights_instead_of_the_advice(clean):
    (fit,) = [each for each in read_records(clean[0].out, "group") if "Inputs" in each["Facts"]]

    def blocks(table):
        content = json.loads(json.dumps(fit.content))
        content["Outputs"][""]["TableTexts"] = {"inputs": table}
        found = group_section(Record(fit.out_dir, content), True).blocks
        return " ".join(getattr(block, "text", "") + getattr(block, "caption", "") for block in found)

    rows = ["input\tresidual_size\tstands_out", "sub-01\t1\tfalse", "sub-02\t5\ttrue", "sub-03\t1\tfalse"]
    assert "--robust" not in blocks("\n".join(rows).replace("\t5", "\t2"))
    assert "consider --robust" in blocks("\n".join(rows))
    text = blocks("\n".join(f"{row}\t{weight}" for row, weight in zip(rows, ("weight", 0.98, 0.07, 1))))
    assert "Below 0.5: sub-02 (0.07)." in text and "consider --robust" not in text
