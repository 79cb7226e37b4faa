"""The calcium analysis's methods text."""

from collections.abc import Iterator, Mapping
from typing import Any

from bidslin.analyses.calcium.fitting import trials_by_condition
from bidslin.analyses.calcium.planning import CalciumFit
from bidslin.report.methods.words import Piece, Sentence, counted, figure, joined, joined_pieces, span


def _regions(task: CalciumFit, facts: Mapping[str, Any], n_regions: int) -> Iterator[Sentence]:
    options = task.options
    if task.labels:
        yield "Regions were given as a label image."
    else:
        image = "matched structural" if task.structural else "mean"
        yield (
            f"Regions of {span(options.diameter)} micrometres were extracted from the {image} image by "
            f"h-maxima (h = {options.h_maxima:g} of its range, peaks above {options.min_brightness:g} of it) "
            f"and watershed, with edges at {options.region_threshold:g} of each peak."
        )
        if facts["CleaningRadius"]:
            radius = figure(facts["CleaningRadius"], "pixel")
            yield ["The image had been cleaned by grey opening and closing, with a radius of ", radius, "."]
        else:
            yield "Grey opening and closing were skipped, as the pixels were too large for them."
        if task.shape[-3] > 1:
            yield f"A region had to be seen in {counted(options.min_planes, 'plane')}."
    if options.exclude_regions:
        yield f"Regions left out on request: {joined(map(str, options.exclude_regions))}."
    yield ["The analysis covered ", figure(n_regions, "region"), " per movie."]


def describe_fit(task: CalciumFit, facts: Mapping[str, Any], n_regions: int) -> Iterator[Sentence]:
    """The methods text of one movie, given the `facts` of its fit."""
    options = task.options
    if options.movie_image:
        yield f"The movie was image {options.movie_image} of its file."
    if options.movie_channel:
        yield f"Channel {options.movie_channel} was analysed."
    frames, spacing = figure(len(task.timing.times), "frame"), figure(task.timing.repetition_time)
    yield ["Each movie's ", frames, ", ", spacing, " s apart, were aligned by subpixel phase correlation."]
    if task.dropped:
        yield f"Before that, {counted(task.dropped, 'frame')} had been dropped from its start."
    if facts["AlignedAlongZ"]:
        yield "Motion along z was corrected by correlation with the template at each depth."
    elif task.shape[-3] > 1:
        yield "Motion along z was not corrected."
    yield from _regions(task, facts, n_regions)
    stimuli: list[list[Piece]] = []
    for name, trials in trials_by_condition(task).items():
        durations = [trial.duration for trial in trials]
        stimuli.append([f"{name} (", figure(len(trials), "event"), " of ", figure(durations), " s)"])
    yield ["The stimulus was " if len(stimuli) == 1 else "The stimuli were ", *joined_pieces(stimuli), "."]
    estimator = "ordinary least squares"
    if task.noise_order:
        estimator = f"least squares under AR({task.noise_order}) noise"
    yield [
        f"The signal dF/F, with F0 the mean of {counted(options.baseline_frames, 'frame')} at the start, "
        f"was modelled by the stimulus convolved with a calcium response (rise {options.tau_on:g} s, decay ",
        figure(float(f"{facts['TauOff']:.3g}")),
        " s, fitted" if facts.get("TauOffFitted") else " s",
        f"), {counted(options.jitter_frames, 'onset frame')} and a constant, by {estimator} "
        "(Huang et al. 2019).",
    ]
    yield f"Regions were called active at two-sided p < {options.active_p:g}."
    if both := facts.get("Autocorrelation"):
        yield [
            "The residuals were autocorrelated (",
            figure(round(both["LagOne"], 2)),
            " at lag 1): the count of active regions was ",
            figure(both["ActiveOLS"]),
            " by ordinary least squares, and ",
            figure(both["ActiveAR"]),
            f" under AR({both['Order']}) noise.",
        ]
    if len(stimuli) > 1:
        ties = (
            f"with ties unless two differed at p < {options.tie_p:g}" if options.tie_p < 1 else "without ties"
        )
        yield f"Regions were grouped by the order of their responses, {ties}."
    yield "The t of each repeat came from a second fit, with a predictor for each repeat."
