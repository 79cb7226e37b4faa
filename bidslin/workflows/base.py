"""The graph of a planned analysis."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import Merge
from nipype.pipeline import engine as pe

from bidslin.errors import InputError
from bidslin.interfaces.base import save
from bidslin.interfaces.sinks import BuildReport, PrepareFolder
from bidslin.settings import Settings, level_named
from bidslin.settings.analysis import analysis_named
from bidslin.steps.preparation import examine, refuse_unfittable
from bidslin.tasks.fingerprints import digest
from bidslin.tasks.plan import GroupFit, Inference, Pooling, Task
from bidslin.workflows import chain
from bidslin.workflows.resources import Resources, resources_for

_SMALL_BYTES = 2**25


@dataclass(frozen=True)
class Batch:
    """Tasks that share one chain of nodes, named `name`."""

    name: str
    tasks: Sequence[Task]
    steps: chain.Steps
    resources: Resources


def _steps(task: Task) -> tuple[str, chain.Steps]:
    """The title of a task's workflow, and its steps."""
    if isinstance(task, Inference):
        return "inference", chain.INFERENCE
    if isinstance(task, GroupFit):
        return "second_level" if task.subject else "third_level", chain.HIGHER_LEVEL
    analysis = analysis_named(task.analysis)
    if isinstance(task, Pooling):
        return "third_level", analysis.pooling
    # The sink does this step too, which spares handing all the maps on once more.
    return "first_level", {name: step for name, step in analysis.steps.items() if step != chain.STATISTICS}


def batches_of(tasks: Sequence[Task], n_cpus: int, mem_gb: float) -> list[Batch]:
    """Group tasks into batches, and give each its share of the machine.

    A run, or a fit over subjects, has its own chain. Nipype takes about 20 ms for a node, so a subject's
    many fits of one node share one chain, or as many as it takes to keep the cores busy.
    """
    n_chains = max(1, n_cpus // max(len({task.subject for task in tasks} - {None}), 1))
    grouped: dict[Any, list[Task]] = {}
    dealt: Counter[Any] = Counter()
    for task in tasks:
        key: Any = task.key
        if task.subject and isinstance(task, GroupFit | Inference):
            node = (task.model, task.node, task.kind, task.subject)
            dealt[node] += task.working_bytes >= _SMALL_BYTES
            key = (node, dealt[node] % n_chains)
        grouped.setdefault(key, []).append(task)
    rivals = Counter((members[0].level, members[0].kind) for members in grouped.values())
    batches = []
    for number, members in enumerate(grouped.values()):
        title, steps = _steps(members[0])
        resources = resources_for(members, rivals[members[0].level, members[0].kind], n_cpus, mem_gb)
        batches.append(Batch(f"{title}_{number}_wf", members, steps, resources))
    return batches


def _batch_wf(batch: Batch, out_dir: Path, work_dir: Path, tidy: bool, skip_current: bool) -> Any:
    """A batch's chain. It has no inputnode or outputnode, since there may be thousands of these."""
    workflow = pe.Workflow(name=batch.name)
    fingerprint = digest([(task.fingerprint, task.key, task.call) for task in batch.tasks])
    first, _ = chain.add_chain(
        workflow, chain.interfaces_of(batch.steps), batch.resources, str(out_dir), tidy
    )
    first.inputs.in_file = save(work_dir / f"{batch.name}_{fingerprint}.pickle", batch.tasks)
    first.inputs.skip_current = skip_current
    if skip_current:  # what is current changes from run to run, so nothing may come from Nipype's cache
        for name in batch.steps:
            workflow.get_node(name).overwrite = True
    return workflow


def _needed_batches(batch: Batch, maker: dict[str, str]) -> list[str]:
    """The names of the batches whose results this one reads. `maker` names the batch of each task's key."""
    names: list[str] = []
    for task in batch.tasks:
        names.extend(maker[key] for key in task.needs if key in maker)
    return list(dict.fromkeys(names))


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
    chains = {batch.name: _batch_wf(batch, out_dir, work_dir, tidy, prepare is not None) for batch in batches}
    maker = {task.key: batch.name for batch in batches for task in batch.tasks}
    joins, links = [], []
    for batch in batches:
        batch_wf = chains[batch.name]
        after = f"{next(iter(batch.steps))}.after"
        before = [chains[batch_name] for batch_name in _needed_batches(batch, maker)]
        if len(before) == 1:
            links.append((before[0], batch_wf, [("ds_maps.records", after)]))
        elif before:
            join = pe.Node(
                Merge(len(before)), name=f"before_{batch.name}", run_without_submitting=True, mem_gb=0.01
            )
            joins.append(join)
            for number, earlier_wf in enumerate(before, 1):
                links.append((earlier_wf, join, [("ds_maps.records", f"in{number}")]))
            links.append((join, batch_wf, [("out", after)]))
        elif prepare is not None:
            links.append((prepare, batch_wf, [("out_dir", after)]))
    # Nipype searches the whole graph at every call, so there is just one of each.
    workflow.add_nodes([*chains.values(), *joins])
    workflow.connect(links)
    return workflow


def init_bidslin_wf(
    *,
    bids_dir: str | Path,
    out_dir: str | Path,
    work_dir: str | Path,
    level: str = "group",
    model: str | Path | None = None,
    participant_label: Sequence[str] = (),
    derivatives: Sequence[str | Path] = (),
    space: str | None = None,
    n_cpus: int = 1,
    mem_gb: float = 4.0,
    name: str = "bidslin_wf",
) -> Any:
    """All levels of a BIDS dataset as one workflow, for the results that `out_dir` does not yet hold.

    Building it plans the analysis; `out_dir` changes only when it runs.
    It makes no reports: `bidslin --reports-only` does. Other options go in the `model` file.
    """
    settings = Settings(
        bids_dir=Path(bids_dir).absolute(),
        out_dir=Path(out_dir).absolute(),
        level=level_named(level),
        model=Path(model) if model else None,
        participant_label=tuple(participant_label),
        derivatives=tuple(Path(folder).absolute() for folder in derivatives),
        space=space,
    )
    plan = examine(settings)
    if plan.realignments:
        raise InputError(
            f"{out_dir}: the saved model needs runs that are not yet realigned. Run bidslin with --realign."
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
