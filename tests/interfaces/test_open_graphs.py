"""Each public interface works alone on ordinary files, and a pipeline can put its own steps between."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from support import SHAPE, Call, assert_close, call, course, events, write_image, write_table

from bidslin import workflows
from bidslin.cli.simulate import main as simulate
from bidslin.errors import InputError
from bidslin.interfaces import (
    CombineEffects,
    ComputeContrasts,
    CorrectMaps,
    FitRuns,
    GroupDesign,
    RunDesign,
    WriteDerivatives,
)

VOXEL = (1, 2, 3)


def values(path):
    return nib.load(path).get_fdata()


def percent_series(files):
    return 100 * files.values[VOXEL].astype(float) / files.values[VOXEL].mean()


def outputs(workflow, folder, node, **inputs):
    workflow.base_dir = str(folder)
    workflow.inputs.inputnode.trait_set(**inputs)
    return next(each for each in workflow.run().nodes if each.name == node).result.outputs


@pytest.fixture
def planned(one, run):
    files = one.runs[0]
    inputs = {"bold_file": files.bold, "events_file": files.events, "mask_file": files.mask}
    return run(RunDesign(**inputs, repetition_time=2, contrasts={"d": "a - b"}, noise_model="ols"))


def test_a_design_of_ones_own_goes_between_the_design_and_the_fit(one, planned, run, tmp_path):
    table = pd.read_csv(planned.design_file, sep="\t")
    table["breathing"] = np.sin(np.arange(80) / 1.3)
    fit = run(FitRuns(in_file=planned.out_file, design_file=write_table(tmp_path / "own.tsv", table)))
    found = run(ComputeContrasts(in_file=fit.out_file))
    expected = sm.OLS(percent_series(one.runs[0]), table.values).fit().t_test(np.eye(6)[0] - np.eye(6)[1])
    assert (fit.contrasts, fit.dof, values(fit.mask_files[0]).sum()) == (["d"], [74], np.prod(SHAPE))
    assert values(fit.effect_maps[0])[VOXEL] == pytest.approx(expected.effect.item(), rel=1e-4)
    assert values(found.t_maps[0])[VOXEL] == pytest.approx(expected.tvalue.item(), rel=1e-4)
    assert found.psc_maps and "breathing" in pd.read_csv(found.design_files[0], sep="\t")


def test_a_regressor_of_ones_own_has_no_percent_change(planned, run, tmp_path):
    table = pd.read_csv(planned.design_file, sep="\t")
    table["trial_type.a"] *= 2
    fit = run(FitRuns(in_file=planned.out_file, design_file=write_table(tmp_path / "own.tsv", table)))
    found = run(ComputeContrasts(in_file=fit.out_file))
    assert found.z_maps and not found.psc_maps


def test_the_fit_and_the_contrasts_each_work_alone(one, run, tmp_path):
    table = pd.DataFrame({"task": course(events()[::2], 2.0 * np.arange(80)), "constant": 1.0})
    design = write_table(tmp_path / "design.tsv", table)
    inputs = {"bold_file": one.runs[0].bold, "repetition_time": 2, "noise_model": "ols"}
    fit = run(FitRuns(**inputs, design_file=design, contrasts={"on": "task"}))
    found = run(ComputeContrasts(effect_maps=fit.effect_maps, variance_maps=fit.variance_maps))
    expected = sm.OLS(percent_series(one.runs[0]), table).fit()
    assert values(found.z_maps[0])[VOXEL] == pytest.approx(
        stats.norm.isf(expected.pvalues["task"] / 2), rel=1e-4
    )
    run(WriteDerivatives(in_file=found.out_file, out_dir=str(tmp_path / "kept")))
    assert (Call(tmp_path / "kept", 0, "").map("on", "z", "maps") == values(found.z_maps[0])).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table[:70], "has 70 rows, and the fit needs 80"),
        (lambda table: table.drop(columns="trial_type.b"), "has no column 'trial_type.b'"),
        (lambda table: table.drop(columns="intercept"), "has no constant column"),
        (lambda table: table.assign(copy=table["trial_type.a"]), "cannot be estimated"),
        (lambda table: table.assign(gap=[np.nan, *range(79)]), "has a missing value"),
    ],
)
def test_a_wrong_design_is_refused(planned, run, tmp_path, change, message):
    design = write_table(tmp_path / "own.tsv", change(pd.read_csv(planned.design_file, sep="\t")))
    with pytest.raises(InputError, match=message):
        run(FitRuns(in_file=planned.out_file, design_file=design))


def test_a_step_can_change_the_estimates_before_the_contrasts(planned, run, tmp_path):
    fit = run(FitRuns(in_file=planned.out_file))
    larger = write_image(tmp_path / "larger.nii.gz", 4 * values(fit.variance_maps[0]))
    plain = run(ComputeContrasts(in_file=fit.out_file))
    changed = run(ComputeContrasts(in_file=fit.out_file, effect_maps=fit.effect_maps, variance_maps=[larger]))
    for found in (plain, changed):
        run(WriteDerivatives(in_file=found.out_file, out_dir=str(tmp_path / "kept")))
    assert_close(Call(tmp_path / "kept", 0, "").map("d", "t"), values(plain.t_maps[0]) / 2, 1e-6)


@pytest.fixture
def subjects(tmp_path):
    """Nine subjects' maps as SPM names them, NaN outside the brain, with an effect where x < 3."""
    effects = np.random.default_rng(0).standard_normal((9, *SHAPE))
    effects[:, :3] += 3
    effects[:, :, :, 0] = np.nan
    return effects, [
        str(write_image(tmp_path / f"s{n}" / "con_0001.nii", each)) for n, each in enumerate(effects)
    ]


def test_effects_are_combined_alone_or_after_a_group_design(subjects, run, tmp_path):
    effects, files = subjects
    maps = {"effect_maps": files, "variance_maps": [write_image(tmp_path / "v.nii", np.ones(SHAPE))] * 9}
    table = pd.DataFrame({"mean": 1.0, "score": np.arange(9.0) ** 2})
    own = {"design_file": write_table(tmp_path / "design.tsv", table), "contrasts": {"slope": "score"}}
    planned = run(GroupDesign(**maps, effects="ols"))
    assert pd.read_csv(planned.design_files[0], sep="\t").shape == (9, 1)
    expected = sm.OLS(effects[:, 1, 2, 3], table).fit()
    for interface in (
        CombineEffects(**maps, **own, effects="ols"),
        CombineEffects(in_file=planned.out_file, **own),
    ):
        fit = run(interface)
        found = values(fit.effect_maps[0])[VOXEL], values(fit.variance_maps[0])[VOXEL]
        assert found == pytest.approx((expected.params["score"], expected.bse["score"] ** 2), rel=1e-4)


@pytest.mark.parametrize("two_sided", [True, False])
def test_inference_alone_on_another_packages_z_map(tmp_path, two_sided):
    z = np.random.default_rng(0).standard_normal(SHAPE)
    z[:2] += 4
    z[5] = 0
    workflow = workflows.init_inference_wf(alpha=0.01, two_sided=two_sided, out_dir=tmp_path / "kept")
    found = outputs(workflow, tmp_path, "correct", z_maps=[write_image(tmp_path / "zstat1.nii.gz", z)])
    p = 2 * stats.norm.sf(np.abs(z[:5])) if two_sided else stats.norm.sf(z[:5])
    expected = stats.false_discovery_control(p.ravel()).reshape(p.shape)
    np.testing.assert_allclose(values(found.corrected_p_maps[0])[:5], expected, rtol=1e-4)
    assert ((values(found.thresholded_maps[0])[:5] != 0) == (expected <= 0.01)).all()
    assert pd.read_csv(found.cluster_tables[0], sep="\t")["size"].sum() == (expected <= 0.01).sum()


def test_permutation_alone_on_another_packages_effects(subjects, run):
    effects, files = subjects
    found = run(CorrectMaps(effect_maps=files, correction="voxel"))
    inside = effects[..., 1:].reshape(9, -1)
    flips = 1 - 2 * ((np.arange(512)[:, None] >> np.arange(9)) & 1)
    t = np.abs(stats.ttest_1samp(flips[..., None] * inside, 0, axis=1).statistic)
    expected = (t.max(axis=1)[:, None] >= t[0] - 1e-6).mean(axis=0)
    np.testing.assert_allclose(values(found.corrected_p_maps[0])[..., 1:].ravel(), expected, atol=1e-6)


def test_inputs_that_cannot_go_together_are_refused(subjects, planned, run):
    _, files = subjects
    for interface, message in (
        (CorrectMaps(z_maps=files[:1], correction="tfce"), "permutes subjects"),
        (CorrectMaps(z_maps=files[:2]), "under one name"),
        (CorrectMaps(effect_maps=files, seed=1), "no effect"),
        (FitRuns(in_file=planned.out_file, smoothing=4), "cannot go with in_file"),
        (FitRuns(bold_file=files[0]), "must be given"),
        (ComputeContrasts(effect_maps=files[:1], variance_maps=files[:1]), "Give `dof`"),
    ):
        with pytest.raises(InputError, match=message):
            run(interface)
    with pytest.raises(InputError, match="Did you mean 'cycle_period'"):
        workflows.init_adaptation_wf(cycle_periods=60)


ANALYSES = {
    "adaptation": (["--scenario", "adaptation"], {"cycles": (1, 2), "smoothing": 20}, "z"),
    "betaseries": (["--volumes", 60], {"betaseries_method": "lsa"}, "effect"),
    "linearity": (
        ["--scenario", "linearity", "--noise", 0.2],
        {"localizer_task": "localizer", "n_null": 2000},
        "dice",
    ),
    "calcium": (["--scenario", "calcium", "--volumes", 80], {"min_planes": 3}, "regions"),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_each_analysis_workflow_equals_the_command_line(tmp_path, name):
    simulated, options, stat = ANALYSES[name]
    bids, size = tmp_path / "bids", [] if name == "calcium" else ["--runs", 1, "--shape", 6, 6, 6]
    assert simulate([bids, "--subjects", 1, *simulated, *size]) == 0
    flags = [word for key, value in options.items() for word in (f"--{key}", *np.atleast_1d(value))]
    expected = call(bids, tmp_path / "out", "participant", "--analysis", name, *flags).ok()
    images = sorted([*bids.rglob("*preproc_bold.nii.gz"), *bids.rglob("*.ome.tif")])
    sidecar = pd.read_json(str(images[0]).split(".")[0] + ".json", typ="series").to_dict()
    inputs = {"bold_files": images, "events_files": sorted(bids.rglob("*_events.tsv")), "metadata": sidecar}
    if name != "calcium":
        inputs |= {
            "confounds_files": sorted(bids.rglob("*_timeseries.tsv")),
            "mask_file": next(bids.rglob("*brain_mask.nii.gz")),
        }
    workflow = getattr(workflows, f"init_{name}_wf")(**options, out_dir=tmp_path / "maps")
    found = outputs(workflow, tmp_path, "select", repetition_time=sidecar["RepetitionTime"], **inputs)
    ours = Call(tmp_path / "maps", 0, "").maps()
    assert ours and ours.items() <= expected.maps().items()
    assert stat in found.maps | found.tables
