"""The mean time course at a run's peak, against planted responses."""

import numpy as np
import pytest
from support import SHAPE, course, events, run_node

TIMES = 2.0 * np.arange(150)
PLAIN = ["--high-pass", 0, "--confounds", "none"]


def planted(data, name, table, signal):
    noise = np.random.default_rng(len(data.runs)).standard_normal((*SHAPE, len(TIMES)))
    data.add(name, table, 1000 + 10 * (signal - signal.mean()) + 0.5 * noise)


def test_a_late_response_shows_in_the_data_and_not_in_the_fit(data):
    table = events(["a"], range(10, 270, 40), 2.0)
    late = table.assign(onset=table.onset + 2)
    planted(data, "sub-01_task-x", table, 4 * course(late, TIMES))
    found = data.fit(*PLAIN).table("*contrast-a_timecourse.tsv")
    truth = 4 * course(late[:1], 10 + found.time.values)
    # The intercept takes up some of what the model misses.
    assert np.ptp(found.data - truth) < 0.12 < 0.1 * truth.max()
    assert found.time[found.data.idxmax()] == found.time[found.fit.idxmax()] + 2


def test_joined_runs_average_round_each_runs_own_trains(data):
    for run, starts in enumerate(([10, 80, 150, 220], [40, 120, 200]), 1):
        table = events(["a"], (np.array(starts)[:, None] + np.arange(16)).ravel(), 0.5)
        planted(data, f"sub-01_task-x_run-{run}", table, 4 * course(table, TIMES))
    model = data.model(run_node(GroupBy=["subject"]))
    found = data.fit("--model", model).table("*_timecourse.tsv")
    assert (found.locked_to[0], found["count"][0]) == ("train", 7)
    np.testing.assert_allclose(found.data, 4 * course(table[:16], 40 + found.time.values), atol=0.08)
    assert found.standard_error.median() == pytest.approx(0.05 / np.sqrt(7), rel=0.25)
