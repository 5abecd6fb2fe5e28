"""What the EM loop needs from an M-step, whichever route takes it."""

from typing import Protocol

from hal_cvx._model._common import Floats
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._loss import State


class Solution(Protocol):
    """The minimiser of one convex subproblem, with the multipliers that prove it."""

    @property
    def x(self) -> Floats:
        """With exact zeros."""

    @property
    def majoriser(self) -> Expansion | None:
        """The loss's majoriser around ``x``, if the route made it."""

    @property
    def noise_floor(self) -> float:
        """Below this, a residual that has stopped falling is the route's own error."""

    @property
    def error(self) -> float:
        """How far the objective may be off because kinks and constraints are not met exactly."""

    def residual(self, state: State, weights: Floats) -> float:
        """How far ``x`` is from optimal, free of scale, after an E-step there."""

    def gradient(self, state: State) -> Floats:
        """The loss's gradient net of the constraints', at least on the penalised entries."""


class MStep(Protocol):
    def solve(
        self, state: State, weights: Floats, tol: float, previous: Solution | None = None
    ) -> Solution:
        """Minimise the state's majoriser plus the penalty with one weight for each cell.

        An infinite weight holds its cell at zero. ``previous`` solved a problem like this one.
        """
