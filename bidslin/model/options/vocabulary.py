"""What the names and globs of `--contrast` stand for in one task."""

import fnmatch
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from bidslin.errors import listing
from bidslin.model.names import BASIS_COLUMN, spelled_mean
from bidslin.notes import Notes

Weights = dict[str, float]
# Names that a glob matches, by the texts that its wildcards stand for.
Matches = dict[tuple[str, ...], str]


def weighted_sum(terms: Iterable[tuple[float, Mapping[str, float]]]) -> Weights:
    """Add up sets of weights, each times a number."""
    total: Weights = {}
    for factor, weights in terms:
        for column, weight in weights.items():
            total[column] = total.get(column, 0.0) + factor * weight
    return total


def mean_of(members: Sequence[Mapping[str, float]]) -> Weights:
    """Average sets of weights."""
    return weighted_sum((1 / len(members), member) for member in members)


def _wildcard_texts(pieces: Sequence[str], name: str) -> tuple[str, ...]:
    """What each wildcard among a glob's `pieces` stands for in a name that the glob matches."""
    texts = []
    for index, piece in enumerate(pieces):
        length = 1
        if piece == "*":
            rest = "".join(pieces[index + 1 :])
            length = next(n for n in range(len(name) + 1) if fnmatch.fnmatchcase(name[n:], rest))
        if piece in ("*", "?") or (len(piece) > 1 and piece != "[[]"):
            texts.append(name[:length])
        name = name[length:]
    return tuple(texts)


def matching(pattern: str, names: Iterable[str]) -> Matches:
    """The names that a glob matches. In `fame[*]` the brackets stand for themselves."""
    pattern = pattern.replace("[*]", "[[]*]")
    pieces = re.findall(r"\[(?:!.|[^!])[^\]]*\]|.", pattern, re.DOTALL)
    return {_wildcard_texts(pieces, name): name for name in names if fnmatch.fnmatchcase(name, pattern)}


@dataclass(frozen=True)
class Vocabulary:
    """A task's names with their weights on the design's columns, and its basis functions' `suffixes`.

    `kinds` holds one kind of name after another, conditions first. The earlier kind wins a shared name.
    """

    kinds: Sequence[Mapping[str, Weights]]
    suffixes: Sequence[str] = ()

    def _names_by_kind(self) -> list[list[str]]:
        groups = [list(kind) for kind in self.kinds]
        for kind in self.kinds:
            groups.append([name + suffix for name in kind for suffix in self.suffixes if suffix])
        return groups

    def names(self) -> list[str]:
        """All the names that a glob can match."""
        return [name for group in self._names_by_kind() for name in group]

    def exact(self, name: str) -> Weights | None:
        """The weights of a name. It may end in a basis function's suffix, as `face_derivative`."""
        for kind in self.kinds:
            if name in kind:
                return kind[name]
        if match := BASIS_COLUMN.fullmatch(name):
            variable, suffix = match.groups()
            for kind in self.kinds:
                if variable in kind:
                    return {column + suffix: weight for column, weight in kind[variable].items()}
        return None

    def matches(self, pattern: str) -> Matches:
        """A glob's matches, of one kind only: `face*` must not mix conditions with their slopes or delays."""
        for names in self._names_by_kind():
            if found := matching(pattern, names):
                return found
        return {}

    def members(self, name: str) -> list[str]:
        """The names that a name, a glob or `mean(...)` averages; none if any of it is unknown here."""
        if self.exact(name):
            return [name]
        members: list[str] = []
        for part in spelled_mean(name) or [name]:
            found = [part] if self.exact(part) else list(self.matches(part).values())
            if not found:
                return []
            members += found
        return list(dict.fromkeys(members))

    def weights(self, name: str) -> Weights:
        """The weights of a name, or the mean of its members."""
        return mean_of([self.exact(member) or {} for member in self.members(name)])

    def paired_off(self, row: Weights, globs: set[str], notes: Notes, place: str) -> list[Weights]:
        """A row of an F test as one row for each match, if it has only globs that match the same texts."""
        matches = {name: self.matches(name) for name in row if name in globs}
        if not matches:
            return [row]
        first = next(iter(matches.values()))
        if len(matches) < len(row) or any(found.keys() != first.keys() for found in matches.values()):
            notes.warn(
                f"{place}: {listing(row)} do not pair off, so each glob is the mean of its matches. "
                "If that is meant, write mean(...) round it"
            )
            return [row]
        rows = []
        for texts in first:
            rows.append(weighted_sum((weight, {matches[name][texts]: 1.0}) for name, weight in row.items()))
        return rows
