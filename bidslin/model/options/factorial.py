"""`--factor`: a factorial design's cells, main effects and interactions, as weights on conditions."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bidslin.errors import InputError, listing, nearest
from bidslin.model.options.vocabulary import Weights, matching, mean_of, weighted_sum
from bidslin.notes import Notes

_WORD = r"(?:`[^`]+`|[^\s,=`]+)"
_LEVEL = re.compile(rf"\s*({_WORD})\s*=\s*({_WORD}(?:\s*,\s*{_WORD})*)(?=\s|$)")
# By level, its conditions.
Levels = dict[str, list[str]]


def _parse_levels(factor: str, text: str) -> Levels:
    """Read `famous=F1,F2 unknown=N*`. The conditions keep their backticks."""
    levels: Levels = {}
    position = 0
    while position < len(text.rstrip()):
        match = _LEVEL.match(text, position)
        if not match:
            raise InputError(
                f"--factor {factor}: cannot read '{text[position:].strip()}'. Write levels such as "
                "famous=F1,F2 unknown=N1,N2, with backticks round names that hold spaces or commas."
            )
        level = match[1].strip("`")
        if level in levels:
            raise InputError(f"--factor {factor}: has two levels named '{level}'. Rename one.")
        levels[level] = re.findall(_WORD, match[2])
        position = match.end()
    if len(levels) < 2:
        raise InputError(f"--factor {factor}: has only one level, so nothing to compare. Give two or more.")
    return levels


def _conditions_named(word: str, conditions: Sequence[str]) -> list[str]:
    """The condition of this name, or else those that it matches as a glob."""
    if word.strip("`") in conditions:
        return [word.strip("`")]
    return [] if word.startswith("`") else list(matching(word, conditions).values())


def _resolved(factor: str, typed: Levels, conditions: Sequence[str]) -> Levels:
    """A factor's levels with their globs expanded."""
    level_of: dict[str, str] = {}
    for level, words in typed.items():
        for word in words:
            for condition in _conditions_named(word, conditions):
                if level_of.setdefault(condition, level) != level:
                    raise InputError(
                        f"--factor {factor}: condition '{condition}' is in both '{level_of[condition]}' and "
                        f"'{level}'. Put it in one level."
                    )
    return {level: [name for name in level_of if level_of[name] == level] for level in typed}


@dataclass(frozen=True)
class Factorial:
    """One task's crossed factors. A cell is one level of each, and counts as the mean of its conditions."""

    factors: Mapping[str, Levels]

    def check(self) -> None:
        """Refuse factors that are not fully crossed."""
        covered = {name: set(itertools.chain(*levels.values())) for name, levels in self.factors.items()}
        for first, second in itertools.permutations(covered, 2):
            if missing := covered[first] - covered[second]:
                raise InputError(
                    f"--factor {second}: has no level for {listing(sorted(missing))}, which {first} has. "
                    "Give all of a task's factors the same conditions."
                )
        for cell in itertools.product(*self.factors.values()) if self.factors else ():
            if not self._conditions_in(cell):
                which = " and ".join(f"{factor} {level}" for factor, level in zip(self.factors, cell))
                raise InputError(
                    f"--factor: no condition has {which}. Every combination of levels needs one; "
                    "for an incomplete design use --contrast."
                )

    def _conditions_in(self, cell: Sequence[str]) -> list[str]:
        first, *others = (levels[level] for levels, level in zip(self.factors.values(), cell))
        return [condition for condition in first if all(condition in other for other in others)]

    def _weights(self, by_factor: Mapping[str, Weights]) -> Weights:
        """Weights on the design's columns, from weights on some factors' levels. The others are averaged."""
        terms = []
        for cell in itertools.product(*self.factors.values()):
            shares = []
            for (factor, levels), level in zip(self.factors.items(), cell):
                shares.append(by_factor[factor].get(level, 0.0) if factor in by_factor else 1 / len(levels))
            if weight := math.prod(shares):
                columns = [{f"trial_type.{condition}": 1.0} for condition in self._conditions_in(cell)]
                terms.append((weight, mean_of(columns)))
        return weighted_sum(terms)

    def effects(self) -> list[tuple[str, list[Weights]]]:
        """Each main effect and interaction, with its rows: the first level minus each of the others."""
        differences = {}
        for factor, (first, *others) in self.factors.items():
            differences[factor] = [{first: 1.0, other: -1.0} for other in others]
        effects = []
        for order in range(1, len(self.factors) + 1):
            for crossed in itertools.combinations(self.factors, order):
                rows = []
                for chosen in itertools.product(*(differences[factor] for factor in crossed)):
                    rows.append(self._weights(dict(zip(crossed, chosen))))
                effects.append(("_by_".join(crossed), rows))
        return effects

    def spellings(self, level: str) -> list[str]:
        """`factor[level]` for each factor that has this level."""
        return [f"{factor}[{level}]" for factor, levels in self.factors.items() if level in levels]

    def level_means(self) -> list[dict[str, Weights]]:
        """Each level's mean over its cells: by its own name if that is unique, and as `factor[level]`."""
        bare, qualified = {}, {}
        for factor, levels in self.factors.items():
            for level in levels:
                mean = self._weights({factor: {level: 1.0}})
                qualified[f"{factor}[{level}]"] = mean
                if len(self.spellings(level)) == 1:
                    bare[level] = mean
        return [bare, qualified]


def _refuse_unplaced(factor: str, lacking: Mapping[str, list[str]], known: Sequence[str]) -> None:
    """Say why a factor suits no task. `lacking` has the words that each task does not know."""
    for word in min(lacking.values(), key=len, default=[]):
        if not _conditions_named(word, known):
            name = word.strip("`")
            raise InputError(f"--factor {factor}: '{name}' matches no condition. {nearest(name, known)}")
    raise InputError(f"--factor {factor}: no one task has all its conditions. Compare tasks with --model.")


def factorials_by_task(
    options: Sequence[tuple[str, str]], conditions: Mapping[str, Sequence[str]], notes: Notes
) -> dict[str, Factorial]:
    """Each task's design, of the factors whose conditions it has. `conditions` are by task."""
    factors: dict[str, dict[str, Levels]] = {task: {} for task in conditions}
    names = [factor for factor, _ in options]
    for factor, text in options:
        if names.count(factor) > 1:
            raise InputError(f"--factor {factor}: is given twice. Give each factor its own name.")
        typed = _parse_levels(factor, text)
        words = list(itertools.chain(*typed.values()))
        lacking = {}
        for task, known in conditions.items():
            lacking[task] = [word for word in words if not _conditions_named(word, known)]
            if not lacking[task]:
                factors[task][factor] = _resolved(factor, typed, known)
            elif len(lacking[task]) < len(words):
                notes.skip(
                    f"--factor {factor} needs {listing(lacking[task])}, which task {task} lacks",
                    "inestimable",
                )
        if all(lacking.values()):
            _refuse_unplaced(factor, lacking, list(itertools.chain(*conditions.values())))
    designs = {task: Factorial(of_task) for task, of_task in factors.items()}
    for design in designs.values():
        design.check()
    return designs
