"""The first level of the adaptation analysis."""

from pathlib import Path
from typing import Any

import numpy as np

from bidslin.analyses.adaptation.cycles import fundamental, tested_amplitudes
from bidslin.analyses.adaptation.planning import PHASES, TESTS, AdaptationFit
from bidslin.derivatives.atomic import columns_of
from bidslin.derivatives.results import Output, Result
from bidslin.design.matrix import Design
from bidslin.images.series import Budget
from bidslin.stats.basis import Basis
from bidslin.stats.blocks import Array
from bidslin.stats.estimate import Estimate
from bidslin.stats.first_level.gls import Block
from bidslin.steps.contrasts import contrast_output
from bidslin.steps.first_level.fitting import Fitted, estimate_contrasts, fit_noise, run_result
from bidslin.steps.first_level.unusable_volumes import warn_of_lost

_RESPONSIVE_SHARE = 0.01


def _projection(design: Design, names: list[str]) -> Array:
    """Least-squares weights (names, time) that give these columns' coefficients times their heights."""
    heights = np.array([design.columns[name].height for name in names])
    indices = [design.names.index(name) for name in names]
    return np.linalg.pinv(design.matrix, rcond=1e-10)[indices] * heights[:, None]


def _phase_encoded(
    task: AdaptationFit, fitted: Fitted, by_cycle: Design, whole: Output
) -> tuple[list[Output], Array]:
    """The contrasts between sinusoids' amplitudes, and every cycle's amplitude (cycles, voxels).

    The maps of phase, amplitude and coherence are added to `whole`.
    """
    noise, design = fitted.noise, fitted.design

    def rows(*cycles: str) -> Array:
        vectors = [design.vector({f"{phase}_{cycle}": 1}) for cycle in cycles for phase in PHASES]
        return noise.basis.express(np.array(vectors))

    def summed(names: list[str]) -> Array:
        return np.sum([by_cycle.columns[name].values for name in names], axis=0)

    tested = rows("first", "last")
    others = rows("others") if "cos_others" in design.columns else None
    cosine_names = [f"cos_{cycle}" for cycle in task.cycles[""]]
    sine_names = [f"sin_{cycle}" for cycle in task.cycles[""]]
    cosine_weights = _projection(by_cycle, cosine_names)
    sine_weights = _projection(by_cycle, sine_names)
    waves = np.array([summed(cosine_names), summed(sine_names)]).T
    nuisance = Basis(np.array([column.values for column in by_cycle.of_role("confound", "drift").values()]).T)

    def summarise(block: Block) -> dict[Any, Array]:
        amplitudes, covariance = tested_amplitudes(block, tested, others)
        summary: dict[Any, Array] = dict(fundamental(block.series, waves, nuisance))
        cosine_part = np.cos(summary["phase"]) * (cosine_weights @ block.series)
        sine_part = np.sin(summary["phase"]) * (sine_weights @ block.series)
        summary["cycles"] = cosine_part + sine_part
        for name, weights in TESTS.items():
            summary[name, "effect"] = amplitudes @ weights
            summary[name, "variance"] = covariance @ weights @ weights
        return {key: values.astype(np.float32) for key, values in summary.items()}

    maps = noise.solve(summarise, 6)
    outputs = []
    for contrast in task.contrasts:
        allowance = noise.allowance(noise.basis.express(contrast.weights(design)))
        effect = maps[contrast.name, "effect"]
        variance = maps[contrast.name, "variance"] * allowance.variance_factor
        percent_change = None if fitted.scale is None else effect
        output = contrast_output(task, contrast, Estimate(allowance.dof, effect, variance, percent_change))
        output.metadata["ConditionList"] = [
            name.replace("cos_", "amplitude_") for name in output.metadata["ConditionList"]
        ]
        outputs.append(output)
    for stat in ("phase", "amplitude", "coherence"):
        whole.maps[stat] = maps[stat]
    return outputs, maps["cycles"]


def fit_adaptation(task: AdaptationFit, budget: Budget, out_dir: Path) -> Result:
    """Test a run's two chosen cycles against each other, and describe every cycle (Li et al. 2011)."""
    fitted = fit_noise(task, budget)
    by_cycle = task.by_cycle.plus(fitted.extra)
    regressors = {name: column.values for name, column in by_cycle.of_role("task").items()}
    warn_of_lost(regressors, fitted.series, fitted.notes)
    whole = Output(metadata={"TestedCycles": task.tested, "CyclePeriod": task.period})
    if task.period:
        whole.metadata["CycleStart"] = task.start
        outputs, cycles = _phase_encoded(task, fitted, by_cycle, whole)
    else:
        weights = _projection(by_cycle, [name for names in task.cycles.values() for name in names])
        cycles = fitted.noise.project(weights)
        outputs = estimate_contrasts(fitted)
    conditions = np.array([condition for condition, names in task.cycles.items() for _ in names])
    rows: list[dict[str, Any]] = []
    for condition in task.cycles:
        # Chosen by the mean of all cycles, which favours none of them.
        responses = cycles[conditions == condition]
        strength = responses.mean(axis=0) * fitted.series.tsnr
        responsive = strength >= np.quantile(strength, 1 - _RESPONSIVE_SHARE)
        for cycle, response in enumerate(responses[:, responsive].mean(axis=1), 1):
            rows.append({"condition": condition or "stimulus", "cycle": cycle, "response": response})
    whole.maps["cycles"] = cycles
    whole.tables["cycles"] = {"volume": range(len(rows)), **columns_of(rows)}
    return run_result(fitted, [whole, *outputs], out_dir)
