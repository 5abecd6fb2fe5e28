"""The gradient and every form of the Hessian, of every kind of expansion, against differences."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import hal_cvx as hal
from hal_cvx._fit import Settings, prepare
from hal_cvx._losses._quadratic import QuadraticLoss
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._expansion import Expansion
from hal_cvx._mstep._augmented import Augmented, Duals
from hal_cvx._mstep._cones import read_cones
from tests.helpers import poisson
from tests.likelihoods.test_predictors import Bivariate, BivariateByHand

RNG = np.random.default_rng(0)
X, WEIGHT = RNG.standard_normal((30, 3)) + 1, RNG.uniform(0.5, 2, 30)
Y, COUNTS = RNG.standard_normal((30, 2)), RNG.poisson(2, (30, 2))
CLASSES = np.arange(30) % 3
SENTINEL = np.where(np.arange(90).reshape(30, 3) == 4, 9999.0, X)
PRIOR = hal.Laplace(1.0)


class Rate(hal.Likelihood):
    def variables(self, y):
        return {"rate": cp.Variable(value=1.0)}

    def loss(self, eta, y, rate):
        return cp.square(rate * y - eta) / 2 - cp.log(rate)


class Coupled(hal.Likelihood):
    predictors, couples_rows = ("a", "b"), True

    def loss(self, eta, y, weight):
        neighbours = cp.exp(eta[1:] - eta[:-1, ::-1])
        return cp.log_sum_exp(eta[:, 0] + np.log(weight)) - eta[0, 0] + cp.sum(neighbours)


def loss_of(model, *data):
    return model._read(*data)[0].scaled(True).loss


def regression(likelihood, y, design=X):
    return loss_of(hal.HALRegressor(likelihood=likelihood), design, y, WEIGHT)


def tasks(likelihood, y):
    return loss_of(hal.MultiTaskHAL(likelihood=likelihood), X, y, WEIGHT)


def own(write):
    matrix, vector = cp.Variable((3, 3), symmetric=True), cp.Variable(3)
    loss, expression = write(matrix, vector)
    problem = hal.MAPProblem(loss, [PRIOR.on(expression)])
    return prepare(problem._model, problem._prior, Settings()).posterior.loss


def quadratic():
    like = regression(hal.Poisson(), COUNTS[:, 0])
    return QuadraticLoss(like, np.ones(4), 1.0, np.arange(4.0), np.eye(4) + 1, 30.0)


LOSSES = {
    "least squares": lambda: regression(hal.Gaussian(), Y[:, 0]),
    "by hand": lambda: regression(hal.Poisson(), COUNTS[:, 0]),
    "sparse": lambda: regression(hal.Poisson(), COUNTS[:, 0], sparse.csc_array(X * (X > 1))),
    "far-out row": lambda: loss_of(hal.HALClassifier(), SENTINEL, CLASSES),
    "from the expression": lambda: regression(poisson, COUNTS[:, 0]),
    "kinks": lambda: regression(hal.Quantile(), Y[:, 0]),
    "variables": lambda: regression(Rate(), Y[:, 0]),
    "coupled rows": lambda: regression(hal.Cox(), np.c_[np.exp(Y[:, 0]), CLASSES > 0]),
    "softmax": lambda: loss_of(hal.HALClassifier(), X, CLASSES, WEIGHT),
    "two predictors": lambda: regression(Bivariate(), CLASSES),
    "two predictors by hand": lambda: regression(BivariateByHand(), CLASSES),
    "two predictors, coupled": lambda: regression(Coupled(), CLASSES),
    "tasks of least squares": lambda: tasks(hal.Gaussian(), Y * [1, 5]),
    "tasks by hand": lambda: tasks(hal.Poisson(), COUNTS),
    "tasks with variables": lambda: tasks(Rate(), Y),
    "a design for each task": lambda: loss_of(
        hal.MultiTaskHAL(likelihood=poisson), [X, X[:20] ** 2], [COUNTS[:, 0], COUNTS[:20, 1]]
    ),
    "precision": lambda: loss_of(hal.GraphicalHAL(), X),
    "gaps": lambda: loss_of(hal.GraphicalHAL(), np.where(X > 2.3, np.nan, X)),
    "quadratic": quadratic,
    "log det": lambda: own(lambda M, v: (cp.trace(X.T @ X @ M) - 7 * cp.log_det(M), M[0, 1:])),
    "log det beside squares": lambda: own(lambda M, v: (cp.sum_squares(M) - cp.log_det(M), M[0])),
    "log det of a map": lambda: own(
        lambda M, v: (cp.sum(cp.exp(v)) - cp.log_det(2 * M + cp.diag(v) + np.tri(3) / 9), v)
    ),
    "log det inside an atom": lambda: own(lambda M, v: (cp.exp(-cp.log_det(M + np.eye(3))), M[0])),
    "a prior on a map": lambda: own(lambda M, v: (cp.sum(cp.logistic(X @ v)), cp.diff(v))),
}


def expansion_of(name):
    if name != "cones":
        loss = LOSSES[name]()
        x = loss.interior + 0.05 * loss.units * np.cos(np.arange(len(loss.units)))
        # Kinks are smoothed around another point, so that some rows lie within the smoothing.
        elsewhere = loss.at(x + loss.units if name == "kinks" else x)
        return elsewhere.majoriser.recentred(0.7).without_foresight().at(x)
    inner = expansion_of("by hand")
    listed = Constraints(
        lambda x: [cp.norm(x) <= 0.01, cp.sum(x) == 1, cp.diag(x) >> np.eye(4)], np.ones(4)
    )
    cones = read_cones(listed, np.zeros(0, int), np.ones(4))
    duals = Duals([np.cos(np.arange(len(cone.limit))) for cone in cones.members], 1.0, 1.0)
    x = np.append(inner.x, np.zeros(len(cones.units) - 4))
    return Augmented(inner, cones, x, duals, 0.7, 1.0)


def differences(function, x, step=1e-6):
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(len(x))]) / (2 * step)


@pytest.mark.parametrize("name", [*LOSSES, "cones"])
def test_derivatives_are_those_of_the_value(name):
    here = expansion_of(name)
    size, x = 1 + abs(here.value), here.x
    assert_allclose(here.gradient, differences(lambda x: here.at(x).value, x), atol=1e-7 * size)

    hessian = differences(lambda x: here.at(x).gradient, x)
    close = {"rtol": 1e-5, "atol": 1e-7 * size}
    assert np.abs(hessian).max() > 1e3 * close["atol"]
    assert_allclose([here.hessian_times(each) for each in np.eye(len(x))], hessian, **close)
    for index in (np.arange(len(x)), np.arange(1, len(x), 2), np.array([len(x) - 1])):
        part, added = hessian[np.ix_(index, index)], index + 1.0
        assert_allclose(here.hessian(index), part, **close)
        assert_allclose(here.gradient_on(index)[index], here.gradient[index], **close)
        products = list(map(here.operator(index, added).times, np.eye(len(index))))
        assert_allclose(products, part + np.diag(added), **close)


def test_every_kind_of_expansion_is_among_them():
    ours = {kind for kind in Expansion.__subclasses__() if kind.__module__.startswith("hal_cvx")}
    assert {type(expansion_of(name)) for name in [*LOSSES, "cones"]} == ours


@pytest.mark.parametrize("name", ["by hand", "softmax", "tasks by hand", "tasks with variables"])
def test_screening_never_understates_a_slope(name):
    here = expansion_of(name)
    here._design.large = True
    earlier = np.abs(here.gradient)
    moved = here.at(here.x + 0.1 * np.sin(np.arange(len(here.x))))
    ceiling, coefficients = moved.gradient_ceiling(), slice(moved._size)
    assert (np.abs(moved.gradient) > earlier)[coefficients].any()
    assert (ceiling >= np.abs(moved.gradient))[coefficients].all()
