"""Everything that one call was asked to do, and the declaration of each general option."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from bidslin import limits
from bidslin.corrections import CORRECTIONS, DEFAULT_CORRECTION
from bidslin.errors import InputError, nearest
from bidslin.settings import rules, values
from bidslin.settings.option import Option, Role, declared_options, option

LEVELS = ("run", "session", "subject", "dataset")

# The sections of --help, each with the role of most of its options.
_select = partial(option, section="select", role=Role.SELECTS)
_model = partial(option, section="model", builds_model=True, needs_series=True)
_group_model = partial(option, section="model", role=Role.GROUP, topic="effects", builds_model=True)
_estimate = partial(option, section="estimate", rule=rules.RUNS, needs_series=True)
_combine = partial(option, section="estimate", role=Role.GROUP, topic="effects")
_infer = partial(option, section="infer", role=Role.GROUP, topic="inference")
_execute = partial(option, section="execute", role=Role.EXECUTION)
_fitlins = partial(option, section="as in FitLins")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`None`, or an empty tuple, means that an option was not given."""

    bids_dir: Path
    out_dir: Path
    level: str

    participant_label: tuple[str, ...] = _select(
        "the subjects to analyse, with or without sub-", metavar="LABEL", count="+"
    )
    task: tuple[str, ...] = _select(
        "the tasks to analyse (default: all)", aliases=("--task-id",), metavar="TASK", count="+"
    )
    space: str | None = _select("such as MNI152NLin2009cAsym (the default), T1w, fsaverage5, fsLR or native")
    res: str | None = _select("the resolution label, where there are several")
    desc_label: str | None = _select(
        "the description label of the images (default: preproc)", metavar="DESC", needs_series=True
    )
    derivatives: tuple[Path, ...] = _select(
        "preprocessed data (default: under BIDS_DIR/derivatives)",
        aliases=("-d",),
        metavar="DIR",
        kind=Path,
        count="*",
    )
    realign: bool | None = _select(
        "start from the raw images: correct motion and slice timing, and register them to the T1w image",
        kind=bool,
        needs_series=True,
    )
    raw: bool | None = _select(
        "fit the raw images as they are, also where derivatives exist", kind=bool, needs_series=True
    )
    bids_filter_file: Path | None = _select(
        "JSON with entities to select, as for fMRIPrep", metavar="FILE", kind=Path
    )
    exclude: tuple[str, ...] = _select(
        "subjects or runs to leave out: sub-03 sub-04_run-2",
        metavar="ENTITIES",
        count="+",
        key="Exclude",
        rule=rules.READERS,
    )
    max_mean_fd: float | None = _estimate(
        "leave out runs with more mean framewise displacement",
        section="select",
        metavar="MM",
        kind=float,
        above=0,
        key="MaxMeanFD",
        topic="brain",
    )

    model: Path | None = option(
        "a BIDS Stats Model, in place of this group's other options; "
        "--model default keeps group from continuing with the model saved in OUT_DIR",
        section="model",
        aliases=("-m",),
        metavar="FILE",
        kind=Path,
        parse=Path,
    )
    condition_column: tuple[str, ...] = option(
        "the events column that holds the conditions (default: trial_type); several are crossed",
        section="model",
        metavar="COLUMN",
        count="+",
        key="ConditionColumn",
        rule=rules.RUNS,
        needs_series=True,
    )
    contrast: tuple[tuple[str, str], ...] = _model(
        'such as "houseVsFace=house - face"; repeatable; rows joined by ; make an F test, '
        "as does a glob on its own",
        metavar="NAME=EXPR",
        kind=tuple,
        parse=values.named,
        repeatable=True,
        topic="contrasts",
    )
    factor: tuple[tuple[str, str], ...] = _model(
        'such as "fame: famous=F1,F2 unknown=N1,N2"; repeatable; adds main effects and interactions',
        metavar="NAME:LEVELS",
        kind=tuple,
        parse=values.factor,
        repeatable=True,
        topic="contrasts",
    )
    hrf: str | None = _model(
        "spm (the default) or glover, each with + derivative and + dispersion; afni, gaussian, fir, "
        "sine, calcium",
        topic="design",
    )
    hrf_parameter: tuple[tuple[str, Any], ...] = _model(
        "such as fir_delays=0,1,2,3 or window=24; repeatable",
        metavar="NAME=VALUE",
        kind=tuple,
        parse=values.parameter,
        repeatable=True,
        topic="design",
    )
    modulator: tuple[str, ...] = _model(
        "events columns that modulate each condition", metavar="COLUMN", count="+", topic="contrasts"
    )
    confounds: tuple[str, ...] = _model(
        "columns, globs, or motion6 (the default), motion12, motion24, wm_csf, global_signal, "
        "acompcor, scrub, none",
        metavar="NAME",
        count="+",
        key="Confounds",
        rule=rules.RUNS,
        topic="design",
    )
    high_pass: float | None = _model(
        "the cut-off period (default: 128); 0 for none",
        metavar="SECONDS",
        kind=float,
        least=0,
        topic="design",
    )
    group_formula: str | None = _group_model(
        'over columns of participants.tsv, such as "1 + group + age" or "0 + session + (1 | subject)"',
        metavar="FORMULA",
    )
    group_contrast: tuple[tuple[str, str], ...] = _group_model(
        'such as "diff=group[patient] - group[control]"; repeatable',
        metavar="NAME=EXPR",
        kind=tuple,
        parse=values.named,
        repeatable=True,
    )
    group_name: str | None = option(
        "keep this group analysis, and its report, beside others over the same subjects' results",
        section="model",
        role=Role.EXECUTION,
        metavar="NAME",
        parse=values.group_name,
        key="GroupName",
        rule=rules.GROUP_ONLY,
    )

    smoothing: float | None = _estimate(
        "Gaussian smoothing within the mask, in mm (default: none)",
        aliases=("-s",),
        metavar="FWHM",
        kind=float,
        parse=values.smoothing,
        least=0,
        most=1000,
        key="Smoothing",
        default=0.0,
        topic="brain",
    )
    mask: tuple[Path, ...] = option(
        "in place of the brain mask; twice for two hemispheres",
        section="estimate",
        metavar="FILE",
        kind=Path,
        repeatable=True,
        key="Mask",
        rule=rules.MASKED,
        topic="brain",
    )
    atlas: tuple[Path, ...] = option(
        "a label image, to name clusters (default in MNI152 spaces: AAL) or to --aggregate",
        section="estimate",
        role=Role.GROUP,
        metavar="FILE",
        kind=Path,
        repeatable=True,
        key="Atlas",
        rule=rules.LABELLED,
        topic="design",
    )
    aggregate: str | None = _estimate(
        "fit one time series for each region of --atlas", choices=("mean", "pca"), topic="design"
    )
    surface_mesh: tuple[Path, ...] = _select(
        "GIFTI surfaces to smooth along",
        section="estimate",
        metavar=("LEFT", "RIGHT"),
        kind=Path,
        count=2,
        key="SurfaceMesh",
        rule=rules.READERS,
        topic="brain",
    )
    noise_model: str | None = _estimate(
        "default: auto, an order chosen from the TR",
        metavar="{auto,ols,ar1,arN}",
        parse=str.lower,
        key="NoiseModel",
    )
    scaling: str | None = _estimate(
        "the baseline that is 100",
        choices=("voxel", "grand", "none"),
        key="Scaling",
        default="voxel",
        topic="design",
    )
    start_time: float | None = _estimate(
        "when within a volume the brain is shown (default: the sidecar's)",
        metavar="S",
        kind=float,
        key="StartTime",
    )
    dummy_scans: int | None = _estimate(
        "first volumes to drop; onsets keep their meaning",
        metavar="N",
        kind=int,
        least=0,
        key="DummyScans",
        default=0,
    )
    # It comes before run_effects, which overrules it where both reach a node.
    group_effects: str | None = _combine(
        "how subjects are combined (default: mixed)",
        choices=("mixed", "ols", "fixed"),
        key="Effects",
        rule=rules.RANDOM_EFFECTS,
    )
    run_effects: str | None = _combine(
        "how runs are combined (default: fixed)",
        role=Role.SHAPES,
        choices=("fixed", "mixed"),
        key="Effects",
        rule=rules.SUBJECTS,
    )
    variance_smoothing: float | None = _combine(
        "of the variance ratio in mixed effects",
        metavar="FWHM",
        kind=float,
        least=0,
        most=1000,
        key="VarianceSmoothing",
        rule=rules.MIXED,
        default=10.0,
    )
    variance_estimator: str | None = _combine(
        "moderated weighs the smoothed variance against each voxel's own; smoothed trusts it wholly, as "
        "Li et al. 2011 do, and gives too many small p-values",
        choices=("moderated", "smoothed"),
        key="VarianceEstimator",
        rule=rules.SMOOTHED_MIXED,
        default="moderated",
    )
    variance_groups: tuple[str, ...] = _combine(
        "the columns whose groups of subjects each get their own variance, or none for a single variance "
        "(default: the design's factors)",
        metavar="COLUMN",
        count="+",
        key="VarianceGroups",
        rule=rules.POPULATION,
    )
    robust: bool | None = _combine(
        "down-weight subjects whose maps are wild, over the whole brain or locally",
        kind=bool,
        key="Robust",
        rule=rules.POPULATION,
        default=False,
    )
    sandwich: bool | None = _combine(
        "use the sandwich covariance for subjects of unlike variance",
        kind=bool,
        key="Sandwich",
        rule=rules.GROUP,
        default=False,
    )
    run_sandwich: bool | None = _combine(
        "use the sandwich covariance for runs of unlike variance, as Li et al. 2011 do; with fewer than 6 "
        "runs, add --group-effects ols",
        role=Role.SHAPES,
        kind=bool,
        key="Sandwich",
        rule=rules.MIXED_SUBJECTS,
        default=False,
    )
    from_maps: Path | None = option(
        "start from the maps of bidslin, FitLins, nilearn, FSL or SPM in a folder, or from a table of maps",
        section="estimate",
        metavar="DIR|TABLE",
        kind=Path,
        topic="contrasts",
    )

    correction: str | None = _infer(
        "; ".join(f"{name}: {correction.help}" for name, correction in CORRECTIONS.items()),
        choices=tuple(CORRECTIONS),
        key="Correction",
        rule=rules.CORRECTED,
        default=DEFAULT_CORRECTION,
    )
    alpha: float | None = _infer(
        "the corrected p at which maps are thresholded",
        kind=float,
        above=0,
        below=1,
        key="Alpha",
        rule=rules.INFERENCE,
        default=0.05,
    )
    tail: str | None = _infer(
        "the sign of the effects that t tests look for",
        choices=("both", "positive", "negative"),
        key="Tail",
        rule=rules.INFERENCE,
        default="both",
    )
    min_cluster_size: int | None = _infer(
        "after correction, drop clusters of fewer voxels or vertices",
        metavar="N",
        kind=int,
        least=1,
        key="MinClusterSize",
        rule=rules.INFERENCE,
    )
    search_mask: tuple[str, ...] = _infer(
        "correct within this image, or this sphere in mm, alone; repeatable; none drops a saved one",
        metavar="FILE|X,Y,Z,RADIUS",
        parse=values.search_mask,
        repeatable=True,
        key="SearchMask",
        rule=rules.INFERENCE,
    )
    cluster_threshold: float | None = _infer(
        "the p that forms clusters, two-sided unless --tail is given",
        metavar="P",
        kind=float,
        above=0,
        below=0.5,
        key="ClusterThreshold",
        rule=rules.CLUSTERS,
        default=0.001,
    )
    n_permutations: int | None = _infer(
        "how many rearrangements",
        metavar="N",
        kind=int,
        least=2,
        most=limits.PERMUTATIONS,
        key="Permutations",
        rule=rules.PERMUTATION,
        default=5000,
    )
    exchangeability: str | None = _infer(
        "a column of participants.tsv with the blocks that permutations keep, such as sites or families",
        metavar="COLUMN",
        key="Exchangeability",
        rule=rules.PERMUTATION,
    )
    seed: int | None = _infer(
        "for permutations and null series",
        kind=int,
        least=0,
        key="Seed",
        rule=rules.RANDOM,
        default=0,
        topic="",
    )

    # Its choices are the packages in bidslin/analyses, and their own options are gathered by name.
    analysis: str | None = _select(
        "what to do with each run", section="analysis", key="Analysis", rule=rules.RUNS, default="glm"
    )
    analysis_options: Mapping[str, Any] = field(default_factory=dict)

    n_cpus: int = _execute(
        "default: all that this process may use",
        aliases=("--nprocs",),
        metavar="N",
        kind=int,
        least=0,
        most=4096,
        unset=1,
    )
    mem_gb: float = _execute(
        "larger data go to the work folder (default: 90 % of the memory)",
        metavar="GB",
        kind=float,
        least=0,
        unset=4.0,
    )
    work_dir: Path | None = _execute(
        "for temporary files (default: hidden in OUT_DIR)", aliases=("-w",), metavar="DIR", kind=Path
    )
    plugin: str = _execute(
        "a Nipype plugin: MultiProc (the default), Linear, SLURM, SGE, ...", unset="MultiProc"
    )
    use_plugin: Path | None = _execute("YAML or JSON with plugin and plugin_args", metavar="FILE", kind=Path)
    outputs: str | None = _execute(
        "minimal: below the model's top node, keep only what higher levels and reports need",
        role=Role.KEEPS,
        choices=("full", "minimal"),
        default="full",
    )
    dry_run: bool = _execute("print the plan and stop", kind=bool, unset=False)
    no_report: bool = _execute("make no HTML reports", kind=bool, unset=False)
    reports_only: bool = _execute("make the reports again from OUT_DIR", kind=bool, unset=False)
    skip_bids_validation: bool = _execute(
        "do not require dataset_description.json", aliases=("--skip-bids-validator",), kind=bool, unset=False
    )
    debug: bool = _execute("show tracebacks, and keep the work folder", kind=bool, unset=False)

    drift_model: str | None = _estimate(
        "the form of the high-pass",
        section="as in FitLins",
        choices=("cosine", "polynomial"),
        key="DriftModel",
        default="cosine",
        topic="design",
    )
    drop_missing: bool | None = _fitlins(
        "leave out a name that no run has, instead of stopping",
        kind=bool,
        key="DropMissing",
        rule=rules.EVERYWHERE,
        default=False,
    )
    error_ts: bool | None = _estimate(
        "write each run's residuals",
        section="as in FitLins",
        kind=bool,
        key="Residuals",
        default=False,
        topic="design",
    )
    estimator: str | None = _fitlins(
        "nilearn and nistats mean --noise-model ar1; afni means auto",
        role=Role.EXECUTION,
        choices=("nistats", "nilearn", "afni"),
    )
    ignore: tuple[str, ...] = _fitlins(
        "images to pass over: a path in the dataset, or a /regular expression/",
        role=Role.SELECTS,
        metavar="PATH",
        count="+",
    )
    force_index: tuple[str, ...] = _fitlins(
        "images to use in spite of --ignore", role=Role.SELECTS, metavar="PATH", count="+"
    )
    derivative_label: str | None = _fitlins(
        "write to OUT_DIR/bidslin_LABEL", role=Role.EXECUTION, metavar="LABEL"
    )
    database_path: Path | None = _fitlins(
        "accepted, and not needed: the index is always made afresh",
        role=Role.EXECUTION,
        metavar="DIR",
        kind=Path,
    )

    # These follow from the options above.
    smoothing_level: str = "run"
    plugin_args: Mapping[str, Any] = field(default_factory=dict)
    verbosity: int = 0
    # `--model default`: the model saved in OUT_DIR is not continued.
    afresh: bool = False
    # When continuing: what the model file held, and the options that come from the saved call.
    model_content: Mapping[str, Any] | None = None
    inherited: frozenset[str] = frozenset()
    # With a group name, the group and inference options that hold below the group.
    for_subjects: Mapping[str, Any] = field(default_factory=dict)
    # The options that were given for that name, now or before.
    own_options: Mapping[str, Any] = field(default_factory=dict)
    # By task, conditions that keep their default contrasts although no chosen subject has them.
    known_conditions: Mapping[str, list[str]] = field(default_factory=dict)

    def chosen(self) -> dict[str, Option]:
        """The declarations of the options that have a value."""
        return {name: declared for name, declared in OPTIONS.items() if getattr(self, name) not in (None, ())}


OPTIONS = declared_options(Settings)


def level_named(name: str) -> str:
    """The BIDS Apps call the subject level `participant`, and the dataset level `group`."""
    level = {"participant": "subject", "group": "dataset"}.get(name, name)
    if level not in LEVELS:
        raise InputError(f"'{name}' is no level. {nearest(name, [*LEVELS, 'participant', 'group'])}")
    return level
