"""A loss, the state that its E-step returns, and the abilities that some losses add."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from hal_cvx._model._common import Expression, Floats, Ints, lazy


class Operator(NamedTuple):
    """Some rows and columns of a Hessian, with something added to the diagonal, and no matrix."""

    times: Callable[[Floats], Floats]
    precondition: Callable[[Floats], Floats]  # roughly, the inverse


class Expansion(ABC):
    """The convex bound of a loss, to second order around ``x``."""

    x: Floats
    value: float
    exact = False  # whether the bound is a quadratic
    definite = False  # whether the Hessian is never singular
    kinked = False  # whether it has kinks, which `recentred` smooths
    escaped: Any = False  # whether x is so far on its way to infinity that the loss can say why

    largest_matrix = 2000  # beyond this order, `operator` is usually quicker than `hessian`

    gradient: Any
    noise: Any  # roughly, the standard deviation of each entry of the gradient
    signal: Any  # the size of the fit, in standard errors
    magnitude: Any  # the size of the terms in the value, which sets its rounding error
    # How far the multipliers of kinks are from being subgradients: relatively, and in the value.
    gaps: Any = (0.0, 0.0)

    @abstractmethod
    def at(self, x: Floats) -> "Expansion":
        """The same bound, around another point."""

    @abstractmethod
    def hessian(self, index: Ints) -> Floats:
        """A new array with these rows and columns of the Hessian."""

    @abstractmethod
    def hessian_times(self, direction: Floats) -> Floats: ...

    def operator(self, index: Ints, added: Floats) -> Operator:
        diagonal = self.noise[index] ** 2 + added

        def times(direction: Floats) -> Floats:
            full = np.zeros(len(self.x))
            full[index] = direction
            return self.hessian_times(full)[index] + added * direction

        return Operator(times, lambda residual: residual / diagonal)

    @property
    def usual_noise(self) -> Floats:
        """The noise without the part of any far-out row."""
        return self.noise

    @lazy
    def gradient_scale(self) -> Floats:
        """For each entry of the gradient, a size against which it counts as small.

        That is its noise, so that a residual is in standard errors. A strong fit is allowed up to
        100 times more, and beyond that only what rounding takes. A tiny loss is allowed less.
        """
        if (signal := self.signal) > 1:
            return self.usual_noise * max(min(signal, 100.0), 1e-5 * signal)
        if (least := self.magnitude**0.5) < 1:
            least = max(least, signal, np.abs(self.gradient / self.noise).max())
        return self.usual_noise * (min(least, 1.0) or 1.0)

    def recentred(self, rho: float) -> "Expansion":
        """With each kink smoothed around its present multiplier; not at all if ``rho`` is zero."""
        return self

    def without_foresight(self) -> "Expansion":
        """With no curvature beside the kinks. It saves steps, but stalls a far-out row."""
        return self

    def gradient_ceiling(self) -> Floats | None:
        """For each entry of the gradient a size that it cannot exceed, if that is cheaper."""
        return None

    def gradient_on(self, index: Ints) -> Floats:
        """The gradient, right at these entries and possibly zero elsewhere."""
        return self.gradient


@dataclass(frozen=True)
class State:
    """What an E-step finds at ``x``: the true loss, and the convex bound that touches it there."""

    x: Floats
    value: float
    latents: Mapping[str, Any] = field(default_factory=dict)  # the bound's CVXPY Parameters
    bound: Expansion | None = None  # None if only CVXPY can minimise it


@dataclass(frozen=True)
class ConicForm:
    """The convex bound of a loss, in CVXPY."""

    x: Expression  # all the unknowns, flat
    objective: Expression
    constraints: list[Any] = field(default_factory=list)
    parameters: dict[str, Any] = field(default_factory=dict)  # named as in State.latents
    restricts_x: bool = False  # whether the constraints do more than define helper variables
    unit: float = 1.0  # what the loss was divided by
    arrays: dict[str, Floats] = field(default_factory=dict)  # names for data, when it is printed


class Written(NamedTuple):
    """A conic form for people to read."""

    form: ConicForm
    penalised: Expression  # the entries that a prior may act on, in the order of x
    estimate: Expression  # in the user's units, for their constraints


class Loss(ABC):
    """A negative log-likelihood of a flat vector ``x``, bounded above by a convex function."""

    origin: Floats  # a point with finite loss at which penalised coefficients are zero
    units: Floats  # the typical size of each entry of x
    n_samples: float = float("inf")
    n_observations: float = float("inf")  # the most unknowns that the data can determine
    convex = True  # whether the bound is the loss itself
    estimates_scale = False
    unreadable: str | None = None  # why its states have no expansion, if they have none

    @abstractmethod
    def at(self, x: Floats, known: Any = None) -> State:
        """The E-step. ``known`` is an expansion around ``x``, whose work may be reused."""

    @abstractmethod
    def conic(self) -> ConicForm:
        """The convex bound, with a Parameter for each latent. This defines the model."""

    def unscaled(self) -> Self:
        """The same loss, whose conic form is in the units of ``x`` and not those of a solver."""
        other = copy(self)
        other.units = np.ones(len(self.units))
        return other

    def with_fixed_scale(self, x: Floats) -> "Loss":
        """The loss whose noise scale is fixed at its estimate for ``x``."""
        return self


@dataclass(frozen=True)
class Unpenalised:
    """The entries of ``x`` that could run to infinity for free, and what constrains ``x``."""

    index: Ints
    constraints: Callable[[Expression], list[Any]]


@runtime_checkable
class HasNoise(Protocol):
    def noise(self, state: State) -> Floats:
        """Roughly, the standard deviation of each entry of the gradient."""


@runtime_checkable
class MayDiverge(Protocol):
    def check_finite(self, state: State, free: Unpenalised, failed: bool = False) -> None:
        """Raise ``UnboundedError`` if the state, or a solve from it that failed, runs away."""


@runtime_checkable
class HasClosedForm(Protocol):
    def maximum_likelihood(self) -> Floats:
        """The minimiser without penalty or constraints."""


@runtime_checkable
class HasPilot(Protocol):
    pilot: Loss  # a loss whose best mode is the only sound start for this one


@runtime_checkable
class Overparameterised(Protocol):
    identified_share: float  # of the coefficients in a cell

    def centred(self, x: Floats) -> Floats:
        """The point to report, among those that the loss cannot tell from ``x``."""


@runtime_checkable
class Constrained(Protocol):
    constrained: bool

    def constraints(self, x: Expression) -> list[Any]:
        """The loss's own constraints on ``x``, which its conic form includes."""


@runtime_checkable
class Separable(Protocol):
    def independent_parts(self, weights: Floats) -> list[tuple[Ints, Loss]] | None:
        """Problems that can be solved apart under these l1 weights, all else being zero."""
