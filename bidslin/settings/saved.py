"""The options that decide a call's results: sorted by what they shape, saved as JSON, and shown as flags."""

import json
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bidslin.settings import OPTIONS, Settings
from bidslin.settings.option import Role, flag

Options = dict[str, Any]


def _with_role(role: Role) -> tuple[str, ...]:
    return tuple(name for name, declared in OPTIONS.items() if declared.role is role)


SELECTING = _with_role(Role.SELECTS)
SHAPING = (*_with_role(Role.SHAPES), "analysis_options")
OF_THE_GROUP = _with_role(Role.GROUP)
KEEPING = _with_role(Role.KEEPS)
# Each of these says which images to start from.
IMAGE_SOURCES = ("realign", "raw", "derivatives")
_PATHS = [name for name, declared in OPTIONS.items() if declared.kind is Path]
_PAIRS = [name for name, declared in OPTIONS.items() if declared.kind is tuple]


def chosen_options(values: Mapping[str, Any]) -> Options:
    """Of a Settings' fields, those that decide results and were given, as JSON has them."""
    options = {name: values.get(name) for name in (*SELECTING, *SHAPING, *OF_THE_GROUP, *KEEPING)}
    options = json.loads(json.dumps(options, default=str))
    return {name: value for name, value in options.items() if value not in (None, [], {})}


def options_of(settings: Settings) -> Options:
    """The given options that decide these settings' results."""
    return chosen_options(vars(settings))


def only(options: Mapping[str, Any], names: tuple[str, ...]) -> Options:
    """The options that are among `names`."""
    return {name: value for name, value in options.items() if name in names}


def as_fields(options: Mapping[str, Any], moved: tuple[Path, Path] | None = None) -> dict[str, Any]:
    """The inverse of `given_options`. If the dataset has `moved` (from, to), paths inside it follow."""

    def path(text: str) -> Path:
        if moved and Path(text).is_relative_to(moved[0]):
            return moved[1] / Path(text).relative_to(moved[0])
        return Path(text)

    fields: dict[str, Any] = {}
    for name, value in options.items():
        if name in _PATHS:
            fields[name] = tuple(map(path, value)) if isinstance(value, list) else path(value)
        elif name == "search_mask":  # its spheres are no paths
            fields[name] = tuple(str(path(text)) if Path(text).is_absolute() else text for text in value)
        elif name in _PAIRS:
            fields[name] = tuple(map(tuple, value))
        else:
            fields[name] = tuple(value) if isinstance(value, list) else value
    return fields


def _flattened(options: Mapping[str, Any]) -> Options:
    plain = {name: value for name, value in options.items() if name != "analysis_options"}
    return plain | options.get("analysis_options", {})


def _words(value: Any) -> str:
    values = value if isinstance(value, list) else [value]
    return shlex.join(f"{member:g}" if isinstance(member, float) else str(member) for member in values)


def _spelled(name: str, value: Any) -> str:
    if name in _PAIRS:
        sign = ": " if name == "factor" else "="
        return " ".join(f"{flag(name)} {_words(f'{key}{sign}{text}')}" for key, text in value)
    if name in OPTIONS and OPTIONS[name].repeatable:
        return " ".join(f"{flag(name)} {_words(member)}" for member in value)
    return flag(name) if value is True else f"{flag(name)} {_words(value)}"


def as_flags(options: Mapping[str, Any]) -> str:
    """The options as they would be typed on the command line."""
    return " ".join(_spelled(name, value) for name, value in _flattened(options).items())


def differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """A phrase for each option that differs."""
    before, now = _flattened(before), _flattened(now)
    phrases = []
    for name in before | now:
        if name not in now:
            phrases.append(f"{_spelled(name, before[name])} is no longer given")
        elif name not in before:
            phrases.append(f"{_spelled(name, now[name])} is new")
        elif before[name] != now[name]:
            phrases.append(f"{_spelled(name, before[name])} is now {_spelled(name, now[name])}")
    return phrases
