"""Multipliers stall on sound problems too, so a stall is never taken for infeasibility."""

import cvxpy as cp
import numpy as np
import pytest
from statsmodels.datasets import nile

import hal_cvx as hal
from hal_cvx._mstep import _multipliers

SIZE = 210  # above the size at which the whole problem goes straight to CVXPY
TARGET = np.random.default_rng(0).standard_normal(SIZE)


def fitted(constraints):
    x = cp.Variable(SIZE)
    loss, prior = cp.sum_squares(x - TARGET) / 2, hal.Laplace(2.0)
    return hal.MAPProblem(loss, [prior.on(x)], constraints(x)).solve(), x.value


def test_a_stall_on_feasible_constraints_is_handed_back(monkeypatch):
    def stall(*_):
        raise _multipliers.Stalled

    monkeypatch.setattr(_multipliers.MethodOfMultipliers, "minimise", stall)
    result, x = fitted(lambda x: [x >= 1])
    assert result.converged and "no feasible point" in result.route
    np.testing.assert_allclose(x, np.maximum(TARGET - 0.5, 1), atol=1e-6)


def test_a_thin_wedge_far_from_the_origin_is_feasible():
    result, x = fitted(lambda x: [x[0] - x[1] >= 1, x[0] - (1 + 1e-5) * x[1] <= 0])
    assert result.converged
    np.testing.assert_allclose(x[:2], [1e5 + 1, 1e5], rtol=1e-6)


def test_a_real_conflict_is_proved_from_the_constraints_alone(monkeypatch):
    monkeypatch.setattr("hal_cvx._mstep._newton.whole_step", None)
    with pytest.raises(hal.InfeasibleError):
        fitted(lambda x: [x[0] - x[1] >= 1, x[0] - x[1] <= 0])


@pytest.mark.slow
def test_a_rough_solve_after_a_stall_still_moves():
    """The loss is so flat that a large move of the multipliers is a small residual."""
    flow = nile.load().data.volume.to_numpy().copy()
    flow[[12, 55, 80]] += [-900, 1000, 800]
    level, outliers = cp.Variable(100), cp.Variable(100)
    loss = cp.sum_squares(flow - level - outliers) / (2 * 125**2)
    priors = [hal.HAL(a=1, b=20).on(cp.diff(level)), hal.HAL(a=2, b=100).on(outliers)]
    problem = hal.MAPProblem(loss, priors, [cp.diff(level) <= 0])
    result = problem.solve()
    assert result.converged and result.route == "newton"
    assert result.objective == pytest.approx(problem.solve(solver="CLARABEL").objective)
