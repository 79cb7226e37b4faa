"""The linearity analysis's methods text."""

from collections.abc import Iterator

from bidslin.analyses.linearity.localizer import Selection
from bidslin.analyses.linearity.planning import LinearityFit, pairs_of
from bidslin.analyses.linearity.signals import RESPONDING_ALPHA
from bidslin.report.methods.words import Piece, Sentence, counted, figure, joined, joined_pieces, span

_BASELINES = {
    "pooled": "the mean of the volumes before all trials",
    "each": "the volume before each trial",
    "none": "their own mean",
}


def _data(task: LinearityFit, n_features: int) -> Iterator[Sentence]:
    runs = task.runs[: len(task.runs) - task.n_localizers]
    yield [
        "Linearity was tested voxel by voxel (Lin et al. 2021), in ",
        figure(len(runs), "run"),
        " per subject, with ",
        figure(sum(len(run.timing.starts) for run in runs), "volume"),
        " in all (TR ",
        figure(runs[0].timing.repetition_time),
        " s).",
    ]
    dropped = [run.source.dropped for run in runs]
    if any(dropped):
        yield ["Before that, ", figure(dropped, "volume"), " had been dropped from the start of each run."]
    space = f"{task.entities['space']} space" if "space" in task.entities else "the images' own space"
    mask = "a mask computed from the first volumes" if task.find_head else "the mask"
    yield [f"Data were in {space}, where {mask} held ", figure(n_features, task.geometry.element), "."]
    if task.smoothing:
        yield f"Images were smoothed within the mask by a Gaussian of {task.smoothing:g} mm FWHM."
    else:
        yield "No spatial smoothing was added."
    conditions: list[list[Piece]] = []
    for condition in task.conditions:
        count = sum(list(measured.values()).count(condition) for measured in task.measured)
        conditions.append(
            [f"{condition.kind} of ", figure(condition.duration), " s (", figure(count, "trial"), ")"]
        )
    yield ["The conditions were ", *joined_pieces(conditions), "."]


def _selection(task: LinearityFit, selection: Selection) -> Iterator[Sentence]:
    options = task.options
    element = task.geometry.element
    yield [
        f"The r squared of an FIR model of the localizer task '{options.localizer_task}' "
        f"({span(options.localizer_band)} Hz), tested against {options.n_null} {options.null} series at a "
        f"false discovery rate of {options.localizer_q:g} (Benjamini and Hochberg 1995), was significant in ",
        figure(int(selection.significant.sum()), element),
        ".",
    ]
    if selection.is_signed:
        yield "Only responses that went up were kept."
    else:
        yield "Responses of either sign were kept."
    if task.least_cluster > 1:
        yield f"Clusters had to hold at least {counted(task.least_cluster, element)}."
    if options.localizer_clusters:
        yield f"At most {counted(options.localizer_clusters, 'cluster')}, the largest, remained."
    yield ["This selected ", figure(int(selection.selected.sum()), element), "."]


def _analysis(task: LinearityFit, deconvolved: bool) -> Iterator[Sentence]:
    options = task.options
    if deconvolved:
        measured = "deconvolved by an FIR model"
    else:
        measured = f"averaged over trials, relative to {_BASELINES[options.trial_baseline]}"
    yield (
        f"Runs were detrended, low-passed at {options.low_pass:g} Hz and scaled to percent; "
        f"{options.response_window:g} s of each response were {measured}."
    )
    yield (
        "Long responses were predicted by superposition of short ones and compared by the Dice index, whose "
        f"chance level was set at p = {options.chance_alpha:g} from null series (random seed {task.seed})."
    )
    if task.chance_rate < options.chance_alpha:
        yield f"That level was Bonferroni-corrected for {len(pairs_of(task.conditions))} predictions."
    else:
        yield "That level was not corrected."
    yield (
        "Amplitudes were the peaks of two-gamma response functions "
        f"fitted within {options.fit_bounds} bounds."
    )
    if options.decrement:
        yield f"Responses to {joined(options.decrement)} were fitted as decrements."
    else:
        yield "A kind of response that went down on average was fitted as a decrement."
    band = f"{span(options.snr_band)} Hz" if options.snr_band else "the top third of the frequencies"
    if options.snr_noise == "all":
        band = "all frequencies but that of the trials"
    yield f"The signal-to-noise ratio of all joined trials of a kind took its noise from {band}."


def describe_fit(
    task: LinearityFit, deconvolved: bool, n_features: int, selection: Selection | None, is_damaged: bool
) -> list[Sentence]:
    """The methods text of one subject. Without a localizer there is no `selection`."""
    sentences = list(_data(task, n_features))
    if selection is not None:
        sentences += _selection(task, selection)
    sentences += _analysis(task, deconvolved)
    if is_damaged:
        sentences.append(
            "Empty or corrupted volumes were interpolated before filtering; trials that held any were not "
            "averaged, and a deconvolution gave each such volume a regressor of its own."
        )
    return sentences


def describe_check(task: LinearityFit, n_responding: int) -> Sentence:
    """The sentence on how many of the analysed voxels respond in the main experiment."""
    return [
        "In the main experiment, the r squared of an FIR model was above chance "
        f"(p < {RESPONDING_ALPHA:g}) in ",
        figure(n_responding, task.geometry.element),
        "; this check excluded none.",
    ]
