"""Walking a model's graph: each node is planned from what the nodes before it pass on."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from bidslin.dataset.maps.statmaps import StoredMaps
from bidslin.dataset.runs.run import Run
from bidslin.errors import InputError
from bidslin.model.loading import Model
from bidslin.model.names import snake_keys
from bidslin.notes import Notes
from bidslin.planning.context import NodeContext, SharedInputs
from bidslin.planning.edges import through_edge
from bidslin.planning.first_level.conditions import with_conditions
from bidslin.planning.first_level.runs import RunPlanner
from bidslin.planning.higher_level.groups import GroupPlanner
from bidslin.planning.higher_level.input_maps import already_done, stored_effects
from bidslin.planning.inference import plan_inference
from bidslin.settings import LEVELS
from bidslin.settings.analysis import analysis_named, load_function
from bidslin.tasks.plan import Effect, GroupFit, Plan, Pooling, RunFit, Task, effects_of


def _plan_run_node(context: NodeContext, runs: Sequence[Run]) -> list[Task]:
    """Have the node's analysis plan its runs."""
    node = context.node
    analysis = analysis_named(node.own.Analysis)
    has_own_design = node.Contrasts or node.DummyContrasts or node.instructions or node.Model.Formula
    if has_own_design and not analysis.takes_contrasts:
        raise InputError(
            f"{context.place()}: the {analysis.name} analysis makes its own design and contrasts. "
            "Remove Contrasts, DummyContrasts, Transformations and Formula."
        )
    options = analysis.read_options(snake_keys(node.own.AnalysisOptions))
    runs = with_conditions(runs, node.own.ConditionColumn, context.study)
    return load_function(analysis.plan)(RunPlanner(context), runs, options)


def _pool(context: NodeContext, tasks: Sequence[Task]) -> list[Task]:
    """One Pooling of the planned tasks for each fMRI task."""
    by_task: dict[str, dict[str, str]] = {}
    for task in tasks:
        by_task.setdefault(task.entities["task"], {})[task.key] = task.fingerprint
    return [
        Pooling(**context.task_fields({"task": name}, tasks[0].analysis), members=members).sealed()
        for name, members in by_task.items()
    ]


@dataclass
class _ModelPlanner:
    """Plans a model's nodes in order, passing each node's contrasts to the next.

    `passed` holds what each planned node hands on, and `tasks` all that have been planned.
    """

    runs: Sequence[Run]
    maps: Sequence[StoredMaps]
    analysis: str
    passed: dict[str, list[Effect]] = field(default_factory=dict)
    tasks: list[Task] = field(default_factory=list)

    def _incoming(self, context: NodeContext) -> list[Effect]:
        """The effects that reach a node, through its edges or from stored maps."""
        edges = [edge for edge in context.model.spec.edges if edge.Destination == context.node.Name]
        if not edges and self.maps:
            return stored_effects(context, self.maps)
        if not edges:
            raise InputError(f"{context.place()}: no edge leads to this node. Add one, or give --from-maps.")
        effects: list[Effect] = []
        for edge in edges:
            # After an error below, a filter would only complain of what that error removed.
            if edge.Filter and context.study.problems:
                continue
            effects += through_edge(context, edge, self.passed[edge.Source])
        return effects

    def _fits(self, context: NodeContext) -> Sequence[Task]:
        """A node's fits. One that only hands on stored maps has none."""
        node = context.node
        if node.Level == "Run" and not self.maps:
            return _plan_run_node(context, self.runs)
        if analysis_named(self.analysis).pooling:
            return _pool(context, self.tasks)
        incoming = self._incoming(context)
        if node.Level == "Run" or (incoming and already_done(node, incoming)):
            self.passed[node.Name] = incoming
            return []
        if self.tasks and not incoming:
            context.notes.about(f"node '{node.Name}'").skip("no t or pass contrast reaches it")
        return GroupPlanner(context, self.analysis).plan(incoming)

    def plan_node(self, context: NodeContext) -> None:
        """Add a node's fits and their inference to `tasks`."""
        node, problems = context.node, context.study.problems
        self.passed[node.Name] = []
        for software in node.Model.Software.model_extra or ():
            context.notes.tell(
                f"node '{node.Name}': Software.{software} is for another program, and was not applied"
            )
        with problems.gather():
            fits = self._fits(context)
            self.tasks += fits
            # Above an error, a name can be missing just because the fit that makes it is.
            if (node.Level == "Run" and fits) or not problems:
                context.close()
            for fit in fits:
                if not isinstance(fit, RunFit | GroupFit):
                    continue
                self.passed[node.Name] += effects_of(fit)
                if inference := plan_inference(context, fit, self.tasks):
                    self.tasks.append(inference)


def plan_model(
    plan: Plan,
    study: SharedInputs,
    model: Model,
    level: str,
    notes: Notes,
    *,
    runs: Sequence[Run] = (),
    maps: Sequence[StoredMaps] = (),
) -> None:
    """Add to `plan` the tasks of all nodes up to `level`."""
    nodes = [node for node in model.in_order() if LEVELS.index(node.level) <= LEVELS.index(level)]
    planner = _ModelPlanner(runs, maps, model.in_order()[0].own.Analysis)
    for node in nodes:
        planner.plan_node(NodeContext(study, model, node, notes))
    plan.tasks += planner.tasks
    plan.notes[model.spec.Name] = notes.all()
