"""A precision matrix written in CVXPY takes Newton steps, and gives the graphical fit."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.covariance import graphical_lasso

import hal_cvx as hal
from tests.helpers import assert_same
from tests.mstep.test_cones import blocks

N = 300


def covariance(p):
    return np.corrcoef(blocks(n=N, p=p).T)


def loss(S, omega):
    return N / 2 * (cp.trace(S @ omega) - cp.log_det(omega))


@pytest.mark.parametrize("attribute", ["symmetric", "PSD"])
@pytest.mark.parametrize("p", [6, 30])
def test_the_lasso_is_scikit_learns(attribute, p):
    omega, S = cp.Variable((p, p), **{attribute: True}), covariance(p)
    result = hal.MAPProblem(loss(S, omega), [hal.Laplace(1 / 30).on(cp.upper_tri(omega))]).solve()
    assert result.route == "newton" and result.converged
    assert_same(omega.value, graphical_lasso(S, 30 / N, tol=1e-10, enet_tol=1e-12)[1])


@pytest.mark.parametrize("start", ["zero", "mle"])
@pytest.mark.parametrize("floor", [0.0, 0.7])
@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_hal_is_the_estimators(start, floor, unit):
    omega, S, prior = (
        cp.Variable((9, 9), symmetric=True),
        unit * covariance(9),
        hal.HAL(2, 0.05 / unit),
    )

    def constraints(omega):
        return [omega >> floor / unit * np.eye(9)]

    priors = [prior.on(omega[np.triu_indices(9, 1)])]
    result = hal.MAPProblem(loss(S, omega), priors, constraints(omega)).solve(start=start)
    model = hal.GraphicalHAL(prior, constraints=constraints, start=start, standardize=False)
    assert result.route == "newton"
    assert_same(unit * omega.value, unit * model.fit_covariance(S, N).precision_, atol=1e-5)


def test_sparse_minus_low_rank_is_plain_cvxpys():
    S = np.corrcoef((blocks(n=N, p=6) + 2 * np.random.default_rng(1).standard_normal((N, 1))).T)
    part, low = cp.Variable((6, 6), symmetric=True), cp.Variable((6, 6), PSD=True)
    total, pairs = loss(S, part - low) + 5 * cp.trace(low), cp.upper_tri(part)
    expected = cp.Problem(cp.Minimize(total + 10 * cp.norm1(pairs))).solve("SCS", eps=1e-9)
    result = hal.MAPProblem(total, [hal.Laplace(0.1).on(pairs)]).solve()
    assert result.route == "newton" and np.trace(low.value) > 0.1
    assert result.objective == pytest.approx(expected, abs=1e-4)


def test_a_symmetric_variable_alone_needs_no_conic_solver():
    matrix, target = cp.Variable((3, 3), symmetric=True), np.arange(9.0).reshape(3, 3) - 4
    problem = hal.MAPProblem(cp.sum_squares(matrix - target) / 2, [hal.Laplace(1.0).on(matrix)])
    assert problem.solve().route == "newton"
    mean = (target + target.T) / 2
    assert_same(matrix.value, np.sign(mean) * np.maximum(np.abs(mean) - 1, 0))
