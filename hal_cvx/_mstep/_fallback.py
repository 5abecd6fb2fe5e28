"""Handing CVXPY a quadratic subproblem that the active set could not certify."""

import cvxpy as cp
import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import CVXPY_LOCK, Floats
from hal_cvx._model._loss import ConicForm, State
from hal_cvx._mstep._conic import ConicStep
from hal_cvx._mstep._quadratic import PINNED, Quadratic
from hal_cvx._mstep._solvers import SolveCounts


def solve_in_cvxpy(problem: Quadratic, counts: SolveCounts) -> tuple[Floats, Floats]:
    """The minimiser, and the multipliers of the rows."""
    penalty, rows, size = problem.penalty, problem.rows, len(problem.centre)
    labels = np.arange(size) if penalty.labels is None else penalty.labels
    cells = Cells(np.argsort(labels, kind="stable"), np.bincount(labels))
    # Scale to unit curvature and to a solution of size about one.
    curvature = (np.bincount(labels, problem.hessian.diagonal()) / cells.sizes)[labels]
    units = 1 / np.sqrt(np.where(curvature > 0, curvature, 1.0))
    linear = (problem.gradient - problem.hessian @ problem.centre) * units
    reach = max(1.0, np.abs(linear).max())
    values, vectors = np.linalg.eigh(problem.hessian * np.outer(units, units))
    factor = (vectors * np.sqrt(np.maximum(values, 1e-12))).T
    weights = np.empty(cells.count)
    weights[labels] = np.where(penalty.weights >= PINNED, np.inf, penalty.weights * units / reach)
    with CVXPY_LOCK:
        scaled = cp.Variable(size)
        listed = [] if penalty.signs is None else penalty.signs.conic(scaled)
        if rows is not None:
            sizes = np.abs(rows.matrix * units * reach).max(axis=1)
            blocks = rows.conic(cp.multiply(units * reach, scaled), sizes)
            listed += [constraint for _, constraint in blocks]
        objective = cp.sum_squares(factor @ scaled) / 2 + linear / reach @ scaled
        form = ConicForm(scaled, objective, listed, restricts_x=bool(listed))
        step = ConicStep(form, cells, np.ones(size), "auto", counts)
        x = step.solve(State(linear, 0.0), weights, 0.0).x * units * reach
    if penalty.signs is not None:
        x[penalty.signs.blocked(x)] = 0.0
    if rows is None:
        return x, np.zeros(0)
    return x, rows.multipliers(blocks) * reach**2 / sizes
