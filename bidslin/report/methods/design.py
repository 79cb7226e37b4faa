"""The methods text on a run's task regressors and contrasts."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bidslin.dataset.entities import natural
from bidslin.derivatives.records import Record
from bidslin.design.event_sizes import inherit_percent, measure_of
from bidslin.design.matrix import as_sum
from bidslin.report.methods.words import counted, joined, span

Facts = Mapping[str, Any]
_MOST_ROWS = 4
_SHAPES = {
    "spm": "SPM's canonical double-gamma response function ('spm')",
    "glover": "the double-gamma response function 'glover' (Glover 1999)",
    "afni": "the gamma variate 'afni' (power {power}, scale {scale} s)",
    "gaussian": "a Gaussian response function (lag {lag} s, standard deviation {sd} s)",
    "sine": "a sine basis of order {order} over a window of {window} s",
    "calcium": "a calcium response function (rise {tau_on} s, decay {tau_off} s)",
}
_EXTRAS = {"derivative": "temporal", "dispersion": "dispersion"}


def _plain(column: str) -> str:
    """A column's name for a reader: `face` for `trial_type.face`, `face:rt` for its slope over rt."""
    return re.sub(r"^(.+)\.trial_type\[(.+)\]", r"\2:\1", column).removeprefix("trial_type.")


def _condition_words(entries: Sequence[Facts]) -> str:
    durations = [duration for entry in entries for duration in entry["Durations"]]
    if any("Count" not in entry for entry in entries):
        return f"median duration {span(durations)} s"
    counts = [entry["Count"] for entry in entries]
    if not any(durations):
        return f"{counted(counts, 'impulse')} per run"
    return f"{counted(counts, 'event')} of {span(durations)} s per run"


def _event_sentences(facts: Sequence[Facts]) -> Iterator[str]:
    runs = [run for fit in facts if fit["Responses"] for run in fit.get("Events", ())]
    conditions: dict[str, list[str]] = {}
    modulators: dict[str, list[str]] = {}
    series = []
    for name in sorted({name for run in runs for name in run}, key=natural):
        entries = [run[name] for run in runs if name in run]
        centrings = [entry["Modulation"] for entry in entries if "Modulation" in entry]
        if any(entry.get("Series") for entry in entries):
            series.append(_plain(name))
        elif centrings:
            modulators.setdefault(joined(centrings, word="or"), []).append(_plain(name))
        else:
            words = _condition_words(entries)
            if len(entries) < len(runs):
                words += f", in {len(entries)} of {len(runs)} runs"
            conditions.setdefault(words, []).append(_plain(name))
    parts = []
    for words, names in conditions.items():
        parts.append(f"{joined(names)} ({'each ' if len(names) > 1 else ''}{words})")
    if parts:
        is_one = sum(map(len, conditions.values())) == 1
        # Of what the Convolve transformation took, it is not recorded whether it is a modulator.
        is_known = all("Count" in entry or "Series" in entry for run in runs for entry in run.values())
        noun = "condition" if is_known else "event variable"
        yield f"The {noun}{' was' if is_one else 's were'} {joined(parts)}."
    for centring, names in modulators.items():
        opening = "parametric modulator {} was" if len(names) == 1 else "parametric modulators {} were each"
        yield f"The {opening.format(joined(names))} {centring}."
    if series:
        yield f"Time series that were convolved like events: {joined(series)}."


def _response_words(name: str, facts: Sequence[Facts]) -> str:
    model, *extras = re.split(r"\s*\+\s*", name.strip())
    stated = [run for fit in facts for run in fit.get("ResponseParameters", {}).get(name, ())]
    if not stated and model not in ("spm", "glover"):  # older records
        return f"the '{name}' response function"
    if model == "fir":
        delays = [run["fir_delays"] for run in stated]
        widths = span(run["bin_width"] for run in stated)
        longest = max(delays, key=len)
        is_unbroken = longest == list(range(longest[0], longest[-1] + 1))
        which = span(longest) if is_unbroken else joined(map(str, longest))
        return (
            f"a finite impulse response basis of {counted(map(len, delays), 'bin')} of {widths} s, "
            f"at delays of {which} volumes"
        )
    parameters = {key: span(run[key] for run in stated) for key in stated[0]} if stated else {}
    words = _SHAPES[model].format(**parameters)
    if extras:
        kinds = joined(_EXTRAS[extra] for extra in extras)
        words += f" and its orthogonalised {kinds} derivative{'s' if len(extras) > 1 else ''}"
    return words


def design_sentences(facts: Sequence[Facts]) -> Iterator[str]:
    """Describe the conditions, the modulators and the response function."""
    for columns in sorted({tuple(fit.get("ConditionColumns", ())) for fit in facts} - {()}):
        yield f"Conditions were defined by the events' {joined(columns)}{', crossed' if columns[1:] else ''}."
    yield from _event_sentences(facts)
    steps = [step for fit in facts for step in fit.get("Transformations", ())]
    # What these do is already in the words on conditions and modulators.
    if set(steps) - {"Split", "Demean", "Factor", "Convolve"}:
        yield f"Variables were first transformed by the saved model's {joined(steps)}."
    if responses := sorted({name for fit in facts for name in fit["Responses"]}):
        shapes = joined([_response_words(name, facts) for name in responses], word="or")
        starts: list[float] = []
        for fit in facts:
            starts += fit.get("StartTimes") or [fit["Estimator"]["StartTime"]]
        yield (
            f"Events were {'modelled by' if responses == ['fir'] else 'convolved with'} {shapes}"
            f"; regressors were evaluated {span(starts)} s into each volume."
        )
    if unconvolved := [name for fit in facts for name in fit.get("Unconvolved", ()) if name in fit["Roles"]]:
        yield f"Entered without convolution: {joined(map(_plain, unconvolved))}."


def sidecars(records: Sequence[Record]) -> list[tuple[str, Facts]]:
    """The name and the sidecar fields of each contrast of these records."""
    return [(name, record.metadata(name)) for record in records for name in record.contrasts]


def weight_rows(metadata: Facts) -> list[dict[str, float]]:
    """A contrast's rows, each with its weights other than 0 by column."""
    weights = metadata["Weights"]
    rows = []
    for row in weights if isinstance(weights[0], list) else [weights]:
        rows.append({name: weight for name, weight in zip(metadata["ConditionList"], row) if weight})
    return rows


def _whole_responses(row: Mapping[str, float], bases: Facts) -> dict[str, float]:
    """A row in which the columns of a basis stand under their condition, if it weighs them as a whole."""
    owners = {column: condition for condition, shares in bases.items() for column in shares}
    short = {}
    for column, weight in row.items():
        shares = bases.get(owners.get(column, ""), {})
        if shares.get(column):
            whole = weight / shares[column]
            if all(abs(row.get(name, 0) - whole * share) < 1e-6 for name, share in shares.items()):
                short[_plain(owners[column])] = round(whole, 6)
                continue
        short[_plain(column)] = weight
    return short


def _contrast_words(metadata: Facts, bases: Facts) -> str:
    rows = weight_rows(metadata)
    if metadata["Test"] != "F":
        return as_sum(_whole_responses(rows[0], bases))
    if len(rows) <= _MOST_ROWS:
        return "; ".join(as_sum({_plain(name): weight for name, weight in row.items()}) for row in rows)
    owners = {column: condition for condition, shares in bases.items() for column in shares}
    involved = [_plain(owners.get(column, column)) for row in rows for column in row]
    return f"{len(rows)} rows over the regressors of {joined(involved)}"


def _percent_sentences(records: Sequence[Record]) -> Iterator[str]:
    by_measure: dict[tuple[str, bool], list[tuple[str, Facts]]] = {}
    of_trains = None
    for name, metadata in sidecars(records):
        if "PercentChangeMeasure" in metadata:
            by_measure.setdefault(measure_of(metadata), []).append((name, metadata))
            of_trains = metadata.get("TrainPercentChangeOf", of_trains)
    if not by_measure or records[0]["Facts"]["Estimator"]["Scaling"] == "none":
        return
    for contrasts in by_measure.values():
        names, alike = zip(*contrasts)
        which = f" of {joined(names, 8)}" if len(by_measure) > 1 else ""
        yield f"Percent signal change{which} is {inherit_percent(alike, False)['PercentChangeOf']}."
    sentence = "It was divided by the sum of a contrast's positive weights"
    if of_trains:
        sentence += f", and is also given as {of_trains}"
    yield f"{sentence}."


def contrast_sentences(records: Sequence[Record]) -> Iterator[str]:
    """Say what each first-level contrast compares, and what its percent change is the response to."""
    by_test: dict[str, dict[str, list[str]]] = {"t": {}, "F": {}}
    for record in records:
        for name in record.contrasts:
            metadata = record.metadata(name)
            variants = by_test["F" if metadata["Test"] == "F" else "t"].setdefault(name, [])
            variants.append(_contrast_words(metadata, record["Facts"].get("Bases", {})))
    alone = [name for name, variants in by_test["t"].items() if set(variants) == {name}]
    if alone:
        opening = f"Each of {joined(alone)}" if len(alone) > 1 else f"The effect of {alone[0]}"
        yield f"{opening} was contrasted with the implicit baseline."
    for test, contrasts in by_test.items():
        parts = []
        for name, variants in contrasts.items():
            if test == "F" or name not in alone:
                parts.append(f"{name} ({joined(variants, 2, 'or, in other runs,')})")
        if parts:
            further = "further " if alone and test == "t" else ""
            noun = "contrast was" if len(parts) == 1 else "contrasts were"
            yield f"The {further}{test} {noun} {joined(parts, 100)}."
    responses = {name for record in records for name in record["Facts"]["Responses"]}
    if by_test["t"] and "fir" in responses:
        yield "In a t contrast, a condition stands for the mean of its bins."
    if by_test["t"] and "sine" in responses:
        yield "In a t contrast, a condition stands for the area under its fitted response."
    if by_test["t"] and any("+" in name for name in responses):
        yield "In a t contrast, a condition stands for its canonical regressor alone."
    yield from _percent_sentences(records)
