"""The effective degrees of freedom of a fit that shrinks without selecting."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from hal_cvx._em._posterior import Posterior, PriorTerm
from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._model._loss import Loss, State
from hal_cvx._model._memory import design_bytes, require_memory
from hal_cvx._mstep._generalised._systems import RowMatrix, Systems

_LARGEST_MATRIX, _PROBES = 1000, 10  # beyond that order, a trace is estimated from so many probes
_ROW_PROBES = 100  # each is one solve; for no more unknowns than this, the trace is exact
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
    if loss.images is not None:
        return _trace_through_rows(loss, state, added, moving, cells.index)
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


def whole_information(loss: Loss, state: State) -> Any:
    """That of the unknowns alone, which is sparse if it can be."""
    own, state = loss.unlifted, loss.unlifted_state(state)
    size = len(own.origin)
    if state.majoriser and (hessian := state.majoriser.recentred(1.0).sparse_hessian()) is not None:
        return hessian
    reason = (
        f"to tune a prior on an expression takes a Hessian of {size:,} unknowns. Give the scale"
    )
    require_memory(design_bytes(size, size), reason)
    return own.information(state, np.arange(size))


def _trace_through_rows(
    loss: Loss, state: State, added: Floats, moving: Mask, index: Ints
) -> float:
    """The same trace over the unknowns in these entries, each of which is a row that bends."""
    index, hessian = np.unique(index), whole_information(loss, state)
    rows = RowMatrix(loss.entries(index).matrix.sorted_indices())
    if rows.full and not isinstance(hessian, np.ndarray):
        hessian = hessian.toarray()
    systems = Systems(rows, hessian, loss.noise(state)[: rows.size])
    solve = systems.factorised(np.minimum(np.where(moving, added, np.inf)[index], systems.rigid))
    involved, no_pull = np.unique(rows.sparse.indices), np.zeros(rows.count)
    count = min(len(involved), _ROW_PROBES)
    # Every so many unknowns share a probe. Those are far apart, so they hardly affect each other.
    signs, total = np.random.default_rng(0).choice([-1.0, 1.0], len(involved)), 0.0
    for first in range(count):
        probe = np.bincount(involved[first::count], signs[first::count], rows.size)
        total += float(probe @ solve(hessian @ probe, no_pull)[0])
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
