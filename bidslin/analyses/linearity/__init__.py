"""Linearity: is the response to a long stimulus the sum of those to short ones? (Lin et al. 2021)"""

from dataclasses import dataclass
from functools import partial

from bidslin.settings.analysis import Analysis
from bidslin.settings.option import analysis_option

_integer = partial(analysis_option, kind=int, metavar="N")
_band = partial(analysis_option, kind=float, metavar=("LOW", "HIGH"), count=2, least=0)
_seconds = partial(analysis_option, kind=float, metavar="SECONDS")
_probability = partial(analysis_option, kind=float, above=0, below=1)


@dataclass(frozen=True)
class LinearityOptions:
    localizer_task: str | None = analysis_option(
        "select voxels by this task (default: the whole mask)", metavar="TASK"
    )
    localizer_band: tuple[float, float] = _band("the localizer's band-pass, in Hz", default=(0.0125, 0.2))
    localizer_q: float = _probability("the false discovery rate of the selection", metavar="Q", default=0.001)
    localizer_sign: str = analysis_option(
        "select voxels that the localizer drives up, or either way", choices=("up", "either"), default="up"
    )
    localizer_extent: int | None = _integer("the fewest voxels of a selected cluster (default: 3)", least=1)
    localizer_clusters: int | None = _integer(
        "select only this many clusters, the largest (default: all)", least=1
    )
    null: str = analysis_option("the null series", choices=("shuffled", "autocorrelated"), default="shuffled")
    n_null: int = _integer("how many null series", least=100, most=10**7, default=100_000)
    chance_alpha: float = _probability("the chance level of Dice", metavar="P", default=0.05)
    chance_correction: str = analysis_option(
        "correct the chance level of Dice for the number of predictions",
        choices=("bonferroni", "none"),
        default="bonferroni",
    )
    lead_in: float | None = _seconds(
        "dropped from each run's start (default: 90, or up to the first trial)", least=0
    )
    low_pass: float = analysis_option(
        "the low-pass of the measured responses", kind=float, metavar="HZ", above=0, default=0.2
    )
    response_window: float = _seconds("how much of each response is kept", above=0, default=25.0)
    trial_baseline: str = analysis_option(
        "subtract the volume before a trial: its mean over all trials, each trial's own, or none",
        choices=("pooled", "each", "none"),
        default="pooled",
    )
    fit_bounds: str = analysis_option(
        "the bounds of the fit", choices=("standard", "flexible"), default="standard"
    )
    decrement: tuple[str, ...] = analysis_option(
        "the kinds of response that go down (default: as the data show)",
        metavar="KIND",
        count="+",
        default=(),
    )
    snr_band: tuple[float, float] | None = _band("the noise band of SNR, in Hz (default: the top third)")
    snr_noise: str = analysis_option(
        "the noise of SNR: that in --snr-band, or at all frequencies but the trials'",
        choices=("band", "all"),
        default="band",
    )


ANALYSIS = Analysis(
    name="linearity",
    summary="Test, voxel by voxel, whether one subject's responses to stimuli of several durations add up.",
    options=LinearityOptions,
    ignores=("contrasts", "design", "effects", "inference", "noise_model"),
    plan=f"{__name__}.planning.plan",
    steps={"measure": f"{__name__}.steps.measure", "compare": f"{__name__}.steps.compare"},
    pooling={"pool": f"{__name__}.group.pool"},
    report=f"{__name__}.report.sections",
    references={
        "Lin et al. 2021": (
            "Voxel-wise linearity analysis of increments and decrements in BOLD responses in human visual "
            "cortex using a contrast adaptation paradigm. Front Hum Neurosci 15:541314."
        )
    },
    has_design=False,
    helper_task="localizer_task",
    draws_at_random=True,
    is_slow_when_small=True,
)
