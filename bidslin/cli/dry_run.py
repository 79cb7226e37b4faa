"""The plan, for a person to read. What subjects share is said once, unless `-v` asks for everything."""

import re
import textwrap
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from bidslin.cli.compact import compact_names, subjects_in
from bidslin.dataset.entities import stem
from bidslin.dataset.runs.timing import Timing
from bidslin.derivatives.reruns.changes import describe_changes
from bidslin.derivatives.reruns.freshness import audit
from bidslin.design.matrix import as_sum
from bidslin.errors import counted, listing
from bidslin.notes import Note
from bidslin.settings import Settings
from bidslin.tasks.fit import Fit
from bidslin.tasks.plan import Plan
from bidslin.tasks.task import RunFacts, Task
from bidslin.workflows.base import batches_of
from bidslin.workflows.resources import PROCESS_GB

_MOST_VARIANTS = 3
_MOST_DIFFERENCES = 8
_MOST_NAMES = 6


class _Fact(NamedTuple):
    """One thing to say of a fit. `contrast` names the contrast that it is about, if any."""

    text: str
    contrast: str = ""
    in_words: str = ""


def _wrapped(text: str, indent: int) -> str:
    return textwrap.fill(
        text,
        width=110,
        initial_indent=" " * indent,
        subsequent_indent=" " * (indent + 2),
        break_on_hyphens=False,
        break_long_words=False,
    )


def _span(counts: Collection[int], noun: str) -> str:
    """Such as "80 volumes", or "80 to 96 volumes"."""
    if min(counts) == max(counts):
        return counted(min(counts), noun)
    return f"{min(counts)} to {max(counts)} {noun}s"


def _runs_of(tasks: Sequence[Task]) -> list[RunFacts]:
    """The runs that the tasks read, each once."""
    found = {}
    for task in tasks:
        for run in task.series:
            found[run.name, run.source.paths[0], len(run.timing.starts), run.timing.start_time] = run
    return list(found.values())


def _timing(runs: Sequence[RunFacts]) -> str:
    """Describe the timing of runs that differ at most in length."""
    timing = runs[0].timing
    source = timing.source
    if any(run.timing.source != source for run in runs):
        source = _kind_of_source(timing)
    volumes = _span([len(run.timing.starts) for run in runs], "volume")
    return f"{volumes}, TR {timing.repetition_time:g} s, start time {timing.start_time:g} s ({source})"


def _kind_of_source(timing: Timing) -> str:
    """Where a start time comes from, without the name of the run's sidecar."""
    return "StartTime in each run's sidecar" if timing.is_in_sidecar else timing.source


def _runs(runs: Sequence[RunFacts], everything: bool) -> Iterator[str]:
    """Name every run, under the timing that it shares with others."""
    if everything:
        for run in runs:
            yield f"  {run.name}: {_timing([run])}\n      {run.source.paths[0]}"
        return
    has_few_lengths = len({len(run.timing.starts) for run in runs}) <= _MOST_VARIANTS
    alike: dict[tuple[object, ...], list[RunFacts]] = {}
    for run in runs:
        timing = run.timing
        length = len(timing.starts) if has_few_lengths else None
        key = (length, f"{timing.repetition_time:g} {timing.start_time:g}", _kind_of_source(timing))
        alike.setdefault(key, []).append(run)
    for members in alike.values():
        yield f"  {counted(len(members), 'run')}: {_timing(members)}"
        yield _wrapped("; ".join(compact_names(run.name for run in members)), 4)
    if runs:
        yield f"  The first file: {runs[0].source.paths[0]}"


def _facts(task: Task) -> Iterator[_Fact]:
    """Describe a fit's method and contrasts."""
    yield from map(_Fact, task.summary())
    if isinstance(task, Fit):
        for contrast in task.contrasts:
            weights = "; ".join(map(as_sum, contrast.rows))
            yield _Fact(
                f"contrast {contrast.name} ({contrast.test}): {weights}", contrast.name, contrast.description
            )


def _columns(fits: Sequence[Task]) -> list[list[_Fact]]:
    """Describe each fit's columns: a fact for those that all share, and one for each of the others.

    Numbered nuisance columns that differ from run to run, as scrubbing's do, count as one shared family.
    """
    designs = [fit.design.columns if isinstance(fit, Fit) else {} for fit in fits]
    n_fits_with = Counter(chain.from_iterable(designs))
    family_of = {}
    for columns in designs:
        for name, column in columns.items():
            if column.role != "task" and name[-1:].isdigit():
                family_of[name] = name.rstrip("0123456789")
    varying = {family for name, family in family_of.items() if n_fits_with[name] < len(fits)}
    shared, unshared = [], set()
    for name, count in n_fits_with.items():
        if family_of.get(name) in varying:
            continue
        if count == len(fits):
            shared.append(name)
        else:
            unshared.add(name)
    for family in sorted(varying):
        sizes = [sum(family_of.get(name) == family for name in columns) for columns in designs]
        shared.append(f"{family}* ({_span(sizes, 'column')})")
    common = []
    if shared:
        total = _span([len(columns) for columns in designs], "column")
        common.append(_Fact(f"{total}{', among them' if unshared else ''}: {', '.join(shared)}"))
    return [common + [_Fact(f"column {name}") for name in columns if name in unshared] for columns in designs]


def _said(facts: Sequence[_Fact]) -> Iterator[str]:
    """Write facts as lines, with the contrasts last."""
    for fact in sorted(facts, key=lambda fact: bool(fact.contrast)):
        yield _wrapped(fact.text, 4)
        if fact.in_words:
            yield _wrapped(fact.in_words, 6)


def _which(members: Collection[int], fits: Sequence[Task]) -> str:
    """Say which of a node's fits have these positions, by naming them or the others."""
    names = [stem(fit.entities) for fit in fits]
    if len(fits) == 1:
        return names[0]
    if len(members) == len(fits):
        return f"all {len(fits)} fits"
    are_most = len(members) > len(fits) / 2
    chosen = set(members)
    named = [name for index, name in enumerate(names) if (index in chosen) != are_most]
    text = listing(compact_names(named, subjects_in(names), _MOST_NAMES), _MOST_NAMES)
    return f"all but {text}" if are_most else text


def _shared_and_different(fits: Sequence[Task]) -> Iterator[str]:
    """Say each fact once, under the fits of which it is true, starting with what most of them share."""
    true_of: dict[_Fact, list[int]] = {}
    for index, (fit, columns) in enumerate(zip(fits, _columns(fits))):
        for fact in [*_facts(fit), *columns]:
            true_of.setdefault(fact, []).append(index)
    blocks: dict[tuple[int, ...], list[_Fact]] = {}
    for fact, indices in true_of.items():
        blocks.setdefault(tuple(indices), []).append(fact)
    seen: set[tuple[str, str]] = set()
    n_minor = 0
    for members in sorted(blocks, key=len, reverse=True):
        # However long the list grows, every contrast and every description in words is shown.
        contrasts = {(fact.contrast, fact.in_words) for fact in blocks[members] if fact.contrast}
        if contrasts <= seen and len(members) < len(fits):
            n_minor += 1
            if n_minor > _MOST_DIFFERENCES:
                continue
        seen |= contrasts
        yield _wrapped(_which(members, fits), 2)
        yield from _said(blocks[members])
    if n_minor > _MOST_DIFFERENCES:
        yield f"  and {counted(n_minor - _MOST_DIFFERENCES, 'more difference')}: use -v"


def _in_full(fits: Sequence[Task]) -> Iterator[str]:
    """Describe every fit whole. Those that look alike are shown together."""
    alike: dict[tuple[_Fact, ...], list[str]] = {}
    for fit in fits:
        alike.setdefault((*_facts(fit), *_columns([fit])[0]), []).append(stem(fit.entities))
    for facts, names in alike.items():
        yield _wrapped("; ".join(compact_names(names)), 2)
        yield from _said(facts)


def _nodes(tasks: Sequence[Task], everything: bool) -> Iterator[str]:
    """Describe each node's fits and inference."""
    by_node: dict[tuple[str, str, str], list[Task]] = {}
    for task in tasks:
        by_node.setdefault((task.model, task.node, task.level), []).append(task)
    for (model, node, level), members in by_node.items():
        fits = [task for task in members if task.kind == "fit"]
        yield f"\nModel '{model}', node '{node}' ({level} level): {counted(len(fits), 'fit')}"
        yield from _in_full(fits) if everything else _shared_and_different(fits)
        yield from sorted({f"  {line}" for task in members if task.kind != "fit" for line in task.summary()})


def _notes(notes: Sequence[Note], everything: bool) -> Iterator[str]:
    """Give each message once, with all that it concerns. Of many that differ only in numbers, give one."""
    similar: dict[tuple[str, str], dict[str, list[str]]] = {}
    for note in sorted(notes, key=lambda note: ("skipped", "warning", "note").index(note.kind)):
        wording = re.sub(r"\b(sub|ses|run)-[A-Za-z0-9]+|_run-\d+|(?<![\w.'-])\d+(\.\d+)?", "#", note.message)
        similar.setdefault((note.kind, wording), {}).setdefault(note.message, []).append(note.where)
    for (kind, _), places_of in similar.items():
        # A message without a place may name its run itself, and no run may go unnamed.
        all_have_places = all(all(places) for places in places_of.values())
        if not everything and len(places_of) > _MOST_VARIANTS and all_have_places:
            message, places = next(iter(places_of.items()))
            example = f"{message} (the numbers are those of {places[0]}; -v shows each one's)"
            places_of = {example: list(chain.from_iterable(places_of.values()))}
        for message, places in places_of.items():
            where = "; ".join(compact_names(filter(None, places)))
            yield "  " + ": ".join(text for text in (kind, where, message) if text)


def _memory(settings: Settings, tasks: Sequence[Task]) -> str:
    """Say how much memory the largest step needs."""
    batches = batches_of(tasks, settings.n_cpus, settings.mem_gb)
    largest = max(batch.resources.mem_gb for batch in batches)
    text = (
        f"Memory: {largest + PROCESS_GB:.1f} GB for the largest step, "
        f"of the {settings.mem_gb:.1f} GB and {counted(settings.n_cpus, 'core')} allowed."
    )
    if any(batch.resources.spills for batch in batches):
        text += " Larger data go to the work folder."
    return text


def describe_plan(settings: Settings, plan: Plan) -> str:
    """Write the text of `--dry-run`: the runs, designs, notes and memory, and what would be computed."""
    found = audit(settings.out_dir, plan, settings.level)
    everything = settings.verbosity > 0
    runs = _runs_of(plan.tasks)
    notes = list(_notes(plan.all_notes, everything))
    return "\n".join(
        [
            *plan.announcements,
            f"Runs found: {len(runs)}",
            *_runs(runs, everything),
            *_nodes(plan.tasks, everything),
            f"\nSkipped, warnings and notes: {len(notes) or 'none'}",
            *notes,
            "\n" + _memory(settings, plan.tasks),
            *describe_changes(settings.out_dir, plan, found, None),
            f"To compute: {len(found.due)} of {counted(len(plan.tasks), 'result')}. Nothing was written.",
        ]
    )
