"""The questions of Lin et al. 2021, asked of pooled voxels and again with the subject as the unit."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from bidslin.stats.blocks import Array
from bidslin.stats.inference.corrections import holm

BySubject = Mapping[str, Array]
Row = dict[str, Any]
MATCH_CHECK = "SNR differs between the matched halves"


@dataclass(frozen=True)
class PairValues:
    """Each subject's voxel values, for one kind of response and one pair of durations.

    `chance` holds each subject's one chance level of Dice, and `snr` is that of all trials of the kind.
    """

    kind: str
    durations: str
    dice: BySubject
    above_chance: BySubject
    chance: BySubject
    index: BySubject
    ratio: BySubject
    snr: BySubject

    @property
    def name(self) -> str:
        return f"{self.kind} {self.durations}"


def pooled(values: BySubject) -> Array:
    """Join all subjects' voxels into one array."""
    return np.concatenate([*values.values(), []])


def is_high(snr: Array) -> Array:
    """Which voxels are in the high half of SNR. As in the paper, the median voxel is."""
    return snr >= np.median(snr)


@dataclass(frozen=True)
class Half:
    """The `values` of the voxels in the `high` or the low half of `snr`."""

    values: BySubject
    snr: BySubject
    high: bool

    def pooled(self) -> Array:
        """Split at the median of all subjects' voxels."""
        return pooled(self.values)[is_high(pooled(self.snr)) == self.high]

    def of(self, subject: str) -> Array:
        """Split at the subject's own median."""
        return self.values[subject][is_high(self.snr[subject]) == self.high]


def kind_snr(pairs: Sequence[PairValues]) -> dict[str, dict[str, Array]]:
    """Each subject's SNR, by kind."""
    snr: dict[str, dict[str, Array]] = {}
    for pair in pairs:
        snr.setdefault(pair.kind, {}).update(pair.snr)
    return snr


def matched_kinds(pairs: Sequence[PairValues]) -> list[tuple[str, str]]:
    """Every two kinds, with that of the higher median SNR first."""
    medians = {kind: float(np.median(pooled(snr))) for kind, snr in kind_snr(pairs).items()}
    return list(itertools.combinations(sorted(medians, key=lambda kind: -medians[kind]), 2))


def _row(question: str, comparison: str, unit: str, test: str, n: int, estimate: float, outcome: Any) -> Row:
    """A row of the table of tests. `outcome` is scipy's result, or None if no test was possible."""
    return {
        "question": question,
        "comparison": comparison,
        "unit": unit,
        "test": test,
        "n": n,
        "estimate": estimate,
        "statistic": np.nan if outcome is None else float(outcome.statistic),
        "p": np.nan if outcome is None else float(outcome.pvalue),
    }


def _signed_ranks(
    question: str, comparison: str, unit: str, values: Array, null: float = 0.0, side: str = "two-sided"
) -> Row:
    outcome = None
    if np.count_nonzero(values - null) > 1:
        outcome = stats.wilcoxon(values - null, alternative=side)
    median = float(np.median(values))
    return _row(question, comparison, unit, "Wilcoxon signed ranks", len(values), median, outcome)


def _difference(question: str, comparison: str, first: BySubject, second: BySubject) -> Iterator[Row]:
    """Test a paired difference over voxels, then over the subjects' medians."""
    differences = {subject: first[subject] - second[subject] for subject in first if subject in second}
    if differences:
        yield _signed_ranks(question, comparison, "voxel", pooled(differences))
        medians = np.array([np.median(voxels) for voxels in differences.values()])
        yield _signed_ranks(question, comparison, "subject", medians)


def _share(question: str, comparison: str, hits: BySubject, null: float, side: str) -> Iterator[Row]:
    """Test the share of hits against `null` over voxels, then over the subjects' shares."""
    all_hits = pooled(hits)
    outcome = stats.binomtest(int(all_hits.sum()), len(all_hits), null, alternative=side)
    yield _row(question, comparison, "voxel", "binomial", len(all_hits), float(all_hits.mean()), outcome)
    shares = np.array([voxels.mean() for voxels in hits.values()])
    yield _signed_ranks(question, comparison, "subject", shares, null, side)


def _index_distribution(pair: PairValues) -> Iterator[Row]:
    """Test whether the contrast index is centred on 0, and whether it differs across the median SNR."""
    index = pooled(pair.index)
    question = "index differs from 0"
    outcome = None
    if len(index) > 1 and index.std():
        outcome = stats.kstest(index / index.std(ddof=1), "norm")
    test = "Kolmogorov-Smirnov against a zero-mean normal"
    yield _row(question, pair.name, "voxel", test, len(index), float(np.median(index)), outcome)
    medians = np.array([np.median(voxels) for voxels in pair.index.values()])
    yield _signed_ranks(question, pair.name, "subject", medians)
    high, low = Half(pair.index, pair.snr, high=True), Half(pair.index, pair.snr, high=False)
    yield from _between_halves("index differs between high and low SNR", pair.name, high, low)


def _between_halves(question: str, comparison: str, first: Half, second: Half) -> Iterator[Row]:
    """Compare two halves over voxels, then over the differences of each subject's medians."""
    one, other = first.pooled(), second.pooled()
    if len(one) and len(other):
        gap = float(np.median(one) - np.median(other))
        test, count = "Kolmogorov-Smirnov, two samples", len(one) + len(other)
        yield _row(question, comparison, "voxel", test, count, gap, stats.ks_2samp(one, other))
    gaps = []
    for subject in first.values:
        if subject in second.values and len(first.of(subject)) and len(second.of(subject)):
            gaps.append(np.median(first.of(subject)) - np.median(second.of(subject)))
    if gaps:
        yield _signed_ranks(question, comparison, "subject", np.array(gaps))


def _snr_of_kinds(pairs: Sequence[PairValues]) -> Iterator[Row]:
    """Test whether kinds differ in SNR, and whether their contrast indices differ where SNR is alike."""
    snr = kind_snr(pairs)
    for first, second in itertools.combinations(snr, 2):
        yield from _difference(
            "SNR differs between kinds", f"{first} minus {second}", snr[first], snr[second]
        )
    for stronger, weaker in matched_kinds(pairs):
        halves = f"low-SNR {stronger} minus high-SNR {weaker}"
        low, high = Half(snr[stronger], snr[stronger], high=False), Half(snr[weaker], snr[weaker], high=True)
        yield from _between_halves(MATCH_CHECK, halves, low, high)
        for one, other in itertools.permutations(pairs, 2):
            if (one.kind, other.kind) == (stronger, weaker) and one.durations == other.durations:
                question = "index differs between kinds at matched SNR"
                low, high = Half(one.index, one.snr, high=False), Half(other.index, other.snr, high=True)
                yield from _between_halves(question, f"{halves}, {one.durations}", low, high)


def linearity_tests(pairs: Sequence[PairValues], chance: float) -> list[Row]:
    """Test Dice, the contrast index and SNR as Lin et al. 2021 did, with a table row for each test.

    `chance` is the share of voxels that pass Dice's chance level by luck.
    p-values are corrected by Holm's method over all tests of one unit.
    """
    rows: list[Row] = []
    for first, second in itertools.combinations(pairs, 2):
        if first.kind == second.kind:
            question = "Dice differs between pairs"
        elif first.durations == second.durations:
            question = "Dice differs between kinds"
        else:
            continue
        rows += _difference(question, f"{first.name} minus {second.name}", first.dice, second.dice)
    rows += _snr_of_kinds(pairs)
    for pair in pairs:
        rows += _share("share of Dice above chance", pair.name, pair.above_chance, chance, "greater")
        positive = {subject: index > 0 for subject, index in pair.index.items()}
        rows += _share("share of index above 0", pair.name, positive, 0.5, "two-sided")
        rows += _index_distribution(pair)
    for unit in ("voxel", "subject"):
        family = [row for row in rows if row["unit"] == unit and np.isfinite(row["p"])]
        # A correction would only make unlike halves look matched.
        family = [row for row in family if row["question"] != MATCH_CHECK]
        for row, corrected in zip(family, holm(np.array([row["p"] for row in family]))):
            row["p_corrected"] = float(corrected)
    return rows
