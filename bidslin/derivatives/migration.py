"""Upgrading what version 0.1.0 saved, as it is read.

That version kept some facts only within its sentences. This module alone reads sentences, and only where
the facts are absent. Its patterns are those of that version, and must not follow changes of wording.
"""

import re
from collections.abc import Mapping
from typing import Any

from bidslin.notes import Topic

# The notes that leave out a whole run or subject, and the reason as a paper gives it.
_REASONS = {
    r"excluded by --exclude|left out by --ignore": "excluded on request",
    r"mean framewise displacement .* --max-mean-fd (\S+)": r"mean framewise displacement above \1 mm",
    r"no events: .*": "no events",
    r"the raw run has no preprocessed image.*": "not preprocessed",
    r"is preprocessed only .*": "not preprocessed in the same way as the rest",
    r"has no (run|maps) .*": r"no \1",
    r"none of the contrasts can be made.*": "no contrast could be made",
    r"left out of node ('.*?'): (.*)": r"from node \1 only: \2",
}
# Any other skip is of a contrast or an event that could not be estimated.
_OTHER_SKIPS = re.compile(
    r"no --contrast applies to|--factor |FAILED: |has no stats/cope1|has no selected voxel"
    r"|.*(was not read|linearity was not tested)$"
)
_MEASURES = {
    "the estimated response to ": "time course",
    "the peak response to ": "peak",
    "the mean, over the FIR bins": "mean of bins",
    "a weighted sum of the basis functions' heights": "sum of heights",
}
_DESCRIPTION = re.compile(
    r"Tests (?P<words>.*?)\."
    r"(?: The reference is (?P<references>.*?)\.)?"
    r"(?: Percent change is divided by (?P<divisor>[\d.e+-]+), the sum of the positive weights\.)?"
    r"(?: The test is joint over (?P<effects>.*)\.)?",
    re.DOTALL,
)
_NUMBER = re.compile(
    r"(?<![\w.])(\d+(?:\.\d+)?)(?!\w|\.\d)"
    r"(?: (run|volume|voxel|grayordinate|trial|frame|region|event|pixel)s?\b| (vert)(?:ex|ices)\b)?"
)


def topic_and_reason(kind: str, message: str) -> tuple[Topic, str]:
    """The fields of a note that was saved without them."""
    if kind != "skipped" or _OTHER_SKIPS.match(message):
        return "", ""
    for pattern, reason in _REASONS.items():
        if match := re.fullmatch(pattern, message):
            return "left out", match.expand(reason)
    return "inestimable", ""


def upgraded_sidecar(sidecar: Mapping[str, Any]) -> Mapping[str, Any]:
    """A contrast's sidecar fields, with what its percent change measures."""
    if "PercentChangeOf" not in sidecar or "PercentChangeMeasure" in sidecar:
        return sidecar
    words = str(sidecar["PercentChangeOf"])
    upgraded = dict(sidecar)
    for opening, measure in _MEASURES.items():
        if words.startswith(opening):
            upgraded["PercentChangeMeasure"] = measure
    if words.endswith(", per unit of the modulator"):
        upgraded["PercentChangePerUnit"] = True
    return upgraded


def _comparison_facts(outputs: Mapping[str, Any]) -> dict[str, Any]:
    """What a higher level's contrasts compare, from their descriptions."""
    comparisons, references = {}, {}
    for name, output in outputs.items():
        match = _DESCRIPTION.fullmatch(output.get("Metadata", {}).get("Description", ""))
        if match is None:
            continue
        comparison: dict[str, Any] = {"Words": match["words"]}
        if match["divisor"]:
            comparison["PercentDivisor"] = float(match["divisor"])
        if match["effects"]:
            comparison["JointOver"] = [match["effects"]]  # a list that has been cut short stays in one piece
        comparisons[name] = comparison
        if match["references"]:
            for reference in re.split(r" and (?=\S+ )", match["references"]):
                variable, _, level = reference.partition(" ")
                references[variable] = level
    return {"Comparisons": comparisons, "ReferenceLevels": references}


def _pieces(sentence: str) -> list[Any]:
    """A sentence of an analysis's methods, with its numbers as pieces of their own."""
    pieces: list[Any] = []
    end = 0
    for match in _NUMBER.finditer(sentence):
        number = float(match[1]) if "." in match[1] else int(match[1])
        if match[1] in (str(number), f"{number:.4g}"):  # a label such as 01 is no number
            pieces += [sentence[end : match.start()], [[number], "vertex" if match[3] else match[2] or ""]]
            end = match.end()
    return [*pieces, sentence[end:]]


def upgrade_record(content: dict[str, Any]) -> None:
    """Add to a finished record's content the facts that it lacks."""
    for output in content["Outputs"].values():
        if "Metadata" in output:
            output["Metadata"] = upgraded_sidecar(output["Metadata"])
    facts = content["Facts"]
    if "Inputs" in facts and "Comparisons" not in facts:
        facts |= _comparison_facts(content["Outputs"])
    if isinstance(facts.get("Methods"), str):
        facts["Methods"] = list(map(_pieces, re.split(r"(?<=\.) (?=[A-Z])", facts["Methods"])))
    if content["Notes"] and "NoteTopics" not in content:
        content["NoteTopics"] = [topic_and_reason(kind, message) for kind, _, message, *_ in content["Notes"]]
