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
from hal_cvx._tuning._freedom import bends
from hal_cvx._tuning._modes import Point, mode
from hal_cvx._tuning._penalties import Penalties

_MOST_WAITING, _MOST_KEPT, _MOST_MOVES = 200, 1000, 50
_HEADROOM = 5  # cells beyond the densest point on the path, so that adding cannot saturate
_COLLINEAR = 1e-8  # the share of a column's variance that the support must leave unexplained


def exchange(
    penalties: Penalties, criteria: Criteria, starts: list[Refit], criterion: str
) -> Refit:
    """The best support that exchanges reach from any of these fits, of which the first is best."""
    score, first = partial(criteria.score, criterion=criterion), starts[0]
    if first.selected > _MOST_KEPT or not penalties.allows_exchange(
        penalties.free.loss.at(first.x)
    ):
        return starts[0]
    most = max(fit.support.sum() for fit in starts) + _HEADROOM

    def descend(fit: Refit) -> Refit:
        for _ in range(_MOST_MOVES if fit.selected <= _MOST_KEPT / 2 else _MOST_MOVES // 5):
            proposed = _proposals(penalties, fit, criteria.charge(criterion))
            rivals = (criteria.refit(each, fit.x) for each in proposed if each.sum() <= most)
            better = next((r for r in rivals if score(r) < score(fit) - SAME_SCORE), None)
            if better is None:
                break
            fit = better
        return fit

    affordable = [starts[0], *(fit for fit in starts[1:] if fit.selected <= _MOST_KEPT / 2)]
    return min(map(descend, affordable), key=score)


def restarted(
    penalties: Penalties, criteria: Criteria, points: list[Point], found: Refit, criterion: str
) -> list[Point]:
    """The path with ``found`` as one more start at each scale, if it beats every point."""
    score = partial(criteria.score, criterion=criterion)
    best, points = min((point.refit for point in points), key=score), list(points)
    modes, like = {}, None
    for k in range(1, len(points)) if score(found) <= score(best) - SAME_SCORE else ():
        with suppress(UnboundedError, SolverError):
            run = mode(penalties.held.rescaled(points[k].scale), found.x, like)
            modes[k] = Point(
                points[k].scale, run.x, criteria.assess(run, points[k].scale, penalties)
            )
            like = run.solution
            if modes[k].refit.df > found.df:  # weaker priors would only add more to it
                break
    for k, point in reversed(modes.items()):
        # A sparser point yields only to a new best, so that the path keeps its sparse end.
        rival = best if points[k].refit.df < point.refit.df else points[k].refit
        if score(point.refit) < score(rival) - SAME_SCORE:
            points[k], best = point, min(best, point.refit, key=score)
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
    if (count := min(int(np.sum(gains[0] > 1.5 * charge)) // 2, len(kept) // 8)) > 2:
        yield moved(into=np.argsort(-gains[0], kind="stable")[:count])  # one refit in place of many
    if len(kept) > 64 and (count := int(np.sum(costs < charge)) // 2) > 2:
        yield moved(out=np.argsort(costs, kind="stable")[:count])
    if gains[0].max(initial=0) > charge - slack:
        yield moved(into=gains[0].argmax())
    if swap and swaps[swap] > charge / 2:
        yield moved(*swap)
    if (count := int(np.sum(costs < charge)) // 3) > 1:
        yield moved(out=np.argsort(costs, kind="stable")[:count])  # one refit in place of many
    if costs.min(initial=np.inf) < charge + slack:
        yield moved(out=costs.argmin())
    if swap and swaps[swap] > -slack:
        yield moved(*swap)


def _quadratic_changes(penalties: Penalties, fit: Refit) -> tuple[Ints, Ints, Floats, Floats]:
    """The cells in and out; what dropping each adds to twice the loss; and what adding each
    saves, first with none dropped and then with each one dropped in turn."""
    posterior, x, entries = penalties.free, fit.x, penalties.free.cells.index
    majoriser = posterior.loss.at(x).majoriser
    assert majoriser is not None
    # A criterion knows nothing of favoured cells, so only the ordinary ones may be exchanged.
    values, counts = np.unique(penalties.relative[penalties.optional], return_counts=True)
    ordinary = penalties.candidates & np.isin(penalties.relative, values[counts.argsort()[-1:]])
    kept, waiting = np.flatnonzero(ordinary & fit.support), np.flatnonzero(ordinary & ~fit.support)
    z_scores = np.abs(majoriser.gradient[entries[waiting]]) / penalties.noise[waiting]
    waiting = waiting[np.argsort(-z_scores, kind="stable")[:_MOST_WAITING]]
    fixed = np.union1d(np.setdiff1d(np.flatnonzero(x), entries[kept]), posterior.unpenalised.index)
    index = np.concatenate([entries[kept], fixed, entries[waiting]])
    order, inside = np.argsort(index), len(kept) + len(fixed)
    hessian = np.empty((len(index),) * 2)
    hessian[np.ix_(order, order)] = majoriser.hessian(index[order])
    if penalties.smooth.any():
        hessian += np.diag(bends(posterior, x, posterior.e_step(x).weights)[index])
    units = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    hessian /= np.outer(units, units)

    inverse = np.linalg.inv(hessian[:inside, :inside] + _COLLINEAR**1.5 * np.eye(inside))
    overlap = inverse @ hessian[:inside, inside:]
    unexplained = 1 - (overlap * hessian[:inside, inside:]).sum(axis=0)
    errors = np.sqrt(np.abs(inverse.diagonal()[: len(kept)]))
    z = (x[index] * units)[: len(kept)] / errors
    freed = np.vstack([np.zeros(len(waiting)), overlap[: len(kept)] / errors[:, None]])
    slopes = (majoriser.gradient[index] / units)[inside:] - freed * np.append(0.0, z)[:, None]
    return kept, waiting, z**2, slopes**2 / np.maximum(unexplained + freed**2, _COLLINEAR)
