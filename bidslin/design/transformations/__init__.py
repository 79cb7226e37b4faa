"""pybids-transforms-v1: checking instructions, and applying them to a collection of variables."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, get_args, get_origin

from pydantic import TypeAdapter, ValidationError

from bidslin.design.transformations import arithmetic, selection, timing
from bidslin.design.transformations.operands import REGISTERED, Kind, Operands
from bidslin.design.variables import Variables
from bidslin.errors import InputError, nearest

__all__ = ["apply", "arithmetic", "prepare", "selection", "timing"]

# Carries out an instruction on the variables. The text is its place in the model, for messages.
Step = Callable[[Variables, str], None]
# The keys whose values may be written in any letter case.
_CASELESS = ("constraint", "attribute", "input_attr", "target_attr", "mode", "replace_na")


@cache
def _adapter(annotation: Any) -> TypeAdapter[Any]:
    return TypeAdapter(annotation)


def _takes_list(annotation: Any) -> bool:
    return list in [get_origin(option) for option in (annotation, *get_args(annotation))]


def _title(key: str) -> str:
    return key.title().replace("_", "")


def _argument(key: str, value: Any, annotation: Any) -> Any:
    if _takes_list(annotation) and not isinstance(value, list):
        value = [value]
    if key == "replace_na" and value is False:
        value = "off"
    if key in _CASELESS and isinstance(value, str):
        value = value.lower()
    try:
        return _adapter(annotation).validate_python(value)
    except ValidationError as error:
        raise InputError(f"{_title(key)} is {value!r}: {error.errors()[0]['msg']}.") from None


def _valid_keys(kind: Kind) -> dict[str, Any]:
    """The keys that an instruction may have, with their types. pybids allows Groupby and Dense in any."""
    valid: dict[str, Any] = {"input": list[str], "groupby": list[str], "dense": bool}
    for parameter in kind.parameters:
        valid[parameter.name] = parameter.annotation
    if kind.outputs:
        valid |= {"output": list[str], "output_prefix": str, "output_suffix": str}
    return valid


def _for_each_input(kind: Kind, fields: dict[str, Any]) -> list[dict[str, Any]]:
    """One instruction for each Input, if a key that takes a single value lists one for each."""
    single = [parameter.name for parameter in kind.parameters if not _takes_list(parameter.annotation)]
    listed = [key for key in single if isinstance(fields.get(key), list)]
    inputs = _argument("input", fields.get("input", []), list[str])
    if not listed or not inputs:
        return [fields]
    by_input = {"input": inputs} | {key: fields[key] for key in listed}
    if "output" in fields:
        by_input["output"] = _argument("output", fields["output"], list[str])
    if isinstance(fields.get("target"), list) and len(fields["target"]) == len(inputs):
        by_input["target"] = fields["target"]
    for key, values in by_input.items():
        if len(values) != len(inputs):
            raise InputError(
                f"{_title(key)} lists {len(values)} value(s) for {len(inputs)} in Input. Give one for each."
            )
    instructions = []
    for number in range(len(inputs)):
        of_input = fields | {key: values[number] for key, values in by_input.items()}
        instructions.append({key: value for key, value in of_input.items() if value is not None})
    return instructions


def _prepare_checked(kind: Kind, fields: dict[str, Any], timed: bool) -> Step:
    """Check the values of an instruction whose keys are known, and give the function that carries it out."""
    valid, parameters = _valid_keys(kind), kind.parameters
    arguments = {key: _argument(key, value, valid[key]) for key, value in fields.items()}
    prefix, suffix = arguments.pop("output_prefix", ""), arguments.pop("output_suffix", "")
    required = ["input"]
    required += [parameter.name for parameter in parameters if parameter.default is parameter.empty]
    if kind.combines or (kind.needs_output and not (prefix or suffix)):
        required.append("output")
    if absent := [key.title() for key in required if arguments.get(key) in (None, [])]:
        raise InputError(f"{kind.name} needs {' and '.join(absent)}.")
    inputs, outputs = arguments.pop("input"), arguments.pop("output", [])
    if kind.combines and len(outputs) != 1:
        raise InputError(f"{kind.name} gives one result, which needs one name in Output.")
    dense = arguments.pop("dense", False) and timed and kind.outputs
    defaults = {parameter.name: parameter.default for parameter in parameters}
    if "groupby" not in defaults:
        arguments.pop("groupby", None)  # Groups cannot change its result.
    if kind.check:
        kind.check(inputs, **(defaults | arguments))

    def carry_out(variables: Variables, place: str) -> None:
        kind.function(Operands(variables, place, inputs, outputs, suffix, dense, prefix), **arguments)

    return carry_out


def prepare(instruction: Mapping[str, Any], timed: bool) -> list[Step]:
    """Check an instruction, and give the steps that carry it out."""
    keys = list(instruction)
    name_key = "Name" if "Name" in keys else next((key for key in keys if key.lower() == "name"), "")
    if not instruction.get(name_key):
        raise InputError("an instruction needs a Name, such as Factor or Convolve.")
    name = str(instruction[name_key])
    kind = REGISTERED.get(name.lower().rstrip("_"))
    if kind is None:
        names = [registered.name for registered in REGISTERED.values()]
        raise InputError(f"'{name}' is no transformation. {nearest(name, names)}")
    if kind.needs_time and not timed:
        raise InputError(f"{kind.name} works on time series, so only in a Run node. Move it there.")
    spelled = {key.replace("_", ""): key for key in _valid_keys(kind)}
    fields = {}
    for key, value in instruction.items():
        if key == name_key or key.lower() == "description" or value is None:
            continue
        if (known := spelled.get(key.lower().replace("_", ""))) is None:
            names = [_title(valid_key) for valid_key in spelled.values()]
            raise InputError(f"{kind.name} has no key '{key}'. {nearest(key, names)}")
        fields[known] = value
    return [_prepare_checked(kind, part, timed) for part in _for_each_input(kind, fields)]


def apply(
    instructions: Sequence[Mapping[str, Any]], variables: Variables, place: Callable[[str], str]
) -> None:
    """Carry out the instructions in order, changing `variables` in place."""
    for number, instruction in enumerate(instructions):
        here = place(f"Transformations.Instructions[{number}]")
        try:
            for step in prepare(instruction, timed=variables.timing is not None):
                step(variables, here)
        except InputError as error:
            raise InputError(*(f"{here}: {problem}" for problem in error.problems)) from None
