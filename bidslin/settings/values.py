"""Reading the kinds of value that options take."""

import argparse
import json
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bidslin.scopes import GROUP_NAME
from bidslin.settings.option import Option

NO_SEARCH_MASK = "none"


def number(
    kind: type, least: float | None = None, most: float | None = None, *, open_ends: bool = False
) -> Callable[[str], Any]:
    """Make an argparse type for a finite number within bounds, which `open_ends` excludes."""

    bounds = (
        Option(help="", above=least, below=most) if open_ends else Option(help="", least=least, most=most)
    )

    def convert(text: str) -> Any:
        value = kind(text)
        if complaint := bounds.complaint(value):
            raise argparse.ArgumentTypeError(f"{complaint}, not {text}")
        return value

    # argparse uses this name in its message for text that is no number.
    convert.__name__ = "whole number" if kind is int else "number"
    return convert


positive = number(float, 0, open_ends=True)


def path(text: str) -> Path:
    """An absolute path, with links left as they are."""
    return Path(text).expanduser().absolute()


def path_text(text: str) -> str:
    """A path for a model file, where it is text."""
    return str(path(text))


def sphere(text: str) -> tuple[float, ...] | None:
    """Read X,Y,Z,RADIUS. Text that is no list of numbers gives None."""
    try:
        numbers = tuple(float(part) for part in text.split(","))
    except ValueError:
        return None
    if len(numbers) != 4 or not all(map(math.isfinite, numbers)) or numbers[3] <= 0:
        raise argparse.ArgumentTypeError(
            f"'{text}' must be X,Y,Z,RADIUS in mm, with a radius above 0, such as 40,-52,-18,10"
        )
    return numbers


def search_mask(text: str) -> str:
    """Check a sphere, or make a file's path absolute."""
    if text == NO_SEARCH_MASK or sphere(text):
        return text
    return path_text(text)


def named(text: str) -> tuple[str, str]:
    """Split NAME=EXPRESSION."""
    name, sign, expression = text.partition("=")
    if not (name.strip() and sign and expression.strip()):
        raise argparse.ArgumentTypeError(
            f"'{text}' must be NAME=EXPRESSION, such as \"houseVsFace=house - face\""
        )
    return name.strip(), expression.strip()


def factor(text: str) -> tuple[str, str]:
    """Split NAME: LEVELS."""
    name, colon, levels = text.partition(":")
    if not (name.strip() and colon and levels.strip()) or "=" in name:
        raise argparse.ArgumentTypeError(
            f"'{text}' must be NAME: LEVEL=CONDITIONS ..., such as \"fame: famous=F1,F2 unknown=N1,N2\""
        )
    return name.strip(), levels.strip()


def group_name(text: str) -> str:
    """Check that a group analysis's name can be part of a file name."""
    if not re.fullmatch(GROUP_NAME, text):
        raise argparse.ArgumentTypeError(
            f"'{text}' becomes part of file names: use up to 40 letters, digits, -, + and _"
        )
    return text


def parameter(text: str) -> tuple[str, Any]:
    """Read NAME=NUMBER, or a list such as `fir_delays=0,1,2`."""
    name, value = named(text)
    if name == "fir_delays" and "[" not in value:
        value = f"[{value}]"
    try:
        return name, json.loads(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' must be NAME=NUMBER, or fir_delays=0,1,2") from None


def smoothing(text: str) -> tuple[float, str]:
    """Read FWHM[:LEVEL[:iso]] as a width and a level."""
    width, level, kind = [*text.split(":"), "", ""][:3]
    levels = {"": "run", "l1": "run", "l2": "second", "l3": "third", "l4": "fourth", "l-1": "last"}
    level = level.lower()
    known = (*levels, "run", "session", "subject", "participant", "dataset")
    if kind not in ("", "iso") or level not in known:
        raise argparse.ArgumentTypeError(
            f"'{text}' must be FWHM[:LEVEL[:iso]]; only Gaussian smoothing is offered"
        )
    return number(float, 0, 1000)(width), levels.get(level, level)


smoothing.__name__ = "FWHM"
