"""The methods text on combining runs, sessions and subjects."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bidslin.derivatives.records import Record
from bidslin.derivatives.reruns.calls import call_of
from bidslin.design.matrix import as_sum
from bidslin.errors import listing
from bidslin.report.methods.design import sidecars, weight_rows
from bidslin.report.methods.words import counted, joined, span

_OVER_UNITS = "sandwich (CR2)"
_EFFECTS = {
    "fixed": "fixed effects (inverse-variance weights)",
    "ols": "ordinary least squares",
    "mixed": "mixed effects",
    "mean": "unweighted averaging, and not tested",
}
_WITH_RANDOM_INTERCEPT = {
    "fixed": _EFFECTS["fixed"],
    "ols": "a linear mixed model that ignores the first-level variances",
    "mixed": "a linear mixed model that includes the first-level variances",
}


def describe_negative_variance(records: Sequence[Record]) -> str:
    """A sentence on where the variance between inputs was taken as negative, or nothing if it never was."""
    shares = [100 * record["Facts"]["Estimator"].get("NegativeVarianceShare", 0) for record in records]
    if not any(shares):
        return ""
    facts = records[0]["Facts"]
    elements = "vertices" if facts["Element"] == "vertex" else f"{facts['Element']}s"
    percent = span(round(share, 1) or share for share in shares)
    between = "variance between runs" if records[0].subject else "between-subject variance"
    return (
        f"The {between} was taken as negative in {percent} % of {elements}, where effects "
        "differed less than their own variances predict; each kept at least a quarter of its variance."
    )


def _sandwich_over_units(records: Sequence[Record], estimator: dict[str, Any]) -> Iterator[str]:
    unit = estimator.get("RandomIntercept")
    if unit and estimator["Method"] != "fixed":
        sentence = (
            f"Each {unit} had a random intercept, whose variance and that between its measurements were "
            "estimated by restricted maximum likelihood"
        )
        if width := estimator["VarianceSmoothingFWHM"]:
            sentence += f", and smoothed by {width:g} mm FWHM relative to the inputs' own"
        yield f"{sentence}."
    yield (
        f"{'Standard errors' if unit else 'For joint F tests, the covariance'} came from a sandwich over "
        f"{unit or 'input'}s (CR2), with approximate Hotelling tests and Satterthwaite's degrees of freedom "
        "(Pustejovsky and Tipton 2018)."
    )
    if counts := [count for _, sidecar in sidecars(records) if (count := sidecar.get("PrincipalComponents"))]:
        tested = f"{span(counts)} principal components were" if max(counts) > 1 else "principal component was"
        yield (
            f"Where inputs were too few for all effects of an F test, "
            f"their first {tested} tested (Läuter 1996)."
        )


def _spreads(records: Sequence[Record], estimator: dict[str, Any]) -> Iterator[str]:
    """How subjects that differ in spread were allowed for."""
    groupings = [record["Facts"]["Estimator"].get("VarianceGroups", {}) for record in records]
    for groups in dict.fromkeys(tuple(groups) for groups in groupings if groups):
        if len(groups) == 1:
            yield "The variance between subjects was taken to be the same for all."
            continue
        sentence = f"Each of {len(groups)} groups ({'; '.join(groups)}) had its own variance between subjects"
        if estimator["Covariance"] == "model":
            sentence += ", and degrees of freedom followed Welch's approximation (Johansen 1980)"
        yield f"{sentence}."
    if estimator.get("Robust"):
        yield (
            "Subjects whose residuals far exceeded those of the others, over the whole image or locally, "
            "were down-weighted there, by adding the excess to their variance."
        )


def combination_sentences(records: Sequence[Record]) -> Iterator[str]:
    """Describe a node's fits of single effects, and then what differs for its joint F tests."""
    had_variances = {fit["Facts"].get("InputVariances", True) for fit in records if fit["Facts"]["FromMaps"]}
    if False in had_variances:
        yield "First-level effect maps were computed beforehand, and used without variances."
    if True in had_variances:
        yield "First-level effect and variance maps were computed beforehand."
    joint = [fit for fit in records if fit["Facts"]["Estimator"].get("CorrelatedEffects")]
    single = [fit for fit in records if not fit["Facts"]["Estimator"].get("CorrelatedEffects")]
    if single:
        yield from _combination(single)
    # A subject's joint tests with fixed effects differ from its other fits only as the last sentence says.
    is_fixed = all(record["Facts"]["Estimator"]["Method"] == "fixed" for record in records)
    if joint and not (single and is_fixed and joint[0].subject):
        yield from _combination(joint)
    if any(
        len(fit["Facts"]["Inputs"]) > 1 and fit["Facts"]["Estimator"]["Method"] == "fixed" for fit in joint
    ):
        yield "Effects of one run that were tested together were combined with their full covariance."


def _combination(records: Sequence[Record]) -> Iterator[str]:
    largest = max(records, key=lambda record: len(record["Facts"]["Inputs"]))
    facts = largest["Facts"]
    estimator = facts["Estimator"]
    if len(facts["Inputs"]) == 1:
        return
    if largest.subject:
        n_inputs = counted([len(record["Facts"]["Inputs"]) for record in records], "estimate")
        what = f"Within each {largest['Level']}, the {n_inputs} of a contrast"
    else:
        n_subjects = [len(record["Facts"]["Subjects"]) for record in records]
        n_inputs = span(len(record["Facts"]["Inputs"]) for record in records)
        what = "The estimates" if n_inputs == span(n_subjects) else f"The {n_inputs} estimates"
        what += f" of {counted(n_subjects, 'subject')}"
    if estimator.get("CorrelatedEffects"):
        what = f"For effects that were tested together, {what[0].lower()}{what[1:]}"
    methods = _WITH_RANDOM_INTERCEPT if estimator.get("RandomIntercept") else _EFFECTS
    sentence = f"{what} were combined by {methods[estimator['Method']]}"
    model = _node_model(largest)
    columns = list(largest.table("design") or ())
    is_mean = columns == ["intercept"]
    if model.get("Formula"):
        sentence += f", with the formula {model['Formula']}"
    if not is_mean:
        sentence += f", in a design with the column{'s' if len(columns) > 1 else ''} {joined(columns)}"
    elif not largest.subject:
        sentence += ", in a one-sample test of their mean"
    yield f"{sentence}."
    for name in facts.get("VoxelwiseCovariates", ()):
        yield f"The covariate {name} was an image, so each {facts['Element']} had its own design."
    masks = model.get("Software", {}).get("bidslin", {}).get("Mask")
    if masks and not largest.subject:
        files = [masks] if isinstance(masks, str) else masks
        yield f"The fit was confined to the mask {joined(Path(file).name for file in files)}."
    if not is_mean:
        yield from _contrasts(records)
    yield from _spreads(records, estimator)
    if estimator["Covariance"] == _OVER_UNITS:
        yield from _sandwich_over_units(records, estimator)
        return
    if estimator["Method"] == "mixed":
        inputs = "runs" if largest.subject else "subjects"
        sentence = f"The variance between {inputs} was estimated by restricted maximum likelihood"
        if width := estimator["VarianceSmoothingFWHM"]:
            sentence += (
                f", and its ratio to the fixed-effects variance smoothed by {width:g} mm FWHM "
                "(Worsley et al. 2002; Li et al. 2011)"
            )
        yield f"{sentence}."
        priors = [record["Facts"]["Estimator"].get("PriorDegreesOfFreedom") for record in records]
        if priors := [prior for prior in priors if prior is not None]:
            yield (
                "At each point that variance was moderated by the residuals' own (Smyth 2004), "
                f"with {span(priors)} prior degrees of freedom estimated from the maps; these add to "
                "the tests' own, which can therefore exceed the number of inputs."
            )
        if negative := describe_negative_variance(records):
            yield negative
    if estimator["Covariance"] != "model":
        sentence = "The standard errors of the t and F maps came from the HC3 sandwich estimator"
        if "DegreesOfFreedomMethod" in estimator:
            sentence += ", with degrees of freedom corrected for leverage (Bell and McCaffrey 2002)"
        yield f"{sentence}."


def _node_model(record: Record) -> dict[str, Any]:
    """The Model of the node that made a result; empty if its call was lost."""
    call = call_of(record)
    for node in call.model["Nodes"] if call else ():
        if node["Name"] == record["Node"]:
            return node["Model"]
    return {}


def _comparison(record: Record, name: str) -> str:
    """What a contrast tests, to follow "tested", and any further sentences on it."""
    comparison = record["Facts"].get("Comparisons", {}).get(name, {})
    words = comparison.get("Words") or "; ".join(map(as_sum, weight_rows(record.metadata(name))))
    sentences = [f"{words}."]
    if divisor := comparison.get("PercentDivisor"):
        sentences.append(f"Percent change is divided by {divisor:.4g}, the sum of the positive weights.")
    if effects := comparison.get("JointOver"):
        sentences.append(f"The test is joint over {listing(effects, 4)}.")
    return " ".join(sentences)


def _contrasts(records: Sequence[Record]) -> Iterator[str]:
    """Say what each contrast tests. Those that test the same of different inputs share a sentence."""
    by_meaning: dict[tuple[str, str], list[str]] = {}
    for record in records:
        if references := record["Facts"].get("ReferenceLevels"):
            levels = " and ".join(f"{variable} {level}" for variable, level in references.items())
            yield f"The reference level was {levels}."
        for name in record.contrasts:
            by_meaning.setdefault((record.metadata(name)["Test"], _comparison(record, name)), []).append(name)
    for (test, words), names in by_meaning.items():
        kind = "contrast" if test == "pass" else f"{test} contrast"
        yield f"The {kind}{'s' if len(set(names)) > 1 else ''} {joined(names)} tested {words}"
