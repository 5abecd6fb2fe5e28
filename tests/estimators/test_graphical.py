import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.covariance import graphical_lasso

import hal_cvx as hal
from examples.paper.experiments import OMEGA
from tests.helpers import assert_same

N, P = 200, 8
X = np.random.default_rng(0).standard_normal((N, P)) @ np.linalg.cholesky(np.linalg.inv(OMEGA)).T
S, OFF = np.cov(X.T, ddof=0), 1 - np.eye(P)


def graph(prior, **options):
    return hal.GraphicalHAL(prior, standardize=False, **options)


def test_the_lasso_equals_scikit_learn(solver):
    covariance, precision = graphical_lasso(S, 0.2, tol=1e-11, enet_tol=1e-13)
    model = graph(hal.Laplace(1 / (N * 0.2)), solver=solver).fit(X)
    assert_same(model.precision_, precision, atol=1e-5)
    assert_allclose(model.covariance_, covariance, atol=1e-4)
    density = stats.multivariate_normal(X.mean(axis=0), covariance)
    assert model.score(X[:20]) == pytest.approx(density.logpdf(X[:20]).mean(), abs=1e-5)
    assert_same(model.fit_covariance(S, N).precision_, precision, atol=1e-5)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize(
    ("jeffreys", "factor"), [(None, N), ("invariant", N + P + 1), ("prior", N - P - 1)]
)
def test_hal_is_stationary_with_a_scale_for_each_entry(jeffreys, factor, diagonal):
    b = 0.02 + 0.01 * np.add.outer(range(P), range(P))
    model = graph(hal.HAL(2, b), jeffreys=jeffreys, penalize_diagonal=diagonal).fit(X)
    omega = model.precision_
    pull = (factor * np.linalg.inv(omega) - N * S) * (1 - np.eye(P) / 2)
    weights = 3 / (b + np.abs(omega)) * (1 if diagonal else OFF)
    assert_allclose(pull[omega != 0], (weights * np.sign(omega))[omega != 0], atol=1e-4)
    assert (omega == 0).any() and (np.abs(pull) < weights)[omega == 0].all()


def test_edges_and_partial_correlations():
    model = graph(hal.HAL(2, 0.05)).fit(X)
    assert len(model.edges_) == np.count_nonzero(np.triu(model.precision_, 1)) > 0
    for edge in model.edges_.itertuples():
        pair = [int(edge.source[1:]), int(edge.target[1:])]
        given_the_rest = np.linalg.inv(model.precision_[np.ix_(pair, pair)])
        expected = given_the_rest[0, 1] / np.sqrt(given_the_rest.diagonal().prod())
        assert edge.partial_correlation == pytest.approx(expected)


CONSTRAINTS = {
    "floor": lambda omega: [omega >> 0.5 * np.eye(P)],
    "ceiling": lambda omega: [omega << 1.5 * np.eye(P)],
    "condition": lambda omega: [cp.lambda_max(omega) <= 4 * cp.lambda_min(omega)],
    "known zeros": lambda omega: [omega[3, 7] == 0, omega[0, 4] == 0],
    "signs": lambda omega: [cp.multiply(OFF, omega) <= 0],
    "ties": lambda omega: [omega[0, 4] == omega[1, 4]],
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints_give_the_answer_of_plain_cvxpy_with_exact_zeros(name, solver):
    omega = cp.Variable((P, P), symmetric=True)
    loss = cp.trace(S @ omega) - cp.log_det(omega) + 0.2 * cp.sum(cp.abs(cp.multiply(OFF, omega)))
    cp.Problem(cp.Minimize(loss), CONSTRAINTS[name](omega)).solve("SCS", eps=1e-10)
    model = graph(hal.Laplace(1 / (N * 0.2)), constraints=CONSTRAINTS[name], solver=solver).fit(X)
    assert_same(model.precision_, omega.value * (np.abs(omega.value) > 1e-7), atol=2e-5)
    assert_array_equal(model.precision_, model.precision_.T)


@pytest.mark.parametrize("prior", [hal.HAL(2, 0.05), hal.HAL()], ids=repr)
def test_the_smallest_eigenvalue_sits_on_an_active_floor(prior):
    assert np.linalg.eigvalsh(hal.GraphicalHAL(prior).fit(X).precision_)[0] < 0.4
    omega = hal.GraphicalHAL(prior, constraints=CONSTRAINTS["floor"]).fit(X).precision_
    assert np.linalg.eigvalsh(omega)[0] == pytest.approx(0.5, abs=1e-6)
    assert (omega == 0).sum() >= 30 and np.abs(omega[omega != 0]).min() > 1e-3


def test_models_without_a_finite_answer_are_refused():
    with pytest.raises(ValueError, match="perfectly collinear"):
        hal.GraphicalHAL(hal.HAL(1, 0.5)).fit(X[:, [0, 1, 2, 0]])
    with pytest.raises(ValueError, match="jeffreys='prior'"):
        hal.GraphicalHAL(hal.Laplace(0.1), jeffreys="prior").fit(X[:9])


@pytest.mark.parametrize("design", [X[:5], np.c_[X, X[:, 0] + X[:, 1]], np.c_[X, -3 * X[:, 2]]])
@pytest.mark.parametrize("constraints", [None, lambda o: [o >> 0.9 * np.eye(o.shape[0])]])
def test_a_runaway_is_named_without_a_conic_solve(design, constraints, monkeypatch):
    monkeypatch.setattr("hal_cvx._mstep._newton.whole_step", None)
    with pytest.raises(hal.UnboundedError, match="perfectly collinear"):
        hal.GraphicalHAL(hal.Laplace(np.inf), constraints=constraints).fit(design)
