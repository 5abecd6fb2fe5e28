"""The bound of a regression's loss to second order: derivatives in eta, through the design."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._likelihoods._base import Likelihood
from hal_cvx._losses._design import Design
from hal_cvx._model._common import Floats, Ints, lazy


class RowBound(NamedTuple):
    """A likelihood with its latents held fixed, which makes it convex."""

    design: Design
    y: Floats
    offset: Floats
    likelihood: Likelihood
    latents: Mapping[str, Any]


class RowExpansion:
    def __init__(
        self, bound: RowBound, x: Floats, linear: Floats, earlier: "RowExpansion | None"
    ) -> None:
        self.bound, self.x, self.linear = bound, x, linear
        self._design, self._weight = bound.design, bound.design.weight
        self.eta = linear + bound.offset
        values, self._slopes, self._curvature = bound.likelihood.derivatives(
            self.eta, bound.y, **bound.latents
        )
        self.value = float(self._weight @ values)
        self.exact = np.ndim(self._curvature) == 0
        self._reference = None if earlier is None else earlier._last_full_gradient()

    def at(self, x: Floats) -> "RowExpansion":
        return RowExpansion(self.bound, x, self._design.times(x), self)

    @lazy
    def gradient(self) -> Floats:
        return self._design.transpose_times(self._weight * self._slopes)

    @lazy
    def mean_curvature(self) -> float:
        total = self._curvature if self.exact else self._weight @ self._curvature
        return total / (1.0 if self.exact else self._design.n_samples) or 1e-300

    @lazy
    def gradient_scale(self) -> Floats:
        """A gradient's standard deviation, times the fit's size in standard errors if larger."""
        signal = self.mean_curvature * float(self._weight @ (self.linear * self.linear))
        return self._design.norms * (self.mean_curvature * max(1.0, signal)) ** 0.5

    def hessian(self, index: Ints) -> Floats:
        if self.exact:
            return self._curvature * self._design.gram(index)
        return self._design.cross(index, index, self._weight * self._curvature)

    def hessian_times(self, direction: Floats) -> Floats:
        curvature = self._weight * self._curvature
        return self._design.transpose_times(curvature * self._design.times(direction))

    def gradient_ceiling(self) -> Floats | None:
        if self._reference is None or "gradient" in vars(self):
            return None
        slopes, gradient = self._reference
        # By Cauchy-Schwarz, no entry has changed by more than its column's norm times this.
        change = np.sqrt(self._weight @ (self._slopes - slopes) ** 2)
        return np.abs(gradient) + self._design.norms * change

    def gradient_on(self, index: Ints) -> Floats:
        if 3 * len(index) > len(self.x):
            return self.gradient
        gradient = np.zeros(len(self.x))
        gradient[index] = self._design.transpose_times(self._weight * self._slopes, index)
        return gradient

    def _last_full_gradient(self) -> tuple[Floats, Floats] | None:
        if self._design.large and "gradient" in vars(self):
            return self._slopes, self.gradient
        return self._reference
