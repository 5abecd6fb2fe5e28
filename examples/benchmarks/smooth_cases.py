"""Smooth likelihoods, each written twice: in CVXPY for the library, and with SciPy for judges."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import stats
from scipy.special import expit, gammaln

import hal_cvx as hal
from hal_cvx.atoms import log_normcdf, loggamma


def zero_inflated(eta, y):
    count, zero = eta[:, 0], eta[:, 1]
    poisson = cp.multiply(y, count) - cp.exp(count) - gammaln(y + 1)
    return cp.logistic(zero) - poisson - cp.multiply(y == 0, cp.logistic(zero - poisson))


def mean_and_spread(eta, y):
    return eta[:, 1] + cp.square((y - eta[:, 0]) / cp.exp(eta[:, 1])) / 2 + np.log(2 * np.pi) / 2


def beta(eta, y):
    a, b = (cp.exp(eta[:, 1] - cp.logistic(sign * eta[:, 0])) for sign in (-1, 1))
    density = cp.multiply(a - 1, np.log(y)) + cp.multiply(b - 1, np.log1p(-y))
    return loggamma(a) + loggamma(b) - loggamma(a + b) - density


def cloglog(eta, y):
    return cp.multiply(1 - y, cp.exp(eta)) - cp.multiply(y, cp.log(1 - cp.exp(-cp.exp(eta))))


def probit(eta, y):
    return -log_normcdf(cp.multiply(2 * y - 1, eta))


def mixture(eta, y):
    """Two equally likely lines, with noise of unit variance."""
    logs = cp.vstack([-cp.square(y - eta[:, k]) / 2 for k in (0, 1)])
    return np.log(2 * np.sqrt(2 * np.pi)) - cp.log_sum_exp(logs, axis=0)


@dataclass(frozen=True)
class Smooth:
    """``rows`` and ``draw`` take a matrix ``eta``, with a column for each predictor."""

    likelihood: hal.Custom
    rows: Callable  # each row's negative log-likelihood
    draw: Callable

    @property
    def width(self):
        return len(self.likelihood.predictors or "1")


def _custom(loss, predictors=None, convex=False):
    return hal.Custom(loss, predictors, convex, is_likelihood=True)


def _zero_inflated_rows(eta, y):
    counted = stats.poisson.logpmf(y, np.exp(eta[:, 0])) - np.logaddexp(0, eta[:, 1])
    return -np.where(y == 0, np.logaddexp(counted, -np.logaddexp(0, -eta[:, 1])), counted)


def _shapes(eta):
    return expit(eta[:, 0]) * np.exp(eta[:, 1]), expit(-eta[:, 0]) * np.exp(eta[:, 1])


def _cloglog_rows(eta, y):
    hazard = np.exp(eta[:, 0])
    return np.where(y, -np.log(-np.expm1(-hazard)), hazard)


FAMILIES = {
    "zero-inflated": Smooth(
        _custom(zero_inflated, ["count", "zero"]),
        _zero_inflated_rows,
        lambda rng, eta: (
            rng.poisson(np.exp(1.5 + eta[:, 0] / 2))
            * (rng.logistic(size=len(eta)) > eta[:, 1] - 0.5)
        ),
    ),
    "mean-and-spread": Smooth(
        _custom(mean_and_spread, ["mean", "log_sd"]),
        lambda eta, y: -stats.norm.logpdf(y, eta[:, 0], np.exp(eta[:, 1])),
        lambda rng, eta: rng.normal(eta[:, 0], np.exp(eta[:, 1] / 3)),
    ),
    "beta": Smooth(
        _custom(beta, ["mean", "precision"]),
        lambda eta, y: -stats.beta.logpdf(y, *_shapes(eta)),
        lambda rng, eta: rng.beta(*_shapes(eta / 2 + [0, 2.5])).clip(1e-6, 1 - 1e-6),
    ),
    "cloglog": Smooth(
        _custom(cloglog),
        _cloglog_rows,
        lambda rng, eta: 1.0 * (rng.exponential(size=len(eta)) < np.exp(eta[:, 0] - 0.5)),
    ),
    "probit": Smooth(
        _custom(probit, convex=True),
        lambda eta, y: -stats.norm.logcdf((2 * y - 1) * eta[:, 0]),
        lambda rng, eta: 1.0 * (rng.standard_normal(len(eta)) < eta[:, 0]),
    ),
    "mixture": Smooth(
        _custom(mixture, ["first", "second"]),
        lambda eta, y: np.log(2) - np.logaddexp(*stats.norm.logpdf(y, eta.T)),
        lambda rng, eta: rng.normal(
            np.where(rng.random(len(eta)) < 0.5, *(eta + np.array([2, -2])).T)
        ),
    ),
}


def differences(rows, eta, y, step=1e-4):
    """Each row's loss, and by central differences its slopes and its Hessian in ``eta``."""
    steps = step * np.eye(eta.shape[1])

    def slopes(eta):
        return np.transpose([rows(eta + s, y) - rows(eta - s, y) for s in steps]) / (2 * step)

    bends = np.stack([slopes(eta + s) - slopes(eta - s) for s in steps], axis=2) / (2 * step)
    return rows(eta, y), slopes(eta), bends
