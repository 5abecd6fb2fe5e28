"""Choosing the M-step for a model."""

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import Loss, Restrictable, Separable
from hal_cvx._mstep._conic import whole_step
from hal_cvx._mstep._newton import NewtonStep
from hal_cvx._mstep._screened import ScreenedStep
from hal_cvx._mstep._solvers import SolveCounts
from hal_cvx._mstep._split import SplitStep
from hal_cvx._mstep._step import MStep

_FEWEST_CELLS_TO_SCREEN = 40


def choose_mstep(
    loss: Loss, cells: Cells, constraints: Constraints, solver: str, counts: SolveCounts
) -> MStep:
    """The cheapest route that can express the model. All of them reach the same answer."""
    sparse = bool(np.all(cells.powers == 1)) and not cells.overlap
    if solver == "auto" and constraints.linear:
        if loss.at(loss.origin).bound is not None and (sparse or np.all(cells.powers == 2)):
            step = NewtonStep(loss, cells, constraints, counts)
            lasso = sparse and cells.single and not constraints.present
            return SplitStep(loss, step) if lasso and isinstance(loss, Separable) else step
        if isinstance(loss, Restrictable) and sparse and cells.count > _FEWEST_CELLS_TO_SCREEN:
            return ScreenedStep(loss, cells, constraints, counts)
    return whole_step(loss, cells, constraints, solver, counts)
