"""The names of the contrasts that nobody typed, chosen so that each gets files of its own."""

import itertools
from collections import Counter

from bidslin.dataset.entities import label
from bidslin.dataset.labels import checksum, distinct_spellings, folded_label, short_label, with_label
from bidslin.model.options.task_events import TaskEvents

ALL_CONDITIONS = "all_conditions"
MOST_FOR_PAIRS = 4
# A model allows names of 200 characters, of which a stated short label takes 52.
_LONGEST_TITLE = 200
_KEPT_OF_LONGER = 145


class Titles:
    """Names a task's default contrasts. It looks at the whole study, so every subject gets the same names."""

    def __init__(self, events: TaskEvents) -> None:
        conditions = events.conditions
        self._longest = events.longest_label
        self._spellings = distinct_spellings(conditions)
        made: list[tuple[str, ...]] = [(ALL_CONDITIONS,)]
        if len(conditions) <= MOST_FOR_PAIRS:
            made += [(first, "vs", second) for first, second in itertools.combinations(conditions, 2)]
        for modulator in events.modulators:
            by_condition = events.varies_in[modulator]
            made.append((modulator, "slope") if modulator in conditions else (modulator,))
            if len(by_condition) > 1:
                made += [(condition, "by", modulator) for condition in by_condition]
        self._uses = Counter(folded_label(self._spelled(words)) for words in made)
        self._of_conditions = set(map(folded_label, self._spellings.values()))

    def _spelled(self, words: tuple[str, ...]) -> str:
        return "_".join(self._spellings.get(word, word) for word in words)

    def _fitting(self, name: str, spelled: str) -> str:
        is_too_long = len(label(spelled)) > self._longest
        title = with_label(name, short_label(spelled) if is_too_long else label(spelled))
        if len(title) > _LONGEST_TITLE:
            return with_label(name[:_KEPT_OF_LONGER] + "...", short_label(spelled))
        return title

    def of_condition(self, condition: str) -> str:
        """The name of a condition's own contrast."""
        return self._fitting(condition, self._spellings[condition])

    def joined(self, *words: str) -> str:
        """The name of any other contrast, such as `face_vs_house`. It gives way to a condition's own."""
        spelled = self._spelled(words)
        if folded_label(spelled) in self._of_conditions or self._uses[folded_label(spelled)] > 1:
            spelled += "_" + checksum("\t".join(words) + "\n")
        return self._fitting("_".join(words), spelled)
