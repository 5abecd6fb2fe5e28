"""A loss, the state that its E-step returns, and the abilities that some losses add."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from hal_cvx._model._common import Expression, Floats, Ints


class Expansion(Protocol):
    """The convex bound of a smooth loss, to second order around ``x``."""

    x: Floats
    value: float
    exact: bool  # whether the bound is a quadratic

    @property
    def gradient(self) -> Floats: ...

    @property
    def gradient_scale(self) -> Floats:
        """For each entry of the gradient, a size against which it counts as small."""

    def hessian(self, index: Ints) -> Floats:
        """A new array with these rows and columns of the Hessian."""

    def hessian_times(self, direction: Floats) -> Floats: ...

    def at(self, x: Floats) -> "Expansion":
        """The same bound, around another point."""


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
    gradient: Callable[[], Floats] | None = None  # of the loss in all of x, read from duals
    restricts_x: bool = False  # whether the constraints do more than define helper variables
    unit: float = 1.0  # what the loss was divided by
    arrays: dict[str, Floats] = field(default_factory=dict)  # names for data, when it is printed


class Loss(ABC):
    """A negative log-likelihood of a flat vector ``x``, bounded above by a convex function."""

    origin: Floats  # a point with finite loss at which penalised coefficients are zero
    units: Floats  # the typical size of each entry of x
    n_samples: float = float("inf")
    n_observations: float = float("inf")  # the most unknowns that the data can determine
    convex = True  # whether the bound is the loss itself
    estimates_scale = False

    @abstractmethod
    def at(self, x: Floats, known: Any = None) -> State:
        """The E-step. ``known`` is an expansion around ``x``, whose work may be reused."""

    @abstractmethod
    def conic(self) -> ConicForm:
        """The convex bound, with a Parameter for each latent. This defines the model."""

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
class Restrictable(Protocol):
    def conic_on(self, keep: Ints) -> ConicForm:
        """The convex bound and its gradient, with all entries outside ``keep`` held at zero."""


@runtime_checkable
class Separable(Protocol):
    def independent_parts(self, weights: Floats) -> list[tuple[Ints, Loss]] | None:
        """Problems that can be solved apart under these l1 weights, all else being zero."""


@runtime_checkable
class Screenable(Protocol):
    """An expansion that can bound its gradient more cheaply than it can compute it."""

    def gradient_ceiling(self) -> Floats | None:
        """For each entry, a size that it cannot exceed, if one is known."""

    def gradient_on(self, index: Ints) -> Floats:
        """The gradient, right at these entries and possibly zero elsewhere."""
