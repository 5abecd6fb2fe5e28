"""A likelihood is treated by what it declares. A copy of a built-in one's file is its equal."""

import inspect

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hal_cvx as hal
from tests.helpers import assert_same, regression

X, Y = regression(n=200)
SENTINELS = np.where(np.arange(200) < 4, 99999.0, Y)
COUNTS = np.random.default_rng(1).poisson(np.exp(Y / 3))
OFFSET = X[:, 5] / 2


def copy_of(kind):
    namespace = {"__name__": __name__}
    exec(inspect.getsource(inspect.getmodule(kind)), namespace)
    return namespace[kind.__name__]


@pytest.mark.parametrize(
    ("kind", "y"),
    [
        (hal.Huber, SENTINELS),
        (hal.Quantile, SENTINELS),
        (hal.Gaussian, Y),
        (hal.Poisson, COUNTS),
        (hal.Gamma, np.exp(Y / 3)),
    ],
)
def test_a_copy_fits_and_scores_as_the_original(kind, y):
    ours, theirs = (
        hal.HALRegressor(likelihood=each()).fit(X, y, offset=OFFSET)
        for each in (kind, copy_of(kind))
    )
    assert ours.support_[:2].all()
    assert_same(theirs.coef_, ours.coef_, atol=1e-12)
    assert theirs.score(X, y, offset=OFFSET) == pytest.approx(ours.score(X, y, offset=OFFSET))


def test_a_copy_of_least_squares_needs_only_summaries():
    model = hal.MultiTaskHAL(likelihood=copy_of(hal.Gaussian)())
    tasks = np.c_[Y, Y[::-1] + X[:, 0]]
    assert_same(
        model.fit(da.from_array(X, 70), tasks).coef_, hal.MultiTaskHAL().fit(X, tasks).coef_
    )


class Laplacian(hal.Likelihood):
    """Written from the reference alone."""

    linear_beyond, scale_latent = 0.0, "rate"

    def __init__(self, scale=None):
        self.scale = scale

    def loss(self, eta, y, rate):
        return rate * cp.abs(y - eta)

    def latents(self, eta, y, weight):
        return {"rate": 1 / (self.scale or np.average(np.abs(y - eta), weights=weight))}

    def objective(self, eta, y, weight, rate):
        return weight @ (rate * np.abs(y - eta) - np.log(rate))

    def fixed(self, rate):
        return self if self.scale else type(self)(1 / rate)


def test_declared_tails_keep_sentinels_out_of_the_scale():
    class Undeclared(Laplacian):
        linear_beyond = None

    model = hal.HALRegressor(likelihood=Laplacian()).fit(X, SENTINELS)
    assert_allclose(model.coef_[:2], [2, -1], atol=0.25)
    assert not model.set_params(likelihood=Undeclared()).fit(X, SENTINELS).coef_.any()


def test_an_inherited_scale_of_any_name_is_estimated_under_the_new_loss():
    class Doubled(Laplacian):
        def loss(self, eta, y, rate):
            return 2 * rate * cp.abs(y - eta)

    model = hal.HALRegressor(hal.Laplace(1.0), likelihood=Doubled()).fit(X, Y)
    assert model.likelihood_.scale == pytest.approx(2 * np.abs(Y - model.predict(X)).mean())


class TwoNumbers(hal.Likelihood):
    """It says nothing of which number is its scale, as release 0.2.0 allowed."""

    def __init__(self, variance=None):
        self.variance = variance

    def loss(self, eta, y, half, precision):
        return half * cp.square(y - eta)

    def latents(self, eta, y, weight):
        precision = 1 / (self.variance or np.average((y - eta) ** 2, weights=weight))
        return {"half": precision / 2, "precision": precision}

    def objective(self, eta, y, weight, half, precision):
        return weight @ (half * (y - eta) ** 2 - np.log(precision) / 2)

    def fixed(self, **latents):
        return self if self.variance else TwoNumbers(1 / latents["precision"])


def test_a_scale_that_is_not_declared_is_still_shared_by_partitions(monkeypatch):
    monkeypatch.setattr("hal_cvx._data._census.SAMPLE", 60)
    model = hal.HALRegressor(hal.Laplace(0.2), likelihood=TwoNumbers())
    assert_same(model.fit(da.from_array(X, 70), Y).coef_, model.fit(X, Y).coef_, atol=1e-5)
