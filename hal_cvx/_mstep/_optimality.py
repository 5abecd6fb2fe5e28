"""How far a point is from minimising a majoriser plus the penalty, and what a step gains."""

from typing import NamedTuple

import numpy as np

from hal_cvx._model._common import Floats
from hal_cvx._model._expansion import Expansion
from hal_cvx._mstep._penalty import Penalty

# A residual below this that has stopped falling is rounding error. A sum of many terms can lose
# half its digits, and this is a few times the square root of the machine epsilon.
ROUNDING_FLOOR = 1e-7
# Two values of an objective cannot be told apart within this share of the size of its terms.
VALUE_ROUNDING = 1e-13


class Optimality(NamedTuple):
    gradient: Floats  # of the smooth part, the ridge included
    scale: Floats  # against which a slope counts as small
    gaps: Floats  # each entry's distance from optimal, on that scale


def optimality(majoriser: Expansion, penalty: Penalty) -> Optimality:
    """The shortest subgradient, entry by entry. It is zero exactly at a minimiser."""
    x, scale = majoriser.x, majoriser.gradient_scale
    ceiling = majoriser.gradient_ceiling()
    if ceiling is None:
        gradient = majoriser.gradient
    else:  # safe screening: a zero whose gradient cannot reach its weight stays a zero
        gradient = majoriser.gradient_on((~penalty.holds_at_zero(ceiling, x)).nonzero()[0])
    if penalty.ridge is not None:
        gradient = gradient + penalty.ridge * x
        scale = scale + np.sqrt(penalty.ridge)
    return Optimality(gradient, scale, np.abs(penalty.steepest(gradient, x)) / scale)


def kkt_residual(majoriser: Expansion, penalty: Penalty) -> float:
    """The worst breach of the Karush-Kuhn-Tucker conditions, by a slope or by a multiplier."""
    return max(optimality(majoriser, penalty).gaps.max(), majoriser.gaps[0])


def promised_fall(x: Floats, target: Floats, gradient: Floats, penalty: Penalty) -> float:
    """What the step to the target would gain if the smooth part were linear."""
    return gradient @ (x - target) - penalty.change(x, target)


def fall(majoriser: Expansion, trial: Expansion, penalty: Penalty) -> float:
    """How much lower the majoriser plus the penalty is at the trial."""
    rise = trial.value - majoriser.value + penalty.change(majoriser.x, trial.x)
    if penalty.ridge is not None:
        rise += penalty.ridge @ ((trial.x - majoriser.x) * (trial.x + majoriser.x)) / 2
    return -rise
