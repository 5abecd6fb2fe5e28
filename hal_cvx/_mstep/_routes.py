"""Choosing the M-step for a model."""

import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import Loss, MStep, Tally
from hal_cvx._mstep._conic import conic_step
from hal_cvx._mstep._newton import NewtonStep
from hal_cvx._mstep._screened import ScreenedStep
from hal_cvx._mstep._split import SplitStep

_FEWEST_CELLS_TO_SCREEN = 40


def choose_mstep(
    loss: Loss, cells: Cells, constraints: Constraints, solver: str, tally: Tally
) -> MStep:
    """The cheapest route that can express the model. All of them reach the same answer."""
    sparse = bool(np.all(cells.powers == 1)) and not cells.overlap
    if solver == "auto" and constraints.linear:
        if loss.smooth and (sparse or np.all(cells.powers == 2)):
            step = NewtonStep(loss, cells, constraints, tally)
            separable = loss.splittable and sparse and cells.single and not constraints.present
            return SplitStep(loss, cells, step, tally) if separable else step
        if loss.restrictable and sparse and cells.count > _FEWEST_CELLS_TO_SCREEN:
            return ScreenedStep(loss, cells, constraints, tally)
    return conic_step(loss, cells, constraints, solver, tally)
