"""Handing the files of finished results on to a pipeline."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, File, SimpleInterface, TraitedSpec, traits

from bidslin.derivatives.records import Record

_T_MAPS = {f"{stat}_maps": stat for stat in ("effect", "variance", "t", "z", "p", "psc")}


class Folder(traits.BaseStr):
    """A folder that is made absolute as it is set, since a node runs in a folder of its own."""

    def validate(self, owner: Any, name: str, value: Any) -> str:
        text = super().validate(owner, name, str(value) if isinstance(value, Path) else value)
        return str(Path(text).absolute()) if text else ""


class MapsSpec(TraitedSpec):
    """The outputs that list a result's maps and tables as ordinary files."""

    contrasts = traits.List(traits.Str, desc="the t contrasts, in the order of their maps")
    f_contrasts = traits.List(traits.Str, desc="the F contrasts, in the order of f_maps")
    dof = traits.List(traits.Float)
    effect_maps = traits.List(File(exists=True))
    variance_maps = traits.List(File(exists=True))
    t_maps = traits.List(File(exists=True))
    z_maps = traits.List(File(exists=True))
    p_maps = traits.List(File(exists=True))
    psc_maps = traits.List(File(exists=True))
    f_maps = traits.List(File(exists=True))
    design_files = traits.List(File(exists=True))
    mask_files = traits.List(File(exists=True))
    maps = traits.Dict(traits.Str, traits.List(File(exists=True)), desc="all images, by statistic")
    tables = traits.Dict(traits.Str, traits.List(File(exists=True)), desc="all tables, by suffix")


MAP_FIELDS = list(MapsSpec().get())


def _add_contrast(found: dict[str, Any], record: Record, name: str) -> None:
    metadata, maps = record.metadata(name), record.maps(name)
    if metadata["Test"] == "F":
        found["f_contrasts"].append(name)
        found["f_maps"] += map(str, maps.get("F", ()))
        return
    found["contrasts"].append(name)
    if "DegreesOfFreedom" in metadata:
        found["dof"].append(float(metadata["DegreesOfFreedom"]))
    for field, stat in _T_MAPS.items():
        found[field] += map(str, maps.get(stat, ()))


def record_at(out_dir: Path, path: Path | str) -> Record:
    """The record that was just written to `path`."""
    return Record(out_dir, json.loads(Path(path).read_bytes()))


def list_maps(records: Iterable[Record]) -> dict[str, Any]:
    """The fields of `MapsSpec` for these records."""
    found: dict[str, Any] = {field: [] for field in MAP_FIELDS} | {"maps": {}, "tables": {}}
    for record in records:
        for name, output in record["Outputs"].items():
            if "Test" in output["Metadata"]:
                _add_contrast(found, record, name)
            for stat, paths in record.maps(name).items():
                found["maps"].setdefault(stat, []).extend(map(str, paths))
            for suffix, table in output["Tables"].items():
                found["tables"].setdefault(suffix, []).append(str(record.out_dir / table))
    found["design_files"] = found["tables"].get("design", [])
    found["mask_files"] = found["maps"].get("mask", [])
    return found


class _SelectInputSpec(BaseInterfaceInputSpec):
    out_dir = Folder(mandatory=True)
    records = traits.List(File(exists=True), mandatory=True)


class SelectMaps(SimpleInterface):
    """List what `WriteDerivatives` wrote, by statistic.

    Parameters
    ----------
    out_dir, records
        The outputs of `WriteDerivatives`.

    Returns
    -------
    contrasts, effect_maps, variance_maps, t_maps, z_maps, p_maps, psc_maps, dof
        Lists with an entry for each t contrast.
    f_contrasts, f_maps, design_files, mask_files, maps, tables
        The F contrasts, each result's design and mask, and all files by kind.

    Examples
    --------
    >>> from bidslin.interfaces import FitRuns, WriteDerivatives
    >>> fit = FitRuns(bold_file="bold.nii.gz", repetition_time=2.0, design_file="design.tsv")
    >>> estimates = fit.run(contrasts={"rising": "ramp"}).outputs.out_file
    >>> written = WriteDerivatives(in_file=estimates, out_dir="maps").run().outputs
    >>> SelectMaps(out_dir=written.out_dir, records=written.records).run().outputs.contrasts
    ['rising']
    """

    input_spec = _SelectInputSpec
    output_spec = MapsSpec
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        out_dir = Path(self.inputs.out_dir)
        self._results.update(list_maps(record_at(out_dir, path) for path in self.inputs.records))
        return runtime
