"""Hierarchical linear models of task fMRI. The public API is listed in docs/api.md."""

import os
from pathlib import Path

__version__ = "0.1.0"

# The entities of bidslin's results, for pybids' `config`. It takes the place of pybids' own configurations,
# whose patterns would also match the records and superseded results in logs/.
PYBIDS_CONFIG = Path(__file__).with_name("pybids.json")

# Nipype looks for a newer release on import and on every interface it builds.
os.environ.setdefault("NIPYPE_NO_ET", "1")
os.environ.setdefault("NO_ET", "1")
