"""Proximal Newton steps on a working set, for a smooth function plus the penalty."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hal_cvx._model._common import Floats, Ints
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._memory import require_memory
from hal_cvx._mstep._active_set import DAMPING, ROUNDING_FLOOR, Quadratic, minimise
from hal_cvx._mstep._conjugate import IllConditioned, conjugate_step
from hal_cvx._mstep._penalty import Penalty

_LARGEST_SMOOTH_MATRIX = 500  # a larger Newton system without kinks goes to conjugate gradients
_LARGEST_MATRIX = 3000  # beyond this they are never given up for a factorisation
_LEAST_DAMPING = 1e-6  # as a share of the usual curvature
_FAINT_DAMPING = 1e-15  # lets a step follow a direction that is all but flat
_MANY_STEPS = 20
_NOTHING = 1e-14  # a gain in log posterior


class Optimality(NamedTuple):
    gradient: Floats  # of the smooth part, the ridge included
    scale: Floats  # against which a slope counts as small
    gaps: Floats  # each entry's distance from optimal, on that scale


def optimality(majoriser: Expansion, penalty: Penalty) -> Optimality:
    x, scale = majoriser.x, majoriser.gradient_scale
    if (ceiling := majoriser.gradient_ceiling()) is None:
        gradient = majoriser.gradient
    else:  # safe screening: a zero whose gradient cannot reach its weight stays a zero
        gradient = majoriser.gradient_on((~penalty.holds_at_zero(ceiling, x)).nonzero()[0])
    if penalty.ridge is not None:
        gradient, scale = gradient + penalty.ridge * x, scale + np.sqrt(penalty.ridge)
    return Optimality(gradient, scale, np.abs(penalty.steepest(gradient, x)) / scale)


def descend(
    majoriser: Expansion, penalty: Penalty, tol: float, most: int = 200
) -> Expansion | None:
    """The expansion at a point where the optimality conditions hold, or None if none is reached.

    Where a step proves too long, the next ones are damped, as Levenberg and Marquardt's are.
    """
    vanished = 1e-30 * majoriser.magnitude
    previous, damping, creeping, idle = np.inf, 0.0, 0, 0
    for _ in range(most):
        if creeping == _MANY_STEPS:
            majoriser = majoriser.without_foresight()
        here = optimality(majoriser, penalty)
        residual = here.gaps.max()
        settled = not 0 < damping <= 1  # damping that slows the steps is no sign of rounding
        if residual <= tol or (previous * 0.9 <= residual <= ROUNDING_FLOOR and settled):
            return majoriser
        # An exact fit, or a runaway that the loss will name.
        if majoriser.magnitude < vanished or majoriser.escaped:
            return majoriser
        if not np.isfinite(residual):
            return None
        # A residual that falls slowly is rounding error, or lies along a nearly flat direction.
        slow = residual > previous / 2 and not damping
        creeping, previous = creeping + 1 if slow else creeping * (not damping), residual
        target = _target(majoriser, penalty, here, damping, tol, creeping > 5 or majoriser.definite)
        if slow and target is not None:
            promised = here.gradient @ (majoriser.x - target) - penalty.change(majoriser.x, target)
            nothing = _NOTHING * max(min(majoriser.magnitude, 1.0), 1e-6 * majoriser.magnitude)
            if abs(promised) <= nothing and (idle := idle + 1) > 2:
                return majoriser
        if target is not None and majoriser.exact:
            majoriser, damping = majoriser.at(target), 0.0
        elif target is not None and (
            found := _line_search(majoriser, target, here.gradient, penalty)
        ):
            (majoriser, fraction), ceiling = found, min(100 * damping, 1e6) if damping >= 1 else 1.0
            damping = damping / 30 if fraction == 1 else max(damping, _LEAST_DAMPING) / fraction
            damping = min(damping, ceiling) if damping >= _LEAST_DAMPING else 0.0
        elif damping < 1:
            damping = min(max(1e3 * damping, _LEAST_DAMPING), 1.0)
        else:
            return majoriser if target is not None and residual <= ROUNDING_FLOOR else None
    return None


def exhaust(majoriser: Expansion, penalty: Penalty, enough: float) -> Expansion:
    """Take steps, however small the gradient is, until they promise far less than ``enough``."""
    for _ in range(50):
        here, x = optimality(majoriser, penalty), majoriser.x
        # Conjugate gradients do not see the flat directions that this is meant to find.
        if not 0 < here.gaps.max() < np.inf or np.count_nonzero(x) > _LARGEST_SMOOTH_MATRIX:
            break
        if (target := _target(majoriser, penalty, here, 0.0, 0.0, True)) is None:
            break
        promised = here.gradient @ (x - target) - penalty.change(x, target)
        if promised < 1e-3 * enough:
            return _far_along(majoriser, penalty, target - x, promised, enough)
        found = _line_search(majoriser, target, here.gradient, penalty)
        if found is None or fall(majoriser, found[0], penalty) <= 0:
            break
        majoriser = found[0]
    return majoriser


def _far_along(
    majoriser: Expansion, penalty: Penalty, step: Floats, promised: float, enough: float
) -> Expansion:
    """Where a loss is straight, as in Huber's tails, the model's curvature is only a safeguard.

    So try the point at which the slope alone would gain twice ``enough``.
    """
    if majoriser.exact or majoriser.definite or majoriser.kinked or not promised > 1e-8 * enough:
        return majoriser
    x = majoriser.x + 2 * enough / promised * step
    if penalty.signs is not None and penalty.signs.blocked(x).any():
        return majoriser
    with np.errstate(all="ignore"):
        trial = majoriser.at(x)
        return trial if fall(majoriser, trial, penalty) > enough else majoriser


def fall(majoriser: Expansion, trial: Expansion, penalty: Penalty) -> float:
    """How much lower the majoriser plus the penalty is at the trial."""
    rise = trial.value - majoriser.value + penalty.change(majoriser.x, trial.x)
    if penalty.ridge is not None:
        rise += penalty.ridge @ ((trial.x - majoriser.x) * (trial.x + majoriser.x)) / 2
    return -rise


def _working_set(x: Floats, penalty: Penalty, gaps: Floats) -> Ints:
    """The non-zero cells, and as many again of those that are furthest from optimal."""
    chosen, groups = x != 0, penalty.groups
    waiting = np.where(chosen, 0.0, gaps)
    room = max(10, int(np.count_nonzero(chosen)))
    if np.count_nonzero(waiting) > room:
        penalised = penalty.l1 if groups is None else penalty.l1 + groups.weights
        waiting[(waiting < np.partition(waiting, -room)[-room]) & (penalised > 0)] = 0.0
    chosen |= waiting > 0
    return (chosen if groups is None else groups.total(chosen * 1.0)).nonzero()[0]


def _target(
    majoriser: Expansion, penalty: Penalty, here: Optimality, damping: float, tol: float, flat: bool
) -> Floats | None:
    """The minimiser of the quadratic model on the working set."""
    index = _working_set(majoriser.x, penalty, here.gaps)
    kinks, x, gradient = penalty.kinks_on(index), majoriser.x[index], here.gradient[index]
    added = damping * majoriser.noise[index] ** 2 if damping else np.zeros(len(index))
    if penalty.ridge is not None:
        added += penalty.ridge[index]
    # A large model is solved only as exactly as it is true, or as the tolerance asks.
    residual, target = here.gaps.max(), majoriser.x.copy()
    share = max(
        0.0 if majoriser.exact or len(index) <= 64 else min(10 * residual, 0.1), tol / 2 / residual
    )
    largest = majoriser.largest_matrix
    if len(index) > _LARGEST_SMOOTH_MATRIX and not kinks.stops_at_zero().any():
        largest = min(largest, _LARGEST_SMOOTH_MATRIX)
    if len(index) > largest and kinks.groups is None:
        budget = 30 * (len(index) / largest) ** 3 if len(index) < _LARGEST_MATRIX else np.inf
        with suppress(IllConditioned):
            operator = majoriser.operator(index, added)
            found = conjugate_step(operator, gradient, x, kinks, min(max(share, 1e-6), 0.1), budget)
            target[index] = x if found is None else found
            return None if found is None else target
    if len(index) > 1000:
        reason = f"{len(index):,} coefficients are non-zero. A stronger prior keeps fewer"
        require_memory(24 * len(index) ** 2, reason)
    hessian = majoriser.hessian(index)
    if damping or penalty.ridge is not None:
        hessian[np.diag_indices_from(hessian)] += added
    least = _FAINT_DAMPING if flat else DAMPING
    model = Quadratic(hessian, gradient, x, kinks, here.scale[index], least)
    found = minimise(model, share * residual)
    target[index] = x if found is None else found
    return None if found is None else target


def _line_search(
    majoriser: Expansion, target: Floats, gradient: Floats, penalty: Penalty
) -> tuple[Expansion, float] | None:
    """Shorten the step until the objective falls enough, by Armijo's rule."""
    x, step, fraction = majoriser.x, target - majoriser.x, 1.0
    promised, rounding = gradient @ step + penalty.change(x, target), 1e-13 * majoriser.magnitude
    for _ in range(40):
        trial = majoriser.at(target if fraction == 1 else x + fraction * step)
        rise = -fall(majoriser, trial, penalty)
        if majoriser.kinked and fraction == 1 and rise < 0.9 * promised < -rounding:
            return _onward(trial, step, penalty), 1.0
        if rise < rounding + 1e-4 * fraction * promised:
            return trial, fraction
        # To the minimum of the parabola through what is known, within reason.
        excess = rise - fraction * promised
        fraction *= min(max(-fraction * promised / excess / 2, 0.1), 0.5) if excess > 0 else 0.5
    return None


def _onward(majoriser: Expansion, step: Floats, penalty: Penalty) -> Expansion:
    """Between kinks the objective is straighter than its model, so go on while it falls."""
    for doublings in range(20):
        x = majoriser.x + 2**doublings * step
        if (penalty.stops_at_zero() & (np.sign(x) != np.sign(majoriser.x))).any():
            break
        trial = majoriser.at(x)
        if not fall(majoriser, trial, penalty) > 0:
            break
        majoriser = trial
    return majoriser
