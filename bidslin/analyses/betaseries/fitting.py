"""One estimate for each trial, as a 4D image with a table of trials."""

from pathlib import Path

import numpy as np

from bidslin.analyses.betaseries.estimators import joint_trials, separate_trials
from bidslin.analyses.betaseries.planning import BetaseriesFit
from bidslin.derivatives.atomic import columns_of
from bidslin.derivatives.results import Output, Result
from bidslin.images.geometry import Map
from bidslin.images.series import Budget
from bidslin.steps.first_level.fitting import fit_noise, run_result
from bidslin.steps.first_level.unusable_volumes import warn_of_lost


def fit_betaseries(task: BetaseriesFit, budget: Budget, out_dir: Path) -> Result:
    """Estimate the effect of each trial of a run, with its variance and its percent signal change."""
    fitted = fit_noise(task, budget)
    weights = np.array([fitted.design.vector({name: 1.0}) for name in task.columns])
    if task.method == "lss":
        names = [f"the trial at {trial.onset:g} s" for trial in task.trials]
        warn_of_lost(dict(zip(names, task.regressors.T)), fitted.series, fitted.notes)
        effects, variances = separate_trials(fitted.noise, task.regressors, weights)
    else:
        effects, variances = joint_trials(fitted.noise, weights)
    output = Output(metadata={"BetaseriesMethod": task.method})
    output.maps = {"effect": Map(effects, intent="estimate"), "variance": Map(variances, intent="estimate")}
    if fitted.scale is not None:
        output.maps["psc"] = Map(effects * task.heights[:, None].astype(np.float32), intent="estimate")
    output.tables["trials"] = columns_of(
        {"volume": volume, "onset": trial.onset, "duration": trial.duration, "trial_type": trial.condition}
        for volume, trial in enumerate(task.trials)
    )
    return run_result(fitted, [output], out_dir)
