"""Writing options into a model, as their declarations say. An option that would change nothing is refused."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from bidslin.errors import InputError, Problems
from bidslin.model.loading import Model
from bidslin.model.options.building import HIGH_PASS_SECONDS
from bidslin.model.schema import Node
from bidslin.notes import Notes
from bidslin.settings import OPTIONS, Settings
from bidslin.settings.analysis import Analysis, analysis_named
from bidslin.settings.option import Role, flag
from bidslin.settings.rules import PERMUTED, Site
from bidslin.settings.saved import IMAGE_SOURCES, OF_THE_GROUP, as_fields


def _option_conflicts(settings: Settings, analysis: Analysis) -> Iterator[str]:
    for name, declared in settings.chosen().items():
        # A saved model that is continued takes a new group model; a file that is given does not.
        is_added_to_saved = "model" in settings.inherited and declared.role is Role.GROUP
        if settings.model and declared.builds_model and not is_added_to_saved:
            yield f"{flag(name)} builds a model, so it cannot go with --model. Put it in the model file."
        if name in analysis.ignores or declared.topic in analysis.ignores:
            yield f"{flag(name)} has no effect on the {analysis.name} analysis. Drop it."
        if settings.from_maps and declared.needs_series:
            yield f"{flag(name)} acts on time series, and --from-maps reads none. Drop it."
    for option_name, option in analysis.declared.items():
        for name in option.replaces:
            if settings.analysis_options.get(option_name) and name in settings.chosen():
                yield f"{flag(name)} has no effect with {flag(option_name)}. Drop it."
    if settings.drift_model and settings.high_pass == 0:
        yield "--drift-model has no effect with --high-pass 0. Drop one."
    sources = [flag(name) for name in IMAGE_SOURCES if getattr(settings, name)]
    if len(sources) > 1:
        yield f"{' and '.join(sources)} each say which images to start from. Give just one."
    if settings.realign and analysis.reads_movies:
        yield f"--realign is for fMRI, not for the {analysis.name} analysis. Drop it."


def _level_conflicts(settings: Settings, analysis: Analysis) -> Iterator[str]:
    if settings.level == "dataset" and not (analysis.combines_runs or analysis.pooling):
        yield f"the {analysis.name} analysis has no group level. Run it at the participant level."
    if settings.level == "session" and analysis.pooling:
        yield f"the {analysis.name} analysis has no session level. Run it at the participant level."
    if settings.group_name and settings.level != "dataset":
        yield "--group-name names a group analysis. Ask for the group level, or drop it."
    if settings.from_maps and settings.level == "run":
        yield "--from-maps starts above the run level. Ask for participant or group."


def refuse_conflicts(settings: Settings, analysis: Analysis) -> None:
    """Refuse options that cannot go with each other, with the analysis or with the level."""
    if problems := [*_option_conflicts(settings, analysis), *_level_conflicts(settings, analysis)]:
        raise InputError(*problems)


def _below_group(settings: Settings) -> Settings:
    """The settings for the nodes below the group level.

    A named analysis's options must not change the subjects' results, which other analyses share.
    """
    if not settings.group_name:
        return settings
    unset: dict[str, Any] = {name: () if OPTIONS[name].is_list else None for name in OF_THE_GROUP}
    return replace(settings, **(unset | as_fields(settings.for_subjects)))


def _write_options(model: Model, node: Node, settings: Settings, content: dict[str, Any]) -> set[str]:
    """Write the options that apply into the node's JSON `content`, and give their names."""
    values = dict(node.options)
    written: dict[str, Any] = {}
    applied = set()
    site = Site(
        level=node.Level,
        is_glm=node.Model.Type == "glm",
        infers=model.infers(node),
        aggregates=bool(settings.aggregate) or node.Model.Options.Aggregate != "none",
        is_from_file=bool(model.origin),
        starts_from_maps=bool(settings.from_maps),
        draws_at_random=analysis_named(settings.analysis or node.options.Analysis).draws_at_random,
        values=values,
    )
    for name, declared in settings.chosen().items():
        value = getattr(settings, name)
        if not (declared.key and declared.rule and declared.rule.holds(site, value)):
            continue
        if declared.is_list:
            value = [str(member) if isinstance(member, Path) else member for member in value]
        if name == "exclude":  # it adds to the model's own
            value = list(dict.fromkeys([*values[declared.key], *value]))
        values[declared.key] = written[declared.key] = value
        applied.add(name)
    if node.Level == "Run" and settings.analysis_options:
        keys = {name.title().replace("_", ""): value for name, value in settings.analysis_options.items()}
        written["AnalysisOptions"] = node.options.AnalysisOptions | keys
    if written:
        content["Model"].setdefault("Software", {}).setdefault("bidslin", {}).update(written)
    return applied


def _write_standard_options(node: Node, settings: Settings, content: dict[str, Any]) -> None:
    """Write the options that have a place in the standard's own `Model.Options`."""
    if settings.aggregate:
        content["Model"].setdefault("Options", {})["Aggregate"] = settings.aggregate
    if settings.drift_model and not node.Model.Options.HighPassFilterCutoffHz:
        content["Model"].setdefault("Options", {})["HighPassFilterCutoffHz"] = 1 / HIGH_PASS_SECONDS


def _refuse_unused(settings: Settings, applied: set[str], notes: Notes) -> None:
    """Refuse, or warn of, each given option that no node took."""
    problems = Problems()
    for name, declared in settings.chosen().items():
        rule = declared.rule
        if rule is None or not rule.otherwise or name in applied or name in settings.inherited:
            continue
        if rule.only_warns:
            notes.warn(f"{flag(name)} changes nothing here: {rule.otherwise}")
        else:
            problems.add(f"{flag(name)} would have no effect: {rule.otherwise}. Drop it.")
    problems.check()


def _tell_how_applied(settings: Settings, notes: Notes) -> None:
    if settings.correction in PERMUTED:
        notes.tell(
            f"--correction {settings.correction} applies to the group; single subjects are corrected by FDR"
        )
    if settings.smoothing and settings.smoothing_level != "run":
        notes.tell(
            f"smoothing is applied to the time series, not at the {settings.smoothing_level} level, "
            "so that variances describe the smoothed data"
        )
    if settings.database_path:
        notes.tell(
            "--database-path is not needed: the index covers only the chosen subjects, "
            "and is always made afresh"
        )


def with_options(model: Model, settings: Settings, notes: Notes) -> dict[str, Any]:
    """Write the options into the model, and return its JSON as it will run."""
    data = model.as_json()
    below_group = _below_group(settings)
    applied: set[str] = set()
    for node, content in zip(model.spec.Nodes, data["Nodes"]):
        node_settings = settings if node.Level == "Dataset" else below_group
        applied |= _write_options(model, node, node_settings, content)
        if node.Level == "Run":
            _write_standard_options(node, settings, content)
    _refuse_unused(settings, applied, notes)
    _tell_how_applied(settings, notes)
    return data
