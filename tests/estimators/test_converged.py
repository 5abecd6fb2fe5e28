"""Inputs on which a fit once stopped at a wrong point and called it converged."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.special import ndtri
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks

import hal_cvx as hal
from hal_cvx._em import _search
from tests.helpers import poisson, regression

FLAT = hal.Laplace(tau=np.inf)
RNG = np.random.default_rng(0)
X = RNG.standard_normal((60, 6))
Y = 2 * X[:, 0] - X[:, 1] + RNG.standard_normal(60)
LABELS = np.array([0, 1] * 18 + [1, 0, 1, 0, 1])
solvers = pytest.mark.parametrize("solver", ["auto", "CLARABEL"])


def with_far_row(far):
    return np.array([-1.0, 1] * 20 + [far])[:, None]


def logistic(eta, y):
    return cp.logistic(eta) - cp.multiply(y, eta)


def gamma(eta, y):
    return cp.multiply(y, cp.exp(-eta)) + eta


@pytest.mark.parametrize("far", [99999, 1e6, 1e8, 1e12])
@pytest.mark.parametrize(
    ("model", "slope"),
    [
        (hal.HALClassifier(FLAT), np.log(9)),
        (hal.HALClassifier(FLAT, standardize=False, fit_intercept=False), np.log(9)),
        (hal.HALRegressor(FLAT, likelihood=hal.Probit()), ndtri(0.9)),
        (hal.HALRegressor(FLAT, likelihood=logistic), np.log(9)),
    ],
)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_one_far_out_row(model, slope, far, form):
    assert model.fit(form(with_far_row(far)), LABELS).coef_ == pytest.approx(slope, abs=1e-6)


@pytest.mark.parametrize("far", [99999, 1e8])
def test_one_far_out_row_under_a_named_solver_or_with_three_classes(far):
    model = hal.HALClassifier(FLAT, solver="CLARABEL").fit(with_far_row(far), LABELS)
    assert model.coef_ == pytest.approx(np.log(9), abs=1e-3)
    x, y = X[:, :1], np.digitize(Y, [-1, 1])
    expected = hal.HALClassifier(FLAT).fit(x, y).coef_
    model = hal.HALClassifier(FLAT).fit(np.vstack([x, [far]]), np.append(y, 2))
    assert model.coef_ == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("far", [99999, 1e6, 1e8])
def test_the_default_prior_keeps_a_column_with_a_far_out_row(far):
    assert hal.HALClassifier().fit(with_far_row(far), LABELS).coef_ > 1


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1, 1e8, 1e12])
@pytest.mark.parametrize("likelihood", [poisson, gamma, hal.Poisson(), hal.Gamma(1.0)])
def test_y_in_any_units(likelihood, unit):
    x, y = np.repeat([[0.0], [1.0]], 4, axis=0), np.array([1, 2, 3, 6, 2, 4, 12, 18]) * unit
    model = hal.HALRegressor(FLAT, likelihood=likelihood).fit(x, y)
    assert model.coef_ == pytest.approx(np.log(3), abs=1e-6)


def cox(eta, y):
    return sum(cp.log_sum_exp(eta[y >= time]) - eta[k] for k, time in enumerate(y))


@solvers
@pytest.mark.parametrize(
    ("likelihood", "y"),
    [
        (cox, [1, 2, 3, 4]),
        (logistic, [1, 1, 0, 0]),
        (poisson, [0, 0, 2, 3]),
        (lambda eta, y: cp.exp(-cp.multiply(y, eta)), [1, 1, -1, -1]),
    ],
)
def test_no_finite_estimate_under_a_users_likelihood(likelihood, y, solver):
    with pytest.raises(hal.UnboundedError):
        hal.HALRegressor(FLAT, likelihood=likelihood, solver=solver).fit([[1], [1], [0], [0]], y)


@solvers
@pytest.mark.parametrize("size", [1e-12, 1e-6, 1e12])
@pytest.mark.parametrize("written", ["quad_form", "sum_squares", "bounded"])
def test_a_loss_of_any_size(size, written, solver):
    x, target = cp.Variable(3), np.array([3, -2, 0.1])
    loss = cp.quad_form(x, size * np.eye(3)) - 2 * size * target @ x
    loss = size * cp.sum_squares(x - target) if written == "sum_squares" else loss
    bounds = [x <= 2] if written == "bounded" else []
    hal.MAPProblem(loss, [hal.Laplace(2 / size).on(x)], bounds).solve(solver=solver)
    assert x.value == pytest.approx([2 if bounds else 2.75, -1.75, 0], abs=1e-6)


@solvers
@pytest.mark.parametrize("sizes", [(1, 1e-6), (1e-6, 1), (1, 1e6), (1e6, 1e-6)])
def test_a_parameter_that_changes_size(sizes, solver):
    x, target = cp.Variable(2), cp.Parameter(2)
    problem = hal.MAPProblem(cp.sum_squares(x - target) / 2, [hal.Laplace(1e8).on(x)])
    for size in sizes:
        target.value = size * np.array([3, -1])
        problem.solve(solver=solver)
        assert x.value == pytest.approx(target.value - [1e-8, -1e-8], rel=1e-5)


@pytest.mark.slow
def test_a_solver_that_struggles_finds_the_same_mode_or_says_so():
    def objective(solver):
        likelihood = hal.Quantile(0.5, scale=1.0)
        model = hal.HALRegressor(hal.HAL(2, 0.01), likelihood=likelihood, solver=solver)
        return model.fit(X, Y).result_.objective

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        same = objective("OSQP") == pytest.approx(objective("CLARABEL"), abs=1e-4)
    assert same or "The start '" in str(caught[0].message)


@pytest.mark.parametrize(
    "fit",
    [
        lambda prior: hal.HALRegressor(prior).fit(X, Y),
        lambda prior: hal.GraphicalHAL(prior).fit(X),
        lambda prior: hal.MAPProblem(cp.sum_squares(x := cp.Variable(2)), [prior.on(x)]).solve(),
    ],
)
def test_a_start_that_fails_is_named(fit, monkeypatch):
    def stalls(posterior):
        raise hal.SolverError("It stalled.")

    monkeypatch.setattr(_search, "tempered", stalls)
    with pytest.warns(ConvergenceWarning, match="The start 'tempered' failed. It stalled."):
        fit(hal.HAL(2, 0.1))


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
@pytest.mark.parametrize("power", [2, 4, 6])
def test_a_badly_scaled_graph_under_a_named_solver(power, solver, capfd):
    data = np.column_stack([X[:, :3], Y]) * np.logspace(-power, power, 4)
    auto, named = (
        hal.GraphicalHAL(hal.Laplace(0.5), standardize=False, solver=each).fit(data).result_
        for each in ("auto", solver)
    )
    assert named.converged and named.objective == pytest.approx(auto.objective, abs=1e-5)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("noise", "unit"), [(1e-3, 1), (1e-2, 1), (1e-3, 1e-6), (1e-3, 1e6)])
def test_nearly_a_sum(noise, unit):
    a, b, error = np.random.default_rng(0).standard_normal((3, 200))
    model = hal.GraphicalHAL().fit(np.column_stack([a * unit, b, a + b + noise * error]))
    assert model.precision_.all() and model.result_.route == "newton"


@pytest.mark.parametrize("gap", [1e-4, 1e-5, 1e-6])
def test_nearly_collinear_columns_are_fitted_in_full(gap):
    columns = np.column_stack([X[:, 0], X[:, 0] + gap * X[:, 1]])
    model = hal.HALRegressor(FLAT, likelihood=hal.Gaussian(1.0)).fit(columns, Y + 1e3 * X[:, 0])
    expected = hal.HALRegressor(FLAT, likelihood=hal.Gaussian(1.0)).fit(X[:, :2], Y)
    assert model.coef_[1] * gap == pytest.approx(expected.coef_[1], abs=1e-3)


@pytest.mark.parametrize("max_iter", [1, 2, 3, 5, 8])
@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_tuned_fit_keeps_to_max_iter(max_iter, solver):
    assert hal.HALRegressor(max_iter=max_iter, solver=solver).fit(X[:, :3], Y).n_iter_ <= max_iter


ESTIMATORS = (hal.HALRegressor, hal.HALClassifier, hal.MultiTaskHAL, hal.GraphicalHAL)


@pytest.mark.slow
@parametrize_with_checks([estimator(hal.HAL(1, 1.0)) for estimator in ESTIMATORS])
def test_estimator_checks_with_a_given_prior(estimator, check):
    check(estimator)


@pytest.mark.parametrize("criterion", ["ebic", "cv"])
def test_every_compilation_and_solve_is_counted(criterion, compilations, monkeypatch):
    solves, solve = [], cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", lambda *a, **k: solves.append(1) or solve(*a, **k))
    model = hal.HALRegressor(hal.Laplace(), criterion=criterion, solver="CLARABEL")
    result = model.fit(*regression(p=3)).result_
    assert result.n_compiles == len(compilations) == (6 if criterion == "cv" else 1)
    assert result.n_solves == len(solves)
