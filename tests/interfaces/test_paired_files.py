"""The public interfaces pair files by their names, lose nothing on the way, and say what they doubt."""

import logging
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nipype import Node
from scipy import stats
from support import SHAPE, assert_close, events, write_image, write_json, write_table

from bidslin import workflows
from bidslin.errors import InputError
from bidslin.interfaces import (
    CombineEffects,
    ComputeContrasts,
    CorrectMaps,
    FitRuns,
    GroupDesign,
    RunDesign,
    SelectMaps,
    WriteDerivatives,
)

EFFECTS = 1 + np.random.default_rng(0).standard_normal((12, *SHAPE))
SUBJECTS = [f"sub-{number}_contrast-a" for number in range(12)]
VISITS = [f"sub-{number % 6}_ses-{1 + number // 6}_contrast-a" for number in range(12)]


@pytest.fixture
def maps(tmp_path):
    """Writes effects with a variance of 1 under these names, and gives them as inputs."""

    def written(names, effects=EFFECTS):
        found = {"effect_maps": [], "variance_maps": []}
        for name, effect in zip(names, effects):
            for stat, image in (("effect", effect), ("variance", np.ones(SHAPE))):
                path = write_image(tmp_path / f"{name}_stat-{stat}_statmap.nii.gz", image)
                found[f"{stat}_maps"].append(str(path))
        return found

    return written


@pytest.fixture
def design(data, run):
    # Uneven onsets, so that an FIR can be estimated.
    files = data.add(table=events(onsets=[4, 14, 30, 38, 60, 74, 82, 104, 116, 134]))

    def planned(**options):
        inputs = {"bold_file": files.bold, "events_file": files.events, "mask_file": files.mask}
        return run(RunDesign(**inputs | options, repetition_time=2, noise_model="ols"))

    return planned


def values(path):
    return nib.load(path).get_fdata()


def estimates(fit):
    return {"effect_maps": fit.effect_maps, "variance_maps": fit.variance_maps}


def outputs(workflow, folder, node="select", **inputs):
    workflow.base_dir = str(folder)
    workflow.inputs.inputnode.trait_set(**inputs)
    return next(each for each in workflow.run().nodes if each.name == node).result.outputs


def test_contrasts_with_one_file_label_are_refused(design, maps, run):
    with pytest.raises(InputError, match="both be written as contrast-aB"):
        design(contrasts={"a>b": "a - b", "a<b": "b - a"})
    group = {"contrasts": {"m+": "intercept", "m-": "-intercept"}, **maps(SUBJECTS)}
    for interface in (
        FitRuns(in_file=design().out_file, contrasts={"a>b": "a - b", "a<b": "b - a"}),
        CombineEffects(**group),
        CorrectMaps(**group),
    ):
        with pytest.raises(InputError, match="both be written as"):
            run(interface)


@pytest.mark.parametrize("names", [["s0/x", "s1/x"], ["contrast-a_desc-p", "contrast-a_desc-q"]])
def test_inputs_with_equal_names_keep_their_own_maps(maps, run, names):
    found = run(ComputeContrasts(**maps(names), dof=[20, 20]))
    written = run(WriteDerivatives(in_file=found.out_file))
    for listed in (found, run(SelectMaps(out_dir=written.out_dir, records=written.records))):
        assert_close([values(path) for path in listed.t_maps], EFFECTS[:2])


def test_degrees_of_freedom_by_voxel_go_with_the_ordinary_files(maps, run):
    effects = EFFECTS.copy()
    effects[6:, :2] = np.nan
    fit = run(CombineEffects(**maps(SUBJECTS, effects), effects="ols"))
    expected = stats.norm.isf(stats.t.sf(stats.ttest_1samp(effects[:6, :2], 0).statistic, 5))
    finished = run(ComputeContrasts(in_file=fit.out_file))
    for inputs in (
        estimates(fit),
        estimates(finished) | {"dof": finished.dof},
        estimates(fit) | {"in_file": fit.out_file, "dof": fit.dof},
        estimates(fit) | {"in_file": finished.out_file},
    ):
        assert_close(values(run(ComputeContrasts(**inputs)).z_maps[0])[:2], expected)
    assert "dof" not in run(ComputeContrasts(**estimates(fit), dof=[50])).maps
    higher = run(CombineEffects(**estimates(fit), dof=fit.dof, effects="fixed"))
    assert_close(values(higher.maps["dof"][0])[[0, 5], 0, 0], [5, 11])


def test_no_significance_without_an_estimate_of_the_error(maps, run, tmp_path):
    files = maps(SUBJECTS[:2])
    own = {
        "design_file": write_table(tmp_path / "d.tsv", {"a": [1, 0], "b": [0, 1]}),
        "contrasts": {"d": "a - b"},
    }
    for inputs in ({"effect_maps": files["effect_maps"][0]}, {"effect_maps": files["effect_maps"], **own}):
        with pytest.raises(InputError, match="no degrees of freedom"):
            run(CorrectMaps(**inputs))
    assert "nothing of a population" in str(run(CorrectMaps(**files, **own)).notes)


def test_replacing_maps_are_matched_by_contrast(design, maps, run):
    fit = run(FitRuns(in_file=design(contrasts={"z": "a - b", "a": "a"}).out_file))
    backwards = {name: files[::-1] for name, files in estimates(fit).items()}
    plain, found = (run(ComputeContrasts(in_file=fit.out_file, **given)) for given in ({}, backwards))
    assert_close([values(path) for path in found.z_maps], [values(path) for path in plain.z_maps])
    for names, message in (
        (["contrast-a", "contrast-y"], "contrast-y"),
        (["sub-02_x", "sub-02_y"], "sub-02"),
    ):
        with pytest.raises(InputError, match=f"is of {message}"):
            run(ComputeContrasts(in_file=fit.out_file, **maps(names)))


@pytest.mark.parametrize("interface", [GroupDesign, CombineEffects, ComputeContrasts, CorrectMaps])
def test_lists_that_contradict_their_names_are_refused(maps, run, tmp_path, interface):
    effects, variances = maps(SUBJECTS[:3]).values()
    signed = str(write_image(tmp_path / "signed.nii", EFFECTS[0] - 1))
    right = {"effect_maps": effects, "variance_maps": variances, "dof": [20] * 3}
    for wrong, message in (
        ({"variance_maps": variances[::-1]}, "is of sub-2, but goes with"),
        ({"variance_maps": effects}, "named as a map of effect"),
        ({"effect_maps": variances}, "named as a map of variance"),
        ({"variance_maps": [signed] * 3}, "is no variance"),
        ({"effect_maps": effects[:1] * 3, "variance_maps": variances[:1] * 3}, "twice"),
        ({"dof": [-3] * 3}, "above 0"),
        ({"dof": [0] * 3}, "above 0"),
    ):
        with pytest.raises(InputError, match=message):
            run(interface(**right | wrong))


def test_subjects_are_checked_against_the_names(maps, run):
    files = maps(SUBJECTS[:3])
    assert "different subjects" in str(run(GroupDesign(**files, level="subject", effects="fixed")).notes)
    with pytest.raises(InputError, match="another order"):
        run(GroupDesign(**files, subjects=["2", "1", "0"]))
    with pytest.raises(InputError, match="has maps of subjects"):
        run(GroupDesign(**{name: [paths] for name, paths in files.items()}))


def test_warnings_reach_the_pipeline(maps, run, tmp_path, caplog, monkeypatch):
    # A call of the command earlier in this process has silenced Nipype.
    caplog.set_level("WARNING", "nipype.interface")
    monkeypatch.setattr(logging.getLogger("nipype.interface"), "handlers", [caplog.handler])
    few = maps(SUBJECTS[:4])
    workflow = workflows.init_inference_wf(correction="voxel")
    found = outputs(workflow, tmp_path, "correct", effect_maps=few["effect_maps"])
    assert "no p can reach" in str(found.notes) and "no p can reach" in caplog.text
    assert "assumed" not in str(found.notes) and "agree far better" not in str(found.notes)
    assert "treats as independent" in str(run(CorrectMaps(**maps(VISITS))).notes)
    ringing = np.ones(SHAPE)
    ringing[0, 0, 0] = -0.01
    few["variance_maps"][0] = write_image(tmp_path / "resampled.nii", ringing)
    notes = str(run(CombineEffects(**few)).notes)
    assert "1 negative variance" in notes and "lack some inputs" in notes


def test_a_fit_can_go_straight_to_the_sink(design, run, tmp_path, monkeypatch):
    fit = run(FitRuns(in_file=design(contrasts={"d": "a - b"}).out_file))
    monkeypatch.chdir(tmp_path)
    sink = Node(WriteDerivatives(in_file=fit.out_file, out_dir="kept"), name="sink", base_dir="work")
    found = run(SelectMaps(out_dir="kept", records=sink.run().outputs.records))
    assert Path(found.effect_maps[0]).is_relative_to(tmp_path / "kept")
    assert_close(values(found.effect_maps[0]), values(fit.effect_maps[0]))


def test_a_corrected_sidecar_is_read_again(maps, tmp_path):
    files = maps(["run-1", "run-2"])
    for dof in (100, 5):
        for name in files["effect_maps"]:
            write_json(Path(name.replace(".nii.gz", ".json")), {"DegreesOfFreedom": dof})
        assert outputs(workflows.init_second_level_wf(), tmp_path, **files).dof == pytest.approx([2 * dof])


@pytest.mark.parametrize("analysis", ["glm", "betaseries"])
def test_runs_that_their_names_do_not_tell_apart(data, tmp_path, analysis):
    runs = data.subjects(1, 2).runs
    images = []
    for number, files in enumerate(runs):
        (tmp_path / f"scan{number}").mkdir()
        images.append(shutil.copy(files.bold, tmp_path / f"scan{number}" / "sub-01_bold.nii.gz"))
    inputs = {
        "repetition_time": 2,
        "events_files": [files.events for files in runs],
        "mask_file": runs[0].mask,
    }
    found = []
    for folder, bold_files in (("loose", images), ("named", [files.bold for files in runs])):
        workflow = workflows.init_analysis_wf(analysis=analysis, noise_model="ols")
        listed = outputs(workflow, tmp_path / folder, bold_files=bold_files, **inputs)
        found.append([values(path) for path in listed.maps["effect"]])
    np.testing.assert_array_equal(*found)


def test_another_runs_events(data, run):
    first, second = data.subjects(1, 2).runs
    planner = workflows.init_betaseries_wf().get_node("design").interface
    planner.inputs.trait_set(bold_files=first.bold, events_files=second.events, repetition_time=2)
    with pytest.raises(InputError, match="is of run-2, but goes with"):
        run(planner)
    found = run(RunDesign(bold_file=first.bold, events_file=second.events, repetition_time=2))
    assert "is of run-2" in str(found.notes)


def test_an_analysis_takes_an_atlas(one, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image(tmp_path / "atlas.nii.gz", 1 + (np.indices(SHAPE)[0] > 2))
    files = one.runs[0]
    workflow = workflows.init_betaseries_wf(atlas="atlas.nii.gz", aggregate="mean")
    found = outputs(workflow, tmp_path, bold_files=files.bold, events_files=files.events, repetition_time=2)
    assert len(pd.read_csv(found.tables["quality"][0], sep="\t")) == 2


def test_infinite_z_survives(run, tmp_path):
    z = EFFECTS[0].copy()
    z[0, 0, :2] = np.inf, -np.inf
    path = write_image(tmp_path / "z.nii", z)
    mask = {"mask_file": write_image(tmp_path / "mask.nii", np.ones(SHAPE))}
    for inputs, lowest in (({}, 0), (mask, -37.5)):
        found = run(CorrectMaps(z_maps=path, **inputs))
        assert list(values(found.thresholded_maps[0])[0, 0, :2]) == [37.5, lowest]
        assert "minus infinity" in str(found.notes)


def test_wrong_inputs_are_named(design, maps, run, tmp_path):
    planned = design()
    for interface, message in (
        (CorrectMaps(z_maps=write_image(tmp_path / "stat-t_statmap.nii", EFFECTS[0])), "map of t"),
        (CorrectMaps(z_maps=write_image(tmp_path / "spmT_0001.nii", EFFECTS[0])), "map of t"),
        (ComputeContrasts(**maps(["x"]), dof=[np.inf]), "large number"),
        (ComputeContrasts(in_file=planned.out_file), "out_file of FitRuns or CombineEffects"),
        (CombineEffects(in_file=planned.out_file), "out_file of GroupDesign"),
        (WriteDerivatives(in_file=planned.out_file), "wrong step"),
        (FitRuns(in_file=planned.design_file), "not the out_file"),
        (FitRuns(in_file=planned.out_file, contrasts={"d": "z + y + x + w"}), "no column 'w'"),
    ):
        with pytest.raises(InputError, match=message):
            run(interface)
    with pytest.raises(InputError, match="'w' is no option"):
        workflows.init_betaseries_wf(z=1, y=1, x=1, w=1)


@pytest.mark.parametrize("hrf", ["spm", "spm + derivative", "fir"])
def test_the_fits_contrasts_can_name_conditions(design, run, hrf):
    planned = design(contrasts={"d": "a - b"}, hrf=hrf)
    plain, own = (
        run(FitRuns(in_file=planned.out_file, **given)) for given in ({}, {"contrasts": {"d": "a - b"}})
    )
    assert_close(values(own.effect_maps[0]), values(plain.effect_maps[0]))


def test_response_curves_need_the_planned_columns(design, run, tmp_path):
    planned = design(hrf="fir")
    table = pd.read_csv(planned.design_file, sep="\t")
    table["trial_type.a_delay_1"] *= 2
    fit = run(FitRuns(in_file=planned.out_file, design_file=write_table(tmp_path / "own.tsv", table)))
    found = run(ComputeContrasts(in_file=fit.out_file))
    assert found.f_contrasts == ["all_conditions", "a_response", "b_response"] and len(found.f_maps) == 3
    assert ["bResponse" in path for path in found.maps["response"]] == [True]


def test_percent_change_of_a_given_group_contrast_is_a_mean(maps, run, tmp_path):
    files = maps(SUBJECTS)
    planned = run(GroupDesign(**files, psc_maps=files["effect_maps"], effects="ols"))
    table = write_table(tmp_path / "own.tsv", {"a": [1, 0] * 6, "b": [0, 1] * 6})
    fit = run(
        CombineEffects(in_file=planned.out_file, design_file=table, contrasts={"sum": "a + b", "f": "a; b"})
    )
    found = run(ComputeContrasts(in_file=fit.out_file))
    assert_close(values(found.psc_maps[0]), EFFECTS.mean(axis=0))
    assert found.f_contrasts == ["f"] and len(found.f_maps) == 1


@pytest.mark.parametrize("effects", ["mixed", "ols"])
def test_repeated_measures_by_formula(maps, tmp_path, effects):
    workflow = workflows.init_third_level_wf(
        formula="0 + session + (1 | subject)",
        contrasts={"change": "session[2] - session[1]", "any": "effect(session)"},
        effects=effects,
    )
    found = outputs(workflow, tmp_path, **maps(VISITS))
    expected = stats.ttest_rel(EFFECTS[6:], EFFECTS[:6]).statistic
    assert_close(values(found.t_maps[0]), expected)
    assert_close(values(found.f_maps[0]), expected**2)


@pytest.mark.parametrize("names", [VISITS, [f"sub-{number % 6}_x{number}" for number in range(12)]])
def test_repeated_measures_by_a_paired_design(maps, run, tmp_path, names):
    table = {f"s{subject}": 1 * (np.arange(12) % 6 == subject) for subject in range(6)}
    path = write_table(tmp_path / "own.tsv", table | {"later": np.arange(12) // 6})
    fit = run(CombineEffects(**maps(names), design_file=path, contrasts={"d": "later"}, effects="ols"))
    found = run(ComputeContrasts(in_file=fit.out_file))
    assert_close(values(found.t_maps[0]), stats.ttest_rel(EFFECTS[6:], EFFECTS[:6]).statistic)
    assert "independent" not in str(fit.notes) and "random intercept" not in str(fit.notes)
