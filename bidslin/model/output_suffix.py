"""Whether an instruction that has both Output and OutputSuffix gets the suffix."""

import fnmatch
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel


def _key(instruction: dict[str, Any], wanted: str) -> str | None:
    """The instruction's own spelling of a key that has a value."""
    for key, value in instruction.items():
        if key.lower().replace("_", "") == wanted and value:
            return key
    return None


def _texts(data: Any) -> Iterator[str]:
    """All the strings among a piece of JSON's values, descriptions aside."""
    if isinstance(data, str):
        yield data
    elif isinstance(data, dict):
        yield from _texts([value for key, value in data.items() if key != "Description"])
    elif isinstance(data, list):
        for item in data:
            yield from _texts(item)


def without_unused_suffix(instruction: dict[str, Any], node: BaseModel) -> dict[str, Any]:
    """Drop OutputSuffix if the node never asks for Output with it.

    pybids appends the suffix to Output, but models written for bidslin may use the bare Output.
    """
    output_key, suffix_key = _key(instruction, "output"), _key(instruction, "outputsuffix")
    if not output_key or not suffix_key or _key(instruction, "outputprefix"):
        return instruction
    texts = list(_texts(node.model_dump(exclude_unset=True)))
    for bare in _texts(instruction[output_key]):
        full = f"{bare}{instruction[suffix_key]}"
        for text in texts:
            if full in text or (fnmatch.fnmatchcase(full, text) and not fnmatch.fnmatchcase(bare, text)):
                return instruction
    return {key: value for key, value in instruction.items() if key != suffix_key}
