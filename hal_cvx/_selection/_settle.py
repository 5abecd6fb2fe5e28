"""Releasing the noise scale that a path held, without losing the fit that was chosen."""

import numpy as np

from hal_cvx._common import Floats
from hal_cvx._em._loop import run_em
from hal_cvx._em._search import Limits
from hal_cvx._em._terms import Posterior
from hal_cvx._selection._walk import Point, Walk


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


def settle(walk: Walk, point: Point, limits: Limits) -> tuple[float, Floats]:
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
