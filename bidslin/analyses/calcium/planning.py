"""Calcium imaging: one task for each movie."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from bidslin.analyses.calcium import CalciumOptions
from bidslin.analyses.calcium.movies import open_movie, require_extra
from bidslin.dataset.entities import stem
from bidslin.dataset.runs.run import Run
from bidslin.dataset.runs.timing import Metadata, Timing, numbers, read_timing
from bidslin.dataset.tables.events import check_events
from bidslin.design.run_variables import run_variables
from bidslin.design.trials import Trial, trials_of
from bidslin.errors import InputError
from bidslin.images.series import Source
from bidslin.planning.first_level.runs import RunPlanner
from bidslin.stats.first_level.noise_order import noise_order
from bidslin.tasks.task import RunFacts, Task

_MICROMETRES = {"um": 1.0, "µm": 1.0, "μm": 1.0, "mm": 1000.0, "nm": 0.001}


@dataclass(frozen=True, kw_only=True)
class CalciumFit(Task):
    """The task of analysing one movie. `pixel_size` is in micrometres along (plane, row, column)."""

    revision: ClassVar[int] = 2
    movie: Path
    dropped: int
    timing: Timing
    shape: tuple[int, ...]
    pixel_size: tuple[float, ...]
    trials: tuple[Trial, ...]
    noise_order: int
    structural: tuple[Path, ...]
    labels: tuple[Path, ...]
    options: CalciumOptions
    events_file: Path = field(compare=False)

    @property
    def series(self) -> Sequence[RunFacts]:
        return [RunFacts(Source((self.movie,), self.dropped), self.timing, stem(self.entities))]

    @property
    def auto_noise_order(self) -> int:
        """The number of lags that --noise-model auto would use."""
        return _noise_order("auto", self.timing)

    @property
    def working_bytes(self) -> float:
        return 160.0 * float(np.prod(self.shape))


def _noise_order(name: str, timing: Timing) -> int:
    n_frames = len(timing.starts)
    return noise_order(name, timing.repetition_time, n_frames - 4, n_frames)


def _pixel_size(metadata: Metadata, run: Run, n_planes: int) -> tuple[float, ...]:
    """The sidecar's pixel size, in micrometres along (plane, row, column)."""
    sizes = numbers(metadata, "PixelSize")
    unit = str(metadata.get("PixelSizeUnits", [""])[0]).strip()
    if sizes is None or unit not in _MICROMETRES or len(sizes) > 3 or (sizes <= 0).any():
        raise InputError(
            f'{run.paths[0]}: its sidecar needs "PixelSize" ([x, y] or [x, y, z]) and "PixelSizeUnits" '
            '("um", "mm" or "nm"). Add them.'
        )
    x, y, z = np.concatenate([sizes, [sizes[-1]] * 2])[:3] * _MICROMETRES[unit]
    if n_planes > 1 and len(sizes) < 3:
        raise InputError(
            f'{run.paths[0]}: is a volume, so "PixelSize" needs the distance between planes too.'
        )
    return float(z), float(y), float(x)


def _plan_movie(planner: RunPlanner, run: Run, options: CalciumOptions) -> CalciumFit | None:
    """Plan the analysis of one movie, or None if it is skipped."""
    context = planner.context
    settings = planner.options
    notes = context.notes.about(run.name, run.subject)
    if planner.passes_over(run, True, notes):
        return None
    assert run.events is not None
    movie = open_movie(run.paths[0], image=options.movie_image, channel=options.movie_channel)
    if movie.n_images > 1 and options.movie_image is None:
        notes.warn(f"the file holds {movie.n_images} images, and only the first is used; see --movie-image")
    timing = read_timing(run.metadata, movie, settings.StartTime, notes)
    check_events(run.events, timing.end, notes)
    timing = timing.without_first(settings.DummyScans)
    if len(timing.starts) < options.baseline_frames + 8:
        raise InputError(
            f"{run.paths[0]}: has {len(timing.starts)} frames, too few for F0 and a fit. "
            "Lower --baseline-frames."
        )
    variables = run_variables(run, None, timing, context.usage, notes)
    trials = [trial for trial in trials_of(variables) if trial.onset < timing.times[-1]]
    if not trials:
        notes.leave_out("no event has a condition, an onset and a duration within the movie", "no events")
        return None
    if trials[0].onset < timing.times[options.baseline_frames - 1]:
        notes.warn(
            f"a stimulus starts within the {options.baseline_frames} frames that give F0; "
            "see --baseline-frames"
        )
    structural = context.files(options.structural)
    labels = context.files([options.labels] if options.labels else [])
    for path in (*structural, *labels):
        image = open_movie(path, still=True)
        if image.n_images > 1:
            notes.warn(f"{path.name} holds {image.n_images} images, and only the first is used")
        is_too_small = any(size < needed for size, needed in zip(image.shape, movie.shape))
        if is_too_small or (path in labels and image.shape != movie.shape):
            raise InputError(
                f"{path}: has shape {image.shape}, and the movie {movie.shape} (planes, rows, columns). "
                "A structural image must cover the movie's field at its pixel size; "
                "a label image must have its very shape."
            )
    return CalciumFit(
        **context.task_fields(run.entities, settings.Analysis),
        structural=structural,
        labels=labels,
        movie=run.paths[0],
        dropped=settings.DummyScans,
        timing=timing,
        shape=movie.shape,
        pixel_size=_pixel_size(run.metadata, run, movie.shape[0]),
        trials=tuple(trials),
        noise_order=_noise_order(settings.NoiseModel or "ols", timing),
        options=replace(options, structural=(), labels=None),
        events_file=run.events.path,
    ).sealed()


def plan(planner: RunPlanner, runs: Sequence[Run], options: CalciumOptions) -> list[Task]:
    """Plan a task for each movie that has events."""
    require_extra()
    if len(options.structural) > 2:
        raise InputError("--structural takes one image, or two.")
    if len(runs) > 1 and (options.structural or options.labels or options.exclude_regions):
        planner.context.notes.warn(
            "--structural, --labels and --exclude-regions apply alike to all the chosen movies"
        )
    tasks: list[Task] = []
    for run in runs:
        with planner.context.study.problems.gather():
            task = _plan_movie(planner, run, options)
            if task is not None:
                tasks.append(task)
    return tasks
