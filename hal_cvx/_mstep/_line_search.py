"""How much of a Newton step to take: backtracking, with Armijo's rule of sufficient decrease.

Armijo (1966), "Minimization of functions having Lipschitz continuous first partial derivatives".
Shortening by interpolation is in Nocedal and Wright (2006), "Numerical Optimization", chapter 3.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hal_cvx._model._common import Floats
from hal_cvx._model._expansion import Expansion
from hal_cvx._mstep._optimality import VALUE_ROUNDING, fall
from hal_cvx._mstep._penalty import Penalty

_SUFFICIENT_DECREASE = 1e-4  # of the promise; the textbook value, which lets most full steps pass
_MOST_BACKTRACKS = 40  # each at least halves the step, which ends below 1e-12 of its length
# The parabola is only a guess, so a backtrack keeps between these shares of the step.
_LEAST_KEPT, _MOST_KEPT = 0.1, 0.5
# A quadratic gains half of what its slope promises. To gain this share, it must be nearly straight.
_STRAIGHT = 0.9
_MOST_DOUBLINGS = 20  # a million steps' length


class Accepted(NamedTuple):
    majoriser: Expansion  # around the new point
    fraction: float  # of the step that was taken; 1 also if it was lengthened


def line_search(
    majoriser: Expansion, target: Floats, gradient: Floats, penalty: Penalty
) -> Accepted | None:
    """Shorten the step until the objective falls enough. None if it never does."""
    x = majoriser.x
    step = target - x
    promised = -(gradient @ step + penalty.change(x, target))
    magnitude = majoriser.magnitude

    def tried(fraction: float) -> tuple[Expansion, float]:
        # x + step could round away the target's exact zeros
        trial = majoriser.at(target if fraction == 1 else x + fraction * step)
        gained = fall(majoriser, trial, penalty)
        straight = gained > _STRAIGHT * promised > VALUE_ROUNDING * magnitude
        if majoriser.kinked and fraction == 1 and straight:
            trial = _lengthened(trial, step, penalty)
        return trial, gained

    return backtracked(tried, promised, magnitude)


def backtracked(
    tried: Callable[[float], tuple[Expansion, float]], promised: float, magnitude: float
) -> Accepted | None:
    """``tried`` gives the point at a fraction of a step, and what the objective gains there."""
    fraction = 1.0
    for _ in range(_MOST_BACKTRACKS):
        trial, gained = tried(fraction)
        if gained > _SUFFICIENT_DECREASE * fraction * promised - VALUE_ROUNDING * magnitude:
            return Accepted(trial, fraction)
        fraction *= _share_to_keep(fraction * promised, gained)
    return None


def _share_to_keep(promised: float, gained: float) -> float:
    """The minimum of the parabola with the known slope at 0, and the known values at 0 and 1."""
    shortfall = promised - gained
    if shortfall > 0:
        return min(max(promised / shortfall / 2, _LEAST_KEPT), _MOST_KEPT)
    return _MOST_KEPT  # the parabola has no minimum, or the trial has no value


def _lengthened(majoriser: Expansion, step: Floats, penalty: Penalty) -> Expansion:
    """Between kinks the objective is straighter than its model, so go on while it falls."""
    for doublings in range(_MOST_DOUBLINGS):
        x = majoriser.x + 2**doublings * step
        changes_sign = np.sign(x) != np.sign(majoriser.x)
        if (penalty.stops_at_zero() & changes_sign).any():
            break
        trial = majoriser.at(x)
        if not fall(majoriser, trial, penalty) > 0:
            break
        majoriser = trial
    return majoriser
