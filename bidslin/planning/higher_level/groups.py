"""Planning the nodes above the run level."""

from collections.abc import Sequence
from dataclasses import replace

from bidslin.dataset.anatomy import NO_MESH
from bidslin.dataset.entities import GEOMETRY, Entities, is_native, label, shared, short, stem
from bidslin.design.matrix import Contrast, Design
from bidslin.errors import InputError, listing
from bidslin.images.geometry import Geometry
from bidslin.model.formula import parse_formula
from bidslin.model.schema import INTERCEPT
from bidslin.notes import Notes
from bidslin.planning.context import NodeContext
from bidslin.planning.edges import lets_through, rows_of
from bidslin.planning.higher_level.dependence import (
    Dependence,
    alike,
    find_dependence,
    over_joint_inputs,
    well_supported,
)
from bidslin.planning.higher_level.design import GroupDesigner, name_without_geometry
from bidslin.planning.higher_level.variance_groups import groups_of_design, named_groups
from bidslin.planning.higher_level.without_variances import method_for, untested
from bidslin.tasks.fit import Effect
from bidslin.tasks.higher_level import PLAIN_MEAN, GroupFit

# With fewer, the variance that a subject hands on is so noisy that weighting subjects by it misleads.
_ENOUGH_RUNS = 6
_LEAST_ROBUST_DOF = 4


def _warn_of_few_runs(n_runs: int, notes: Notes) -> None:
    """Warn if a sandwich over a subject's `n_runs` cannot be estimated, or is too noisy to weight by."""
    if n_runs == 1:
        notes.warn("the sandwich between runs needs two or more, so this single run keeps its own variance")
    elif n_runs < _ENOUGH_RUNS:
        notes.warn(
            f"the sandwich between runs rests on only {n_runs} estimates, so the subject's tests have little "
            "power, and a group test that weights subjects by these variances can be too strict or too "
            "lenient. Use --group-effects ols for the group, or drop --run-sandwich"
        )


def _named_after(incoming: str, contrast: Contrast, design: Design) -> Contrast:
    """Name a contrast after the incoming one: its mean keeps that name, and others get it as a prefix."""
    column = design.columns.get(contrast.name)
    is_covariate = column is not None and (column.values != 1).any()
    if contrast.name == INTERCEPT or (contrast.name in (incoming, label(incoming)) and not is_covariate):
        return replace(contrast, name=incoming)
    return replace(contrast, name=f"{incoming}_{contrast.name}")


class GroupPlanner:
    """Plans the fits of a Session, Subject or Dataset node."""

    def __init__(self, context: NodeContext, analysis: str) -> None:
        self.context = context
        self.node = context.node
        self.options = context.node.options
        self._analysis = analysis
        self._edges = context.model.edges_to(self.node)

    def _other_sessions(self, effects: Sequence[Effect]) -> list[Entities]:
        """The sessions of the subjects that were not chosen, as far as they would reach this node."""
        if self.node.Level != "Subject" or not any("ses" in effect.entities for effect in effects):
            return []
        tasks = {effect.entities.get("task") for effect in effects}
        return [
            row
            for row in self.context.study.other_sessions
            if row.get("task") in tasks and all(lets_through(edge, "ses", row["ses"]) for edge in self._edges)
        ]

    def _declared_contrasts(self) -> set[str]:
        """The t contrasts that the nodes below name, whether or not a chosen subject has them."""
        nodes = {node.Name: node for node in self.context.model.spec.Nodes}
        names = set()
        for edge in self._edges:
            if nodes[edge.Source].Level == "Run":
                for contrast in nodes[edge.Source].Contrasts:
                    if contrast.Test != "F" and lets_through(edge, "contrast", label(contrast.Name)):
                        names.add(contrast.Name)
        return names

    def _combined_over(self, effects: Sequence[Effect], others: Sequence[Entities]) -> set[str]:
        """The keys that name none of the node's fits, even one that has a single value of them."""
        over = {"run", "sub"} if self.node.Level == "Dataset" else {"run"}
        contrasts = {effect.contrast for effect in effects}
        if not any(effect.external for effect in effects):
            contrasts |= self._declared_contrasts()
        if len(contrasts) > 1:
            over.add("contrast")
        sessions: dict[str | None, set[str | None]] = {}
        for row in (*rows_of(effects), *others):
            sessions.setdefault(row.get("sub"), set()).add(row.get("ses"))
        if self.node.Level != "Session" and any(len(labels) > 1 for labels in sessions.values()):
            over.add("ses")
        return over - set(map(short, self.node.GroupBy))

    def _geometry(self, inputs: Sequence[Effect], notes: Notes) -> Geometry:
        """The geometry that the inputs share. Different grids, or subjects' own spaces, are errors."""
        geometry = inputs[0].geometry.joined(effect.geometry for effect in inputs)
        entities = inputs[0].entities
        subjects = {effect.entities.get("sub") for effect in inputs}
        if len(subjects) > 1 and is_native(entities) and not geometry.tabular:
            if "space" in entities or not inputs[0].is_from_maps:
                remedy = "Choose a standard --space, or use --atlas with --aggregate."
                if self.context.study.is_realigned:
                    remedy = (
                        "--realign does not normalise. Stop at the participant level, pool regions with "
                        "--realign --atlas FILE --aggregate mean, or normalise with fMRIPrep "
                        "and drop --realign."
                    )
                raise InputError(
                    f"node '{self.node.Name}': "
                    f"the subjects are each in their own space ({entities.get('space', 'native')}), "
                    f"and cannot be averaged voxel by voxel. {remedy}"
                )
            notes.about("").warn(
                "the maps name no space; as they share a grid, they were taken to share a space. "
                "If they are each in their subject's own space, register them to a template first"
            )
        if odd := [effect for effect in inputs if geometry.order_of(effect.geometry) is None]:
            names = listing(dict.fromkeys(stem(effect.entities) for effect in odd))
            raise InputError(
                f"node '{self.node.Name}': {stem(entities)} is on {geometry.describe()}, "
                f"but {names} on another, "
                f"such as {odd[0].geometry.describe()}. Resample them to one grid, or --exclude them."
            )
        return geometry

    def _warn(
        self, inputs: Sequence[Effect], design: Design, method: str, contrast_names: set[str], notes: Notes
    ) -> None:
        """Warn of designs that can be fitted but are easily misread."""
        if not design.basis.dof and method != "fixed" and self.node.Level == "Dataset":
            notes.warn(
                f"{len(inputs)} input(s) for as many columns: these are fixed effects, "
                "and say nothing of a population"
            )
        if self.options.Sandwich and self.node.Level != "Dataset":
            _warn_of_few_runs(len(inputs), notes)
        uncentred = [
            name
            for name, column in design.columns.items()
            if name != INTERCEPT and abs(column.values.mean()) > 1e-6 * column.values.std()
        ]
        if INTERCEPT in contrast_names and uncentred:
            notes.warn(
                f"the intercept is the effect where {listing(uncentred, 4)} = 0, not the mean over the inputs"
            )
        incoming = {effect.contrast for effect in inputs}
        if list(design.columns) == [INTERCEPT] and len(incoming) > 1:
            notes.warn(
                f"different contrasts ({listing(sorted(incoming), 4)}) are averaged; "
                "GroupBy contrast keeps them apart"
            )

    def _notes(self, entities: Entities) -> Notes:
        return self.context.notes.about(name_without_geometry(entities), entities.get("sub"))

    def _fit(self, inputs: Sequence[Effect], entities: Entities, designer: GroupDesigner) -> GroupFit | None:
        """Plan one group's fit, unless none of the contrasts can be made."""
        context, options = self.context, self.options
        notes = self._notes(entities)
        design = designer.design(inputs, notes)
        contrasts = list(context.contrasts(design, notes)) if design else []
        method = method_for(context, inputs, design, notes) if design and contrasts else self.node.method
        if method == PLAIN_MEAN:
            contrasts, dependence = untested(contrasts, notes), Dependence()
        elif design and contrasts:
            dependence = find_dependence(context, inputs, design, notes)
            summed_over = dependence
            if options.Sandwich and design.basis.dof and not (dependence.units or dependence.correlated):
                summed_over = Dependence(tuple(name_without_geometry(effect.entities) for effect in inputs))
            contrasts = well_supported(contrasts, design, summed_over, notes)
        if design is None or not contrasts:
            notes.skip(f"node '{self.node.Name}' has no contrast that it can make here", "inestimable")
            return None
        self._warn(inputs, design, method, {contrast.name for contrast in contrasts}, notes)
        contrasts = [over_joint_inputs(contrast, inputs) for contrast in contrasts]
        if "contrast" in entities:
            contrasts = [_named_after(inputs[0].contrast, contrast, design) for contrast in contrasts]
        geometry = self._geometry(inputs, notes)
        mask = context.chosen_mask(entities, context.study.roots)
        if mask:
            if geometry.tabular:
                raise InputError(
                    f"{context.place('Model')}: regions cannot be masked. Put the mask on the Run node."
                )
            context.mask_size(mask, geometry)  # refuses an empty mask
        smoothed = method == "mixed" and geometry.space is not None
        if method == "mixed" and options.VarianceSmoothing and not smoothed and not geometry.tabular:
            notes.about("", notes.subject).warn(
                f"without a mesh the variance ratio is not smoothed. {NO_MESH}"
            )
        fit = GroupFit(
            **context.task_fields(entities, self._analysis),
            inputs=tuple(inputs),
            geometry=geometry,
            design=design,
            contrasts=tuple(contrasts),
            method=method,
            variance_smoothing=options.VarianceSmoothing if smoothed else 0.0,
            sandwich=options.Sandwich,
            moderated=options.VarianceEstimator == "moderated",
            masks=(mask,) if mask else (),
            **vars(dependence),
        )
        return self._with_spreads(fit, notes).sealed()

    def _with_spreads(self, fit: GroupFit, notes: Notes) -> GroupFit:
        """Allow for subjects that differ in spread: as groups, and one by one."""
        options, units = self.options, fit.independent_units
        if fit.subject or fit.method not in ("mixed", "ols"):
            return fit
        # Least squares that was asked for is the textbook test, with its one variance.
        fit = replace(fit, infers_groups=not options.VarianceGroups and options.Effects != "ols")
        if options.VarianceGroups:
            fit = replace(fit, variance_groups=named_groups(self.context, fit.inputs, fit.design, units))
        elif fit.infers_groups:
            fit = replace(fit, variance_groups=groups_of_design(fit.design, units, notes))
        if options.Robust and min(len(set(units)) - 1, fit.design.basis.dof) < _LEAST_ROBUST_DOF:
            notes.warn(
                "there are too few subjects to tell a wild one from the rest, so --robust is not applied"
            )
            return fit
        return replace(fit, robust=options.Robust)

    def _refuse_all_incomplete(self) -> None:
        model = self.node.Model
        names = parse_formula(model.Formula).names if model.Formula else model.X
        raise InputError(
            f"{self.context.place('Model')}: no input has all of {listing(names)}. "
            "Check that the IDs in the table match the subjects' labels."
        )

    def plan(self, effects: Sequence[Effect]) -> list[GroupFit]:
        """Plan a fit for each group that GroupBy makes of the incoming effects."""
        context, problems = self.context, self.context.study.problems
        others = self._other_sessions(effects)
        over = self._combined_over(effects, others)
        if not any(effect.external for effect in effects):
            context.usage.excused |= self._declared_contrasts()
        designer = GroupDesigner(context, effects, others)
        groups: list[tuple[dict[str, str], list[Effect]]] = []
        for members, extra in context.groups(rows_of(effects), GEOMETRY):
            inputs = [effects[index] for index in members]
            entities = {
                key: value for key, value in shared(rows_of(inputs)).items() if key not in over
            } | extra
            with problems.gather():
                notes = self._notes(entities)
                groups.append((entities, designer.complete(alike(inputs, notes), notes)))
        used = [effect for _, inputs in groups for effect in inputs]
        if groups and not used:
            self._refuse_all_incomplete()
        # A level that only left-out inputs have must not become the reference.
        designer = GroupDesigner(context, used, others)
        fits = []
        for entities, inputs in groups:
            if not inputs:
                self._notes(entities).skip(
                    f"node '{self.node.Name}' has no input with all its values here", "inestimable"
                )
                continue
            with problems.gather():
                if fit := self._fit(inputs, entities, designer):
                    fits.append(fit)
        return fits
