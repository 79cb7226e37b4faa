"""`--outputs minimal`: which maps each result below the top node has to write, and which to keep."""

from collections.abc import Sequence
from dataclasses import replace

from bidslin.model.loading import Model
from bidslin.settings import LEVELS
from bidslin.tasks.fit import Fit
from bidslin.tasks.inference import Inference
from bidslin.tasks.task import Detail, Minimal, Task


def _nodes_below_top(model: Model, level: str, tasks: Sequence[Task]) -> set[str]:
    """The nodes that another builds on, in this call or in one for a higher level."""
    read = {key for task in tasks if task.kind == "fit" for key, _, _ in task.readings()}
    below = {task.node for task in tasks if task.key in read}
    for node in model.spec.Nodes:
        if any(LEVELS.index(later.level) > LEVELS.index(level) for _, later in model.edges_from(node)):
            below.add(node.Name)
    return below


def _nodes_read_later(model: Model, level: str) -> set[str]:
    """The nodes whose effects another call may read: any group analysis, or a level above this call's."""
    read_later = set()
    for node in model.spec.Nodes:
        for _, later in model.edges_from(node):
            if later.level == "dataset" or LEVELS.index(later.level) > LEVELS.index(level):
                read_later.add(node.Name)
    return read_later


def _of_inference(task: Inference) -> Minimal:
    """A report needs no thresholded map where the smallest surviving z tells what survives."""
    is_plain = task.alpha < 0.5 and not (task.permutations or task.search_mask or task.min_cluster_size)
    kept = dict.fromkeys(task.contrast_names, Detail.NOTHING if is_plain else Detail.TESTS)
    return Minimal(written=kept, kept=kept)


def with_minimal_outputs(tasks: Sequence[Task], model: Model, level: str) -> list[Task]:
    """The tasks of one model, with `minimal` set for the subjects' results below its top node."""
    below_top = _nodes_below_top(model, level, tasks)
    read_later = _nodes_read_later(model, level)
    read: dict[tuple[str, str], Detail] = {}
    combined, corrected = set(), set()
    for task in tasks:
        for key, name, detail in task.readings():
            read[key, name] = max(detail, read.get((key, name), detail))
            if detail is Detail.TESTS:
                corrected.add((key, name))
            elif task.subject:
                combined.add((key, name))

    def of_fit(fit: Fit) -> Minimal:
        written, kept = {}, {}
        for contrast in fit.contrasts:
            place = (fit.key, contrast.name)
            # The subject's report shows what is corrected, and what is not combined further.
            if place in corrected or place not in combined:
                kept[contrast.name] = Detail.TESTS
            else:
                kept[contrast.name] = Detail.EFFECTS if fit.node in read_later else Detail.NOTHING
            written[contrast.name] = max(kept[contrast.name], read.get(place, Detail.NOTHING))
        return Minimal(written, kept)

    def reduced(task: Task) -> Task:
        fit = task.fit if isinstance(task, Inference) else task
        if not (isinstance(fit, Fit) and fit.subject and fit.node in below_top):
            return task
        if fit.result_geometry.tabular:  # one small table holds all the statistics of regions
            return task
        return replace(task, minimal=_of_inference(task) if isinstance(task, Inference) else of_fit(fit))

    return [reduced(task) for task in tasks]
