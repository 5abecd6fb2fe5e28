"""Positive amounts, with a log link and a constant coefficient of variation."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, gammaln, logsumexp

from hal_cvx._likelihoods._base import Likelihood, require_positive, require_rows, with_value
from hal_cvx._model._common import Expression, Floats

_LARGEST_SHAPE = 1e10  # an exact fit would make it infinite
_SERIES = 100.0  # from here on, Stirling's series is more accurate than a difference


class Gamma(Likelihood):
    """Gamma regression: ``shape * (y / mu + log(mu))``, plus the terms without ``mu = exp(eta)``.

    Parameters
    ----------
    shape : float, optional
        The variance is ``mu**2 / shape``. Estimated by maximum likelihood unless it is given, up
        to 1e10.
    """

    is_likelihood = True
    scale_latent = "shape"

    def __init__(self, shape: float | None = None) -> None:
        self.shape = shape

    def loss(self, eta: Expression, y: Floats, shape: Expression) -> Expression:
        log_ratio = np.log(y) - eta
        return shape * (cp.exp(log_ratio) - 1 - log_ratio)

    def inverse_link(self, eta: Floats) -> Floats:
        """The expected amount."""
        return np.exp(eta)

    def latents(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> dict[str, Any]:
        return {"shape": self.shape or _best_shape(weight @ _misfit(eta, y) / weight.sum())}

    def objective(self, eta: Floats, y: Floats, weight: Floats, shape: float, **_: Any) -> float:
        constant = gammaln(shape) + shape * (1 - np.log(shape))
        if shape > _SERIES:
            constant = np.log(2 * np.pi / shape) / 2 + (1 - shape**-2 / 30) / (12 * shape)
        return float(weight @ (shape * _misfit(eta, y) + np.log(y) + constant))

    def null_fit(
        self, y: Floats, weight: Floats, offset: Floats, intercept: bool
    ) -> tuple[float, float]:
        if self.shape is not None:
            require_positive(self.shape, "shape")
        require_rows(y, y > 0, "positive for a gamma likelihood")
        return float(logsumexp(np.log(y) - offset, b=weight / weight.sum())), 1.0

    def fixed(self, shape: float, **_: Any) -> Likelihood:
        return self if self.shape else with_value(self, shape=float(shape))

    def score(self, eta: Floats, y: Floats, weight: Floats, **variables: Any) -> float:
        """The mean log-likelihood."""
        require_rows(y, y > 0, "positive for a gamma likelihood")
        return super().score(eta, y, weight, **variables)


def log_less_digamma(x: Any) -> Any:
    """``log(x) - digamma(x)``, which lies between ``1 / (2 * x)`` and ``1 / x``."""
    r = 1 / np.maximum(x, _SERIES)
    series = r / 2 + r * r * (1 / 12 - r * r * (1 / 120 - r * r / 252))
    return np.where(x > _SERIES, series, np.log(x) - digamma(x))


def _misfit(eta: Floats, y: Floats) -> Floats:
    """Half the deviance of each row."""
    log_ratio = np.log(y) - eta
    return np.expm1(np.minimum(log_ratio, 600.0)) - log_ratio


def _best_shape(misfit: float) -> float:
    if misfit <= 0.5 / _LARGEST_SHAPE:
        return _LARGEST_SHAPE
    return brentq(lambda k: log_less_digamma(k / misfit) - misfit, 0.4, 1.1, xtol=1e-14) / misfit
