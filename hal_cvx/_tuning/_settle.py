"""Releasing the noise scale that a path held, without losing the fit that was chosen."""

from dataclasses import replace

import numpy as np

from hal_cvx._em._loop import run_em
from hal_cvx._em._search import Limits
from hal_cvx._em._terms import Posterior
from hal_cvx._model._common import Floats
from hal_cvx._tuning._walk import Point, Walk

_RETREAT, _MOST_RETREATS = 0.96, 4  # in all, less than one step of the path


class Stiffness:
    """How sharply the loss bends around ``x``, as a function of where its noise scale is held."""

    def __init__(self, posterior: Posterior, x: Floats) -> None:
        self._loss = loss = posterior.loss
        loss.hold_scale(None)
        loss.update(x)
        noise, index = loss.noise(x), posterior.cells.index
        assert noise is not None
        step = np.zeros(len(x))
        step[index] = np.cos(index) * np.sqrt(0.1 * loss.n_samples / len(index)) / noise[index]
        self._points = (x + step, x - step, x)

    def __call__(self, reference: Floats) -> float:
        self._loss.hold_scale(reference)
        values = []
        for point in self._points:
            self._loss.update(point)
            values.append(self._loss.value(point))
        self._loss.hold_scale(None)
        return abs(values[0] + values[1] - 2 * values[2]) or 1.0


def settle(walk: Walk, point: Point, limits: Limits) -> tuple[Point, float, Floats]:
    """The point, and the scale and mode that it becomes when it is solved in full.

    A loose solve can miss that a cell is just creeping in. Under a concave prior it would then
    jump, to a support that was never scored, so the prior is made a little stronger instead.
    """
    for retreat in range(_MOST_RETREATS):
        point = replace(point, scale=point.scale * (_RETREAT if retreat else 1.0))
        scale, x = _released(walk, point, limits)
        if not (walk.ladder.concave and walk.ladder.sparse):
            break
        x = run_em(walk.ladder.at(scale), x, limits.max_iter, limits.tol).x
        if not (walk.judge.support(x) & ~point.fit.support).any():
            break
    return point, scale, x


def _released(walk: Walk, point: Point, limits: Limits) -> tuple[float, Floats]:
    """The scale at which the point is a mode under its own estimate of the noise, and that mode.

    The prior's scale follows the noise scale, so that the balance of the two stays as chosen.
    """
    scale, x, reference = point.scale, point.x, walk.reference
    if not walk.loss.estimates_scale:
        return scale, x
    stiffness = Stiffness(walk.ladder.posterior, x)
    before = stiffness(reference)
    for _ in range(limits.max_iter):
        after = stiffness(x)
        scale *= (before / after) ** (1 / walk.ladder.power)
        posterior = walk.ladder.at(scale)
        walk.loss.hold_scale(x)
        run = run_em(posterior, x, 2, limits.tol)
        walk.loss.hold_scale(None)
        drift, before, x = abs(np.log(after / before)), after, run.x
        if drift <= max(limits.tol, posterior.mstep.noise_floor):
            break
    return scale, x
