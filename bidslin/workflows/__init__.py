"""Nipype graphs of the levels and the analyses. The names in `__all__` are public (docs/api.md)."""

from bidslin.realign.workflow import init_realign_wf
from bidslin.workflows.analyses import analysis_factories, init_analysis_wf, init_inference_wf
from bidslin.workflows.base import init_bidslin_wf
from bidslin.workflows.levels import init_first_level_wf, init_second_level_wf, init_third_level_wf

__all__ = [
    "init_analysis_wf",
    "init_bidslin_wf",
    "init_first_level_wf",
    "init_inference_wf",
    "init_realign_wf",
    "init_second_level_wf",
    "init_third_level_wf",
]
for _name, _factory in analysis_factories().items():
    globals()[_name] = _factory
    __all__.append(_name)
