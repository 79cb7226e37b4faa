"""How a map is coloured. Slices, surfaces and the viewer all ask here, so that a map has one scale."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.colors import Colormap, LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from bidslin.report.blocks import DPI, Pixels
from bidslin.stats.blocks import Array

SIGNED = LinearSegmentedColormap.from_list(
    "signed", [(0, "#4fdcff"), (0.33, "#1557f0"), (0.5, "#a9a9b3"), (0.67, "#e0240b"), (1, "#ffd60a")]
)
POSITIVE = LinearSegmentedColormap.from_list("positive", SIGNED(np.linspace(0.5, 1, 128)))
# A scale that ended at the largest z of noise would paint noise in the brightest colours.
_LOWEST_TOP_Z = 6.0
_FAINT = 0.45


@dataclass(frozen=True)
class Scale:
    """A colour scale. Values beyond it take the colour of its ends."""

    cmap: Colormap
    low: float
    high: float
    label: str

    def colours(self, values: Array) -> Array:
        """Red, green, blue and opacity (..., 4) from 0 to 255. NaN is transparent."""
        return np.asarray(self.cmap((values - self.low) / (self.high - self.low), bytes=True))

    def draw(self, figure: Figure, left: float, bottom: float, height: float) -> None:
        """Add the colour bar, placed in inches. Matplotlib's own costs as much as a row of slices."""
        levels = np.linspace(self.high, self.low, round(height * DPI))
        bar = self.colours(np.repeat(levels[:, None], round(0.12 * DPI), axis=1))
        figure.add_artist(Pixels(Image.fromarray(bar), left, bottom))
        style: dict[str, Any] = {"transform": figure.dpi_scale_trans, "va": "center"}
        ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(self.low, self.high)
        for tick in [tick for tick in ticks if self.low <= tick <= self.high]:
            level = bottom + height * (tick - self.low) / (self.high - self.low)
            figure.text(left + 0.12, level, "- " + f"{tick:g}".replace("-", "−"), fontsize=8, **style)
        figure.text(left + 0.62, bottom + height / 2, self.label, rotation=90, **style)


@dataclass(frozen=True)
class Overlay:
    """A map (elements,) to draw, NaN where there is none, with each element's opacity and what to outline."""

    title: str
    values: Array
    scale: Scale
    opacity: Array
    outlined: Array

    @classmethod
    def opaque(cls, title: str, values: Array, scale: Scale) -> "Overlay":
        """A map that hides what lies under it, and has no outline."""
        return cls(title, values, scale, np.ones(len(values), np.float32), np.zeros(len(values), bool))


@dataclass(frozen=True)
class ZMap:
    """A z map (elements,), NaN where untested, and which elements survive: None if it was not corrected."""

    z: Array
    kept: Array | None
    is_f: bool

    @property
    def any_survives(self) -> bool:
        return self.kept is not None and bool(self.kept.any())

    @cached_property
    def strength(self) -> Array:
        """|z|. An F test's negative z means no effect, not an opposite one."""
        return np.fmax(self.z if self.is_f else np.abs(self.z), 0)

    @property
    def peak(self) -> int:
        """The strongest surviving element, or if there is none, the strongest of all."""
        return int(np.argmax(self.strength * self.kept if self.any_survives else self.strength))

    @property
    def scale(self) -> Scale:
        """The one colour scale of this z map."""
        top = max(float(self.strength.max()), _LOWEST_TOP_Z)
        return Scale(POSITIVE, 0, top, "z of the F test") if self.is_f else Scale(SIGNED, -top, top, "z")

    @property
    def fading(self) -> tuple[float, float]:
        """The highest opacity of what does not survive, and the |z| at which it is reached."""
        if self.kept is None:
            return 1.0, _LOWEST_TOP_Z
        if not self.any_survives:
            return _FAINT, 5.0
        return _FAINT, max(float(self.strength[self.kept].min()), 3.5)

    def overlay(self, title: str, values: Array, scale: Scale) -> Overlay:
        """`values`, opaque and outlined where z survives, and elsewhere fading with the square of z."""
        most, reached_at = self.fading
        kept = np.zeros(len(self.z), bool) if self.kept is None else self.kept
        faded = most * np.minimum(self.strength / reached_at, 1) ** 2
        return Overlay(title, values, scale, np.where(kept, np.float32(1), faded), kept)

    def effect_scale(self, effect: Array, label: str) -> Scale:
        """A scale that reaches the effect at the peak, but not a few extreme values elsewhere."""
        sizes = np.abs(effect[self.kept] if self.any_survives else effect)
        top = float(np.fmax(np.nanquantile(np.append(sizes, 0), 0.99), abs(effect[self.peak]))) or 1.0
        return Scale(SIGNED, -top, top, label)
