"""Calcium imaging: which small regions of a movie respond to which stimuli? (Huang et al. 2019)"""

from dataclasses import dataclass
from functools import partial

from bidslin.settings.analysis import Analysis
from bidslin.settings.option import analysis_option
from bidslin.settings.values import path_text

_integer = partial(analysis_option, kind=int, metavar="N")
_share = partial(analysis_option, kind=float, metavar="SHARE", below=1)
_seconds = partial(analysis_option, kind=float, metavar="SECONDS", below=1000)
_probability = partial(analysis_option, kind=float, metavar="P", above=0)


@dataclass(frozen=True)
class CalciumOptions:
    movie_image: int | None = _integer(
        "which image of a TIFF that holds several is the movie, counted from 1", least=1
    )
    movie_channel: int | None = _integer("which channel of a TIFF is the movie, counted from 1", least=1)
    planar_motion: bool = analysis_option(
        "align volumes along x and y only, and not along z", kind=bool, default=False
    )
    structural: tuple[str, ...] = analysis_option(
        "a structural image to find regions in, then perhaps a second matched through it",
        parse=path_text,
        metavar="FILE",
        count="+",
        default=(),
    )
    labels: str | None = analysis_option(
        "a label image to use in place of extracted regions", parse=path_text, metavar="FILE"
    )
    exclude_regions: tuple[int, ...] = _integer("regions to leave out", count="+", least=1, default=())
    diameter: tuple[float, float] = analysis_option(
        "the size of a region, in micrometres",
        kind=float,
        metavar=("LEAST", "MOST"),
        count=2,
        above=0,
        default=(2.0, 4.0),
    )
    h_maxima: float = _share(
        "how far a peak must rise, as a share of the image's range", above=0, default=0.05
    )
    region_threshold: float = _share(
        "a region's edge, as a share of its peak over the background", above=0, default=0.5
    )
    min_brightness: float = _share(
        "the dimmest peak kept, as a share of the image's range", least=0, default=0.25
    )
    min_planes: int = _integer("the fewest planes of a volume that a region is seen in", least=1, default=2)
    baseline_frames: int = _integer("the first frames, whose mean is F0", least=1, default=10)
    tau_off: float = _seconds("the indicator's decay time", above=0, default=0.5888)
    fit_tau_off: bool = analysis_option(
        "fit the decay time to the responding regions", kind=bool, default=False
    )
    tau_on: float = _seconds("the indicator's rise time; 0 neglects it", least=0, default=0.08)
    jitter_frames: int = _integer(
        "the frames at each onset that have their own predictor", least=0, default=2
    )
    active_p: float = _probability("the two-sided p below which a region is active", below=1, default=0.001)
    tie_p: float = _probability(
        "the two-sided p below which two responses of a region differ; 1 allows no ties",
        most=1,
        default=0.001,
    )


ANALYSIS = Analysis(
    name="calcium",
    summary="Align each movie, find its regions, and test their responses.",
    options=CalciumOptions,
    ignores=("contrasts", "brain", "design", "effects", "inference"),
    plan=f"{__name__}.planning.plan",
    steps={
        "align": f"{__name__}.steps.align",
        "match": f"{__name__}.steps.match_structure",
        "regions": f"{__name__}.steps.extract_regions",
        "traces": f"{__name__}.steps.extract_traces",
        "fit": f"{__name__}.steps.fit_traces",
        "group": f"{__name__}.steps.group_responses",
    },
    pooling={"pool": f"{__name__}.group.pool"},
    report=f"{__name__}.report.sections",
    references={
        "Huang et al. 2019": (
            "All-optical volumetric physiology for connectomics in dense neuronal structures. iScience 22."
        )
    },
    has_design=False,
    reads_movies=True,
    labels_files=False,
)
