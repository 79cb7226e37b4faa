"""Errors that a user can mend, and the means to report many of them at once."""

import difflib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_CONDITION_PREFIX = "trial_type."


class InputError(ValueError):
    """Wrong arguments or input. The commands print it, and exit with status 2.

    Parameters
    ----------
    *problems : str
        One message for each fault, which names the file, the cause and the remedy. They are kept as the
        attribute `problems`.

    Examples
    --------
    >>> error = InputError("a.tsv: is empty. Fetch it again.", "b.tsv: is empty. Fetch it again.")
    >>> len(error.problems)
    2
    >>> print(error)
    a.tsv: is empty. Fetch it again.
    b.tsv: is empty. Fetch it again.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class NothingToFitError(InputError):
    """The options select no data that can be fitted."""


class Problems:
    """Gathers input errors, so that one attempt shows all that is wrong."""

    def __init__(self) -> None:
        self._found: dict[str, None] = {}

    def __len__(self) -> int:
        return len(self._found)

    def add(self, problem: str) -> None:
        self._found[problem] = None

    @contextmanager
    def gather(self, place: str = "") -> Iterator[None]:
        """Note an InputError raised in the block, and carry on after it."""
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                self.add(f"{place}: {problem}" if place else problem)

    def check(self) -> None:
        if self._found:
            raise InputError(*self._found)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    shown = [str(name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def counted(count: int, noun: str) -> str:
    """A number with its noun: "1 run", "2 runs"."""
    plural = "vertices" if noun == "vertex" else f"{noun}s"
    return f"{count} {noun if count == 1 else plural}"


def _likeness(typed: str, option: str) -> float:
    """How alike two names are: 1 if only case or a prefix such as `trial_type.` differs, 0 if unlike."""
    typed, option = typed.casefold(), option.casefold()
    if typed == option.partition(".")[2] != "":
        return 1.0
    # The prefix that all conditions share would make them all look alike. A misspelt one has to count.
    spellings = [(typed.removeprefix(_CONDITION_PREFIX), option.removeprefix(_CONDITION_PREFIX))]
    if not typed.startswith(_CONDITION_PREFIX):
        spellings.append((typed, option))
    best = 0.0
    for wrong, right in spellings:
        ratio = difflib.SequenceMatcher(None, right, wrong).ratio()
        # One slip in a name of two letters leaves only half of it.
        if ratio >= (0.5 if len(wrong) <= 2 else 0.6):
            best = max(best, ratio)
    return best


def _offer(typed: str, option: str) -> str:
    """Quote a valid name. A condition is spelt both as `--contrast` takes it and as a model file does."""
    bare = option.removeprefix(_CONDITION_PREFIX)
    if bare in (option, typed) or "." in typed:
        return f"'{option}'"
    return f"'{bare}' (in full, '{option}')"


def _in_order(valid: Iterable[str]) -> list[str]:
    """Conditions come first, so that a long list of confounds does not crowd them out."""
    return sorted(set(valid), key=lambda option: (not option.startswith(_CONDITION_PREFIX), option))


def did_you_mean(typed: str, valid: Iterable[str]) -> str:
    """A question that offers the valid names closest to a wrong one; empty if none is close."""
    likeness = {option: _likeness(typed, option) for option in _in_order(valid) if option != typed}
    close = [option for option in likeness if likeness[option] == 1]
    if not close:
        close = [option for option in likeness if likeness[option] > 0]
        # Of names that are equally close, the one that starts as the typed one does comes first.
        close.sort(key=lambda option: (-likeness[option], -len(os.path.commonprefix([typed, option]))))
    offers = " or ".join(_offer(typed, option) for option in close[:3])
    return f"Did you mean {offers}?" if offers else ""


def nearest(name: object, valid: Iterable[str]) -> str:
    """A sentence that offers the valid names closest to a wrong one, or else all of them."""
    options = _in_order(valid)
    if not options:
        return "There is none to choose from."
    return did_you_mean(str(name), options) or f"Choose from: {listing(options)}."
