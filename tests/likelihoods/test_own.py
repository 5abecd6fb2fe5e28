"""Likelihoods that a user writes."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit

import hal_cvx as hal
from tests.helpers import PRIORS, assert_same, poisson, regression

X, Y = regression(n=80)
RNG = np.random.default_rng(1)
WEIGHT, OFFSET = RNG.uniform(0.5, 2, 80), RNG.normal(0, 0.3, 80)
COUNTS = RNG.poisson(np.exp(1 + Y / 4 + OFFSET))


def total_poisson(eta, y):
    return cp.sum(cp.exp(eta)) - y @ eta


@pytest.mark.parametrize("name", PRIORS)
def test_a_function_gets_every_prior_with_weights_offsets_and_constraints(name):
    model = hal.HALRegressor(PRIORS[name][0], constraints=lambda b: [b[0] <= 0.3], start="mle")
    own, built_in = (
        model.set_params(likelihood=each).fit(X, COUNTS, WEIGHT, OFFSET).coef_
        for each in (poisson, hal.Poisson())
    )
    assert_same(own, built_in, atol=1e-5)


def test_a_total_predicts_eta_and_scores_the_log_likelihood():
    model = hal.HALRegressor(hal.HAL(2, 0.1), likelihood=total_poisson).fit(X, COUNTS)
    expected = hal.HALRegressor(hal.HAL(2, 0.1), likelihood=hal.Poisson()).fit(X, COUNTS)
    eta = np.log(expected.predict(X))
    assert_allclose(model.predict(X), eta, atol=1e-5)
    assert model.score(X, COUNTS) == pytest.approx(np.mean(COUNTS * eta - np.exp(eta)))
    with pytest.raises(ValueError, match="gives a total"):
        model.fit(X, COUNTS, WEIGHT)


class Thresholds(hal.Likelihood):
    """A logistic loss at each cut between ordered levels."""

    def variables(self, y):
        return {"cuts": cp.Variable(2)}

    def constraints(self, cuts):
        return [cp.diff(cuts) >= 0]

    def loss(self, eta, y, cuts):
        return sum(cp.logistic(cp.multiply(1 - 2 * (y > k), eta - cuts[k])) for k in range(2))

    def inverse_link(self, eta):
        return expit(eta)


def test_extra_variables_are_fitted():
    y = np.digitize(Y + 5 * OFFSET, [-1, 1])

    def objective(theta):
        margins = (X @ theta[:6])[:, None] - theta[6:]
        signs = 1 - 2 * (y[:, None] > [0, 1])
        return np.logaddexp(0, signs * margins).sum() + theta[:6] @ theta[:6] / 2

    expected = optimize.minimize(objective, np.zeros(8), jac="3-point", tol=1e-9).x
    model = hal.HALRegressor(
        hal.Normal(1.0), likelihood=Thresholds(), fit_intercept=False, standardize=False
    ).fit(X, y)
    assert_allclose([*model.coef_, *model.variables_["cuts"]], expected, atol=1e-5)
    assert_allclose(model.predict(X), expit(X @ expected[:6]), atol=1e-5)


class Cauchy(hal.Likelihood):
    def latents(self, eta, y, weight):
        return {"trust": 1 / (1 + (y - eta) ** 2)}

    def loss(self, eta, y, trust):
        return cp.multiply(trust, cp.square(y - eta))

    def objective(self, eta, y, weight, trust):
        return weight @ np.log1p((y - eta) ** 2)


def test_latents_are_updated_by_em(compilations, solver):
    model = hal.HALRegressor(hal.HAL(2, 0.3), likelihood=Cauchy(), start="mle", solver=solver)
    model.fit(X, Y)
    assert len(compilations) == (solver != "auto")
    expected = hal.HALRegressor(hal.HAL(2, 0.3), likelihood=hal.StudentT(1, 1.0), start="mle")
    assert_same(model.coef_, expected.fit(X, Y).coef_, atol=1e-5)


@pytest.mark.parametrize(
    ("likelihood", "error", "message"),
    [
        (
            lambda eta, y: cp.log(1 + cp.exp(eta)),
            hal.NotConvexError,
            r"exp\(eta\).*\n.*cp.logistic",
        ),
        (lambda eta, y: cp.multiply(eta, eta), hal.NotConvexError, "cp.square"),
        (lambda eta, y: -poisson(eta, y), hal.NotConvexError, "Check its sign"),
        (lambda eta, y: np.exp(eta), TypeError, "cp.exp"),
        (lambda eta, y: np.logaddexp(0, eta), TypeError, "NumPy"),
        (lambda eta, y: cp.exp(eta) - y * eta, ValueError, "cp.multiply"),
        (lambda eta, y: cp.square(eta[:3]), ValueError, "one value for each"),
        (lambda eta, y: cp.square(eta - cp.Variable()), ValueError, "variables of its own"),
        (hal.Poisson, TypeError, r"write Poisson\(\)"),
    ],
)
def test_mistakes_get_a_hint(likelihood, error, message):
    with pytest.raises(error, match=message):
        hal.HALRegressor(hal.HAL(2, 0.1), likelihood=likelihood).fit(X, COUNTS)


@pytest.mark.parametrize("shift", [0.0, 3.0, -40.0])
def test_variables_that_stand_in_for_the_intercept_agree_with_predictions(shift):
    class Threshold(hal.Likelihood):
        has_intercept = False

        def variables(self, y):
            return {"cut": cp.Variable()}

        def loss(self, eta, y, cut):
            return cp.logistic(eta - cut) - cp.multiply(y, eta - cut)

    design, y = X + shift, (Y + 3 * np.cos(np.arange(80)) > 0) * 1.0
    own = hal.HALRegressor(hal.Laplace(0.5), likelihood=Threshold()).fit(design, y)
    expected = hal.HALClassifier(hal.Laplace(0.5)).fit(design, y)
    assert own.predict(design).mean() == pytest.approx(0, abs=1e-9)
    margins = own.predict(design) - own.variables_["cut"]
    assert_allclose(margins, expected.decision_function(design), atol=1e-5)
