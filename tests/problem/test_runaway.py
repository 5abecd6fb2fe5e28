"""A user's model without a finite estimate is refused, and its neighbours that have one are not."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import hal_cvx as hal

X = np.array([[-2.0, 1.0], [-1.0, -1.0], [1.0, -0.5], [3.0, 0.5]])  # the first column separates
SIGNS = np.sign(X[:, 0])


def logistic(eta):
    return cp.sum(cp.logistic(-cp.multiply(SIGNS, eta)))


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_variable_without_a_prior_separates(solver, unit):
    free, held = cp.Variable(), cp.Variable(1)
    loss = logistic(unit * X[:, 0] * free + X[:, 1:] @ held)
    with pytest.raises(hal.UnboundedError, match="no finite estimate"):
        hal.MAPProblem(loss, [hal.Laplace(tau=1.0).on(held)]).solve(solver=solver)


def test_a_prior_on_differences_leaves_the_level_free():
    beta = cp.Variable(2)
    problem = hal.MAPProblem(logistic(X @ beta), [hal.Laplace(tau=1.0).on(cp.diff(beta))])
    with pytest.raises(hal.UnboundedError, match="no finite estimate"):
        problem.solve()


def test_a_prior_on_a_multiple_holds_the_variable():
    beta = cp.Variable(1)
    problem = hal.MAPProblem(logistic(X[:, :1] @ beta), [hal.Laplace(tau=1e4).on(2 * beta)])
    best = minimize_scalar(
        lambda b: np.logaddexp(0, -np.abs(X[:, 0]) * b).sum() + 2e-4 * abs(b), (0, 20)
    )
    assert problem.solve().estimates[0] == pytest.approx(2 * best.x, rel=1e-5)


def test_a_bound_holds_the_variable():
    free, held = cp.Variable(), cp.Variable(1)
    loss = logistic(X[:, 0] * free + X[:, 1:] @ held)
    hal.MAPProblem(loss, [hal.Laplace(tau=1.0).on(held)], [free <= 8]).solve()
    assert free.value == pytest.approx(8, rel=1e-6)
