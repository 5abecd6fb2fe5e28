"""Guessing the limit of EM's steps, to save iterations. A guess counts only if it is downhill."""

import numpy as np

from hal_cvx._em._posterior import EStep, Posterior
from hal_cvx._model._common import Floats
from hal_cvx._mstep._generalised._solution import GeneralisedSolution
from hal_cvx._mstep._newton_solution import NewtonSolution
from hal_cvx._mstep._step import Solution

_LONGEST = 30.0  # in plain EM steps, for steps that do not shrink
_NUDGE = 1e-6  # relative; a forward difference over it keeps about six digits, ample for a guess


def extrapolated(
    posterior: Posterior, trail: list[Floats], current: EStep, solution: Solution | None
) -> EStep | None:
    """The E-step at the guess. ``trail`` has the last points that plain steps went through."""
    step, x = None, trail[-1]
    if posterior.loss.convex and isinstance(solution, NewtonSolution | GeneralisedSolution):
        same_zeros = ((x == 0) == (trail[-2] == 0)).all()
        if same_zeros:
            step = _newton(posterior, current, solution)
    if step is None:
        step = _aitken(trail, posterior.loss.units)
    if step is None:
        return None
    # Only the M-step decides what becomes zero, so no cell may lose over half its length.
    lengths, change = posterior.cells.lengths(x), posterior.cells.lengths(step)
    largest_change = np.max(change / np.where(lengths > 0, lengths, np.inf), initial=0.0)
    share = 1 / max(1.0, 2 * largest_change)
    ahead = posterior.e_step(x + share * step)
    return ahead if ahead.objective <= current.objective else None


def _newton(
    posterior: Posterior, current: EStep, solution: NewtonSolution | GeneralisedSolution
) -> Floats | None:
    """Newton's step on the true objective, whose penalty bends as its weights fall."""
    nudged = [prior.at(solution.x * (1 + _NUDGE)).weights for prior in posterior.priors]
    with np.errstate(invalid="ignore"):  # an infinite weight is that of a zero, which stays
        rates = (np.concatenate(nudged) - current.weights) / _NUDGE
    return solution.second_order_step(current.loss, current.weights, rates)


def _aitken(trail: list[Floats], units: Floats) -> Floats | None:
    """Where EM creeps along a line, the sum of the steps that are still to come.

    They are taken to be a geometric series, as in Aitken (1926), "On Bernoulli's numerical solution
    of algebraic equations".
    """
    if len(trail) < 3:
        return None
    last, before = (trail[-1] - trail[-2]) / units, (trail[-2] - trail[-3]) / units
    overlap = float(last @ before)
    if overlap <= 0:
        return None
    rate = overlap / float(before @ before)
    return rate / max(abs(1 - rate), 1 / _LONGEST) * last * units
