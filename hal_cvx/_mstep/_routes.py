"""Choosing the M-step for a model."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import Floats, NoRule, SolverError
from hal_cvx._model._constraints import Constraints
from hal_cvx._model._loss import Loss, State
from hal_cvx._mstep._admm import AlternatingStep
from hal_cvx._mstep._conic import whole_step
from hal_cvx._mstep._generalised._step import GeneralisedStep
from hal_cvx._mstep._newton import NewtonStep
from hal_cvx._mstep._solvers import SolveCounts
from hal_cvx._mstep._split import SplitStep
from hal_cvx._mstep._step import MStep, Solution

_SMALL_MODEL = 300  # unknowns; up to this many, dense Newton steps are quick whatever the loss
_SPARSE = 10  # a dense Hessian has this many times the numbers of a model that counts as sparse
_SUITS_A_SOLVER = "a large sparse model with kinks or constraints suits its solvers"


def suits_a_solver(n_unknowns: int, n_numbers: float) -> bool:
    """Whether a model with kinks or constraints is solved sooner by sparse factorisations."""
    return n_unknowns > _SMALL_MODEL and n_unknowns**2 > _SPARSE * n_numbers


def without_handing_back(step: MStep) -> MStep:
    """For a solve that is only a trial, and not worth the time of a conic solver."""
    if isinstance(step, AlternatingStep):
        return step.without_handing_back()
    return _NewtonAlone(step) if isinstance(step, NewtonStep) else step


class _NewtonAlone(NamedTuple):
    step: NewtonStep

    def solve(
        self, state: State, weights: Floats, tol: float, previous: Solution | None = None
    ) -> Solution:
        try:
            solution = self.step.attempt(state, weights, tol, previous)
        except NoRule:
            return self.step.solve(state, weights, tol, previous)
        if solution is None:
            raise SolverError("Newton steps could not prove an M-step.")
        return solution


def choose_mstep(
    loss: Loss, cells: Cells, constraints: Constraints, solver: str, counts: SolveCounts
) -> MStep:
    """Newton steps if they can read the model, or else CVXPY. Both reach the same answer."""
    if solver == "auto" and loss.unlifted.splits:
        with suppress(NoRule):
            return AlternatingStep(
                loss,
                cells,
                constraints,
                counts,
                partial(_by_newton_or_cvxpy, loss, cells, constraints, solver, counts),
            )
    return _by_newton_or_cvxpy(loss, cells, constraints, solver, counts)


def _by_newton_or_cvxpy(
    loss: Loss, cells: Cells, constraints: Constraints, solver: str, counts: SolveCounts
) -> MStep:
    counts.reason = loss.unreadable if solver == "auto" else f"solver={solver!r} was named"
    if counts.reason is not None:
        return whole_step(loss, cells, constraints, solver, counts)
    on_entries = partial(_on_entries, loss, cells, constraints, counts)
    with suppress(NoRule):
        return GeneralisedStep(loss, cells, constraints, on_entries)
    return on_entries()


def _on_entries(loss: Loss, cells: Cells, constraints: Constraints, counts: SolveCounts) -> MStep:
    """A step to which an image is one more entry of ``x``."""
    try:
        if loss.suits_a_solver:
            raise NoRule(_SUITS_A_SOLVER)
        step = NewtonStep(loss, cells, constraints, counts)
    except NoRule as error:
        counts.reason = str(error)
        return whole_step(loss, cells, constraints, "auto", counts)
    lasso = cells.single and bool((cells.powers == 1).all())
    return SplitStep(loss, step) if lasso and loss.separable else step
