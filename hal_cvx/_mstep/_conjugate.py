"""A Newton step by conjugate gradients, for a working set whose Hessian is too large to form.

Hestenes and Stiefel (1952), "Methods of conjugate gradients for solving linear systems".
"""

import numpy as np

from hal_cvx._model._common import Floats, Mask
from hal_cvx._model._expansion import Operator
from hal_cvx._mstep._penalty import Penalty

_MOST_CORRECTIONS = 6  # each costs a solve, and the next Newton step can mend what is left
_WORTH_KEEPING = 0.25  # of what the first solution's slope promises, which is half of its gain
_MOST_HALVINGS = 30  # down to a billionth of the step
_MOST_ITERATIONS = 2000  # every iterate is downhill, so an unfinished solve is still a step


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
        crossed = crossing(step)
        if not crossed.any():
            break
        step, free = np.where(crossed, -x, step), free & ~crossed
        # Mere projection must keep much of the gain. After a correction, any gain will do.
        required = 0.0 if corrections else _WORTH_KEEPING * (slope @ first)
        if change(step) < required:
            return x + step
        step = step + _solve(hessian, -slope - hessian.times(step), free, share, budget)
    # The first solution is downhill, so a short enough part of it is too, once it is projected.
    for halvings in range(1, _MOST_HALVINGS):
        step = np.where(crossing(step), -x, step)
        if change(step) < 0:
            return x + step
        step = first / 2**halvings
    return None


def _solve(hessian: Operator, target: Floats, free: Mask, share: float, budget: float) -> Floats:
    """SciPy's version stops by the plain residual, and this one by the gain that is left."""
    step, residual = np.zeros(len(free)), target * free
    direction = hessian.precondition(residual) * free
    size = residual @ direction
    goal = share**2 * max(size, 0.0)
    for count in range(_MOST_ITERATIONS):
        if size <= goal:
            break
        if count > budget:
            raise IllConditioned
        product = hessian.times(direction) * free
        curvature = direction @ product
        if curvature <= 0:  # a flat direction: keep what was gained, or else go straight downhill
            return step if count else direction
        step += size / curvature * direction
        residual -= size / curvature * product
        scaled = hessian.precondition(residual) * free
        before, size = size, residual @ scaled
        direction = scaled + size / before * direction
    return step
