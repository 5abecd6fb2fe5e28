"""Tracing a path: under which noise scale to walk, and how far."""

from dataclasses import dataclass, replace

import numpy as np

from hal_cvx._em._terms import Posterior
from hal_cvx._model._common import Floats
from hal_cvx._tuning._criteria import SAME_SCORE, Assessment
from hal_cvx._tuning._exchange import best_support, exchanged
from hal_cvx._tuning._progress import progress
from hal_cvx._tuning._settle import Stiffness
from hal_cvx._tuning._walk import STEP, Point, Walk

_MOST_PASSES = 5
_SETTLED = 1.3  # the ratio of two noise variances that are as good as equal
_PATIENCE = 6  # the fewest cells by which a walk goes past its best fit
_FIRST_REACH = 40  # the size that the first walk goes past, however poor its fits look


@dataclass(frozen=True)
class Trace:
    walk: Walk
    points: list[Point]
    complete: bool  # whether it ends with every cell in, or with nothing left to explain

    def scores(self, criterion: str) -> Floats:
        return np.array([self.walk.judge.score(point.fit, criterion) for point in self.points])


def trace_path(posterior: Posterior, criterion: str) -> Trace:
    trace = _under_best_noise(posterior, criterion)
    if criterion == "cv":
        return trace
    return replace(trace, points=exchanged(trace.walk, trace.points, criterion))


def _under_best_noise(posterior: Posterior, criterion: str) -> Trace:
    """The path under the noise scale of the best fit by extended BIC, which coarse walks find."""
    walk = Walk(posterior)
    if not posterior.loss.estimates_scale:
        return _follow(walk, criterion, STEP)
    # Many effects look like noise until most of them are in, so the first walk goes far.
    trace, least = _follow(walk, "ebic", STEP**3, _FIRST_REACH), np.inf
    for number in range(_MOST_PASSES):
        best = best_support(walk, trace.points, "ebic")
        score = walk.judge.score(best, "ebic")
        if number:
            stiffness = Stiffness(posterior, best.refit)
            if score >= least or stiffness(best.refit) < _SETTLED * stiffness(walk.reference):
                break
        walk, least = Walk(posterior, best.refit, walk.judge), score
        trace = _follow(walk, criterion, STEP, _size(walk, best))
    return trace


def _follow(walk: Walk, criterion: str, step: float, reach: float = 0) -> Trace:
    """Walk until the model is about to saturate, or is far past the best one and ``reach``."""
    # Cross-validation likes about as many variables as AIC does.
    guide = "aic" if criterion == "cv" else criterion
    most, points = most_freedom(walk, criterion), list[Point]()
    best, least, worse = 0.0, np.inf, 0
    walked = walk.points(None if criterion == "cv" else criterion, step=step)
    for point in progress(walked, "path"):
        if points and point.fit.freedom > most:
            return Trace(walk, points, False)
        points.append(point)
        size = _size(walk, point.fit)
        score = walk.judge.score(point.fit, guide)
        worse = worse + 1 if score > least + SAME_SCORE else 0
        if not worse:
            best, least = size, score
        if worse >= 3 and size >= max(best, reach) + max(_PATIENCE, best / 2):
            return Trace(walk, points, False)
        if _unshrunk(walk, point):
            break
    last = points[-1]
    spent = walk.ladder.level(last.scale) < 0.01 or not walk.ladder.candidates.any()
    return Trace(walk, points, spent or _unshrunk(walk, last))


def _size(walk: Walk, fit: Assessment) -> float:
    return fit.support.sum() if walk.ladder.sparse else fit.freedom


def most_freedom(walk: Walk, criterion: str) -> float:
    """The size beyond which a fit counts as saturated."""
    ladder, n = walk.ladder, walk.loss.n_observations
    free = len(walk.loss.origin) - len(
        np.unique(ladder.posterior.cells.subset(ladder.optional).index)
    )
    if free + ladder.sizes[ladder.candidates].sum() <= 0.75 * n:
        return np.inf
    share = 0.5 if criterion != "cv" else 0.75 if ladder.sparse else 0.9
    return share * (n - free)


def _unshrunk(walk: Walk, point: Point) -> bool:
    """Whether every cell is in, and a weaker prior would change next to nothing."""
    ladder = walk.ladder
    if not ladder.sparse:
        return point.fit.freedom > 0.995 * ladder.sizes[ladder.candidates].sum()
    if (point.fit.support != ladder.candidates).any():
        return False
    walk.hold()
    values = []
    for x in (point.x, point.fit.refit):
        walk.loss.update(x)
        values.append(walk.loss.value(x))
    return values[0] - values[1] < 0.02 * point.fit.freedom
