import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

import hal_cvx as hal
from tests.helpers import assert_same, log_threshold, plain, regression

X, Y = regression()


def least_squares(prior, constraints=lambda beta: []):
    beta = cp.Variable(6)
    loss = cp.sum_squares(X @ beta - Y) / 2
    return beta, hal.MAPProblem(loss, [prior.on(beta)], constraints(beta))


def assert_optimal(beta, weights):
    """The lasso's optimality conditions under these weights, with both real effects in."""
    shares = X.T @ (Y - X @ beta) / weights
    assert_allclose(shares[beta != 0], np.sign(beta[beta != 0]), atol=1e-3)
    assert (np.abs(shares[beta == 0]) <= 1).all() and beta[:2].all()


def test_a_regression_is_the_estimators(solver):
    beta, problem = least_squares(hal.HAL(2, 0.1))
    result = problem.solve(solver=solver)
    assert_same(beta.value, plain(hal.HAL(2, 0.1)).fit(X, Y).coef_)
    assert_array_equal(result.estimates[0], beta.value)
    assert_optimal(beta.value, 3 / (0.1 + np.abs(beta.value)))


def test_any_installed_solver_can_be_named():
    beta, problem = least_squares(hal.Laplace(0.1))
    problem.solve(solver="osqp")
    assert_same(beta.value, plain(hal.Laplace(0.1)).fit(X, Y).coef_)
    assert_optimal(beta.value, 10)


def test_jumps_are_found_exactly_and_barely_shrunk(solver):
    y = np.repeat([0.0, 8, 2, 10], 30) + np.random.default_rng(0).standard_normal(120)
    level = cp.Variable(120)
    steps = hal.HAL(a=1, b=0.1).on(cp.diff(level))
    (jumps,) = hal.MAPProblem(cp.sum_squares(level - y) / 2, [steps]).solve(solver=solver).estimates
    assert np.flatnonzero(jumps).tolist() == [29, 59, 89]
    assert_allclose(jumps[29::30], np.diff(y.reshape(4, 30).mean(axis=1)), rtol=0.01)


def test_zeros_are_exact_under_signs(solver):
    beta, problem = least_squares(hal.Laplace(0.2), lambda beta: [beta >= 0])
    problem.solve(solver=solver)
    # On non-negative coefficients the penalty is linear, so it only shifts the target.
    expected = nnls(X, Y - X @ np.linalg.solve(X.T @ X, np.full(6, 5.0)))[0]
    assert 0 < np.count_nonzero(expected) < 6
    assert_same(beta.value, expected)


def test_zeros_are_exact_under_a_fixed_sum(solver):
    beta, problem = least_squares(hal.Laplace(0.04), lambda beta: [cp.sum(beta) == 0])
    problem.solve(solver=solver)
    kept, pull = beta.value != 0, X.T @ (Y - X @ beta.value)
    multipliers = (pull - 25 * np.sign(beta.value))[kept]
    assert 2 <= kept.sum() < 6 and beta.value.sum() == pytest.approx(0, abs=1e-8)
    assert_allclose(multipliers, multipliers[0], atol=1e-5)
    assert np.abs(pull[~kept] - multipliers[0]).max() < 25 < 1e4 * np.abs(beta.value[kept]).min()


def test_several_priors_on_a_matrix_and_a_vector(solver):
    target, z = np.array([[3.0, -0.2], [0.5, -4]]), np.array([9.0, 0.3])
    matrix, vector = cp.Variable((2, 2)), cp.Variable(2)
    loss = (cp.sum_squares(matrix - target) + cp.sum_squares(vector - z)) / 2
    priors = [hal.Laplace(np.array([[1, 1], [4, 0.5]])).on(matrix), hal.HAL(1, 0.5).on(vector)]
    first, second = hal.MAPProblem(loss, priors).solve(solver=solver).estimates
    assert_same(first, [[2, 0], [0.25, -2]])
    assert_same(second, [log_threshold(9, 1, 1, 0.5), 0])


def test_parameters_and_hyperparameters_change_without_compiling(compilations):
    x, z, prior = cp.Variable(2), cp.Parameter(2, value=[3.0, 0.5]), hal.Laplace(1.0)
    problem = hal.MAPProblem(cp.sum_squares(x - z) / 2, [prior.on(x)])
    assert_same(problem.solve().estimates[0], [2, 0])
    z.value, prior.tau, before = np.array([0.1, -4]), 2.0, len(compilations)
    result = problem.solve()
    assert_same(result.estimates[0], [0, -3.5])
    assert len(compilations) == before and result.n_compiles == 0
    assert problem.subproblem().is_dpp()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit):
    beta = cp.Variable(6)
    loss = cp.sum_squares(X @ beta - Y * unit) / (2 * unit**2)
    hal.MAPProblem(loss, [hal.HAL(2, 0.1 * unit).on(beta)]).solve()
    assert_same(beta.value / unit, plain(hal.HAL(2, 0.1)).fit(X, Y).coef_, atol=1e-5)
    assert_optimal(beta.value / unit, 3 / (0.1 + np.abs(beta.value / unit)))


def test_infeasible_and_unbounded_problems(solver):
    beta, problem = least_squares(hal.HAL(2, 0.1), lambda beta: [beta >= 1, cp.sum(beta) <= 2])
    with pytest.raises(hal.InfeasibleError, match="infeasible"):
        problem.solve(solver=solver)
    assert beta.value is None
    with pytest.raises(hal.UnboundedError, match="unbounded"):
        hal.MAPProblem(5 * cp.sum(beta), [hal.Laplace(1.0).on(beta)]).solve(solver=solver)


x = cp.Variable(3)
SQUARES, ON_X = cp.sum_squares(x - 1), [hal.HAL(1, 1).on(x)]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((-SQUARES, ON_X), hal.NotConvexError, "loss is concave"),
        ((cp.sqrt(SQUARES), ON_X), hal.NotConvexError, "cp.norm"),
        ((SQUARES, ON_X, [cp.norm(x) >= 1]), hal.NotConvexError, "constraint is not convex"),
        ((SQUARES, [hal.HAL(1, 1).on(cp.abs(x))]), hal.NotConvexError, "affine"),
        ((SQUARES / cp.Parameter(pos=True), ON_X), hal.NotConvexError, "DPP"),
        ((SQUARES, [hal.HAL().on(x)]), ValueError, "needs a value of b"),
        ((cp.square(x), ON_X), ValueError, "cp.sum"),
        ((cp.sum_squares(x - np.array([1, np.inf, 1])), ON_X), ValueError, "infinity"),
        ((SQUARES, [hal.HAL(1, 1)]), TypeError, r"prior\.on"),
        ((SQUARES, ON_X, [True]), TypeError, "CVXPY constraints"),
    ],
)
def test_bad_models_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        hal.MAPProblem(*arguments)
