"""How a model spells the names of variables, levels and keys."""

import re
from collections.abc import Mapping
from typing import Any

# A variable, and the suffix that one column of its response's basis adds.
BASIS_COLUMN = re.compile(r"(.+?)(_(?:derivative|dispersion|delay_\d+|sine_\d+))")


def level_name(value: Any) -> str:
    """A factor's level as text: 1.0 is `1`."""
    return value if isinstance(value, str) else f"{value:.12g}"


def is_glob(name: str) -> bool:
    """Whether a name is a pattern. `rt.trial_type[go]`, which Split makes, is none."""
    has_wildcard = re.search(r"[*?]|\[[^\]]+\]", name)
    is_split_column = re.search(r"\.[^.*?]+\[[^*?]+\]$", name)
    return bool(has_wildcard) and not is_split_column


def snake_keys(mapping: Mapping[str, Any]) -> dict[str, Any]:
    """Respell keys in snake case: `FirDelays` becomes `fir_delays`."""
    word_break = r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])"
    return {re.sub(word_break, "_", key).lower(): value for key, value in mapping.items()}


def spelled_effect(name: str) -> list[str] | None:
    """The factors in `effect(group:session)`, or None for any other name."""
    match = re.fullmatch(r"effect\((.+)\)", name)
    return [factor.strip() for factor in match[1].split(":")] if match else None


def spelled_mean(name: str) -> list[str] | None:
    """What stands in `mean(patient, session[2])`, or None for any other name."""
    match = re.fullmatch(r"mean\((.*)\)", name)
    return [part.strip(" `") for part in match[1].split(",") if part.strip()] if match else None
