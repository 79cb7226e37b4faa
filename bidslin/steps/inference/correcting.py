"""What survives correction: thresholded maps, corrected p maps and cluster tables."""

from pathlib import Path

import numpy as np
from scipy import special

from bidslin.corrections import correction_named
from bidslin.derivatives.records import Record, finished_record
from bidslin.derivatives.results import Output, Result
from bidslin.design.matrix import Contrast
from bidslin.errors import InputError
from bidslin.images.geometry import Geometry, Map
from bidslin.images.series import Budget
from bidslin.notes import Notes
from bidslin.stats.blocks import Array, in_threads
from bidslin.stats.inference.clusters import label_clusters, without_small_clusters
from bidslin.stats.inference.corrections import uncorrected_p
from bidslin.steps.first_level.loading import notes_for
from bidslin.steps.inference.cluster_tables import Tested, atlas_metadata, peak_tables, signal_elements
from bidslin.steps.inference.influence import influence_columns
from bidslin.steps.inference.permutation import permute
from bidslin.steps.inference.search_means import input_means, run_means
from bidslin.tasks.higher_level import GroupFit
from bidslin.tasks.inference import Inference


def _tested(task: Inference, record: Record, searched: Geometry, contrast: Contrast, notes: Notes) -> Tested:
    """Find where a contrast was estimated, and which of those features are searched."""
    # Each of these is 0 where nothing was tested. Another package's z map may come alone.
    stat = next(stat for stat in ("F", "variance", "z") if stat in record.maps(contrast.name))
    maps: dict[str, Array] = {stat: record.read(stat, searched, contrast.name)}
    estimated = searched.within(maps[stat] != 0)
    if not task.search_mask:
        return Tested(record, contrast, estimated, estimated, maps)
    geometry = searched.within(estimated.mask & searched.mask)
    if not geometry.n_features:
        raise InputError(
            f"{notes.where}: contrast '{contrast.name}' has no {geometry.element} within "
            f"{task.search_mask.describe()}. Check that --search-mask lies in the data's brain."
        )
    return Tested(record, contrast, estimated, geometry, maps)


def _new_output(task: Inference, tested: Tested) -> Output:
    """A contrast's output, with the metadata that are known before it is corrected."""
    name = tested.contrast.name
    is_f = tested.contrast.test == "F"
    metadata = {
        **tested.record.metadata(name),
        "Correction": task.correction,
        "Alpha": task.alpha,
        "TwoSided": not is_f and task.tail == "both",
        # An F test responds to effects of either sign.
        "Tail": "both" if is_f else task.tail,
        "NumberOfTests": tested.geometry.n_features,
        "ThresholdZ": None,
        **atlas_metadata(task),
    }
    if task.min_cluster_size:
        metadata["MinClusterSize"] = task.min_cluster_size
    if task.search_mask:
        metadata["SearchMask"] = task.search_mask.describe()
    return Output(name, metadata, sheet="corrected")


def _pairs_among(geometry: Geometry, kept: Array) -> Array:
    """The pairs of neighbouring features (2, pairs) of which both are `kept`."""
    if not kept.any():
        return np.zeros((2, 0), np.intp)
    return np.flatnonzero(kept).take(geometry.keep(kept).edges()[0])


def _infer(
    task: Inference, record: Record, searched: Geometry, contrast: Contrast, budget: Budget, notes: Notes
) -> tuple[Output, Array, list[Array]]:
    """Correct one contrast.

    Gives its output, the mask (elements,) of where it was tested, and the clusters to measure influence in.
    """
    is_f = contrast.test == "F"
    tested = _tested(task, record, searched, contrast, notes)
    geometry = tested.geometry
    z = tested.read("z")[geometry.mask]
    output = _new_output(task, tested)
    level = task.alpha * (1 + 1e-9)  # rounding must not lose a p that equals alpha
    correction = correction_named(task.correction)
    if correction.adjust is None:
        p, signs = permute(task, tested, budget, output, notes)
    else:
        tail = "positive" if is_f else task.tail
        p = correction.adjust(uncorrected_p(z, tail))
        signs = z
        if correction.critical_p:
            critical_p = correction.critical_p(task.alpha, len(z), int((p <= level).sum()))
            n_tails = 2 if tail == "both" else 1
            output.metadata["ThresholdZ"] = float(-special.ndtri(critical_p / n_tails))
    kept = p <= level
    pairs = _pairs_among(geometry, kept)
    labels = label_clusters(np.ones(len(z)) if is_f else signs, kept, pairs)
    if task.min_cluster_size:
        labels = without_small_clusters(labels, task.min_cluster_size)
        kept = labels > 0
    output.metadata |= {
        "Surviving": int(kept.sum()),
        "SmallestSurvivingZ": float(np.abs(z[kept]).min()) if kept.any() else None,
    }
    output.maps["zThresholded"] = Map(np.where(kept, z, 0), 0.0, "z score")
    output.maps["pCorrected"] = Map(np.maximum(p, np.finfo(np.float32).tiny), 1.0, "p value")
    output.tables |= peak_tables(task, tested, z, p, labels, pairs)
    if task.search_mask and not isinstance(task.fit, GroupFit):
        output.tables |= run_means(task.fit, record, contrast, geometry)
    return output, geometry.mask, signal_elements(tested, z, labels) if task.measures_influence else []


def infer(task: Inference, budget: Budget, out_dir: Path) -> Result:
    """Correct a finished fit's contrasts for multiple comparisons, and tabulate their clusters."""
    record = finished_record(out_dir, task.fit.key, {"": task.fit_fingerprint})
    geometry = task.fit.result_geometry
    searched = geometry.within(task.search_mask.on(geometry)) if task.search_mask else geometry
    notes = notes_for(task)
    contrasts = [contrast for contrast in task.fit.contrasts if contrast.test != "pass"]
    if task.only:
        contrasts = [contrast for contrast in contrasts if contrast.name in task.only]
    # Permutations share out the threads themselves.
    threads = 1 if task.permutations else budget.threads
    corrected = in_threads(
        lambda contrast: _infer(task, record, searched, contrast, budget, notes), contrasts, threads
    )
    outputs, masks, clusters = map(list, zip(*corrected))
    # Contrasts may differ in where they can be estimated; the Result has one geometry for all.
    anywhere = np.logical_or.reduce(masks)
    for output, valid in zip(outputs, masks):
        for stat, image in output.maps.items():
            assert isinstance(image, Map) and isinstance(image.values, np.ndarray)
            values = np.full(np.count_nonzero(anywhere), image.outside, np.float32)
            values[valid[anywhere]] = image.values
            output.maps[stat] = Map(values, image.outside, image.intent)
    facts = {key: record["Facts"][key] for key in ("Estimator", "EffectUnits")}
    sources = []
    for contrast in contrasts:
        sources += [f"bids::{path.relative_to(out_dir)}" for path in record.maps(contrast.name)["z"]]
    if task.measures_influence:
        assert isinstance(task.fit, GroupFit)
        influences = influence_columns(task.fit, record, contrasts, clusters, budget.threads)
        for output, columns in zip(outputs, influences):
            output.tables["clusters"] = {**output.tables["clusters"], **columns}
    if task.search_mask and isinstance(task.fit, GroupFit):
        means = input_means(task.fit, record, geometry.within(anywhere), budget.threads)
        for output in outputs:
            output.tables["means"] = means
    return Result(task, geometry.within(anywhere), outputs, facts, sources, notes.all())
