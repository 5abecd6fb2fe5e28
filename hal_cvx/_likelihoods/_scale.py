"""Errors from a location-scale family, whose scale is given or estimated."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy.optimize import brentq
from sklearn.metrics import r2_score

from hal_cvx._likelihoods._base import Likelihood, require_one_column, require_positive, with_value
from hal_cvx._likelihoods._gaussian import PSEUDO_RESIDUAL
from hal_cvx._likelihoods._scores import explains
from hal_cvx._model._common import Floats


class ScaleFamily(Likelihood):
    """The objective ``sum(rho((y - eta) / scale))``, plus ``n * log(scale)`` if that is estimated.

    The E-step minimises over the scale, so the objective is the profile likelihood.
    """

    scale: float | None
    scale_latent = "inverse_scale"
    _pseudo_residual = 0.0

    @abstractmethod
    def _rho(self, z: Floats) -> Floats:
        """The loss of standardised residuals."""

    @abstractmethod
    def _psi(self, z: Floats) -> Floats:
        """The derivative of `_rho`."""

    def latents(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> dict[str, Any]:
        return {"inverse_scale": 1 / (self.scale or self._best_scale(y - eta, weight))}

    def objective(
        self, eta: Floats, y: Floats, weight: Floats, inverse_scale: float, **_: Any
    ) -> float:
        total = float(weight @ self._rho(inverse_scale * (y - eta)))
        if self.scale is not None:
            return total
        pseudo = (self._pseudo_residual * inverse_scale) ** 2 / 2
        return total + pseudo - (weight.sum() + 1) * np.log(inverse_scale)

    def null_fit(
        self, y: Floats, weight: Floats, offset: Floats, intercept: bool
    ) -> tuple[float, float]:
        if self.scale is not None:
            require_positive(self.scale, "scale")
        require_one_column(y)
        target = y - offset
        centre = weighted_median(target, weight) if intercept else 0.0
        distances = np.abs(target - centre)
        return centre, weighted_median(distances, weight) or float(distances.max()) or 1.0

    def prepared(self, spread: float, intercept: bool) -> Likelihood:
        return self if self.scale else with_value(self, _pseudo_residual=PSEUDO_RESIDUAL * spread)

    def fixed(self, inverse_scale: float, **_: Any) -> Likelihood:
        if self.scale is not None:
            return self
        fixed = with_value(self, scale=float(1 / inverse_scale))
        fixed.__dict__.pop("_pseudo_residual", None)
        return fixed

    @explains("variance")
    def score(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> float:
        """The coefficient of determination."""
        return float(r2_score(y, self.inverse_link(eta), sample_weight=weight))

    def _best_scale(self, residuals: Floats, weight: Floats) -> float:
        n = weight.sum() + 1
        least = (self._pseudo_residual or 1e-12 * np.abs(residuals).max() or 1.0) / np.sqrt(n)

        def descent(log_ratio: float) -> float:
            z = residuals / (least * np.exp(log_ratio))
            return weight @ (z * self._psi(z)) + n * np.expm1(-2 * log_ratio)

        highest = np.log(1 + np.abs(residuals).max() / least) + 1
        while descent(highest) > 0:
            highest += 3
        return least * np.exp(brentq(descent, 0.0, highest, xtol=1e-13))


def weighted_median(values: Floats, weight: Floats) -> float:
    return float(np.quantile(values, 0.5, weights=weight, method="inverted_cdf"))
