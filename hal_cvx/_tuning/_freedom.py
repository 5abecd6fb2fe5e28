"""The effective degrees of freedom of a fit that shrinks without selecting."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from hal_cvx._em._posterior import Posterior, PriorTerm
from hal_cvx._model._common import Floats, Mask

_LARGEST_MATRIX, _PROBES = 1000, 10  # beyond that order, a trace is estimated from so many probes
_RIGID = 1e200  # a curvature that holds its entry still
_NEARLY_ZERO = 1e-12  # of a cell's unit, where a power below 2 would have infinite curvature
_JITTER = 1e-12  # on a unit diagonal, for columns that are copies
_PROBE_TOLERANCE, _PROBE_STEPS = 1e-4, 500  # far finer than the probes' own error


def effective_freedom(posterior: Posterior, x: Floats, counted: Mask) -> float:
    """The trace of ``inv(H + W) @ H`` over the entries counted.

    ``H`` is the curvature of the loss, and ``W`` that of the penalty's majoriser. A kink adds
    none, but the entries that it holds at zero are left out.
    """
    cells, loss = posterior.cells, posterior.loss
    _, state, weights, _ = posterior.e_step(x)
    holds = np.isinf(weights) | ((cells.powers == 1) & (weights > 0))
    moving = np.ones(len(x), bool)
    moving[cells.subset(holds & (cells.lengths(x) == 0)).index] = False
    added, chosen = bends(posterior.priors, x, loss.units), counted & moving
    if not chosen.any():
        return 0.0
    smooth = state.majoriser is not None and not state.majoriser.kinked
    if smooth and moving.sum() > _LARGEST_MATRIX:
        return _estimated_trace(loss, state, np.where(moving, added, _RIGID), chosen)
    hessian, added = loss.information(state, moving.nonzero()[0]), added[moving]
    sizes = hessian.diagonal() + added
    units = 1 / np.sqrt(np.where(sizes > 0, sizes, 1.0))
    hessian *= np.outer(units, units)
    total = hessian + np.diag(added * units**2 + _JITTER)
    return float(np.linalg.solve(total, hessian).diagonal()[chosen[moving]].sum())


def bends(priors: Sequence[PriorTerm], x: Floats, units: Floats) -> Floats:
    """For each entry, the curvature of the majoriser of those cells that have no kink."""
    total = np.zeros(len(x))
    for prior in priors:
        cells, weights = prior.cells, prior.at(x).weights
        powers, lengths = (
            cells.powers,
            np.maximum(cells.lengths(x), _NEARLY_ZERO * cells.typical(units)),
        )
        bend = np.where(powers > 1, weights, 0.0) * powers * (powers - 1) * lengths ** (powers - 2)
        total += np.bincount(cells.index, np.minimum(bend, _RIGID)[cells.owner], len(x))
    return total


def _estimated_trace(loss: Any, state: Any, added: Floats, chosen: Mask) -> float:
    """Hutchinson's estimate. The probes are the same at every point, so scores stay smooth."""
    x, units = state.x, 1 / np.sqrt(added + loss.noise(state) ** 2)

    def curvature(vector: Floats) -> Floats:
        return units * state.majoriser.hessian_times(units * vector)

    def total(vector: Floats) -> Floats:
        return curvature(vector) + added * units**2 * vector

    def solved(vector: Floats) -> Floats:
        return cg(system, vector, rtol=_PROBE_TOLERANCE, maxiter=_PROBE_STEPS)[0]

    system = LinearOperator((len(x), len(x)), total, dtype=float)
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(x))) * chosen
    return float(np.mean([probe @ solved(curvature(probe)) for probe in probes]))
