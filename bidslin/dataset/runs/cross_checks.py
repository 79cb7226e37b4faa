"""A run's timing from all that is known of it, and warnings where its files are at odds."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from bidslin.dataset.entities import ACQUISITION, Entities, covers, key_of, parse, same
from bidslin.dataset.runs.lineage import preprocessed_image
from bidslin.dataset.runs.listed import ListedRun
from bidslin.dataset.runs.run import EVENTS_FORMATS, Run
from bidslin.dataset.runs.slice_timing import unstated_start
from bidslin.dataset.runs.timing import Timing, is_corrected, number, read_timing, stated
from bidslin.dataset.tables.events import read_events
from bidslin.errors import InputError
from bidslin.notes import Notes


def _compare_sidecars(run: Run, keys: Sequence[str], notes: Notes) -> None:
    """Warn where a later dataset's sidecar overrides an earlier one's timing."""
    for key in keys:
        values = []
        for root, metadata in run.sidecars:
            with suppress(InputError):  # a value that is overridden need not be readable
                if (value := number(metadata, key)) is not None:
                    values.append((value, root.path))
        for (earlier, earlier_place), (later, later_place) in pairwise(values):
            if abs(earlier - later) > 1e-3 * max(abs(later), 1):
                notes.warn(
                    f"the sidecars give {key} as {earlier:g} in {earlier_place}, but as {later:g} in "
                    f"{later_place}; {values[-1][0]:g} s was used. Correct the one that is wrong"
                )


def timing_of(run: Run, start_time: float | None, notes: Notes) -> Timing:
    """A run's timing, from its sidecars and its pipeline's logs. `start_time` overrides theirs."""
    timing = read_timing(run.metadata, run.header, start_time, notes)
    _compare_sidecars(
        run, ["RepetitionTime", "StartTime"] if start_time is None else ["RepetitionTime"], notes
    )
    is_unplaced = run.file is None and run.metadata.keys().isdisjoint({"StartTime", "SliceTimingCorrected"})
    if start_time is None and is_unplaced and parse(run.paths[0]).entities.get("desc") == "preproc":
        notes.warn("no sidecar says whether it was slice-time corrected: took 0 s. Otherwise give start_time")
    if start_time is not None or run.file is None:
        return timing
    if number(run.metadata, "StartTime") is not None or is_corrected(run.metadata):
        return timing
    if len(run.roots) == 1 and not {"desc", "space"} & set(run.file.entities):
        return timing
    makers = [*(origin.root for origin in run.origins), run.roots[-1]]
    raw, raw_sidecar = run.sidecars[0]
    # That the raw images were not corrected says nothing of the preprocessed ones.
    if any(
        stated(fields, "SliceTimingCorrected") is not None for root, fields in run.sidecars if root in makers
    ):
        return timing
    has_raw = bool(raw_sidecar) and raw not in makers
    if found := unstated_start(makers, run.entities, run.metadata, timing.repetition_time, has_raw, notes):
        return replace(timing, start_time=found[0], source=found[1])
    return timing


def compare_runs(runs: Sequence[Run], start_time: float | None, notes: Notes) -> None:
    """Warn of the runs whose timing is unlike that of most runs of their task."""
    by_task: dict[str | None, list[tuple[Run, float, float]]] = {}
    for run in runs:
        with suppress(InputError):  # reported when the run is planned
            timing = timing_of(run, start_time, Notes())
            found = run, round(timing.repetition_time, 3), round(timing.start_time, 2)
            by_task.setdefault(run.entities.get("task"), []).append(found)
    for task, members in by_task.items():
        usual_tr, usual_start = Counter((tr, start) for _, tr, start in members).most_common(1)[0][0]
        for run, tr, start in members:
            if abs(tr - usual_tr) > 0.01 * usual_tr or abs(start - usual_start) > 0.1 * usual_tr:
                notes.about(run.name, run.subject).warn(
                    f"its TR is {tr:g} s and its start time {start:g} s, but other runs of task {task} have "
                    f"{usual_tr:g} s and {usual_start:g} s. Each run's own was used; check the sidecars"
                )


def _event_rows(path: Path) -> Counter[frozenset[tuple[str, object]]]:
    """An events file's rows, whatever their order and the spelling of their numbers."""
    table = read_events(path)
    if table is None:
        return Counter()
    rows: list[dict[str, object]] = [{} for _ in range(len(table))]
    for name, cells in table.columns.items():
        for row, cell in zip(rows, cells):
            if cell is not None:
                row[name] = cell
                with suppress(ValueError):
                    row[name] = round(float(cell), 6)
    return Counter(frozenset(row.items()) for row in rows)


def _other_events(run: Run) -> list[Path]:
    """The events files that other datasets have for a run, and that differ from the one that is used."""
    used = run.events_file
    others = []
    for root in dict.fromkeys([*run.roots, *run.neighbours]):
        with suppress(InputError):
            for path in root.inherited(run.entities, run.datatype, "events", EVENTS_FORMATS)[-1:]:
                if used is None or (path != used and _event_rows(path) != _event_rows(used)):
                    others.append(path)
    return list(dict.fromkeys(others))


def _agree(first: Entities, second: Entities) -> bool:
    """Whether the entities that both have are alike, but for letter case."""
    return all(same(key, first[key].lower(), second[key].lower()) for key in set(first) & set(second))


def _misnamed(run: Run, word: str) -> Path | None:
    """A table with this word in its name that seems meant for the run, though it was not matched."""
    images = run.roots[-1].files(run.paths[0].parent, run.file.suffix) if run.file else []
    other_runs = [
        image.entities
        for image in images
        if key_of(image.entities, ACQUISITION) != key_of(run.entities, ACQUISITION)
    ]
    for root in run.roots:
        for folder in reversed(root.folders(run.entities, run.datatype)):
            for path in sorted(folder.glob("[!.]*.*")):
                entities = parse(path).entities
                is_table = word in path.name.lower() and path.suffix.lower() not in (".json", ".svg", ".html")
                if not is_table or "task" not in entities or not _agree(entities, run.entities):
                    continue
                if not any(covers(entities, other, ["desc"]) for other in other_runs):
                    return path
    return None


def why_no_events(run: Run) -> str:
    """The note for a run that has no events."""
    others = _other_events(run)
    if run.events_file:
        elsewhere = f", though {others[0]} has" if others else ""
        return f"no events: its _events.tsv has no rows{elsewhere}"
    if others:
        return f"no events: only {others[0]} has them. Copy it to the raw dataset"
    if path := _misnamed(run, "event"):
        return f"no events: the name of {path} does not match. Call it {run.name}_events.tsv"
    return "no events: it has no _events.tsv"


def _note_origins(run: Run, notes: Notes) -> None:
    """Record which other dataset supplies what an image lacks, or could."""
    for origin in run.origins:
        if origin.root is run.roots[-1]:
            continue
        borrowed = "which supply the timing, mask and confounds that it lacks"
        if origin.is_assumed:
            notes.warn(f"by its name, the image was made from those in {origin.root.path}, {borrowed}")
        else:
            notes.tell(f"the image was made from those in {origin.root.path}, {borrowed}")
    if count := run.changed_length:
        notes.warn(
            f"the image has {run.header.n_volumes} volumes, but was made from one with {count}. "
            "Onsets count from its first volume: if earlier ones were dropped, add their time to --start-time"
        )
    if run.file and not run.origins and not run.roots[-1].is_fmriprep and run.confounds is None:
        for root in run.neighbours:
            if root.is_fmriprep and preprocessed_image(root, run.file):
                notes.warn(
                    f"the timing, mask and confounds in {root.path} were not used, since nothing shows that "
                    "the image was made from it. If it was, name its source under Sources in the sidecar"
                )


def note_companions(run: Run, notes: Notes) -> None:
    """Record where a run's events and confounds come from, if there is room for doubt."""
    if isinstance(run, ListedRun):  # the pipeline has said which files go with it
        return
    _note_origins(run, notes)
    if run.events is not None:
        for other in _other_events(run):
            notes.warn(
                f"two events files differ: {run.events.path} was used, and not {other}. "
                "To use the second, copy it over the first"
            )
    if run.confounds is None and not run.changed_length and (path := _misnamed(run, "confounds")):
        notes.warn(
            f"no confounds were read: the name of {path} does not match. "
            f"Call it {run.name}_desc-confounds_timeseries.tsv, beside the image"
        )
