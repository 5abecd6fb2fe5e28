"""A subclass's methods take effect, whoever wrote the class or its parent."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import gammaln

import hal_cvx as hal
from tests.helpers import regression

X, Y = regression(n=80, p=3)
COUNTS = np.random.default_rng(1).poisson(np.exp(1 + Y / 3))
RIDGE = hal.Normal(1.0)


def fit(likelihood, y, solver="auto"):
    model = hal.HALRegressor(RIDGE, likelihood=likelihood, standardize=False, solver=solver)
    return model.fit(X, y)


def minimum(loss, extra=0):
    """Of ``loss(eta, *extras)`` plus the ridge penalty."""

    def objective(theta):
        return loss(X @ theta[:3] + theta[3], *theta[4:]) + theta[:3] @ theta[:3] / 2

    return optimize.minimize(objective, np.zeros(4 + extra), jac="3-point", tol=1e-10)


class Doubled(hal.Poisson):
    def loss(self, eta, y):
        return 2 * super().loss(eta, y)


class Capped(hal.Poisson):
    """The same as its parent anywhere near the null fit."""

    def loss(self, eta, y):
        return super().loss(eta, y) + 20 * cp.square(cp.pos(eta - 2))


class Grandchild(Capped):
    pass


def poisson(eta):
    return np.sum(np.exp(eta) - COUNTS * eta)


def capped(eta):
    return poisson(eta) + 20 * np.sum(np.maximum(eta - 2, 0) ** 2)


@pytest.mark.parametrize(
    ("kind", "loss"),
    [(Doubled, lambda eta: 2 * poisson(eta)), (Capped, capped), (Grandchild, capped)],
)
def test_an_overridden_loss_is_the_one_that_is_fitted_and_reported(kind, loss, solver):
    model, expected = fit(kind(), COUNTS, solver), minimum(loss)
    assert_allclose([*model.coef_, model.intercept_], expected.x, atol=1e-5)
    assert model.result_.objective == pytest.approx(expected.fun, abs=1e-6)
    assert np.abs(model.coef_ - fit(hal.Poisson(), COUNTS).coef_).max() > 1e-4


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
@pytest.mark.parametrize("parent", [hal.Gaussian(1.0), hal.Huber(1e3, 1.0), hal.StudentT(1e9, 1.0)])
def test_a_term_added_to_a_loss_with_latents(parent, solver):
    class Shrunk(type(parent)):
        def loss(self, eta, y, **latents):
            return super().loss(eta, y, **latents) + cp.square(eta)

    model = fit(Shrunk(**parent.get_params()), Y, solver)
    expected = minimum(lambda eta: np.sum((Y - eta) ** 2 / 2 + eta**2))
    assert_allclose([*model.coef_, model.intercept_], expected.x, atol=1e-5)
    assert model.result_.objective == pytest.approx(expected.fun, abs=1e-5)


def test_an_inherited_scale_is_estimated_under_the_new_loss():
    class Quartic(hal.Huber):
        def loss(self, eta, y, inverse_scale):
            return cp.power(inverse_scale * (y - eta), 4)

    model = fit(Quartic(), Y)
    expected = minimum(lambda eta, s: np.sum(((Y - eta) / np.exp(s)) ** 4) + 81 * s, extra=1)
    found = [*model.coef_, model.intercept_, np.log(model.likelihood_.scale)]
    assert_allclose(found, expected.x, atol=1e-4)
    assert model.result_.objective == pytest.approx(expected.fun, abs=1e-5)


def test_a_new_bound_needs_its_own_objective():
    class Twice(hal.StudentT):
        def loss(self, eta, y, **latents):
            return 2 * super().loss(eta, y, **latents)

    with pytest.raises(TypeError, match="must define objective"):
        fit(Twice(), Y)


def test_an_overridden_objective_is_reported(solver):
    class Normalised(hal.Poisson):
        def objective(self, eta, y, weight):
            return super().objective(eta, y, weight) + weight @ gammaln(y + 1)

    expected = minimum(poisson).fun + gammaln(COUNTS + 1).sum()
    assert fit(Normalised(), COUNTS, solver).result_.objective == pytest.approx(expected)


def test_derivatives_of_another_loss_are_refused():
    class WrongSlope(hal.Poisson):
        def derivatives(self, eta, y):
            return tuple(2 * each for each in super().derivatives(eta, y))

    with pytest.raises(ValueError, match="derivatives does not match"):
        fit(WrongSlope(), COUNTS)


@pytest.mark.parametrize("module", [__name__, "hal_cvx._likelihoods._binomial"])
@pytest.mark.parametrize("parent", [hal.Likelihood, hal.Logistic])
def test_a_y_of_two_columns_fits_wherever_its_class_lives(module, parent):
    class Binomial(parent):
        __module__ = module

        def loss(self, eta, y):
            return cp.multiply(y[:, 1], cp.logistic(eta)) - cp.multiply(y[:, 0], eta)

    trials = COUNTS + 3
    model = fit(Binomial(), np.column_stack([COUNTS, trials]))
    expected = minimum(lambda eta: trials @ np.logaddexp(0, eta) - COUNTS @ eta)
    assert_allclose([*model.coef_, model.intercept_], expected.x, atol=1e-5)


@pytest.mark.parametrize("likelihood", [hal.Gaussian(), hal.Poisson(), hal.Huber(), hal.Logistic()])
def test_a_family_of_one_column_refuses_two(likelihood):
    with pytest.raises(ValueError, match="y should be a 1d array"):
        fit(likelihood, np.ones((80, 2)))


@pytest.mark.parametrize("module", [__name__, "hal_cvx._priors._hierarchical"])
@pytest.mark.parametrize("p", [3, 200])
def test_wrong_weights_are_refused_wherever_the_prior_lives(module, p):
    class Wrong(hal.HAL):
        __module__ = module

        def block_weight(self, m, d):
            return 2 * super().block_weight(m, d)

    with pytest.raises(ValueError, match="not the derivative"):
        hal.HALRegressor(Wrong(1, 1)).fit(*regression(p=p))
