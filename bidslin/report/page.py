"""Putting a subject's or the group's report together."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader
from matplotlib import rc_context

from bidslin import __version__
from bidslin.derivatives import names
from bidslin.derivatives.figures import remove_figures
from bidslin.derivatives.folder import ignore_figures, read_notes
from bidslin.derivatives.records import Record, read_records
from bidslin.errors import listing
from bidslin.notes import grouped
from bidslin.report import quality
from bidslin.report.blocks import STYLE, Link, Section, Text, table_of
from bidslin.report.contrasts import contrast_section
from bidslin.report.figures.files import save_figures
from bidslin.report.figures.maps import Maps
from bidslin.report.figures.viewer import viewer_data
from bidslin.report.findings import Finding, headlines
from bidslin.report.group import group_section
from bidslin.report.links import publish, title_of
from bidslin.report.methods import lineage, methods_text
from bidslin.report.state import fingerprint
from bidslin.scopes import subject_of
from bidslin.settings.analysis import analysis_named, load_function

# Longer lists start folded, so that the page stays short.
_OPEN_CONTRASTS, _OPEN_FITS = 4, 1
_MOST_DRAWN_OF_RUNS = 4
_ON_PREDICTIONS = (
    "The predicted tSNR is for grey matter, and takes the voxels of these images for the acquired ones."
)


def _findings(records: Sequence[Record]) -> list[Finding]:
    """The contrasts of the fits that have inference, or else of those that nothing is built on."""
    inferences = {
        key: record for record in records if record["Kind"] == "inference" for key in record["Needs"]
    }
    fits = [fit for fit in records if fit["Kind"] == "fit" and analysis_named(fit["Analysis"]).combines_runs]
    used = {key for fit in fits for key in fit["Needs"]}
    findings = []
    for fit in fits:
        if fit["Key"] in used and fit["Key"] not in inferences:
            continue
        inference = inferences.get(fit["Key"])
        if tested := [name for name in (inference or fit).contrasts if "z" in fit.maps(name)]:
            maps = Maps(fit)
            findings += [Finding(maps, inference, name) for name in tested]
    return sorted(
        findings, key=lambda finding: (finding.inference is None, finding.fit["Key"] in used, finding.is_f)
    )


def _set_runs_aside(records: Sequence[Record]) -> tuple[list[Finding], list[Finding]]:
    """The main findings, and those of single runs that a higher level combines."""
    findings = _findings(records)
    combined = {key for finding in findings for key in finding.fit["Needs"]}
    # Sessions may lie between the runs and the subject.
    combined |= {key for record in records if record["Key"] in combined for key in record["Needs"]}
    main: list[Finding] = []
    of_runs: list[Finding] = []
    for finding in findings:
        is_combined_run = finding.fit["Level"] == "run" and finding.fit["Key"] in combined
        (of_runs if is_combined_run else main).append(finding)
    return main, of_runs


def _single_runs_section(findings: Sequence[Finding]) -> Section:
    """A folded table of what single runs found, which is drawn too if there is little of it."""
    blocks: list[Any] = [headlines(findings)]
    if len(findings) <= _MOST_DRAWN_OF_RUNS:
        blocks += [
            contrast_section(finding, f"run-{number}", False) for number, finding in enumerate(findings)
        ]
    else:
        kept = "maps" if findings[0].fit.is_minimal else "maps and cluster tables"
        blocks.append(Text(f"These are too many to draw. Their {kept} are in the node's folder."))
    return Section("Contrasts in single runs", blocks, is_open=False)


def _methods_section(out_dir: Path, scope: str, below: Sequence[Record]) -> Section:
    paragraphs, references = methods_text(below)
    blocks: list[Any] = [Text(text) for text in paragraphs + references]
    for text, suffix in (("This text as a file", "methods.txt"), ("Its references as BibTeX", "methods.bib")):
        if (out_dir / names.log(scope, suffix)).exists():
            blocks.append(Link(text, names.log(scope, suffix).as_posix()))
    return Section("Methods", blocks)


def _analysis_sections(
    in_scope: Sequence[Record], below: Sequence[Record], is_group: bool
) -> Iterator[Section]:
    """Each analysis's own sections, from its own records."""
    for name in dict.fromkeys(record["Analysis"] for record in below):
        if report := analysis_named(name).report:
            its_in_scope = [record for record in in_scope if record["Analysis"] == name]
            its_below = [record for record in below if record["Analysis"] == name]
            yield from load_function(report)(its_in_scope, its_below, is_group)


def _runs_section(runs: Sequence[Record], is_group: bool) -> Section:
    """A table of all runs, and in a subject's report a section for each."""
    summary = table_of(
        ({"subject": run.subject} if is_group else {}) | quality.run_summary(run) for run in runs
    )
    blocks: list[Any] = [summary]
    if any("predicted" in name for name in summary.header):
        blocks.append(Text(_ON_PREDICTIONS))
    if not is_group:
        blocks += [quality.run_section(record, number < _OPEN_FITS) for number, record in enumerate(runs)]
    return Section("Runs", blocks, not is_group or len(runs) <= 20)


def _fit_sections(in_scope: Sequence[Record], below: Sequence[Record], is_group: bool) -> Iterator[Section]:
    fits = [record for record in in_scope if "Inputs" in record["Facts"]]
    if is_group and fits:
        sections = [group_section(record, number < _OPEN_FITS) for number, record in enumerate(fits)]
        yield Section("Model and subjects", sections)
    if runs := [record for record in below if "Roles" in record["Facts"]]:
        yield _runs_section(runs, is_group)


def _overview(below: Sequence[Record]) -> dict[str, str]:
    runs = [record for record in below if record["Images"]]
    estimators = [record["Facts"].get("Estimator", {}) for record in runs]
    subjects = {subject for record in below for subject in record["Facts"].get("Subjects", [record.subject])}
    combined = [record for record in below if "Inputs" in record["Facts"]]
    images = {image for record in runs for image in record["Images"]}
    overview = {
        "Model": [f"{record['Model']} ({record['Analysis']})" for record in below],
        "Subjects": [str(len(subjects - {None}))],
        "Images": [str(len(images))] if runs else [],
        "Space": [record["Entities"].get("space", "native") for record in runs or below],
        "Smoothing": [f"{fit['SmoothingFWHM']:g} mm" for fit in estimators if "SmoothingFWHM" in fit],
        "Noise model": [fit["NoiseModel"].upper() for fit in estimators if "NoiseModel" in fit],
        "Combined by": [f"{fit['Facts']['Estimator']['Method']} effects ({fit['Node']})" for fit in combined],
    }
    return {title: listing(dict.fromkeys(values), 5) for title, values in overview.items() if values}


def _content(out_dir: Path, scope: str) -> dict[str, Any]:
    """What the template shows. `below` holds the scope's records and all that they rest on."""
    in_scope = [record for record in read_records(out_dir, scope) if record["Complete"]]
    below = lineage(out_dir, scope)
    is_group = subject_of(scope) is None
    findings, of_runs = _set_runs_aside(in_scope)
    contrasts = [
        contrast_section(finding, f"contrast-{number}", number < _OPEN_CONTRASTS)
        for number, finding in enumerate(findings)
    ]
    notes = grouped(read_notes(out_dir, scope))

    sections = list(_analysis_sections(in_scope, below, is_group))
    if contrasts:
        sections.append(Section("Contrasts", contrasts))
    if of_runs:
        sections.append(_single_runs_section(of_runs))
    sections += _fit_sections(in_scope, below, is_group)
    sections += load_function("bidslin.realign.report.realignment_sections")(out_dir, below, is_group)
    sections.append(_methods_section(out_dir, scope, below))
    return {
        "title": title_of(scope),
        "overview": _overview(below) if below else {},
        "alerts": [note for note in notes if note[0] != "note"],
        "remarks": [note for note in notes if note[0] == "note"],
        "headlines": headlines(findings),
        "viewer": viewer_data(findings),
        "sections": sections,
        "is_minimal": bool(in_scope) and all(record.is_minimal for record in in_scope),
    }


def write_report(out_dir: Path, scope: str) -> Path:
    """Write a subject's or a group's report and its figures from the saved derivatives; give its path."""
    environment = Environment(
        loader=PackageLoader("bidslin.report"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    with rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|All-NaN|.*identical low and high")
        content = _content(out_dir, scope)
    # The page holds its pictures itself, so minimal results do without the files for print.
    figures = [] if content["is_minimal"] else save_figures(out_dir, scope, content["sections"])
    page = environment.get_template("report.html").render(
        content, version=__version__, fingerprint=fingerprint(out_dir, scope), figures=len(figures)
    )
    path = publish(out_dir, scope, page)
    remove_figures(out_dir, scope, keep=figures)
    ignore_figures(out_dir)
    return path
