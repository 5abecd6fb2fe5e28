"""CVXPY that is valid but odd is fitted, and CVXPY that is invalid is named."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from numpy.testing import assert_allclose

import hal_cvx as hal
from tests.helpers import assert_same, regression

X, Y = regression()
PRIOR, TARGET = hal.HAL(1, 0.1), np.array([[6], [0.1], [-5]])
ROUTES = pytest.mark.parametrize("solver", ["auto", "CLARABEL"])


@ROUTES
@pytest.mark.parametrize("where", ["loss", "prior", "constraint", "transposed"])
def test_upper_tri_is_evaluated_in_its_own_shape(where, solver):
    matrix, shift = cp.Variable((3, 3), symmetric=True), np.array([[1.0], [2], [3]])
    entries = cp.upper_tri(matrix) - shift if where == "prior" else cp.upper_tri(matrix)
    residual = entries.T - TARGET.T if where == "transposed" else entries - TARGET
    loss = cp.sum_squares(residual) / 2 + cp.sum_squares(cp.diag(matrix))
    constraints = [cp.norm(entries - TARGET) <= 1] if where == "constraint" else []
    result = hal.MAPProblem(loss, [PRIOR.on(entries)], constraints).solve(solver=solver)
    assert_same(result.estimates[0], [[5.652], [0], [-4.572]], atol=1e-3)


def test_upper_tri_in_the_constraints_of_a_graph():
    bound = np.array([[0.1], [0.2], [0.3]])
    model = hal.GraphicalHAL(PRIOR, constraints=lambda P: [cp.exp(bound - cp.upper_tri(P)) <= 1])
    assert_allclose(model.fit(X[:, :3]).precision_[np.triu_indices(3, 1)], bound[:, 0], atol=1e-5)


def envelope(residual):
    """Huber's loss, as the least of a sum over a helper variable."""
    helper = cp.Variable(residual.shape)
    inner = cp.Minimize(cp.sum_squares(residual - helper) / 2 + cp.sum(cp.abs(helper)))
    return partial_optimize(cp.Problem(inner), opt_vars=[helper])


@ROUTES
@pytest.mark.parametrize(
    "odd",
    [
        lambda b: [b**1 <= 1],
        lambda b: [b <= b**0],
        lambda b: [cp.power(cp.power(b, 1), 1.0) <= 1],
        lambda b: [envelope(b[:1] + 9) <= 9.5],
        lambda b: [b <= cp.Parameter(value=1.0)],
    ],
)
def test_odd_constraints(odd, solver):
    expected = hal.HALRegressor(PRIOR, constraints=lambda b: [b <= 1]).fit(X, Y)
    model = hal.HALRegressor(PRIOR, constraints=odd, solver=solver).fit(X, Y)
    assert_same(model.coef_, expected.coef_, atol=1e-4)


@ROUTES
def test_partial_optimize_in_a_loss(solver):
    beta = cp.Variable(6)
    found, expected = (
        hal.MAPProblem(loss, [PRIOR.on(beta**1)]).solve(solver=solver).estimates[0]
        for loss in (envelope(X @ beta - Y), cp.sum(cp.huber(X @ beta - Y)) / 2)
    )
    assert_same(found, expected, atol=1e-4)


@ROUTES
def test_partial_optimize_in_a_likelihood(solver):
    found, expected = (
        hal.HALRegressor(hal.Laplace(0.1), likelihood=loss, solver=solver).fit(X, Y).coef_
        for loss in (lambda eta, y: envelope(y - eta), lambda eta, y: cp.huber(y - eta) / 2)
    )
    assert_same(found, expected, atol=1e-4)


INVALID = {
    "'cap' has no value": lambda: cp.Parameter(name="cap"),
    "integer": lambda: cp.Variable(integer=True),
    "boolean": lambda: cp.Variable(boolean=True),
}


@ROUTES
@pytest.mark.parametrize("message", INVALID)
@pytest.mark.parametrize(
    ("kind", "y"),
    [
        (hal.HALRegressor, Y),
        (hal.HALClassifier, Y > 0),
        (hal.MultiTaskHAL, X[:, :2]),
        (hal.GraphicalHAL, None),
    ],
)
def test_invalid_constraints_are_named(kind, y, message, solver):
    model = kind(PRIOR, constraints=lambda b: [b <= INVALID[message]()], solver=solver)
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


def test_a_parameter_without_a_value_is_named_elsewhere():
    cap, indefinite = cp.Parameter(name="cap", nonneg=True), [[1, 2], [2, 1]]
    with pytest.raises(ValueError, match="'cap' has no value"):
        hal.HALRegressor(likelihood=lambda eta, y: cap * cp.square(y - eta)).fit(X, Y)
    with pytest.raises(ValueError, match="'cap' has no value"):
        hal.GraphicalHAL(constraints=lambda P: [cp.trace(P) <= cap]).fit_covariance(indefinite, 9)
