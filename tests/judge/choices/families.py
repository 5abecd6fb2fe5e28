"""Each family pairs an estimator with data for it, and with the judge's version of its loss."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import cvxpy as cp

import hal_cvx as hal
from tests.judge.choices import losses, outcomes


@dataclass(frozen=True)
class Family:
    estimator: Callable
    outcome: Callable
    loss: Callable


def _regression(likelihood, outcome, loss, **options):
    estimator = partial(hal.HALRegressor, likelihood=likelihood)
    return Family(estimator, outcome, partial(loss, **options))


def _squares(eta, y):
    return cp.square(y - eta)


def _poisson(eta, y):
    return cp.exp(eta) - cp.multiply(y, eta)


def _gamma(eta, y):
    return cp.multiply(y, cp.exp(-eta)) + eta


def _tweedie(eta, y):
    return 2 * cp.multiply(y, cp.exp(-eta / 2)) + 2 * cp.exp(eta / 2)


def _absolute(eta, y):
    return cp.abs(y - eta)


GAUSSIAN = _regression(hal.Gaussian(), outcomes.normal, losses.Gaussian, given=None)
GAUSSIAN_GIVEN = _regression(hal.Gaussian(1.0), outcomes.normal, losses.Gaussian)
GAUSSIAN_ANY_UNITS = _regression(hal.Gaussian(1.0), outcomes.in_any_units, losses.Gaussian)
HUBER = _regression(hal.Huber(), outcomes.heavy_tailed, losses.Huber, given=None)
HUBER_GIVEN = _regression(hal.Huber(scale=1.0), outcomes.heavy_tailed, losses.Huber)
STUDENT = _regression(hal.StudentT(), outcomes.heavy_tailed, losses.StudentT, given=None)
STUDENT_GIVEN = _regression(hal.StudentT(scale=1.0), outcomes.heavy_tailed, losses.StudentT)
QUANTILE = _regression(
    hal.Quantile(0.7), outcomes.heavy_tailed, losses.Pinball, quantile=0.7, given=None
)
QUANTILE_GIVEN = _regression(
    hal.Quantile(scale=0.5), outcomes.heavy_tailed, losses.Pinball, quantile=0.5, given=0.5
)
POISSON = _regression(hal.Poisson(), outcomes.counts, losses.Poisson)
NEGATIVE_BINOMIAL = _regression(
    hal.NegativeBinomial(), outcomes.overdispersed, losses.NegativeBinomial, given=None
)
NEGATIVE_BINOMIAL_GIVEN = _regression(
    hal.NegativeBinomial(2.0), outcomes.overdispersed, losses.NegativeBinomial, given=2.0
)
GAMMA = _regression(hal.Gamma(), outcomes.amounts, losses.Gamma, given=None)
GAMMA_GIVEN = _regression(hal.Gamma(3.0), outcomes.amounts, losses.Gamma, given=3.0)
PROBIT = _regression(hal.Probit(), outcomes.binary, losses.Probit)
COX = _regression(hal.Cox(), outcomes.lifetimes, losses.Cox)

OWN_SQUARES = _regression(_squares, outcomes.in_any_units, losses.Gaussian, given=0.5)
OWN_POISSON = _regression(_poisson, outcomes.counts, losses.Poisson)
OWN_GAMMA = _regression(_gamma, outcomes.amounts, losses.Gamma)
OWN_TWEEDIE = _regression(_tweedie, outcomes.claims, losses.Tweedie)
OWN_ABSOLUTE = _regression(
    _absolute, outcomes.heavy_tailed, losses.Pinball, quantile=0.5, given=0.5
)

LOGISTIC = Family(hal.HALClassifier, outcomes.binary, losses.Logistic)
BALANCED = Family(
    partial(hal.HALClassifier, class_weight="balanced"),
    outcomes.binary,
    partial(losses.Logistic, balanced=True),
)
CLASSES = Family(hal.HALClassifier, outcomes.classes, losses.Multinomial)
TASKS = Family(hal.MultiTaskHAL, outcomes.tasks, partial(losses.Tasks, loss=GAUSSIAN.loss))
