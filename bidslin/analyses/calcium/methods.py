"""The calcium analysis's methods text."""

from collections.abc import Iterator, Mapping
from typing import Any

from bidslin.analyses.calcium.fitting import trials_by_condition
from bidslin.analyses.calcium.planning import CalciumFit
from bidslin.report.methods.words import counted, joined, span


def _regions(task: CalciumFit, facts: Mapping[str, Any], n_regions: int) -> Iterator[str]:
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
            radius = counted(facts["CleaningRadius"], "pixel")
            yield f"The image had been cleaned by grey opening and closing, with a radius of {radius}."
        else:
            yield "Grey opening and closing were skipped, as the pixels were too large for them."
        if task.shape[-3] > 1:
            yield f"A region had to be seen in {counted(options.min_planes, 'plane')}."
    if options.exclude_regions:
        yield f"Regions left out on request: {joined(map(str, options.exclude_regions))}."
    yield f"The analysis covered {counted(n_regions, 'region')} per movie."


def _sentences(task: CalciumFit, facts: Mapping[str, Any], n_regions: int) -> Iterator[str]:
    options = task.options
    if options.movie_image:
        yield f"The movie was image {options.movie_image} of its file."
    if options.movie_channel:
        yield f"Channel {options.movie_channel} was analysed."
    frames = counted(len(task.timing.times), "frame")
    yield (
        f"Each movie's {frames}, {task.timing.repetition_time:.4g} s apart, "
        "were aligned by subpixel phase correlation."
    )
    if task.dropped:
        yield f"Before that, {counted(task.dropped, 'frame')} had been dropped from its start."
    if facts["AlignedAlongZ"]:
        yield "Motion along z was corrected by correlation with the template at each depth."
    elif task.shape[-3] > 1:
        yield "Motion along z was not corrected."
    yield from _regions(task, facts, n_regions)
    stimuli = []
    for name, trials in trials_by_condition(task).items():
        durations = [trial.duration for trial in trials]
        stimuli.append(f"{name} ({counted(len(trials), 'event')} of {span(durations)} s)")
    yield f"The {'stimulus was' if len(stimuli) == 1 else 'stimuli were'} {joined(stimuli)}."
    estimator = "ordinary least squares"
    if task.noise_order:
        estimator = f"least squares under AR({task.noise_order}) noise"
    decay = f"{facts['TauOff']:.3g} s{', fitted' if facts.get('TauOffFitted') else ''}"
    yield (
        f"The signal dF/F, with F0 the mean of {counted(options.baseline_frames, 'frame')} at the start, "
        f"was modelled by the stimulus convolved with a calcium response (rise {options.tau_on:g} s, "
        f"decay {decay}), {counted(options.jitter_frames, 'onset frame')} and a constant, by {estimator} "
        "(Huang et al. 2019)."
    )
    yield f"Regions were called active at two-sided p < {options.active_p:g}."
    if both := facts.get("Autocorrelation"):
        yield (
            f"The residuals were autocorrelated ({both['LagOne']:.2f} at lag 1): the count of active regions "
            f"was {both['ActiveOLS']} by ordinary least squares, and {both['ActiveAR']} under "
            f"AR({both['Order']}) noise."
        )
    if len(stimuli) > 1:
        ties = (
            f"with ties unless two differed at p < {options.tie_p:g}" if options.tie_p < 1 else "without ties"
        )
        yield f"Regions were grouped by the order of their responses, {ties}."
    yield "The t of each repeat came from a second fit, with a predictor for each repeat."


def describe_fit(task: CalciumFit, facts: Mapping[str, Any], n_regions: int) -> str:
    """The methods text of one movie, given the `facts` of its fit."""
    return " ".join(_sentences(task, facts, n_regions))
