"""The answer of a generalised lasso's M-step, and what EM asks of it afterwards."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, lazy
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._feasibility import generic
from hal_cvx._model._loss import State
from hal_cvx._mstep._generalised._faces import stiffness_of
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
        return rows.stated(np.bincount(self.rows.entries, own, len(self.x)))

    def second_order_step(self, state: State, weights: Floats, rates: Floats) -> Floats | None:
        """Newton's step on the present zeros, if each weight changes at this rate with the log of
        its cell's length. None unless the objective is convex along the way.

        The last factorisation lacks only that bend, so it preconditions conjugate gradients.
        """
        rows, cells, z = self.rows, self.cells, self.answer.z
        lengths, matrix = cells.lengths(self.x), rows.matrix
        moving = (lengths > 0) & (cells.sizes == 1)
        bends, powers = np.zeros(cells.count), cells.powers[moving]
        bends[moving] = rates[moving] * powers * lengths[moving] ** (powers - 2)
        bends = rows.stated(np.bincount(cells.index, bends[cells.owner], len(self.x)))
        residual = -self._slope(state.majoriser, rows.penalty(weights))
        if not (bends.any() and np.isfinite(residual).all()):
            return None
        step, direction, unbent, size, goal = 0.0, 0.0, 0.0, np.inf, None
        for _ in range(_MOST_ITERATIONS):
            solved = self._response(residual)
            before, size = size, residual @ solved
            goal = goal or _ACCURACY**2 * size
            if not size > goal > 0:
                break
            direction, unbent = (
                solved + size / before * direction,
                residual + size / before * unbent,
            )
            product = unbent + matrix.transpose @ (bends * (matrix.matrix @ direction))
            if not (curvature := direction @ product) > 0:
                return None
            step, residual = (
                step + size / curvature * direction,
                residual - size / curvature * product,
            )
        if not np.ndim(step):
            return None
        moved = np.where(z == 0, 0.0, z + matrix.matrix @ step)
        return rows.point(self.x[: rows.size] + step, moved) - self.x

    def generic_move(self) -> Floats:
        """A change in ``x`` that keeps its zeros, and is otherwise in no special direction."""
        rows = self.rows
        step = self._response(generic(rows.size) / self.model.systems.errors)
        return np.bincount(
            rows.entries, (rows.matrix.matrix @ step)[: len(rows.entries)], len(self.x)
        )

    def _response(self, force: Floats) -> Floats:
        """The step that a force brings about, on the present zeros."""
        solve = self.model.systems.factorised(stiffness_of(self.model, self.answer.signs))
        return solve(force, np.zeros(self.rows.matrix.count))[0]

    def _slope(self, majoriser: Any, penalty: RowPenalty) -> Floats:
        """That of the Lagrangian, under the nearest multipliers that the penalty allows."""
        multipliers = penalty.subgradient(self.answer.z, self.answer.multipliers)
        return majoriser.pieces[0].gradient + self.rows.matrix.transpose @ multipliers

    @np.errstate(invalid="ignore")
    def _residual(self, majoriser: Any, penalty: RowPenalty) -> float:
        gaps = np.abs(self._slope(majoriser, penalty)) / majoriser.pieces[0].gradient_scale
        return float(np.nan_to_num(gaps.max(), nan=np.inf, posinf=np.inf))
