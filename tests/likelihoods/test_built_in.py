import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers
from sklearn.linear_model import QuantileRegressor

import hal_cvx as hal
from tests.helpers import assert_same, regression

X, Y = regression(n=101)
RNG = np.random.default_rng(1)
HEAVY, COUNTS = Y + RNG.standard_t(2, 101), RNG.poisson(np.exp(1 + Y / 4)) * 1.0


def lasso(likelihood, alpha, solver):
    prior = hal.Laplace(1 / (101 * alpha))
    return hal.HALRegressor(prior, likelihood=likelihood, standardize=False, solver=solver)


@pytest.mark.slow  # the peer compiles
def test_poisson_equals_skglm(solver):
    newton = solvers.ProxNewton(tol=1e-12, max_iter=200)
    expected = GeneralizedLinearEstimator(datafits.Poisson(), penalties.L1(0.4), newton)
    expected.fit(X, COUNTS)
    model = lasso(hal.Poisson(), 0.4, solver).fit(X, COUNTS)
    assert_same(model.coef_, expected.coef_, atol=1e-5)
    assert_allclose(model.predict(X), np.exp(X @ expected.coef_ + expected.intercept_), rtol=1e-5)


@pytest.mark.slow  # the peer compiles
def test_huber_equals_skglm(solver):
    descent = solvers.AndersonCD(tol=1e-12)
    expected = GeneralizedLinearEstimator(datafits.Huber(1.345), penalties.L1(0.15), descent)
    model = lasso(hal.Huber(scale=1.0), 0.15, solver).fit(X, HEAVY)
    assert_same(model.coef_, expected.fit(X, HEAVY).coef_, atol=1e-5)


@pytest.mark.parametrize("quantile", [0.5, 0.8])
def test_quantile_equals_scikit_learn(solver, quantile):
    expected = QuantileRegressor(quantile=quantile, alpha=0.07).fit(X, HEAVY)
    model = lasso(hal.Quantile(quantile, scale=1.0), 0.07, solver).fit(X, HEAVY)
    assert_same(model.coef_, expected.coef_, atol=1e-5)
    assert model.intercept_ == pytest.approx(expected.intercept_, abs=1e-5)


@pytest.mark.parametrize(
    ("likelihood", "rho"),
    [
        (hal.StudentT(3), lambda z: -stats.t.logpdf(z, 3)),
        (hal.Huber(1.0), lambda z: np.where(np.abs(z) < 1, z * z / 2, np.abs(z) - 0.5)),
    ],
)
def test_an_estimated_scale_maximises_the_likelihood(likelihood, rho):
    def objective(theta):  # the scale has one more observation, which keeps it off zero
        return rho((HEAVY - X @ theta[:6] - theta[6]) / np.exp(theta[7])).sum() + 102 * theta[7]

    expected = optimize.minimize(objective, np.zeros(8), jac="3-point", tol=1e-9).x
    model = hal.HALRegressor(hal.Laplace(np.inf), likelihood=likelihood).fit(X, HEAVY)
    found = [*model.coef_, model.intercept_, np.log(model.likelihood_.scale)]
    assert_allclose(found, expected, atol=1e-5)


def test_a_quantiles_scale_is_its_mean_loss():
    model = hal.HALRegressor(hal.HAL(2, 0.1), likelihood=hal.Quantile(0.7)).fit(X, HEAVY)
    residual = HEAVY - model.predict(X)
    assert model.likelihood_.scale == pytest.approx((residual * (0.7 - (residual < 0))).sum() / 102)


@pytest.mark.parametrize("intercept", [True, False])
def test_an_inverse_gamma_variance_is_integrated_out(intercept):
    likelihood = hal.Gaussian(hal.InverseGamma(3, 5))
    model = hal.HALRegressor(hal.Laplace(np.inf), likelihood=likelihood, fit_intercept=intercept)
    rss = np.linalg.lstsq(np.column_stack([X, np.ones(101)]) if intercept else X, Y)[1][0]
    shape, scale = 3 + (101 - intercept) / 2, 5 + rss / 2
    assert model.fit(X, Y).likelihood_.variance == pytest.approx(scale / shape)
    assert model.result_.objective == pytest.approx(shape * np.log(scale))


@pytest.mark.parametrize(
    ("likelihood", "loss", "null"),
    [
        (hal.Gaussian(), lambda y, m: (y - m) ** 2, COUNTS.mean()),
        (hal.Huber(), lambda y, m: (y - m) ** 2, COUNTS.mean()),
        (hal.Poisson(), special.kl_div, COUNTS.mean()),
        (hal.Quantile(0.8), lambda y, m: (y - m) * (0.8 - (y < m)), np.quantile(COUNTS, 0.8)),
    ],
)
def test_a_score_is_the_share_of_loss_explained(likelihood, loss, null):
    model = hal.HALRegressor(hal.Laplace(1.0), likelihood=likelihood).fit(X, COUNTS)
    expected = 1 - loss(COUNTS, model.predict(X)).sum() / loss(COUNTS, null).sum()
    assert model.score(X, COUNTS) == pytest.approx(expected) and expected > 0.1


@pytest.mark.parametrize("likelihood", [hal.Huber(), hal.Quantile(), hal.StudentT()])
def test_robust_fits_ignore_gross_outliers(likelihood):
    y = np.where(np.arange(101) < 3, 60.0, Y)
    model = hal.HALRegressor(likelihood=likelihood).fit(X, y)
    assert_same(model.coef_, [2, -1, 0, 0, 0, 0], atol=0.35)


@pytest.mark.parametrize(
    ("likelihood", "y", "message"),
    [
        (hal.Poisson(), -COUNTS, "non-negative"),
        (hal.Poisson(), 0 * COUNTS, "Every count"),
        (hal.Logistic(), COUNTS, "between 0 and 1"),
        (hal.Quantile(1.0), Y, "quantile must be"),
        (hal.Huber(0), Y, "delta must be"),
        (hal.StudentT(scale=-1), Y, "scale must be"),
        (hal.Gaussian(np.nan), Y, "variance must be"),
        (hal.Gaussian(hal.InverseGamma(0, 1)), Y, "InverseGamma's a"),
    ],
)
def test_values_out_of_range_are_named(likelihood, y, message):
    with pytest.raises(ValueError, match=message):
        hal.HALRegressor(likelihood=likelihood).fit(X, y)
