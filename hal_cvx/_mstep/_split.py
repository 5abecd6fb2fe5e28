"""The fast M-step for a loss that falls into independent parts under large weights."""

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, Ints
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import Loss, State
from hal_cvx._mstep._newton import NewtonSolution, NewtonStep
from hal_cvx._mstep._step import Solution


class SplitStep:
    """Solves each part with its own small Hessians, unless a constraint ties them together."""

    def __init__(self, loss: Loss, joint: NewtonStep) -> None:
        self._loss, self._joint = loss, joint

    def solve(
        self, state: State, weights: Floats, tol: float, previous: Solution | None = None
    ) -> Solution:
        joint, constraints = self._joint, self._joint.constraints
        earlier = previous.lagrangian if isinstance(previous, NewtonSolution) else None
        if constraints.signs is None and joint.likely_inactive(state.x, earlier):
            l1 = np.bincount(joint.cells.index, weights, len(state.x))
            parts = self._loss.independent_parts(l1)
            x = None if parts is None else self._solve_apart(parts, state.x, l1, tol, previous)
            if x is not None and state.majoriser is not None and constraints.slack(x) >= 0:
                return NewtonSolution(joint, state.majoriser.at(x), None)
        return joint.solve(state, weights, tol, previous)

    def _solve_apart(
        self,
        parts: list[tuple[Ints, Loss]],
        start: Floats,
        l1: Floats,
        tol: float,
        previous: Solution | None,
    ) -> Floats | None:
        x = np.zeros(len(start))
        for index, part in parts:
            cells, free = Cells.equal(len(index)), Constraints(None, part.units)
            step = NewtonStep(part, cells, free, self._joint.counts)
            if not (found := step.attempt(part.at(start[index]), l1[index], tol, previous)):
                return None
            x[index] = found.x
        return x
