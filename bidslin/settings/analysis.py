"""The record by which an analysis tells the rest of bidslin what it needs and does.

Each package in `bidslin/analyses` has one, named ANALYSIS. No other code names an analysis.
"""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Literal

from bidslin.errors import InputError, nearest
from bidslin.settings.option import Option, declared_options, flag

DEFAULT_ANALYSIS = "glm"
_PACKAGE = "bidslin.analyses"


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """One analysis: its options, and the functions that plan, fit and report it.

    Functions are given by their full dotted names, so that `--help` need not import them.

    Attributes
    ----------
    name, summary
        Its package's name, which `--analysis` takes, and one line on what it does.
    options
        A dataclass of its own options, each declared by `analysis_option`.
    ignores
        The topics and the names of the general options that it has no use for.
    plan
        `(RunPlanner, runs, options) -> tasks`.
    steps
        The nodes that a task passes through, by name. Each is `(item, Budget, out_dir) -> item`: the first
        takes the task, and the last gives a Result.
    combines_runs
        The `Type` of the nodes that combine its runs' contrasts, if it hands contrasts up to the group.
    pooling
        Or else the steps of a group level of its own, which take a Pooling task.
    report
        `(own records, all records below, is_group) -> sections`.
    methods, references
        `(run records) -> sentences` for the methods text, and the works that its text cites.
    takes_contrasts
        Whether the model's design and contrasts are used as they stand. Otherwise it makes its own.
    has_design
        Whether a model built from options has a response function, a high-pass and confounds.
    helper_task
        The option that names a second task, whose runs go with the first's.
    reads_movies, draws_at_random, is_slow_when_small, labels_files
        Whether its images are microscopy, it uses `--seed`, even small data deserve several threads, and
        files that belong to no contrast get `desc-<name>`.
    """

    name: str
    summary: str
    plan: str
    steps: Mapping[str, str]
    options: Any = None
    ignores: tuple[str, ...] = ()
    combines_runs: Literal["meta", "glm"] | None = None
    pooling: Mapping[str, str] = field(default_factory=dict)
    report: str | None = None
    methods: str | None = None
    references: Mapping[str, str] = field(default_factory=dict)
    takes_contrasts: bool = False
    has_design: bool = True
    helper_task: str | None = None
    reads_movies: bool = False
    draws_at_random: bool = False
    is_slow_when_small: bool = False
    labels_files: bool = True

    @property
    def declared(self) -> dict[str, Option]:
        """The declarations of its own options, by name."""
        return declared_options(self.options) if self.options else {}

    def read_options(self, chosen: Mapping[str, Any]) -> Any:
        """Its own options, checked, with defaults for those not given."""
        if unknown := chosen.keys() - self.declared.keys():
            name = next(iter(unknown))
            for other in all_analyses():
                if name in other.declared:
                    raise InputError(
                        f"{flag(name)} applies to --analysis {other.name} only. Add that, or drop the option."
                    )
            raise InputError(
                f"'{name}' is no option of the {self.name} analysis. {nearest(name, self.declared)}"
            )
        values = {
            name: self.declared[name].checked(name, value)
            for name, value in chosen.items()
            if value is not None
        }
        return self.options(**values) if self.options else None


def load_function(dotted_name: str) -> Any:
    """Import a function by its full dotted name."""
    module, _, name = dotted_name.rpartition(".")
    return getattr(import_module(module), name)


def analysis_names() -> list[str]:
    """The names of the analyses, the default first."""
    found = [module.name for module in pkgutil.iter_modules(import_module(_PACKAGE).__path__)]
    return sorted(found, key=lambda name: (name != DEFAULT_ANALYSIS, name))


def analysis_named(name: str | None) -> Analysis:
    """The record of the analysis with this name, or of the default for None."""
    name = name or DEFAULT_ANALYSIS
    try:
        return import_module(f"{_PACKAGE}.{name}").ANALYSIS
    except ModuleNotFoundError:
        raise InputError(f"'{name}' is no analysis. {nearest(name, analysis_names())}") from None


def all_analyses() -> list[Analysis]:
    """The records of all analyses, the default first."""
    return [analysis_named(name) for name in analysis_names()]
