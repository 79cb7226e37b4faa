"""Parsed arguments to one frozen Settings."""

import argparse
import re
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from bidslin.cli.resources import resource_settings
from bidslin.errors import InputError
from bidslin.settings import Settings, level_named
from bidslin.settings.analysis import all_analyses


def _check(arguments: argparse.Namespace) -> None:
    """Refuse arguments that contradict each other, and patterns that do not compile."""
    if arguments.reports_only and (arguments.no_report or arguments.dry_run):
        raise InputError("--reports-only cannot go with --no-report or --dry-run. Drop one.")
    if arguments.estimator and arguments.noise_model:
        raise InputError("--estimator and --noise-model both choose the noise model. Drop one.")
    if arguments.aggregate and not (arguments.atlas or arguments.model):
        raise InputError("--aggregate needs regions. Add --atlas FILE.")
    for pattern in (*(arguments.ignore or ()), *(arguments.force_index or ())):
        try:
            if pattern.startswith("/") and pattern.endswith("/"):
                re.compile(pattern)
        except re.error as error:
            raise InputError(
                f"'{pattern}' is no regular expression ({error}). Mend it, or give a path."
            ) from None


def _split_at_commas(words: Iterable[str]) -> tuple[str, ...]:
    names = [name.strip() for name in ",".join(words).split(",")]
    return tuple(name for name in names if name)


def settings_from(arguments: argparse.Namespace) -> Settings:
    """Check the parsed arguments, and turn them into `Settings`."""
    _check(arguments)
    typed: dict[str, Any] = {}
    for name, value in vars(arguments).items():
        if value is not None:
            typed[name] = tuple(value) if isinstance(value, list) else value
    analysis_options = {name for analysis in all_analyses() for name in analysis.declared}

    values = {field.name: typed[field.name] for field in fields(Settings) if field.name in typed}
    values.update(resource_settings(arguments))
    values["level"] = level_named(arguments.analysis_level)
    values["analysis_options"] = {name: value for name, value in typed.items() if name in analysis_options}
    subjects = typed.get("participant_label", ())
    values["participant_label"] = tuple(label.removeprefix("sub-") for label in subjects)
    values["task"] = tuple(label.removeprefix("task-") for label in typed.get("task", ()))
    values["confounds"] = _split_at_commas(typed.get("confounds", ()))
    values["verbosity"] = arguments.verbose - arguments.quiet
    if arguments.smoothing:
        values["smoothing"], values["smoothing_level"] = arguments.smoothing
    if arguments.estimator and not arguments.from_maps:
        values["noise_model"] = "auto" if arguments.estimator == "afni" else "ar1"
    if arguments.derivative_label:
        values["out_dir"] /= f"bidslin_{arguments.derivative_label}"
    if arguments.model == Path("default"):
        # The word asks for the model that options build, unless a file has that name.
        names_a_file = Path("default").exists() or (arguments.bids_dir / "default").exists()
        if not names_a_file:
            values["model"] = None
            values["afresh"] = True
    if "none" in values["confounds"] and len(values["confounds"]) > 1:
        raise InputError("--confounds none cannot go with other confounds. Drop it, or the others.")
    return Settings(**values)
