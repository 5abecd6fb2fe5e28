"""A convex function to second order around a point: all that Newton's method knows of a loss."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hal_cvx._model._common import Floats, Ints, lazy

# A slope is small against its own standard deviation. A strong fit is allowed more, up to this
# factor, since its coefficients are then already right to many digits.
_MOST_LENIENCY = 100.0
_ROUNDING_OF_SIGNAL = 1e-5  # times the usual tol, about what rounding leaves of a very strong fit


class Operator(NamedTuple):
    """Some rows and columns of a Hessian, with something added to the diagonal, and no matrix."""

    times: Callable[[Floats], Floats]
    precondition: Callable[[Floats], Floats]  # roughly, the inverse


class Expansion(ABC):
    """The majoriser of a loss, to second order around ``x``."""

    x: Floats
    value: float
    exact = False  # whether the majoriser is a quadratic
    definite = False  # whether the Hessian is never singular
    indefinite = False  # whether the function is not convex, so that only a local minimum is sought
    kinked = False  # whether it has kinks, which `recentred` smooths
    escaped: Any = False  # whether x is so far on its way to infinity that the loss can say why
    largest_matrix = 2000  # beyond this order, `operator` is usually quicker than `hessian`
    gradient: Any
    noise: Any  # roughly, the standard deviation of each entry of the gradient
    faintness: Any = 1.0  # the least share of an entry's noise that a real effect may show as
    signal: Any  # the size of the fit, in standard errors
    magnitude: Any  # the size of the terms in the value, which sets its rounding error
    # How far the multipliers of kinks are from being subgradients: relatively, and in the value.
    gaps: Any = (0.0, 0.0)

    @abstractmethod
    def at(self, x: Floats) -> "Expansion":
        """The same majoriser, around another point."""

    @abstractmethod
    def hessian(self, index: Ints) -> Floats:
        """A new array with these rows and columns of the Hessian. The index is sorted."""

    @abstractmethod
    def hessian_times(self, direction: Floats) -> Floats: ...

    def sparse_hessian(self) -> Any:
        """The whole Hessian as a CSR array, if it is known to be large and sparse. It is shared."""
        return None

    def operator(self, index: Ints, added: Floats) -> Operator:
        diagonal = self.noise[index] ** 2 + added

        def times(direction: Floats) -> Floats:
            full = np.zeros(len(self.x))
            full[index] = direction
            return self.hessian_times(full)[index] + added * direction

        return Operator(times, lambda residual: residual / diagonal)

    @lazy
    def gradient_scale(self) -> Floats:
        """For each entry of the gradient, a size against which it counts as small."""
        return self.noise * self.leniency(self.signal)

    def leniency(self, signal: float) -> float:
        """How many standard deviations of a slope count as one, in a fit of this size."""
        if signal > 1:
            return max(min(signal, _MOST_LENIENCY), _ROUNDING_OF_SIGNAL * signal)
        if self.magnitude >= 1:
            return 1.0
        # A loss that is tiny as a whole is allowed less.
        steepest = np.abs(self.gradient / self.noise).max()
        return min(max(self.magnitude**0.5, signal, steepest), 1.0) or 1.0

    def recentred(self, rho: float) -> "Expansion":
        """With each kink smoothed around its present multiplier; not at all if ``rho`` is zero."""
        return self

    def without_foresight(self) -> "Expansion":
        """With no curvature beside the kinks. That usually saves steps, but can stall them."""
        return self

    def gradient_ceiling(self) -> Floats | None:
        """For each entry of the gradient a size that it cannot exceed, if that is cheaper."""
        return None

    def gradient_on(self, index: Ints) -> Floats:
        """The gradient, right at these entries and possibly zero elsewhere."""
        return self.gradient
