"""Read runs once, as a stream, into one masked float32 matrix; then clean, smooth or aggregate it."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from bidslin.errors import InputError, listing
from bidslin.images.brain_mask import brain_mask
from bidslin.images.geometry import Geometry, Header, Paths, named
from bidslin.images.reader import alignment, atlas_labels, read_header, read_mask
from bidslin.images.regions import Atlas, Regions, summarise_region
from bidslin.images.store import ColumnSubset, RowWriter, Store, new_store, rows_at_once
from bidslin.stats.blocks import (
    SERIES_TILE,
    Array,
    Matrix,
    in_threads,
    map_blocks,
    run_spans,
    series_width,
    spans,
)
from bidslin.stats.first_level.damaged import damaged_volumes
from bidslin.stats.first_level.quality import bright_start, series_quality

_VOLUMES_FOR_A_MASK = 10
_MOST_VOLUMES_FOR_A_MASK = 40
_SAMPLED_FEATURES = 1024


@dataclass(frozen=True)
class Source:
    """One run. `dropped` first volumes are not read; `unsteady` ones of the rest stay out of the baseline."""

    paths: Paths
    dropped: int = 0
    unsteady: tuple[int, ...] = ()


@dataclass(frozen=True)
class Budget:
    """What reading may use. Data larger than `memory_bytes` go to a temporary file in `folder`."""

    threads: int = 1
    memory_bytes: float = np.inf
    folder: Path = Path()


@dataclass(frozen=True)
class Series:
    """The data (time, features) of runs that are joined in time at `bounds`.

    `baseline` is (runs, features). `bright` lists each run's first volumes that were found not to be in a
    steady state. `damaged` gives the cause for each volume of each run that held no usable image; in `data`
    these are interpolated from their neighbours. `unusable` counts constant or non-finite elements.
    """

    geometry: Geometry
    data: Matrix
    bounds: list[int]
    baseline: Array
    tsnr: Array
    bright: list[list[int]]
    unusable: int
    damaged: list[dict[int, str]]

    def keep(self, features: Array) -> "Series":
        """The same series at only those features that are true in `features`, without copying the data."""
        return replace(
            self,
            geometry=self.geometry.keep(features),
            data=ColumnSubset(self.data, features),
            baseline=self.baseline[:, features],
            tsnr=self.tsnr[features],
        )


def _aligned(header: Header, geometry: Geometry, dropped: int) -> Iterator[Array]:
    order = alignment(header, geometry)
    for batch in header.batches():
        if dropped < len(batch):
            yield batch[max(dropped, 0) :, order]
        dropped -= len(batch)


def _sample(volumes: Array) -> Array:
    """A copy of some features from all over (volumes, features)."""
    # An odd step does not fall in with the even width of a grid.
    return volumes[:, :: volumes.shape[1] // _SAMPLED_FEATURES | 1].copy()


def _fill(
    store: Store, start: int, batches: Iterator[Array], mask: Array, threads: int
) -> tuple[Array, Array]:
    """Store each batch's features from row `start`, and return each volume's mean and a sample of it.

    A second thread stores one batch while the next is inflated.
    """
    means, samples = [], []
    elements, writer = np.flatnonzero(mask), RowWriter(store, start)

    def keep(batch: Array) -> None:
        rows = writer.rows(len(batch))
        with np.errstate(over="ignore"):
            for volume, row in zip(batch, rows):
                row[:] = volume.take(elements, mode="wrap")  # the fastest mode
        sample = rows[:, :: max(1, rows.shape[1] // 4096)]
        means.append(np.where(np.isfinite(sample), sample, 0).mean(axis=1, dtype=float))
        samples.append(_sample(rows))

    with ThreadPoolExecutor(1) as helper:
        pending: Future[None] | None = None
        for batch in batches:
            if pending:
                pending.result()
            if threads > 1:
                pending = helper.submit(keep, batch)
            else:
                keep(batch)
        if pending:
            pending.result()
    writer.flush()
    return np.concatenate(means), np.vstack(samples)


def _mask_from_first_volumes(stream: Iterator[Array], geometry: Geometry) -> tuple[Array, Iterator[Array]]:
    """A brain mask from a run's first sound volumes, and the stream as it was before they were read."""
    first: list[Array] = []
    sound: list[Array] = []
    for batch in stream:
        first.append(batch.copy())
        volumes = list(chain.from_iterable(first))
        if len(volumes) >= _VOLUMES_FOR_A_MASK:
            sample = np.vstack([_sample(part) for part in first])
            damaged = damaged_volumes(sample)
            has_signal = np.nan_to_num(sample).any(axis=1)
            sound = [row for index, row in enumerate(volumes) if has_signal[index] and index not in damaged]
            if len(sound) >= _VOLUMES_FOR_A_MASK or len(volumes) >= _MOST_VOLUMES_FOR_A_MASK:
                break
    chosen = (sound or list(chain.from_iterable(first)))[:_VOLUMES_FOR_A_MASK]
    return brain_mask(np.array(chosen), geometry), chain(first, stream)


def _refuse_mostly_damaged(source: Source, damaged: dict[int, str], n_volumes: int) -> None:
    if len(damaged) > n_volumes / 2:
        raise InputError(
            f"{named(source.paths)}: {len(damaged)} of its {n_volumes} volumes are damaged "
            f"({listing(dict.fromkeys(damaged.values()))}), which is more than half. "
            "Mend the image, or --exclude the run."
        )


def _interpolate(store: Store, rows: Sequence[int], sound: Array) -> None:
    """Replace `rows` by a line between the nearest `sound` rows, so that no later sum meets their values."""
    for row in rows:
        place = int(np.searchsorted(sound, row))
        before, after = int(sound[max(place - 1, 0)]), int(sound[min(place, len(sound) - 1)])
        share = (row - before) / (after - before) if after > before else 0.0
        with np.errstate(invalid="ignore"):
            store[row : row + 1] = (1 - share) * store[before : before + 1] + share * store[after : after + 1]


def _smooth_in_place(store: Store, good: Array, geometry: Geometry, fwhm: float, threads: int) -> None:
    smooth = geometry.smoother(fwhm)
    all_good = bool(good.all())

    def replace_rows(span: slice) -> None:
        rows = store[span]
        if all_good:
            store[span] = smooth(rows)
            return
        for row, smoothed in zip(rows, smooth(np.array([row[good] for row in rows]))):
            row[good] = smoothed
        store[span] = rows

    in_threads(replace_rows, spans(store.shape[0], rows_at_once(store)), threads)


def read_series(
    sources: Sequence[Source],
    geometry: Geometry,
    masks: Sequence[Paths],
    budget: Budget,
    *,
    fwhm: float = 0.0,
    find_head: bool = False,
) -> Series:
    """Read runs into one matrix (time, features), and smooth it by `fwhm` mm.

    Features are the elements inside all `masks`, and with `find_head` above the first volumes' background,
    that are finite and vary in every run. tSNR is that of the data before smoothing.
    """
    headers = [read_header(source.paths) for source in sources]
    streams = [_aligned(header, geometry, source.dropped) for header, source in zip(headers, sources)]
    mask = np.logical_and.reduce([geometry.mask, *(read_mask(paths, geometry) for paths in masks)])
    if find_head:
        head, streams[0] = _mask_from_first_volumes(streams[0], geometry)
        mask &= head
    where = named(sources[0].paths)
    if not mask.any():
        raise InputError(f"{where}: the mask is empty. Check the mask, or give another with --mask.")
    lengths = [header.n_volumes - source.dropped for header, source in zip(headers, sources)]
    bounds = np.cumsum([0, *lengths]).tolist()
    store = new_store(bounds[-1], int(mask.sum()), budget.memory_bytes, budget.folder, SERIES_TILE)
    bright, damaged = [], []
    steady = np.ones(bounds[-1], bool)
    for source, stream, start, stop in zip(sources, streams, bounds, bounds[1:]):
        volume_means, sample = _fill(store, start, stream, mask, budget.threads)
        causes = damaged_volumes(sample)
        _refuse_mostly_damaged(source, causes, stop - start)
        undamaged = np.delete(np.arange(stop - start), list(causes))
        bright_volumes = undamaged[: bright_start(volume_means[undamaged])].tolist()
        bright.append([volume for volume in bright_volumes if volume not in source.unsteady])
        damaged.append(causes)
        steady[[start + volume for volume in (*bright_volumes, *source.unsteady, *causes)]] = False
        _interpolate(store, [start + volume for volume in causes], start + np.flatnonzero(steady[start:stop]))
    quality = _quality(store, bounds, steady, budget.threads)
    good = quality["usable"]
    if not good.any():
        raise InputError(
            f"{where}: every {geometry.element} in the mask is constant or not finite. Check the image."
        )
    geometry = geometry.within(mask).keep(good)
    baseline = quality["baseline"][:, good]
    if fwhm:
        _smooth_in_place(store, good, geometry, fwhm, budget.threads)
        baseline = geometry.smoother(fwhm)(baseline)
    data = store if good.all() else ColumnSubset(store, good)
    return Series(
        geometry, data, bounds, baseline, quality["tsnr"][good], bright, int((~good).sum()), damaged
    )


def _quality(data: Matrix, bounds: list[int], steady: Array, threads: int) -> dict[str, Array]:
    measure = series_quality(bounds, steady)
    width = series_width(bounds[-1], 2**20)
    return map_blocks(lambda span: measure(data[:, span]), data.shape[1], width, threads)


def aggregate(series: Series, sources: Sequence[Source], atlas: Atlas, method: str) -> Series:
    """One series for each region that has features, summarised run by run."""
    labels = atlas_labels(atlas, series.geometry, np.flatnonzero(series.geometry.mask))
    present = np.isin(list(atlas.names), labels)
    if not present.any():
        raise InputError(
            f"{named(atlas.paths)}: no region overlaps the data. Give an atlas in the data's space."
        )
    runs = run_spans(series.bounds)
    columns = []
    for index in np.array(list(atlas.names))[present]:
        members = _members(series.data, labels == index)
        columns.append(np.concatenate([summarise_region(members[run], method) for run in runs]))
    data = np.array(columns).T
    steady = np.ones(len(data), bool)
    for source, bright, damaged, start in zip(sources, series.bright, series.damaged, series.bounds):
        steady[[start + volume for volume in (*bright, *damaged, *source.unsteady)]] = False
    quality = _quality(data, series.bounds, steady, 1)
    regions = Regions(atlas.names).within(present)
    return replace(series, geometry=regions, data=data, baseline=quality["baseline"], tsnr=quality["tsnr"])


def _members(data: Matrix, chosen: Array) -> Array:
    """The `chosen` columns of `data`, read in blocks because the data may be on disk."""
    blocks = spans(len(chosen), 512)
    return np.hstack([data[:, span][:, chosen[span]] for span in blocks if chosen[span].any()])
