"""Percent change says what it is the response to, and is also given at the height of trains of events."""

import numpy as np
import pandas as pd
import pytest
from support import SHAPE, course, events

BLOCKS = np.arange(10, 280, 60)


def test_pictures_within_blocks_give_the_change_of_the_blocks(data):
    pictures = events(["a"], (BLOCKS[:, None] + np.arange(16)).ravel(), 0.5)
    single = events(["b"], BLOCKS + 36, 2.0)
    times, rng = 2.0 * np.arange(160), np.random.default_rng(0)
    signal = (
        3 * course(pictures, times) / course(pictures, times).max()
        + course(single, times) / course(single, times).max()
    )
    for name in ("sub-01_task-x_run-1", "sub-01_task-x_run-2", "sub-02_task-x_run-1", "sub-03_task-x_run-1"):
        values = 1000 + 10 * (signal - signal.mean()) + rng.standard_normal((*SHAPE, 160))
        data.add(name, pd.concat([pictures, single]), values)
    done = data.fit(level="group")
    for node, of in (("run", "sub-02"), ("subject", "sub-01"), ("subject", "sub-02"), ("dataset", "")):
        assert np.median(done.map("a", "pscTrain", node, of)) == pytest.approx(3, abs=0.1)
        assert np.median(done.map("aVsB", "pscTrain", node, of)) == pytest.approx(2, abs=0.1)
        assert np.median(done.map("a", "psc", node, of)) < 0.7
        assert done.sidecar("a", "psc", node, of)["PercentChangeOf"].endswith("isolated event of 0.5 s")
        assert done.sidecar("aVsB", "psc", node, of)["PercentChangeOf"].endswith("0.5 to 2 s")
    assert not done.files("*contrast-b_stat-pscTrain*")
    assert done.table("*contrast-a_clusters.tsv", "dataset").psc_train[0] == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize(
    ("options", "contrast", "words"),
    [
        (["--hrf", "fir", "--hrf-parameter", "fir_delays=0,1,2"], "a", "the mean, over the FIR bins"),
        (["--hrf", "sine"], "a", "not the peak"),
        (["--modulator", "rt"], "rt", "event of 6 s, per unit of the modulator"),
    ],
)
def test_percent_change_is_called_a_peak_only_where_it_is_one(data, options, contrast, words):
    done = data.subjects(1, runs=2).fit(*options, level="participant")
    assert words in done.sidecar(contrast, "psc", "subject")["PercentChangeOf"]
    assert words in (done.out / "logs/sub-01_methods.txt").read_text()
