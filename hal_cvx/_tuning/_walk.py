"""Walking from the empty model towards a dense one, under one noise scale."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hal_cvx._em._starts import untied
from hal_cvx._em._terms import Posterior
from hal_cvx._model._common import Floats, SolverError, UnboundedError
from hal_cvx._tuning._criteria import Assessment, Judge
from hal_cvx._tuning._ladder import Ladder, solve

STEP = 1.2  # the ratio of one level to the next
_LONGEST_STRIDE = 4  # in steps, over levels at which no cell would enter
_LOWEST_LEVEL = 1e-3


@dataclass(frozen=True)
class Point:
    scale: float
    x: Floats
    fit: Assessment


class Walk:
    """The modes of a posterior, bound at scale 1, at ever weaker scales.

    An estimated noise scale is held at its value for ``reference``. Left free it would feed back:
    more variables, less noise, more variables, in one jump from empty to saturated.
    """

    def __init__(
        self, posterior: Posterior, reference: Floats | None = None, judge: Judge | None = None
    ) -> None:
        self.loss = posterior.loss
        self.reference = self.loss.origin if reference is None else reference
        self.hold()
        self.ladder = Ladder(posterior, self.reference)
        self.judge = judge or Judge(self.ladder)

    def hold(self) -> None:
        if self.loss.estimates_scale:
            self.loss.hold_scale(self.reference)

    def points(
        self, criterion: str | None, scales: Iterable[float] | None = None, step: float = STEP
    ) -> Iterator[Point]:
        """A point at each scale, or by default down to a negligible penalty.

        Each is started from its neighbour and from the lasso. The better mode by the criterion
        is kept, or without one the mode of lower objective.
        """
        ladder = self.ladder
        given = None if scales is None else iter(scales)
        self.hold()
        x, level = ladder.top()
        convex, first = x, True
        try:
            while given is not None or level > _LOWEST_LEVEL:
                scale = ladder.scale(level) if given is None else next(given, None)
                if scale is None:
                    return
                level, posterior = ladder.level(scale), ladder.at(scale)
                self.hold()
                modes, entry = [], level
                try:
                    if ladder.concave:
                        convex = solve(ladder.lasso(level), convex)
                    if not ladder.absorbing or first:
                        modes.append(self._mode(posterior, x))
                        entry = self._entry(modes[0])
                    if ladder.concave:
                        with suppress(*((UnboundedError, SolverError) if modes else ())):
                            modes.append(self._mode(posterior, convex))
                except (UnboundedError, SolverError):
                    if first:
                        raise
                    return  # a weaker prior would have no finite mode either
                point = self._better(modes, posterior, scale, criterion)
                yield point
                if not ladder.candidates.any():
                    return
                x, first = point.x, False
                stride = np.ceil(np.log(level / np.clip(entry, 1e-9 * level, level)) / np.log(step))
                level /= step ** np.clip(stride, 1, _LONGEST_STRIDE)
        finally:
            self.loss.hold_scale(None)

    def point(self, scale: float, x: Floats) -> Point:
        self.hold()
        return Point(scale, x, self.judge.assess(x, scale, self.ladder))

    def point_from(self, start: Floats, scale: float) -> Point | None:
        """The mode that a start leads to, if it is finite. The noise scale is left released."""
        self.hold()
        try:
            return self.point(scale, self._mode(self.ladder.at(scale), start))
        except (UnboundedError, SolverError):
            return None
        finally:
            self.loss.hold_scale(None)

    def _mode(self, posterior: Posterior, start: Floats) -> Floats:
        x = solve(posterior, start)
        if self.ladder.concave and (nudged := untied(posterior, x)) is not None:
            return solve(posterior, nudged)
        return x

    def _entry(self, x: Floats) -> float:
        if not self.ladder.sparse:
            return np.inf
        return self.ladder.entry(x, self.ladder.candidates & ~self.judge.support(x))

    def _better(
        self, modes: list[Floats], posterior: Posterior, scale: float, criterion: str | None
    ) -> Point:
        if criterion is None or not self.ladder.sparse:

            def objective(x: Floats) -> float:
                posterior.update(x)
                return posterior.value(x)

            return self.point(scale, min(modes, key=objective))
        points = [self.point(scale, x) for x in modes]
        return min(points, key=lambda point: round(self.judge.score(point.fit, criterion), 3))
