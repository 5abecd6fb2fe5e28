"""Minimising a quadratic plus the penalty, by Newton steps on the current zeros and signs.

This is a primal active-set method: Nocedal and Wright (2006), "Numerical Optimization", chapter 16.
For the lasso, see Osborne, Presnell and Turlach (2000), "A new approach to variable selection in
least squares problems".
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dposv

from hal_cvx._model._common import Floats, Ints
from hal_cvx._mstep._optimality import ROUNDING_FLOOR
from hal_cvx._mstep._penalty import Groups, Penalty

DAMPING = 1e-12  # on a singular Hessian, sends the step along the null space to the next kink
_SPARE_STEPS = 30  # beyond one for each entry; groups need several, since a norm is not quadratic
_SAME_FRACTION = 1e-10  # relative; entries that reach zero this close together do so at once
_MOST_HALVINGS = 30  # down to a billionth of the step
_SMALL_TURN = 0.1  # of a group's length; over such a step its norm is close to its quadratic model


@dataclass(frozen=True)
class Quadratic:
    """``gradient @ d + d @ hessian @ d / 2 + penalty(x)``, with ``d = x - centre``."""

    hessian: Floats
    gradient: Floats
    centre: Floats
    penalty: Penalty
    scale: Floats  # a slope is small relative to this
    damping: float = DAMPING

    def change(self, x: Floats, gradient: Floats, moved: Floats) -> float:
        step = moved - x
        smooth = step @ (gradient + 0.5 * (self.hessian @ step))
        return float(smooth) + self.penalty.change(x, moved)


# Where curvature has underflowed, a step is huge. Its signs still hold, and its end is checked.
@np.errstate(over="ignore", invalid="ignore")
def minimise(problem: Quadratic, tol: float) -> Floats | None:
    """The minimiser, or the best point reached. None if not even one step could be taken."""
    penalty, groups = problem.penalty, problem.penalty.groups
    x, gradient, previous = problem.centre, problem.gradient, np.inf
    for _ in range(_SPARE_STEPS + len(x)):
        slope = penalty.steepest(gradient, x)
        residual = (np.abs(slope) / problem.scale).max()
        only_rounding_is_left = previous / 2 <= residual <= ROUNDING_FLOOR
        if residual <= tol or only_rounding_is_left:
            return x
        if groups is not None and slope[groups.lengths(x) == 0].any():
            moved, previous = _opened(problem, groups, x, slope), np.inf
        else:
            step, previous = newton_step(problem, x, slope), residual
            if step is None:
                break
            moved = _advance(problem, x, gradient, step)
        if moved is None or not np.isfinite(moved).all():  # curvature can underflow
            break
        x, gradient = moved, problem.gradient + problem.hessian @ (moved - problem.centre)
    return None if x is problem.centre else x


def _opened(problem: Quadratic, groups: Groups, x: Floats, slope: Floats) -> Floats | None:
    """Move groups off zero, where the norm has no Hessian, by an exact line search."""
    slope = np.where(groups.lengths(x) == 0, slope, 0.0)
    curvature = groups.total(problem.hessian.diagonal())
    direction = -slope / np.where(curvature > 0, curvature, 1.0)
    bend = direction @ problem.hessian @ direction
    if bend > 0:
        return x - direction * ((slope @ direction) / bend)
    return None


def _curvature(problem: Quadratic, x: Floats, free: Ints) -> Floats:
    """The Hessian of the model and of the groups' norms, on the free entries."""
    hessian, groups = problem.hessian, problem.penalty.groups
    matrix = hessian.copy() if len(free) == len(x) else hessian.take(free, 0).take(free, 1)
    if groups is not None:
        lengths, unit = groups.lengths(x)[free], groups.directions(x)[free]
        bend = groups.weights[free] / np.where(lengths > 0, lengths, np.inf)
        same = groups.labels[free, None] == groups.labels[free]
        matrix += same * bend[:, None] * (np.eye(len(free)) - np.outer(unit, unit))
    matrix.ravel()[:: len(free) + 1] *= 1 + problem.damping
    return matrix


def newton_step(problem: Quadratic, x: Floats, slope: Floats) -> Floats | None:
    """The step to the minimiser with these signs, less entries that would enter the wrong way."""
    entering = (x == 0) & (slope != 0)
    while True:
        free, step = ((x != 0) | entering).nonzero()[0], np.zeros(len(x))
        if not len(free):
            return None
        _, step[free], failed = dposv(_curvature(problem, x, free).T, -slope[free], overwrite_a=1)
        if failed and problem.damping < DAMPING:
            return newton_step(replace(problem, damping=DAMPING), x, slope)
        if failed:
            return None
        if not entering.any():
            return step
        backwards = entering & (step * slope > 0) & problem.penalty.stops_at_zero()
        if not backwards.any():
            return step
        entering &= ~backwards


def _advance(problem: Quadratic, x: Floats, gradient: Floats, step: Floats) -> Floats | None:
    """Take as much of the step as the kinks allow."""
    groups, moved = problem.penalty.groups, x + step
    if groups is None and not (moved * x < 0).any():
        return moved

    # The ratio test: the fraction of the step at which each entry, or its group, reaches zero.
    reaches = np.full(len(x), np.inf)
    inward = problem.penalty.stops_at_zero() & (x * step < 0)
    reaches[inward] = -x[inward] / step[inward]
    if groups is not None:
        radial = groups.total(x * step)
        inward = (groups.weights > 0) & (radial < 0)
        reaches[inward] = np.minimum(reaches[inward], -groups.total(x * x)[inward] / radial[inward])
    first = min(1.0, reaches.min())

    def at(fraction: float) -> Floats:
        return np.where(reaches <= fraction * (1 + _SAME_FRACTION), 0.0, x + fraction * step)

    if first == 1 and (groups is None or _is_small(groups, x, step)):
        return at(1.0)
    # Dropping every entry that crosses zero at once usually pays, and saves many steps.
    if problem.change(x, gradient, at(1.0)) < 0:
        return at(1.0)
    if groups is None:
        return at(first)
    for halvings in range(_MOST_HALVINGS):
        trial = at(first / 2**halvings)
        if problem.change(x, gradient, trial) <= 0:
            return trial
    # A group too short to turn is better closed, and opened again in the right direction.
    return at(first) if first < 1 else None


def _is_small(groups: Groups, x: Floats, step: Floats) -> bool:
    """Whether the norms are so nearly quadratic that a check would see only rounding error."""
    small = groups.lengths(step) <= _SMALL_TURN * groups.lengths(x)
    return bool((small | (groups.weights == 0)).all())
