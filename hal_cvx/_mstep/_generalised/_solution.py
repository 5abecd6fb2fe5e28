"""The answer of a generalised lasso's M-step, and what EM asks of it afterwards."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, lazy
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._feasibility import generic
from hal_cvx._model._loss import State
from hal_cvx._mstep._generalised._model import Answer, Model, RowPenalty
from hal_cvx._mstep._generalised._rows import PenalisedRows
from hal_cvx._mstep._optimality import ROUNDING_FLOOR

_CANCELLED = 1e-12  # of the largest multiplier; what is left where those of a long trend cancel
_MOST_ITERATIONS = 20  # of conjugate gradients; only cells that are about to vanish need many
_ACCURACY = 1e-4  # of a guess, which is followed by an M-step


@dataclass(frozen=True)
class GeneralisedSolution:
    rows: PenalisedRows
    cells: Cells
    majoriser: Expansion
    model: Model  # the last, whose minimiser this is
    answer: Answer

    error = 0.0

    @property
    def x(self) -> Floats:
        return self.majoriser.x

    @lazy
    def left(self) -> float:
        """The residual of the problem that was solved."""
        return self._residual(self.majoriser, self.model.penalty)

    @property
    def rounding(self) -> float:
        own: Any = self.majoriser
        largest = np.abs(self.answer.multipliers * self.model.systems.row_errors).max()
        leniency = np.min(own.pieces[0].gradient_scale * self.model.systems.errors)
        return max(ROUNDING_FLOOR, _CANCELLED * largest / leniency)

    noise_floor = rounding

    def residual(self, state: State, weights: Floats) -> float:
        return self._residual(state.majoriser, self.rows.penalty(weights))

    def gradient(self, state: State) -> Floats:
        """On each penalised entry, the slope that its own penalty has to balance."""
        entries, answer = self.rows.entries, self.answer
        slopes = -answer.multipliers[: len(entries)]
        return self.rows.unblocked(np.bincount(entries, slopes, len(self.x)), self.x)

    def multipliers_for(self, rows: PenalisedRows) -> Floats:
        """As a start, perhaps for the step of another penalty on the same loss."""
        if rows is self.rows:
            return self.answer.multipliers
        own = self.answer.multipliers[: len(self.rows.entries)]
        shares = np.maximum(np.bincount(rows.entries, minlength=len(self.x)), 1)
        return rows.stated(np.bincount(self.rows.entries, own, len(self.x)) / shares)

    def second_order_step(self, state: State, weights: Floats, rates: Floats) -> Floats | None:
        """Newton's step on the present zeros, if each weight changes at this rate with the log of
        its cell's length. None unless the objective is convex along the way.

        The last factorisation lacks only that bend, so it preconditions conjugate gradients.
        """
        rows, cells, x = self.rows, self.cells, self.x
        lengths = cells.lengths(x)
        lengths[lengths == 0] = np.inf
        bends = (
            np.where(lengths < np.inf, rates, 0.0) * cells.powers * lengths ** (cells.powers - 2)
        )
        units = x[cells.index] / lengths[cells.owner]  # a cell bends only along its own direction
        residual = -self._slope(state.majoriser, rows.penalty(weights))
        if not (bends.any() and np.isfinite(residual).all()):
            return None

        def bent(step: Floats) -> Floats:
            along = bends * cells.sum(units * rows.move(step)[cells.index])
            return rows.force(np.bincount(cells.index, units * along[cells.owner], len(x)))

        step = _conjugate_gradients(self.answer.response, bent, residual)
        return None if step is None else np.where(x == 0, 0.0, rows.move(step))

    def generic_move(self) -> Floats:
        """A change in ``x`` that keeps its zeros, and is otherwise in no special direction."""
        force = generic(self.rows.size) / self.model.systems.errors
        return self.rows.move(self.answer.response(force))

    def _slope(self, majoriser: Any, penalty: RowPenalty) -> Floats:
        """That of the Lagrangian, under the nearest multipliers that the penalty allows."""
        multipliers = penalty.subgradient(self.answer.z, self.answer.multipliers)
        return majoriser.pieces[0].gradient + self.rows.matrix.transpose @ multipliers

    @np.errstate(invalid="ignore")
    def _residual(self, majoriser: Any, penalty: RowPenalty) -> float:
        gaps = np.abs(self._slope(majoriser, penalty)) / majoriser.pieces[0].gradient_scale
        return float(np.nan_to_num(gaps.max(), nan=np.inf, posinf=np.inf))


def _conjugate_gradients(
    inverse: Callable[[Floats], Floats], added: Callable[[Floats], Floats], residual: Floats
) -> Floats | None:
    """For a matrix whose ``inverse`` is known, plus another. None if the sum is not definite."""
    step = direction = times_first = np.zeros(len(residual))
    size, goal = np.inf, 0.0
    for _ in range(_MOST_ITERATIONS):
        solved = inverse(residual)
        before, size = size, float(residual @ solved)
        goal = goal or _ACCURACY**2 * size
        if not size > goal > 0:
            break
        direction = solved + size / before * direction
        times_first = residual + size / before * times_first
        product = times_first + added(direction)
        if not (curvature := direction @ product) > 0:
            return None
        step, residual = step + size / curvature * direction, residual - size / curvature * product
    return step
