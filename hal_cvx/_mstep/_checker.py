"""What Newton steps can still gain from a solution, whichever route found it."""

from contextlib import suppress

import numpy as np

from hal_cvx._model._affine import NoRule
from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, InfeasibleError
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._loss import Loss, State
from hal_cvx._mstep._active_set import ROUNDING_FLOOR
from hal_cvx._mstep._descent import exhaust, fall, optimality
from hal_cvx._mstep._newton import NewtonSolution, NewtonStep
from hal_cvx._mstep._solvers import SolveCounts
from hal_cvx._mstep._step import Solution

_MOST_AXES = 10
_LENGTHS = np.logspace(-3, 3, 7)  # in standard errors


class Checker:
    """A power between 1 and 2, which Newton steps cannot take, is bounded by a square."""

    def __init__(
        self, loss: Loss, cells: Cells, constraints: Constraints, counts: SolveCounts
    ) -> None:
        self._cells, self._curved = cells, (cells.powers != 1) & (cells.powers != 2)
        self.complete = not self._curved.any()  # whether `step` can take the model's M-steps
        if not self.complete:
            cells = Cells(cells.index, cells.sizes, np.where(self._curved, 2.0, cells.powers))
        self.step = NewtonStep(loss, cells, constraints, counts)

    def improved(
        self, state: State, weights: Floats, solution: Solution, enough: float
    ) -> tuple[Floats | None, float]:
        """A better point, if one is found, and how far the majoriser falls on the way there."""
        assert state.majoriser is not None
        if not self.complete:
            powers = self._cells.powers
            with np.errstate(divide="ignore", invalid="ignore"):
                squares = weights * powers / 2 * self._cells.lengths(state.x) ** (powers - 2)
            weights = np.where(self._curved & (weights > 0), squares, weights)
        majoriser, gain = state.majoriser, 0.0
        found = solution if isinstance(solution, NewtonSolution) else None
        if found is None or found.lagrangian or majoriser.kinked:  # multipliers are needed
            tol, found = 1e-9 if found is None else ROUNDING_FLOOR, None
            with suppress(NoRule, InfeasibleError, MemoryError):
                found = self.step.attempt(state, weights, tol, solution)
            if found is not None:
                # A rise means that the answer owed its value to breaking a constraint.
                change = fall(majoriser, found.majoriser, self.step.penalty(weights, len(state.x)))
                gain = max(change, -change / 100) - 2 * found.error
                majoriser = (found.lagrangian or found.majoriser).recentred(1.0)
            elif self.step.has_cones or majoriser.kinked:
                return self._along_axes(majoriser, weights)
        # With the right multipliers, the answer also minimises the smoothed majoriser.
        penalty = self.step.penalty(weights, len(majoriser.x))
        further = exhaust(majoriser, penalty, enough)
        x, ignored = (
            further.x[: len(state.x)],
            self.step.has_cones and not (found and found.lagrangian),
        )
        if further is majoriser or (ignored and self.step.constraints.slack(x) < 0):
            return None if found is None else found.x, gain
        return x, gain + fall(majoriser, further, penalty)

    def _along_axes(self, majoriser: Expansion, weights: Floats) -> tuple[Floats | None, float]:
        """Where Newton steps fail, move the steepest entries one at a time, by many lengths."""
        penalty, constraints = self.step.penalty(weights, len(majoriser.x)), self.step.constraints
        here, best, gain = optimality(majoriser, penalty), None, 0.0
        for entry in np.argsort(-here.gaps)[:_MOST_AXES]:
            for length in _LENGTHS * np.sign(here.gradient[entry]) / majoriser.noise[entry]:
                x = majoriser.x.copy()
                x[entry] -= length
                if (found := fall(majoriser, majoriser.at(x), penalty)) > gain and (
                    not constraints.present or constraints.slack(x) >= 0
                ):
                    best, gain = x, found
        return best, gain
