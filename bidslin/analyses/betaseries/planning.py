"""One estimate for each trial."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bidslin.analyses.betaseries import BetaseriesOptions
from bidslin.dataset.runs.run import Run
from bidslin.design.matrix import Column
from bidslin.design.trials import Trial, regressor, single_response, trials_of
from bidslin.errors import InputError
from bidslin.model.schema import INTERCEPT
from bidslin.planning.first_level.runs import RunGroup, RunPlanner
from bidslin.stats.blocks import Array
from bidslin.tasks.first_level import RunFit
from bidslin.tasks.task import Task

# Of its full height, the least that a trial's response must reach within the run.
_LEAST_SEEN = 0.1


@dataclass(frozen=True, kw_only=True)
class BetaseriesFit(RunFit):
    """The task of estimating each trial of one run.

    `columns` name the design's column for each trial: its own (LSA), or its condition's (LSS).
    `regressors` (time, trials) are the trials' modelled responses, and `heights` their full heights.
    """

    revision: ClassVar[int] = 1
    method: str
    trials: tuple[Trial, ...]
    columns: tuple[str, ...]
    regressors: Array
    heights: Array

    @property
    def working_bytes(self) -> float:
        return super().working_bytes + 24.0 * self.n_features * len(self.trials)


def plan(planner: RunPlanner, runs: Sequence[Run], options: BetaseriesOptions) -> list[Task]:
    """Plan a fit for each run, of the trials whose response lies within it."""

    def plan_run(group: RunGroup) -> BetaseriesFit | None:
        (run,) = group.runs
        response = single_response(run.designer)
        times = run.facts.timing.times
        all_trials = trials_of(run.variables)
        durations = {trial.duration for trial in all_trials}
        heights = {duration: response.height(duration) for duration in durations}
        trials, courses, unseen = [], [], []
        for trial in all_trials:
            course = regressor(response, [trial], times)
            if np.abs(course).max() >= _LEAST_SEEN * heights[trial.duration]:
                trials.append(trial)
                courses.append(course)
            else:
                unseen.append(trial)
        if unseen:
            run.notes.skip(
                f"{len(unseen)} trial(s), the first at {unseen[0].onset:g} s, "
                "have their response outside the run",
                "inestimable",
            )
        if not trials:
            return None
        regressors = np.array(courses)
        if options.betaseries_method == "lss":
            names = [f"trial_type.{trial.condition}" for trial in trials]
        else:
            names = [f"trial_{index + 1}" for index in range(len(trials))]
        columns = {}
        for name in dict.fromkeys(names):
            columns[name] = Column(regressors[np.array(names) == name].sum(axis=0))
        design = run.designer.finish(columns | {INTERCEPT: Column(np.ones(len(times)), "drift")})
        if not design.basis.estimable(np.array([design.vector({name: 1}) for name in columns])):
            raise InputError(
                f"{run.run.name}: its trials cannot be told apart: some coincide, or there are more than the "
                "volumes allow. Remove duplicate events, or use --betaseries-method lss."
            )
        return BetaseriesFit(
            **planner.fit_fields(group, design),
            contrasts=(),
            method=options.betaseries_method,
            trials=tuple(trials),
            columns=tuple(names),
            regressors=regressors.T,
            heights=np.array([heights[trial.duration] for trial in trials]),
        )

    return planner.each_group(runs, plan_run, needs_events=True, alone=True)
