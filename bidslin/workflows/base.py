"""The graph of a planned study: a level's workflow for each batch of tasks."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nipype.interfaces.utility import Merge
from nipype.pipeline import engine as pe

from bidslin.dataset.layouts import layout_settings
from bidslin.errors import InputError
from bidslin.interfaces.base import save
from bidslin.interfaces.design import PlannedGroupDesign, PlannedRunDesign
from bidslin.interfaces.inference import PlannedCorrectMaps
from bidslin.interfaces.sinks import BuildReport, PrepareFolder
from bidslin.settings import Settings, level_named
from bidslin.steps.preparation import examine, refuse_unfittable
from bidslin.tasks.fingerprints import digest
from bidslin.tasks.fit import STATISTICS
from bidslin.tasks.task import Task
from bidslin.workflows.levels import interface_for, level_wf
from bidslin.workflows.resources import Resources, resources_for

if TYPE_CHECKING:
    from bids import BIDSLayout

_SMALL_BYTES = 2**25
_DESIGNS = {
    "first_level": PlannedRunDesign,
    "second_level": PlannedGroupDesign,
    "third_level": PlannedGroupDesign,
}


@dataclass(frozen=True)
class Batch:
    """Tasks that share one workflow, named `name`."""

    name: str
    tasks: Sequence[Task]
    resources: Resources

    @property
    def is_level(self) -> bool:
        """Whether it takes a level's workflow. Inference and preprocessing are one node each."""
        return self.tasks[0].workflow in _DESIGNS

    @property
    def first_node(self) -> str:
        """The node that takes the tasks, and waits for other batches."""
        return "design" if self.is_level else self.last_node

    @property
    def last_node(self) -> str:
        """The node that writes the results."""
        return "ds_maps" if self.is_level else self.tasks[0].kind

    @property
    def when_done(self) -> str:
        """An output for other batches to wait for."""
        has_records = self.is_level or self.tasks[0].kind == "inference"
        return f"{self.last_node}.{'records' if has_records else 'out_file'}"


def batches_of(tasks: Sequence[Task], n_cpus: int, mem_gb: float) -> list[Batch]:
    """Group tasks into batches, and give each its share of the machine.

    A run, or a fit over subjects, has its own workflow. Nipype takes about 20 ms for a node, so a subject's
    many fits of one node share one workflow, or as many as it takes to keep the cores busy.
    """
    n_shares = max(1, n_cpus // max(len({task.subject for task in tasks} - {None}), 1))
    grouped: dict[Any, list[Task]] = {}
    dealt: Counter[Any] = Counter()
    for task in tasks:
        key: Any = task.key
        if task.subject and task.workflow in ("second_level", "inference"):
            node = (task.model, task.node, task.kind, task.subject)
            dealt[node] += task.working_bytes >= _SMALL_BYTES
            key = (node, dealt[node] % n_shares)
        grouped.setdefault(key, []).append(task)
    rivals = Counter((members[0].level, members[0].kind) for members in grouped.values())
    batches = []
    for number, members in enumerate(grouped.values()):
        resources = resources_for(members, rivals[members[0].level, members[0].kind], n_cpus, mem_gb)
        batches.append(Batch(f"{members[0].workflow}_{number}_wf", members, resources))
    return batches


def _batch_wf(batch: Batch, out_dir: Path, work_dir: Path, tidy: bool, skip_current: bool) -> Any:
    """A batch's workflow. With `tidy` each step deletes what it has used up, which ends Nipype's caching."""
    task, resources = batch.tasks[0], batch.resources
    fingerprint = digest([(task.fingerprint, task.key, task.call) for task in batch.tasks])
    in_file = save(work_dir / f"{batch.name}_{fingerprint}.pickle", batch.tasks)
    inputs = {"out_dir": out_dir, "tidy": tidy, "write_maps": False}
    if batch.is_level:
        planned = _DESIGNS[task.workflow](in_file=in_file, out_dir=out_dir if skip_current else "")
        design = pe.Node(planned, name="design", run_without_submitting=True, mem_gb=0.01)
        # The sink computes the contrasts too, which spares handing all the maps on once more.
        steps = {name: function for name, function in task.steps.items() if function != STATISTICS}
        workflow = level_wf(batch.name, design, steps, resources, **inputs)
    else:
        if task.kind == "inference":
            interface = PlannedCorrectMaps(skip_current=skip_current)
        else:
            interface = interface_for(task.steps[task.kind])
        interface.inputs.trait_set(in_file=in_file, data_gb=resources.data_gb, **inputs)
        workflow = pe.Workflow(name=batch.name)
        workflow.add_nodes(
            [pe.Node(interface, task.kind, n_procs=resources.threads, mem_gb=resources.mem_gb)]
        )
    if skip_current:  # what is current changes from run to run, so nothing may come from Nipype's cache
        for name in workflow.list_node_names():
            workflow.get_node(name).overwrite = True
    return workflow


def init_planned_wf(
    *,
    batches: Sequence[Batch],
    out_dir: Path,
    work_dir: Path,
    name: str,
    tidy: bool = False,
    prepare: Any = None,
) -> Any:
    """Build the workflow of planned batches, in which each waits for those whose results it reads.

    All wait for the node `prepare`, if there is one. They then leave out the tasks that are current.
    """
    workflow = pe.Workflow(name=name, base_dir=str(work_dir))
    work_dir.mkdir(parents=True, exist_ok=True)
    of_batch = {
        batch.name: _batch_wf(batch, out_dir, work_dir, tidy, prepare is not None) for batch in batches
    }
    maker = {task.key: (of_batch[batch.name], batch.when_done) for batch in batches for task in batch.tasks}
    joins, links = [], []
    for batch in batches:
        before = list(dict.fromkeys(maker[key] for task in batch.tasks for key in task.needs if key in maker))
        if len(before) > 1:
            join = pe.Node(
                Merge(len(before)), name=f"before_{batch.name}", run_without_submitting=True, mem_gb=0.01
            )
            joins.append(join)
            for number, (earlier, output) in enumerate(before, 1):
                links.append((earlier, join, [(output, f"in{number}")]))
            before = [(join, "out")]
        elif not before and prepare is not None:
            before = [(prepare, "out_dir")]
        for earlier, output in before:
            links.append((earlier, of_batch[batch.name], [(output, f"{batch.first_node}.after")]))
    # Nipype searches the whole graph at every call, so there is just one of each.
    workflow.add_nodes([*of_batch.values(), *joins])
    workflow.connect(links)
    return workflow


def init_bidslin_wf(
    *,
    bids_dir: "str | Path | BIDSLayout",
    out_dir: str | Path,
    work_dir: str | Path,
    level: str = "group",
    model: str | Path | None = None,
    participant_label: str | Sequence[str] = (),
    derivatives: str | Path | Sequence[str | Path] = (),
    space: str | None = None,
    n_cpus: int = 1,
    mem_gb: float = 4.0,
    name: str = "bidslin_wf",
) -> Any:
    """All levels of a BIDS dataset as one workflow, for the results that `out_dir` does not yet hold.

    Building it plans the analysis; `out_dir` changes only when it runs.
    It makes no reports: `bidslin --reports-only` does. Other options go in the `model` file.

    Parameters
    ----------
    bids_dir
        The dataset's folder, or a `bids.BIDSLayout` of it. A layout brings the derivatives that were added to
        it, and BOLD images that it does not index are left out.
    out_dir, work_dir
        The derivatives folder, and Nipype's work folder.
    level, model, participant_label, derivatives, space, n_cpus, mem_gb
        As the command's arguments of these names.
    name
        The workflow's name.

    Returns
    -------
    nipype.Workflow
        The graph that the command runs, after a node that prepares `out_dir`.

    Examples
    --------
    >>> workflow = init_bidslin_wf(bids_dir="study", out_dir="results", work_dir="work", level="run")
    >>> [name for name in workflow.list_node_names() if name.startswith("first_level_0")]
    ['first_level_0_wf.design', 'first_level_0_wf.ds_maps', 'first_level_0_wf.fit']
    """
    folders = [derivatives] if isinstance(derivatives, str | Path) else derivatives
    dataset: dict[str, Any] = {"derivatives": tuple(Path(folder).absolute() for folder in folders)}
    if isinstance(bids_dir, str | PathLike):
        dataset["bids_dir"] = Path(bids_dir).absolute()
    else:
        dataset = layout_settings(bids_dir, dataset["derivatives"], Path(out_dir))
    settings = Settings(
        **dataset,
        out_dir=Path(out_dir).absolute(),
        level=level_named(level),
        model=Path(model) if model else None,
        participant_label=(participant_label,)
        if isinstance(participant_label, str)
        else tuple(participant_label),
        space=space,
    )
    plan = examine(settings)
    if plan.prerequisites:
        wording = plan.prerequisites[-1].wording
        raise InputError(
            f"{out_dir}: the model needs {wording.noun}s that are not yet {wording.participle}, and "
            "its graph depends on those. Run the bidslin command once."
        )
    work_dir = Path(work_dir).absolute()
    refuse_unfittable(plan.tasks)
    work_dir.mkdir(parents=True, exist_ok=True)
    fingerprint = digest(str(settings.out_dir), [(task.fingerprint, task.call) for task in plan.tasks])
    planned = save(work_dir / f"plan_{fingerprint}.pickle", [settings, plan])
    return init_planned_wf(
        batches=batches_of(plan.tasks, n_cpus, mem_gb),
        out_dir=settings.out_dir,
        work_dir=work_dir,
        name=name,
        prepare=pe.Node(PrepareFolder(in_file=planned), name="prepare", mem_gb=0.2),
    )


def init_reports_wf(*, scopes: Sequence[str], out_dir: Path, work_dir: Path, name: str = "reports_wf") -> Any:
    """Build a workflow with one independent node for the report of each scope."""
    workflow = pe.Workflow(name=name, base_dir=str(work_dir))
    nodes = []
    for number, scope in enumerate(scopes):
        report = BuildReport(out_dir=str(out_dir), scope=scope)
        nodes.append(pe.Node(report, name=f"report_{number}", mem_gb=0.5))
    workflow.add_nodes(nodes)
    return workflow
