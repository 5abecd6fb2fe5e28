"""A Newton step by conjugate gradients, for a working set whose Hessian is too large to form."""

import numpy as np

from hal_cvx._model._common import Floats, Mask
from hal_cvx._model._expansion import Operator
from hal_cvx._mstep._penalty import Penalty

_MOST_CORRECTIONS = 6


class IllConditioned(Exception):
    """The iterations ran past the point at which a factorisation would have been cheaper."""


def conjugate_step(
    hessian: Operator, gradient: Floats, x: Floats, penalty: Penalty, share: float, budget: float
) -> Floats | None:
    """A point that lowers the quadratic model, from solving on the present signs to this share.

    Entries that would cross zero are set to it, and the others are solved for again.
    """
    slope, stops = penalty.steepest(gradient, x), penalty.stops_at_zero()
    signs, free = np.where(x == 0, -np.sign(slope), np.sign(x)), (x != 0) | (slope != 0)

    def change(step: Floats) -> float:
        smooth = step @ (gradient + hessian.times(step) / 2)
        return float(smooth) + penalty.change(x, x + step)

    def crossing(step: Floats) -> Mask:
        return stops & ((x + step) * signs < 0)

    step = first = _solve(hessian, -slope, free, share, budget)
    for corrections in range(_MOST_CORRECTIONS):
        if not (crossed := crossing(step)).any():
            break
        step, free = np.where(crossed, -x, step), free & ~crossed
        if change(step) < (0 if corrections else slope @ first / 4):
            return x + step
        step = step + _solve(hessian, -slope - hessian.times(step), free, share, budget)
    # The first solution is downhill, so a short enough part of it is too, once it is projected.
    for halvings in range(1, 30):
        if change(step := np.where(crossing(step), -x, step)) < 0:
            return x + step
        step = first / 2**halvings
    return None


def _solve(hessian: Operator, target: Floats, free: Mask, share: float, budget: float) -> Floats:
    """SciPy's version stops by the plain residual, and this one by the gain that is left."""
    step, residual = np.zeros(len(free)), target * free
    direction = hessian.precondition(residual) * free
    size = residual @ direction
    goal = share**2 * max(size, 0.0)
    for count in range(2000):
        if size <= goal:
            break
        if count > budget:
            raise IllConditioned
        product = hessian.times(direction) * free
        if (curvature := direction @ product) <= 0:
            return step if count else direction
        step += size / curvature * direction
        residual -= size / curvature * product
        scaled = hessian.precondition(residual) * free
        before, size = size, residual @ scaled
        direction = scaled + size / before * direction
    return step
