"""Gaussian errors, with a known or an inverse-gamma variance."""

from typing import Any

import cvxpy as cp
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.metrics import r2_score

from hal_cvx._likelihoods._base import Likelihood, require_one_column, require_positive, with_value
from hal_cvx._likelihoods._scores import explains
from hal_cvx._model._common import Expression, Floats

# An estimated scale has one extra residual, of this fraction of the spread of y. That keeps it
# off zero when a fit is exact, and is too small to matter otherwise.
PSEUDO_RESIDUAL = 1e-4


class InverseGamma(BaseEstimator):
    """A prior on a variance, with density proportional to ``v**(-a - 1) * exp(-b / v)``.

    Parameters
    ----------
    a, b : float
        The shape and the scale, both positive.
    """

    def __init__(self, a: float, b: float) -> None:
        self.a, self.b = a, b


class Gaussian(Likelihood):
    """Linear regression: ``RSS / (2 * variance)``.

    An inverse-gamma variance is integrated out, which leaves ``(a + n/2) * log(b + RSS/2)``, with
    ``n - 1`` for ``n`` when there is an intercept.

    Parameters
    ----------
    variance : float or InverseGamma, optional
        The default is a weak prior scaled to the data: ``a = 1/2`` and ``b = 1e-8 * var(y) / 2``.
    """

    is_likelihood, least_squares = True, True
    scale_latent = "inverse_scale"

    def __init__(self, variance: float | InverseGamma | None = None) -> None:
        self.variance = variance

    def loss(self, eta: Expression, y: Floats, inverse_scale: Expression) -> Expression:
        return cp.square(inverse_scale * (y - eta)) / 2

    def latents(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> dict[str, Any]:
        if isinstance(self.variance, InverseGamma):
            shape, scale = self._posterior(self.variance, eta, y, weight)
            return {"inverse_scale": (shape / scale) ** 0.5}
        return {"inverse_scale": (self.variance or 1.0) ** -0.5}

    def objective(self, eta: Floats, y: Floats, weight: Floats, inverse_scale: float) -> float:
        if isinstance(self.variance, InverseGamma):
            shape, scale = self._posterior(self.variance, eta, y, weight)
            # The second term is zero at the best scale, which is what the E-step gives.
            ratio = scale * inverse_scale**2 / shape
            return shape * (np.log(scale) + (ratio - 1 - np.log(ratio)))
        return float(weight @ (y - eta) ** 2) * inverse_scale**2 / 2

    def derivatives(self, eta: Floats, y: Floats, inverse_scale: float) -> Any:
        residual, precision = eta - y, inverse_scale**2
        slope = precision * residual
        return slope * residual / 2, slope, precision

    def null_fit(
        self, y: Floats, weight: Floats, offset: Floats, intercept: bool
    ) -> tuple[float, float]:
        if isinstance(self.variance, InverseGamma):
            require_positive(self.variance.a, "InverseGamma's a")
            require_positive(self.variance.b, "InverseGamma's b")
        elif self.variance is not None:
            require_positive(self.variance, "variance")
        require_one_column(y)
        target, n = y - offset, weight.sum()
        # Averaging about one of the values leaves a constant target with no rounding error.
        centre = target[0] + weight @ (target - target[0]) / n if intercept else 0.0
        return float(centre), float(np.sqrt(weight @ (target - centre) ** 2 / n)) or 1.0

    def prepared(self, spread: float, intercept: bool) -> Likelihood:
        prior = self.variance
        if prior is None:
            prior = InverseGamma(0.5, (PSEUDO_RESIDUAL * spread) ** 2 / 2)
        if not isinstance(prior, InverseGamma):
            return self
        # Integrating out the intercept costs one observation.
        return with_value(self, variance=InverseGamma(prior.a - intercept / 2, prior.b))

    def fixed(self, inverse_scale: float) -> Likelihood:
        estimated = isinstance(self.variance, InverseGamma)
        return with_value(self, variance=float(inverse_scale**-2)) if estimated else self

    @explains("variance")
    def score(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> float:
        """The coefficient of determination."""
        return float(r2_score(y, self.inverse_link(eta), sample_weight=weight))

    @staticmethod
    def _posterior(
        prior: InverseGamma, eta: Floats, y: Floats, weight: Floats
    ) -> tuple[float, float]:
        shape = max(prior.a + weight.sum() / 2, 1e-3)  # weights may sum to less than one
        return shape, prior.b + float(weight @ (y - eta) ** 2) / 2
