"""Every public function, interface and factory documents itself, with an example that runs."""

import doctest
import inspect
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from support import SHAPE, Dataset, events, write_image, write_table

from bidslin.errors import InputError

MODULES = [import_module(f"bidslin.{name}") for name in ("workflows", "interfaces", "stats")]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
PUBLIC["InputError"] = InputError


@pytest.fixture
def example_files(tmp_path, monkeypatch):
    """The files that the examples name, in the current folder."""
    monkeypatch.chdir(tmp_path)
    run = Dataset(tmp_path / "study").add(table=events(("face", "house")))
    shutil.copy(run.bold, "bold.nii.gz")
    shutil.copy(run.events, "events.tsv")
    write_table(tmp_path / "design.tsv", {"ramp": np.linspace(-1, 1, 80), "intercept": 1})
    rng = np.random.default_rng(0)
    for number in range(1, 5):
        write_image(tmp_path / f"sub-{number}_stat-effect_statmap.nii.gz", rng.standard_normal(SHAPE))
        write_image(tmp_path / f"sub-{number}_stat-variance_statmap.nii.gz", np.ones(SHAPE))


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_whole_and_its_example_runs(name, example_files):
    text = inspect.getdoc(PUBLIC[name])
    sections = ["Parameters", "Examples"] + ["Returns"] * (name != "InputError")
    assert all(f"\n{section}\n---" in text for section in sections)
    if inspect.isfunction(PUBLIC[name]):
        described = text.partition("\nParameters\n")[2].partition("\nReturns\n")[0]
        assert [each for each in inspect.signature(PUBLIC[name]).parameters if each not in described] == []
    example = doctest.DocTestParser().get_doctest(text, {name: PUBLIC[name], "Path": Path}, name, None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
