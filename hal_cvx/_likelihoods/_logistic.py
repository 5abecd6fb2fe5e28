"""Binary outcomes, with a logit link."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import expit

from hal_cvx._likelihoods._base import Likelihood, require_rows
from hal_cvx._model._common import Expression, Floats


class Logistic(Likelihood):
    """Logistic regression for ``y`` between 0 and 1: ``log(1 + exp(eta)) - y * eta``.

    Use it in `MultiTaskHAL`, or for proportions. `HALClassifier` takes labels of any kind.
    """

    is_likelihood = _is_of_probabilities = True

    def loss(self, eta: Expression, y: Floats) -> Expression:
        return cp.logistic(eta) - cp.multiply(y, eta)

    def inverse_link(self, eta: Floats) -> Floats:
        """The probability that ``y`` is 1."""
        return expit(eta)

    def derivatives(self, eta: Floats, y: Floats) -> Any:
        return logistic_terms(eta, y)

    def null_fit(
        self, y: Floats, weight: Floats, offset: Floats, intercept: bool
    ) -> tuple[float, float]:
        require_rows(y, (y >= 0) & (y <= 1), "between 0 and 1 for a logistic likelihood")
        ones, zeros = weight @ y, weight @ (1 - y)
        if not (intercept and ones and zeros):
            return 0.0, 1.0
        return float(np.log(ones / zeros) - weight @ offset / weight.sum()), 1.0


def logistic_terms(eta: Floats, y: Floats | float) -> tuple[Floats, Floats, Floats]:
    """The loss and its two derivatives, accurate even where a probability is nearly 0 or 1."""
    odds = np.exp(-np.abs(eta))
    smaller = odds / (1 + odds)
    beyond = (eta > 0) - y
    slope = beyond + np.where(eta > 0, -smaller, smaller)
    return np.log1p(odds) + beyond * eta, slope, smaller * (1 - smaller)
