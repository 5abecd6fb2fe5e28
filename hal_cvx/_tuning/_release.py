"""Releasing the noise scale that a path held, without losing the fit that was chosen."""

from dataclasses import replace

import numpy as np

from hal_cvx._em._loop import Limits, Run, run_em
from hal_cvx._em._posterior import Posterior
from hal_cvx._model._common import Floats
from hal_cvx._tuning._modes import Point
from hal_cvx._tuning._penalties import Penalties

_STRONGER, _MOST_TRIES = 0.96, 4  # in all, less than one step of the path


def variance_ratio(posterior: Posterior, x: Floats, old: Floats, new: Floats) -> float:
    """The noise variance estimated at ``new``, over that at ``old``.

    It is read from the loss's curvature around ``x``, so that it serves any likelihood.
    """
    loss, index, step = posterior.loss, posterior.cells.index, np.zeros(len(x))
    if loss.images is not None:  # on which the loss does not depend
        index = np.unique(loss.entries(index).matrix.indices)
    noise = loss.noise(loss.at(x))[index]
    step[index] = np.cos(index) * np.sqrt(0.1 * loss.n_samples / len(index)) / noise

    def curvature(reference: Floats) -> float:
        held = loss.with_fixed_scale(reference)
        return abs(held.at(x + step).value + held.at(x - step).value - 2 * held.at(x).value) or 1.0

    return curvature(old) / curvature(new)


def release_noise(
    penalties: Penalties, point: Point, limits: Limits
) -> tuple[Point, float, Floats | Run]:
    """The point, and the scale and mode that it becomes under its own estimate of the noise.

    A loose solve can miss that a cell is just creeping in. Under a concave prior it would then
    jump, to a support that was never scored, so the prior is made a little stronger instead.
    """
    for attempt in range(_MOST_TRIES):
        point = replace(point, scale=point.scale * (_STRONGER if attempt else 1.0))
        scale, x = _released(penalties, point, limits)
        if not (penalties.concave and penalties.sparse):
            return point, scale, x
        run = run_em(penalties.free.rescaled(scale), x, Limits(limits.max_iter, limits.tol))
        if not (penalties.support(run.x) & ~penalties.support(point.x)).any():
            break
    return point, scale, run


def _released(penalties: Penalties, point: Point, limits: Limits) -> tuple[float, Floats]:
    """The prior's scale follows the noise scale, so that the balance of the two stays as chosen."""
    scale, x, posterior = point.scale, point.x, penalties.free
    if not posterior.loss.estimates_scale:
        return scale, x
    reference = penalties.reference
    for _ in range(limits.max_iter):
        ratio = variance_ratio(posterior, point.x, reference, x)
        scale *= ratio ** (1 / penalties.power)
        run = run_em(posterior.rescaled(scale).with_fixed_scale(x), x, Limits(2, limits.tol))
        reference, x = x, run.x
        if abs(np.log(ratio)) <= max(limits.tol, run.solution.noise_floor):
            break
    return scale, x
