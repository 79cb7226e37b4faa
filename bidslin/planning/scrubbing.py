"""Gathering the evidence for a study's scrubbing rule, whichever subjects were chosen."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from bidslin.dataset.entities import Entities, parse
from bidslin.dataset.runs.run import Run
from bidslin.dataset.tables.confounds import Confounds
from bidslin.dataset.tables.scrubbing import ScrubRule, scrub_rule
from bidslin.errors import InputError


def _tables(runs: Sequence[Run], is_excluded: Callable[[Entities], bool]) -> list[Path]:
    """The runs' confounds tables, and those that other subjects have for the same tasks."""
    tables = []
    datasets = set()
    for run in runs:
        if run.confounds is None:
            continue
        if not is_excluded(run.entities):
            tables.append(run.confounds)
        for folder in run.confounds.parents:
            if run.roots and folder.name == f"sub-{run.subject}":
                datasets.add(folder.parent)
                break
    tasks = {run.entities.get("task") for run in runs}
    for dataset in sorted(datasets):
        # In this order, the newer name wins where two releases wrote into one folder.
        of_run: dict[tuple[Path, str], Path] = {}
        for ending in ("_desc-confounds_timeseries.tsv", "_desc-confounds_regressors.tsv", "_confounds.tsv"):
            for folders in ("sub-*/func", "sub-*/ses-*/func"):
                for path in sorted(dataset.glob(f"{folders}/sub-*{ending}")):
                    name = path.name.removesuffix(ending).removesuffix("_bold")
                    of_run.setdefault((path.parent, name), path)
        for path in of_run.values():
            entities = parse(path).entities
            if entities.get("task") in tasks and not is_excluded(entities):
                tables.append(path)
    return list(dict.fromkeys(tables))


def study_scrub_rule(runs: Sequence[Run], is_excluded: Callable[[Entities], bool]) -> ScrubRule:
    """The one rule by which these runs, and those of the subjects that were not chosen, are scrubbed."""
    movements = []
    for path in _tables(runs, is_excluded):
        # A table that cannot be read is reported with its own run.
        with suppress(InputError):
            movements.append(Confounds(path, None, path).movement())
    return scrub_rule(movements)
