"""A loss, the state that its E-step returns, and the abilities that some losses add."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from hal_cvx._model._common import Expression, Floats, Ints
from hal_cvx._model._expansion import Expansion


@dataclass(frozen=True)
class State:
    """What an E-step finds at ``x``: the true loss, and the majoriser that touches it there."""

    x: Floats
    value: float
    latents: Mapping[str, Any] = field(default_factory=dict)  # the majoriser's CVXPY Parameters
    majoriser: Expansion | None = None  # None if only CVXPY can minimise it


@dataclass(frozen=True)
class ConicForm:
    """The majoriser of a loss, in CVXPY."""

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
    convex = True  # whether the majoriser is the loss itself
    estimates_scale = False
    unreadable: str | None = None  # why its states have no expansion, if they have none
    measures_noise = True
    constrained = separable = False
    identified_share = 1.0
    pilot: "Loss | None" = None
    compiled: dict[Any, Any] | None = None

    @property
    def interior(self) -> Floats:
        return self.origin

    def form(self) -> ConicForm:
        return self.conic()

    def noise(self, state: Any) -> Floats:
        return state.majoriser.noise

    def check_finite(self, state: State, free: "Unpenalised", failed: bool = False) -> None:
        return

    def maximum_likelihood(self) -> Floats | None:
        return None

    def centred(self, x: Floats) -> Floats:
        return x

    def constraints(self, x: Expression) -> list[Any]:
        return []

    def independent_parts(self, weights: Floats) -> list[tuple[Ints, "Loss"]] | None:
        return None

    @abstractmethod
    def at(self, x: Floats, known: Any = None) -> State:
        """The E-step. ``known`` is an expansion around ``x``, whose work may be reused."""

    @abstractmethod
    def conic(self) -> ConicForm:
        """The majoriser, with a Parameter for each latent. This defines the model."""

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
