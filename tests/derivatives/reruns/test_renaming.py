"""No sidecar or methods text outlives the names in it."""

import numpy as np
from support import SHAPE, write_image, write_json, write_table

QUICK = ("--contrast", "d=a - b", "--noise-model", "ols")


def test_a_renamed_reference_level_renews_the_group_alone(data):
    data.subjects(4)
    options = (*QUICK, "--group-formula", "1 + group", "--group-contrast", "p=patient")
    out, stamps = data.root.with_name("out"), []
    # The third call finds the first one's results set aside, and the second's in their place.
    for reference in ("control", "healthy", "control"):
        groups = [reference, reference, "patient", "patient"]
        labels = [f"sub-0{number}" for number in range(1, 5)]
        write_table(data.root / "participants.tsv", {"participant_id": labels, "group": groups})
        done = data.fit(*options, level="group", out=out)
        for stat in ("z", "zThresholded", "pCorrected"):
            assert f"minus {reference}" in done.sidecar("dP", stat, "dataset")["Description"]
        assert f"was group {reference}." in (out / "logs" / "group_methods.txt").read_text()
        stamps.append(
            {path: stamp for path, stamp in done.stamps().items() if "node-dataset" not in path.parts}
        )
    assert "has been renamed" in done.text
    assert stamps[0] == stamps[1] == stamps[2]
    assert "0 of" in data.fit(*options, level="group", out=out).text


def test_a_renamed_search_mask_renews_the_inference(one):
    out = one.root.with_name("out")
    for name in ("left.nii.gz", "fusiform.nii.gz"):
        mask = write_image(one.root / name, np.ones(SHAPE))
        done = one.fit(*QUICK, "--search-mask", mask, level="participant", out=out)
        assert done.sidecar("d", "zThresholded", "subject")["SearchMask"] == f"the mask {name}"
    assert "1 of 3 results" in done.text


def test_a_corrected_version_of_fmriprep_reaches_the_report_without_a_refit(one):
    out = one.root.with_name("out")
    for version in ("23.1.0", "23.2.1"):
        description = {"GeneratedBy": [{"Name": "fMRIPrep", "Version": version}]}
        write_json(one.derived / "dataset_description.json", description)
        done = one.fit(*QUICK, "--report", out=out)
        assert f"fMRIPrep {version}" in (out / "sub-01.html").read_text()
    assert "0 of" in done.text
