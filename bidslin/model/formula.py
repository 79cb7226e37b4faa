"""Wilkinson formulas, taken apart into terms and factors by formulaic."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from bidslin.errors import InputError, did_you_mean, listing
from bidslin.model.expressions import FUNCTION_NAMES, Expression
from bidslin.model.formula_syntax import SUBJECT as SUBJECT
from bidslin.model.formula_syntax import (
    calls_in,
    check_operators,
    outline,
    refusal,
    split_formula,
    without_quoted,
)

_CATEGORICAL = re.compile(
    r"""C\(\s*(?P<name>`[^`]+`|[\w.]+)\s*
        (?:,\s*(?:contr\.treatment|Treatment)\s*\(\s*(?:(?:base|reference)\s*=\s*)?
            (?P<reference>'[^']+'|"[^"]+"|[^'"()]+?)\s*\)\s*)?\)""",
    re.VERBOSE,
)
# What to write for the functions that R's formulas have.
_INSTEAD = {
    **dict.fromkeys(("factor", "as.factor"), "Write C(name) for a factor."),
    **dict.fromkeys(("poly", "bs", "ns", "s"), "For a curve, add powers such as I(center(age) ** 2)."),
    "relevel": "Write C(name, Treatment('level')) to choose the reference.",
    "Error": "Write + (1 | subject) for repeated measures.",
}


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


def _why_refused(call: str) -> str | None:
    """The cause and remedy for a call that is no allowed expression, if it is a common mistake."""
    plain = without_quoted(call)
    if plain.startswith("C("):
        return (
            f"cannot code {call}. C() takes a column's name, and at most a reference level, as in "
            "C(site, Treatment('north')). For marginal means and main effects, use mean() and effect() in a "
            "contrast."
        )
    for name in re.findall(r"(?<![\w.)])(?:np\.|numpy\.)?((?:as\.)?[A-Za-z]\w*)\(", plain):
        if name == "C":
            return f"has C() within {call}. A factor cannot be computed with, so let it stand alone."
        if name not in FUNCTION_NAMES:
            remedy = _INSTEAD.get(name) or did_you_mean(name, FUNCTION_NAMES) or "Compute it as a column."
            known = listing(["C", *FUNCTION_NAMES])
            return (
                f"calls the unknown function {name}(). {remedy} A model cannot run code, and knows {known}."
            )
    if "^" in plain:
        return f"has a '^' in {call}. Within a function, write ** for a power."
    if re.fullmatch(r"(np\.|numpy\.)?\w+\(([^()\[\]]*,[^()]*|\s*)\)", plain):
        return f"has the wrong number of arguments in {call}. Give the function exactly one."
    if re.search(r"[-+*/<>=&|]\s*\)", plain):
        return f"has an operator with nothing after it in {call}. Complete it, or remove it."
    return None


def _check_call(text: str, call: str) -> None:
    """Refuse a function call of a formula here, since formulaic's own errors speak of Python."""
    if _CATEGORICAL.fullmatch(call):
        return
    try:
        Expression(call)
    except InputError:
        if cause := _why_refused(call):
            raise refusal(text, cause) from None
        raise


def _factor(parsed: Any) -> Factor:
    if parsed.eval_method.value == "lookup":
        return Factor(parsed.expr, (parsed.expr,))
    if match := _CATEGORICAL.fullmatch(parsed.expr):
        name = match["name"].strip("`")
        reference = match["reference"]
        if reference and reference[0] in "'\"":
            reference = reference[1:-1]
        return Factor(parsed.expr, (name,), categorical=True, reference=reference)
    expression = Expression(parsed.expr)
    return Factor(parsed.expr, tuple(expression.names), expression)


@lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    """Expand a Wilkinson formula, such as `1 + group * age`, into its terms."""
    if text == "1":  # the default, which every call parses; formulaic is slow to import
        return Formula(((),))
    import formulaic

    has_high_power = re.search(r"[)\s]\s*(\*\*|\^)\s*\d{2,}", text)
    if has_high_power or text.count("*") > 24:
        raise InputError(f"formula '{text}' expands to too many terms. Write out those that are needed.")
    fixed, random = split_formula(text)
    check_operators(text, fixed)
    for call in calls_in(fixed):
        _check_call(text, call)
    try:
        terms = formulaic.Formula(fixed)
        parsed = [[factor for factor in term.factors if factor.expr != "1"] for term in terms]
    except Exception as error:  # formulaic's parser raises many kinds
        reason = (str(error).splitlines() or [""])[0].rstrip(".")
        has_symbols = re.search(r"[^\w\s.+*/:^()-]", outline(fixed))
        remedy = "Put names with symbols in backticks." if has_symbols else "Correct that term."
        raise InputError(f"cannot read formula '{text}': {reason}. {remedy}") from None
    if not parsed:
        raise refusal(text, "has no terms. Name one, or write 1 for the mean.")
    return Formula(tuple(tuple(map(_factor, term)) for term in parsed), random)
