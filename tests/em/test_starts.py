"""One observation, whose posterior has a mode at zero and another in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hal_cvx as hal
from tests.helpers import assert_same, log_threshold, plain, regression

PRIOR = hal.HAL(a=2, b=0.1)


def mode(z, start):
    return plain(PRIOR, start=start).fit([[1.0]], [z]).coef_


@pytest.mark.parametrize(
    ("start", "escapes"),
    [
        ("zero", False),
        ([0.3], False),
        ("mle", True),
        ([5.0], True),
        ("tempered", True),
        (hal.Tempering(b=[10, 1]), True),
        (hal.Tempering(a=[20, 5], b=[20, 3]), True),
        (hal.Tempering(b=[0.2]), False),
    ],
    ids=str,
)
def test_the_start_decides_the_mode(start, escapes):
    assert_same(mode(6.0, start), [log_threshold(6, 1, 2, 0.1) * escapes])


@pytest.mark.parametrize("z", [3.6, 4.2, 4.6, 5.0, 8.0])
def test_auto_keeps_the_lowest_objective(z):
    grid = np.linspace(0, 10, 100_001)
    best = grid[np.argmin((grid - z) ** 2 / 2 + 3 * np.log1p(grid / 0.1))]
    assert_same(mode(z, "auto"), [best], atol=1e-4)


def test_many_starts_list_the_distinct_modes():
    z = np.array([4.2, 6.0])
    model = plain(PRIOR, start=hal.MultiStart(40)).fit(np.eye(2), z)
    modes, far = model.result_.modes, log_threshold(z, 1, 2, 0.1)
    assert [each.support[0].tolist() for each in modes] == [[0, 1], [1, 1], [0, 0], [1, 0]]
    for each in modes:
        beta = far * each.support[0]
        assert_same(each.estimates[0], beta)
        expected = np.sum((z - beta) ** 2 / 2 + 3 * np.log1p(beta / 0.1))
        assert each.objective == pytest.approx(expected)
    assert_same(model.coef_, modes[0].estimates[0])
    again = model.fit(np.eye(2), z).result_.modes
    assert [each.n_starts for each in again] == [each.n_starts for each in modes]


def test_mle_is_lightly_penalised_where_none_exists():
    X, y = regression(n=40, p=100)
    assert plain(hal.HAL(2, 0.02), start="mle").fit(X, y).support_.nonzero()[0].tolist() == [0, 1]


def test_an_array_is_in_the_users_units():
    X, y = regression()
    start = np.array([2, -1, 0, 0, 0, 0.5]) / 1000
    result = hal.HALRegressor(PRIOR, start=start).fit(X * 1000, y).result_
    assert_allclose(result.weights[0][0], 3 / (0.1 + np.abs(start) * 1000 * X.std(axis=0)))


@pytest.mark.parametrize(
    ("prior", "start", "message"),
    [
        (PRIOR, hal.Tempering(), "needs a list of values"),
        (PRIOR, hal.Tempering(a=[1], b=[1, 2]), "lists of one length"),
        (PRIOR, hal.Tempering(b=[-1]), "must not be negative"),
        (PRIOR, hal.MultiStart(-1), "n_starts"),
        (PRIOR, hal.MultiStart(random_state="x"), "random_state"),
        (PRIOR, [np.nan], "NaN"),
        (hal.HAL(0, 0), hal.MultiStart(), "pole at zero"),
    ],
)
def test_bad_starts(prior, start, message):
    with pytest.raises(ValueError, match=message):
        plain(prior, start=start).fit([[1.0]], [6.0])
