"""The answer of a Newton M-step, and what EM asks of it afterwards."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, Ints
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._loss import State
from hal_cvx._mstep._active_set import Quadratic, newton_step
from hal_cvx._mstep._augmented import Augmented
from hal_cvx._mstep._optimality import ROUNDING_FLOOR, kkt_residual, optimality
from hal_cvx._mstep._penalty import Penalty

_NOISE_MARGIN = 3  # rounding error differs from one M-step to the next


class _Step(Protocol):
    """What a solution needs of the step that found it."""

    cells: Cells
    constraints: Constraints

    def penalty(self, weights: Floats, size: int) -> Penalty: ...


@dataclass(frozen=True)
class NewtonSolution:
    step: _Step
    majoriser: Expansion
    lagrangian: Augmented | None  # None if no constraint needed a multiplier
    weights: Floats | None = None  # that the problem was solved with, like `tol`
    tol: float = 0.0

    @property
    def noise_floor(self) -> float:
        """Where the steps ended for lack of anything to gain, what they left is rounding error."""
        if self.weights is None:
            return ROUNDING_FLOOR
        majoriser = self.lagrangian or self.majoriser
        left = optimality(majoriser, self.step.penalty(self.weights, len(majoriser.x))).gaps.max()
        if left > self.tol:
            return max(ROUNDING_FLOOR, _NOISE_MARGIN * left)
        return ROUNDING_FLOOR

    @property
    def x(self) -> Floats:
        return self.majoriser.x

    @property
    def error(self) -> float:
        return (self.lagrangian or self.majoriser).gaps[1]

    def residual(self, state: State, weights: Floats) -> float:
        majoriser = self._with_multipliers(state)
        return float(kkt_residual(majoriser, self.step.penalty(weights, len(majoriser.x))))

    def second_order_step(self, state: State, weights: Floats, rates: Floats) -> Floats | None:
        """Newton's step on the non-zeros, if each weight changes at this rate with the log of its
        cell's length. None unless the objective is smooth and convex here."""
        majoriser, x = state.majoriser, self.x
        if majoriser is None or majoriser.kinked or self.lagrangian is not None:
            return None
        index = x.nonzero()[0]
        if not 0 < len(index) <= majoriser.largest_matrix:
            return None
        penalty = self.step.penalty(weights, len(x))
        hessian, gradient = majoriser.hessian(index), majoriser.gradient_on(index)[index]
        _add_bend_of_weights(hessian, self.step.cells, x, index, rates)
        if penalty.ridge is not None:
            hessian.ravel()[:: len(index) + 1] += penalty.ridge[index]
            gradient = gradient + (penalty.ridge * x)[index]
        model = Quadratic(hessian, gradient, x[index], penalty.kinks_on(index), gradient)
        found = newton_step(model, model.centre, model.penalty.steepest(gradient, model.centre))
        if found is None:
            return None
        return np.bincount(index, found, len(x))

    def gradient(self, state: State) -> Floats:
        gradient = self._with_multipliers(state).gradient[: len(self.x)]
        return Penalty(self.x, signs=self.step.constraints.signs).unblocked(gradient, self.x)

    def _with_multipliers(self, state: State) -> Expansion:
        assert state.majoriser is not None
        old = self.lagrangian
        if old is None:
            return state.majoriser
        return Augmented(state.majoriser, old.cones, old.x, old.duals, 0.0, old.curvature)


def _add_bend_of_weights(
    hessian: Floats, cells: Cells, x: Floats, index: Ints, rates: Floats
) -> None:
    """Add, on the non-zeros ``index``, the curvature that the penalty owes to changing weights."""
    listed = x[cells.index] != 0
    rows, owner = np.searchsorted(index, cells.index[listed]), cells.owner[listed]
    lengths, powers = cells.lengths(x)[owner], cells.powers[owner]
    alone = cells.sizes[owner] == 1
    bend = rates[owner] * powers * lengths ** (powers - 2)
    hessian.ravel()[:: len(index) + 1] += np.bincount(rows, bend * alone, len(index))
    if not alone.all():  # a group bends only along its own direction
        groups, columns = np.unique(owner[~alone], return_inverse=True)
        unit, factors = np.zeros((len(index), len(groups))), np.zeros(len(groups))
        unit[rows[~alone], columns] = (x[index][rows] / lengths)[~alone]
        factors[columns] = bend[~alone]
        hessian += (unit * factors) @ unit.T
