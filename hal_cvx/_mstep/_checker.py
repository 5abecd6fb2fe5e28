"""What Newton steps can still gain from a solution, whichever route found it."""

from contextlib import suppress

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, NoRule
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._loss import Loss, State
from hal_cvx._mstep._descent import LARGEST_SMOOTH_MATRIX, model_minimiser
from hal_cvx._mstep._line_search import line_search
from hal_cvx._mstep._multipliers import Stalled
from hal_cvx._mstep._newton import NewtonStep
from hal_cvx._mstep._newton_solution import NewtonSolution
from hal_cvx._mstep._optimality import ROUNDING_FLOOR, fall, optimality, promised_fall
from hal_cvx._mstep._penalty import Penalty
from hal_cvx._mstep._solvers import SolveCounts
from hal_cvx._mstep._step import Solution

_FRESH_TOL = 1e-9  # where a conic answer is solved again: what EM usually asks of its last M-step
_RISE_DISCOUNT = 100  # a slightly broken constraint is a lesser fault than a missed gain
_MOST_STEPS = 50  # any gain above what is allowed refutes the answer, so they need not finish
_NEGLIGIBLE = 1e-3  # of the gain that matters; even _MOST_STEPS such steps fall far short of it
_MERE_ROUNDING = 1e-8  # of that gain; a step that promises less has no direction worth following
_MOST_AXES = 10  # each costs an evaluation of the loss at every length
_LENGTHS = np.logspace(-3, 3, 7)  # in standard errors


class Checker:
    """A power between 1 and 2, which Newton steps cannot take, is majorised by a square."""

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
            weights = self._weights_of_squares(state.x, weights)
        majoriser, gain = state.majoriser, 0.0
        found = solution if isinstance(solution, NewtonSolution) else None
        needs_multipliers = found is None or found.lagrangian is not None or majoriser.kinked
        if needs_multipliers:
            found = self._solved_again(state, weights, solution)
            if found is not None:
                # A rise means that the answer owed its value to breaking a constraint.
                change = fall(majoriser, found.majoriser, self.step.penalty(weights, len(state.x)))
                gain = max(change, -change / _RISE_DISCOUNT) - 2 * found.error
                majoriser = (found.lagrangian or found.majoriser).recentred(1.0)
            elif self.step.has_cones or majoriser.kinked:
                return self._along_axes(majoriser, weights)

        # With the right multipliers, the answer also minimises the smoothed majoriser.
        penalty = self.step.penalty(weights, len(majoriser.x))
        further = _exhaust(majoriser, penalty, enough)
        x = further.x[: len(state.x)]
        has_multipliers = found is not None and found.lagrangian is not None
        ignored_cones = self.step.has_cones and not has_multipliers
        if further is majoriser or (ignored_cones and self.step.constraints.slack(x) < 0):
            better = None if found is None else found.x
        else:
            better, gain = x, gain + fall(majoriser, further, penalty)
        if found is None and gain <= enough:  # at a domain's edge, every Newton step may be barred
            on_axis, gained = self._along_axes(majoriser, weights)
            if gained > enough:
                return on_axis, gained
        return better, gain

    def _weights_of_squares(self, x: Floats, weights: Floats) -> Floats:
        """For each curved cell, the weight of the square that touches its power at ``x``."""
        powers = self._cells.powers
        with np.errstate(divide="ignore", invalid="ignore"):
            squares = weights * powers / 2 * self._cells.lengths(x) ** (powers - 2)
        return np.where(self._curved & (weights > 0), squares, weights)

    def _solved_again(
        self, state: State, weights: Floats, solution: Solution
    ) -> NewtonSolution | None:
        tol = ROUNDING_FLOOR if isinstance(solution, NewtonSolution) else _FRESH_TOL
        with suppress(NoRule, Stalled, MemoryError):
            return self.step.attempt(state, weights, tol, solution)
        return None

    def _along_axes(self, majoriser: Expansion, weights: Floats) -> tuple[Floats | None, float]:
        """Where Newton steps fail, move the steepest entries one at a time, by many lengths."""
        penalty, constraints = self.step.penalty(weights, len(majoriser.x)), self.step.constraints
        here, best, gain = optimality(majoriser, penalty), None, 0.0
        for entry in np.argsort(-here.gaps)[:_MOST_AXES]:
            for length in _LENGTHS * np.sign(here.gradient[entry]) / majoriser.noise[entry]:
                x = majoriser.x.copy()
                x[entry] -= length
                if penalty.signs is not None and penalty.signs.blocked(x).any():
                    continue
                gained = fall(majoriser, majoriser.at(x), penalty)
                if gained > gain and (not constraints.present or constraints.slack(x) >= 0):
                    best, gain = x, gained
        return best, gain


def _exhaust(majoriser: Expansion, penalty: Penalty, enough: float) -> Expansion:
    """Take steps, however small the gradient is, until they promise far less than ``enough``."""
    for _ in range(_MOST_STEPS):
        here, x = optimality(majoriser, penalty), majoriser.x
        has_slope = 0 < here.gaps.max() < np.inf
        # Conjugate gradients do not see the flat directions that this is meant to find.
        if not has_slope or np.count_nonzero(x) > LARGEST_SMOOTH_MATRIX:
            break
        target = model_minimiser(majoriser, penalty, here, damping=0.0, tol=0.0, follow_flat=True)
        if target is None:
            break
        promised = promised_fall(x, target, here.gradient, penalty)
        if promised < _NEGLIGIBLE * enough:
            return _far_along(majoriser, penalty, target - x, promised, enough)
        accepted = line_search(majoriser, target, here.gradient, penalty)
        if accepted is None or fall(majoriser, accepted.majoriser, penalty) <= 0:
            break
        majoriser = accepted.majoriser
    return majoriser


def _far_along(
    majoriser: Expansion, penalty: Penalty, step: Floats, promised: float, enough: float
) -> Expansion:
    """Where a loss is straight, as in Huber's tails, the model's curvature is only a safeguard.

    So try the point at which the slope alone would gain twice ``enough``.
    """
    may_be_straight = not (majoriser.exact or majoriser.definite or majoriser.kinked)
    if not (may_be_straight and promised > _MERE_ROUNDING * enough):
        return majoriser
    x = majoriser.x + 2 * enough / promised * step
    if penalty.signs is not None and penalty.signs.blocked(x).any():
        return majoriser
    with np.errstate(all="ignore"):
        trial = majoriser.at(x)
        return trial if fall(majoriser, trial, penalty) > enough else majoriser
