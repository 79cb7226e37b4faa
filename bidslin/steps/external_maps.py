"""Maps that a pipeline brings itself, as Results; and a Result's maps as ordinary files."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bidslin.dataset.entities import label, same
from bidslin.dataset.maps import pairing
from bidslin.dataset.maps.statmaps import describe_maps
from bidslin.derivatives.atomic import write_file
from bidslin.derivatives.results import Output, Result
from bidslin.derivatives.writer import write_result
from bidslin.errors import InputError, listing
from bidslin.images.geometry import Geometry, Map
from bidslin.images.reader import read_map, read_mask, single_map_header
from bidslin.notes import Notes
from bidslin.planning.nipype_inputs.designs import ExternalContrast, external_contrast
from bidslin.stats.blocks import Array
from bidslin.stats.estimate import Estimate
from bidslin.steps.contrasts import contrast_output
from bidslin.tasks.fingerprints import digest

_FACTS = {"Estimator": {"Method": "given"}, "EffectUnits": "arbitrary"}
# The p of this z is the least that double precision holds.
_LARGEST_Z = 37.5


def _read(path: Path, geometry: Geometry, stat: str) -> Array:
    """Values that are not finite, as other packages have outside the brain, become 0."""
    return np.nan_to_num(read_map((path,), geometry, stat), nan=0, posinf=0, neginf=0)


def _read_z(task: ExternalContrast, notes: Notes) -> Array:
    """A z map in which infinity, where another package's p fell to 0, is a large finite value."""
    z = read_map((task.maps["z"],), task.geometry, "z")
    largest = float(np.abs(z[np.isfinite(z)]).max(initial=_LARGEST_Z))
    # Minus infinity is also the z of p = 1, which fills some maps outside the brain.
    lowest = -largest if task.mask else 0.0
    if count := np.isposinf(z).sum():
        notes.warn(f"{count} z value(s) of infinity were taken as {largest:g}")
    if count := np.isneginf(z).sum():
        outcome = f"were taken as {lowest:g}" if task.mask else "were left out; give mask_file to test them"
        notes.warn(f"{count} z value(s) of minus infinity {outcome}")
    return np.nan_to_num(z, nan=0, posinf=largest, neginf=lowest)


def external_estimate(effect: Path, variance: Path, dof: float | None) -> ExternalContrast:
    """A task for an effect and its variance, with the degrees of freedom that are stored beside them."""
    sidecar_dof = describe_maps({}, {"effect": (effect,)}).dof
    maps = {"effect": effect, "variance": variance}
    dof_map = pairing.dof_map_beside(effect)
    if dof_map and pairing.repeats_dof(dof, sidecar_dof):
        maps["dof"] = dof_map
    elif dof is None and sidecar_dof is None:
        raise InputError(f"{effect}: has no sidecar with DegreesOfFreedom above 0. Give `dof`.")
    return external_contrast(maps, dof=dof or sidecar_dof)


def load_external(task: ExternalContrast) -> Result:
    """A z map as it is, or an effect and its variance as an estimate, wherever they are not 0."""
    deciding = task.maps.get("z") or task.maps["variance"]
    notes = Notes(str(deciding))
    if "z" in task.maps:
        values = {"z": _read_z(task, notes)}
        inside = values["z"] != 0
    else:
        values = {stat: _read(path, task.geometry, stat) for stat, path in task.maps.items()}
        inside = values["variance"] > 0
    if task.mask:
        inside &= read_mask((task.mask,), task.geometry)
    if not inside.any():
        raise InputError(f"{deciding}: has no value other than 0 in the mask. Check it.")
    output = contrast_output(task, task.contrasts[0], None)
    if "z" in values:
        output.maps["z"] = Map(values["z"][inside], intent="z score")
    else:
        dof = values["dof"][inside] if "dof" in values else task.dof
        assert dof is not None
        output.estimate = Estimate(dof, values["effect"][inside], values["variance"][inside])
    sources = [str(path) for path in task.maps.values()]
    return Result(task, task.geometry.within(inside), [output], dict(_FACTS), sources, notes.all())


def _replaced_outputs(result: Result, effects: list[Path]) -> list[Output]:
    """The t contrast that each map replaces: the one that its name gives, or else the next that is left."""
    outputs = {
        label(output.contrast): output
        for output in result.outputs
        if output.metadata.get("Test") in ("t", "pass")
    }
    if len(effects) != len(outputs):
        raise InputError(
            f"effect_maps has {len(effects)} files for the {len(outputs)} t contrasts of in_file."
        )
    names = [pairing.named(effect).get("contrast", "") for effect in effects]
    for effect, name in zip(effects, names):
        if name and (name not in outputs or names.count(name) > 1):
            raise InputError(
                f"{effect}: is of contrast-{name}, but in_file needs one map each of {listing(outputs)}. "
                "Give those, or rename the file."
            )
        for key in ("sub", "ses", "task", "run"):
            named, fitted = pairing.named(effect).get(key), result.task.entities.get(key)
            if named and fitted and not same(key, named, fitted):
                raise InputError(
                    f"{effect}: is of {key}-{named}, but in_file of {key}-{fitted}. Give that fit's maps."
                )
    unnamed = (output for name, output in outputs.items() if name not in names)
    return [outputs[name] if name else next(unnamed) for name in names]


def _dof_of(output: Output, geometry: Geometry) -> float | Array:
    """A contrast's degrees of freedom, whether it is still an estimate, copied, or made into maps."""
    if output.estimate:
        return output.estimate.dof
    if "dof" in output.copies:
        return read_map(output.copies["dof"], geometry, "dof")[geometry.mask]
    if isinstance(dof_map := output.maps.get("dof"), Map):
        return np.asarray(dof_map.values)
    return float(output.metadata["DegreesOfFreedom"])


def replace_estimates(result: Result, effects: list[Path], variances: list[Path], dof: list[float]) -> None:
    """Put these maps in place of the result's t contrasts'. Percent change no longer follows."""
    geometry = result.geometry
    assert geometry is not None
    for number, output in enumerate(_replaced_outputs(result, effects)):
        its_dof = _dof_of(output, geometry)
        if dof and not pairing.repeats_dof(dof[number], float(np.max(its_dof))):
            its_dof = dof[number]
        effect = _read(effects[number], geometry, "effect")[geometry.mask]
        variance = _read(variances[number], geometry, "variance")[geometry.mask]
        output.estimate, output.copies, output.maps = Estimate(its_dof, effect, variance), {}, {}
        output.fingerprint = digest(output.fingerprint, effects[number], variances[number], dof)
    fingerprints = [output.fingerprint for output in result.outputs]
    result.task = replace(result.task, fingerprint=digest(result.task.fingerprint, fingerprints))


def write_estimates(folder: Path, result: Result) -> Path:
    """Write a fit's mask, design, and maps of effect, variance and varying dof. Gives their record's path."""
    assert result.geometry is not None
    whole = Output(tables={"design": result.outputs[0].tables["design"]})
    whole.images["mask"] = Map(np.ones(result.geometry.n_features, bool))
    outputs = [whole]
    for output in result.outputs:
        estimate = output.estimate
        if output.copies:
            outputs.append(output)
        elif estimate and estimate.effect is not None and estimate.variance is not None:
            metadata = output.metadata | {"DegreesOfFreedom": float(np.max(estimate.dof))}
            maps: dict[str, Array | Map] = {"effect": estimate.effect, "variance": estimate.variance}
            if np.ndim(estimate.dof):
                maps["dof"] = np.asarray(estimate.dof, np.float32)
            outputs.append(Output(output.contrast, metadata, maps))
    return write_result(folder, replace(result, outputs=outputs, written={}))


def write_unit_variance(effect: Path, stem: Path) -> str:
    """A variance of 1 wherever `effect` has a value, for maps that come without one. Gives its path."""
    geometry = single_map_header((effect,)).geometry
    image_file = geometry.encode(Map(1.0 * (_read(effect, geometry, "effect") != 0)))[0]
    path = stem.with_name(stem.name + image_file.extension)
    write_file(path, image_file.write)
    return str(path)
