"""Walking a model's graph: each node is planned from what the nodes before it pass on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bidslin.dataset.runs.cross_checks import compare_runs
from bidslin.dataset.study import Study
from bidslin.errors import InputError
from bidslin.model.loading import Model
from bidslin.model.names import snake_keys
from bidslin.model.schema import Node
from bidslin.notes import Notes
from bidslin.planning.context import NodeContext
from bidslin.planning.edges import through_edge
from bidslin.planning.first_level.runs import RunPlanner
from bidslin.planning.higher_level.groups import GroupPlanner
from bidslin.planning.higher_level.input_maps import already_done, external_effects
from bidslin.planning.higher_level.voxelwise import check_voxelwise
from bidslin.planning.inference import plan_inference
from bidslin.settings import LEVELS
from bidslin.settings.analysis import analysis_named, load_function
from bidslin.tasks.first_level import RunFit
from bidslin.tasks.fit import Effect
from bidslin.tasks.higher_level import GroupFit, Pooling
from bidslin.tasks.plan import Plan
from bidslin.tasks.task import Task


def _plan_run_node(context: NodeContext) -> list[Task]:
    """Have the node's analysis plan its runs."""
    node, study = context.node, context.study
    analysis = analysis_named(node.options.Analysis)
    has_design = node.Contrasts or node.DummyContrasts or node.instructions or node.Model.Formula
    if has_design and not analysis.takes_contrasts:
        raise InputError(
            f"{context.place()}: the {analysis.name} analysis makes its own design and contrasts. "
            "Remove Contrasts, DummyContrasts, Transformations and Formula."
        )
    options = analysis.read_options(snake_keys(node.options.AnalysisOptions))
    if not analysis.reads_movies:
        compare_runs(study.included(study.runs), node.options.StartTime, context.notes)
    return load_function(analysis.plan)(RunPlanner(context), study.runs, options)


def _pool(context: NodeContext, tasks: Sequence[Task]) -> list[Task]:
    """One Pooling of these tasks for each fMRI task."""
    by_task: dict[str, dict[str, str]] = {}
    for task in tasks:
        by_task.setdefault(task.entities["task"], {})[task.key] = task.fingerprint
    return [
        Pooling(**context.task_fields({"task": name}, tasks[0].analysis), members=members).sealed()
        for name, members in by_task.items()
    ]


@dataclass
class _PlannedNode:
    """A node's fits and the effects that it hands on, with the study and analysis that it started from."""

    study: Study
    analysis: str
    fits: Sequence[Task] = ()
    effects: list[Effect] = field(default_factory=list)


@dataclass
class _ModelPlanner:
    """Plans a model's nodes in order, passing each node's contrasts to the next."""

    study: Study
    model: Model
    notes: Notes
    out_dir: Path
    plan: Plan = field(default_factory=Plan)
    nodes: dict[str, _PlannedNode] = field(default_factory=dict)

    def _begin(self, node: Node) -> _PlannedNode:
        """A first node says how the events are read and what is excluded. The others follow their source."""
        if edges := self.model.edges_to(node):
            source = self.nodes[edges[0].Source]
            return _PlannedNode(source.study, source.analysis)
        study = self.study.reading_events(node.options.ConditionColumn, node.options.Exclude)
        return _PlannedNode(study, node.options.Analysis)

    def _incoming(self, context: NodeContext) -> list[Effect]:
        """The effects that reach a node, through its edges or from the study's maps."""
        edges = self.model.edges_to(context.node)
        if not edges and self.study.maps:
            return external_effects(context, self.study.maps)
        if not edges:
            raise InputError(f"{context.place()}: no edge leads to this node. Add one, or give --from-maps.")
        effects: list[Effect] = []
        for edge in edges:
            # After an error below, a filter would only complain of what that error removed.
            if not (edge.Filter and self.study.problems):
                effects += through_edge(context, edge, self.nodes[edge.Source].effects)
        return effects

    def _fits(self, context: NodeContext, planned: _PlannedNode) -> Sequence[Task]:
        """A node's fits. One that only hands on the study's maps has none."""
        node = context.node
        if node.Level == "Run" and not self.study.maps:
            return _plan_run_node(context)
        if analysis_named(planned.analysis).pooling:
            sources = [self.nodes[edge.Source] for edge in self.model.edges_to(node)]
            return _pool(context, [fit for source in sources for fit in source.fits])
        incoming = self._incoming(context)
        if node.Level == "Run" or (incoming and already_done(node, incoming)):
            planned.effects = incoming
            return []
        if self.plan.tasks and not incoming:
            self.notes.about(f"node '{node.Name}'").skip("no t or pass contrast reaches it", "inestimable")
        return GroupPlanner(context, planned.analysis).plan(incoming)

    def plan_node(self, node: Node) -> None:
        """Add a node's fits and their inference to the plan, or else the tasks that it waits for."""
        planned = self.nodes[node.Name] = self._begin(node)
        context = NodeContext(planned.study, self.model, node, self.notes, self.out_dir)
        problems, tasks = self.study.problems, self.plan.tasks
        for software in node.Model.Software.model_extra or ():
            self.notes.tell(
                f"node '{node.Name}': Software.{software} is for another program, and was not applied"
            )
        with problems.gather():
            planned.fits = self._fits(context, planned)
            if context.due:
                self.plan.prerequisites += context.due.values()
                return
            tasks += [*context.needed.values(), *planned.fits]
            # Above an error, a name can be missing just because the fit that makes it is.
            if (node.Level == "Run" and planned.fits) or not problems:
                context.close()
            for fit in planned.fits:
                if isinstance(fit, RunFit | GroupFit):
                    check_voxelwise(fit, context.place("Model"))
                    planned.effects += fit.effects()
                    if inference := plan_inference(context, fit, tasks):
                        tasks.append(inference)


def plan_model(study: Study, model: Model, level: str, notes: Notes, out_dir: Path = Path()) -> Plan:
    """Plan all nodes up to `level`, or up to the first that has prerequisites."""
    planner = _ModelPlanner(study, model, notes, out_dir)
    for node in model.in_order():
        if LEVELS.index(node.level) <= LEVELS.index(level) and not planner.plan.prerequisites:
            planner.plan_node(node)
    planner.plan.notes[model.spec.Name] = notes.all()
    return planner.plan
