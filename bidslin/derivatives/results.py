"""What a task has computed, on its way to the output folder."""

from dataclasses import dataclass, field
from typing import Any

from bidslin.derivatives.atomic import Columns
from bidslin.design.joint import Curves
from bidslin.images.geometry import Geometry, Map, Paths
from bidslin.notes import Note
from bidslin.stats.blocks import Array
from bidslin.stats.estimate import Estimate
from bidslin.tasks.task import Task


@dataclass
class Output:
    """The files of one contrast, or with `contrast` empty, of the fit as a whole.

    `maps` are by statistic and `images` by suffix. An `estimate` becomes maps in the contrasts step,
    with a response if it has `curves`.
    `copies` are finished maps that pass through unchanged. For regions, maps are columns of the table
    `sheet`.
    """

    contrast: str = ""
    metadata: dict[str, Any] = field(default_factory=dict)
    maps: dict[str, Array | Map] = field(default_factory=dict)
    images: dict[str, Map] = field(default_factory=dict)
    tables: dict[str, Columns] = field(default_factory=dict)
    copies: dict[str, Paths] = field(default_factory=dict)
    estimate: Estimate | None = None
    curves: Curves | None = None
    fingerprint: str = ""
    sheet: str = "regions"


@dataclass
class Result:
    """All that one task has computed.

    `facts` say what really ran, for sidecars and reports. `written` has the sizes of files that were too
    large to be handed on, and so are written already.
    """

    task: Task
    geometry: Geometry | None
    outputs: list[Output]
    facts: dict[str, Any] = field(default_factory=dict)
    sources: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    written: dict[str, int] = field(default_factory=dict)
