"""The whole-study command, jobs for single subjects, and the Nipype API give the same results."""

import gzip
import json
import random
import re

import numpy as np
import pytest
from bids import BIDSLayout, BIDSLayoutIndexer
from support import Call, events, higher_node, run_node, write_json

from bidslin.errors import InputError
from bidslin.workflows import init_analysis_wf, init_bidslin_wf, init_first_level_wf

SUBJECTS = ("01", "02", "03")
# The first of each is the reference level, which some subjects will lack.
CONDITIONS = (("a", "b", "c"), ("1", "2", "10"), ("CS+", "CS-", "tone"))


def awkward_study(data, seed):
    """Subjects who lack a condition, spell codes differently, have a session to exclude, or a second task."""
    rng = random.Random(seed)
    conditions = CONDITIONS[seed % len(CONDITIONS)]
    lacks_reference, lacks_other = rng.sample(SUBJECTS, 2)
    for subject in SUBJECTS:
        lacking = {lacks_reference: conditions[0], lacks_other: rng.choice(conditions[1:])}.get(subject)
        kinds = [name for name in conditions if name != lacking]
        if conditions[0].isdigit() and subject == lacks_other:
            kinds = [f"{name}.0" for name in kinds]
        timing = rng.choice([{}, {"SliceTimingCorrected": True, "StartTime": 0.9}])
        data.add(f"sub-{subject}_ses-1_task-x", events(kinds), **timing)
    # A level that sorts first, and would be the reference if its session were not excluded.
    data.add(f"sub-{rng.choice(SUBJECTS)}_ses-2_task-x", events(("0", *conditions)))
    data.add(f"sub-{rng.choice(SUBJECTS)}_ses-1_task-y", events(("CS*", conditions[1])))


def factor_model(data, seed):
    steps = [{"Name": "Factor", "Input": ["trial_type"], "Constraint": "drop_one"}]
    run = run_node(
        Transformations={"Transformer": "pybids-transforms-v1", "Instructions": steps},
        Model={"Software": {"bidslin": {"Exclude": ["ses-2"]}}},
    )
    nodes = [run, higher_node("Subject", ["subject", "contrast"]), higher_node("Dataset", ["contrast"])]
    random.Random(seed).shuffle(nodes)
    edges = [{"Source": "run", "Destination": "subject"}, {"Source": "subject", "Destination": "dataset"}]
    return data.model(*nodes, Edges=edges, Input={"task": ["x"]})


def results(out, node="*"):
    """The content of every map and design, by its name."""
    done = Call(out, 0, "")
    maps = {path.name: gzip.decompress(path.read_bytes()) for path in done.files("*statmap.nii.gz", node)}
    assert maps
    return maps | {path.name: path.read_bytes() for path in done.files("*design.tsv", node)}


def assert_same(found, expected):
    assert sorted(found) == sorted(expected)
    assert [name for name in found if found[name] != expected[name]] == []


def by_jobs(data, out, *options):
    for subject in reversed(SUBJECTS):
        data.fit(*options, "--participant-label", subject, level="participant", out=out)
    before = Call(out, 0, "").stamps()
    group = data.fit(level="group", out=out)
    assert before.items() <= group.stamps().items(), "the group call refitted the jobs' results"
    return out


@pytest.mark.parametrize("seed", range(3))
def test_a_model_file_gives_one_answer(data, tmp_path, seed):
    awkward_study(data, seed)
    model = factor_model(data, seed)
    whole = data.fit("--model", model, level="group")
    expected = results(whole.out)
    reference = f"trial_type.{CONDITIONS[seed % len(CONDITIONS)][0]}"
    assert all(reference not in whole.design(f"sub-{subject}") for subject in SUBJECTS)

    assert_same(results(by_jobs(data, tmp_path / "jobs", "--model", model)), expected)
    shared = {
        "bids_dir": data.root,
        "out_dir": tmp_path / "api",
        "work_dir": tmp_path / "work",
        "model": model,
    }
    for subject in SUBJECTS:
        init_bidslin_wf(**shared, level="participant", participant_label=subject).run()
    assert_same(results(tmp_path / "api", "subject"), results(whole.out, "subject"))
    init_bidslin_wf(**shared).run()
    assert_same(results(tmp_path / "api"), expected)


@pytest.mark.parametrize("seed", range(3, 6))
def test_options_give_one_answer(data, tmp_path, seed):
    awkward_study(data, seed)
    whole = data.fit("--exclude", "ses-2", level="group")
    assert_same(results(by_jobs(data, tmp_path / "jobs", "--exclude", "ses-2")), results(whole.out))

    runs = [run for run in data.runs if "ses-2" not in run.bold.name]
    workflow = init_analysis_wf(analysis="glm", out_dir=tmp_path / "api")
    workflow.base_dir = str(tmp_path / "work")
    workflow.inputs.inputnode.trait_set(
        bold_files=[str(run.bold) for run in runs],
        events_files=[str(run.events) for run in runs],
        confounds_files=[str(run.confounds) for run in runs],
        mask_file=str(runs[0].mask),
        repetition_time=2.0,
    )
    workflow.run()
    listed = results(tmp_path / "api", "run")
    # Only the command corrects the runs' F tests, which go no further.
    expected = {name: content for name, content in results(whole.out, "run").items() if name in listed}
    assert len(expected) > 100
    assert_same(listed, expected)


def test_a_job_counts_the_subjects_who_are_not_yet_preprocessed(data, tmp_path):
    data.add("sub-01_task-x", events(("b", "c")))
    data.add("sub-02_task-x", events(("a", "b", "c")))
    job = ("--participant-label", "01")
    calls = [("--contrast", "all=mean(*)", "--contrast", "b=b"), ("--model", factor_model(data, 0))]
    expected = [results(data.fit(*options, *job).out) for options in calls]
    (data.derived / "sub-02").rename(tmp_path / "later")
    for options, before in zip(calls, expected):
        assert_same(results(data.fit(*options, *job).out), before)


def test_a_subject_whom_the_model_does_not_list_has_no_say(data):
    data.add("sub-01_task-x", events(("b", "c")))
    data.add("sub-02_task-x", events(("a", "b", "c")))
    model = json.loads(factor_model(data, 0).read_text())
    path = write_json(data.root / "model.json", model | {"Input": {"subject": ["01"]}})
    assert data.fit("--model", path).contrasts() == {"trialTypeC"}


def first_level(run, tmp_path, **inputs):
    """The effect of `a`, from a workflow that always has the same work folder."""
    workflow = init_first_level_wf(contrasts={"a": "a"}, out_dir=tmp_path / "api")
    workflow.base_dir = str(tmp_path / "work")
    files = {"bold_file": run.bold, "events_file": run.events, "confounds_file": run.confounds}
    workflow.inputs.inputnode.trait_set(
        **{name: str(path) for name, path in files.items()},
        mask_file=str(run.mask),
        repetition_time=2.0,
        **inputs,
    )
    workflow.run()
    return Call(tmp_path / "api", 0, "").map("a", "effect")


def test_the_first_level_follows_the_sidecar_even_from_its_cache(data, tmp_path):
    run = data.add()
    unshifted = first_level(run, tmp_path)
    write_json(run.sidecar, json.loads(run.sidecar.read_text()) | {"StartTime": 1.0})
    shifted = first_level(run, tmp_path)
    np.testing.assert_array_equal(shifted, data.fit("--contrast", "a=a").map("a", "effect"))
    assert not np.allclose(shifted, unshifted)
    np.testing.assert_array_equal(first_level(run, tmp_path, start_time=0.0), unshifted)


def test_the_first_level_finds_sidecars_through_a_link_and_in_the_raw_dataset(data, tmp_path):
    run = data.add()
    write_json(data.root / "task-x_bold.json", {"StartTime": 1.0})
    expected = data.fit("--contrast", "a=a").map("a", "effect")
    outside = data.derived.rename(tmp_path / "fmriprep")
    for name in ("bold", "mask", "confounds"):
        link = tmp_path / getattr(run, name).name
        link.symlink_to(outside / getattr(run, name).relative_to(data.derived))
        setattr(run, name, link)
    np.testing.assert_array_equal(first_level(run, tmp_path), expected)


def test_a_subject_whom_the_raw_layout_ignores_is_left_out(data, tmp_path):
    data.subjects(2)
    layout = BIDSLayout(data.root, indexer=BIDSLayoutIndexer(ignore=["sub-02"]))
    init_bidslin_wf(bids_dir=layout, out_dir=tmp_path / "api", work_dir=tmp_path / "work", level="run").run()
    assert {name[:6] for name in results(tmp_path / "api")} == {"sub-01"}


def test_a_layout_brings_its_derivatives_and_what_it_ignores(data, tmp_path):
    data.subjects(3, runs=2)
    derived = data.derived.rename(tmp_path / "elsewhere")
    write_json(
        derived / "dataset_description.json",
        {
            "Name": "p",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "fMRIPrep"}],
        },
    )
    layout = BIDSLayout(data.root, validate=False)
    layout.add_derivatives(
        derived, validate=False, indexer=BIDSLayoutIndexer(ignore=[re.compile("sub-03|sub-02.*run-2")])
    )
    init_bidslin_wf(bids_dir=layout, out_dir=tmp_path / "api", work_dir=tmp_path / "work").run()
    expected = data.fit("--derivatives", derived, "--exclude", "03", "sub-02_run-2", level="group")
    assert_same(results(tmp_path / "api"), results(expected.out))
    with pytest.raises(InputError, match="Give a path, or a BIDSLayout"):
        init_bidslin_wf(bids_dir=3, out_dir=tmp_path / "api", work_dir=tmp_path / "work")
