"""Binary outcomes, with the normal distribution function as the inverse link."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from hal_cvx._likelihoods._base import Likelihood, require_rows
from hal_cvx._model._atoms import normal_hazard
from hal_cvx._model._common import Expression, Floats, UnboundedError

_QUADRATIC = -1.0  # below this margin the curvature is above 0.8, so 1 bounds it closely
_BINARY = "0 or 1 for a probit likelihood"


class Probit(Likelihood):
    """Probit regression for ``y`` of 0 or 1: ``-log(Phi(m))``, with ``m = (2 * y - 1) * eta``.

    CVXPY has only an approximation of that, so its solvers get bounds that touch it, and the
    estimate is exact. The log of the curvature is concave in ``m``, so its tangent gives an
    exponential bound with the same slope and curvature. Badly fitted rows get a quadratic one.
    """

    is_likelihood = _is_of_probabilities = True
    signed_latents = ("level", "slope")

    def loss(
        self, eta: Expression, y: Floats, level: Any, decay: Any, slope: Any, bend: Any
    ) -> Expression:
        margin = cp.multiply(2 * y - 1, eta)
        quadratic = cp.multiply(slope, margin) + cp.square(cp.multiply(bend, margin)) / 2
        return cp.exp(level - cp.multiply(decay, margin)) + quadratic

    def inverse_link(self, eta: Floats) -> Floats:
        """The probability that ``y`` is 1."""
        return ndtr(eta)

    def latents(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> dict[str, Any]:
        margin = (2 * y - 1) * eta
        hazard = normal_hazard(margin)
        near, m = margin > _QUADRATIC, np.maximum(margin, _QUADRATIC)
        gap = m + hazard  # the curvature is hazard * gap
        decay = np.where(near, gap - (1 - hazard * gap) / gap, 1.0)
        log_hazard = -(m * m + np.log(2 * np.pi)) / 2 - log_ndtr(m)
        return {
            "level": near * (log_hazard + np.log(gap / decay**2) + decay * m),
            "decay": near * decay,
            "slope": np.where(near, hazard * gap / decay, -margin) - hazard,
            "bend": 1.0 - near,
        }

    def objective(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> float:
        return -float(weight @ log_ndtr((2 * y - 1) * eta))

    def derivatives(self, eta: Floats, y: Floats, **_: Any) -> Any:
        """Those of the true loss, which is convex and so its own closest majoriser."""
        margin = (2 * y - 1) * eta
        hazard = normal_hazard(margin)
        curvature = np.where(margin > -1e4, hazard * (margin + hazard), 1.0)  # the sum cancels
        return -log_ndtr(margin), (1 - 2 * y) * hazard, curvature

    def null_fit(
        self, y: Floats, weight: Floats, offset: Floats, intercept: bool
    ) -> tuple[float, float]:
        require_rows(y, (y == 0) | (y == 1), _BINARY)
        if not intercept:
            return 0.0, 1.0
        if y.min() == y.max():
            raise UnboundedError(f"Every y is {y[0]:g}, so the intercept has no finite value.")
        return float(ndtri(np.average(y, weights=weight)) - np.average(offset, weights=weight)), 1.0

    def score(self, eta: Floats, y: Floats, weight: Floats, **variables: Any) -> float:
        """The mean log-likelihood."""
        require_rows(y, (y == 0) | (y == 1), _BINARY)
        return super().score(eta, y, weight, **variables)
