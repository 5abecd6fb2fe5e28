"""Counts that vary more than Poisson's, with a log link."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq
from scipy.special import betaln, gammaln

from hal_cvx._likelihoods._base import Likelihood, require_rows, with_value
from hal_cvx._likelihoods._gamma import log_less_digamma
from hal_cvx._likelihoods._logistic import logistic_terms
from hal_cvx._likelihoods._poisson import Poisson
from hal_cvx._model._common import NUMBER, Expression, Floats, UnboundedError

# With a shape this many times the largest count, the logistic form is badly scaled for a conic
# solver. A weighted Poisson loss then majorises it closely, and equals it in the limit.
_NEARLY_POISSON = 50.0
_COUNTS = "non-negative for a negative binomial likelihood"


class NegativeBinomial(Likelihood):
    """Negative binomial regression: ``(y + shape) * log(1 + mu / shape) - y * eta``.

    The objective also has the terms without ``mu = exp(eta)``. Pass ``log(exposure)`` as the
    offset.

    Parameters
    ----------
    shape : float, optional
        The variance is ``mu + mu**2 / shape``. Estimated by maximum likelihood unless it is given.
        It is infinite for counts that are not overdispersed, which gives the Poisson fit.
    """

    is_likelihood = True
    scale_latent = "dispersion"
    signed_latents = ("log_shape",)

    def __init__(self, shape: float | None = None) -> None:
        self.shape = shape

    def loss(
        self, eta: Expression, y: Floats, trials: Any, log_shape: Any, frailty: Any, **_: Any
    ) -> Expression:
        log_odds = eta - log_shape
        convex = cp.multiply(trials, cp.logistic(log_odds)) + cp.multiply(frailty, cp.exp(eta))
        return convex - cp.multiply(y, log_odds)

    def inverse_link(self, eta: Floats) -> Floats:
        """The expected count."""
        return np.exp(eta)

    def latents(self, eta: Floats, y: Floats, weight: Floats, **_: Any) -> dict[str, Any]:
        shape = self.shape or _best_shape(eta, y, weight)
        trials, log_shape, frailty = y + shape, np.log(shape), np.zeros(len(y))
        if shape > _NEARLY_POISSON * y.max():
            trials, log_shape, frailty = frailty, 0.0, (1 + y / shape) / (1 + _mean(eta) / shape)
        majoriser = {"trials": trials, "log_shape": log_shape, "frailty": frailty}
        return {"dispersion": 1 / shape, **majoriser}

    def objective(
        self, eta: Floats, y: Floats, weight: Floats, dispersion: float, **_: Any
    ) -> float:
        return _objective(1 / dispersion if dispersion else np.inf, eta, y, weight)

    def derivatives(
        self, eta: Floats, y: Floats, trials: Floats, log_shape: float, frailty: Floats, **_: Any
    ) -> Any:
        if trials.any():
            # As two terms, which do not cancel however large the count is.
            up, down = (logistic_terms(sign * (eta - log_shape), 0.0) for sign in (1, -1))
            shape = np.exp(log_shape)
            return shape * up[0] + y * down[0], shape * up[1] - y * down[1], trials * up[2]
        mean = frailty * _mean(eta)
        return mean - y * eta, mean - y, mean

    def null_fit(
        self, y: Floats, weight: Floats, offset: Floats, intercept: bool
    ) -> tuple[float, float]:
        if not (self.shape is None or (isinstance(self.shape, NUMBER) and self.shape > 0)):
            raise ValueError(f"shape must be a positive number or infinity; got {self.shape!r}.")
        require_rows(y, y >= 0, _COUNTS)
        if self.shape is None and not y.any():
            raise UnboundedError("Every count in y is zero, so there is no finite estimate.")
        return Poisson().null_fit(y, weight, offset, intercept)

    def fixed(self, dispersion: float, **_: Any) -> Likelihood:
        shape = float(1 / dispersion) if dispersion else np.inf
        return self if self.shape else with_value(self, shape=shape)

    def score(self, eta: Floats, y: Floats, weight: Floats, **variables: Any) -> float:
        """The mean log-likelihood."""
        require_rows(y, y >= 0, _COUNTS)
        return super().score(eta, y, weight, **variables)


def _mean(eta: Floats) -> Floats:
    return np.exp(np.minimum(eta, 600.0))  # a line search may look far out


def _objective(shape: float, eta: Floats, y: Floats, weight: Floats) -> float:
    if shape == np.inf:
        return float(weight @ (_mean(eta) - y * eta + gammaln(y + 1)))
    log_odds, trials = eta - np.log(shape), y + shape
    linear = np.maximum(shape * log_odds, -y * log_odds)
    constant = betaln(shape, y + 1) + np.log(trials)
    return float(weight @ (trials * np.log1p(np.exp(-np.abs(log_odds))) + linear + constant))


def _best_shape(eta: Floats, y: Floats, weight: Floats) -> float:
    """The likelihood may have a peak at infinity beside a finite one, so all are compared."""
    mean, (counts, inverse) = _mean(eta), np.unique(y, return_inverse=True)
    frequency = np.bincount(inverse, weight)
    counts, frequency = np.append(counts, 0.0), np.append(frequency, -frequency.sum())

    def ascent(log_shape: float) -> float:
        shape = np.exp(log_shape)
        ratio = (y + shape) / (mean + shape)
        by_row = weight @ (np.log(ratio) - (ratio - 1))
        return shape * (by_row - frequency @ log_less_digamma(counts + shape))

    top = np.log(max(y.max(), 1.0))
    grid = np.array([-30.0, *np.arange(-3.0, top + 5, 2), top + 14])
    rising = np.array([True, *(ascent(each) > 0 for each in grid), False])
    peaks = []
    for k in np.flatnonzero(rising[:-1] & ~rising[1:]):
        if 0 < k < len(grid):
            peaks.append(np.exp(brentq(ascent, grid[k - 1], grid[k], xtol=1e-12)))
        else:
            peaks.append(np.inf if k else np.exp(grid[0]))
    return min(peaks, key=lambda k: _objective(k, eta, y, weight)) if peaks[1:] else peaks[0]
