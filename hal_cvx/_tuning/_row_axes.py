"""The coordinates of a search under priors on expressions: a basis among the expressions' rows.

Along such an axis one row of the basis moves and the others stay. So a step in a series, a bend in
a trend or the level of a region is one coefficient, which can be added or dropped like any other.
"""

from typing import Any

import numpy as np

from hal_cvx._em._loop import Run
from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._model._feasibility import generic
from hal_cvx._model._memory import require_memory
from hal_cvx._model._row_space import Basis
from hal_cvx._tuning._axes import Axes, with_first
from hal_cvx._tuning._freedom import bends, whole_information
from hal_cvx._tuning._refits import Refit
from hal_cvx._tuning._row_refits import RowRefits

_PROBES = 24  # draws of noise, which give a standard deviation to about 15%
_NEARBY = np.array([1, -1, 2, -2, 4, -4, 8, -8])  # places to which a change may have to move
_LARGEST_SOLVED = 300  # unknowns; for more, the unpenalised estimate is guessed one by one
_RIDGE = 1e-3  # of the curvature, so that there is such an estimate with few rows too
_ZERO = 1e-9  # of the largest value along an axis; a row that moves less does not move
_FEW_ROWS = 3  # to set a run of zeros free opens one entry and the differences at its two ends
_WORTH_OF_A_ROW = 2.0  # squared z-score; a cluster of mere noise gains up to 1 for each edge
_COPIES = 5  # of the array with a column for each axis


def row_axes(
    refits: RowRefits, fit: Refit, run: Run, movable: Mask, most_waiting: int, view: Mask | None
) -> Axes:
    """Those of a refit's own cells, and of the most promising others, by preference in ``view``."""
    state, loss, cells, rows = run.end.loss, refits.loss, refits.cells, refits.rows
    every, hessian = refits.every_entry, whole_information(loss, state)
    noise, size = loss.noise(state)[: rows.size], rows.size
    added = bends(refits.shrinking, state.x, loss.units)
    gradient = every.matrix.T @ (run.solution.gradient(state) + added * state.x)
    view = np.ones(cells.count, bool) if view is None else view
    basis = _basis(refits, fit, movable, view, _newton_step(hessian, gradient, noise))
    owner = np.append(cells.owner[basis.rows], np.full(len(basis.free), cells.count))
    sizes, slopes = (
        np.bincount(owner, minlength=cells.count + 1)[:-1],
        basis.slopes(gradient[:, None]),
    )
    inside = np.append(fit.support, True)[owner]
    reason = (
        f"the search has {inside.sum():,} free directions among {size:,} unknowns. Give the scale"
    )
    require_memory(8.0 * _COPIES * max(size, rows.count) * (inside.sum() + most_waiting), reason)

    deviations = _deviations(basis, inside.nonzero()[0], hessian, noise)
    squares = np.bincount(owner, (slopes[:, 0] / deviations) ** 2, cells.count + 1)[:-1]
    usable = movable & (sizes > 0)
    waiting = _in_turn(squares / np.maximum(sizes, 1), usable, fit.support, most_waiting)
    chosen, complete = with_first(usable & fit.support, waiting, sizes, most_waiting)
    listed = np.append(chosen, False)[owner]
    index = np.append(np.flatnonzero(listed), np.flatnonzero(inside & ~listed))
    directions = basis.directions(index)
    if not rows.independent:
        # Any shape can be cut out of an image, so a long boundary has to earn its length.
        opened = _moves(refits, directions)[(view & ~fit.support)[cells.owner]].sum(axis=0)
        costly = (opened > _FEW_ROWS) & ~inside[index]
        costly &= np.append(squares, 0.0)[owner[index]] < _WORTH_OF_A_ROW * opened
        chosen[owner[index[costly]]] = False
        wanted = inside[index] | np.append(chosen, False)[owner[index]]
        index, directions = index[wanted], directions[:, wanted]

    centre = np.append(state.x[cells.index[basis.rows]], state.x[basis.free])[index]

    def point(values: Floats) -> Floats:
        return every.matrix @ (state.x[:size] + directions @ (values - centre)) + every.constant

    def support(kept: Mask) -> Mask:
        found = fit.support.copy()
        found[chosen] = kept
        if rows.independent:
            return found
        # Any other row is zero if it is so wherever the kept axes go.
        moving = np.append(found, True)[owner[index]]
        lengths = np.abs(directions / loss.units[:size, None]).max(axis=0)
        reach = max(1.0, np.abs(state.x / loss.units).max())
        x = point(np.where(moving, centre + generic(len(index)) * reach / lengths, 0.0))
        return refits.support(np.where(np.abs(x / loss.units) > _ZERO * reach, x, 0.0))

    def with_exact_zeros(values: Floats) -> Floats:
        x = point(values)
        x[cells.index[basis.rows[index[(values == 0) & (index < len(basis.rows))]]]] = 0.0
        return x

    curvature, images = directions.T @ (hessian @ directions), None
    if refits.shrinks:
        images = every.matrix[added > 0] @ directions
    return Axes(
        cells=chosen,
        sizes=sizes[chosen],
        widths=sizes[chosen].astype(float),
        others=refits.size(fit.support) - sizes[chosen & fit.support].sum(),
        complete=complete,
        centre=centre,
        gradient=slopes[index, 0],
        hessian=(curvature + curvature.T) / 2,
        added=0.0 if images is None else (images.T * added[added > 0]) @ images,
        noise=np.linalg.norm(noise[:, None] * directions, axis=0),
        support=support,
        point=with_exact_zeros,
    )


def _newton_step(hessian: Any, gradient: Floats, noise: Floats) -> Floats:
    """About the way to the unpenalised estimate."""
    if not isinstance(hessian, np.ndarray) or len(noise) > _LARGEST_SOLVED:
        return -gradient / noise**2
    return -np.linalg.solve(hessian + np.diag(_RIDGE * noise**2), gradient)


def _basis(refits: RowRefits, fit: Refit, movable: Mask, view: Mask, step: Floats) -> Basis:
    """First the zeros, those that the data would leave smallest first. Then the weakest others.

    On an image that is a minimum spanning tree, whose branches are the regions worth a trial.
    """
    cells, rows = refits.cells, refits.rows
    kept, fixed = fit.support[cells.owner], ~movable[cells.owner]
    values = np.where(kept, fit.x[cells.index], rows.matrix @ step) / refits.loss.units[cells.index]
    sizes = cells.norm(values)[cells.owner]
    return rows.basis(np.lexsort([sizes, ~view[cells.owner], fixed == kept, kept]))


def _deviations(basis: Basis, inside: Ints, hessian: Any, noise: Floats) -> Floats:
    """Of the slope along each axis under pure noise, once the axes ``inside`` have been fitted."""
    draws = noise[:, None] * np.random.default_rng(0).standard_normal((len(noise), _PROBES))
    if len(inside):
        directions = basis.directions(inside)
        directions /= np.linalg.norm(noise[:, None] * directions, axis=0)
        products = hessian @ directions
        draws -= products @ np.linalg.lstsq(directions.T @ products, directions.T @ draws)[0]
    deviations = np.sqrt(np.mean(basis.slopes(draws) ** 2, axis=1))
    return np.where(deviations > 0, deviations, np.inf)


def _in_turn(scores: Floats, usable: Mask, kept: Mask, most: int) -> Ints:
    """The cells that wait, the most promising first.

    In a long series all the best scores surround one change. So they take turns with the best of
    each stretch, and with the neighbours of the changes that are kept.
    """
    waiting = usable & ~kept
    best = np.flatnonzero(waiting)[np.argsort(-scores[waiting], kind="stable")]
    if len(best) <= most:
        return best
    stretches = best * max(most // 2, 1) // len(scores)
    leaders = best[np.sort(np.unique(stretches, return_index=True)[1])]
    nearby = np.clip(_NEARBY[:, None] + np.flatnonzero(usable & kept), 0, len(scores) - 1).ravel()
    queues = best, leaders, nearby[waiting[nearby]]
    turns = np.concatenate([np.arange(len(queue)) for queue in queues])
    merged = np.concatenate(queues)[np.argsort(turns, kind="stable")]
    return merged[np.sort(np.unique(merged, return_index=True)[1])]


def _moves(refits: RowRefits, directions: Floats) -> Mask:
    """For each row and each axis, whether the one moves along the other."""
    sizes = np.abs(refits.rows.matrix @ directions) / refits.loss.units[refits.cells.index, None]
    return sizes > _ZERO * sizes.max(axis=0, initial=0.0)
