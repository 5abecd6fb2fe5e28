"""A fit with no finite estimate raises, whatever the form of its loss, and no other fit does."""

from contextlib import nullcontext

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog

import hal_cvx as hal
from tests.helpers import SEEDS

FREE = hal.Laplace(tau=np.inf)
RNG = np.random.default_rng(0)
NOISE, TIMES = RNG.standard_normal(24), RNG.permutation(24) + 1.0
GROUP = 1.0 * (np.arange(24) < 5)
X = np.column_stack([GROUP, NOISE])


def cox_function(eta, y):
    return sum(cp.log_sum_exp(eta[y >= time]) - eta[i] for i, time in enumerate(y))


def events(times, observed=1.0):
    return np.column_stack([times, np.ones(len(times)) * observed])


# In each, the first coefficient falls without limit.
CASES = {
    "probit": (hal.Probit(), [[1], [1], [-1], [-1]], [0, 0, 1, 1]),
    "probit, in part": (hal.Probit(), X, (1 - GROUP) * (TIMES % 2)),
    "zero counts": (hal.NegativeBinomial(), X, (1 - GROUP) * (TIMES % 5) ** 2),
    "zero counts, given shape": (hal.NegativeBinomial(2), X, (1 - GROUP) * TIMES),
    "zero counts, Poisson limit": (hal.NegativeBinomial(), X, (1 - GROUP) * (2 + TIMES % 2)),
    "cox, two rows": (hal.Cox(), [[0], [1]], events([1, 2])),
    "cox, a group without events": (hal.Cox(), X, events(TIMES, 1 - GROUP)),
    "cox, a group that goes last": (hal.Cox("breslow"), X, events(TIMES + 99 * GROUP)),
    "cox, in order": (hal.Cox(), np.sort(NOISE)[:, None], events(np.arange(24))),
    "a cox function": (cox_function, [[0], [0], [1], [1]], [1, 2, 3, 4]),
}


def fit(case, **options):
    likelihood, X, y = CASES[case]
    return hal.HALRegressor(FREE, likelihood=likelihood, **options).fit(X, y)


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
@pytest.mark.parametrize("case", CASES)
def test_no_finite_estimate(case, solver):
    with pytest.raises(hal.UnboundedError, match="no finite estimate"):
        fit(case, solver=solver)


@pytest.mark.parametrize("case", CASES)
def test_only_a_constraint_in_the_way_stops_it(case):
    assert fit(case, constraints=lambda b: [b[0] >= -4]).coef_[0] == pytest.approx(-4, abs=1e-4)
    with pytest.raises(hal.UnboundedError):
        fit(case, constraints=lambda b: [b <= 0])


@settings(max_examples=12)
@given(SEEDS)
def test_probit_raises_exactly_when_a_linear_program_separates(seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.arange(16) < 3, rng.standard_normal((16, 2))])
    y = X @ rng.standard_normal(3) > rng.standard_normal(16)
    margins = np.column_stack([X, np.ones(16)]) * (2 * y - 1)[:, None]
    total = margins.sum(axis=0)
    gain = -linprog(-total, [*-margins, total], [0] * 16 + [1], bounds=(None, None)).fun
    with pytest.raises(hal.UnboundedError) if gain > 0.5 else nullcontext():
        hal.HALRegressor(FREE, likelihood=hal.Probit()).fit(X, y)


def test_one_unpenalised_column_is_enough():
    model = hal.HALRegressor(hal.HAL(2, [np.inf, 0.1]), likelihood=hal.Cox())
    with pytest.raises(hal.UnboundedError, match="monotone"):
        model.fit(X, events(TIMES, 1 - GROUP))


def test_a_large_finite_estimate_is_left_alone():
    x, y, weight = [[0], [0], [1], [1]], [0, 1, 0, 1], [1e6, 1, 1, 1e6]
    model = hal.HALRegressor(FREE, likelihood=hal.Probit()).fit(x, y, weight)
    assert model.predict([[0]]) == pytest.approx(1 / (1e6 + 1), rel=1e-3)


def test_a_loss_that_reaches_its_limit_is_left_alone():
    def squared_hinge(eta, y):
        return cp.sum_squares(cp.pos(1 - cp.multiply(y, eta)))

    model = hal.HALRegressor(FREE, likelihood=squared_hinge).fit(X, np.sign(NOISE))
    assert (model.predict(X) * np.sign(NOISE) > 1 - 1e-6).all()
