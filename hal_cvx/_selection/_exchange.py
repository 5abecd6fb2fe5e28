"""Improving the best mode on a path, by adding, dropping and swapping single cells.

Among correlated columns a path often lets in the neighbour of a real effect, and no change of
scale removes it. A better support is only ever used as a start, so every point stays a mode.
"""

from collections.abc import Iterator

import numpy as np

from hal_cvx._common import Mask
from hal_cvx._selection._criteria import Assessment
from hal_cvx._selection._walk import Point, Walk

_MOST_WAITING, _MOST_KEPT, _MOST_MOVES = 200, 500, 50
_COLLINEAR = 1e-8  # the share of a column's variance that the support must leave unexplained


def exchanged(walk: Walk, points: list[Point], criterion: str) -> list[Point]:
    """The path, with better modes around its best point if exchanges lead to any."""
    ladder, cells = walk.ladder, walk.ladder.posterior.cells
    if not (ladder.concave and ladder.sparse and walk.loss.smooth and cells.single):
        return points
    if cells.overlap or points[-1].fit.freedom > _MOST_KEPT:
        return points

    def score(fit: Assessment) -> float:
        return walk.judge.score(fit, criterion)

    best, densest = min((point.fit for point in points), key=score), points[-1].fit
    found = min((_descend(walk, fit, criterion, densest) for fit in (best, densest)), key=score)
    if score(found) > score(best) - 1e-3:
        return points
    # It is one more start at each scale. A sparser point yields only to a new best.
    points = list(points)
    for k in range(len(points) - 1, 0, -1):
        if (point := walk.point_from(found.refit, points[k].scale)) is not None:
            rival = best if points[k].fit.freedom < point.fit.freedom else points[k].fit
            if score(point.fit) < score(rival) - 1e-3:
                points[k], best = point, min(best, point.fit, key=score)
    return points


def _descend(walk: Walk, fit: Assessment, criterion: str, densest: Assessment) -> Assessment:
    judge = walk.judge
    for _ in range(_MOST_MOVES):
        proposed = _proposals(walk, fit, judge.charge(criterion))
        rivals = (judge.refit(s, fit.refit) for s in proposed if s.sum() <= densest.support.sum())
        least = judge.score(fit, criterion) - 1e-3
        if (better := next((r for r in rivals if judge.score(r, criterion) < least), None)) is None:
            break
        fit = better
    return fit


def _proposals(walk: Walk, fit: Assessment, charge: float) -> Iterator[Mask]:
    """The best addition, drop and swap by the loss's quadratic model, the most promising first."""
    loss, ladder, x = walk.loss, walk.ladder, fit.refit
    entries = ladder.posterior.cells.index
    loss.update(x)
    gradient = loss.gradient(x)[0]
    waiting = np.flatnonzero(ladder.exchangeable & ~fit.support)
    pulls = np.abs(gradient[entries[waiting]]) / ladder.noise[waiting]
    waiting = waiting[np.argsort(-pulls, kind="stable")[:_MOST_WAITING]]
    kept = np.flatnonzero(ladder.exchangeable & fit.support)
    fixed = np.setdiff1d(np.flatnonzero(x), entries[kept])
    fixed = np.union1d(fixed, ladder.posterior.escape.free)
    index = np.concatenate([entries[kept], fixed, entries[waiting]])
    order, inside = np.argsort(index), len(kept) + len(fixed)
    hessian = np.empty((len(index),) * 2)
    hessian[np.ix_(order, order)] = loss.hessian(x, index[order])
    units = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    hessian /= np.outer(units, units)

    inverse = np.linalg.inv(hessian[:inside, :inside] + _COLLINEAR**1.5 * np.eye(inside))
    overlap = inverse @ hessian[:inside, inside:]
    unexplained = 1 - (overlap * hessian[:inside, inside:]).sum(axis=0)
    # Row 0 drops nothing, and row i drops kept[i - 1]. Column 0 adds nothing.
    spread = np.sqrt(inverse.diagonal()[: len(kept)])
    z = np.append(0.0, (x[index] * units)[: len(kept)] / spread)[:, None]
    freed = np.vstack([np.zeros(len(waiting)), overlap[: len(kept)] / spread[:, None]])
    slopes = (gradient[index] / units)[inside:] - freed * z
    gains = slopes**2 / np.maximum(unexplained + freed**2, _COLLINEAR)
    changes = z**2 - np.column_stack([0 * z, gains - charge])
    changes[1:] -= charge

    moves = [(changes[:, 0].argmin(), 0), (0, changes[0].argmin())]
    if changes[1:, 1:].size:
        moves.append(np.add(np.unravel_index(changes[1:, 1:].argmin(), gains[1:].shape), 1))
    for out, into in sorted(map(tuple, moves), key=lambda move: changes[move]):
        if (out or into) and changes[out, into] < charge / 4:
            support = fit.support.copy()
            support[kept[out - 1 : out]], support[waiting[into - 1 : into]] = False, True
            yield support
