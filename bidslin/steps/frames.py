"""Warning when images are combined that are not known to lie in one frame of reference."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bidslin.dataset.entities import Entities, is_native, key_of, parse, sidecar_of
from bidslin.derivatives.atomic import read_saved_json
from bidslin.derivatives.records import Record, finished_record
from bidslin.images.displacement import displacement
from bidslin.images.geometry import Geometry
from bidslin.images.series import Series
from bidslin.images.volume import Volume
from bidslin.notes import Notes
from bidslin.realign.records import realigned_sidecars
from bidslin.stats.blocks import Array
from bidslin.steps.higher_level.inputs import locate
from bidslin.tasks.first_level import SeriesTask
from bidslin.tasks.fit import Effect
from bidslin.tasks.higher_level import GroupFit

_RUN = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")
_SPACES_OF_A_RUN = ("", "func", "bold", "boldref", "epi", "sbref", "run", "orig", "native", "scanner")
_SPACES_OF_A_SUBJECT = ("t1w", "t2w", "t1", "t2", "anat", "individual", "subject", "fsnative", "acpc")


def _frame_entities(entities: Entities) -> tuple[str, ...]:
    """The entities that images in this space must share to lie in one frame. A template needs none."""
    space = entities.get("space", "").lower()
    if space in _SPACES_OF_A_RUN:
        return _RUN
    if space == "session":
        return ("sub", "ses")
    return ("sub",) if space in _SPACES_OF_A_SUBJECT else ()


def _share_a_reference(sidecars: Sequence[dict[str, Any] | None]) -> bool:
    """Whether the images' sidecars say that `--realign` has aligned them all to the same run."""
    references = set()
    for sidecar in sidecars:
        realignment = (sidecar or {}).get("Realignment")
        references.add(str(realignment.get("Reference", "")) if isinstance(realignment, dict) else "")
    return len(references) == 1 and "" not in references


def _warn(
    entities: Entities, what: str, known: bool, images: Iterator[Array], grid: Volume, notes: Notes
) -> None:
    """Warn unless the frame is `known` to be shared, and no image is shifted from the first."""
    first = next(images)
    shifts = [displacement(first, image, grid) for image in images]
    shift = max((shift for shift in shifts if shift is not None), default=None)
    is_apart = shift is not None and shift > grid.voxel_size.min() / 2
    if known and not is_apart:
        return
    space = f"space-{entities['space']}" if "space" in entities else "no space in their names"
    message = f"{what} that are not known to be aligned ({space}) were combined voxel by voxel"
    if is_apart:
        message += f"; their mean images or masks lie up to about {shift:.0f} mm apart"
    elif shift is not None:
        message += "; their mean images or masks are shifted by under half a voxel (rotation is not measured)"
    target = "a template" if what == "subjects" else "one reference, such as the T1w image or a template"
    notes.warn(
        f"{message}. Unless they are aligned already, register them to {target}, and give that --space"
    )


def check_joined_runs(task: SeriesTask, series: Series, notes: Notes) -> None:
    """Warn if the runs of one fit may lie in different frames."""
    if len(task.runs) < 2 or not isinstance(series.geometry, Volume):
        return
    names = [parse(run.source.paths[0]).entities for run in task.runs]
    keys = _frame_entities(names[0])
    if not keys:
        return
    # Files without BIDS names are different runs too.
    known = "sub" in names[0] and len({key_of(entities, keys) for entities in names}) == 1
    known = known or _share_a_reference([read_saved_json(sidecar_of(image)) for image in task.images])
    what = "subjects" if len({entities.get("sub") for entities in names}) > 1 else "runs"
    _warn(names[0], what, known, map(series.geometry.spread, series.baseline), series.geometry, notes)


def _first_run(effect: Effect, out_dir: Path) -> Record | None:
    """The first of the runs that an input rests on, unless it comes from another package's maps."""
    if effect.external:
        return None
    record = finished_record(out_dir, effect.task or "", {effect.contrast: effect.fingerprint})
    while "mean" not in record.maps() and record["Needs"]:
        record = finished_record(out_dir, *next(iter(record["Needs"].items())))
    return record if "mean" in record.maps() else None


def _image_sidecar(run: Record | None) -> dict[str, Any] | None:
    """The sidecar of a run's image. One in OUT_DIR is found even if that has moved."""
    if run is None or not run["Images"]:
        return None
    image = Path(run["Images"][0])
    return realigned_sidecars([run]).get(image.name) or read_saved_json(sidecar_of(image))


def _anatomy(effect: Effect, geometry: Geometry, out_dir: Path) -> Array:
    """The mean image of an input's first run. Of another package's maps there is only the mask."""
    if run := _first_run(effect, out_dir):
        return run.read("mean", geometry)
    effects = locate(effect, out_dir).read_rows("effect", geometry, 1)[0]
    return geometry.spread((abs(effects) > 0).astype(float))


def check_inputs(task: GroupFit, out_dir: Path, notes: Notes) -> None:
    """Warn if the inputs of a higher level may lie in different frames."""
    entities = task.inputs[0].entities
    keys = _frame_entities(entities)
    by_run = {key_of(effect.entities, _RUN): effect for effect in task.inputs}
    if not keys or len(by_run) < 2 or not isinstance(task.geometry, Volume):
        return
    what = "runs"
    if len({effect.entities.get("sub") for effect in task.inputs}) > 1:
        if is_native(entities):
            return  # the plan has said so
        what = "subjects"
    elif len({effect.entities.get("ses") for effect in task.inputs}) > 1:
        what = "sessions"
    known = len({key_of(effect.entities, keys) for effect in task.inputs}) == 1
    if not known:
        known = _share_a_reference([_image_sidecar(_first_run(each, out_dir)) for each in by_run.values()])
    images = (_anatomy(effect, task.geometry, out_dir) for effect in by_run.values())
    _warn(entities, what, known, images, task.geometry, notes)
