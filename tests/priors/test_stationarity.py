"""Each fit is a stationary point of the posterior, by differences of the paper's formulas."""

import cvxpy as cp
import numpy as np
import pytest

import hal_cvx as hal
from tests.helpers import PRIORS, plain, regression

X, y = regression()


def fit(prior, route):
    if route == "MAPProblem":
        beta = cp.Variable(6)
        result = hal.MAPProblem(cp.sum_squares(X @ beta - y) / 2, [prior.on(beta)]).solve()
        return beta.value, result
    model = plain(prior, solver=route).fit(X, y)
    return model.coef_, model.result_


@pytest.mark.parametrize("route", ["auto", "SCS", "MAPProblem"])
@pytest.mark.parametrize("name", PRIORS)
def test_the_true_posterior_is_stationary(name, route):
    prior, penalty = PRIORS[name]
    coef, result = fit(prior, route)
    gradient = X.T @ (X @ coef - y)
    assert result.converged and coef[0] > 1
    assert result.objective == pytest.approx(np.sum((X @ coef - y) ** 2) / 2 + penalty(coef))
    if prior.q <= 1:
        assert coef[3] == 0

    for j in np.flatnonzero(coef):
        step = 1e-5 * abs(coef[j]) * np.eye(6)[j]
        slope = (penalty(coef + step) - penalty(coef - step)) / (2 * step[j])
        assert abs(gradient[j] + slope) < 1e-5 * np.abs(X.T @ y).max()
    directions = [*np.eye(6), *-np.eye(6), -gradient, *np.random.default_rng(0).normal(size=(9, 6))]
    for direction in directions * (coef == 0)[None]:
        assert gradient @ direction + (penalty(coef + 1e-8 * direction) - penalty(coef)) / 1e-8 >= 0


@pytest.mark.parametrize("name", PRIORS)
def test_the_public_penalty_is_the_papers(name):
    prior, penalty = PRIORS[name]
    points = np.random.default_rng(0).standard_normal((4, 6))
    np.testing.assert_allclose(prior.penalty(points), [penalty(x) for x in points])


def test_the_public_weights_are_the_papers():
    x = np.array([3.0, 0, -4])
    np.testing.assert_allclose(hal.HAL(2, 1).weights(x), [3 / 4, 3, 3 / 5])
    np.testing.assert_allclose(hal.HAR(2, 1).weights(x), [2.5 / 10, 2.5, 2.5 / 17])
    np.testing.assert_allclose(hal.GroupHAL([1, 0, 1], 2, 1).weights(x), [3, 4 / 6])
    np.testing.assert_allclose(hal.HierarchicalLasso(2, 1).weights(x), [5 / 8])
    np.testing.assert_allclose(hal.Laplace([0.5, np.inf, 2]).weights(x), [2, 0, 0.5])
