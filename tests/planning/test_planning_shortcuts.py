"""The quick ways through planning and reading give what the general ones give."""

import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from bidslin.dataset.tables.reader import read_table
from bidslin.design.matrix import Column, Contrast, Design
from bidslin.errors import InputError
from bidslin.images.files import open_plain_nifti
from bidslin.images.reader import read_header, read_rows
from bidslin.images.store import new_store
from bidslin.stats.blocks import spans


def table_of(tmp_path, *cells):
    path = tmp_path / "table.tsv"
    path.write_text("".join(f"{row}\t{cell}\n" for row, cell in zip(("index", *"123456"), ("x", *cells))))
    return read_table(path)


def test_a_column_of_plain_numbers(tmp_path):
    numbers = table_of(tmp_path, "n/a", "-1.5e-3", "+.5", "7.", "1E2").numbers("x")
    np.testing.assert_array_equal(numbers, [np.nan, -0.0015, 0.5, 7, 100])


@pytest.mark.parametrize("cell", ["1e999", "inf", "1_000", "\u0663", "1-2", "e", ".", "1.2.3"])
def test_not_all_that_python_reads_is_a_number(tmp_path, cell):
    with pytest.raises(InputError, match=r"row 2 .* is not a number"):
        table_of(tmp_path, "1", cell).numbers("x")


@pytest.mark.parametrize("extension", [".nii", ".nii.gz"])
@pytest.mark.parametrize("byte_order", "<>")
@pytest.mark.parametrize("codes", [(2, 0), (0, 1), (0, 0)])
def test_a_plain_nifti_is_read_as_by_nibabel(tmp_path, extension, byte_order, codes):
    path = tmp_path / f"image{extension}"
    affine = np.array([[0, -2, 0, 10], [3, 0, 0, -20], [0, 0, 4, 5], [0, 0, 0, 1.0]])
    values = np.random.default_rng(0).normal(100, 10, (3, 4, 5, 2))
    image = nib.Nifti1Image(values, None, nib.Nifti1Header(endianness=byte_order), dtype=np.int16)
    image.set_sform(affine, codes[0])
    image.set_qform(affine, codes[1])
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"moves the data"))
    image.to_filename(path)
    header, theirs = read_header((path,)), nib.load(path)
    assert open_plain_nifti(path) is not None
    np.testing.assert_array_equal(header.geometry.affine, theirs.affine)
    np.testing.assert_allclose(read_rows(header), theirs.get_fdata().T.reshape(2, -1), rtol=1e-6)


def test_a_contrast_that_only_other_conditions_make_imprecise_is_kept():
    rng = np.random.default_rng(0)
    response, other = rng.random((2, 50))
    near = Column(response + 1e-3 * other)
    contrast = Contrast("a", "t", ({"a": 1.0},))
    columns = {"a": Column(response), "intercept": Column(np.ones(50), "drift")}
    by_hand = response.max() / np.linalg.norm(response - response.mean())
    with_twin = Design(columns | {"b": near})
    assert contrast.imprecision(with_twin) == pytest.approx(by_hand)
    assert contrast.is_within_imprecision(with_twin, 1.01 * by_hand)
    assert not contrast.is_within_imprecision(with_twin, 0.99 * by_hand)
    assert not contrast.is_within_imprecision(Design(columns | {"b": Column(near.values, "confound")}), 5)


def test_a_store_of_narrow_tiles_gives_back_any_columns(tmp_path):
    values = np.random.default_rng(0).random((70, 300), dtype=np.float32)
    store = new_store(*values.shape, 0, tmp_path, width=64)
    for rows in spans(70, 32):
        store[rows] = values[rows]
    for columns in (slice(64, 128), slice(60, 290), slice(299, 300)):
        np.testing.assert_array_equal(store[:, columns], values[:, columns])


def test_a_plain_call_loads_no_slow_library_that_it_does_not_need(data, tmp_path):
    for run in (1, 2):
        data.add(f"sub-01_task-x_run-{run}")
    arguments = [data.root, tmp_path / "plain", "participant", "-s", "6", "--no-report"]
    command = [sys.executable, "-X", "importtime", "-m", "bidslin", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "bidslin.stats.higher_level.mixed" in loaded  # so the workers' imports are listed too
    assert not {"bids", "formulaic", "pandas", "matplotlib", "nilearn", "scipy.optimize._zeros_py"} & loaded
