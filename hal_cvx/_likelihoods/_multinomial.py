"""More than two classes, with a softmax link."""

from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._likelihoods._base import Likelihood
from hal_cvx._likelihoods._logistic import Logistic
from hal_cvx._model._common import Expression, Floats


class Multinomial(Likelihood):
    """``log(sum(exp(eta))) - eta[y]``, where ``y`` is the number of each row's class."""

    is_likelihood = relative_predictors = _is_of_probabilities = True

    def __init__(self, n_classes: int) -> None:
        self.n_classes = n_classes
        self.predictors = tuple(map(str, range(n_classes)))

    def loss(self, eta: Expression, y: Floats) -> Expression:
        indicators = cp.Constant(1.0 * (y[:, None] == np.arange(self.n_classes)), name="y")
        return cp.log_sum_exp(eta, axis=1) - cp.sum(cp.multiply(indicators, eta), axis=1)

    def objective(self, eta: Floats, y: Floats, weight: Floats) -> float:
        return float(weight @ self.derivatives(eta, y)[0])

    def derivatives(self, eta: Floats, y: Floats) -> Any:
        rows = np.arange(len(y))
        likeliest, observed = (rows, eta.argmax(axis=1)), (rows, y.astype(np.intp))
        shifted = eta - eta[likeliest][:, None]
        odds = np.exp(shifted)
        # The likeliest class takes its complement from the others, which cannot cancel.
        odds[likeliest] = 0.0
        others = odds.sum(axis=1)
        odds[likeliest] = 1.0
        probabilities = odds / (1 + others)[:, None]
        complements = 1 - probabilities
        complements[likeliest] = others / (1 + others)
        slopes = probabilities.copy()
        slopes[observed] = -complements[observed]
        variances = probabilities * complements
        return np.log1p(others) - shifted[observed], slopes, (variances, probabilities)

    def null_fit(
        self, y: Floats, weight: Floats, offset: Floats, intercept: bool
    ) -> tuple[Floats, float]:
        log_counts = np.log(np.bincount(y.astype(np.intp), weight, self.n_classes))
        return log_counts - log_counts.mean(), 1.0


def for_classes(n_classes: int) -> Likelihood:
    return Logistic() if n_classes == 2 else Multinomial(n_classes)
