"""Points between those of a path, where the best score may lie."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hal_cvx._em._loop import Limits
from hal_cvx._model._common import Floats, SolverError, UnboundedError
from hal_cvx._tuning._criteria import SAME_SCORE
from hal_cvx._tuning._modes import Point, loose_limits, mode
from hal_cvx._tuning._refits import Refit
from hal_cvx._tuning._walk import RATIO, Walk

_MOST_TRIES = 10  # further solves
_WEAK = 0.3  # a lambda that hardly shrinks; it is tried first where nothing is left to enter
_CLOSEST = 1.005  # the ratio of two lambdas with nothing worth finding between them
_FIRM = Limits(max_iter=100, tol=1e-5, rough=True)  # collinear cells leave a support only slowly
_WORTHWHILE = 1.0  # a gain in the criterion


def steered_to(walk: Walk, best: Refit) -> list[Point]:
    """The path, with a mode that has the best support or else comes near it.

    Too weak a prior lets other cells in, and too strong a one drives its own out. So bisect.
    """
    penalties, points = walk.penalties, walk.points
    if walk.scores.min() <= walk.score(best) + SAME_SCORE:
        return points
    entry = walk.entry_beside(best)
    lam, weak, strong, found = max(entry * RATIO**0.5, _WEAK * penalties.faintness), 0.0, np.inf, []
    for _ in range(_MOST_TRIES):
        if (point := _solved(walk, lam, best.x, _FIRM)) is not None:
            found.append(point)
            if walk.score(point.refit) <= walk.score(best) + SAME_SCORE:
                break
        if point is None or _is_too_weak(point.refit, best):
            weak = lam
        else:
            strong = lam
        if strong < weak * _CLOSEST:
            break
        lam = np.sqrt(weak * strong) if weak and strong < np.inf else lam * (1.5 if weak else 0.5)
    found = [point for point in found if not walk.saturates(point)]
    point = min(found, key=lambda point: walk.score(point.refit), default=None)
    if point is None or walk.score(point.refit) >= walk.scores.min() - SAME_SCORE:
        return points
    first = points[0]
    if point.scale <= first.scale:  # the emptiest fit is a mode under any stronger prior too
        first = Point(penalties.scale(RATIO * penalties.lam(point.scale)), first.x, first.refit)
    return sorted([first, point, *points[1:]], key=lambda point: point.scale)


def _is_too_weak(found: Refit, best: Refit) -> bool:
    """A prior that drives cells out may let a few stand-ins in, but not a crowd."""
    crowded = found.selected > 2 * best.selected + 1
    return crowded or not (best.support & ~found.support).any()


def refined(walk: Walk) -> list[Point]:
    """The path, with the supports that it stepped over, where they might score better."""
    points = list(walk.points)
    for _ in range(_MOST_TRIES):
        least = min(walk.score(point.refit) for point in points)
        bound, place = min(_bounds(walk, points), default=(np.inf, 0))
        if bound > least - _WORTHWHILE:
            break
        before, after = points[place - 1 : place + 1]
        lam = walk.penalties.lam(np.sqrt(before.scale * after.scale))
        if (point := _solved(walk, lam, before.x, loose_limits(lam))) is None:
            break
        points.insert(place, point)
    return points


def _bounds(walk: Walk, points: list[Point]) -> Iterator[tuple[float, int]]:
    """For each gap of several cells, the score if its first cell brought the whole gain."""
    lam = walk.penalties.lam
    for place, (before, after) in enumerate(pairwise(points), 1):
        one, other = before.refit, after.refit
        flips = np.count_nonzero(one.support != other.support)
        if flips > 1 and lam(before.scale) > _CLOSEST * lam(after.scale):
            charge = min(walk.score(fit) - 2 * fit.loss for fit in (one, other))
            entering = walk.charges(1) if (other.support >= one.support).all() else 0.0
            yield 2 * min(one.loss, other.loss) + charge + entering, place


def _solved(walk: Walk, lam: float, start: Floats, limits: Limits) -> Point | None:
    scale = walk.penalties.scale(lam)
    try:
        return walk.scored(scale, mode(walk.penalties.held.rescaled(scale), start, limits))
    except (UnboundedError, SolverError) as error:
        walk.failure = error
        return None
