"""The methods text with its references, made from the records of what really ran.

It follows the COBIDAS checklist for statistical modelling and inference.
"""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from bidslin import __version__
from bidslin.corrections import CORRECTIONS
from bidslin.dataset.entities import natural, parse_entities
from bidslin.derivatives import names
from bidslin.derivatives.atomic import write_text
from bidslin.derivatives.folder import notes_on
from bidslin.derivatives.records import Record, load_record, read_records
from bidslin.notes import Note
from bidslin.report.methods.data import data_sentences, left_out
from bidslin.report.methods.design import contrast_sentences, design_sentences
from bidslin.report.methods.higher_level import combination_sentences
from bidslin.report.methods.inference import atlas_references, inference_sentences
from bidslin.report.methods.nuisance import confound_sentences, drift_sentences, noise_sentences
from bidslin.report.methods.references import REFERENCES, bibtex
from bidslin.report.methods.words import joined, merged
from bidslin.settings import LEVELS
from bidslin.settings.analysis import all_analyses, analysis_named, load_function


def lineage(out_dir: Path, scope: str) -> list[Record]:
    """A scope's finished records, after all those that they rest on."""
    records = {record["Key"]: record for record in read_records(out_dir, scope) if record["Complete"]}
    waiting = [key for record in records.values() for key in record["Needs"]]
    while waiting:
        key = waiting.pop()
        if key in records:
            continue
        record = load_record(out_dir, key)
        if record and record["Complete"]:
            records[key] = record
            waiting += record["Needs"]
    return sorted(
        records.values(),
        key=lambda record: (LEVELS.index(record["Level"]), record["Kind"], natural(record["Key"])),
    )


def _analyses(records: Sequence[Record]) -> list[list[Record]]:
    """One model's records, by analysis: such as the whole brain, an atlas's regions, or another space.

    Records belong together if they are of the same task, space and regions, or if one rests on the other.
    """
    kind_of = {
        record["Key"]: (record["Analysis"], names.data_label(record["Entities"])) for record in records
    }
    linked = {kind: frozenset([kind]) for kind in kind_of.values()}
    for record in records:
        for key in record["Needs"].keys() & kind_of.keys():
            both = linked[kind_of[record["Key"]]] | linked[kind_of[key]]
            linked.update(dict.fromkeys(both, both))
    analyses: dict[frozenset, list[Record]] = {}
    for record in records:
        analyses.setdefault(linked[kind_of[record["Key"]]], []).append(record)
    return list(analyses.values())


def _stage_sentences(stage: Sequence[Record], element: str) -> Iterator[str]:
    """Describe the fits, or the inferences, of one node."""
    facts = [record["Facts"] for record in stage]
    if "Methods" in facts[0]:
        yield from merged([fit["Methods"] for fit in facts])
    elif stage[0]["Kind"] == "inference":
        yield from inference_sentences(stage, element)
    elif "Runs" in facts[0]:
        yield from design_sentences(facts)
        if methods := analysis_named(stage[0]["Analysis"]).methods:
            yield from load_function(methods)(stage)
        yield from confound_sentences(facts)
        yield from drift_sentences(facts)
        yield from noise_sentences(facts)
        yield from contrast_sentences(stage)
    else:
        yield from combination_sentences(stage)


def _notes(records: Sequence[Record], others: Sequence[Record]) -> list[Note]:
    """The notes on one analysis, without those on tasks that only the model's `others` have."""
    # The highest level is the scope's own, and its notes cover those below.
    top = records[-1]
    data = {names.data_label(record["Entities"]) for record in records}
    tasks, other_tasks = ({record["Entities"].get("task") for record in part} for part in (records, others))
    unrelated = other_tasks - tasks - {None}
    notes = notes_on(top.out_dir, top.scope, top["Model"], data)
    return [note for note in notes if parse_entities(note.where).get("task") not in unrelated]


def _paragraphs(records: Sequence[Record], others: Sequence[Record]) -> list[str]:
    """One analysis in words: a paragraph on the data, and one on each node with its inference.

    `others` are the records of the same model's other analyses.
    """
    which = f"model '{records[0]['Model']}'"
    if others:
        data = {names.data_label(record["Entities"]) for record in records}
        which += f", for {joined(sorted(data - {''})) or 'all data'}"
    stages: dict[tuple[str, str], list[Record]] = {}
    for record in records:
        stages.setdefault((record["Node"], record["Kind"]), []).append(record)
    opening = [
        f"Data were analysed with bidslin {__version__} ({which}), built on Nipype (Gorgolewski et al. 2011)."
    ]
    opening += load_function("bidslin.realign.methods.realignment_sentences")(records)
    by_node: dict[str, list[str]] = {}
    element = "voxel"
    for (node, _), stage in stages.items():
        facts = stage[0]["Facts"]
        element = facts.get("Element", element)  # An inference has that of the fit before it.
        if "Runs" in facts and "Methods" not in facts:
            opening += data_sentences(stage)
        by_node.setdefault(node, []).extend(_stage_sentences(stage, element))
    opening += left_out(_notes(records, others))
    return [" ".join(dict.fromkeys(sentences)) for sentences in (opening, *by_node.values()) if sentences]


def _cited(records: Sequence[Record], paragraphs: Iterable[str]) -> dict[str, str]:
    """The works that the paragraphs cite, in alphabetical order."""
    known = REFERENCES | atlas_references(records)
    for analysis in all_analyses():
        known |= analysis.references
    for correction in CORRECTIONS.values():
        known |= correction.references
    text = " ".join(paragraphs)
    return {citation: known[citation] for citation in sorted(known) if citation in text}


def methods_text(records: Sequence[Record]) -> tuple[list[str], list[str]]:
    """The paragraphs on each analysis in a scope's `lineage`, and the references that they cite."""
    by_model: dict[str, list[Record]] = {}
    for record in records:
        by_model.setdefault(record["Model"], []).append(record)
    paragraphs = []
    for of_model in by_model.values():
        analyses = _analyses(of_model)
        for analysis in analyses:
            others = [record for other in analyses if other is not analysis for record in other]
            paragraphs += _paragraphs(analysis, others)
    cited = _cited(records, paragraphs)
    return paragraphs, [f"{citation}. {work}".strip() for citation, work in cited.items()]


def write_methods(out_dir: Path, scope: str) -> None:
    """Save a scope's methods text and its BibTeX file among the logs, if it has any finished result."""
    records = lineage(out_dir, scope)
    paragraphs, references = methods_text(records)
    if paragraphs:
        text = "\n\n".join([*paragraphs, "References", *references]) + "\n"
        write_text(out_dir / names.log(scope, "methods.txt"), text)
        write_text(out_dir / names.log(scope, "methods.bib"), bibtex(_cited(records, paragraphs)))
