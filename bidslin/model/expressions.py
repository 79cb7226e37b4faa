"""Queries and formula terms. They are parsed as Python and interpreted here: nothing in them is ever run."""

import ast
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from bidslin import limits
from bidslin.errors import InputError
from bidslin.model.names import level_name
from bidslin.stats.blocks import Array

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_ORDERINGS: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_EQUALITIES = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": lambda x: x,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "center": lambda x: x if np.isnan(x).all() else x - np.nanmean(x),
    "scale": lambda x: (x - np.nanmean(x)) / np.nanstd(x, ddof=1),
    "standardize": lambda x: (x - np.nanmean(x)) / np.nanstd(x),
}
FUNCTION_NAMES = tuple(_FUNCTIONS)
_ALLOWED_NODES = (ast.BoolOp, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Load)
_ALLOWED_OPERATORS = (ast.boolop, ast.unaryop, *_ARITHMETIC, *_ORDERINGS, *_EQUALITIES)


def is_missing(value: Any) -> bool:
    """Whether a single value is None or NaN."""
    return value is None or value != value  # only NaN differs from itself


def _missing(column: Array) -> Array:
    return np.array([is_missing(value) for value in np.ravel(column).tolist()], bool)


def _between(column: Array, low: float, high: float) -> Array:
    if np.asarray(column).dtype == object:
        raise TypeError
    return (low <= column) & (column <= high)


def _text_test(test: Callable[[str, str], bool], column: Array, part: str) -> Array:
    """Apply a test such as `str.startswith` to each value. A missing value fails it."""
    values = np.ravel(column).tolist()
    return np.array([not is_missing(value) and test(level_name(value), part) for value in values], bool)


def _contains(column: Array, pattern: str) -> Array:
    # pandas takes a regular expression. One with repeats could take hours to match.
    if re.search(r"[*+?{}()\[\]\\]", pattern):
        raise InputError(
            f"str.contains('{pattern}') may hold only text, '.', '^', '$' and '|'. List the values with 'in'."
        )
    return _text_test(lambda text, part: re.search(part, text) is not None, column, pattern)


def _dotted(node: ast.AST) -> str | None:
    """The name that a node spells, such as `trial_type.face`, or None if it is no allowed name."""
    if isinstance(node, ast.Attribute) and not node.attr.startswith("_") and (start := _dotted(node.value)):
        return f"{start}.{node.attr}"
    if isinstance(node, ast.Name) and not node.id.startswith("__"):
        return node.id
    return None


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype == object)


def _as_level(value: Any) -> str | None:
    """A value as a level's name, in which the text `1.0` is `1` too."""
    if is_missing(value):
        return None
    return re.sub(r"\A(-?\d+)\.0\Z", r"\1", level_name(value))


def _same_level(left: Any, right: Any) -> bool:
    """Whether two single values name one level. A missing value equals nothing, not even another."""
    for truth, text in ((left, right), (right, left)):
        if isinstance(truth, bool) and isinstance(text, str) and text.lower() == str(truth).lower():
            return True
    return not is_missing(left) and _as_level(left) == _as_level(right)


def _equal(left: Any, right: Any) -> Any:
    """Compare element by element. If either side is text, numbers are compared as level names."""
    if not _is_text(left) and not _is_text(right):
        return np.equal(left, right)
    return np.asarray(np.frompyfunc(_same_level, 2, 1)(left, right), bool)


def _is_in(column: Any, options: Any) -> Any:
    """Whether each value equals the one option, or any in a list of them."""
    if not isinstance(options, list):
        options = [options]
    return reduce(np.logical_or, [_equal(column, option) for option in options], np.False_)


# The methods of a pandas column that queries commonly call, and how many arguments each takes.
_METHODS: dict[str, tuple[Callable[..., Array], int]] = {
    "isin": (_is_in, 1),
    "isna": (_missing, 0),
    "isnull": (_missing, 0),
    "notna": (lambda column: ~_missing(column), 0),
    "notnull": (lambda column: ~_missing(column), 0),
    "between": (_between, 2),
    "str.startswith": (partial(_text_test, str.startswith), 1),
    "str.endswith": (partial(_text_test, str.endswith), 1),
    "str.contains": (_contains, 1),
}


def _method_call(node: ast.AST) -> tuple[Callable[..., Array], list[ast.expr]] | None:
    """For a call such as `kind.isin([1, 2])`: the method, and its column followed by its arguments."""
    if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Attribute) or node.keywords:
        return None
    method, column = node.func.attr, node.func.value
    if isinstance(column, ast.Attribute) and column.attr == "str":
        method, column = f"str.{method}", column.value
    function, n_arguments = _METHODS.get(method, (None, 0))
    return (function, [column, *node.args]) if function and len(node.args) == n_arguments else None


class Expression:
    """An arithmetic or logical expression over a table's columns, such as `rt > 0.2 & correct == 1`.

    `literal` names may stand in the text as they are, even with spaces; any name may stand in backticks.
    The attribute `names` lists the columns that the expression uses.
    """

    def __init__(self, text: str, literal: Iterable[str] = ()) -> None:
        limits.check(len(text), limits.EXPRESSION_LENGTH, "characters in an expression", "Shorten it.")
        self.text = text
        self._quoted: dict[str, str] = {}
        # Groups: 1 quoted text, 2 a name in backticks, 3 & or |, 4 a literal name that Python cannot parse.
        pattern = r"""("[^"]*"|'[^']*')|`([^`]*)`|([&|])"""
        longest_first = sorted(literal, key=len, reverse=True)
        odd_names = [re.escape(name) for name in longest_first if not name.isidentifier()]
        if odd_names:
            pattern += rf"|(?<![\w.])({'|'.join(odd_names)})(?![\w.])"
        try:
            as_python = re.sub(pattern, self._substitute, text).strip()
            self.tree = ast.parse(as_python, mode="eval").body
            self.names = list(dict.fromkeys(self._check(self.tree)))
        except (SyntaxError, RecursionError, MemoryError):
            raise InputError(
                f"cannot read '{text}'. Put names with spaces or symbols in backticks."
            ) from None

    def _substitute(self, match: re.Match[str]) -> str:
        """Rewrite one match as valid Python. A name is replaced by an identifier that stands in for it."""
        quoted_text, logical_symbol = match[1], match[3]
        if quoted_text:
            return quoted_text
        if logical_symbol:
            # As in pandas, & and | bind as loosely as `and` and `or`.
            return " and " if logical_symbol == "&" else " or "
        stand_in = f"quoted_{len(self._quoted)}_"
        self._quoted[stand_in] = match[match.lastindex or 0]
        return stand_in

    def _name(self, node: ast.AST) -> str | None:
        name = _dotted(node)
        return None if name is None else self._quoted.get(name, name)

    @staticmethod
    def _function(node: ast.Call) -> Callable[[Any], Any] | None:
        if len(node.args) != 1 or node.keywords:
            return None
        name = re.sub(r"^(np|numpy)\.", "", _dotted(node.func) or "")
        return _FUNCTIONS.get(name)

    def _check(self, node: ast.AST) -> list[str]:
        """List the column names under a node, and refuse any syntax that is not allowed."""
        if name := self._name(node):
            return [name]
        if isinstance(node, ast.Constant) and isinstance(node.value, str | int | float):
            return []
        if isinstance(node, ast.Call) and self._function(node):
            return self._check(node.args[0])
        if call := _method_call(node):
            return [name for operand in call[1] for name in self._check(operand)]
        if isinstance(node, _ALLOWED_NODES + _ALLOWED_OPERATORS):
            return [name for child in ast.iter_child_nodes(node) for name in self._check(child)]
        raise InputError(
            f"'{self.text}' is refused. Only names, numbers, quoted text, arithmetic, comparisons and "
            f"{', '.join([*_FUNCTIONS, *_METHODS])} are allowed; a model cannot run code."
        )

    def evaluate(self, columns: Mapping[str, Array]) -> Any:
        """Compute the expression for each row of `columns`. One that uses no column gives a single value."""
        try:
            with np.errstate(all="ignore"):
                return self._value(self.tree, columns)
        except (TypeError, OverflowError, RecursionError):
            raise InputError(
                f"'{self.text}' does arithmetic on text. Compare text with ==, != or in."
            ) from None

    def _number(self, node: ast.AST, columns: Mapping[str, Array]) -> Any:
        value = self._value(node, columns)
        if _is_text(value) or isinstance(value, list):
            raise TypeError
        return np.asarray(value, dtype=float)

    def _value(self, node: ast.AST, columns: Mapping[str, Array]) -> Any:
        if name := self._name(node):
            return columns[name]
        if call := _method_call(node):
            method, operands = call
            return method(*(self._value(operand, columns) for operand in operands))
        match node:
            case ast.Constant(value=value):
                return value if isinstance(value, str | bool) else float(value)  # type: ignore[arg-type]
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self._value(item, columns) for item in items]
            case ast.Call(args=[argument]):
                return self._function(node)(self._number(argument, columns))  # type: ignore[misc]
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return self._number(operand, columns) == 0
            case ast.UnaryOp(op=op, operand=operand):
                return _ARITHMETIC[type(op)](self._number(operand, columns))
            case ast.BinOp(left=left, op=op, right=right):
                return _ARITHMETIC[type(op)](self._number(left, columns), self._number(right, columns))
            case ast.BoolOp(op=op, values=values):
                truths = [np.nan_to_num(self._number(value, columns)) != 0 for value in values]
                return reduce(operator.and_ if isinstance(op, ast.And) else operator.or_, truths)
        assert isinstance(node, ast.Compare)
        # A chain such as a < b < c holds where each of its links does.
        sides = [node.left, *node.comparators]
        links = [self._compare(*link, columns) for link in zip(sides, node.ops, sides[1:])]
        return reduce(operator.and_, links)

    def _compare(self, left: ast.AST, op: ast.AST, right: ast.AST, columns: Mapping[str, Array]) -> Any:
        if type(op) in _ORDERINGS:
            return _ORDERINGS[type(op)](self._number(left, columns), self._number(right, columns))
        found = _is_in(self._value(left, columns), self._value(right, columns))
        return ~found if isinstance(op, ast.NotEq | ast.NotIn) else found
