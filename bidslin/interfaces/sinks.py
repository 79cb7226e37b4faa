"""Preparing the output folder, and writing derivatives and reports."""

import logging
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, File, SimpleInterface, TraitedSpec, traits

from bidslin.derivatives.results import Result
from bidslin.interfaces.base import StepInputSpec, budget_of, load, load_from
from bidslin.steps.contrasts import add_statistics
from bidslin.steps.preparation import deliver, prepared


class _WriteInputSpec(StepInputSpec):
    in_file = File(exists=True, mandatory=True, desc="the out_file of the last step")


class _WriteOutputSpec(TraitedSpec):
    out_dir = traits.Str()
    records = traits.List(
        File(exists=True), desc="for each result, the JSON file that lists what was written"
    )


class WriteDerivatives(SimpleInterface):
    """Write maps, tables and sidecars under their BIDS names. What they replace goes to `logs/superseded`.

    Parameters
    ----------
    in_file
        The `out_file` of `ComputeContrasts`; or of a fit, whose contrasts are then computed here.
    out_dir
        The derivatives folder. By default this node's own.

    Returns
    -------
    out_dir, records
        The folder, and for each result the file that lists what was written. `SelectMaps` takes both.

    Examples
    --------
    >>> from bidslin.interfaces import FitRuns
    >>> fit = FitRuns(bold_file="bold.nii.gz", repetition_time=2.0, design_file="design.tsv")
    >>> estimates = fit.run(contrasts={"rising": "ramp"}).outputs.out_file
    >>> written = WriteDerivatives(in_file=estimates, out_dir="maps").run().outputs
    >>> len(list(Path(written.out_dir).rglob("*contrast-rising_stat-z_statmap.nii.gz")))
    1
    """

    input_spec = _WriteInputSpec
    output_spec = _WriteOutputSpec
    # Nipype's cache cannot know what has happened in out_dir since.
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        out_dir = Path(self.inputs.out_dir or runtime.cwd)
        budget = budget_of(self.inputs, runtime.cwd)
        records = []
        for result in load_from("a fit or ComputeContrasts", Result, self.inputs.in_file, self.inputs.tidy):
            # Straight from a fit, the contrasts are still estimates, which have no maps.
            if any(output.estimate for output in result.outputs):
                add_statistics(result, budget, out_dir)
            records.append(deliver(out_dir, result, budget.threads))
        self._results.update(out_dir=str(out_dir), records=list(map(str, records)))
        return runtime


class _PrepareInputSpec(BaseInterfaceInputSpec):
    in_file = File(exists=True, mandatory=True, desc="the settings and their plan")


class _PrepareOutputSpec(TraitedSpec):
    out_dir = traits.Str()


class PrepareFolder(SimpleInterface):
    """Save the model, set aside the results that a plan replaces, and bring back those that it asks for."""

    input_spec = _PrepareInputSpec
    output_spec = _PrepareOutputSpec
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        settings, plan = load(self.inputs.in_file, False)
        with prepared(settings, plan, logging.getLogger("nipype.interface").warning):
            self._results["out_dir"] = str(settings.out_dir)
        return runtime


class _ReportInputSpec(BaseInterfaceInputSpec):
    out_dir = traits.Str(mandatory=True)
    scope = traits.Str(mandatory=True, desc="such as sub-01 or group")


class _ReportOutputSpec(TraitedSpec):
    out_file = File(exists=True)


class BuildReport(SimpleInterface):
    """One HTML file, from the saved derivatives alone."""

    input_spec = _ReportInputSpec
    output_spec = _ReportOutputSpec

    def _run_interface(self, runtime: Any) -> Any:
        from bidslin.report.page import write_report

        self._results["out_file"] = str(write_report(Path(self.inputs.out_dir), self.inputs.scope))
        return runtime
