"""The fast M-step for a loss that falls into independent parts under large weights."""

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import Separable, State
from hal_cvx._mstep._newton import NewtonSolution, NewtonStep
from hal_cvx._mstep._step import Solution


class SplitStep:
    """Solves each part with its own small Hessians; ``joint`` checks the result as a whole."""

    def __init__(self, loss: Separable, joint: NewtonStep) -> None:
        self._loss, self._joint = loss, joint

    def solve(
        self, state: State, weights: Floats, tol: float, previous: Solution | None = None
    ) -> Solution:
        by_entry, x = np.zeros((2, len(state.x)))
        by_entry[self._joint.cells.index] = weights
        if state.bound is None or (parts := self._loss.independent_parts(by_entry)) is None:
            return self._joint.solve(state, weights, tol, previous)
        for index, part in parts:
            cells, free = Cells.equal(len(index)), Constraints(None, part.units)
            step = NewtonStep(part, cells, free, self._joint.counts)
            x[index] = step.solve(part.at(state.x[index]), by_entry[index], tol, previous).x
        return NewtonSolution(self._joint, state.bound.at(x), np.zeros(0))
