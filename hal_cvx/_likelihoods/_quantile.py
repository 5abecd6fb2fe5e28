"""Asymmetric Laplace errors, whose mode is a conditional quantile."""

from typing import Any

import cvxpy as cp
import numpy as np
from sklearn.metrics import d2_pinball_score

from hal_cvx._likelihoods._base import Likelihood
from hal_cvx._likelihoods._scale import ScaleFamily
from hal_cvx._likelihoods._scores import explains
from hal_cvx._model._common import NUMBER, Expression, Floats


class Quantile(ScaleFamily):
    """Quantile regression: ``max(quantile * z, (quantile - 1) * z)``.

    Here ``z = (y - eta) / scale``.

    Parameters
    ----------
    quantile : float, default=0.5
        Strictly between 0 and 1.
    scale : float, optional
        Estimated by maximum likelihood unless it is given.
    """

    linear_beyond = 0.0

    def __init__(self, quantile: float = 0.5, scale: float | None = None) -> None:
        self.quantile, self.scale = quantile, scale

    def loss(self, eta: Expression, y: Floats, inverse_scale: Expression) -> Expression:
        z = inverse_scale * (y - eta)
        return cp.abs(z) / 2 + (self.quantile - 0.5) * z

    def prepared(self, spread: float, intercept: bool) -> Likelihood:
        if not isinstance(self.quantile, NUMBER) or not 0 < self.quantile < 1:
            raise ValueError(f"quantile must be strictly between 0 and 1; got {self.quantile!r}.")
        return super().prepared(spread, intercept)

    @explains("pinball")
    def score(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> float:
        """The fraction of pinball loss explained."""
        predicted = self.inverse_link(eta)
        return float(d2_pinball_score(y, predicted, sample_weight=weight, alpha=self.quantile))

    def _rho(self, z: Floats) -> Floats:
        return z * self._psi(z)

    def _psi(self, z: Floats) -> Floats:
        return np.where(z > 0, self.quantile, self.quantile - 1)
