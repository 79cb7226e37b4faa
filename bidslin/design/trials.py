"""A run's events as a list of trials."""

from dataclasses import dataclass

import numpy as np

from bidslin.design.run import RunDesigner
from bidslin.design.variables import Variables
from bidslin.errors import InputError
from bidslin.model.names import snake_keys
from bidslin.stats.blocks import Array
from bidslin.stats.first_level.responses import Response, convolve, response_basis


@dataclass(frozen=True)
class Trial:
    """One event of a condition, with its onset and duration in seconds."""

    condition: str
    onset: float
    duration: float


def trials_of(variables: Variables) -> list[Trial]:
    """A run's trials in order of time, without events that lack a condition, an onset or a duration."""
    found = []
    for name, indicator in variables.as_numbers(["trial_type"]).items():
        events = variables.complete(name, indicator)
        condition = name.removeprefix("trial_type.")
        for onset, duration in zip(events.onsets, events.durations):
            found.append(Trial(condition, float(onset), float(duration)))
    return sorted(found, key=lambda trial: (trial.onset, trial.condition))


def single_response(designer: RunDesigner) -> Response:
    """The model's response function, for an analysis that needs it to have one column."""
    analysis = designer.node.options.Analysis
    stated = designer.node.Model.HRF
    name = stated.Model if stated else "spm"
    parameters = snake_keys(stated.Parameters) if stated else {}
    basis = response_basis(name, designer.timing.repetition_time, parameters)
    if len(basis) > 1:
        raise InputError(
            f"the {analysis} analysis needs a response of one column, and '{name}' has {len(basis)}. "
            "Choose another --hrf."
        )
    designer.variables.responses.add(name.lower())
    return basis[0]


def regressor(response: Response, trials: list[Trial], times: Array) -> Array:
    """The trials convolved with the response, at `times`."""
    onsets = np.array([trial.onset for trial in trials])
    durations = np.array([trial.duration for trial in trials])
    return convolve([response], onsets, durations, np.ones(len(trials)), times)[:, 0]
