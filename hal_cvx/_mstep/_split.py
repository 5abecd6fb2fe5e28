"""The fast M-step for a loss that falls into independent parts under large weights."""

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import Loss, MStep, Tally
from hal_cvx._mstep._newton import NewtonStep


class SplitStep:
    """Solves each part with its own small Hessians; ``joint`` checks the result as a whole."""

    def __init__(self, loss: Loss, cells: Cells, joint: MStep, tally: Tally) -> None:
        self._loss, self._cells, self._joint, self._tally = loss, cells, joint, tally
        self._steps: dict[Loss, MStep] = {}

    @property
    def noise_floor(self) -> float:
        return self._joint.noise_floor

    def solve(self, hint: Floats, weights: Floats, tol: float) -> Floats:
        spread = np.zeros(len(hint))
        spread[self._cells.index] = weights
        parts = self._loss.independent_parts(spread)
        if parts is None:
            return self._joint.solve(hint, weights, tol)
        self._steps = {part: self._steps.get(part) or self._step(part) for _, part in parts}
        x = np.zeros(len(hint))
        for index, part in parts:
            x[index] = self._steps[part].solve(hint[index], spread[index], tol)
        return x

    def residual(self, x: Floats, weights: Floats) -> float:
        return self._joint.residual(x, weights)

    def pull(self, x: Floats) -> Floats:
        return self._joint.pull(x)

    def _step(self, part: Loss) -> MStep:
        cells, free = Cells.equal(len(part.origin)), Constraints(None, part.units)
        return NewtonStep(part, cells, free, self._tally)
