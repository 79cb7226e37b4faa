"""What a first-level fit's record says of its design, for the methods text. None of it is fingerprinted."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from bidslin.dataset.runs.run import Run
from bidslin.dataset.tables.confounds import confound_kind
from bidslin.dataset.text import read_json
from bidslin.design.matrix import Design
from bidslin.design.run import RunDesigner
from bidslin.design.variables import Variable
from bidslin.errors import InputError
from bidslin.model.names import snake_keys
from bidslin.stats.first_level.responses import PARAMETERS


def preprocessing_of(runs: Sequence[Run]) -> list[str]:
    """The programs, with their versions, that the runs' derivatives name as their makers."""
    programs = []
    # The first root is the raw dataset, unless the derivatives were given alone.
    for root in dict.fromkeys(root for run in runs for root in run.roots[1:] or run.roots):
        with suppress(InputError, KeyError, TypeError, AttributeError):
            description = read_json(root.path / "dataset_description.json")
            if len(runs[0].roots) == 1 and description.get("DatasetType") == "raw":
                continue
            makers = description.get("GeneratedBy") or description["PipelineDescription"]
            for maker in makers if isinstance(makers, list) else [makers]:
                programs.append(f"{maker['Name']} {maker.get('Version') or ''}".strip())
    return programs


def _describe_events(variable: Variable) -> dict[str, Any]:
    """How many events a regressor models and how long they last, and how their amplitudes vary."""
    if variable.dense:
        return {"Series": True}
    known = variable.subset(np.isfinite(variable.values + variable.onsets + variable.durations))
    events = known.subset(known.values != 0)
    if not len(events.values):
        return {}
    facts: dict[str, Any] = {
        "Count": len(events.values),
        "Durations": [float(events.durations.min()), float(events.durations.max())],
    }
    if len(set(events.values)) > 1:
        spread = known.values.std()
        if abs(known.values.mean()) > 1e-9 * spread:
            facts["Modulation"] = "not centred"
        elif np.isclose([spread, known.values.std(ddof=1)], 1, rtol=1e-9).any():
            facts["Modulation"] = "standardised over its events within each run"
        else:
            facts["Modulation"] = "centred on the mean of its events within each run"
    return facts


def _events(designer: RunDesigner, design: Design) -> dict[str, dict[str, Any]]:
    """Describe each variable of one run that was convolved for the design."""
    variables = designer.variables
    facts_of = {}
    for name, columns in variables.bases.items():
        if name in designer.convolved:
            facts_of[name] = _describe_events(variables.with_impulses(designer.convolved[name]))
        elif name in variables.before_convolution and any(column in design.columns for column in columns):
            facts_of[name] = _describe_events(variables.before_convolution[name])
    # An analysis that builds its own regressors takes the trials as they are.
    if variables.responses and not variables.bases and variables.get("trial_type") is not None:
        for name, indicator in variables.as_numbers(["trial_type"]).items():
            facts_of[name] = _describe_events(variables.with_impulses(indicator))
    return {name: facts for name, facts in facts_of.items() if facts}


def _response_parameters(designer: RunDesigner, response: str) -> dict[str, Any]:
    """The parameters that one of a run's response functions had, defaults included."""
    model = response.split("+")[0].strip()
    if model == "fir":
        columns = [column for basis in designer.variables.bases.values() for column in basis]
        delays = {int(match[1]) for column in columns if (match := re.search(r"_delay_(\d+)$", column))}
        stated = designer.node.Model.HRF
        if not delays and stated:  # An analysis may use a single bin without naming columns after it.
            delays = set(np.ravel(snake_keys(stated.Parameters).get("fir_delays", 0)).tolist())
        return {"fir_delays": sorted(delays), "bin_width": designer.timing.repetition_time}
    stated = designer.node.Model.HRF
    is_stated = stated is not None and stated.Model.lower() == response
    return PARAMETERS[model] | (snake_keys(stated.Parameters) if stated and is_stated else {})


def _untested_responses(designers: Sequence[RunDesigner], design: Design) -> list[str]:
    """The nuisance columns that an analysis made from the task's events, such as a block that is cut off."""
    if len(designers) > 1:
        return []
    variables = designers[0].variables
    return [
        name for name in design.of_role("confound") if not confound_kind(name) and not variables.get(name)
    ]


def describe_design(designers: Sequence[RunDesigner], design: Design) -> dict[str, Any]:
    """The facts of a finished design, whose runs these `designers` built."""
    node = designers[0].node
    parameters: dict[str, list[dict[str, Any]]] = {}
    for designer in designers:
        for response in sorted(designer.variables.responses):
            parameters.setdefault(response, []).append(_response_parameters(designer, response))
    tables = [designer.confounds for designer in designers if designer.confounds]
    # CompCor brings a high-pass to a model that states none.
    cutoffs = [designer.filters.high_pass_hz or 0 for designer in designers]
    unconvolved = {name for designer in designers for name in designer.unconvolved}
    return {
        "Responses": sorted(parameters),
        "ResponseParameters": parameters,
        "Events": [_events(designer, design) for designer in designers],
        "ConditionColumns": list(node.options.ConditionColumn),
        "Bases": {name: dict(shares) for name, shares in design.bases.items() if len(shares) > 1},
        "Unconvolved": [name for name in design.of_role("task") if name in unconvolved],
        "Transformations": [str(step.get("Name") or step.get("name")) for step in node.instructions],
        "RunVolumes": [len(designer.timing.starts) for designer in designers],
        "StartTimes": [designer.timing.start_time for designer in designers],
        "UntestedResponses": _untested_responses(designers, design),
        "CompCorMasks": sorted({mask for table in tables for mask in table.compcor_masks}),
        "ScrubbedFor": sorted({table.scrubbed_for for table in tables if table.scrubbed_for}),
        "HasAllCosines": all(designer.filters.has_all_cosines for designer in designers),
        "HighPassHz": node.Model.Options.HighPassFilterCutoffHz or max(cutoffs) or None,
        "LowPassHz": node.Model.Options.LowPassFilterCutoffHz,
        "DriftModel": node.options.DriftModel,
    }
