"""The proximal Newton method on a working set, for a smooth function plus the penalty.

Each step minimises a quadratic model of the smooth part plus the exact penalty, and then searches
along the line to that point: Lee, Sun and Saunders (2014), "Proximal Newton-type methods for
minimizing composite functions". Optimality is judged on every entry, in the working set or not.
"""

from contextlib import suppress

import numpy as np

from hal_cvx._model._common import Floats, Ints
from hal_cvx._model._expansion import Expansion
from hal_cvx._model._local import made_definite
from hal_cvx._model._memory import require_memory
from hal_cvx._mstep._active_set import DAMPING, Quadratic, minimise
from hal_cvx._mstep._conjugate import IllConditioned, conjugate_step
from hal_cvx._mstep._line_search import line_search
from hal_cvx._mstep._optimality import ROUNDING_FLOOR, Optimality, optimality, promised_fall
from hal_cvx._mstep._penalty import Penalty
from hal_cvx._mstep._safeguards import Damping, Progress

MOST_STEPS = 200  # far more than a problem that has a minimum should need
_VANISHED = 1e-30  # of the loss at the start: the square of residuals that are all rounding error
_FEWEST_NEWCOMERS = 10  # so that an empty working set does not grow one entry at a time
_FAINT_DAMPING = 1e-15  # lets a step follow a direction that is all but flat

# How exactly the model is solved, as a share of the present residual.
_LARGEST_SOLVED_IN_FULL = 64  # entries; up to here accuracy is cheaper than another step
_FORCING = 10  # a share in proportion to the residual keeps the convergence quadratic
_ROUGHEST = 0.1  # every step should gain a digit
_FINEST_CONJUGATE = 1e-6  # beyond this, a fresh Newton step is worth more than further iterations

# Whether its Hessian is formed.
LARGEST_SMOOTH_MATRIX = 500  # a larger Newton system without kinks goes to conjugate gradients
_LARGEST_MATRIX = 3000  # beyond this they are never given up for a factorisation
_ITERATIONS_PER_FACTORISATION = 30  # at the order where the two break even; it grows as the cube
_LARGEST_UNCHECKED_MATRIX = 1000  # up to here the memory is not worth asking about
_BYTES_PER_ENTRY = 24  # the Hessian and two working copies


def descend(
    majoriser: Expansion, penalty: Penalty, tol: float, most: int = MOST_STEPS
) -> Expansion | None:
    """The expansion at a point where the optimality conditions hold, or None if none is reached.

    It also ends where rounding error allows no better, at an exact fit, and at a runaway, which
    the loss will name.
    """
    if not np.isfinite(majoriser.value):  # outside the domain, no slope means anything
        return None
    vanished = _VANISHED * majoriser.magnitude
    damping, progress = Damping(), Progress()
    for _ in range(most):
        if progress.just_stalled:
            majoriser = majoriser.without_foresight()

        # 1. Check convergence.
        here = optimality(majoriser, penalty)
        residual = here.gaps.max()
        if residual <= tol or progress.only_rounding_is_left(residual, damping):
            return majoriser
        exact_fit = majoriser.magnitude < vanished
        if exact_fit or majoriser.escaped:
            return majoriser
        if not np.isfinite(residual):
            return None
        progress.record_residual(residual, damping)

        # 2. Minimise the quadratic model.
        follow_flat = progress.looks_flat or majoriser.definite
        target = model_minimiser(majoriser, penalty, here, damping.share, tol, follow_flat)
        if target is None:
            if not damping.can_rise:
                return None
            damping.after_failure()
            continue
        if progress.slow:
            promised = promised_fall(majoriser.x, target, here.gradient, penalty)
            progress.record_promise(promised, majoriser.magnitude)
            if progress.nothing_to_gain:
                return majoriser

        # 3. Search along the line, unless the model is the function itself.
        if majoriser.exact:
            majoriser, damping = majoriser.at(target), Damping()
            continue
        accepted = line_search(majoriser, target, here.gradient, penalty)

        # 4. Adapt the damping to how far the model could be trusted.
        if accepted is not None:
            majoriser = accepted.majoriser
            damping.after_step(accepted.fraction)
        elif damping.can_rise:
            damping.after_failure()
        elif residual <= ROUNDING_FLOOR:
            return majoriser
        else:
            return None
    return None


def model_minimiser(
    majoriser: Expansion,
    penalty: Penalty,
    here: Optimality,
    damping: float,
    tol: float,
    follow_flat: bool,
) -> Floats | None:
    """The minimiser of the damped quadratic model on the working set, or None if none is found."""
    index = _working_set(majoriser.x, penalty, here.gaps)
    kinks, x, gradient = penalty.kinks_on(index), majoriser.x[index], here.gradient[index]
    added = damping * majoriser.noise[index] ** 2 if damping else np.zeros(len(index))
    if penalty.ridge is not None:
        added += penalty.ridge[index]
    residual = here.gaps.max()
    share = _forcing_term(majoriser, len(index), residual, tol)

    budget = _conjugate_budget(majoriser, kinks, len(index))
    if budget:
        with suppress(IllConditioned):
            operator = majoriser.operator(index, added)
            accuracy = min(max(share, _FINEST_CONJUGATE), _ROUGHEST)
            found = conjugate_step(operator, gradient, x, kinks, accuracy, budget)
            return _placed(found, index, majoriser.x)

    if len(index) > _LARGEST_UNCHECKED_MATRIX:
        reason = f"{len(index):,} coefficients are non-zero. A stronger prior keeps fewer"
        require_memory(_BYTES_PER_ENTRY * len(index) ** 2, reason)
    hessian = majoriser.hessian(index)
    if damping or penalty.ridge is not None:
        hessian[np.diag_indices_from(hessian)] += added
    if majoriser.indefinite:
        hessian = made_definite(hessian, majoriser.noise[index])
    least_damping = _FAINT_DAMPING if follow_flat else DAMPING
    model = Quadratic(hessian, gradient, x, kinks, here.scale[index], least_damping)
    return _placed(minimise(model, share * residual), index, majoriser.x)


def _working_set(x: Floats, penalty: Penalty, gaps: Floats) -> Ints:
    """The non-zero cells, and as many again of those that are furthest from optimal."""
    chosen, groups = x != 0, penalty.groups
    waiting = np.where(chosen, 0.0, gaps)
    room = max(_FEWEST_NEWCOMERS, int(np.count_nonzero(chosen)))
    if np.count_nonzero(waiting) > room:
        weights = penalty.l1 if groups is None else penalty.l1 + groups.weights
        outranked = waiting < np.partition(waiting, -room)[-room]
        waiting[outranked & (weights > 0)] = 0.0  # an unpenalised entry never waits
    chosen |= waiting > 0
    if groups is None:
        return chosen.nonzero()[0]
    return groups.total(chosen * 1.0).nonzero()[0]


def _forcing_term(majoriser: Expansion, size: int, residual: float, tol: float) -> float:
    """The share of the residual that the model's solution may leave.

    A large model is solved only as exactly as it is true, or as the tolerance asks: Dembo,
    Eisenstat and Steihaug (1982), "Inexact Newton methods".
    """
    untrue = 0.0
    if not majoriser.exact and size > _LARGEST_SOLVED_IN_FULL:
        untrue = min(_FORCING * residual, _ROUGHEST)
    return max(untrue, tol / 2 / residual)


def _conjugate_budget(majoriser: Expansion, kinks: Penalty, size: int) -> float:
    """How many conjugate-gradient iterations to try before the Hessian is factorised instead."""
    break_even = majoriser.largest_matrix
    if size > LARGEST_SMOOTH_MATRIX and not kinks.stops_at_zero().any():
        break_even = min(break_even, LARGEST_SMOOTH_MATRIX)
    if majoriser.indefinite:  # conjugate gradients stop at the first negative curvature
        break_even = _LARGEST_MATRIX
    if size <= break_even or kinks.groups is not None:
        return 0.0
    if size >= _LARGEST_MATRIX:
        return np.inf
    return _ITERATIONS_PER_FACTORISATION * (size / break_even) ** 3


def _placed(entries: Floats | None, index: Ints, x: Floats) -> Floats | None:
    """A copy of ``x`` with these entries on the working set."""
    if entries is None:
        return None
    target = x.copy()
    target[index] = entries
    return target
