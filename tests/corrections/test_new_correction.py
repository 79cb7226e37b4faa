"""A new correction is one file, and needs no change to any other."""

import json
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import Call, Dataset

HOLM = """
from bidslin.corrections import Correction


def adjust(p):
    import numpy as np

    order = np.argsort(p)
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


CORRECTION = Correction(
    name="holm",
    help="FWE, step by step",
    adjust=adjust,
    critical_p=lambda alpha, n_tests, n_surviving: alpha / (n_tests + 1 - max(n_surviving, 1)),
    label="Holm FWE",
    describe=lambda sidecar: f"a step-down p of {sidecar['Alpha']:g} (Doe 1979)",
    references={"Doe 1979": "Stepping down. J Toys 6:65-70."},
)
"""
EXTENT = """
from bidslin.corrections import Correction


def score(test):
    import numpy as np

    from bidslin.stats.inference.clusters import label_clusters
    from bidslin.stats.tails import t_critical

    threshold = t_critical(test.cluster_threshold / 2, test.statistic.dof)

    def extent(t):
        labels = label_clusters(t, np.abs(t) > threshold, test.pairs)
        return np.bincount(labels)[labels] * (labels > 0.0)

    return extent, {"ExtentAtP": test.cluster_threshold}


CORRECTION = Correction(
    name="extent",
    help="FWE of cluster size",
    score=score,
    needs_neighbours=True,
    forms_clusters=True,
    label="extent FWE",
    describe=lambda sidecar: f"the largest cluster at p < {sidecar['ExtentAtP']}",
)
"""
# The records are read on import, so a new process is told of the folder before that.
AS_IF_INSTALLED = """
import importlib.util, sys
import bidslin
spec = importlib.util.find_spec("bidslin.corrections")
spec.submodule_search_locations.append(sys.argv.pop(1))
bidslin.corrections = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(bidslin.corrections)
"""
COMMAND = "from bidslin.cli.main import main; sys.exit(main())"
WORKFLOW = """
from bidslin.workflows import init_inference_wf
workflow = init_inference_wf(correction="holm", out_dir=sys.argv[2])
workflow.inputs.inputnode.z_maps = [sys.argv[1]]
workflow.base_dir = sys.argv[3]
workflow.run()
"""


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Runs Python as if the two files lay in bidslin/corrections, and gives its status and what it said."""
    folder = tmp_path_factory.mktemp("corrections")
    (folder / "holm.py").write_text(HOLM)
    (folder / "extent.py").write_text(EXTENT)

    def run(code, *arguments):
        command = [sys.executable, "-c", AS_IF_INSTALLED + code, *map(str, [folder, *arguments])]
        done = subprocess.run(command, capture_output=True, text=True)
        return done.returncode, " ".join((done.stdout + done.stderr).split())

    return run


@pytest.fixture(scope="module")
def group(tmp_path_factory, python):
    """Calls the command on seven subjects, always with the same output folder."""
    data = Dataset(tmp_path_factory.mktemp("group") / "bids").subjects(7)
    out = data.fit("--contrast", "a=a", level="participant").out
    return lambda *options: Call(out, *python(COMMAND, data.root, out, "group", "--n-cpus", 1, *options))


def holm(z):
    return multipletests(2 * stats.norm.sf(np.abs(z.ravel())), method="holm")[1].reshape(z.shape)


def test_the_help_lists_them_without_importing_numpy(python):
    code = "from bidslin.cli.parser import build_parser; print(build_parser().format_help(), *sys.modules)"
    status, text = python(code)
    assert "{fdr,bonferroni,voxel,cluster,tfce,none,extent,holm}" in text and "holm: FWE, step" in text
    assert status == 0 and "numpy" not in text.split()


@pytest.mark.slow
def test_an_adjustment_reaches_the_maps_sidecar_methods_and_report(group, python, tmp_path):
    done = group("--correction", "holm", "--group-name", "holm").ok()
    node = "dataset_group-holm"
    z, sidecar = done.map("a", "z", node), done.sidecar("a", "pCorrected", node)
    np.testing.assert_allclose(done.map("a", "pCorrected", node), holm(z), rtol=1e-4, atol=1e-30)
    assert sidecar["Correction"] == "holm"
    assert 0 < sidecar["Surviving"] == (holm(z) <= 0.05).sum() == (np.abs(z) >= sidecar["ThresholdZ"]).sum()
    methods = (done.out / "logs/group-holm_methods.txt").read_text()
    assert "thresholded at a step-down p of 0.05 (Doe 1979)." in methods and "Doe 1979. Stepping" in methods
    assert "Holm FWE 0.05" in (done.out / "group-holm.html").read_text()
    model = json.loads((done.out / "model-x_group-holm_smdl.json").read_text())
    assert model["Nodes"][-1]["Model"]["Software"]["bidslin"]["Correction"] == "holm"

    z_map = done.path("*stat-z_statmap.nii.gz", node)
    by_workflow = Call(tmp_path / "out", *python(WORKFLOW, z_map, tmp_path / "out", tmp_path / "work")).ok()
    corrected = nib.load(by_workflow.path("*stat-pCorrected_statmap.nii.gz")).get_fdata()
    np.testing.assert_allclose(corrected, holm(z), rtol=1e-4, atol=1e-30)


@pytest.mark.slow
def test_a_permutation_test_gets_its_options_and_its_words(group):
    options = ("--cluster-threshold", 0.01, "--n-permutations", 128, "--group-name", "extent")
    done = group("--correction", "extent", *options).ok()
    p = done.map("a", "pCorrected", "dataset_group-extent")
    # Of all 2^7 sign flips, only the data and their mirror image have a cluster as large as the active half.
    assert np.median(p[:3]) == 2 / 128 and np.median(p[3:]) == 1
    assert done.sidecar("a", "pCorrected", "dataset_group-extent")["ExtentAtP"] == 0.01
    assert (
        "from the largest cluster at p < 0.01 of" in (done.out / "logs/group-extent_methods.txt").read_text()
    )
    assert "extent FWE 0.05" in (done.out / "group-extent.html").read_text()
    refused = group("--correction", "holm", "--n-permutations", 10)
    assert refused.status == 2 and "only --correction voxel, cluster, tfce and extent permute" in refused.text
