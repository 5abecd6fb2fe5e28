"""Solving a quadratic subproblem in CVXPY, with one compiled problem for each capacity."""

from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._model._cells import Cells
from hal_cvx._model._common import CVXPY_LOCK, Floats
from hal_cvx._model._loss import ConicForm, Tally
from hal_cvx._mstep._conic import ConicStep
from hal_cvx._mstep._quadratic import PINNED, Quadratic
from hal_cvx._mstep._solvers import solver_order

_LARGEST_REUSED = 128  # beyond this, compiling a matrix Parameter costs more than it saves


def solve_quadratic(problem: Quadratic, tally: Tally) -> tuple[Floats, Floats]:
    """The minimiser and the multipliers of the rows."""
    size = len(problem.centre)
    labels = np.arange(size) if problem.penalty.labels is None else problem.penalty.labels
    sizes = np.bincount(labels)
    count, width = _capacity(len(sizes), 8 if sizes.max() == 1 else 1), int(sizes.max())
    order = np.argsort(labels, kind="stable")
    slots = np.empty(size, dtype=int)
    slots[order] = (
        labels[order] * width + np.arange(size) - (np.cumsum(sizes) - sizes).repeat(sizes)
    )

    # Scale to unit curvature and to a solution of size about one.
    curvature = (np.bincount(labels, problem.hessian.diagonal()) / sizes)[labels]
    units = 1 / np.sqrt(np.where(curvature > 0, curvature, 1.0))
    linear = (problem.gradient - problem.hessian @ problem.centre) * units
    reach = max(1.0, np.abs(linear).max())
    values, vectors = np.linalg.eigh(problem.hessian * np.outer(units, units))
    data = {"factor": np.eye(count * width), "linear": np.zeros(count * width)}
    data["factor"][slots[:, None], slots] = (vectors * np.sqrt(np.maximum(values, 1e-12))).T
    data["linear"][slots] = linear / reach
    weights = np.ones(count)
    pinned = problem.penalty.weights >= PINNED
    weights[labels] = np.where(pinned, np.inf, problem.penalty.weights * units / reach)

    matrix, bound, equality = _all_rows(problem)
    matrix = matrix * (units * reach)
    row_sizes = np.abs(matrix).max(axis=1)
    for name, chosen in (("equal", equality), ("below", ~equality)):
        if used := int(chosen.sum()):
            rows = used if name == "equal" else _capacity(used, 4)
            data[name], data[f"{name}_bound"] = np.zeros((rows, count * width)), np.ones(rows)
            data[name][:used, slots] = matrix[chosen] / row_sizes[chosen, None]
            data[f"{name}_bound"][:used] = bound[chosen] / row_sizes[chosen]

    with CVXPY_LOCK:
        if count * width <= _LARGEST_REUSED:
            step = _reusable(count, width, tuple((name, v.shape) for name, v in data.items()))
            step.form.latents = lambda: data
        else:
            step = _build(count, width, data)
        step.tally = tally
        x = step.solve(data["linear"], weights, 0.0)[slots] * units * reach
        multipliers = np.zeros(len(bound))
        present = [chosen for chosen in (equality, ~equality) if chosen.any()]
        for chosen, constraint in zip(present, step.form.constraints, strict=True):
            multipliers[chosen] = np.ravel(constraint.dual_value)[: chosen.sum()]
    if problem.penalty.signs is not None:
        x[problem.penalty.signs.blocked(x)] = 0.0
    general = 0 if problem.rows is None else len(problem.rows.bound)
    return x, (multipliers * reach**2 / row_sizes)[:general]


def _capacity(needed: int, least: int) -> int:
    return needed if needed > _LARGEST_REUSED else max(least, 1 << (needed - 1).bit_length())


def _all_rows(problem: Quadratic) -> tuple[Floats, Floats, Any]:
    """The general rows, followed by the signs written as rows."""
    size, rows, signs = len(problem.centre), problem.rows, problem.penalty.signs
    matrix, bound, equality = np.zeros((0, size)), np.zeros(0), np.zeros(0, bool)
    if rows is not None:
        matrix, bound, equality = rows.matrix, rows.bound, rows.equality
    if signs is not None:
        signed = signs.nonnegative | signs.nonpositive
        matrix = np.vstack([matrix, np.diag(np.where(signs.nonnegative, -1.0, 1.0))[signed]])
        bound = np.append(bound, np.zeros(signed.sum()))
        equality = np.append(equality, (signs.nonnegative & signs.nonpositive)[signed])
    return matrix, bound, equality


@lru_cache(maxsize=64)
def _reusable(count: int, width: int, shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> ConicStep:
    parameters = {name: cp.Parameter(shape, name=name) for name, shape in shapes}
    step = _build(count, width, parameters)
    step.form.parameters = parameters
    return step


def _build(count: int, width: int, data: dict[str, Any]) -> ConicStep:
    x = cp.Variable(count * width, name="x")
    form = ConicForm(x, cp.sum_squares(data["factor"] @ x) / 2 + data["linear"] @ x)
    if "equal" in data:
        form.constraints.append(data["equal"] @ x == data["equal_bound"])
    if "below" in data:
        form.constraints.append(data["below"] @ x <= data["below_bound"])
    form.restricts_x = bool(form.constraints)
    solvers = solver_order("auto", x.size**2, [])
    step = ConicStep(form, Cells.equal(count, width), np.ones(x.size), solvers, Tally())
    step.certifies = False  # the optimality conditions are checked in full afterwards
    return step
