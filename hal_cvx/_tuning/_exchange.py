"""Improving the best mode on a path, by adding, dropping and swapping single cells.

Among correlated columns a path often lets in the neighbour of a real effect, and no change of
scale removes it. A better support is only ever used as a start, so every point stays a mode.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._tuning._criteria import SAME_SCORE, Assessment
from hal_cvx._tuning._walk import Point, Walk

_MOST_WAITING, _MOST_KEPT, _MOST_MOVES = 200, 500, 50
_HEADROOM = 5  # cells beyond the densest point on the path
_COLLINEAR = 1e-8  # the share of a column's variance that the support must leave unexplained


def best_support(walk: Walk, points: list[Point], criterion: str) -> Assessment:
    """The best of these fits, or a better support that exchanges reach from it or the densest."""
    ladder, cells = walk.ladder, walk.ladder.posterior.cells
    score = partial(walk.judge.score, criterion=criterion)
    best, densest = min((point.fit for point in points), key=score), points[-1].fit
    able = ladder.concave and ladder.sparse and walk.loss.smooth
    if not (able and cells.single and not cells.overlap and densest.freedom <= _MOST_KEPT):
        return best
    most = densest.support.sum() + _HEADROOM
    return min((_descend(walk, fit, criterion, most) for fit in (best, densest)), key=score)


def exchanged(walk: Walk, points: list[Point], criterion: str) -> list[Point]:
    """The path, with better modes around its best point if exchanges lead to any."""
    score = partial(walk.judge.score, criterion=criterion)
    best = min((point.fit for point in points), key=score)
    found = best_support(walk, points, criterion)
    if score(found) > score(best) - SAME_SCORE:
        return points
    # It is one more start at each scale. A sparser point yields only to a new best.
    points = list(points)
    for k in range(len(points) - 1, 0, -1):
        if (point := walk.point_from(found.refit, points[k].scale)) is not None:
            rival = best if points[k].fit.freedom < point.fit.freedom else points[k].fit
            if score(point.fit) < score(rival) - SAME_SCORE:
                points[k], best = point, min(best, point.fit, key=score)
    return points


def _descend(walk: Walk, fit: Assessment, criterion: str, most: int) -> Assessment:
    judge = walk.judge
    for _ in range(_MOST_MOVES):
        proposed = _proposals(walk, fit, judge.charge(criterion))
        rivals = (judge.refit(each, fit.refit) for each in proposed if each.sum() <= most)
        least = judge.score(fit, criterion) - SAME_SCORE
        if (better := next((r for r in rivals if judge.score(r, criterion) < least), None)) is None:
            break
        fit = better
    return fit


def _proposals(walk: Walk, fit: Assessment, charge: float) -> Iterator[Mask]:
    """Supports that the loss's quadratic model expects to score better, or nearly so."""
    kept, waiting, costs, gains = _quadratic_changes(walk, fit)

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
        yield moved(out=np.argsort(costs, kind="stable")[:count])
    if costs.min(initial=np.inf) < charge + slack:
        yield moved(out=costs.argmin())
    if swap and swaps[swap] > -slack:
        yield moved(*swap)


def _quadratic_changes(walk: Walk, fit: Assessment) -> tuple[Ints, Ints, Floats, Floats]:
    """The cells in and out; what dropping each adds to twice the loss; and what adding each
    saves, first with none dropped and then with each one dropped in turn."""
    loss, ladder, x = walk.loss, walk.ladder, fit.refit
    entries = ladder.posterior.cells.index
    loss.update(x)
    gradient = loss.gradient(x)[0]
    waiting = np.flatnonzero(ladder.exchangeable & ~fit.support)
    pulls = np.abs(gradient[entries[waiting]]) / ladder.noise[waiting]
    waiting = waiting[np.argsort(-pulls, kind="stable")[:_MOST_WAITING]]
    kept = np.flatnonzero(ladder.exchangeable & fit.support)
    fixed = np.union1d(np.setdiff1d(np.flatnonzero(x), entries[kept]), ladder.posterior.escape.free)
    index = np.concatenate([entries[kept], fixed, entries[waiting]])
    order, inside = np.argsort(index), len(kept) + len(fixed)
    hessian = np.empty((len(index),) * 2)
    hessian[np.ix_(order, order)] = loss.hessian(x, index[order])
    units = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    hessian /= np.outer(units, units)

    inverse = np.linalg.inv(hessian[:inside, :inside] + _COLLINEAR**1.5 * np.eye(inside))
    overlap = inverse @ hessian[:inside, inside:]
    unexplained = 1 - (overlap * hessian[:inside, inside:]).sum(axis=0)
    errors = np.sqrt(np.abs(inverse.diagonal()[: len(kept)]))
    z = (x[index] * units)[: len(kept)] / errors
    freed = np.vstack([np.zeros(len(waiting)), overlap[: len(kept)] / errors[:, None]])
    slopes = (gradient[index] / units)[inside:] - freed * np.append(0.0, z)[:, None]
    return kept, waiting, z**2, slopes**2 / np.maximum(unexplained + freed**2, _COLLINEAR)
