"""Counts, with a log link."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import logsumexp
from sklearn.metrics import d2_tweedie_score

from hal_cvx._likelihoods._base import Likelihood, require_rows
from hal_cvx._likelihoods._scores import explains
from hal_cvx._model._common import Expression, Floats, UnboundedError


class Poisson(Likelihood):
    """Poisson regression: ``exp(eta) - y * eta``. Pass ``log(exposure)`` as the offset."""

    is_likelihood = True
    _overdispersion_advice = "Use NegativeBinomial()"

    def loss(self, eta: Expression, y: Floats) -> Expression:
        return cp.exp(eta) - cp.multiply(y, eta)

    def inverse_link(self, eta: Floats) -> Floats:
        """The expected count."""
        return np.exp(eta)

    def derivatives(self, eta: Floats, y: Floats) -> Any:
        mean = np.exp(np.minimum(eta, 600.0))  # a line search may look far out
        return mean - y * eta, mean - y, mean

    def null_fit(
        self, y: Floats, weight: Floats, offset: Floats, intercept: bool
    ) -> tuple[float, float]:
        require_rows(y, y >= 0, "non-negative for a Poisson likelihood")
        if not intercept:
            return 0.0, 1.0
        if not y.any():
            raise UnboundedError("Every count in y is zero, so the intercept has no finite value.")
        return float(np.log(weight @ y) - logsumexp(offset, b=weight)), 1.0

    @explains("deviance")
    def score(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> float:
        """The fraction of Poisson deviance explained."""
        return float(d2_tweedie_score(y, self.inverse_link(eta), sample_weight=weight, power=1))
