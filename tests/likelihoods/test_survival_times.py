"""A curve steps at an event's time, in whichever precision the times were given."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hal_cvx as hal

STEPS = np.exp(-np.cumsum([2 / 6, 2 / 4]))  # 0.717 and 0.435


def survival(events, times):
    y = np.column_stack([events.repeat(2), np.ones(6, events.dtype)])
    model = hal.HALRegressor(hal.Laplace(1e-6), likelihood=hal.Cox())
    return model.fit(np.arange(6.0)[:, None] % 2, y).predict_survival([[0.0]], times).to_numpy()[0]


@pytest.mark.parametrize("asked", [np.float32, np.float64])
@pytest.mark.parametrize("fitted", [np.float32, np.float64])
@pytest.mark.parametrize(
    "times", [[0.1, 0.2, 0.3], [0.7, 0.9, 1.3], np.array([30, 60, 90]) / 365.25]
)
def test_a_time_is_not_lost_to_rounding(times, fitted, asked):
    assert_allclose(survival(np.array(times, fitted), np.array(times[:2], asked)), STEPS)


@pytest.mark.parametrize(
    ("events", "before"),
    [
        (np.float32([0.1, 0.2, 0.3]), 1e-6),
        (np.array([1.0, 2, 3]), 1e-9),
        (1.7e9 + np.arange(3), 0.5),
    ],
)
def test_a_time_that_is_really_earlier_stays_so(events, before):
    assert_allclose(survival(events, events[:2].astype(float) - before), [1, STEPS[0]])
