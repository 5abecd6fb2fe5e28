"""Two ways to fit a symmetric matrix with a negative eigenvalue: repair it, or bound the fit."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

from hal_cvx._model._common import (
    CVXPY_LOCK,
    INFEASIBLE_MESSAGE,
    Expression,
    Floats,
    InfeasibleError,
    SolverError,
    UnboundedError,
)
from hal_cvx._model._convexity import require_convex_constraints, require_values
from hal_cvx._model._memory import require_room_for
from hal_cvx._mstep._interrupts import InterruptibleProblem
from hal_cvx._mstep._solvers import Program, SolveCounts

FLOOR = 0.01  # on the eigenvalues of a repaired correlation matrix; at zero it could not be fitted
_MARGIN = 1e-3  # along a direction flatter than this, log det carries the fit almost without limit


def repaired(covariance: Floats) -> tuple[Floats, float]:
    """The nearest matrix with this diagonal whose eigenvalues reach the floor, and its distance.

    Both the floor and the Frobenius distance are on the scale of correlations.
    """
    if not (covariance.diagonal() > 0).all():
        return covariance, 0.0  # a constant column, which the fit refuses by name
    outer = np.outer(*[np.sqrt(covariance.diagonal())] * 2)
    correlation, identity = covariance / outer, np.eye(len(covariance))
    if np.linalg.eigvalsh(correlation)[0] >= FLOOR:
        return covariance, 0.0
    excess = _nearest_semidefinite(correlation - FLOOR * identity)
    nearest = (excess + excess.T) / 2 * outer
    np.fill_diagonal(nearest, covariance.diagonal())
    return nearest, float(np.linalg.norm(nearest / outer - correlation))


def _nearest_semidefinite(matrix: Floats) -> Floats:
    """With the same diagonal. The dual problem is smooth, with one unknown for each variable."""
    target = matrix.diagonal()

    def root(shift: Floats) -> Floats:
        values, vectors = np.linalg.eigh(matrix + np.diag(shift))
        return vectors * np.sqrt(np.maximum(values, 0.0))

    def dual(shift: Floats) -> tuple[float, Floats]:
        squares = root(shift) ** 2
        return (squares.sum(axis=0) ** 2).sum() / 2 - target @ shift, squares.sum(axis=1) - target

    options = {"ftol": 0.0, "gtol": 1e-10}
    factor = root(minimize(dual, 0 * target, jac=True, method="L-BFGS-B", options=options).x)
    # Scaling away the last error in the diagonal keeps the matrix semidefinite.
    factor *= np.sqrt(target / (factor**2).sum(axis=1))[:, None]
    return factor @ factor.T


def is_bounded(covariance: Floats, constraints: Callable[[Expression], Any] | None) -> bool:
    """Whether ``trace(S @ omega)`` rises along every ray that the constraints leave open."""
    if constraints is None:
        return False
    outer, order = np.outer(*[np.sqrt(covariance.diagonal())] * 2), len(covariance)
    with CVXPY_LOCK, warnings.catch_warnings():
        scaled = cp.Variable((order, order), symmetric=True)
        listed = require_convex_constraints(
            constraints(cp.symmetric_wrap(cp.multiply(1 / outer, scaled)))
        )
        if not listed:
            return False
        listed = [scaled >> 0, *listed]
        require_values(listed)
        require_room_for(listed)
        slope = cp.sum(cp.multiply(covariance / outer - _MARGIN * np.eye(order), scaled))
        warnings.simplefilter("ignore")  # the status says all that the warnings do
        # Only the status matters, so a rough solve nearly always settles it.
        with suppress(cp.SolverError):
            rough = InterruptibleProblem(cp.Minimize(slope), listed)
            rough.solve(solver="SCS", eps_abs=1e-5, eps_rel=1e-5, max_iters=2000)
            if rough.status == cp.INFEASIBLE:
                raise InfeasibleError(INFEASIBLE_MESSAGE)
            if rough.status in (cp.OPTIMAL, cp.UNBOUNDED):
                return rough.status == cp.OPTIMAL
        try:
            Program(slope, listed, "auto", SolveCounts()).solve()
        except (UnboundedError, SolverError):
            return False
    return True
