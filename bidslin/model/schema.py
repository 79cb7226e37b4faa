"""BIDS Stats Models 1.0, with the leniency that real files need. An unknown key is an error."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, create_model, model_validator

from bidslin import limits
from bidslin.errors import nearest
from bidslin.model.names import snake_keys
from bidslin.model.output_suffix import without_unused_suffix
from bidslin.scopes import GROUP_NAME
from bidslin.settings import OPTIONS
from bidslin.settings.analysis import DEFAULT_ANALYSIS, analysis_names
from bidslin.settings.option import Option

INTERCEPT = "intercept"


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _spelled_as(value: Any, choices: Sequence[str]) -> str:
    """The choice that `value` is, in any letter case."""
    for choice in choices:
        if choice.lower() == str(value).strip().lower():
            return choice
    raise ValueError(f"{value!r} is not valid here. {nearest(value, choices)}")


def _one_of(*choices: str) -> BeforeValidator:
    return BeforeValidator(lambda value: _spelled_as(value, choices))


def _variable(value: Any) -> Any:
    return INTERCEPT if value in (1, "1") else value


def _weight(value: Any) -> float:
    """Read a contrast weight: a number, or a fraction such as "-1/3"."""
    if isinstance(value, float) and math.isfinite(value):
        return value + 0.0  # -0.0 becomes 0.0
    try:
        if isinstance(value, bool) or len(str(value)) > 50:
            raise ValueError
        numerator, _, denominator = str(value).replace(" ", "").partition("/")
        return float(Fraction(float(numerator)) / Fraction(float(denominator or 1)))
    except (ValueError, ZeroDivisionError, OverflowError):
        raise ValueError(f'{value!r} is no weight. Write a number, or a fraction such as "-1/3".') from None


def _weights(value: Any) -> Any:
    """Read one row of weights, or a list of rows."""
    entries = _listed(value)
    if entries and all(isinstance(entry, list) for entry in entries):
        return [[_weight(weight) for weight in row] for row in entries]
    return [_weight(weight) for weight in entries]


_ONE_OR_MORE = BeforeValidator(_listed)
Strings = Annotated[list[str], _ONE_OR_MORE]
VariableNames = Annotated[list[Annotated[str, BeforeValidator(_variable)]], _ONE_OR_MORE]
TestName = Annotated[Literal["t", "F", "pass"], _one_of("t", "F", "pass")]
AnalysisName = Annotated[str, BeforeValidator(lambda value: _spelled_as(value, analysis_names()))]
Identifier = Annotated[str, Field(min_length=1, max_length=200)]


class StrictObject(BaseModel):
    """A JSON object that refuses unknown keys, and takes null for a key left out."""

    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)
    # Other names that real files give to keys, in snake case.
    synonyms: ClassVar[dict[str, str]] = {}
    Description: Any = None

    @classmethod
    def _respelled(cls, data: dict[str, Any]) -> dict[str, Any]:
        """Give keys the standard's spelling. pybids also takes them in snake case, such as `group_by`."""
        standard = snake_keys({key: key for key in cls.model_fields}) | cls.synonyms
        respelled: dict[str, Any] = {}
        written: dict[str, str] = {}
        for key, value in data.items():
            (snake,) = snake_keys({key: None})
            meant = key if key in cls.model_fields else standard.get(snake, key)
            if meant in written:
                raise ValueError(f"'{written[meant]}' and '{key}' both give {meant}. Keep one.")
            written[meant], respelled[meant] = key, value
        return respelled

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        data = cls._respelled(data)
        if unknown := [key for key in data if key not in cls.model_fields and key != "$schema"]:
            raise ValueError(
                " ".join(f"'{key}' is no key here. {nearest(key, cls.model_fields)}" for key in unknown)
            )
        return {key: value for key, value in data.items() if value is not None}


def _field_of(declared: Option) -> tuple[Any, Any]:
    """The type and the default of an option's key."""
    if declared.is_list:
        return Strings, []
    kind: Any = declared.kind
    if declared.choices:
        kind = Annotated[str, _one_of(*declared.choices)]
    elif kind in (int, float):
        bounds = Field(ge=declared.least, le=declared.most, gt=declared.above, lt=declared.below)
        kind = Annotated[kind, bounds]
    if declared.default is None:
        kind = kind | None
    return kind, declared.default


def _option_fields() -> dict[str, Any]:
    fields: dict[str, Any] = {
        "Analysis": (AnalysisName, DEFAULT_ANALYSIS),
        "AnalysisOptions": (dict[str, Any], {}),
        "JointContrasts": (Strings, []),
        "GroupName": (Annotated[str, Field(pattern=GROUP_NAME)] | None, None),
    }
    for declared in OPTIONS.values():
        if declared.key and declared.key not in fields:
            fields[declared.key] = _field_of(declared)
    return fields


# `Model.Software.bidslin`: a key for each option that declares one.
NodeOptions = create_model("NodeOptions", __base__=StrictObject, **_option_fields())


class SoftwareOptions(BaseModel):
    """`Model.Software`: bidslin's own options. Those of other programs are kept unchecked."""

    model_config = ConfigDict(extra="allow", defer_build=True)
    bidslin: NodeOptions = Field(default_factory=lambda: NodeOptions.model_construct())  # type: ignore[valid-type]

    @model_validator(mode="before")
    @classmethod
    def _any_case(cls, data: Any) -> Any:
        if isinstance(data, dict):
            return {"bidslin" if key.lower() == "bidslin" else key: value for key, value in data.items()}
        return data


class ResponseModel(StrictObject):
    """`Model.HRF`: the haemodynamic response, and the variables to convolve with it."""

    Variables: Strings
    Model: str
    Parameters: dict[str, Any] = {}


class ModelOptions(StrictObject):
    """`Model.Options`: the standard's options for filtering, masking and aggregating."""

    HighPassFilterCutoffHz: float | None = Field(None, ge=0)
    LowPassFilterCutoffHz: float | None = Field(None, gt=0)
    ReplaceVariables: dict[str, Any] = {}
    Mask: dict[str, Annotated[list[Any], _ONE_OR_MORE]] | None = None
    Aggregate: Annotated[str, _one_of("none", "mean", "pca")] = "none"


class NodeModel(StrictObject):
    """A node's `Model`: its design, and how it is estimated."""

    Type: Annotated[str, _one_of("glm", "meta")] = "glm"
    X: VariableNames = []
    Formula: str | None = Field(None, max_length=limits.EXPRESSION_LENGTH)
    HRF: ResponseModel | None = None
    Options: ModelOptions = Field(default_factory=lambda: ModelOptions.model_construct())
    Software: SoftwareOptions = Field(default_factory=lambda: SoftwareOptions.model_construct())


class NamedContrast(StrictObject):
    """One of a node's `Contrasts`: weights on the design's columns, and their test."""

    synonyms: ClassVar[dict[str, str]] = {"type": "Test"}
    Name: Identifier
    ConditionList: VariableNames
    Weights: Annotated[list[Any], BeforeValidator(_weights)]
    Test: TestName | None = None

    @model_validator(mode="after")
    def _fitting_weights(self) -> "NamedContrast":
        rows = self.rows
        if any(len(row) != len(self.ConditionList) for row in rows):
            raise ValueError(
                f"each row of Weights needs {len(self.ConditionList)} values, one for each condition."
            )
        if not any(any(row) for row in rows):
            raise ValueError("all Weights are zero.")
        self.Test = self.Test or ("F" if len(rows) > 1 else "t")
        if len(rows) > 1 and self.Test != "F":
            raise ValueError(f"a {self.Test} contrast has one row of Weights. Use Test F for several.")
        return self

    @property
    def rows(self) -> list[list[float]]:
        """The weights as a matrix (rows, conditions), even if there is one row."""
        if self.Weights and isinstance(self.Weights[0], list):
            return self.Weights
        return [self.Weights]


class Dummies(StrictObject):
    """`DummyContrasts`: a contrast for each listed column or, without a list, for all but the drifts."""

    synonyms: ClassVar[dict[str, str]] = {
        "type": "Test",
        "conditions": "Contrasts",
        "condition_list": "Contrasts",
    }
    Contrasts: VariableNames | None = None
    Test: TestName = "t"


class TransformationList(StrictObject):
    """A node's `Transformations`, applied in order to its variables."""

    Transformer: Annotated[str, _one_of("pybids-transforms-v1")] = "pybids-transforms-v1"
    Instructions: Annotated[list[dict[str, Any]], _ONE_OR_MORE] = Field([], max_length=limits.INSTRUCTIONS)


def _wrapped(value: Any) -> Any:
    return {"Instructions": value} if isinstance(value, list) else value


class Node(StrictObject):
    """One level of the analysis: how its inputs are grouped, its model and its contrasts."""

    Level: Annotated[str, _one_of("Run", "Session", "Subject", "Dataset")]
    Name: Identifier
    GroupBy: Strings
    Transformations: Annotated[TransformationList, BeforeValidator(_wrapped)] | None = None
    Model: NodeModel
    Contrasts: Annotated[list[NamedContrast], _ONE_OR_MORE] = Field([], max_length=limits.CONTRASTS)
    DummyContrasts: Dummies | None = None

    @property
    def level(self) -> str:
        """`Level` in lower case."""
        return self.Level.lower()

    @property
    def options(self) -> Any:
        """`Model.Software.bidslin`, with an attribute for each option's key."""
        return self.Model.Software.bidslin

    @property
    def method(self) -> str:
        """How a node above the run level combines its inputs."""
        if self.options.Effects:
            return self.options.Effects
        return "fixed" if self.Model.Type == "meta" else "mixed"

    @property
    def instructions(self) -> list[dict[str, Any]]:
        """The node's transformations, if it has any."""
        instructions = self.Transformations.Instructions if self.Transformations else []
        return [without_unused_suffix(instruction, self) for instruction in instructions]


class Edge(StrictObject):
    """A link that passes one node's contrasts, or those that match `Filter`, to another."""

    Source: str
    Destination: str
    Filter: dict[str, Annotated[list[str | int | float | bool | None], _ONE_OR_MORE]] = {}


@lru_cache(maxsize=256)
def _plain_edge(source: str, destination: str) -> Edge:
    """An edge without a filter. Planning asks for it with every contrast of every run."""
    return Edge(Source=source, Destination=destination)


class StatsModel(StrictObject):
    """A whole BIDS Stats Model: the data that it selects, and its graph of nodes."""

    Name: Identifier
    BIDSModelVersion: Annotated[str, BeforeValidator(str)] = "1.0.0"
    Input: dict[str, Annotated[list[Any], _ONE_OR_MORE]] = {}
    Nodes: Annotated[list[Node], _ONE_OR_MORE] = Field(min_length=1, max_length=limits.MODEL_NODES)
    Edges: Annotated[list[Edge], _ONE_OR_MORE] = []

    @property
    def edges(self) -> list[Edge]:
        """The links between nodes. Without `Edges`, nodes chain in order."""
        if self.Edges:
            return self.Edges
        return [_plain_edge(lower.Name, higher.Name) for lower, higher in pairwise(self.Nodes)]
