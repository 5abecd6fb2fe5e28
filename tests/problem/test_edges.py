"""Poles, and the points at which a ratio is 0 / 0."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hal_cvx as hal

TARGET, PRIOR = np.array([0.1, -3.0, 2.0, 1.0]), hal.Laplace(2.0)


def reference(term=lambda b: 0, constraints=lambda b: []):
    b = cp.Variable(4)
    objective = cp.sum_squares(b - TARGET) / 2 + cp.norm1(b) / 2 + term(b)
    cp.Problem(cp.Minimize(objective), constraints(b)).solve("CLARABEL")
    return b.value


def regressor(**options):
    return hal.HALRegressor(PRIOR, standardize=False, fit_intercept=False, **options)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("power", [-1, -2, -3, -0.5])
def test_a_zero_at_a_pole_breaks_a_constraint(sign, power):
    def constraints(b):
        return [cp.power(sign * b[0], power) <= 3]

    model = regressor(likelihood=hal.Gaussian(1.0), constraints=constraints).fit(np.eye(4), TARGET)
    assert_allclose(model.coef_, reference(constraints=constraints), atol=2e-4)


@pytest.mark.parametrize("shift", [0.0, 0.7])
@pytest.mark.parametrize("atom", [cp.quad_over_lin, cp.rel_entr, cp.kl_div])
@pytest.mark.parametrize("host", ["likelihood", "problem"])
def test_a_mode_at_an_apex_is_found_or_warned_of(host, atom, shift):
    def term(b):
        return 5 * atom(b[0] - b[2] + b[3] + 0.3, b[1] + shift)

    def likelihood(eta, y):
        return cp.sum_squares(eta - y) / 2 + term(eta)

    with warnings.catch_warnings(action="ignore"):
        if host == "problem":
            b = cp.Variable(4)
            result, found = hal.MAPProblem(likelihood(b, TARGET), [PRIOR.on(b)]).solve(), b.value
        else:
            model = regressor(likelihood=likelihood).fit(np.eye(4), TARGET)
            result, found = model.result_, model.coef_
    assert not result.converged or np.abs(found - reference(term)).max() < 2e-4
