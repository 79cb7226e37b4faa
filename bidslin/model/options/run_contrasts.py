"""The Run node's contrasts, from the options and a task's events."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from bidslin.dataset.entities import label, natural
from bidslin.dataset.runs.timing import read_timing
from bidslin.errors import InputError, listing, nearest
from bidslin.model.contrast_text import TypedContrast, is_surely_glob, read_contrast
from bidslin.model.names import spelled_mean
from bidslin.model.options.factorial import Factorial, factorials_by_task
from bidslin.model.options.sizes import check_condition_counts
from bidslin.model.options.task_events import TaskEvents
from bidslin.model.options.titles import ALL_CONDITIONS, MOST_FOR_PAIRS, Titles
from bidslin.model.options.vocabulary import Vocabulary, Weights, weighted_sum
from bidslin.notes import Notes
from bidslin.settings import Settings
from bidslin.stats.first_level.responses import response_basis

_DIFFERENT_TASKS = "its conditions belong to different tasks. Compare tasks with --model."
Json = dict[str, Any]


def _basis_suffixes(settings: Settings, events: TaskEvents) -> list[str]:
    """The suffixes of a condition's columns. An FIR has most delays at the shortest repetition time."""
    hrf = settings.hrf or "spm"
    repetition_times = []
    if hrf.strip().lower() == "fir":
        for run in (*events.runs, *events.other_runs):
            with suppress(InputError):  # reported when the run is planned
                repetition_times.append(read_timing(run.metadata, run.header, 0.0, Notes()).repetition_time)
    basis = response_basis(hrf, min(repetition_times, default=1.0), dict(settings.hrf_parameter))
    return [response.suffix for response in basis]


def _names_in(rows: Sequence[Mapping[str, float]]) -> list[str]:
    """The names that a contrast's rows weigh, in order of appearance."""
    return list(dict.fromkeys(itertools.chain.from_iterable(rows)))


def contrast_json(name: str, rows: Sequence[Mapping[str, float]], test: str | None = None) -> Json:
    """Write a contrast as a model file has it. Several rows make an F test."""
    names = _names_in(rows)
    weights = []
    for row in rows:
        weights.append([row.get(column, 0.0) for column in names])
    test = test or ("F" if len(rows) > 1 else "t")
    return {
        "Name": name,
        "ConditionList": names,
        "Weights": weights if test == "F" else weights[0],
        "Test": test,
    }


def _default_contrasts(events: TaskEvents) -> list[Json]:
    """Make contrasts: each condition, each pair if there are few, each modulator, and all conditions."""
    names, titles = events.conditions, Titles(events)
    each_condition = [{f"trial_type.{name}": 1.0} for name in names]
    contrasts = [contrast_json(titles.of_condition(name), [row]) for name, row in zip(names, each_condition)]
    if len(names) <= MOST_FOR_PAIRS:
        for first, second in itertools.combinations(names, 2):
            difference = {f"trial_type.{first}": 1.0, f"trial_type.{second}": -1.0}
            contrasts.append(contrast_json(titles.joined(first, "vs", second), [difference]))
    for modulator in events.modulators:
        slopes = events.slopes(modulator)
        title = titles.joined(modulator, "slope") if modulator in names else titles.joined(modulator)
        contrasts.append(contrast_json(title, [events.overall_slope(modulator)]))
        if len(slopes) > 1:
            for condition, column in slopes.items():
                contrasts.append(contrast_json(titles.joined(condition, "by", modulator), [{column: 1.0}]))
    contrasts.append(contrast_json(titles.joined(ALL_CONDITIONS), each_condition, "F"))
    return contrasts


def _namesake(name: str, contrasts: Sequence[Json]) -> str | None:
    """The name of a contrast whose files would be labelled like those of `name`."""
    for contrast in contrasts:
        if label(contrast["Name"]).casefold() == label(name).casefold():
            return str(contrast["Name"])
    return None


def _add_effects(contrasts: list[Json], factorial: Factorial) -> None:
    """Add a factorial design's main effects and interactions."""
    for name, rows in factorial.effects():
        if other := _namesake(name, contrasts):
            raise InputError(
                f"--factor: its effect '{name}' and the contrast '{other}' would both be written as "
                f"contrast-{label(name)}. Rename the factor."
            )
        contrasts.append(contrast_json(name, rows))


def _add_responses(contrasts: list[Json], events: TaskEvents, suffixes: Sequence[str]) -> None:
    """Add an F test over the basis functions of each condition that the contrasts name."""
    if len(suffixes) < 2:
        return
    titles = Titles(events)
    named = {column for contrast in contrasts for column in contrast["ConditionList"]}
    for condition in events.conditions:
        variable = f"trial_type.{condition}"
        columns = [variable + suffix for suffix in suffixes]
        title = titles.joined(condition, "response")
        if named.isdisjoint([variable, *columns]) or _namesake(title, contrasts):
            continue
        # Beside derivatives the bare name is the canonical column. Otherwise it is all of a run's columns.
        tested = columns if variable in columns else [variable]
        contrasts.append(contrast_json(title, [{column: 1.0} for column in tested], "F"))


@dataclass
class _TypedContrasts:
    """Reads the texts of `--contrast` in the words of each task."""

    vocabularies: Mapping[str, Vocabulary]
    factorials: Mapping[str, Factorial]
    is_variable: Callable[[str], bool]
    notes: Notes

    def _is_known(self, name: str) -> bool:
        return any(vocabulary.members(name) for vocabulary in self.vocabularies.values())

    def _refuse_unknown(self, name: str, place: str) -> None:
        """Refuse a glob, a mean or a level that no task can read. Other names may be confounds."""
        inside = spelled_mean(name)
        for part in inside or [name]:
            if self._is_known(part):
                continue
            for factorial in self.factorials.values():
                if spellings := factorial.spellings(part):
                    raise InputError(
                        f"{place}: '{part}' is a level of several factors. Write {' or '.join(spellings)}."
                    )
            if inside or is_surely_glob(part):
                known = [name for vocabulary in self.vocabularies.values() for name in vocabulary.names()]
                raise InputError(
                    f"{place}: '{part}' matches no condition, slope or basis column. {nearest(part, known)}"
                )
        if inside:
            raise InputError(f"{place}: {_DIFFERENT_TASKS}")

    def _column_weights(self, row: Weights, typed: TypedContrast, vocabulary: Vocabulary) -> Weights:
        """Turn a row's weights on the names that were typed into weights on the design's columns."""
        terms = []
        for name, weight in row.items():
            meaning = vocabulary.exact(name) if name in typed.quoted else vocabulary.weights(name)
            if not meaning:
                as_condition = f"trial_type.{name}"
                meaning = {as_condition if self.is_variable(as_condition) else name: 1.0}
            terms.append((weight, meaning))
        return weighted_sum(terms)

    def _in_task(self, title: str, typed: TypedContrast, vocabulary: Vocabulary) -> Json:
        """Write a contrast out in full, so that it means the same for every subject."""
        place = f"--contrast {title}"
        globs = set()
        for name in _names_in(typed.rows):
            if name not in typed.quoted and not vocabulary.exact(name) and vocabulary.matches(name):
                globs.add(name)
        is_f = typed.is_f_test(globs)
        rows = []
        for row in typed.rows:
            for expanded in vocabulary.paired_off(row, globs, self.notes, place) if is_f else [row]:
                rows.append(self._column_weights(expanded, typed, vocabulary))
        largest_typed = max(abs(weight) for row in typed.rows for weight in row.values())
        if all(abs(weight) <= 1e-12 * largest_typed for row in rows for weight in row.values()):
            raise InputError(f"{place}: its terms cancel, so it tests nothing. Check what its names match.")
        return contrast_json(title, rows, "F" if is_f else "t")

    def by_task(self, title: str, text: str) -> dict[str, Json]:
        """A contrast for each task that has its names. Names that no task has are left for the plan."""
        typed = read_contrast(text)
        tasks = list(self.vocabularies)
        for name in _names_in(typed.rows):
            having = []
            for task, vocabulary in self.vocabularies.items():
                if vocabulary.exact(name):
                    having.append(task)
            if not having and name not in typed.quoted:
                having = [task for task, vocabulary in self.vocabularies.items() if vocabulary.members(name)]
                if not having and not self.is_variable(f"trial_type.{name}"):
                    self._refuse_unknown(name, f"--contrast {title}")
            if having:
                tasks = [task for task in tasks if task in having]
                if not tasks:
                    raise InputError(f"--contrast {title}: {_DIFFERENT_TASKS}")
        return {task: self._in_task(title, typed, self.vocabularies[task]) for task in tasks}


def _note_rare_slopes(task: str, events: TaskEvents, notes: Notes) -> None:
    for modulator in events.modulators:
        common = events.commonly_modulated(modulator)
        if rare := sorted(events.varies_in[modulator].keys() - common, key=natural):
            notes.tell(
                f"the overall slope of {modulator} in task {task} is the mean over {listing(common)}. It "
                f"leaves out {listing(rare)}, within which {modulator} varies in fewer subjects"
            )


def contrasts_by_task(
    settings: Settings,
    tasks: Mapping[str, TaskEvents],
    is_variable: Callable[[str], bool],
    notes: Notes,
) -> dict[str, list[Json]]:
    """Make each task's contrasts: those of `--contrast` or the defaults, factors' effects, and responses.

    `is_variable` tells whether a name that the tasks' events lack is known to the study all the same.
    """
    for task, events in tasks.items():
        check_condition_counts(task, events, not settings.contrast)
    contrasts: dict[str, list[Json]] = {task: [] for task in tasks}
    with_conditions = {task: events for task, events in tasks.items() if events.conditions}
    known = {task: events.conditions for task, events in with_conditions.items()}
    factorials = factorials_by_task(settings.factor, known, notes)
    vocabularies = {}
    for task, events in with_conditions.items():
        kinds = [*events.meanings(), *factorials[task].level_means()]
        vocabularies[task] = Vocabulary(kinds, _basis_suffixes(settings, events))

    reader = _TypedContrasts(vocabularies, factorials, is_variable, notes)
    for title, text in settings.contrast:
        for task, contrast in reader.by_task(title, text).items():
            contrasts[task].append(contrast)
    for task, events in with_conditions.items():
        if not settings.contrast:
            contrasts[task] = _default_contrasts(events)
        _add_effects(contrasts[task], factorials[task])
        _add_responses(contrasts[task], events, vocabularies[task].suffixes)
        _note_rare_slopes(task, events, notes)
    return contrasts


def check_modulators(
    settings: Settings, tasks: Mapping[str, TaskEvents], is_variable: Callable[[str], bool]
) -> None:
    """Refuse a `--modulator` that no events file has, or that varies within no condition."""
    columns = {name for events in tasks.values() for name in events.columns}
    for name in settings.modulator:
        if name not in columns and not is_variable(name):
            raise InputError(f"--modulator: no events file has a column '{name}'. {nearest(name, columns)}")
        if name in columns and not any(name in events.modulators for events in tasks.values()):
            raise InputError(
                f"--modulator: '{name}' does not vary within any condition, so it has no slope. Drop it."
            )
