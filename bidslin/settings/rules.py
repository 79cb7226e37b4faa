"""Which nodes of a model an option is written to."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from bidslin.corrections import CORRECTIONS, corrections_that

PERMUTED = tuple(name for name, correction in CORRECTIONS.items() if correction.permutes)
_ABOVE_RUN = ("Session", "Subject", "Dataset")


@dataclass(frozen=True)
class Site:
    """What a rule may ask about a node. `values` are its `Software.bidslin`, with the options so far."""

    level: str
    is_glm: bool
    infers: bool
    aggregates: bool
    is_from_file: bool
    starts_from_maps: bool
    draws_at_random: bool
    values: Mapping[str, Any]

    @property
    def is_mixed(self) -> bool:
        """Whether the node has mixed effects, which is the default of a higher `glm` node."""
        if self.level == "Run":
            return False
        effects = self.values["Effects"]
        return effects == "mixed" if effects else self.is_glm

    @property
    def permutes(self) -> bool:
        """Whether the node's inference is a permutation test."""
        return self.level == "Dataset" and self.values["Correction"] in PERMUTED


@dataclass(frozen=True)
class Rule:
    """The nodes that an option applies to.

    `holds` says whether a value is written to a node; `nodes` says the same in words.

    An option that reaches no node is refused for the reason `otherwise`, or with `only_warns` warned of.
    A model file may have the key only at `levels`.
    """

    nodes: str
    holds: Callable[[Site, Any], bool]
    otherwise: str = ""
    only_warns: bool = False
    levels: tuple[str, ...] = ("Run", *_ABOVE_RUN)


EVERYWHERE = Rule("any", lambda site, value: True)
RUNS = Rule("Run", lambda site, value: site.level == "Run", levels=("Run",))
READERS = Rule("Run", lambda site, value: site.level == "Run")
MASKED = Rule("any", lambda site, value: (site.level == "Run") != site.starts_from_maps)
SUBJECTS = Rule(
    "Session and Subject",
    lambda site, value: site.level in ("Session", "Subject"),
    "the model has no Session or Subject node",
    levels=_ABOVE_RUN,
)
MIXED_SUBJECTS = Rule(
    "Session and Subject, with mixed effects",
    lambda site, value: site.level in ("Session", "Subject") and site.is_mixed,
    "no Session or Subject node has mixed effects, which --run-effects mixed asks for",
    levels=_ABOVE_RUN,
)
RANDOM_EFFECTS = Rule(
    "Dataset, and a file's other higher `glm` nodes",
    lambda site, value: (
        site.level == "Dataset" or (site.level != "Run" and site.is_from_file and site.is_glm)
    ),
    "the model has no node that combines subjects",
    levels=_ABOVE_RUN,
)
MIXED = Rule(
    "with mixed effects", lambda site, value: site.is_mixed, "no node has mixed effects", levels=_ABOVE_RUN
)
SMOOTHED_MIXED = Rule(
    "with mixed effects",
    lambda site, value: site.is_mixed and site.values["VarianceSmoothing"] > 0,
    "no node has mixed effects with a smoothed variance",
    levels=_ABOVE_RUN,
)
GROUP = Rule(
    "Dataset", lambda site, value: site.level == "Dataset", "the model has no Dataset node", levels=_ABOVE_RUN
)
POPULATION = Rule(
    "Dataset, without fixed effects",
    lambda site, value: site.level == "Dataset" and (site.is_mixed or site.values["Effects"] == "ols"),
    "no Dataset node has mixed effects or least squares",
    levels=("Dataset",),
)
GROUP_ONLY = Rule(GROUP.nodes, GROUP.holds, GROUP.otherwise, levels=("Dataset",))
INFERENCE = Rule("with inference", lambda site, value: site.infers)
CORRECTED = Rule(
    "with inference",
    lambda site, value: site.infers and (value not in PERMUTED or site.level == "Dataset"),
    "the model has no Dataset node, whose subjects could be permuted",
)
LABELLED = Rule(
    "with inference, or that aggregate",
    lambda site, value: site.infers or (site.level == "Run" and site.aggregates),
)
PERMUTATION = Rule(
    "that permute",
    lambda site, value: site.permutes,
    f"only --correction {corrections_that(lambda correction: correction.permutes)} permute",
)
CLUSTERS = Rule(
    "that permute",
    lambda site, value: site.permutes and CORRECTIONS[site.values["Correction"]].forms_clusters,
    f"only --correction {corrections_that(lambda correction: correction.forms_clusters, 'or')} "
    "forms clusters by it",
)
RANDOM = Rule(
    "that draw at random",
    lambda site, value: site.permutes or (site.level == "Run" and site.draws_at_random),
    "only permutation tests, and analyses with null series, draw at random",
    only_warns=True,
)
