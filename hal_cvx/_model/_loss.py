"""What an M-step needs from a loss, and what the EM loop needs from an M-step."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from hal_cvx._model._common import Expression, Floats, Ints


@dataclass
class Tally:
    """The work that CVXPY has done in one fit."""

    compiles: int = 0
    solves: int = 0


@dataclass(frozen=True)
class Escape:
    """The ways in which ``x`` could run to infinity at no cost in penalty."""

    free: Ints  # the entries without a penalty
    constraints: Callable[[Expression], list[Any]]


@dataclass
class ConicForm:
    """The convex bound of a loss, in CVXPY."""

    x: Expression  # all the unknowns, flat
    objective: Expression
    constraints: list[Any] = field(default_factory=list)
    parameters: dict[str, Any] = field(default_factory=dict)
    latents: Callable[[], Mapping[str, Any]] = dict  # the current value for each parameter
    gradient: Callable[[], Floats] | None = None  # of the loss in all of x, read from duals
    restricts_x: bool = True  # False if the constraints only define helper variables
    arrays: dict[str, Floats] = field(default_factory=dict)  # names for data, when it is printed


class Loss(ABC):
    """A negative log-likelihood of a flat vector ``x``, bounded above by a convex function.

    Points are never changed in place, so a loss may cache its work by their identity.
    """

    origin: Floats  # a point with finite loss at which penalised coefficients are zero
    units: Floats  # the typical size of each entry of x
    n_samples: float = np.inf
    n_observations: float = np.inf  # the most unknowns that the data can determine
    convex = False  # whether the bound is the true loss, so that no E-step changes it
    smooth = False  # whether the four methods of the quadratic model are there
    quadratic = False  # whether that model is exact
    restrictable = False  # whether `conic` honours `keep` and gives a gradient
    splittable = False  # whether `independent_parts` may find any
    estimates_scale = False

    @abstractmethod
    def value(self, x: Floats) -> float:
        """The true loss, at the point of the last update."""

    @abstractmethod
    def conic(self, keep: Ints | None = None) -> ConicForm:
        """The convex bound, with all entries outside ``keep`` held at zero."""

    def conic_size(self, keep: Ints | None) -> tuple[int, list[int]]:
        """The count of numbers in the conic form, and the order of each semidefinite cone."""
        return len(self.origin), []

    def update(self, x: Floats) -> None:  # noqa: B027
        """The E-step: make the convex bound touch the true loss at ``x``."""

    def hold_scale(self, x: Floats | None) -> None:  # noqa: B027
        """Fix an estimated noise scale at its value for ``x``, or with None let it go again."""

    def noise(self, x: Floats) -> Floats | None:
        """Roughly, the standard deviation of each entry of the gradient, if that is known."""
        return None

    def canonical(self, x: Floats) -> Floats:
        """The point to report, among those that the loss cannot tell from ``x``."""
        return x

    def unpenalised(self) -> Floats | None:
        """The minimiser without penalty or constraints, if it has a closed form."""
        return None

    def check_finite(self, x: Floats, escape: Escape, failed: bool = False) -> None:  # noqa: B027
        """Raise ``UnboundedError`` if ``x``, or a solve from it that failed, is running away."""

    def independent_parts(self, weights: Floats) -> "list[tuple[Ints, Loss]] | None":
        """Problems that can be solved apart under these l1 weights, all else being zero."""
        return None

    # The quadratic model of the convex bound.

    def bound(self, x: Floats) -> float:
        raise NotImplementedError

    def gradient(self, x: Floats) -> tuple[Floats, Floats]:
        """The gradient, and for each entry a size against which it counts as small."""
        raise NotImplementedError

    def gradient_within(self, x: Floats, index: Ints) -> tuple[Floats, Floats]:
        """As `gradient`, but free to leave the entries outside ``index`` at zero."""
        return self.gradient(x)

    def may_move(self, x: Floats, weights: Floats) -> Ints | None:
        """The entries that these l1 weights might not hold at zero, if that is cheap to tell."""
        return None

    def hessian(self, x: Floats, index: Ints) -> Floats:
        """A new array with these rows and columns of the Hessian."""
        raise NotImplementedError

    def hessian_times(self, x: Floats, direction: Floats) -> Floats:
        raise NotImplementedError


class MStep(Protocol):
    """Minimises the current bound of a loss plus the penalty with one weight for each cell."""

    @property
    def noise_floor(self) -> float:
        """Below this, a residual that has stopped falling is solver noise."""

    def solve(self, hint: Floats, weights: Floats, tol: float) -> Floats:
        """The minimiser, with exact zeros. An infinite weight holds its cell at zero."""

    def residual(self, x: Floats, weights: Floats) -> float:
        """How far the last solution is from optimal, free of scale, after an E-step."""

    def pull(self, x: Floats) -> Floats:
        """The length of the gradient on each cell at the last solution, net of constraints."""
