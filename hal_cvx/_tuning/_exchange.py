"""Improving the best mode on a path, by adding, dropping and swapping single cells.

Among correlated columns a path often lets in the neighbour of a real effect, and no change of
scale removes it. A better support is only ever used as a start, so every point stays a mode.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from hal_cvx._model._common import Floats, Ints, Mask, SolverError, UnboundedError
from hal_cvx._tuning._criteria import SAME_SCORE, Criteria, Refit
from hal_cvx._tuning._modes import Point, mode
from hal_cvx._tuning._penalties import Penalties

_MOST_WAITING, _MOST_KEPT, _MOST_MOVES = 200, 500, 50
_HEADROOM = 5  # cells beyond the densest point on the path, so that adding cannot saturate
_COLLINEAR = 1e-8  # the share of a column's variance that the support must leave unexplained


def exchange(
    penalties: Penalties, criteria: Criteria, points: list[Point], criterion: str
) -> Refit:
    """The best of these fits, or a better support that exchanges reach from it or the densest.

    The densest holds the effects that show only together, which no single move would find.
    """
    score, cells = partial(criteria.score, criterion=criterion), penalties.free.cells
    best, densest = min((point.refit for point in points), key=score), points[-1].refit
    able = penalties.concave and penalties.sparse and cells.single and not cells.overlap
    if not able or densest.df > _MOST_KEPT or not _is_smooth(penalties, best.x):
        return best

    def descend(fit: Refit) -> Refit:
        most = densest.support.sum() + _HEADROOM
        for _ in range(_MOST_MOVES):
            proposed = _proposals(penalties, fit, criteria.charge(criterion))
            rivals = (criteria.refit(each, fit.x) for each in proposed if each.sum() <= most)
            better = next((r for r in rivals if score(r) < score(fit) - SAME_SCORE), None)
            if better is None:
                break
            fit = better
        return fit

    return min(descend(best), descend(densest), key=score)


def _is_smooth(penalties: Penalties, x: Floats) -> bool:
    bound = penalties.free.loss.at(x).bound
    return bound is not None and not bound.kinked


def restarted(
    penalties: Penalties, criteria: Criteria, points: list[Point], found: Refit, criterion: str
) -> list[Point]:
    """The path with ``found`` as one more start at each scale, if it beats every point."""
    score = partial(criteria.score, criterion=criterion)
    best, points = min((point.refit for point in points), key=score), list(points)
    for k in range(len(points) - 1, 0, -1) if score(found) <= score(best) - SAME_SCORE else ():
        with suppress(UnboundedError, SolverError):
            scale, own = points[k].scale, points[k].refit
            x = mode(penalties.held.rescaled(scale), found.x).x
            refit = criteria.assess(x, scale, penalties)
            # A sparser point yields only to a new best, so that the path keeps its sparse end.
            if score(refit) < score(best if own.df < refit.df else own) - SAME_SCORE:
                points[k], best = Point(scale, x, refit), min(best, refit, key=score)
    return points


def _proposals(penalties: Penalties, fit: Refit, charge: float) -> Iterator[Mask]:
    """Supports that the loss's quadratic model expects to score better, or nearly so."""
    kept, waiting, costs, gains = _quadratic_changes(penalties, fit)

    def moved(out: Any = slice(0), into: Any = slice(0)) -> Mask:
        support = fit.support.copy()
        support[kept[out]], support[waiting[into]] = False, True
        return support

    slack = charge / 4  # for the error of the model
    swaps = gains[1:] - costs[:, None]
    swap = np.unravel_index(swaps.argmax(), swaps.shape) if swaps.size else None
    # While an effect is missing, the others look weak. So look for it before dropping any.
    if gains[0].max(initial=0) > charge - slack:
        yield moved(into=gains[0].argmax())
    if swap and swaps[swap] > charge / 2:
        yield moved(*swap)
    if (count := np.count_nonzero(costs < charge) // 3) > 1:
        yield moved(out=np.argsort(costs, kind="stable")[:count])  # one refit in place of many
    if costs.min(initial=np.inf) < charge + slack:
        yield moved(out=costs.argmin())
    if swap and swaps[swap] > -slack:
        yield moved(*swap)


def _quadratic_changes(penalties: Penalties, fit: Refit) -> tuple[Ints, Ints, Floats, Floats]:
    """The cells in and out; what dropping each adds to twice the loss; and what adding each
    saves, first with none dropped and then with each one dropped in turn."""
    posterior, x, entries = penalties.free, fit.x, penalties.free.cells.index
    bound = posterior.loss.at(x).bound
    assert bound is not None
    # A criterion knows nothing of favoured cells, so only the ordinary ones may be exchanged.
    values, counts = np.unique(penalties.relative[penalties.optional], return_counts=True)
    ordinary = penalties.candidates & np.isin(penalties.relative, values[counts.argsort()[-1:]])
    kept, waiting = np.flatnonzero(ordinary & fit.support), np.flatnonzero(ordinary & ~fit.support)
    z_scores = np.abs(bound.gradient[entries[waiting]]) / penalties.noise[waiting]
    waiting = waiting[np.argsort(-z_scores, kind="stable")[:_MOST_WAITING]]
    fixed = np.union1d(np.setdiff1d(np.flatnonzero(x), entries[kept]), posterior.unpenalised.index)
    index = np.concatenate([entries[kept], fixed, entries[waiting]])
    order, inside = np.argsort(index), len(kept) + len(fixed)
    hessian = np.empty((len(index),) * 2)
    hessian[np.ix_(order, order)] = bound.hessian(index[order])
    units = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    hessian /= np.outer(units, units)

    inverse = np.linalg.inv(hessian[:inside, :inside] + _COLLINEAR**1.5 * np.eye(inside))
    overlap = inverse @ hessian[:inside, inside:]
    unexplained = 1 - (overlap * hessian[:inside, inside:]).sum(axis=0)
    errors = np.sqrt(np.abs(inverse.diagonal()[: len(kept)]))
    z = (x[index] * units)[: len(kept)] / errors
    freed = np.vstack([np.zeros(len(waiting)), overlap[: len(kept)] / errors[:, None]])
    slopes = (bound.gradient[index] / units)[inside:] - freed * np.append(0.0, z)[:, None]
    return kept, waiting, z**2, slopes**2 / np.maximum(unexplained + freed**2, _COLLINEAR)
