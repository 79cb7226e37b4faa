import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidslin.cli.tsnr import main
from bidslin.stats import fit_noise_constants, predict_snr, volumes_needed, voxels_needed
from bidslin.stats.tsnr import correlated_share


def plan(capsys, *options):
    assert main([*options, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("field", "edge", "volumes", "voxels", "snr"),
    [(3, 3, 1, 1, 67.626), (3, 2, 150, 1, 224.719), (7, 0.8, 1, 1, 3.734), (7, 0.8, 10, 100, 79.612)],
)
def test_the_published_table(capsys, field, edge, volumes, voxels, snr):
    found = plan(
        capsys, "--field", field, "--voxel-size", edge, "--tr", 2, "--volumes", volumes, "--voxels", voxels
    )
    assert found["snr"] == pytest.approx(snr, abs=5e-4)
    assert found["snr"] ** -2 == pytest.approx(found["thermal_snr"] ** -2 + found["physiological_snr"] ** -2)


@given(st.integers(1, 400), st.floats(0.01, 30))
def test_the_closed_form_equals_the_double_sum(volumes, tr):
    lags = np.abs(np.subtract.outer(np.arange(volumes), np.arange(volumes)))
    assert correlated_share(volumes, tr) == pytest.approx(np.exp(-tr * lags / 15).mean(), rel=1e-9)


@given(st.floats(5, 500), st.floats(0.5, 4))
def test_solutions_are_the_fewest_that_reach_the_target(target, edge):
    scan = {"field": 7, "voxel_size": edge, "repetition_time": 2}
    for name, needed in (
        ("volumes", volumes_needed(target, **scan)),
        ("voxels", voxels_needed(target, **scan)),
    ):
        if needed is None:
            assert name == "voxels" and target >= 1 / 0.0113
        else:
            assert predict_snr(**scan, **{name: needed}).snr >= target * (1 - 1e-9)
            assert needed == 1 or predict_snr(**scan, **{name: needed - 1}).snr < target


def test_anisotropic_voxels_custom_constants_targets_and_the_plot(capsys, tmp_path):
    assert plan(capsys, "--field", 3, "--voxel-size", 1, 2, 4, "--tr", 2, "--volumes", 150)[
        "snr"
    ] == pytest.approx(224.719, abs=5e-4)
    assert plan(capsys, "--kappa", 5, "--lambda", 0, "--t1", 1, "--voxel-size", 2, "--tr", 5.4)[
        "snr"
    ] == pytest.approx(40)
    assert (
        main(["--field", 3, "--voxel-size", 2, "--tr", 2, "--target", 224.7, "--plot", tmp_path / "snr.svg"])
        == 0
    )
    printed = capsys.readouterr().out
    assert "150 volumes" in printed and "cannot be reached" in printed
    assert "voxel edge (mm)" in (tmp_path / "snr.svg").read_text()
    assert main(["--field", 1.5, "--voxel-size", 2, "--tr", 2]) == 2


def test_constants_are_recovered_from_measurements():
    edges = np.array([1, 1.5, 2, 3, 4])
    measured = [predict_snr(field=7, voxel_size=edge, repetition_time=2).snr for edge in edges]
    assert fit_noise_constants(edges**3, measured, repetition_time=2, t1=1.939) == pytest.approx(
        (9.9632, 0.0113)
    )
