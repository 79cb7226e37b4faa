import os
from pathlib import Path

import pytest
from hypothesis import settings
from support import Dataset, call
from threadpoolctl import threadpool_limits

from bidslin.cli.simulate import main as simulate

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
# The tests run side by side, a process for each core.
threadpool_limits(1)


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("BIDSLIN_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the public test data are not in {folder}; BIDSLIN_TEST_DATA names another place")
    return folder


@pytest.fixture
def data(tmp_path):
    return Dataset(tmp_path / "bids")


@pytest.fixture
def one(data):
    """One subject with one run."""
    data.add()
    return data


@pytest.fixture
def run(tmp_path):
    """Runs an interface in a folder of its own, and gives its outputs."""

    def in_new_folder(interface):
        folder = tmp_path / f"node{len(list(tmp_path.glob('node*')))}"
        folder.mkdir()
        return interface.run(cwd=str(folder)).outputs

    return in_new_folder


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """A simulated study of eight subjects. Tests must not change it."""
    folder = tmp_path_factory.mktemp("study") / "bids"
    assert simulate([folder, "--shape", 12, 14, 12, "--volumes", 90, "--group-difference", 1]) == 0
    return folder


@pytest.fixture(scope="session")
def results(study):
    """Its results at all levels, with no option given. Tests must not change them."""
    return call(study, study.with_name("out"), "group").ok()
