"""How pybids spells names that bidslin spells otherwise."""

import re


def without_zero_decimals(text: str) -> str:
    """`1.0` as `1`, also within a name. pybids writes the levels of a column that has gaps that way."""
    return re.sub(r"(?<=\d)\.0(?=$|[\]_.])", "", text)


def bidslin_spellings(name: str) -> list[str]:
    """What bidslin may call the variable that pybids calls `name`.

    `load.1.0` is `load.1`, `rt.run[01]` is `rt.run[1]`, and the FIR column `rt_0` is `rt_delay_0`.
    """
    whole = re.sub(r"(?<=\.run\[)0+(?=\d)", "", without_zero_decimals(name))
    spellings = [whole]
    for start in (name, whole):
        spellings.append(re.sub(r"_(\d+)$", r"_delay_\1", start))
    return [spelling for spelling in dict.fromkeys(spellings) if spelling != name]
