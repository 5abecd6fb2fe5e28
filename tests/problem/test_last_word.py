"""With a fault planted in our reading of a model, CVXPY's own account still decides."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import hal_cvx as hal
from hal_cvx._calculus import _reading, _rules
from hal_cvx._model._affine import AffineReader
from hal_cvx._model._common import NoRule
from hal_cvx._model._constraints import Constraints
from hal_cvx._mstep._conic import ConicStep
from tests.problem.test_meaning import (
    CONSTRAINTS,
    PRIOR,
    ROUTES,
    SOLVERS_ERROR,
    X,
    Y,
    by_cvxpy,
    regressor,
    squares,
    under,
)


@ROUTES
@pytest.mark.parametrize("name", ["domain", "symmetry", "complex cone"])
def test_a_constraint_that_we_overlook(name, solver, monkeypatch):
    monkeypatch.setattr(Constraints, "slack", lambda self, x: 1.0)
    b = cp.Variable(4)
    hal.MAPProblem(squares(b), [PRIOR.on(b)], CONSTRAINTS[name](b)).solve(solver=solver)
    assert_allclose(b.value, under(name), atol=SOLVERS_ERROR)
    model = regressor(solver, likelihood=hal.Gaussian(1.0), constraints=CONSTRAINTS[name])
    assert_allclose(model.fit(X, Y).coef_, under(name), atol=SOLVERS_ERROR)
    assert model.result_.route.startswith("cvxpy")


@ROUTES
def test_an_atom_that_we_misread(solver, monkeypatch):
    monkeypatch.setitem(_reading._ELEMENTWISE, cp.logistic, _rules.exp)
    b = cp.Variable(4)
    loss = squares(b) + cp.sum(cp.logistic(X @ b))
    expected = by_cvxpy(loss, b)
    hal.MAPProblem(loss, [PRIOR.on(b)]).solve(solver=solver)
    assert_allclose(b.value, expected, atol=SOLVERS_ERROR)
    model = regressor(solver, likelihood=lambda eta, y: cp.square(eta - y) / 2 + cp.logistic(eta))
    assert_allclose(model.fit(X, Y).coef_, expected, atol=SOLVERS_ERROR)


def test_a_solver_whose_answer_is_outside_the_model(monkeypatch):
    solve = ConicStep._solve

    def astray(self, weights, pinned):
        x, objective = solve(self, weights, pinned)
        return x - 0.5, objective

    monkeypatch.setattr(ConicStep, "_solve", astray)
    b = cp.Variable(4)
    problem = hal.MAPProblem(squares(b) + cp.sum_largest(b, 2), [PRIOR.on(b)], [b >= -1])
    with pytest.warns(ConvergenceWarning, match="breaks a constraint"):
        assert not problem.solve().converged


def test_the_reader_never_numbers_an_input_beyond_its_width():
    reader = AffineReader([cp.Variable(3)], width=5)
    reader.new_inputs(2)
    with pytest.raises(NoRule):
        reader.new_inputs(1)


def test_an_atom_that_only_claims_to_be_affine_is_handed_back():
    b = cp.Variable(3, value=np.ones(3))
    with pytest.raises(NoRule, match="cumprod"):
        AffineReader([b], 3).read(cp.cumprod(b))
