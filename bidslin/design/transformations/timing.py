"""Transformations along time."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from bidslin.design.event_sizes import EventSize, pile_up
from bidslin.design.events import Events
from bidslin.design.joint import Curves
from bidslin.design.transformations.operands import DENSE_RATE, Operands, transformation
from bidslin.design.variables import Variable, Variables
from bidslin.errors import InputError
from bidslin.stats.blocks import Array
from bidslin.stats.first_level import responses

Rate = Annotated[float, Field(gt=0, le=1e6)] | Literal["TR", "tr"]
Edge = Literal[
    "nearest", "constant", "reflect", "mirror", "wrap", "grid-constant", "grid-mirror", "grid-wrap"
]


# A study's runs and conditions mostly share their response and durations, and a height is slow to find.
_standard_basis = lru_cache(maxsize=16)(responses.response_basis)
_height = lru_cache(maxsize=256)(responses.Response.height)


def convolve_variable(
    variables: Variables,
    name: str,
    variable: Variable,
    output: str,
    model: str,
    parameters: Mapping[str, Any],
) -> None:
    """Evaluate the exact response at the times of the volumes, a column for each basis function."""
    timing = variables.timing
    assert timing is not None
    if variable.convolved:
        raise InputError(f"'{name}' is already convolved. Use either Convolve or Model.HRF for it.")
    if parameters:
        basis = responses.response_basis(model, timing.repetition_time, parameters)
    else:
        basis = _standard_basis(model, timing.repetition_time)
    events = variables.complete(name, variable)
    # A sample of a series stands for the time round it, and confounds are sampled when volumes are.
    per_volume = variable.dense and np.array_equal(variable.onsets, timing.starts) and not variable.of_task
    shift = timing.start_time - timing.repetition_time / 2 if per_volume else 0.0
    columns, mixing = responses.convolve_and_mix(
        basis, events.onsets + shift, events.durations, events.values, timing.times
    )
    typical = float(np.median(events.durations)) if len(events.values) else 0.0
    variables.delete(output)
    for response, values in zip(basis, columns.T):
        duration = _typical_run(variable, response.length) if variable.dense else typical
        height = _height(response, duration)
        seen = _share_seen(values, events.values, height)
        ratio = 1.0
        # A modulator's values differ in sign and size, so its regressor has no one height.
        if not (variable.dense or response.suffix) and len(set(events.values)) == 1:
            ratio = pile_up(values, timing.times, events.onsets, duration, height * abs(events.values[0]))
        variables.event_sizes[output + response.suffix] = EventSize(
            duration, ratio, response.suffix, bool((events.values != 1).any()) and not variable.dense
        )
        variables[output + response.suffix] = Variable.sampled(
            values,
            timing.starts,
            timing.repetition_time,
            of_task=True,
            convolved=True,
            height=height,
            seen=seen,
        )
    variables.before_convolution[output] = variable
    variables.bases[output] = {output + response.suffix: response.share for response in basis}
    if not variable.dense and events.values.any():
        variables.events[output] = Events.of_run(events.onsets, events.values, typical)
    if len(basis) > 1:
        variables.curves[output] = Curves.of_basis(basis, mixing, duration)
    variables.responses.add(model.lower())


def _share_seen(regressor: Array, amplitudes: Array, height: float) -> float:
    """A regressor's peak within the run, over that of a typical event's whole response; at most 1."""
    if not amplitudes.any() or not regressor.any():
        return 1.0
    whole_peak = height * np.median(np.abs(amplitudes[amplitudes != 0]))
    return float(min(np.abs(regressor).max() / whole_peak, 1.0))


def _typical_run(series: Variable, otherwise: float) -> float:
    """The duration, in seconds, at which a dense series' regressor has its height.

    Events that were made dense keep the height of their median duration; other series have a plateau.
    """
    on = np.nan_to_num(series.values) != 0
    if not series.of_task or not on.any():
        return otherwise
    edges = np.flatnonzero(np.diff(on, prepend=False, append=False))
    return float(np.median(edges[1::2] - edges[::2]) * series.durations[0])


def _response(
    model: str, derivative: bool, dispersion: bool, fir_delays: list[int] | None
) -> tuple[str, dict[str, Any]]:
    """The name and parameters of the response that Convolve's keys describe."""
    # As in pybids, the keys of the other kind of model have no effect.
    if model.strip().lower() == "fir":
        return model, {} if fir_delays is None else {"fir_delays": fir_delays}
    name = model
    if derivative:
        name += " + derivative"
    if dispersion:
        name += " + dispersion"
    return name, {}


def _check_response(inputs: list[str], **keys: Any) -> None:
    name, parameters = _response(**keys)
    responses.response_basis(name, 1.0, parameters)


@transformation("Convolve", needs_time=True, check=_check_response)
def convolve(
    operands: Operands,
    model: str = "spm",
    derivative: bool = False,
    dispersion: bool = False,
    fir_delays: list[int] | None = None,
) -> None:
    """Convolve each input with a haemodynamic response; a text variable level by level."""
    response, parameters = _response(model, derivative, dispersion, fir_delays)
    if fir_delays and not parameters:
        operands.variables.notes.warn(
            f"Convolve's FirDelays have no effect with Model {model}, only with fir"
        )
    if (derivative or dispersion) and response == model:
        operands.variables.notes.warn("Convolve's Derivative and Dispersion have no effect with Model fir")
    for name, output in operands.each():
        for member, variable in operands.variables.as_numbers([name]).items():
            result = output + member.removeprefix(name)
            convolve_variable(operands.variables, member, variable, result, response, parameters)


@transformation("ToDense", needs_time=True)
def to_dense(operands: Operands, sampling_rate: Rate = DENSE_RATE) -> None:
    """Resample each input to a dense series."""
    for name, output in operands.each():
        operands.variables[output] = operands.at_rate(name, sampling_rate)


transformation("Resample", needs_time=True)(to_dense)


@transformation("Lag")
def lag(
    operands: Operands,
    shift: Annotated[float, Field(ge=-1e6, le=1e6)] = 1,
    order: Annotated[int, Field(ge=0, le=5)] = 3,
    mode: Edge = "nearest",
    constant: float = 0.0,
    difference: bool = False,
    groupby: list[str] | None = None,
) -> None:
    """Shift each input in time, or with `difference` take its change over that shift.

    `shift` counts samples of a series, or events in the order of their onsets, within any groups.
    """
    from scipy import ndimage

    def shifted(values: Array) -> Array:
        gaps = ndimage.shift(np.isnan(values).astype(float), shift, order=min(order, 1), mode=mode) > 1e-9
        # A whole shift needs no spline, which would spread rounding error into zeros.
        degree = order if shift % 1 else 0
        moved = ndimage.shift(np.nan_to_num(values), shift, order=degree, mode=mode, cval=constant)
        return np.where(gaps, np.nan, moved)

    for name, output in operands.each():
        if (groups := operands.groups(name, groupby or [])) is None:
            continue
        variable = operands.variables[name]
        values = variable.numbers(name)
        result = np.full(len(values), np.nan)
        for members in groups:
            in_time = members[np.argsort(variable.onsets[members], kind="stable")]
            result[in_time] = shifted(values[in_time])
        if difference:
            direction = 1 if shift >= 0 else -1
            result = direction * (values - result)
        operands.variables[output] = variable.holding(result)
