"""Releasing the noise scale that a path held, without losing the fit that was chosen."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hal_cvx._em._loop import Limits, run_em
from hal_cvx._em._posterior import Posterior
from hal_cvx._model._common import Floats
from hal_cvx._tuning._modes import Point
from hal_cvx._tuning._penalties import Penalties

_STRONGER, _MOST_TRIES = 0.96, 4  # in all, less than one step of the path


def curvature(posterior: Posterior, x: Floats) -> Callable[..., list[float]]:
    """The loss's second difference around ``x``, with the noise scale of each point given."""
    loss, index, step = posterior.loss, posterior.cells.index, np.zeros(len(x))
    noise = loss.noise(loss.at(x))[index]  # type: ignore[attr-defined]
    step[index] = np.cos(index) * np.sqrt(0.1 * loss.n_samples / len(index)) / noise

    def under(reference: Floats) -> float:
        held = loss.with_fixed_scale(reference)
        return abs(held.at(x + step).value + held.at(x - step).value - 2 * held.at(x).value) or 1.0

    return lambda *references: list(map(under, references))


def solve_in_full(
    penalties: Penalties, point: Point, limits: Limits
) -> tuple[Point, float, Floats]:
    """The point, and the scale and mode that it becomes under its own estimate of the noise.

    A loose solve can miss that a cell is just creeping in. Under a concave prior it would then
    jump, to a support that was never scored, so the prior is made a little stronger instead.
    """
    for attempt in range(_MOST_TRIES):
        point = replace(point, scale=point.scale * (_STRONGER if attempt else 1.0))
        scale, x = _released(penalties, point, limits)
        if not (penalties.concave and penalties.sparse):
            break
        x = run_em(penalties.free.rescaled(scale), x, Limits(limits.max_iter, limits.tol)).x
        if not (penalties.support(x) & ~point.refit.support).any():
            break
    return point, scale, x


def _released(penalties: Penalties, point: Point, limits: Limits) -> tuple[float, Floats]:
    """The prior's scale follows the noise scale, so that the balance of the two stays as chosen."""
    scale, x, posterior = point.scale, point.x, penalties.free
    if not posterior.loss.estimates_scale:
        return scale, x
    bend = curvature(posterior, x)
    (before,) = bend(penalties.reference)
    for _ in range(limits.max_iter):
        (after,) = bend(x)
        scale *= (before / after) ** (1 / penalties.power)
        run = run_em(posterior.rescaled(scale).with_fixed_scale(x), x, Limits(2, limits.tol))
        drift, before, x = abs(np.log(after / before)), after, run.x
        if drift <= max(limits.tol, run.solution.noise_floor):
            break
    return scale, x
