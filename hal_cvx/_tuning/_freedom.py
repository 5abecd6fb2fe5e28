"""The effective degrees of freedom of a fit that shrinks without selecting."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator, cg

from hal_cvx._em._posterior import Posterior
from hal_cvx._losses._rows import RowLoss
from hal_cvx._losses._tasks import TaskLoss
from hal_cvx._model._common import Floats, Mask
from hal_cvx._model._loss import Loss

_LARGEST_MATRIX, _PROBES = 1000, 10


def effective_freedom(posterior: Posterior, x: Floats, counted: Mask) -> float:
    """The trace of ``inv(H + W) @ H`` over the cells counted.

    ``H`` is the curvature of the loss, and ``W`` that of the penalty's convex bound.
    """
    cells, loss = posterior.cells, posterior.loss
    _, state, weights, _ = posterior.e_step(x)
    lengths = np.maximum(cells.lengths(x), 1e-12 * cells.typical(loss.units))
    bend = weights * cells.powers * (cells.powers - 1) * lengths ** (cells.powers - 2)
    added = np.bincount(cells.index, np.minimum(bend, 1e200)[cells.owner], len(x))
    chosen = np.zeros(len(x), bool)
    chosen[cells.subset(counted).index] = True
    if state.bound is not None and not state.bound.kinked and len(x) > _LARGEST_MATRIX:
        return _estimated_trace(loss, state, added, chosen)
    hessian = _curvature(loss, state)
    units = 1 / np.sqrt(hessian.diagonal() + added + 1e-300)
    hessian *= np.outer(units, units)
    total = hessian + np.diag(added * units**2 + 1e-12)
    return float(np.linalg.solve(total, hessian).diagonal()[chosen].sum())


def _curvature(loss: Loss, state: Any) -> Floats:
    """The Hessian, or for a loss without one the design's products times the information."""
    index = np.arange(len(state.x))
    if state.bound is not None and not state.bound.kinked:
        return state.bound.hessian(index)
    if isinstance(loss, TaskLoss):
        return block_diag(*map(_curvature, loss.tasks, state.parts))
    assert isinstance(loss, RowLoss)
    width = loss.design.shape[1]
    factors = loss.noise(state)[:width] / loss.design.norms
    products = loss.design.gram(index[:width]) * np.outer(factors, factors)
    return block_diag(products, np.eye(len(index) - width))


def _estimated_trace(loss: Any, state: Any, added: Floats, chosen: Mask) -> float:
    """Hutchinson's estimate. The probes are the same at every point, so scores stay smooth."""
    x, units = state.x, 1 / np.sqrt(added + loss.noise(state) ** 2)

    def curvature(vector: Floats) -> Floats:
        return units * state.bound.hessian_times(units * vector)

    def total(vector: Floats) -> Floats:
        return curvature(vector) + added * units**2 * vector

    system = LinearOperator((len(x), len(x)), total, dtype=float)
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(x))) * chosen
    return float(np.mean([z @ cg(system, curvature(z), rtol=1e-4, maxiter=500)[0] for z in probes]))
