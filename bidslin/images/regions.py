"""Named regions: atlases, and the geometry of their summaries."""

import csv
import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bidslin.errors import InputError
from bidslin.images.files import require_file
from bidslin.images.geometry import Geometry, ImageFile, Map
from bidslin.stats.blocks import Array


class Regions(Geometry):
    """The geometry of region summaries: one element for each label in `names`."""

    kind = "regions"
    element = "region"
    tabular = True

    def __init__(self, names: Mapping[int, str]) -> None:
        self.names = dict(names)
        self.size = len(names)

    def joined(self, others: Iterable[Geometry]) -> "Regions":
        """The regions of all these geometries, since a subject's own parcellation may lack some."""
        names: dict[int, str] = {}
        for geometry in (*others, self):
            names.update(getattr(geometry, "names", {}))
        return Regions(dict(sorted(names.items())))

    def order_of(self, other: Geometry) -> slice | None:
        return slice(None) if isinstance(other, Regions) else None

    def identity(self) -> Any:
        return list(self.names.items())

    def describe(self) -> str:
        return f"{self.size} regions"

    def locate(self, features: Array) -> dict[str, list[Any]]:
        indices = np.array(list(self.names))[self.mask][features].tolist()
        return {"index": indices, "region": [self.names[index] for index in indices]}

    def encode(self, image: Map) -> list[ImageFile]:
        """A series of maps: a column for each region, a row for each map."""
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        writer.writerow(f"region_{index}" for index in self.locate(np.arange(self.n_features))["index"])
        for batch in image.rows().batches():
            for row in batch:
                writer.writerow(f"{value:.8g}" for value in row)
        return [ImageFile(".tsv", lambda stream: stream.write(text.getvalue().encode()))]


def _read_rows(path: Path) -> list[dict[str, str]]:
    require_file(path)
    with open(path, encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream, delimiter="\t"))


def read_region_column(path: Path, column: str, regions: Regions) -> Array:
    """One statistic of a table that bidslin wrote; 0 for regions without a value."""
    values = {int(row["index"]): row[column].replace("n/a", "0") for row in _read_rows(path)}
    return np.array([float(values.get(index, 0)) for index in regions.names], np.float32)


def read_region_series(path: Path, regions: Regions) -> Array:
    """A series of maps that `Regions.encode` wrote, (maps, regions); 0 for regions without a value."""
    rows = _read_rows(path)
    return np.array([[row.get(f"region_{index}", 0) for index in regions.names] for row in rows], np.float32)


@dataclass(frozen=True)
class Atlas:
    """A label image's files, and the name of each label that occurs in it."""

    paths: tuple[Path, ...]
    names: Mapping[int, str]


def summarise_region(series: Array, method: str) -> Array:
    """The mean of (time, features), or its first principal component in the same units and sign."""
    mean = series.mean(axis=1, dtype=float)
    if method == "mean":
        return mean
    if method != "pca":
        raise InputError(f"'{method}' is no way to aggregate. Choose mean or pca.")
    centred = series - series.mean(axis=0, dtype=float)
    if len(centred) <= centred.shape[1]:
        power, courses = np.linalg.eigh(centred @ centred.T)
        component = courses[:, -1] * np.sqrt(max(power[-1], 0))
    else:
        component = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
    sign = -1 if component @ (mean - mean.mean()) < 0 else 1
    return mean.mean() + sign * component / np.sqrt(series.shape[1])
