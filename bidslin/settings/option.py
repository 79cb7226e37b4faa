"""How an option is declared. The parser, the schema, the overrides and the docs follow from this."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from enum import Enum
from typing import Any

from bidslin.errors import InputError, nearest
from bidslin.settings.rules import Rule


class Role(Enum):
    """What an option decides. `group` continues a saved model unless an option that SHAPES is given."""

    SELECTS = "which data are meant"
    SHAPES = "the runs' and the subjects' results"
    GROUP = "the group's fit, and inference"
    KEEPS = "which files of the results are kept"
    EXECUTION = "nothing in the results"


@dataclass(frozen=True, kw_only=True)
class Option:
    """One option of the command line, and of a model file if it has a `key`.

    Attributes
    ----------
    help, section, metavar, aliases
        As `--help` shows it. The flag is the field's name, and the help gains the `default`.
    kind, parse, count, repeatable
        The type of one value, a function to read it if `kind` cannot, how many values follow the flag (a
        number, "+" or "*"), and whether the flag may come again.
    choices, least, most, above, below
        The values that are valid.
    key, rule, default
        Its key in a node's `Software.bidslin`, the nodes that it is written to, and its value where absent.
    topic
        An analysis names the topics, or single options, that it has no use for.
    builds_model, needs_series
        Whether it cannot go with `--model`, and with `--from-maps`.
    replaces
        For an analysis's option: the general options that have no effect beside it.
    """

    help: str
    section: str = ""
    metavar: str | tuple[str, ...] | None = None
    aliases: tuple[str, ...] = ()
    kind: Any = str
    parse: Callable[[str], Any] | None = None
    count: int | str | None = None
    repeatable: bool = False
    choices: tuple[str, ...] = ()
    least: float | None = None
    most: float | None = None
    above: float | None = None
    below: float | None = None
    key: str = ""
    rule: Rule | None = None
    default: Any = None
    role: Role = Role.SHAPES
    topic: str = ""
    builds_model: bool = False
    needs_series: bool = False
    replaces: tuple[str, ...] = ()

    @property
    def is_list(self) -> bool:
        """Whether it takes several values."""
        return self.count is not None or self.repeatable

    def complaint(self, number: float) -> str | None:
        """What is wrong with a number, if it is outside the bounds."""
        demands = []
        holds = math.isfinite(number)
        for words, bound, is_met in (
            ("at least", self.least, operator.ge),
            ("above", self.above, operator.gt),
            ("at most", self.most, operator.le),
            ("below", self.below, operator.lt),
        ):
            if bound is not None:
                demands.append(f"{words} {bound:,.10g}")
                holds = holds and is_met(number, bound)
        return None if holds else f"must be {' and '.join(demands) or 'finite'}"

    def checked(self, name: str, value: Any) -> Any:
        """Check a value from a model file or a program, and give a list as a tuple."""
        members = list(value) if isinstance(value, list | tuple) else [value]
        if self.count not in ("+", "*") and len(members) != (self.count or 1):
            raise InputError(f"{flag(name)} takes {self.count or 1} value(s), not {value!r}.")
        for member in members:
            self._check_member(name, member)
        if self.count == 2 and self.kind is float and members[0] >= members[1]:
            raise InputError(f"{flag(name)} takes the lower value first.")
        return tuple(members) if self.count else members[0]

    def _check_member(self, name: str, value: Any) -> None:
        accepted = {float: (int, float), int: int, bool: bool}.get(self.kind, str)
        if not isinstance(value, accepted):  # type: ignore[arg-type]
            raise InputError(f"{flag(name)} takes {self.kind.__name__} values, not {value!r}.")
        if self.choices and value not in self.choices:
            raise InputError(f"{flag(name)} cannot be '{value}'. {nearest(value, self.choices)}")
        if self.kind in (int, float) and (complaint := self.complaint(float(value))):
            raise InputError(f"{flag(name)} {complaint}, not {value}.")


def option(help: str, *, unset: Any = None, **declaration: Any) -> Any:
    """Declare a field of Settings. Where the option is not given, the field is `unset`, or an empty tuple."""
    declared = Option(help=help, **declaration)
    return field(default=() if declared.is_list else unset, metadata={"option": declared})


def analysis_option(help: str, **declaration: Any) -> Any:
    """Declare a field of an analysis's own options. Where it is not given, the field has its default."""
    declared = Option(help=help, **declaration)
    return field(default=declared.default, metadata={"option": declared})


def declared_options(holder: Any) -> dict[str, Option]:
    """The options of a dataclass, by their fields' names."""
    return {member.name: member.metadata["option"] for member in fields(holder) if member.metadata}


def flag(name: str) -> str:
    """An option's name as it is typed: `--high-pass` for `high_pass`."""
    return "--" + name.replace("_", "-")
