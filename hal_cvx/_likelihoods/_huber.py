"""Huber's errors: Gaussian in the middle, Laplace in the tails."""

from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._likelihoods._base import Likelihood, require_positive
from hal_cvx._likelihoods._scale import ScaleFamily
from hal_cvx._model._common import Expression, Floats


class Huber(ScaleFamily):
    """Robust regression: ``z**2 / 2`` up to ``abs(z) = delta``, and linear beyond it.

    Here ``z = (y - eta) / scale``.

    Parameters
    ----------
    delta : float, default=1.345
        Where the loss turns linear, in units of the scale.
    scale : float, optional
        Estimated by maximum likelihood unless it is given.
    """

    def __init__(self, delta: float = 1.345, scale: float | None = None) -> None:
        self.delta, self.scale = delta, scale

    @property
    def linear_beyond(self) -> float:  # type: ignore[override]
        return self.delta

    def loss(self, eta: Expression, y: Floats, inverse_scale: Expression) -> Expression:
        return cp.huber(inverse_scale * (y - eta), self.delta) / 2

    def derivatives(self, eta: Floats, y: Floats, inverse_scale: float) -> Any:
        z = inverse_scale * (y - eta)
        # A little curvature in the tails keeps the Newton model bounded.
        tails = 1e-3 * self.delta / np.maximum(np.abs(z), self.delta)
        curvature = np.where(np.abs(z) <= self.delta, 1.0, tails)
        return self._rho(z), -inverse_scale * self._psi(z), inverse_scale**2 * curvature

    def prepared(self, spread: float, intercept: bool) -> Likelihood:
        require_positive(self.delta, "delta")
        return super().prepared(spread, intercept)

    def _rho(self, z: Floats) -> Floats:
        clipped = self._psi(z)
        return clipped * (z - clipped / 2)

    def _psi(self, z: Floats) -> Floats:
        return np.clip(z, -self.delta, self.delta)
