"""Gzipped images read the same with isal's private reader, and without it."""

import nibabel as nib
import numpy as np
import pytest
from isal import isal_zlib

from bidslin.errors import InputError
from bidslin.images.reader import read_header, read_rows

VALUES = np.random.default_rng(0).standard_normal((32, 32, 32, 40), dtype=np.float32)


@pytest.fixture(params=["present", "gone", "changed"])
def path(request, tmp_path, monkeypatch):
    """An image of several batches, where isal's private reader is present, gone or changed."""
    if request.param == "gone":
        monkeypatch.delattr(isal_zlib, "_GzipReader", raising=False)
    elif request.param == "changed":
        monkeypatch.setattr(isal_zlib, "_GzipReader", lambda *, source: None, raising=False)
    nib.Nifti1Image(VALUES, np.eye(4)).to_filename(tmp_path / "bold.nii.gz")
    return tmp_path / "bold.nii.gz"


def test_every_value_is_read(path):
    np.testing.assert_array_equal(read_rows(read_header((path,))), VALUES.T.reshape(40, -1))


@pytest.mark.parametrize("damage", ["cut short", "wrong checksum"])
def test_damage_is_refused(path, damage):
    content = path.read_bytes()
    path.write_bytes(content[:-5000] if damage == "cut short" else content[:-8] + bytes(4) + content[-4:])
    with pytest.raises(InputError, match="truncated or unreadable"):
        read_rows(read_header((path,)))
