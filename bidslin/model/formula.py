"""Wilkinson formulas, taken apart into terms and factors by formulaic."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from bidslin.errors import InputError
from bidslin.model.expressions import Expression

SUBJECT = "subject"
_OTHER_NAMES_OF_SUBJECT = ("sub", "subjects", "participant", "participant_id")
_RANDOM = re.compile(r"(?:(?<![^~])|\+)\s*\(([^()|]*)\|+([^()|]*)\)\s*(?=[-+]|$)")
_CATEGORICAL = re.compile(
    r"""C\((?P<name>`[^`]+`|[\w.]+)
        (?:,\s*(?:contr\.treatment|Treatment)\((?:base=|reference=)?['"]?(?P<reference>[^'"()]+)['"]?\))?\)""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Factor:
    """One factor of a term: a variable, `C(variable)`, or an expression such as `log(age)`."""

    text: str
    names: tuple[str, ...]
    expression: Expression | None = None
    categorical: bool = False
    reference: str | None = None


@dataclass(frozen=True)
class Formula:
    """A formula's terms, each a product of factors. The intercept is the term with none.

    `random` is what has a random intercept: `subject` in `(1 | subject)`.
    """

    terms: tuple[tuple[Factor, ...], ...]
    random: str | None = None

    @property
    def names(self) -> list[str]:
        """The variables that the formula uses, in order of appearance."""
        names = [name for term in self.terms for factor in term for name in factor.names]
        return list(dict.fromkeys(names))


def _factor(parsed: Any) -> Factor:
    if parsed.eval_method.value == "lookup":
        return Factor(parsed.expr, (parsed.expr,))
    if match := _CATEGORICAL.fullmatch(parsed.expr):
        name = match["name"].strip("`")
        return Factor(parsed.expr, (name,), categorical=True, reference=match["reference"])
    expression = Expression(parsed.expr)
    return Factor(parsed.expr, tuple(expression.names), expression)


def _split_random(text: str) -> tuple[str, str | None]:
    """A formula without its random term, and what that term groups by."""
    found = _RANDOM.findall(text)
    if not found:
        return text, None
    varying, group = (part.strip(" `") for part in found[0])
    if group.lower() in (SUBJECT, *_OTHER_NAMES_OF_SUBJECT):
        group = SUBJECT
    if len(found) > 1 or varying != "1" or not group or re.search("[/:*+]", group):
        raise InputError(
            f"formula '{text}' may have one random term, an intercept such as (1 | subject). Name the "
            "largest unit: its standard errors allow for any covariance within that, random slopes included."
        )
    fixed = re.sub(r"^([\w\s.]*~)?\s*\+?", "", _RANDOM.sub("", text))
    return fixed.strip() or "1", group


@lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    """Expand a Wilkinson formula, such as `1 + group * age`, into its terms."""
    if text == "1":  # the default, which every call parses; formulaic is slow to import
        return Formula(((),))
    import formulaic

    has_high_power = re.search(r"[)\s]\s*(\*\*|\^)\s*\d{2,}", text)
    if has_high_power or text.count("*") > 24:
        raise InputError(f"formula '{text}' expands to too many terms. Write out those that are needed.")
    fixed, random = _split_random(text)
    try:
        # Whatever stands left of the tilde is the image.
        terms = formulaic.Formula(re.sub(r"^[\w\s.]*~", "", fixed))
        parsed = [[factor for factor in term.factors if factor.expr != "1"] for term in terms]
    except Exception as error:  # formulaic's parser raises many kinds
        reason = (str(error).splitlines() or [""])[0]
        raise InputError(
            f"cannot read formula '{text}': {reason} Put names with symbols in backticks."
        ) from None
    if not parsed:
        raise InputError(f"formula '{text}' has no terms.")
    return Formula(tuple(tuple(map(_factor, term)) for term in parsed), random)
