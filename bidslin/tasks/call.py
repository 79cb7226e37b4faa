"""What was asked of one model: enough to say how a result came about, and to continue from it."""

import hashlib
import json
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from bidslin.model.loading import first_node_of
from bidslin.settings.analysis import DEFAULT_ANALYSIS


@dataclass(frozen=True, kw_only=True)
class Call:
    """One model as it was run, with the options that were given for it.

    `model` is the Stats Model as it ran, and `source` the content of `--model`, if that was given.

    `options` are those that were given. In a named group analysis the subjects' nodes keep their own
    inference options, which are `for_subjects`; `own_options` were given for that very name, and
    `is_shaped` says that it took over nothing. `tasks` and `geometry` (the space, resolution and atlas) are
    what the options turned out to select.
    """

    model: dict[str, Any]
    options: dict[str, Any]
    bids_dir: str
    source: dict[str, Any] | None = None
    is_group: bool = False
    group_name: str = ""
    own_options: dict[str, Any] = field(default_factory=dict)
    is_shaped: bool = False
    for_subjects: dict[str, Any] = field(default_factory=dict)
    tasks: list[str] = field(default_factory=list)
    geometry: dict[str, str] = field(default_factory=dict)
    analysis: str = DEFAULT_ANALYSIS

    @property
    def name(self) -> str:
        """The model's name."""
        return self.model["Name"]

    @property
    def run_contrasts(self) -> dict[str, Any]:
        """The contrasts of the node that the model starts with, by name."""
        return {contrast["Name"]: contrast for contrast in first_node_of(self.model).get("Contrasts", [])}

    @cached_property
    def id(self) -> str:
        """A short hash of all the fields."""
        content = {declared.name: getattr(self, declared.name) for declared in fields(self)}
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]
