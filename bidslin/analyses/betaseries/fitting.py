"""One estimate for each trial, as a 4D image with a table of trials."""

from pathlib import Path

import numpy as np

from bidslin.analyses.betaseries.planning import BetaseriesFit
from bidslin.derivatives.atomic import columns_of
from bidslin.derivatives.results import Output, Result
from bidslin.images.geometry import Map
from bidslin.images.series import Budget
from bidslin.stats.blocks import Array
from bidslin.stats.first_level.glm import FittedNoise
from bidslin.stats.first_level.gls import AddedColumns, Block
from bidslin.steps.first_level.fitting import fit_noise, run_result
from bidslin.steps.first_level.unusable_volumes import warn_of_lost


def separate_trials(fitted: FittedNoise, trials: Array, condition_weights: Array) -> tuple[Array, Array]:
    """Effects and variances (trials, features), each as if its trial alone had a column of its own.

    This is least squares separate (Mumford et al. 2012), for the regressors `trials` (time, trials).
    `fitted` has one column for each condition, which `condition_weights` (trials, columns) pick out.
    Giving trial x its own column only adds x to the design, so its effect is its condition's plus the
    coefficient of x, and both follow from the factors that each voxel already has.
    """
    basis = fitted.basis
    # What the design already spans is known exactly; keeping it out avoids cancellation.
    spanned = trials.T @ basis.vectors
    novel = basis.residual(trials)
    # The only trial of a condition adds nothing to the design.
    alone = np.linalg.norm(novel, axis=0) <= 1e-6 * np.linalg.norm(trials, axis=0)
    conditions, condition_of = np.unique(condition_weights, axis=0, return_inverse=True)
    condition_of = condition_of.ravel()
    rows = basis.express(conditions)
    kept_share = 1 - (rows[condition_of] * spanned).sum(axis=1)
    added = AddedColumns(novel, basis, fitted.bounds, fitted.order)

    def summarise(block: Block) -> dict[str, Array]:
        overlap, information, score = added.fit(block)
        tested = block.test(rows)
        whitened = tested.whitened
        information[alone] = np.inf
        extra = score / information
        overlap = overlap[:, -whitened.shape[1] :]  # whitened rows leave out their first zeros
        share = kept_share[:, None] - np.einsum("mkv,mkv->mv", whitened[condition_of], overlap)
        gained = extra**2 * np.where(alone[:, None], 0, information)
        spread = (block.residual_variance * basis.dof - gained) / (basis.dof - ~alone)[:, None]
        unit = np.einsum("mkv,mkv->mv", whitened, whitened)[condition_of] + share**2 / information
        return {
            "effect": (tested.effects[condition_of] + share * extra).astype(np.float32),
            "variance": (spread * unit).astype(np.float32),
        }

    maps = fitted.solve(summarise, len(condition_of))
    return maps["effect"], maps["variance"]


def joint_trials(fitted: FittedNoise, weights: Array) -> tuple[Array, Array]:
    """Effects and variances (trials, features) by least squares all (Mumford et al. 2012).

    Every trial has a column in the design, which `weights` (trials, columns) pick out.
    """
    rows = fitted.basis.express(weights)

    def summarise(block: Block) -> dict[str, Array]:
        tested = block.test(rows)
        return {"effect": tested.effects.astype(np.float32), "variance": tested.variances.astype(np.float32)}

    maps = fitted.solve(summarise, len(rows))
    return maps["effect"], maps["variance"]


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
