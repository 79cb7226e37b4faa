"""Family-wise corrected p-values for one contrast of a group, by permutation."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bidslin.corrections import DEFAULT_CORRECTION, PermutationTest, Score, correction_named
from bidslin.derivatives.records import Record
from bidslin.derivatives.results import Output
from bidslin.design.matrix import Contrast
from bidslin.errors import InputError
from bidslin.images.geometry import Geometry, Map
from bidslin.images.series import Budget
from bidslin.notes import Notes
from bidslin.stats.blocks import Array
from bidslin.stats.inference.arrangements import Arrangements
from bidslin.stats.inference.corrections import critical_value, share_at_least, toward_tail
from bidslin.stats.inference.permutation import PermutedStatistic, PlainStatistic, null_maxima, split_design
from bidslin.stats.inference.repeated_flips import RepeatedStatistic
from bidslin.stats.inference.weighted_flips import WeightedStatistic
from bidslin.stats.tails import f_to_z, t_to_z
from bidslin.steps.higher_level.inputs import locate, read_inputs, stack
from bidslin.steps.inference.cluster_tables import Tested
from bidslin.tasks.higher_level import GroupFit
from bidslin.tasks.inference import Inference

# A subject's share in a contrast, which is a little under one over the size of its group.
_MOST_LEVERAGE = 0.15
_WEIGHTING = {"mixed": "mixed-effects weighted", "fixed": "inverse-variance weighted", "ols": "unweighted"}


def _in_every_input(fit: GroupFit, tested: Geometry, record: Record, notes: Notes) -> Geometry:
    """The tested features that no input lacks: only those can be permuted."""
    if "count" not in record.maps():
        return tested
    complete = record.read("count", tested)[tested.mask] == len(fit.inputs)
    if not complete.any():
        raise InputError(
            f"{notes.where}: no {tested.element} is in every input, so none can be permuted. "
            f"Use --correction {DEFAULT_CORRECTION}."
        )
    if not complete.all():
        notes.warn(
            f"{(~complete).sum()} {tested.element}(s) that some inputs lack are left out of the "
            "permutation test"
        )
    return tested.keep(complete)


def _is_within_blocks(fit: GroupFit, contrast: Contrast, blocks: Sequence[str]) -> bool:
    """Whether a contrast compares single inputs mostly within blocks, so that they can trade places there."""
    subjects = {effect.entities.get("sub") for effect in fit.inputs}
    if fit.units or fit.inputs[0].joint or len(subjects) < len(fit.inputs):
        return False
    tested, _ = split_design(fit.design.matrix, contrast.weights(fit.design))
    between = 0.0
    for block in np.unique(blocks):
        rows = tested[np.array(blocks) == block]
        between += len(rows) * (rows.mean(axis=0) ** 2).sum()
    return bool(between <= tested.shape[1] / 2)


def _flipped_units(task: Inference, fit: GroupFit) -> tuple[Array, bool]:
    """A label for each input, by which signs are flipped, and whether these are the user's blocks."""
    blocks = np.array(task.blocks)
    if task.blocks:
        indicators = (blocks == block for block in set(task.blocks))
        # Where the design gives each block its own mean, nothing is left that its subjects share.
        if not all(fit.design.basis.spans(indicator.astype(float)) for indicator in indicators):
            return blocks, True
    return np.array(fit.units or [effect.entities.get("sub", "") for effect in fit.inputs]), False


def _is_plain(fit: GroupFit) -> bool:
    """Whether the fit's own test is the textbook t or F, with one variance."""
    return fit.method == "ols" and not fit.sandwich and not fit.variance_groups


def _statistic(
    task: Inference, fit: GroupFit, contrast: Contrast, geometry: Geometry, out_dir: Path, budget: Budget
) -> tuple[PermutedStatistic, str]:
    """What is permuted, and its description."""
    maps = [locate(effect, out_dir) for effect in fit.inputs]
    units, are_blocks = _flipped_units(task, fit)
    test = (fit.design.matrix, contrast.weights(fit.design), units, task.permutations or 0, task.seed or 0)
    blocks = np.array(task.blocks) if task.blocks and _is_within_blocks(fit, contrast, task.blocks) else None
    is_repeated = are_blocks or fit.units or fit.inputs[0].joint
    if blocks is not None or (_is_plain(fit) and not is_repeated):
        effects = stack(maps, ["effect"], geometry, budget)["effect"]
        return PlainStatistic(
            effects, *test, blocks
        ), f"ordinary least-squares {contrast.test} of the effects"
    inputs = read_inputs(maps, geometry, budget, with_percent=False, n_components=fit.n_components)
    options: dict[str, Any] = {
        "space": geometry.space,
        "fwhm": fit.variance_smoothing,
        "threads": budget.threads,
    }
    if is_repeated:
        repeated = RepeatedStatistic(inputs, *test, method=fit.method, **options)
        if are_blocks or fit.repeated_in not in ("", "subject"):
            repeated.arrangements = replace(repeated.arrangements, scheme="sign flips of whole blocks")
        return repeated, f"weighted {contrast.test} (studentised by its CR2 sandwich variance)"
    options |= {"sandwich": fit.sandwich, "variance_groups": fit.variance_groups}
    weighted = WeightedStatistic(inputs, *test, method=fit.method, **options)
    studentiser = "HC2 sandwich variance" if weighted.uses_sandwich else "weighted residuals"
    if weighted.uses_groups:
        studentiser += " within each group"
    if weighted.is_moderated:
        studentiser += f", moderated by those of its neighbours at {fit.variance_smoothing:g} mm FWHM"
    return weighted, f"{_WEIGHTING[fit.method]} {contrast.test} (studentised by its {studentiser})"


def _scores(
    task: Inference, statistic: PermutedStatistic, geometry: Geometry, output: Output
) -> dict[str, Score]:
    """The ways to score a map: by its "height", and by the "correction"'s own score if it has one."""
    correction = correction_named(task.correction)
    if correction.score is None:
        return {"height": np.abs}
    test = PermutationTest(
        statistic=statistic,
        tail=task.tail,
        cluster_threshold=task.cluster_threshold,
        n_features=geometry.n_features,
        is_volume=geometry.kind == "volume",
        pairs=geometry.edges()[0] if correction.needs_neighbours else np.zeros((2, 0), np.intp),
    )
    score, metadata = correction.score(test)
    output.metadata |= metadata
    return {"height": np.abs, "correction": score}


def _restricted(score: Score, searched: Array | slice, tail: str) -> Score:
    """The same score, of the `searched` features alone and of the values in this tail."""

    def restricted(values: Array) -> Array:
        values = values[searched]
        if tail != "both":
            values = np.maximum(toward_tail(values, tail), 0)
        return score(values)

    return restricted


def _threshold_metadata(fit: GroupFit, statistic: PermutedStatistic, critical: float) -> dict[str, float]:
    """What a voxel's permuted statistic must exceed, and its z where the z map is of that same statistic."""
    metadata = {"ThresholdStatistic": critical}
    if isinstance(statistic, PlainStatistic) and _is_plain(fit):
        dof = statistic.dof
        z = f_to_z(critical, statistic.n_rows, dof) if statistic.is_f else t_to_z(critical, dof)
        metadata["ThresholdZ"] = float(z)
    return metadata


def _warn_of_few_subjects(
    fit: GroupFit, contrast: Contrast, arrangements: Arrangements, two_sided: bool, alpha: float, notes: Notes
) -> None:
    tested, nuisance = split_design(fit.design.matrix, contrast.weights(fit.design))
    leverage = (tested**2).sum(axis=1)
    involved = {effect.entities.get("sub") for effect, share in zip(fit.inputs, leverage) if share > 1e-9}
    n_tails = 2 if two_sided else 1
    if arrangements.smallest_p(two_sided) > alpha:
        notes.warn(f"with only {len(arrangements.signs)} arrangements no p can reach {alpha:g}")
    elif arrangements.are_flips and n_tails * 0.5 ** len(involved) > alpha:
        notes.warn(
            f"contrast '{contrast.name}' rests on {len(involved)} subjects, so no p can reach {alpha:g}"
        )
    elif (
        nuisance.size
        and not fit.repeated_in
        and len(np.unique(leverage.round(6))) < len(leverage) / 2
        and leverage.max() > _MOST_LEVERAGE
    ):
        notes.warn(
            f"contrast '{contrast.name}' rests on a group of fewer than six subjects; if that group varies "
            "more than the others, the corrected p-values are too small"
        )


def permute(
    task: Inference, tested: Tested, budget: Budget, output: Output, notes: Notes
) -> tuple[Array, Array]:
    """Corrected p-values and the permuted statistic, at the tested features.

    Where an input is missing they are 1 and 0. `output` gets the test's description.
    """
    fit, contrast, record = task.fit, tested.contrast, tested.record
    assert isinstance(fit, GroupFit)
    geometry = _in_every_input(fit, tested.geometry, record, notes)
    measured = geometry
    searched: Array | slice = slice(None)
    if task.search_mask and fit.method == "mixed" and fit.variance_smoothing:
        # The variance is smoothed across the search mask's border, as it was in the fit.
        measured = _in_every_input(fit, tested.estimated, record, Notes())
        searched = geometry.mask[measured.mask]
    statistic, description = _statistic(task, fit, contrast, measured, record.out_dir, budget)
    if isinstance(statistic, PlainStatistic) and fit.variance_groups:
        notes.warn(
            "swapping subjects within blocks assumes that all groups have one variance. If they differ in "
            "spread, give the blocks a term in the formula and drop --exchangeability"
        )
    arrangements = statistic.arrangements
    tail = "both" if statistic.is_f else task.tail
    scores = {}
    for name, score in _scores(task, statistic, geometry, output).items():
        scores[name] = _restricted(score, searched, tail)
    observed, nulls = null_maxima(statistic, scores, budget.threads)
    p_by_score = {name: share_at_least(nulls[name], score(observed)) for name, score in scores.items()}

    def spread(values: Array, outside: float) -> Array:
        return geometry.spread(values, outside)[tested.geometry.mask]

    p = spread(p_by_score["height"], 1)
    if "correction" in scores:
        output.maps["pVoxelFWE"] = Map(p, 1.0, "p value")
        p = spread(p_by_score["correction"], 1)
    elif arrangements.smallest_p(tail == "both") <= task.alpha:
        output.metadata |= _threshold_metadata(fit, statistic, critical_value(nulls["height"], task.alpha))
    output.metadata |= {
        "PermutedStatistic": description,
        "Scheme": arrangements.scheme,
        "Arrangements": len(arrangements.signs),
        "Exhaustive": arrangements.exhaustive,
        "Seed": task.seed,
    }
    if task.blocks:
        output.metadata["ExchangeabilityBlocks"] = task.block_name
    _warn_of_few_subjects(fit, contrast, arrangements, tail == "both", task.alpha, notes)
    return p, spread(observed[searched], 0)
