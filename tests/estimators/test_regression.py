"""Linear models, with one task and with several."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, MultiTaskLasso

import hal_cvx as hal
from tests.helpers import assert_same, plain, regression

X, Y = regression()
RNG = np.random.default_rng(1)
WEIGHT, OFFSET = RNG.uniform(0.2, 3, 60), RNG.standard_normal(60)
TASKS = np.column_stack([Y, X[:, 0] + X[:, 1] + 3 + RNG.standard_normal(60)])


@pytest.mark.parametrize("intercept", [True, False])
def test_weights_offsets_and_standardisation(solver, intercept):
    design, y = X * np.arange(1, 7) + 2, Y + 5
    scales = np.sqrt(np.cov(design.T, aweights=WEIGHT, ddof=0).diagonal())
    expected = Lasso(0.2, fit_intercept=intercept, tol=1e-14, max_iter=10**5)
    expected.fit(design / scales, y - OFFSET, WEIGHT)
    prior = hal.Laplace(1 / (0.2 * WEIGHT.sum()))
    model = plain(prior, standardize=True, fit_intercept=intercept, solver=solver)
    model.fit(design, y, WEIGHT, OFFSET)
    assert_same(model.coef_ * scales, expected.coef_)
    assert_same(model.result_.estimates[0], expected.coef_)
    predicted = expected.predict(design / scales) + OFFSET
    assert_allclose(model.predict(design, offset=OFFSET), predicted, atol=1e-6)


@pytest.mark.parametrize("intercept", [True, False])
def test_an_inverse_gamma_variance_is_integrated_out(solver, intercept):
    model = plain(hal.HAL(2, 0.1), hal.InverseGamma(3, 5), fit_intercept=intercept, solver=solver)
    residual = Y - model.fit(X, Y).predict(X)
    precision = (3 + (60 - intercept) / 2) / (5 + residual @ residual / 2)
    pull, beta = precision * X.T @ residual, model.coef_
    assert_allclose(pull[:2], 3 * np.sign(beta[:2]) / (0.1 + np.abs(beta[:2])), rtol=1e-5)
    assert not beta[2:].any() and np.abs(pull[2:]).max() < 30
    assert model.likelihood_.variance == pytest.approx(1 / precision)


def test_the_default_variance_prior_survives_an_exact_fit():
    model = hal.HALRegressor().fit(X, 2 * X[:, 0] - X[:, 1])
    assert_same(model.coef_, [2, -1, 0, 0, 0, 0])
    assert 0 < model.likelihood_.variance < 1e-6


def test_an_interpolating_fit_is_reported():
    with pytest.warns(UserWarning, match="interpolates"):
        hal.HALRegressor(hal.Laplace(100.0)).fit(*regression(n=20, p=60))


def test_constraints_are_in_the_users_units(solver):
    units = np.array([100, 0.01, 1, 1, 1, 1])
    model = hal.HALRegressor(
        hal.HAL(2, 0.1), constraints=lambda beta: [beta[0] <= 0.015, beta[1] >= -50], solver=solver
    )
    assert_same(model.fit(X * units, Y).coef_ * units, [1.5, -0.5, 0, 0, 0, 0])
    with pytest.raises(hal.InfeasibleError):
        model.set_params(constraints=lambda beta: [beta >= 1, beta[0] + beta[1] <= 0]).fit(X, Y)


def test_tasks_equal_the_multi_task_lasso(solver):
    expected = MultiTaskLasso(0.3, tol=1e-14).fit(X, TASKS)
    model = hal.MultiTaskHAL(
        hal.Laplace(1 / 18), likelihood=hal.Gaussian(1.0), standardize=False, solver=solver
    ).fit(X, TASKS)
    assert_same(model.coef_, expected.coef_)
    assert_allclose(model.predict(X), expected.predict(X), atol=1e-6)
    assert model.score(X, TASKS) == pytest.approx(expected.score(X, TASKS))


def test_each_task_may_have_its_own_rows_and_noise(solver):
    designs, targets = zip(
        *(regression(seed, n) for seed, n in enumerate([30, 80, 55])), strict=True
    )
    model = hal.MultiTaskHAL(hal.HAL(2, 0.1), standardize=False, solver=solver)
    residuals = map(np.subtract, targets, model.fit(designs, targets).predict(designs))
    pulls = np.array([x.T @ r * len(r) / (r @ r) for x, r in zip(designs, residuals, strict=True)])
    kept, norms = model.coef_[:, :2], np.linalg.norm(model.coef_[:, :2], axis=0)
    assert_allclose(pulls[:, :2], (2 + 3) / (0.1 + norms) * kept / norms, rtol=1e-4)
    assert not model.coef_[:, 2:].any() and np.linalg.norm(pulls[:, 2:], axis=0).max() < 50


@pytest.mark.parametrize("likelihood", [hal.Logistic(), hal.Poisson(), hal.Huber(), hal.Quantile()])
def test_unpenalised_tasks_are_separate_fits(likelihood):
    y = (TASKS + 3 * OFFSET[:, None] > [0, 3]) * 1.0
    y = y if isinstance(likelihood, hal.Logistic | hal.Poisson) else TASKS
    model = hal.MultiTaskHAL(hal.Laplace(np.inf), likelihood=likelihood).fit(X[1:], y[1:])
    for k in range(2):
        alone = hal.HALRegressor(hal.Laplace(np.inf), likelihood=likelihood).fit(X[1:], y[1:, k])
        assert_allclose(model.predict(X)[:, k], alone.predict(X), atol=1e-5)
