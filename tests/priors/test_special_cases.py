"""The related methods that the paper names, each against another package or its own algorithm."""

import numpy as np
import pytest
from scipy import optimize, stats
from skglm import WeightedLasso
from sklearn.linear_model import Lasso, Ridge

import hal_cvx as hal
from examples.oracle import simulate
from tests.helpers import assert_same, log_threshold, plain, regression

X, y = regression()
OLS = np.linalg.lstsq(X, y)[0]
solvers = pytest.mark.parametrize("solver", ["auto", "CLARABEL", "SCS", "OSQP"])


def weighted_lasso(weights):
    free, coef = np.isfinite(weights), np.zeros(6)
    lasso = Lasso(1 / 60, fit_intercept=False, tol=1e-14).fit(X[:, free] / weights[free], y)
    coef[free] = lasso.coef_ / weights[free]
    return coef


@solvers
@pytest.mark.parametrize("alpha", [0.02, 0.3])
def test_lasso(solver, alpha):
    model = plain(hal.Laplace(1 / (60 * alpha)), fit_intercept=True, solver=solver).fit(X, y + 5)
    lasso = Lasso(alpha, tol=1e-14).fit(X, y + 5)
    assert_same([*model.coef_, model.intercept_], [*lasso.coef_, lasso.intercept_])


@solvers
def test_ridge(solver):
    model = plain(hal.Normal(7**-0.5), fit_intercept=True, solver=solver).fit(X, y + 5)
    ridge = Ridge(7).fit(X, y + 5)
    assert_same([*model.coef_, model.intercept_], [*ridge.coef_, ridge.intercept_])


@pytest.mark.parametrize("solver", ["auto", "CLARABEL", "SCS"])
def test_group_lasso_is_block_soft_thresholding(solver):
    model = plain(hal.GroupLaplace([7, 2, 7, 2], 0.25), solver=solver)
    assert_same(model.fit(2 * np.eye(4), [6, 0.6, 8, 0.8]).coef_, [2.4, 0, 3.2, 0])


@solvers
@pytest.mark.parametrize("start", ["zero", "mle"])
@pytest.mark.slow  # the peer compiles
def test_hal_is_a_loop_around_skglm(solver, start):
    coef = OLS * (start == "mle")
    for _ in range(40):
        step = WeightedLasso(1 / 60, 3 / (0.4 + np.abs(coef)), fit_intercept=False, tol=1e-13)
        coef = step.fit(X, y).coef_
    assert_same(plain(hal.HAL(2, 0.4), start=start, solver=solver).fit(X, y).coef_, coef)


@solvers
def test_adaptive_lasso_is_one_step_and_does_not_warn(solver):
    model = plain(hal.HAL(a=1, b=0), max_iter=1, solver=solver).fit(X, y)
    assert_same(model.coef_, weighted_lasso(2 / np.abs(OLS)))


def test_reweighted_l1():
    coef = np.zeros(6)
    for _ in range(60):
        coef = weighted_lasso(0.8 / (0.1 + np.abs(coef)))
    assert_same(plain(hal.HAL(a=0.8 - 1, b=0.1), start="zero").fit(X, y).coef_, coef)


def test_reweighted_l2():
    coef = np.zeros(6)
    for _ in range(300):
        coef = np.linalg.solve(X.T @ X + 2 * np.diag(0.8 / (0.1 + coef**2)), X.T @ y)
    assert_same(plain(hal.HAR(a=0.8 - 0.5, b=0.1), start="zero").fit(X, y).coef_, coef)


def test_student_t():
    law = stats.t(df=3, scale=0.5)
    mode = optimize.minimize(
        lambda x: np.sum((X @ x - y) ** 2) / 2 - law.logpdf(x).sum(), OLS, jac="3-point", tol=1e-8
    )
    assert_same(plain(hal.HAR(a=3 / 2, b=3 * 0.5**2)).fit(X, y).coef_, mode.x)


@pytest.mark.parametrize("solver", ["auto", "CLARABEL", "SCS"])
@pytest.mark.parametrize("q", [0.5, 1, 2])
def test_the_improper_prior_is_the_same_for_every_q(q, solver):
    z = np.array([5, 3, 1, 0.2])
    model = plain(hal.ExponentialPower(0, 0, q), solver=solver).fit(np.eye(4), z)
    expected = np.append(log_threshold(z[:2], 1, 0, 0), [0, 0])
    assert_same(model.coef_, expected)
    objective = np.sum((z - expected) ** 2) / 2 + np.log(expected[:2]).sum()
    assert model.result_.objective == pytest.approx(objective)


def test_the_oracle_scaling_has_its_stated_rates():
    prior = hal.HAL.oracle(10_000, a=2, b=3)
    assert (prior.a, prior.b) == pytest.approx((20, 0.03))


def test_only_the_oracle_scaling_drives_out_false_positives():
    shares = simulate(10**6, replications=40)
    assert shares["oracle"].exact == 1 and shares["oracle"].error < 1.1
    assert shares["fixed b"].false_positives > 0.5
