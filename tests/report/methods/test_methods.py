"""The methods text says what the saved designs and sidecars show."""

import json
import re
from dataclasses import fields

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from support import SHAPE, Dataset, call, course, events, run_node, write_image, write_json, write_table

from bidslin.cli.simulate import main as simulate
from bidslin.derivatives.migration import upgrade_record
from bidslin.derivatives.records import Record
from bidslin.report.methods import lineage, methods_text
from bidslin.report.methods.inference import atlas_references, inference_sentences
from bidslin.report.methods.references import bibtex
from bidslin.report.methods.words import figure, merged
from bidslin.settings import OPTIONS
from bidslin.settings.analysis import all_analyses
from bidslin.settings.option import Role


def text_of(done, scope="sub-01"):
    """The methods text, once it is known to be well formed and to cite just what the BibTeX file holds."""
    text, references = (done.out / f"logs/{scope}_methods.txt").read_text().split("\n\nReferences\n\n")
    assert not re.search(
        r"\(s\)|(?<![\d.])(?<!to )\b1 (run|subject|volume|event|principal component)s|None", text
    )
    cited = set(re.findall(r"([\w-]+)(?: et al\.| and [A-Z]\w+)? ((?:19|20)\d\d)[;)]", text))
    keys = re.findall(r"@\w+\{(\w+),", (done.out / f"logs/{scope}_methods.bib").read_text())
    assert sorted(keys) == sorted(
        re.sub(r"\W", "", name.lower().replace("ä", "a")) + year for name, year in cited
    )
    assert len(references.split("\n\n")) == len(cited)
    return text


def count(design, pattern):
    return sum(bool(re.fullmatch(pattern, name)) for name in design)


@pytest.fixture(scope="module")
def rich(tmp_path_factory):
    """One run with all of fMRIPrep's kinds of confound, a mask and an atlas."""
    data = Dataset(tmp_path_factory.mktemp("rich") / "bids")
    path = data.add().confounds
    write_json(
        data.derived / "dataset_description.json", {"GeneratedBy": [{"Name": "fMRIPrep", "Version": "24.1"}]}
    )
    table, rng = pd.read_csv(path, sep="\t"), np.random.default_rng(0)
    components = [f"a_comp_cor_{number:02}" for number in range(7)]
    for name in [*components, "csf", "white_matter", "pulse"]:
        table[name] = rng.standard_normal(80)
    for order in (1, 2):
        table[f"cosine{order - 1:02}"] = np.cos(np.pi * order * (np.arange(80) + 0.5) / 80)
    table["framewise_displacement"] = np.where(np.isin(np.arange(80), (9, 30, 51)), 0.9, 0.1)
    write_table(path, table)
    write_json(path.with_suffix(".json"), {name: {"Mask": "combined"} for name in components})
    half = np.indices(SHAPE)[0] < 3
    write_image(data.root.with_name("half.nii.gz"), half)
    write_image(data.root.with_name("atlas-two_dseg.nii.gz"), 1 + half)
    return data


@pytest.fixture(scope="module")
def group(tmp_path_factory):
    """Six subjects with two sessions, fitted once; each case then continues in the same folder."""
    data = Dataset(tmp_path_factory.mktemp("group") / "bids")
    for subject in range(1, 7):
        for session in ("pre", "post"):
            data.add(f"sub-{subject:02}_ses-{session}_task-x", effect=subject / 3)
    table = {"participant_id": [f"sub-{n:02}" for n in range(1, 7)], "arm": [*"ccpcpp"], "site": [*"xxxyyy"]}
    write_table(data.root / "participants.tsv", table)
    return data


# Options, phrases of the text, and patterns of the saved design's columns with their number.
RUN_CASES = [
    (
        "",
        [
            "preprocessed with fMRIPrep 24.1",
            "1 run of 80 volumes (TR 2 s) from 1 subject.",
            "MNI152NLin2009cAsym space, with voxels of 3 x 3 x 3 mm",
            "brain mask from preprocessing (180 voxels)",
            "a and b (each 5 events of 6 s per run)",
            "as confounds 6 motion parameters.",
            "2 discrete cosines, for a high-pass cut-off of 128 s",
            "Each of a and b was contrasted with the implicit baseline",
            "one isolated event of 6 s",
        ],
        {"trial_type.*": 2, "(trans|rot)_.": 6, r"drift_\d": 2},
    ),
    (
        "--hrf fir --hrf-parameter fir_delays=1,2,3 --contrast d=a-b --high-pass 0 --confounds none",
        ["3 bins of 2 s, at delays of 1 to 3 volumes", "d (a - b)", "No high-pass", "No confound"],
        {"trial_type.a_delay_[123]": 3, ".*": 7},
    ),
    (
        "--hrf sine --hrf-parameter order=3 --drift-model polynomial --scaling none",
        ["order 3 over a window of 24 s", "polynomials up to degree 2", "not scaled"],
        {r"trial_type.a_sine_\d": 3, r"drift_\d": 2},
    ),
    (
        "--hrf glover+derivative --modulator rt --start-time 0.5 --noise-model ar2",
        [
            "Glover 1999",
            "temporal derivative",
            "a:rt and b:rt were each centred on the mean",
            "0.5 s into",
            "AR(2)",
        ],
        {r"rt\..*": 4, ".*_derivative": 4},
    ),
    (
        "--confounds motion24 wm_csf pulse scrub --noise-model ols",
        [
            "6 motion parameters, 6 temporal derivatives of motion",
            "6 squares of motion, 6 squared derivatives",
            "white-matter signal, the mean CSF signal and pulse",
            "3 scrubbed volumes",
            "displacement above 0.5 mm",
            "ordinary least squares",
        ],
        {"(trans|rot)_.*": 24, "motion_outlier.*": 3, "pulse": 1},
    ),
    (
        "--confounds acompcor5 cosine* --high-pass 400",
        [
            "5 anatomical CompCor components",
            "combined mask",
            "2 discrete cosines from the confounds table",
            "128 s.",
        ],
        {"a_comp_cor.*": 5, "cosine.*": 2, "drift.*": 0},
    ),
    (
        "--confounds acompcor --high-pass 60",
        ["6 anatomical", "3 further discrete cosines, for a high-pass cut-off of 60 s"],
        {"a_comp_cor.*": 6, "cosine.*": 2, "drift.*": 3},
    ),
    (
        "--smoothing 5 --dummy-scans 2 --scaling grand --mask {}/half.nii.gz --factor kind:x=a,y=b",
        [
            "5 mm FWHM",
            "78 volumes",
            "2 volumes had been dropped",
            "brain's mean",
            "half.nii.gz (90 voxels)",
            "kind",
        ],
        {"trial_type.*": 2},
    ),
    (
        "--atlas {}/atlas-two_dseg.nii.gz --aggregate pca --hrf gaussian --hrf-parameter lag=5",
        ["2 regions", "atlas 'two'", "first principal component", "lag 5 s, standard deviation 3 s"],
        {"trial_type.*": 2},
    ),
    (
        "--analysis betaseries --betaseries-method lsa",
        ["10 trials per run", "least squares all", "each 5 events of 6 s"],
        {r"trial_\d+": 10},
    ),
    ("--analysis betaseries", ["10 trials per run", "least squares separate"], {"trial_type.*": 2}),
    (
        "--analysis adaptation --cycles 2 -1 --confounds acompcor2 --high-pass 0",
        [
            "number 2 ('first') and the last",
            "as confounds 2 anatomical CompCor components.",
            "block before a tested",
        ],
        {r"trial_type.a_\d": 2, "cosine.*": 0, "a_comp_cor.*": 2},
    ),
    (
        "--analysis adaptation --cycle-period 30 --cycle-start 20",
        [
            "sinusoid of 30 s",
            "began at 20 s",
            "as confounds 6 motion parameters.",
            "cut off",
            "amplitude_first",
        ],
        {"(cos|sin)_cut": 2},
    ),
]


@pytest.mark.parametrize(("options", "phrases", "columns"), RUN_CASES, ids=[case[0] for case in RUN_CASES])
def test_the_first_level_is_told_as_it_was_saved(rich, options, phrases, columns):
    words = [word.replace("x=a,y=b", " x=a y=b") for word in options.format(rich.root.parent).split()]
    done = rich.fit(*words)
    text, design = text_of(done), done.design()
    assert [phrase for phrase in phrases if phrase not in text] == [], text
    assert {pattern: count(design, pattern) for pattern in columns} == columns
    assert f"of {len(design)} volumes" in text and "400" not in text and "trial_type" not in text
    assert ("128 s, not 400 s" in done.notes) == ("--high-pass 400" in options)
    for path in done.files("*.json"):
        sidecar = json.loads(path.read_text())
        estimator = sidecar["Estimator"]
        assert estimator["NoiseModel"].replace("ols", "white") in re.sub(r"AR\((\d+)\)", r"ar\1", text)
        assert (f"Gaussian of {estimator['SmoothingFWHM']:g} mm" in text) == bool(estimator["SmoothingFWHM"])
        assert sidecar.get("Contrast", "") in text
        if estimator["Scaling"] != "none":
            assert sidecar.get("PercentChangeOf", "") in text


def test_the_sandwich_between_runs_is_told(data):
    done = data.subjects(1, runs=3).fit("--run-effects", "mixed", "--run-sandwich", level="participant")
    assert re.search(r"Within each subject, the 3 estimates[^\n]*HC3 sandwich", text_of(done))


def test_runs_that_differ_give_ranges_and_those_left_out_are_named(data):
    data.add("sub-01_task-x_run-1")
    data.add("sub-01_task-x_run-2", events(onsets=range(6, 170, 14), duration=4.0), volumes=130, tr=1.5)
    data.add("sub-01_task-x_run-3")
    moving = data.add("sub-01_task-x_run-4").confounds
    write_table(moving, pd.read_csv(moving, sep="\t").assign(framewise_displacement=9.0))
    done = data.fit(
        "--exclude", "sub-01_run-3", "--max-mean-fd", 5, "--run-effects", "mixed", level="participant"
    )
    text = text_of(done)
    assert [count(done.design(f"*run-{run}"), "drift_.*") for run in (1, 2)] == [2, 3]
    for phrase in (
        "2 runs of 80 to 130 volumes (TR 1.5 to 2 s)",
        "5 to 6 events of 4 to 6 s",
        "2 to 3 discrete cosines",
        "isolated event of 4 to 6 s",
        "run-3 (excluded on request)",
        "run-4 (mean framewise displacement above 5 mm)",
        "the 2 estimates of a contrast were combined by mixed effects",
    ):
        assert phrase in text


def test_a_model_file_with_joined_runs_is_counted_run_by_run(data):
    data.subjects(1, runs=2)
    node = run_node("trial_type.*", "rt", "trans_*", GroupBy=["subject"])
    node["Model"]["HRF"]["Variables"].append("rt")
    node["Model"]["Options"] = {"HighPassFilterCutoffHz": 0.01, "LowPassFilterCutoffHz": 0.2}
    done = data.fit("--model", data.model(node))
    assert count(done.design(), "trans_.*") == 6 and count(done.design(), "drift_.*") == 6
    for phrase in (
        "in one design",
        "3 motion parameters (trans_x, ",
        "3 discrete cos",
        "rt was not centred",
        "0.2 Hz",
    ):
        assert phrase in text_of(done)


PERMUTE = "--n-permutations 40 --correction"
GROUP_CASES = [
    (
        "--tail positive --min-cluster-size 3 --search-mask 3,3,3,9",
        ["positive", "9 mm radius at (3, 3, 3)", "3 voxels", "AAL"],
        ["two-sided"],
    ),
    (
        "",
        ["6 subjects were combined by mixed effects, in a one-sample", "10 mm FWHM", "Smyth", "two-sided"],
        [],
    ),
    ("--robust --variance-groups arm", ["down-weighted", "its own variance", "Johansen"], ["same for all"]),
    ("--variance-smoothing 6 --variance-estimator smoothed", ["smoothed by 6 mm"], ["Smyth"]),
    (
        "--group-effects ols --sandwich --correction bonferroni --alpha 0.01",
        ["HC3", "p of 0.01"],
        ["mixed eff"],
    ),
    (f"{PERMUTE} cluster --cluster-threshold 0.01 --seed 7", ["p < 0.01", "seed 7", "Winkler"], ["Freedman"]),
    (
        f"{PERMUTE} tfce --group-effects ols --group-formula 1+arm",
        ["formula 1+arm", "reference level was arm c", "Freedman", "Winkler", "E = 0.5"],
        ["the map of each contrast was thresholded at a family"],
    ),
    (
        f"{PERMUTE} voxel --group-formula 1+arm --group-contrast d=arm[p]-arm[c] --exchangeability site",
        ["permutations within blocks (site", "tested arm p minus arm c"],
        [],
    ),
    (
        "--group-effects ols --group-formula 0+session+(1|subject)",
        [
            "12 estimates of 6 subjects",
            "mixed model that ignores the first-level variances",
            "random intercept",
        ],
        ["ordinary least squares"],
    ),
]


@pytest.mark.parametrize(("options", "phrases", "absent"), GROUP_CASES, ids=[case[0] for case in GROUP_CASES])
def test_the_group_is_told_as_it_was_saved(group, options, phrases, absent):
    name = f"case{GROUP_CASES.index((options, phrases, absent))}"
    arguments = ["--contrast", "a=a", "--group-name", name, *options.split()]
    done = group.fit(*arguments, level="group", out=group.root.with_name("out"))
    text = text_of(done, f"group-{name}")
    assert [phrase for phrase in phrases if phrase not in text] == [], text
    assert [phrase for phrase in absent if phrase in text] == [], text
    records = [record for record in lineage(done.out, f"group-{name}") if not record.subject]
    assert {record["Kind"] for record in records} == {"fit", "inference"}
    for record in records:
        columns = list(record.table("design") or ())
        assert columns == ["intercept"] or all(column in text for column in columns)
        for contrast in record.contrasts if record["Kind"] == "inference" else ():
            sidecar = json.loads(
                record.maps(contrast)["pCorrected"][0].with_suffix("").with_suffix(".json").read_text()
            )
            assert f"({sidecar['NumberOfTests']} voxels)" in text and f"of {sidecar['Alpha']:g}" in text
            if "Scheme" in sidecar:
                scheme = f"{sidecar['Arrangements']} {sidecar['Scheme']}"
                assert re.search(
                    rf"map of (each contrast|[^.]*{re.escape(contrast)}[^.]*) was [^\n]*?{scheme}", text
                )


def test_the_columns_that_gave_the_conditions_are_named(data):
    data.add(table=events().assign(kind=["go", "stop"] * 5))
    done = data.fit("--condition-column", "kind")
    assert "trial_type.go" in done.design() and "kind" in text_of(done) and "go and stop" in text_of(done)


def test_maps_made_beforehand_are_said_to_be(group):
    first = group.fit("--contrast", "a=a", level="participant", out=group.root.with_name("out"))
    text = text_of(group.fit("--from-maps", first.out, level="group"), "group")
    assert "computed beforehand" in text and "general linear model was fitted" not in text


def test_the_search_volume_tail_and_atlas_come_from_the_sidecar(tmp_path):
    metadata = {"Test": "t", "Correction": "none", "Alpha": 0.001, "NumberOfTests": 33, "Tail": "negative"}
    metadata |= {"MinClusterSize": 5, "SearchMask": "a sphere", "ThresholdZ": 3.0902, "Atlas": "Toy"}
    metadata["Surviving"] = 6
    metadata["AtlasReference"] = "Doe J, Roe R, Poe E (2001). A toy atlas. J Toys 3(1), 1-9. doi:10.0/toy"
    record = Record(tmp_path, {"Level": "dataset", "Outputs": {"a": {"Metadata": metadata}}})
    text = " ".join(inference_sentences([record], "vertex"))
    assert "pages = {1--9},\n  doi = {10.0/toy}" in bibtex(atlas_references([record]))
    for phrase in (
        "a sphere (33 vertices)",
        "negative effects",
        "3.09.",
        "than 5 vertices",
        "Toy (Doe et al. 2001)",
    ):
        assert phrase in text


def test_records_without_the_newer_facts_still_have_a_text(rich):
    records = lineage(rich.fit("--analysis", "adaptation").out, "sub-01")
    for key in (
        "Events",
        "ResponseParameters",
        "UntestedResponses",
        "RunVolumes",
        "Mask",
        "Bases",
        "StartTimes",
    ):
        del records[0]["Facts"][key]
    assert "as confounds 6 motion parameters." in " ".join(methods_text(records)[0])


LINEARITY = {
    "--localizer-task loc": "task 'loc'",
    "--localizer-band 0.01 0.15": "0.01 to 0.15 Hz",
    "--localizer-q 0.05": "rate of 0.05",
    "--localizer-sign either": "Responses of either sign were kept",
    "--localizer-extent 2": "at least 2 voxels",
    "--localizer-clusters 4": "At most 4 clusters",
    "--chance-correction none": "That level was not corrected",
    "--null autocorrelated": "autocorrelated series",
    "--n-null 500": "against 500",
    "--chance-alpha 0.1": "p = 0.1",
    "--lead-in 4": "4 volumes had been dropped",
    "--low-pass 0.25": "0.25 Hz",
    "--response-window 20": "20 s of each",
    "--trial-baseline each": "the volume before each trial",
    "--fit-bounds flexible": "flexible bounds",
    "--decrement up": "to up were fitted as decrements",
    "--snr-band 0.3 0.4": "0.3 to 0.4 Hz",
    "--snr-noise band": "took its noise from 0.3",
}
CALCIUM = {
    "--exclude-regions 1": "on request: 1",
    "--diameter 1.5 4": "1.5 to 4 micrometres",
    "--h-maxima 0.06": "h = 0.06",
    "--region-threshold 0.4": "edges at 0.4",
    "--min-brightness 0.2": "above 0.2",
    "--min-planes 1": "in 1 plane.",
    "--baseline-frames 8": "8 frames at the start",
    "--tau-on 0.05": "rise 0.05 s",
    "--jitter-frames 1": "1 onset frame ",
    "--active-p 0.01": "p < 0.01",
    "--tie-p 0.02": "differed at p < 0.02",
    "--movie-image 1": "image 1 of its file",
    "--movie-channel 1": "Channel 1 was",
    "--planar-motion": "Motion along z was not corrected",
    "--tau-off 0.7 --fit-tau-off": ", fitted",
}


@pytest.mark.slow
def test_linearity_is_told_as_it_was_saved(data):
    rng = np.random.default_rng(0)
    trials = events(["up"], range(12, 370, 30)).assign(duration=[1.0, 3.0] * 6)
    for task, table in (("x", trials), ("loc", events(["on"], range(12, 370, 40), 12.0))):
        values = 100 + 3 * course(table, np.arange(400.0)) + rng.normal(0, 0.1, (2, 2, 2, 400))
        data.add(f"sub-01_task-{task}", table, values, tr=1.0)
    done = data.fit("--analysis", "linearity", *" ".join(LINEARITY).split(), level="group")
    text = text_of(done, "group")
    assert [phrase for phrase in LINEARITY.values() if phrase not in text] == [], text
    assert f"selected {int(nib.load(done.path('*_mask.nii.gz')).get_fdata().sum())} voxels" in text
    assert "up of 1 s (6 trials) and up of 3 s (6 trials)" in text and "of 1 subject were" in text


@pytest.mark.slow
def test_calcium_is_told_as_it_was_saved(tmp_path):
    assert simulate([tmp_path / "bids", "--scenario", "calcium", "--subjects", 1]) == 0
    options = ["--analysis", "calcium", *" ".join(CALCIUM).split()]
    done = call(tmp_path / "bids", tmp_path / "out", "group", *options).ok()
    text = text_of(done, "group")
    assert [phrase for phrase in CALCIUM.values() if phrase not in text] == [], text
    sidecar = json.loads(done.path("*_dseg.json").read_text())
    assert f"decay {sidecar['TauOff']:.3g} s" in text and f"{len(done.table('*design.tsv'))} frames" in text
    assert f"covered {done.table('sub-01*regions.tsv').region.nunique()} regions" in text


# Options that change no statistic, or that choose data which the text then describes as it finds them.
WITHOUT_WORDS = {"drop_missing", "error_ts", "structural", "labels", "outputs"}
# These are tested on their own above.
TESTED_APART = {
    "condition_column",
    "model",
    "exclude",
    "max_mean_fd",
    "run_effects",
    "run_sandwich",
    "from_maps",
}


def test_every_option_that_changes_the_statistics_has_a_case():
    typed = " ".join([*(case[0] for case in RUN_CASES + GROUP_CASES), *LINEARITY, *CALCIUM])
    tested = {flag.replace("-", "_") for flag in re.findall(r"--([a-z-]+)", typed)}
    names = {name for name, option in OPTIONS.items() if option.role not in (Role.EXECUTION, Role.SELECTS)}
    for analysis in all_analyses():
        names |= {field.name for field in fields(analysis.options)} if analysis.options else set()
    assert names - tested - WITHOUT_WORDS - TESTED_APART == set()
    analyses = {"glm", "linearity", "calcium", *re.findall(r"--analysis (\w+)", typed)}
    assert {analysis.name for analysis in all_analyses()} == analyses


def test_the_texts_of_several_fits_merge_into_ranges():
    texts = [
        [["It had ", figure(1, "run"), " (Doe et al. 2001)."], ["Decay was ", figure(0.5), " s."]],
        [["It had ", figure(3, "run"), " (Doe et al. 2001)."], "None fitted."],
    ]
    older = [
        {"Outputs": {}, "Notes": [], "Facts": {"Methods": text}}
        for text in (
            "It had 1 run (Doe et al. 2001). Decay was 0.5 s.",
            "It had 3 runs (Doe et al. 2001). None fitted.",
        )
    ]
    for content in older:
        upgrade_record(content)
    assert list(merged([content["Facts"]["Methods"] for content in older])) == list(merged(texts))
    assert list(merged(texts)) == [
        "It had 1 to 3 runs (Doe et al. 2001).",
        "Decay was 0.5 s (in 1 of 2 fits).",
        "None fitted (in 1 of 2 fits).",
    ]


def test_bibtex_has_the_fields_of_a_reference():
    assert bibtex({"Doe et al. 2001": "BOLD & more. J Toys 3(2):1-9."}) == (
        "@article{doe2001,\n  author = {Doe and others},\n  title = {{BOLD \\& more}},\n"
        "  journal = {J Toys},\n"
        "  volume = {3},\n  number = {2},\n  pages = {1--9},\n  year = {2001},\n}\n"
    )


def analyses_of(text):
    """The methods text of each analysis."""
    return text.split("Data were analysed with bidslin")[1:]


def test_the_whole_brain_and_the_regions_each_have_their_own_text(data):
    atlas = write_image(data.root.with_name("atlas-two_dseg.nii.gz"), 1 + (np.indices(SHAPE)[0] < 3))
    out = data.subjects(3).fit("--contrast", "d=a-b", "--smoothing", 6, level="group").out
    done = data.fit("--contrast", "d=a-b", "--atlas", atlas, "--aggregate", "mean", level="group", out=out)
    for scope, sample in (("group", "3 runs"), ("sub-02", "1 run")):
        brain, regions = sorted(analyses_of(text_of(done, scope)), key=lambda text: "atlas-two" in text)
        assert "(180 voxels)" in brain and "Gaussian of 6 mm" in brain and "region" not in brain
        assert "(2 regions)" in regions and "No spatial smoothing" in regions and "voxels)" not in regions
        assert f"fitted to {sample} of" in brain and f"fitted to {sample} of" in regions


def test_a_run_is_left_out_only_in_the_text_of_the_analysis_that_left_it_out(data):
    atlas = write_image(data.root.with_name("atlas-two_dseg.nii.gz"), 1 + (np.indices(SHAPE)[0] < 3))
    out = data.subjects(1, runs=2).fit("--exclude", "sub-01_run-2").out
    done = data.fit("--atlas", atlas, "--aggregate", "mean", out=out)
    brain, regions = sorted(analyses_of(text_of(done)), key=lambda text: "atlas-two" in text)
    assert "fitted to 1 run" in brain and "run-2 (excluded on request)" in brain
    assert "fitted to 2 runs" in regions and "Left out" not in regions


def test_each_task_of_one_model_has_its_own_omissions(data):
    data.add("sub-01_task-x")
    data.add("sub-01_task-y", events(("a",)))
    contrasts = [
        {"Name": name, "ConditionList": [f"trial_type.{name}"], "Weights": [1], "Test": "t"} for name in "ab"
    ]
    x, y = analyses_of(text_of(data.fit("--model", data.model(run_node(Contrasts=contrasts)))))
    assert "for task-x" in x and "could not be estimated" not in x
    assert "for task-y" in y and "could not be estimated" in y


def test_a_task_without_contrasts_is_not_said_to_be_inestimable(data):
    data.add("sub-01_task-x")
    data.add("sub-01_task-y", events(("c", "d")))
    done = data.fit("--contrast", "diff=a-b", level="participant")
    assert "no --contrast applies to task y" in done.notes and "could not be estimated" not in text_of(done)


def test_a_contrast_that_one_run_lacks_is_said_to_be_left_out(data):
    data.add("sub-01_task-x_run-1")
    data.add("sub-01_task-x_run-2", events(("a",)))
    done = data.fit("--contrast", "diff=a-b", "--contrast", "a=a", level="participant")
    assert "could not be estimated were left out" in text_of(done)


def test_names_that_look_like_the_description_do_not_garble_the_text(data):
    level = "x. The reference is y and z"
    table = {"participant_id": [f"sub-0{n}" for n in range(1, 5)], "arm": ["c", "c", level, level]}
    write_table(data.subjects(4).root / "participants.tsv", table)
    text = text_of(data.fit("--contrast", "a=a", "--group-formula", "1+arm", level="group"), "group")
    assert text.count("The reference level was") == 1 and "The reference level was arm c." in text
    assert f"tested (arm {level} minus c)." in text
