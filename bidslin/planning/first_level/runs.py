"""Planning a Run node."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cache, cached_property
from typing import Any

import numpy as np

from bidslin.dataset.anatomy import NO_MESH, image_matching, with_mesh
from bidslin.dataset.entities import ACQUISITION, GEOMETRY, label, parse, shared, short, stem
from bidslin.dataset.labels import distinct_spellings, with_label
from bidslin.dataset.runs.cross_checks import note_companions, timing_of, why_no_events
from bidslin.dataset.runs.run import Run
from bidslin.dataset.runs.timing import number
from bidslin.dataset.tables.confounds import Confounds
from bidslin.dataset.tables.events import check_events, excuse_unneeded, note_unused_modulation
from bidslin.design.matrix import Contrast, Design
from bidslin.design.run import RunDesigner, join_runs, warn_of_collinearity
from bidslin.design.run_variables import run_variables
from bidslin.design.variables import Variables, levels_in
from bidslin.errors import InputError, listing
from bidslin.images.geometry import named
from bidslin.images.reader import alignment, check_atlas
from bidslin.images.series import Source
from bidslin.images.volume import Volume
from bidslin.model.names import is_glob
from bidslin.notes import Notes
from bidslin.planning.context import NodeContext
from bidslin.planning.edges import combined_later
from bidslin.planning.first_level.design_facts import describe_design, preprocessing_of
from bidslin.stats.first_level.noise_order import noise_order
from bidslin.tasks.first_level import RunFit
from bidslin.tasks.task import RunFacts, Task

_FEWEST_VOLUMES = 6
# Of a grid, when only the data can tell how much is head.
_SHARE_OF_HEAD = 0.6


@dataclass(frozen=True)
class OpenRun:
    """A run whose header, timing and tables have been read and checked."""

    run: Run
    facts: RunFacts
    designer: RunDesigner

    @property
    def variables(self) -> Variables:
        """The events and confounds that its design may name."""
        return self.designer.variables

    @property
    def notes(self) -> Notes:
        """The notes about this run."""
        return self.variables.notes


@dataclass(frozen=True)
class RunGroup:
    """The runs of one fit."""

    runs: Sequence[OpenRun]
    notes: Notes
    extra: dict[str, str] = field(default_factory=dict)

    @property
    def entities(self) -> dict[str, str]:
        """The entities that name the fit: those that its runs share, and GroupBy's `extra`."""
        return shared(opened.run.entities for opened in self.runs) | self.extra


class RunPlanner:
    """Opens and groups a Run node's runs, for an analysis to make its tasks of."""

    def __init__(self, context: NodeContext) -> None:
        self.context = context
        self.options = context.node.options
        self._study_levels = cache(lambda name: levels_in(context.study.event_values(name)))
        self._node_text = context.node.model_dump_json()

    def _is_tested(self, condition: str) -> bool:
        """Whether a contrast may rest on a condition. Unless the node's contrasts name theirs, any may."""
        node = self.context.node
        steps = {str(step.get("Name")) for step in node.instructions}
        names = [name for contrast in node.Contrasts for name in contrast.ConditionList]
        if node.DummyContrasts:
            names += node.DummyContrasts.Contrasts or [name for name in node.Model.X if name != "intercept"]
        if node.Model.Formula or steps - {"Split", "Demean"} or not names:
            return True
        for name in names:
            if is_glob(name) or not name.startswith("trial_type.") and "trial_type[" not in name:
                return True
            if name.startswith(f"trial_type.{condition}") or f"[{condition}]" in name:
                return True
        return False

    def _confounds(self, run: Run) -> Confounds | None:
        table = run.confounds_table()
        if table is None:
            return None
        confounds = Confounds(table, run.header.n_volumes, run.paths[0], self.options.DummyScans)
        confounds.scrub_rule = lambda: self.context.study.scrub_rule
        return confounds

    def _too_much_motion(self, run: Run, displacement: Any, notes: Notes) -> bool:
        """Whether `--max-mean-fd` leaves the run out; if so, that is noted."""
        limit = self.options.MaxMeanFD
        if limit is None:
            return False
        if displacement is None:
            raise InputError(
                f"{run.paths[0]}: has no confounds with motion, which --max-mean-fd needs. Drop the option."
            )
        mean = float(np.nanmean(displacement))
        if mean > limit:
            notes.leave_out(
                f"mean framewise displacement is {mean:.2f} mm, above --max-mean-fd {limit:g}",
                f"mean framewise displacement above {limit:g} mm",
            )
        return mean > limit

    def passes_over(self, run: Run, needs_events: bool, notes: Notes) -> bool:
        """Whether a run is excluded or lacks the events that it needs; if so, that is noted."""
        if self.context.excludes(run.entities, notes):
            return True
        if needs_events and run.events is None:
            notes.leave_out(why_no_events(run), "no events")
            return True
        return False

    def open(self, run: Run, needs_events: bool) -> OpenRun | None:
        """Read and check a run's header, timing, events and confounds. None if the run is skipped."""
        context = self.context
        notes = context.notes.about(run.name, run.subject)
        if self.passes_over(run, needs_events, notes):
            return None
        kept = run.header.n_volumes - self.options.DummyScans
        if kept < _FEWEST_VOLUMES:
            raise InputError(
                f"{named(run.paths)}: leaves {max(kept, 0)} volume(s) to fit. Give a time series, "
                "or --exclude it."
            )
        timing = timing_of(run, self.options.StartTime, notes)
        note_companions(run, notes)
        if run.events is not None:
            excuse_unneeded(run.events, self._is_tested)
            check_events(run.events, timing.end, notes)
            note_unused_modulation(run.events, self._node_text, notes)
        timing = timing.without_first(self.options.DummyScans)
        confounds = self._confounds(run)
        displacement = None
        if confounds:
            for doubt in confounds.table.doubts:
                notes.warn(doubt)
            displacement = confounds.displacement()
        if self._too_much_motion(run, displacement, notes):
            return None
        source = Source(run.paths, self.options.DummyScans, confounds.unsteady() if confounds else ())
        tables = tuple(table.path for table in (run.events, confounds and confounds.table) if table)
        try:
            field_strength = number(run.metadata, "MagneticFieldStrength")
        except InputError:  # it only adds a line to the report
            field_strength = None
        facts = RunFacts(source, timing, run.name, tables, displacement, field_strength)
        variables = run_variables(run, confounds, timing, context.usage, notes)
        variables.study_levels = self._study_levels
        return OpenRun(run, facts, RunDesigner(context.node, variables, confounds, timing, context.place))

    def _open_group(self, runs: Sequence[Run], extra: dict[str, str], needs_events: bool) -> RunGroup | None:
        """Open the runs of one fit. None if all are skipped, or if any has a problem."""
        problems = self.context.study.problems
        n_problems = len(problems)
        opened = []
        for run in runs:
            with problems.gather():
                open_run = self.open(run, needs_events)
                if open_run is not None:
                    opened.append(open_run)
        if not opened or len(problems) > n_problems:
            return None
        group = RunGroup(opened, opened[0].notes, extra)
        if len(opened) == 1:
            return group
        return replace(group, notes=self.context.notes.about(stem(group.entities), opened[0].run.subject))

    def each_group(
        self,
        runs: Sequence[Run],
        plan: Callable[[RunGroup], Task | None],
        needs_events: bool,
        alone: bool = False,
    ) -> list[Task]:
        """Group the runs by GroupBy, and call `plan` on each group for its task.

        With `run` in GroupBy, or with `alone`, every run has its own fit. Subjects never share one.
        """
        context = self.context
        keys = set(map(short, context.node.GroupBy))
        always = ["sub", *GEOMETRY]
        if alone or "run" in keys:
            always += ACQUISITION
        if "sub" not in keys and len({run.subject for run in runs}) > 1:
            context.notes.tell(
                f"node '{context.node.Name}' does not group by subject; "
                "subjects are fitted apart all the same"
            )
        tasks = []
        for members, extra in context.groups([run.entities for run in runs], always):
            group = self._open_group([runs[index] for index in members], extra, needs_events)
            if group is None:
                continue
            with context.study.problems.gather():
                task = plan(group)
                if task is not None:
                    tasks.append(task)
        return [task.sealed() for task in tasks]

    def series_fields(self, group: RunGroup) -> dict[str, Any]:
        """The fields of a SeriesTask."""
        context, first = self.context, group.runs[0].run
        geometry = with_mesh(
            first.header.geometry, first.entities, first.roots, context.files(self.options.SurfaceMesh)
        )
        if first.is_on_anatomy and isinstance(geometry, Volume):
            geometry = geometry.on_anatomy()
        for opened in group.runs[1:]:
            alignment(opened.run.header, geometry)
        if self.options.Smoothing and geometry.space is None:
            raise InputError(
                "--smoothing needs a mesh, "
                f"and none was found for space {first.entities.get('space')}. {NO_MESH}"
            )
        found = [
            context.chosen_mask(opened.run.entities, opened.run.roots) or opened.run.brain_mask
            for opened in group.runs
        ]
        masks = tuple(dict.fromkeys(filter(None, found)))
        find_head = not masks and geometry.kind == "volume"
        if find_head:
            group.notes.tell("there is no brain mask: one is computed from the first volumes")
        sizes = [context.mask_size(mask, geometry) for mask in masks]
        share = _SHARE_OF_HEAD if find_head else 1
        return context.task_fields(group.entities, self.options.Analysis) | {
            "runs": tuple(opened.facts for opened in group.runs),
            "geometry": geometry,
            "masks": masks,
            "find_head": find_head,
            "smoothing": self.options.Smoothing,
            "n_features": min(sizes, default=int(geometry.size * share)),
        }

    def _regions(self, group: RunGroup, fields: dict[str, Any]) -> dict[str, Any]:
        """The further fields of a fit that has one time series for each region of an atlas."""
        context = self.context
        options = context.node.Model.Options
        run = group.runs[0].run
        if options.Aggregate == "none":
            return {}
        paths = context.files(self.options.Atlas) or image_matching(
            options.Mask or {}, run.entities, run.roots
        )
        atlas = context.study.atlas(paths)
        check_atlas(atlas, fields["geometry"])
        file = parse(paths[0])
        names = [file.entities[key] for key in ("atlas", "seg", "desc") if key in file.entities]
        name = names[0] if names else file.suffix
        return {
            "atlas": atlas,
            "aggregate": options.Aggregate,
            "entities": {**fields["entities"], "atlas": label(name)},
        }

    def _describe_sources(self, group: RunGroup, fields: dict[str, Any]) -> dict[str, Any]:
        """The facts on where a fit's images and masks came from."""
        runs = [opened.run for opened in group.runs]
        chosen = [self.context.chosen_mask(run.entities, run.roots) or () for run in runs]
        if any(chosen):
            mask = "chosen"
        elif fields["masks"]:
            mask = "derivatives"
        else:
            mask = "computed" if fields["find_head"] else "none"
        return {
            "Preprocessing": preprocessing_of(runs),
            "Mask": mask,
            "MaskFiles": sorted({path.name for paths in chosen for path in paths}),
        }

    def fit_fields(self, group: RunGroup, design: Design) -> dict[str, Any]:
        """The fields of a RunFit, contrasts aside."""
        fields = self.series_fields(group)
        fields |= self._regions(group, fields)
        timings = [opened.facts.timing for opened in group.runs]
        spacing = timings[0].repetition_time
        lengths = [len(timing.starts) for timing in timings]
        if any(abs(timing.repetition_time - spacing) > 0.01 * spacing for timing in timings):
            raise InputError(
                f"{group.notes.where}: runs of different TR cannot share a noise model. Add run to GroupBy."
            )
        dof = design.basis.dof
        if dof < 2:
            raise InputError(
                f"{group.notes.where}: {len(design.columns)} columns leave {dof} degrees of freedom in "
                f"{sum(lengths)} volumes. Use fewer confounds, or --exclude the run."
            )
        if dof < 20:
            group.notes.warn(f"only {dof} degrees of freedom are left")
        noise_model = self.options.NoiseModel or "auto"
        try:
            order = noise_order(noise_model, spacing, dof, min(lengths))
        except InputError as error:
            raise InputError(f"{self.context.place()}: {error}") from None
        facts = describe_design([opened.designer for opened in group.runs], design)
        facts |= self._describe_sources(group, fields)
        return fields | {
            "noise_order": order,
            "noise_model": noise_model,
            "scaling": self.options.Scaling,
            "residuals": self.options.Residuals,
            "design": design,
            "design_facts": facts,
        }

    @cached_property
    def _dummy_spellings(self) -> dict[str, str]:
        """What to make a label of, for each of the study's conditions that gets a dummy contrast."""
        node = self.context.node
        patterns = (node.DummyContrasts and node.DummyContrasts.Contrasts) or node.Model.X or ["trial_type"]
        return distinct_spellings(
            name
            for name in map("trial_type.{}".format, self._study_levels("trial_type"))
            if any(pattern in (name, "trial_type") or fnmatchcase(name, pattern) for pattern in patterns)
        )

    def _labelled_apart(self, contrast: Contrast) -> Contrast:
        """Give the dummy contrasts of conditions such as `CS+` and `CS-` labels of their own."""
        spelling = self._dummy_spellings.get(contrast.name, contrast.name)
        return replace(contrast, name=with_label(contrast.name, label(spelling)))

    def glm(self, group: RunGroup) -> RunFit | None:
        """Plan a group's general linear model, unless none of the contrasts can be made."""
        node = self.context.node
        designs = [opened.designer.finish(opened.designer.modelled()) for opened in group.runs]
        tested = [name for contrast in node.Contrasts for name in contrast.ConditionList]
        if node.DummyContrasts and node.DummyContrasts.Contrasts:
            tested += node.DummyContrasts.Contrasts
        # Each run is named by the entities that tell it from the others.
        common = group.entities
        names = []
        for opened in group.runs:
            names.append(
                stem({key: value for key, value in opened.run.entities.items() if key not in common})
            )
        design = join_runs(designs, names, [name for name in tested if name != "intercept"])
        contrasts = self.context.contrasts(design, group.notes)
        if node.DummyContrasts:
            contrasts = tuple(map(self._labelled_apart, contrasts))
        if not contrasts and (node.Contrasts or node.DummyContrasts):
            group.notes.leave_out(
                "none of the contrasts can be made from its columns "
                f"({listing(design.of_role('task'), 4) or 'no events'})",
                "no contrast could be made",
            )
            return None
        warn_of_collinearity(design, group.notes)
        together = combined_later(self.context.model, node, contrasts)
        return RunFit(**self.fit_fields(group, design), contrasts=contrasts, together=together)


def plan_glm(planner: RunPlanner, runs: Sequence[Run], options: None) -> list[Task]:
    """Plan a Run node's own design and contrasts."""
    needs_events = "trial_type" in planner.context.node.model_dump_json()
    return planner.each_group(runs, planner.glm, needs_events)
