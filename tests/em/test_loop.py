import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import hal_cvx as hal
from tests.helpers import PRIORS, SEEDS, assert_same, plain, regression

X, Y = regression()


def assert_a_mode_with_the_large_effect(coef, X, y, b):
    """The optimality conditions of ``HAL(2, b)`` under the default regressor."""
    scaled, beta = (X - X.mean(axis=0)) / X.std(axis=0), coef * X.std(axis=0)
    residual = y - y.mean() - scaled @ beta
    # Each slope of the likelihood, as a share of the prior's weight.
    shares = len(y) * scaled.T @ residual / (residual @ residual) * (b + np.abs(beta)) / 3
    assert_allclose(shares[beta != 0], np.sign(beta[beta != 0]), atol=1e-5)
    assert (np.abs(shares[beta == 0]) <= 1).all()
    assert coef[0] > 1  # zero is a mode too


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
@pytest.mark.parametrize("variance", [1.0, hal.InverseGamma(3, 5)])
def test_a_named_solver_compiles_once(solver, variance, compilations):
    result = plain(hal.HAL(2, 0.1), variance, solver=solver).fit(X, Y).result_
    assert result.n_iter >= 3 and result.n_solves > result.n_iter
    assert len(compilations) == result.n_compiles == 1


def test_history_and_weights_are_those_of_each_iteration():
    result = plain(hal.HAL(2, 0.1), start="zero").fit(X, Y).result_
    (weights,), (beta,) = result.weights, result.estimates
    assert weights.shape == (result.n_iter, 6) and len(result.history) == result.n_iter
    assert_allclose(weights[0], 30)
    assert_allclose(weights[-1], 3 / (0.1 + np.abs(beta)), rtol=1e-5)
    objective = np.sum((Y - X @ beta) ** 2) / 2 + 3 * np.log1p(np.abs(beta) / 0.1).sum()
    assert result.objective == result.history[-1] == pytest.approx(objective)
    assert result.converged and result.kkt_residual <= 1e-8


def test_running_out_of_iterations_says_what_to_change():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter or tol") as caught:
        result = plain(hal.HAL(2, 0.1), max_iter=2).fit(X, Y).result_
    assert not result.converged and result.kkt_residual > 1e-8
    assert caught[0].filename == __file__


def test_verbose_prints_each_iteration(capsys):
    result = plain(hal.HAL(2, 0.1), start="zero", verbose=True).fit(X, Y).result_
    assert capsys.readouterr().out.count("objective") == result.n_iter


def test_a_bound_that_is_no_bound_is_reported():
    class Mistaken(hal.Likelihood):
        """Its loss touches the objective, but has a tenth of the curvature."""

        signed_latents = ("centre",)

        def latents(self, eta, y, weight):
            return {"centre": eta + 10 * (y - eta)}

        def loss(self, eta, y, centre):
            return cp.square(eta - centre) / 20

        def objective(self, eta, y, weight, centre):
            return weight @ (y - eta) ** 2 / 2

    with pytest.warns(ConvergenceWarning, match="objective rose"):
        hal.HALRegressor(hal.Laplace(1.0), likelihood=Mistaken(), start="zero").fit(X, Y)


@pytest.mark.filterwarnings("ignore:EM did not converge in max_iter=1 ")
@given(SEEDS, st.sampled_from(list(PRIORS)), st.sampled_from([1.0, None]))
def test_the_objective_never_rises(seed, name, variance):
    start = np.random.default_rng(seed).normal(0, 2, 6)
    (X, y), (prior, penalty) = regression(seed), PRIORS[name]

    def objective(beta):
        half = np.sum((y - X @ beta) ** 2) / 2
        loss = half if variance else (1 + len(y)) / 2 * np.log(1e-8 * np.mean(y**2) / 2 + half)
        return loss + penalty(beta)

    # A run would drop a step that rose, so take the steps one at a time.
    values, beta = [objective(start)], start
    for _ in range(5):
        step = plain(prior, variance, start=beta, max_iter=1).fit(X, y)
        values.append(objective(beta := step.coef_))
        assert step.result_.objective == pytest.approx(values[-1])
    assert values[1] < values[0]
    assert (np.diff(values) <= 1e-7 * (1 + np.abs(values[1:]))).all()

    model = plain(prior, variance, start=start).fit(X, y)
    history = model.result_.history
    assert (np.diff(history) <= 1e-7 * (1 + np.abs(history[1:]))).all()
    assert history[0] == pytest.approx(values[1], rel=1e-3)  # a run's early M-steps are rough
    assert history[-1] == pytest.approx(objective(model.coef_)) and model.result_.converged


@given(SEEDS, st.permutations(range(6)), st.sampled_from([0.02, 0.1, 0.5, 2]))
def test_the_order_of_columns_does_not_matter(seed, order, b):
    (X, y), model = regression(seed), hal.HALRegressor(hal.HAL(2, b))
    assert_same(model.fit(X, y).coef_[order], model.fit(X[:, order], y).coef_)
    assert_a_mode_with_the_large_effect(model.coef_[np.argsort(order)], X, y, b)


@given(SEEDS, st.lists(st.sampled_from(range(-6, 7)), min_size=7, max_size=7))
def test_units_do_not_matter(seed, powers):
    (X, y), units, unit = regression(seed), 10.0 ** np.array(powers[1:]), 10.0 ** powers[0]
    expected = hal.HALRegressor(hal.HAL(2, 0.1)).fit(X, y)
    model = hal.HALRegressor(hal.HAL(2, 0.1 * unit)).fit(X * units, y * unit)
    assert_same(model.coef_ * units / unit, expected.coef_)
    assert model.result_.kkt_residual <= 1e-8
    assert_a_mode_with_the_large_effect(model.coef_ * units / unit, X, y, 0.1)


@pytest.mark.parametrize("named", ["CLARABEL", "SCS"])
def test_a_stalled_solver_is_replaced_or_reported(monkeypatch, named):
    """After three solves Clarabel fails for good, and leaves its old values in place."""
    beta, calls, solve = cp.Variable(6), [], cp.Problem.solve
    loss = cp.sum_squares(X @ beta - Y) / 2 + 0 * cp.sum_largest(beta, 2)  # which only CVXPY takes
    problem = hal.MAPProblem(loss, [hal.HAL(2, 0.1).on(beta)])
    expected = problem.solve(start="zero", solver=named).estimates[0]
    assert_allclose(
        X[:, :2].T @ (Y - X @ expected), 3 / (expected[:2] + np.array([0.1, -0.1])), 1e-4
    )

    def stalling(self, solver, **options):
        calls.append(solver)
        if solver == "CLARABEL" and len(calls) > 3:
            raise cp.SolverError("Solver 'CLARABEL' failed.")
        return solve(self, solver=solver, **options)

    monkeypatch.setattr(cp.Problem, "solve", stalling)
    assert_same(problem.solve(start="zero").estimates[0], expected)
    assert calls[0] == "CLARABEL" and calls[-1] == "SCS"
    with pytest.raises(hal.SolverError, match=r"CLARABEL stalled.*solver='auto'"):
        problem.solve(solver="CLARABEL")
    assert beta.value is None
