"""Each solve starts from the last one, where that helps. These count work, and time nothing."""

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import hal_cvx as hal
from tests.helpers import assert_same, plain, regression


def solver_iterations(model, data, monkeypatch, **forced):
    """Fit, and list the solver's own count of iterations in each of CVXPY's solves."""
    counts, solve = [], cp.Problem.solve

    def counted(problem, **options):
        value = solve(problem, **{**options, **forced})
        counts.append(problem.solver_stats.num_iters)
        return value

    with monkeypatch.context() as patch:
        patch.setattr(cp.Problem, "solve", counted)
        model.fit(*data)
    return counts


@pytest.mark.parametrize("solver", ["SCS", "OSQP"])
def test_a_first_order_solver_starts_from_the_last_m_step(solver, monkeypatch):
    """The saving grows as EM settles, so it is judged on the last M-step of several fits."""
    model, last = plain(hal.HAL(2, 0.1), solver=solver, start="zero"), []
    for seed in range(5):
        data = regression(seed, n=100, p=20)
        cold = solver_iterations(model, data, monkeypatch, warm_start=False)
        expected = model.coef_
        warm = solver_iterations(model, data, monkeypatch)
        assert_same(model.coef_, expected)
        assert model.result_.n_iter > 3
        assert warm[0] == cold[0]  # there is nothing yet to start from
        last.append((warm[-1], cold[-1]))
    warm, cold = np.sum(last, axis=0)
    assert warm < 0.9 * cold  # SCS saves about a fifth, and counts in steps of 25


def test_clarabel_gets_a_fresh_solver_for_each_solve(monkeypatch):
    """A reused one keeps the scaling and options of an earlier problem, and not its iterate."""
    made, make = [], clarabel.DefaultSolver
    monkeypatch.setattr(clarabel, "DefaultSolver", lambda *given: made.append(1) or make(*given))
    result = plain(hal.HAL(2, 0.1), solver="CLARABEL", start="zero").fit(*regression()).result_
    assert result.n_compiles == 1 and len(made) == result.n_solves > 3


@pytest.fixture
def visited(monkeypatch):
    """The length of the linear predictor at each point where the logistic loss is evaluated."""
    lengths, derivatives = [], hal.Logistic.derivatives

    def watched(likelihood, eta, *args, **latents):
        lengths.append(np.linalg.norm(eta))
        return derivatives(likelihood, eta, *args, **latents)

    monkeypatch.setattr(hal.Logistic, "derivatives", watched)
    return lengths


def classify(prior, **options):
    """Effects of many sizes, so that a path has many different points."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1000, 20))
    y = X @ (2 * 0.85 ** np.arange(20)) + rng.logistic(size=1000)
    return hal.HALClassifier(prior, fit_intercept=False, **options).fit(X, y > 0)


def returns_to_zero(lengths):
    """How often a fit that has left the empty model is there again."""
    empty = np.array(lengths) == 0
    return np.count_nonzero(empty[1:] & ~empty[:-1])


@pytest.mark.parametrize(
    "constraints", [None, lambda b: [cp.norm(b) <= 2]], ids=["point", "multipliers"]
)
def test_newton_steps_start_from_the_last_m_step(constraints, visited):
    options = {"start": "zero", "constraints": constraints}
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        classify(hal.HAL(2, 0.1), max_iter=1, **options)
    from_cold = len(visited)
    visited.clear()
    result = classify(hal.HAL(2, 0.1), **options).result_
    assert result.route == "newton" and result.n_iter > 3
    assert returns_to_zero(visited) == 0
    # Without a warm start, every M-step would cost at least about as much as the first.
    assert len(visited) < 0.75 * result.n_iter * from_cold


@pytest.mark.parametrize("prior", [hal.Laplace(), hal.HAL()], ids=repr)
def test_each_point_of_a_path_starts_from_its_neighbour(prior, visited):
    n_points = np.count_nonzero(classify(prior).path_.n_nonzero)
    assert n_points > 5
    # Cold starts would return once or more for each point. To set up the path takes a few returns.
    assert returns_to_zero(visited) < 0.75 * n_points
