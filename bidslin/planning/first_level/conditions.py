"""What the events' conditions are, decided once for all subjects."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cache

from bidslin.dataset.entities import label, parse
from bidslin.dataset.labels import distinct_spellings, with_label
from bidslin.dataset.runs.run import Run
from bidslin.dataset.tables.events import EventRules, conditions, plain_code, read_events, without_duration
from bidslin.dataset.tables.reader import Table
from bidslin.design.matrix import Contrast
from bidslin.errors import InputError
from bidslin.planning.context import NodeContext, SharedInputs

_PREFIX = "trial_type."


def _tables_of(runs: Sequence[Run]) -> Iterator[Table]:
    for run in runs:
        with suppress(InputError):  # reported when the run is planned
            if run.events is not None:
                yield run.events


def _other_tables(study: SharedInputs, task: str | None, rules: EventRules) -> Iterator[Table]:
    for path in study.other_events():
        if parse(path).entities.get("task") == task:
            with suppress(InputError):  # that subject's own job reports it
                if table := read_events(path, rules):
                    yield table


def rules_for(tables: Sequence[Table], columns: tuple[str, ...]) -> EventRules:
    """Decide how a task's codes are spelled, and which of its conditions are impulses."""
    names = {name for table in tables for name in conditions(table)}
    shortest: dict[str, str] = {}
    for name in sorted(names, key=lambda name: (len(name), name)):
        shortest.setdefault(plain_code(name), name)
    spellings = {name: shortest[plain_code(name)] for name in names}
    impulses = set(shortest.values())
    for table in tables:
        impulses -= {spellings[name] for name in set(conditions(table)) - without_duration(table)}
    respelled = {name: spelling for name, spelling in spellings.items() if name != spelling}
    return EventRules(columns, respelled, frozenset(impulses))


def _needs_study(table: Table) -> bool:
    """Whether the reading of a table depends on what the others hold."""
    return bool(without_duration(table)) or any(plain_code(name) != name for name in conditions(table))


def _with_rules(run: Run, rules: EventRules) -> Run:
    return run if run.event_rules == rules else replace(run, event_rules=rules)


def _know_other_conditions(study: SharedInputs, task: str | None, rules: EventRules) -> None:
    """Let it be no typing error to name a condition that only the subjects not chosen have."""
    known = study.elsewhere

    def names() -> set[str]:
        tables = _other_tables(study, task, rules)
        return known() | {_PREFIX + name for table in tables for name in conditions(table)}

    study.elsewhere = cache(names)


def with_conditions(runs: Sequence[Run], columns: Sequence[str], study: SharedInputs) -> list[Run]:
    """The runs, reading their conditions from `columns` by the rules of their task in the whole study."""
    first_rules = EventRules(tuple(columns))
    runs = [_with_rules(run, first_rules) for run in runs]
    rules = {}
    for task in {run.entities.get("task") for run in runs}:
        tables = list(_tables_of([run for run in runs if run.entities.get("task") == task]))
        rules[task] = first_rules
        if any(map(_needs_study, tables)):
            rules[task] = rules_for([*tables, *_other_tables(study, task, first_rules)], tuple(columns))
        if columns:
            _know_other_conditions(study, task, rules[task])
    return [_with_rules(run, rules[run.entities.get("task")]) for run in runs]


def study_spellings(levels: Sequence[str], context: NodeContext) -> dict[str, str]:
    """What to make each condition's label of, counting the conditions of the subjects not chosen too."""
    others = [name.removeprefix(_PREFIX) for name in context.study.elsewhere() if name.startswith(_PREFIX)]
    names = {*levels, *others}
    return distinct_spellings(
        name for name in names if plain_code(name) == name or plain_code(name) not in names
    )


def labelled_apart(
    contrasts: Sequence[Contrast], levels: Sequence[str], context: NodeContext
) -> tuple[Contrast, ...]:
    """Give the dummy contrasts of conditions such as `CS+` and `CS-` labels of their own."""
    node = context.node
    if not node.DummyContrasts:
        return tuple(contrasts)
    names = {_PREFIX + level for level in levels}
    names.update(name for name in context.study.elsewhere() if name.startswith(_PREFIX))
    patterns = node.DummyContrasts.Contrasts or node.Model.X or ["trial_type"]
    tested = []
    for name in names:
        code = _PREFIX + plain_code(name.removeprefix(_PREFIX))
        is_respelled = code != name and code in names
        is_named = any(pattern in (name, "trial_type") or fnmatchcase(name, pattern) for pattern in patterns)
        if is_named and not is_respelled:
            tested.append(name)
    spellings = distinct_spellings(tested)
    renamed = []
    for contrast in contrasts:
        wanted = label(spellings.get(contrast.name, contrast.name))
        renamed.append(replace(contrast, name=with_label(contrast.name, wanted)))
    return tuple(renamed)
