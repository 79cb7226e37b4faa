"""The methods text on inference: which contrast was thresholded how, and over what."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bidslin.corrections import correction_named
from bidslin.derivatives.records import Record
from bidslin.report.methods.design import sidecars
from bidslin.report.methods.references import split_reference
from bidslin.report.methods.words import counted, joined, span

_LIMITS = {"both": "|z| = {}", "positive": "z = {}", "negative": "-z = {}", "F": "z = {} for F tests"}
_TAILS = {
    "both": "two-sided",
    "positive": "one-sided, for positive effects",
    "negative": "one-sided, for negative effects",
}


def describe_correction(metadata: Mapping[str, Any]) -> str:
    """A contrast's threshold and correction, as a phrase to follow "thresholded at"."""
    correction = correction_named(metadata["Correction"])
    if not correction.permutes:
        return correction.describe(metadata)
    count = f"all {metadata['Arrangements']}" if metadata["Exhaustive"] else metadata["Arrangements"]
    details = []
    if metadata["Scheme"].endswith("blocks") and "ExchangeabilityBlocks" in metadata:
        details.append(metadata["ExchangeabilityBlocks"])
    if not metadata["Exhaustive"] and metadata.get("Seed") is not None:
        details.append(f"random seed {metadata['Seed']}")
    # Freedman and Lane permute the residuals of the nuisance model; they do not flip signs.
    is_permuted = metadata["Scheme"].startswith("permutations")
    details.append("Freedman and Lane 1983" if is_permuted else "Winkler et al. 2014")
    return (
        f"a family-wise error rate of {metadata['Alpha']:g}, "
        f"from {correction.describe(metadata)} of the {metadata['PermutedStatistic']} over "
        f"{count} {metadata['Scheme']} ({'; '.join(details)})"
    )


def atlas_references(records: Sequence[Record]) -> dict[str, str]:
    """The works behind the atlases that named the records' peaks."""
    references = [metadata.get("AtlasReference") for _, metadata in sidecars(records)]
    return dict(split_reference(reference) for reference in references if reference)


def inference_sentences(records: Sequence[Record], element: str) -> Iterator[str]:
    """Describe the inferences of one node, whose maps consist of `element`s."""
    tested = sidecars(records)
    if not tested:
        return
    level = "group" if records[0]["Level"] == "dataset" else records[0]["Level"]
    by_correction: dict[str, list[str]] = {}
    for name, metadata in tested:
        by_correction.setdefault(describe_correction(metadata), []).append(name)
    for correction, names in by_correction.items():
        which = "each contrast" if len(by_correction) == 1 else joined(names, 100)
        yield f"At the {level} level, the map of {which} was thresholded at {correction}."
    all_metadata = [metadata for _, metadata in tested]
    sizes = counted([metadata["NumberOfTests"] for metadata in all_metadata], element)
    masks = [metadata["SearchMask"] for metadata in all_metadata if "SearchMask" in metadata]
    yield f"The search volume was {joined(masks) or 'the whole analysed mask'} ({sizes})."
    tails = [_TAILS[metadata.get("Tail", "both")] for metadata in all_metadata if metadata.get("Test") != "F"]
    if tails:
        yield f"The t tests were {joined(tails, word='or')}."
    heights: dict[str, list[float]] = {}
    for metadata in all_metadata:
        if metadata.get("ThresholdZ") and metadata.get("Surviving"):
            side = "F" if metadata.get("Test") == "F" else metadata.get("Tail", "both")
            heights.setdefault(side, []).append(round(metadata["ThresholdZ"], 2))
    if heights:
        limits = [_LIMITS[side].format(span(values)) for side, values in heights.items()]
        yield f"Where anything survived, the threshold amounted to {joined(limits)}."
    if least := [metadata["MinClusterSize"] for metadata in all_metadata if metadata.get("MinClusterSize")]:
        yield f"Clusters of fewer than {counted(least, element)} were then discarded."
    if atlases := [metadata["Atlas"] for metadata in all_metadata if metadata.get("Atlas")]:
        citations = "; ".join(atlas_references(records))
        yield f"Peaks were labelled by the atlas {joined(atlases)}{f' ({citations})' if citations else ''}."
