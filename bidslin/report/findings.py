"""One contrast's result, and the words and tables that describe it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bidslin.corrections import Correction, correction_named
from bidslin.dataset.entities import stem
from bidslin.derivatives.records import Record
from bidslin.errors import counted, listing
from bidslin.report.blocks import Table, saved_rows, table_of
from bidslin.report.figures.maps import Maps, place_of
from bidslin.report.figures.overlay import ZMap
from bidslin.report.influence import INFLUENCE_MEANING, advice_on, influence_cells
from bidslin.report.methods.inference import describe_correction
from bidslin.stats.blocks import Array

_MOST_CLUSTERS, _MOST_MAXIMA = 10, 3
_TEXT_COLUMNS = ("label", "region", "structure", "input", "influential_subject")
_TAILS = {"both": "two-sided", "positive": "positive effects only", "negative": "negative effects only"}


@dataclass(frozen=True)
class Finding:
    """One contrast of a fit, with its inference if that has finished."""

    maps: Maps
    inference: Record | None
    name: str

    @property
    def fit(self) -> Record:
        return self.maps.record

    @property
    def metadata(self) -> dict[str, Any]:
        """The contrast's sidecar fields, with those of its correction if there is one."""
        return dict((self.inference or self.fit).metadata(self.name))

    @property
    def correction(self) -> Correction:
        """The correction of its inference, which it must have."""
        return correction_named(self.metadata["Correction"])

    @property
    def where(self) -> str:
        """The fit's node and the entities that tell it from the node's other fits."""
        hidden = ("sub", "contrast", "space")
        shown = {key: value for key, value in self.fit["Entities"].items() if key not in hidden}
        return " ".join(part for part in (self.fit["Node"], stem(shown)) if part)

    @property
    def title(self) -> str:
        return f"{self.name} ({self.where})"

    @property
    def is_f(self) -> bool:
        return self.metadata["Test"] == "F"

    @property
    def effect_stat(self) -> str | None:
        """The map that gives the effect's size: in percent if there is one. An F test has none."""
        available = () if self.is_f else self.fit.maps(self.name)
        return next((stat for stat in ("psc", "effect") if stat in available), None)

    @property
    def effect_label(self) -> str:
        return "% change" if self.effect_stat == "psc" else "effect"

    @property
    def is_null(self) -> bool:
        """Whether it was corrected, and nothing survives."""
        return self.inference is not None and not self.metadata["Surviving"]

    @property
    def is_restricted(self) -> bool:
        """Whether a search mask or a tail leaves part of the map untested."""
        return "SearchMask" in self.metadata or self.metadata.get("Tail", "both") != "both"

    @cached_property
    def z_map(self) -> ZMap:
        """Its z map, and what survives."""
        z = self.maps.read("z", self.name)
        return ZMap(z, self._surviving(self.inference, z) if self.inference else None, self.is_f)

    def _surviving(self, inference: Record, z: Array) -> Array:
        """What survives (elements,). A minimal result has no map of it where a threshold on z tells."""
        if "zThresholded" in inference.maps(self.name):
            return inference.read("zThresholded", self.maps.geometry, self.name) != 0
        metadata = self.metadata
        tail = "positive" if self.is_f else metadata["Tail"]
        heights = {"both": np.abs(z), "positive": z, "negative": -z}[tail]
        return heights >= (metadata["SmallestSurvivingZ"] or np.inf)

    def rows(self, table: str) -> list[dict[str, Any]]:
        """The rows of one of its inference's tables; none if there is no such table."""
        columns = self.inference and self.inference.table(table, self.name)
        return saved_rows(columns or {}, _TEXT_COLUMNS)

    @cached_property
    def clusters(self) -> list[dict[str, Any]]:
        """The rows of the table of surviving clusters, highest peak first."""
        return self.rows("clusters")


def percent_meaning(metadata: Mapping[str, Any], with_trains: bool = False) -> str:
    """A sentence or two that say what a percent change is the response to."""
    meaning = metadata.get("PercentChangeOf", "the effect of one unit of the contrast's regressors")
    text = f"% change is {meaning}."
    if with_trains and "TrainPercentChangeOf" in metadata:
        text += f" % change of a train is {metadata['TrainPercentChangeOf']}."
    return text


def effect_meaning(finding: Finding, with_trains: bool = False) -> str:
    """What the contrast's effect sizes are measured in. Empty if it has none."""
    if finding.effect_stat == "psc":
        return percent_meaning(finding.metadata, with_trains)
    units = finding.fit["Facts"].get("EffectUnits")
    return f"The effect is in the contrast's own units ({units})." if finding.effect_stat and units else ""


def _statistic(finding: Finding) -> str:
    """The test with its degrees of freedom: "t(7)", "F(2, 14)", or "t(≤ 46)" where they vary by place."""
    metadata = finding.metadata
    dof = f"{round(metadata['DegreesOfFreedom'], 1):g}"
    if "dof" in finding.fit.maps(finding.name):
        dof = f"≤ {dof}"
    if "NumeratorDegreesOfFreedom" in metadata:
        dof = f"{metadata['NumeratorDegreesOfFreedom']:g}, {dof}"
    return f"{metadata['Test']}({dof})"


def _why_more_dof(finding: Finding) -> str:
    """A sentence on why a group's test has more degrees of freedom than its subjects give. Else empty."""
    facts = finding.fit["Facts"]
    n_subjects = len(facts.get("Subjects", ()))
    if finding.fit.subject is not None or not 0 < n_subjects < finding.metadata["DegreesOfFreedom"]:
        return ""
    estimator = facts["Estimator"]
    causes = []
    if estimator["Method"] == "fixed":
        causes.append(
            "fixed effects count the scans within each subject, and so speak of these subjects alone"
        )
    else:
        if len(facts["Inputs"]) > n_subjects or facts.get("Comparisons", {}).get(finding.name, {}).get(
            "JointOver"
        ):
            causes.append("each subject gives several measures")
        if estimator.get("VarianceSmoothingFWHM") and not finding.maps.geometry.tabular:
            causes.append(f"each {finding.maps.geometry.element}'s variance borrows from its neighbours")
    why = " and ".join(causes) or "the variance also draws on the scans within each subject"
    return (
        f"Quote z: the degrees of freedom of its {_statistic(finding)} exceed the "
        f"{counted(n_subjects, 'subject')} because {why}."
    )


def _threshold_z(metadata: Mapping[str, Any]) -> str | None:
    """The threshold as a condition on z, where it amounts to one."""
    z = metadata.get("ThresholdZ")
    if "ThresholdZ" not in metadata and not correction_named(metadata["Correction"]).score:
        z = metadata.get("SmallestSurvivingZ")
    if z is None:
        return None
    tail = "positive" if metadata["Test"] == "F" else metadata.get("Tail", "both")
    return {"both": f"|z| ≥ {z:.2f}", "positive": f"z ≥ {z:.2f}", "negative": f"z ≤ −{z:.2f}"}[tail]


def describe_test(finding: Finding) -> str:
    """A paragraph on the test, its threshold and how much survives."""
    metadata = finding.metadata
    why = _why_more_dof(finding)
    test = metadata["Test"]
    text = (
        f"z, from {'an' if finding.is_f else 'a'} {test} test"
        if why
        else f"{test} test, {_statistic(finding)}"
    )
    if finding.is_f:
        text += ": it shows where there is any effect, not its direction"
    elif finding.inference:
        text += f", {_TAILS[metadata.get('Tail', 'both')]}"
    text = f"{text}. {why}".strip()
    if "dof" in finding.fit.maps(finding.name):
        at_peak = finding.fit.read("dof", finding.maps.geometry, finding.name)[finding.z_map.peak]
        text += f" The degrees of freedom vary from place to place, and are {at_peak:.1f} at the peak."
    if not finding.inference:
        return f"{text} Not corrected for multiple comparisons."
    element = finding.maps.geometry.element
    if metadata["Surviving"]:
        text += f" {metadata['Surviving']} of {metadata['NumberOfTests']} {element} tests survive"
    else:
        text += " Nothing survives"
    if "MinClusterSize" in metadata:
        text += f" both a minimum cluster size of {metadata['MinClusterSize']} and"
    text += f" {describe_correction(metadata)}"
    if condition := _threshold_z(metadata):
        text += f", which amounts to {condition}"
    text += "."
    if "SearchMask" in metadata:
        text += f" Search mask: {metadata['SearchMask']}."
    return text


def _effect_cells(row: Mapping[str, Any]) -> dict[str, Any]:
    """A peak's percent change, or else its effect."""
    if not isinstance(row.get("psc"), float):
        return {"effect": row["effect"]} if isinstance(row.get("effect"), float) else {}
    percent = f"{row['psc']:.2f}"
    if isinstance(row.get("psc low"), float):
        percent += f" ({row['psc low']:.2f} to {row['psc high']:.2f})"
    cells = {"% change (95 % interval)": percent}
    if isinstance(row.get("psc train"), float):
        cells["% change of a train"] = f"{row['psc train']:.2f}"
    return cells


def _place_cells(row: Mapping[str, Any], heading: str) -> dict[str, Any]:
    return {heading: place_of(dict(row))} | ({"region": row["label"]} if "label" in row else {})


def _headline(finding: Finding) -> dict[str, Any]:
    metadata = finding.metadata
    test = f"z, from {metadata['Test']}" if _why_more_dof(finding) else _statistic(finding)
    row: dict[str, Any] = {"contrast": finding.name, "node": finding.where, "test": test}
    if "NumberOfInputs" in metadata:
        row["inputs"] = metadata["NumberOfInputs"]
    if finding.inference:
        parts = [f"{finding.correction.label} {metadata['Alpha']:g}", _threshold_z(metadata)]
        if metadata.get("Tail", "both") != "both" and not finding.is_f:
            parts.append("one-sided")
        if "MinClusterSize" in metadata:
            parts.append(f"size ≥ {metadata['MinClusterSize']}")
        if "SearchMask" in metadata:
            parts.append("in the search mask")
        row["threshold"] = ", ".join(part for part in parts if part)
        row["surviving"] = f"{metadata['Surviving']} of {metadata['NumberOfTests']}"
    if clusters := finding.clusters:
        row |= {"peak z": clusters[0]["peak z"], **_place_cells(clusters[0], "at")}
        row |= _effect_cells(clusters[0])
    return row


def headlines(findings: Sequence[Finding]) -> Table:
    """A row for each contrast: its test, what survives, and its highest peak."""
    rows = [_headline(finding) for finding in findings]
    by_meaning: dict[str, list[str]] = {}
    for finding, row in zip(findings, rows):
        if "peak z" in row and (meaning := effect_meaning(finding, with_trains=True)):
            by_meaning.setdefault(meaning, []).append(finding.name)
    if len(by_meaning) == 1:
        return table_of(rows, *by_meaning)
    sentences = [f"For {listing(dict.fromkeys(names), 30)}: {text}" for text, names in by_meaning.items()]
    return table_of(rows, " ".join(sentences))


def _active_cells(cluster: Mapping[str, Any]) -> dict[str, str]:
    """The bound on a cluster's active share, which results of earlier versions lack."""
    if "min active" not in cluster:
        return {}
    # Rounded down, so that it stays a lower bound.
    return {"truly active": f"≥ {100 * int(cluster['min active']) // int(cluster['size'])} %"}


def cluster_table(finding: Finding) -> Table:
    """The highest clusters, each followed by its highest other local maxima."""
    clusters = finding.clusters
    maxima = finding.rows("maxima")
    heading = "peak (x, y, z)" if isinstance(clusters[0].get("x"), float) else "peak"
    rows = []
    for cluster in clusters[:_MOST_CLUSTERS]:
        row = {"cluster": cluster["cluster"], **_place_cells(cluster, heading), "size": cluster["size"]}
        if "size mm3" in cluster:
            row["mm³"] = cluster["size mm3"]
        p = cluster["p corrected"]
        p_heading = "corrected p" if finding.correction.corrects else "p"
        row |= {"z": cluster["peak z"], p_heading: "< 0.0001" if p < 1e-4 else p}
        rows.append(row | _active_cells(cluster) | _effect_cells(cluster) | influence_cells(cluster))
        within = [maximum for maximum in maxima if maximum["cluster"] == cluster["cluster"]]
        for maximum in [each for each in within if place_of(each) != place_of(cluster)][:_MOST_MAXIMA]:
            cells = _place_cells(maximum, heading) | {"z": maximum["peak z"]} | _effect_cells(maximum)
            rows.append(dict.fromkeys(rows[-1], "") | cells)
    sentences = []
    writer = " of --outputs full" if finding.inference and finding.inference.is_minimal else ""
    if len(clusters) > _MOST_CLUSTERS:
        shown = f"The {_MOST_CLUSTERS} highest of {len(clusters)} clusters"
        sentences.append(f"{shown}; the _clusters.tsv file{writer} has all.")
    if len(rows) > len(clusters[:_MOST_CLUSTERS]):
        sentences.append(
            f"Rows without a number are further local maxima; the _maxima.tsv file{writer} has more."
        )
    if "min active" in clusters[0]:
        sentences.append(
            f"Truly active is the least share of a cluster's {finding.maps.geometry.element} tests that have "
            "an effect, with 95 % confidence for all clusters at once (all-resolutions inference, "
            "Rosenblatt et al. 2018); at 0 % the effect may still be real, but cannot be placed."
        )
    if "influence" in clusters[0]:
        sentences.append(INFLUENCE_MEANING.format("at the peak" if finding.is_f else "over the cluster"))
    if atlas := finding.metadata.get("Atlas"):
        sentences.append(f"Region names are from {atlas}.")
    if finding.effect_stat:
        sentences.append(effect_meaning(finding, with_trains=True))
        sentences.append("A peak is chosen for its height, so the effect there overstates the true one.")
    return table_of(rows, " ".join(sentences))


def influence_advice(finding: Finding) -> str:
    """What to do if one of the clusters that the table shows rests on an outlier. Else empty."""
    if finding.fit["Facts"].get("Estimator", {}).get("Method") == "fixed":  # --robust does not apply
        return ""
    return advice_on(finding.clusters[:_MOST_CLUSTERS], finding.correction.permutes)


def means_table(finding: Finding) -> Table:
    """Each input's mean over the search mask."""
    headings = {"psc": "% change", "psc train": "% change of a train"}
    rows = []
    for row in finding.rows("means"):
        rows.append({headings.get(key, key): value for key, value in row.items() if value != "n/a"})
    caption = "Means over the whole search mask, whether or not anything survives there."
    return table_of(rows, f"{caption} {effect_meaning(finding, with_trains=True)}")
