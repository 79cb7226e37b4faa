"""The methods text on confounds, drift and noise, counted from the columns that each design really had."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bidslin.dataset.entities import ACQUISITION
from bidslin.dataset.tables.confounds import MOTION, confound_kind
from bidslin.report.methods.words import counted, joined, span

Facts = Mapping[str, Any]
# Where runs are fitted together, a column's name ends in the entities of its run.
_OF_RUN = re.compile(rf"(.+?)((?:_(?:{'|'.join(ACQUISITION)})-[^_]+)*)", re.DOTALL)
_FMRIPREP_CUTOFF = 128
# For each kind of confound, its noun and what follows that.
_COUNTED = {
    "motion": ("motion parameter", ""),
    "motion_derivative1": ("temporal derivative", " of motion"),
    "motion_power2": ("square", " of motion"),
    "motion_derivative1_power2": ("squared derivative", " of motion"),
    "a_comp_cor_": ("anatomical CompCor component", ""),
    "w_comp_cor_": ("white-matter CompCor component", ""),
    "c_comp_cor_": ("CSF CompCor component", ""),
    "t_comp_cor_": ("temporal CompCor component", ""),
    "motion_outlier": ("scrubbed volume", ""),
    "non_steady_state_outlier": ("non-steady-state volume", ""),
    "bright_volume": ("unusually bright first volume", ""),
    "damaged_volume": ("empty or corrupted volume", ""),
}
_SPIKES = ("motion_outlier", "non_steady_state_outlier", "bright_volume", "damaged_volume")
# The spikes that the fit itself adds.
_FOUND = ("bright_volume_", "damaged_volume_")
_SIGNALS = {
    "white_matter": "the mean white-matter signal",
    "csf": "the mean CSF signal",
    "global_signal": "the global signal",
    "framewise_displacement": "framewise displacement",
    "std_dvars": "standardised DVARS",
}


def _columns_by_run(fit: Facts, role: str) -> list[list[str]]:
    """The names of each run's columns of one role."""
    by_run: dict[str, list[str]] = {}
    for name, its_role in fit["Roles"].items():
        match = _OF_RUN.fullmatch(name) if len(fit["Runs"]) > 1 else None
        column, run = match.groups() if match else (name, "")
        if run or len(fit["Runs"]) == 1:
            by_run.setdefault(run, [])
        if its_role == role:
            by_run.setdefault(run, []).append(column)
    # Columns without a run's name span all the runs, and bright volumes are numbered through them.
    shared = by_run.pop("") if "" in by_run and len(by_run) > 1 else []
    runs = list(by_run.values()) or [[]]
    for name in shared:
        for columns in runs[:1] if name.startswith(_FOUND) else runs:
            columns.append(name)
    return runs


def _is_of_task(name: str, fit: Facts) -> bool:
    """Whether a column models events that are not tested, which makes it no confound to a reader."""
    if "UntestedResponses" in fit:
        return name in fit["UntestedResponses"]
    return name.startswith("trial_type.") or name in ("cos_cut", "sin_cut")


def _confounds_by_kind(facts: Sequence[Facts]) -> list[dict[str, list[str]]]:
    """For each run, its confounds by kind. One of no known kind is a kind of its own."""
    runs = []
    for fit in facts:
        for columns in _columns_by_run(fit, "confound"):
            kinds: dict[str, list[str]] = {}
            for name in columns:
                if not _is_of_task(name, fit):
                    kind = name.rpartition("_")[0] if name.startswith(_FOUND) else confound_kind(name)
                    kinds.setdefault(kind or name, []).append(name)
            runs.append(kinds)
    return runs


def confound_sentences(facts: Sequence[Facts]) -> Iterator[str]:
    """Say which confounds the designs had, and how many of each kind."""
    runs = _confounds_by_kind(facts)
    regressors, spikes = [], []
    for kind in dict.fromkeys(kind for run in runs for kind in run if kind != "cosine"):
        counts = [len(run.get(kind, ())) for run in runs]
        if kind not in _COUNTED:
            n_runs = sum(map(bool, counts))
            where = f" (in {n_runs} of {len(runs)} runs)" if n_runs < len(runs) else ""
            regressors.append(_SIGNALS.get(kind, kind) + where)
            continue
        noun, ending = _COUNTED[kind]
        words = counted(counts, noun) + ending
        if kind == "motion" and max(counts) < len(MOTION):
            words += f" ({joined(name for run in runs for name in run.get(kind, ()))})"
        if kind in _SPIKES:
            spikes.append(f"{words} per run ({sum(counts)} in all)" if len(runs) > 1 else words)
        else:
            regressors.append(words)
    if not regressors:
        yield f"No {'continuous ' if spikes else ''}confound regressors were included."
    else:
        yield f"Each run's design had as confounds {joined(regressors)}."
    if any(kind in _COUNTED and kind.endswith("_comp_cor_") for run in runs for kind in run):
        masks = [mask for fit in facts for mask in fit.get("CompCorMasks", ())]
        origin = f"the {joined(masks)} mask{'s' if len(set(masks)) > 1 else ''} of " if masks else ""
        yield f"The CompCor components (Behzadi et al. 2007) came from {origin}the preprocessing."
    if spikes:
        yield f"One indicator regressor each removed {joined(spikes)}."
    if criteria := [criterion for fit in facts for criterion in fit.get("ScrubbedFor", ())]:
        outcome = "Volumes were" if any("motion_outlier" in run for run in runs) else "No volume had to be"
        yield f"{outcome} scrubbed for {joined(criteria, word='or')}."


def drift_sentences(facts: Sequence[Facts]) -> Iterator[str]:
    """Say which filters the designs held. An analysis with drift terms of its own describes those."""
    drifts = [columns for fit in facts for columns in _columns_by_run(fit, "drift")]
    added = [sum(name.startswith("drift_") for name in columns) for columns in drifts]
    from_table = [len(run.get("cosine", ())) for run in _confounds_by_kind(facts)]
    periods = [1 / fit["HighPassHz"] for fit in facts if fit["HighPassHz"]]
    is_whole_set = any(from_table) and all(fit.get("HasAllCosines", True) for fit in facts)
    # Beside the table's whole set of cosines, further terms are always cosines too.
    is_polynomial = facts[0]["DriftModel"] == "polynomial" and not (is_whole_set and all(from_table))
    parts = []
    if any(from_table):
        words = f"{counted(from_table, 'discrete cosine')} from the confounds table"
        if is_whole_set:
            words += f", which fMRIPrep makes for a cut-off of {_FMRIPREP_CUTOFF} s"
        parts.append(words)
    if any(added) and periods:
        if is_polynomial:
            terms = f"Legendre polynomials up to degree {span(added)}, chosen"
        else:
            terms = counted(added, "further discrete cosine" if any(from_table) else "discrete cosine") + ","
        parts.append(f"{terms} for a high-pass cut-off of {span(periods)} s")
    if parts:
        yield f"Slow drift was modelled by {', and by '.join(parts)}."
    elif not periods:
        yield "No high-pass filter was added."
    elif not any(name.startswith("slope_") for columns in drifts for name in columns):
        yield f"No drift term was needed, as the runs were too short for a cut-off of {span(periods)} s."
    limits = [fit["LowPassHz"] for fit in facts if fit["LowPassHz"]]
    if limits and any(name.startswith("fast_") for columns in drifts for name in columns):
        yield f"Frequencies above {span(limits)} Hz were removed by regression."


def noise_sentences(facts: Sequence[Facts]) -> Iterator[str]:
    """Say how the coefficients were estimated, and under what model of the noise."""
    estimators = [fit["Estimator"] for fit in facts]
    orders = [int(fit["NoiseModel"][2:]) for fit in estimators if fit["NoiseModel"] != "ols"]
    if not orders:
        yield "Coefficients were estimated by ordinary least squares, which takes the noise as white."
        return
    if len(orders) < len(estimators):
        yield f"In {len(estimators) - len(orders)} of {len(estimators)} fits the noise was taken as white."
    estimators = [estimator for estimator in estimators if estimator["NoiseModel"] != "ols"]
    order = span(orders)
    widths = [round(estimator["AutocorrelationFWHM"], 1) for estimator in estimators]
    opening = (
        f"Coefficients were estimated by generalised least squares under AR({order}) noise, "
        "whose autocorrelations were corrected for the bias of fitting"
    )
    if "AutocorrelationPooling" not in estimators[0]:  # results of format 1
        if all(widths):
            yield f"{opening} and smoothed ({span(widths)} mm FWHM) (Worsley et al. 2002)."
        else:
            yield f"{opening}, with degrees of freedom lowered for their uncertainty (Worsley et al. 2002)."
        return
    yield f"{opening} (Worsley et al. 2002)."
    pooled = [estimator.get("AutocorrelationPooling") != "none" for estimator in estimators]
    if any(pooled):
        mean = f"their local mean ({span(widths)} mm FWHM)" if all(widths) else "their mean"
        yield (
            f"{'These' if all(pooled) else 'Where the data allowed, these'} autocorrelations "
            f"were shrunk towards {mean} as far "
            "as sampling error explained their differences (empirical Bayes)."
        )
    yield "Variances and degrees of freedom allow for their uncertainty, by a parametric bootstrap."
