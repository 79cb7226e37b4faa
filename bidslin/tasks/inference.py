"""The task of correcting a fit's maps."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from bidslin.images.regions import Atlas
from bidslin.images.search_mask import SearchMask
from bidslin.tasks.first_level import RunFit
from bidslin.tasks.higher_level import GroupFit
from bidslin.tasks.task import Detail, Reading, Task


@dataclass(frozen=True, kw_only=True)
class Inference(Task):
    """The correction of one fit's maps for multiple comparisons.

    It covers all contrasts, or `only` some. `blocks` labels each input's exchangeability block.
    `tail` is the sign that t tests look for, and a `search_mask` restricts where they look.
    `statistic_revision` counts changes to the permuted statistic, which leave other corrections current.
    """

    revision: ClassVar[int] = 2
    kind: ClassVar[str] = "inference"
    fit: RunFit | GroupFit = field(compare=False)
    fit_fingerprint: str
    correction: str
    alpha: float
    cluster_threshold: float | None = None
    permutations: int | None = None
    seed: int | None = None
    atlas: Atlas | None = None
    uses_default_atlas: bool = False
    tail: str = "both"
    min_cluster_size: int | None = None
    search_mask: SearchMask | None = None
    only: tuple[str, ...] = ()
    blocks: tuple[str, ...] = ()
    block_name: str = field(default="", compare=False)
    statistic_revision: int = 0

    @property
    def workflow(self) -> str:
        return "inference"

    @property
    def contrast_names(self) -> Sequence[str]:
        """The contrasts that it corrects."""
        return self.only or [contrast.name for contrast in self.fit.contrasts if contrast.test != "pass"]

    @property
    def measures_influence(self) -> bool:
        """Whether its cluster tables name the most influential subject. A robust fit has weights."""
        fit = self.fit
        if not isinstance(fit, GroupFit) or fit.subject is not None or fit.robust:
            return False
        return len(fit.inputs) > 2 and not fit.inputs[0].joint

    @property
    def is_slow_when_small(self) -> bool:
        return bool(self.permutations) or super().is_slow_when_small

    def readings(self) -> Iterator[Reading]:
        for name in self.contrast_names:
            yield self.fit.key, name, Detail.TESTS
        if isinstance(self.fit, GroupFit) and (
            self.permutations or self.search_mask or self.measures_influence
        ):
            yield from self.fit.input_readings(Detail.EFFECTS)

    def sidecar_names(self) -> Mapping[str, Mapping[str, str]]:
        search = self.search_mask.describe() if self.search_mask else ""
        names = {"SearchMask": search, "ExchangeabilityBlocks": self.block_name}
        # Its sidecars repeat those of the fit.
        of_fit = self.fit.sidecar_names()
        return {contrast: {**of_fit.get(contrast, {}), **names} for contrast in self.contrast_names}

    def summary(self) -> list[str]:
        parts = [f"{self.correction} at {self.alpha:g}"]
        if self.tail != "both":
            parts.append(f"{self.tail} tail only")
        if self.min_cluster_size:
            parts.append(f"clusters of at least {self.min_cluster_size}")
        if self.search_mask:
            parts.append(f"within {self.search_mask.describe()}")
        if self.blocks:
            parts.append(f"in blocks of {self.block_name}")
        return [f"inference: {', '.join(parts)}"]

    @property
    def needs(self) -> Mapping[str, Mapping[str, str]]:
        return {self.fit.key: {"": self.fit_fingerprint}}

    @property
    def data_bytes(self) -> float:
        if not self.permutations:
            return 0.0
        assert isinstance(self.fit, GroupFit)
        return 8.0 * self.fit.n_features * len(self.fit.inputs) * self.fit.n_components

    @property
    def working_bytes(self) -> float:
        per_feature = 1400.0 if self.permutations else 300.0
        return 24.0 * self.fit.geometry.size + self.fit.n_features * per_feature
