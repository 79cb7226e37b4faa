"""A formula's outline: its brackets, its tilde and its random term. Each refusal names its own cause."""

import re

from bidslin.errors import InputError

SUBJECT = "subject"
_OTHER_NAMES_OF_SUBJECT = ("sub", "subjects", "participant", "participant_id")
_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_ONE_RANDOM_TERM = "A formula may have one random term, an intercept such as (1 | subject)."
_LARGEST_UNIT = "its standard errors allow for any covariance within that"


def refusal(text: str, cause: str) -> InputError:
    """The error for a formula, given its cause and remedy."""
    return InputError(f"formula '{text}' {cause}")


def without_quoted(text: str) -> str:
    """The text with `_` over all that is in quotes or backticks."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def outline(text: str) -> str:
    """The text with `_` over all that is quoted or is a function's argument, so its structure shows.

    Quotes and brackets that do not pair off are refused.
    """
    plain = without_quoted(text)
    if stray := re.search("[`'\"]", plain):
        raise refusal(text, f"has a {stray[0]} that is never closed. Close it, or remove it.")
    shown = list(plain)
    opened: list[int] = []
    for position, character in enumerate(plain):
        if character in _CLOSING:
            opened.append(position)
        elif character in _CLOSING.values():
            if not opened or _CLOSING[plain[opened[-1]]] != character:
                where = f"at character {position + 1}"
                raise refusal(text, f"has a '{character}' {where} that closes nothing. Pair the brackets.")
            start = opened.pop()
            if character != ")" or re.search(r"\w$", plain[:start]):
                shown[start : position + 1] = "_" * (position + 1 - start)
    if opened:
        where = f"at character {opened[-1] + 1}"
        raise refusal(text, f"has a '{plain[opened[-1]]}' {where} that is never closed. Pair the brackets.")
    return "".join(shown)


def calls_in(text: str) -> list[str]:
    """The factors that are function calls, such as `center(age)`."""
    plain = without_quoted(text)
    spans = [word.span() for word in re.finditer(r"[\w.]+", outline(text))]
    return [text[start:end] for start, end in spans if re.match(r"[\w.]+\(", plain[start:end])]


def _right_side(text: str) -> str:
    """What follows the tilde. A name to its left stands for the image."""
    shape = outline(text)
    if "~" not in shape:
        return text
    if shape.count("~") > 1:
        raise refusal(text, "has more than one '~'. Write the terms alone, joined by +.")
    left, right = text[: shape.index("~")], text[shape.index("~") + 1 :]
    if not re.fullmatch(r"[\w\s.]*|\s*`[^`]*`\s*", left):
        raise refusal(
            text,
            f"has '{left.strip()}' left of the '~', but the response is always the image, as it is. "
            "Write only what follows the '~'.",
        )
    return right


def _unit(text: str, term: str) -> str:
    """What a random term, given without its parentheses, groups by."""
    bars = re.search(r"\|+", outline(term))
    assert bars is not None
    varying, unit = term[: bars.start()].strip(), term[bars.end() :].strip()
    shape = outline(unit)
    if not unit or "|" in shape:
        raise refusal(text, f"does not name one unit after the '|'. {_ONE_RANDOM_TERM}")
    if re.search("[/:]", shape):
        outer = unit[: len(re.split("[/:]", shape)[0])].strip("( ")
        raise refusal(
            text,
            f"nests units in '{unit}'. {_ONE_RANDOM_TERM} Name the largest unit alone, as in (1 | {outer}): "
            f"{_LARGEST_UNIT}.",
        )
    if re.search("[+*]", shape):
        raise refusal(
            text, f"crosses units in '{unit}'. {_ONE_RANDOM_TERM} Keep one, and make the other a plain term."
        )
    if "(" in without_quoted(unit):
        raise refusal(text, f"computes its unit, '{unit}'. Name a column as it is, as in (1 | subject).")
    if varying in ("", "0", "-1"):
        raise refusal(text, f"has no intercept before the '|'. Write (1 | {unit}).")
    if varying != "1":
        raise refusal(
            text,
            f"has a random slope in ({term.strip()}). {_ONE_RANDOM_TERM} Write (1 | {unit}): "
            f"{_LARGEST_UNIT} unit, random slopes included.",
        )
    unit = unit.strip("`")
    return SUBJECT if unit.lower() in (SUBJECT, *_OTHER_NAMES_OF_SUBJECT) else unit


def _outer_parentheses(shape: str) -> list[tuple[int, int]]:
    """Where each outermost pair of parentheses starts, and where it has ended."""
    pairs, depth, start = [], 0, 0
    for position, character in enumerate(shape):
        if character == "(":
            start, depth = position if depth == 0 else start, depth + 1
        elif character == ")":
            depth -= 1
            if depth == 0:
                pairs.append((start, position + 1))
    return pairs


def _has_bare_bar(shape: str) -> bool:
    """Whether a '|' stands outside all parentheses."""
    return any(
        shape.count("(", 0, bar.start()) == shape.count(")", 0, bar.start())
        for bar in re.finditer(r"\|", shape)
    )


def split_formula(text: str) -> tuple[str, str | None]:
    """A formula's fixed terms, and what its random term groups by, if it has one."""
    terms = _right_side(text)
    shape = outline(terms)
    if _has_bare_bar(shape):
        raise refusal(text, "has a '|' outside parentheses. Write a random term as + (1 | subject).")
    random = [(start, end) for start, end in _outer_parentheses(shape) if "|" in shape[start:end]]
    if not random:
        return terms, None
    if len(random) > 1:
        raise refusal(
            text,
            f"has {len(random)} random terms. {_ONE_RANDOM_TERM} Name the largest unit: {_LARGEST_UNIT}.",
        )
    start, end = random[0]
    before, after = terms[:start].strip(), terms[end:].strip()
    is_added = before[-1:] in ("", "+") and after[:1] in ("", "+", "-")
    if not is_added or not _has_bare_bar(shape[start + 1 : end - 1]):
        raise refusal(
            text, "does not add its random term to the rest. Let it stand by itself, as + (1 | subject)."
        )
    fixed = f"{before.removesuffix('+')} {after}".strip().removeprefix("+").strip()
    return fixed or "1", _unit(text, terms[start + 1 : end - 1])


def check_operators(text: str, fixed: str) -> None:
    """Refuse `fixed` terms that are not joined by operators, or that raise a name to a power."""
    shape = outline(fixed)
    if not shape.strip():
        raise refusal(text, "has no terms. Name one, or write 1 for the mean.")
    if re.search(r"(?<![\w.])\.(?![\w.])|\.\*\s*($|[-+)])", shape):
        raise refusal(text, "has a '.' or a glob for many columns, which a formula cannot expand. Name each.")
    if "," in shape:
        raise refusal(text, "has a comma between terms. Join them with +.")
    if end := re.search(r"[-+*/:^](?=\s*(\)|$))", shape):
        raise refusal(text, f"has no term after a '{end[0]}'. Add one, or remove the '{end[0]}'.")
    if start := re.search(r"(?:^|[-+(:/^]|\*\s)\s*([*/:^])", shape):
        raise refusal(text, f"has no term before a '{start[1]}'. Add one, or remove the '{start[1]}'.")
    # In a formula a power crosses terms, so that age^2 would be age itself.
    if power := re.search(r"([\w.]+)\s*(?:\^|\*\*)\s*(\d+)", shape):
        base = fixed[power.start(1) : power.end(1)]
        raise refusal(
            text,
            f"has a power of {base}, which in a formula is {base} itself. Write I({base} ** {power[2]}).",
        )
    if gap := re.search(r"([\w.]+|\))\s+([\w.]+|\()|(\))([\w.]+|\()", shape):
        raise refusal(
            text,
            f"has no operator in '{fixed[gap.start() : gap.end()]}'. Join terms with +, write a "
            "function's '(' right after its name, and put a name that has spaces in backticks.",
        )
