"""The effective degrees of freedom of a fit that shrinks without selecting."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from hal_cvx._em._posterior import Posterior
from hal_cvx._model._common import Floats, Mask

_LARGEST_MATRIX, _PROBES = 1000, 10
_RIGID = 1e200


def effective_freedom(posterior: Posterior, x: Floats, counted: Mask) -> float:
    """The trace of ``inv(H + W) @ H`` over the cells counted.

    ``H`` is the curvature of the loss, and ``W`` that of the penalty's majoriser. A kink adds
    none, but the entries that it holds at zero are left out.
    """
    cells, loss = posterior.cells, posterior.loss
    _, state, weights, _ = posterior.e_step(x)
    added, chosen, moving = (
        bends(posterior, x, weights),
        np.zeros(len(x), bool),
        np.ones(len(x), bool),
    )
    chosen[cells.subset(counted).index] = True
    moving[cells.subset((cells.powers == 1) & (weights > 0) & (cells.lengths(x) == 0)).index] = (
        False
    )
    if not (chosen := chosen & moving).any():
        return 0.0
    if (
        state.majoriser is not None
        and not state.majoriser.kinked
        and moving.sum() > _LARGEST_MATRIX
    ):
        return _estimated_trace(loss, state, np.where(moving, added, _RIGID), chosen)
    hessian, added, chosen = (
        loss.information(state, moving.nonzero()[0]),
        added[moving],
        chosen[moving],
    )
    units = 1 / np.sqrt(hessian.diagonal() + added + 1e-300)
    hessian *= np.outer(units, units)
    total = hessian + np.diag(added * units**2 + 1e-12)
    return float(np.linalg.solve(total, hessian).diagonal()[chosen].sum())


def bends(posterior: Posterior, x: Floats, weights: Floats) -> Floats:
    """For each entry, the curvature of the cells without a kink, under these weights."""
    cells, powers = posterior.cells, posterior.cells.powers
    lengths = np.maximum(cells.lengths(x), 1e-12 * cells.typical(posterior.loss.units))
    bend = np.where(powers > 1, weights, 0.0) * powers * (powers - 1) * lengths ** (powers - 2)
    return np.bincount(cells.index, np.minimum(bend, _RIGID)[cells.owner], len(x))


def _estimated_trace(loss: Any, state: Any, added: Floats, chosen: Mask) -> float:
    """Hutchinson's estimate. The probes are the same at every point, so scores stay smooth."""
    x, units = state.x, 1 / np.sqrt(added + loss.noise(state) ** 2)

    def curvature(vector: Floats) -> Floats:
        return units * state.majoriser.hessian_times(units * vector)

    def total(vector: Floats) -> Floats:
        return curvature(vector) + added * units**2 * vector

    system = LinearOperator((len(x), len(x)), total, dtype=float)
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(x))) * chosen
    return float(np.mean([z @ cg(system, curvature(z), rtol=1e-4, maxiter=500)[0] for z in probes]))
