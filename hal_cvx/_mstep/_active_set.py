"""Active-set steps on the quadratic subproblem, which count only if they end at its optimum."""

import numpy as np
from scipy.linalg.lapack import dposv

from hal_cvx._model._common import Floats, Ints, Mask
from hal_cvx._mstep._quadratic import Quadratic

ROUNDING_FLOOR = 1e-7  # a residual below this that has stopped falling is rounding error
_DAMPING = 1e-12  # on a singular Hessian, sends the step along the null space to the next kink


def refine(
    problem: Quadratic, x: Floats, multipliers: Floats, tol: float
) -> tuple[Floats, Floats] | None:
    """Step from ``x`` until the optimality conditions hold, or give up and return None."""
    penalty, rows = problem.penalty, problem.rows
    previous = np.inf
    for _ in range(30 + len(x)):
        gradient = lagrangian = problem.gradient_at(x)
        if rows is not None:
            multipliers = np.where(rows.tight(x), multipliers, 0.0)
            multipliers = np.where(rows.equality, multipliers, np.maximum(multipliers, 0.0))
            lagrangian = gradient + multipliers @ rows.matrix
        slope = penalty.steepest(lagrangian, x)
        residual = (np.abs(slope) / problem.scale).max()
        settled = residual <= tol or previous / 2 <= residual <= ROUNDING_FLOOR
        if settled and (rows is None or not rows.violated(x).any()):
            return x, multipliers
        previous = residual

        if penalty.labels is not None and (opened := _open_cells(problem, x, slope)) is not None:
            x, previous = opened, np.inf
            continue
        found = _newton_step(problem, x, slope, multipliers)
        if found is None:
            return None
        step, multipliers = found
        moved = _advance(problem, x, gradient, step)
        if moved is None:
            return None
        x = moved
    return None


def _open_cells(problem: Quadratic, x: Floats, slope: Floats) -> Floats | None:
    """Move groups off zero, where the norm has no Hessian, by an exact line search."""
    slope = np.where(problem.penalty.lengths(x) == 0, slope, 0.0)
    if not slope.any():
        return None
    curvature = problem.penalty.total(problem.hessian.diagonal())
    direction = -slope / np.where(curvature > 0, curvature, 1.0)
    bend = direction @ problem.hessian @ direction
    return x - direction * ((slope @ direction) / bend if bend > 0 else -1.0)


def _kinked(problem: Quadratic) -> Mask:
    """Entries that must stop at zero rather than pass through it."""
    penalty = problem.penalty
    kinked = penalty.weights > 0
    if penalty.labels is not None:
        kinked &= penalty.total(np.ones(len(kinked))) == 1
    if penalty.signs is not None:
        kinked |= penalty.signs.nonnegative | penalty.signs.nonpositive
    return kinked


def _curvature(problem: Quadratic, x: Floats, free: Ints) -> Floats:
    hessian = problem.hessian
    matrix = hessian.copy() if len(free) == len(x) else hessian.take(free, 0).take(free, 1)
    labels = problem.penalty.labels
    if labels is not None:
        lengths = problem.penalty.lengths(x)[free]
        bend = problem.penalty.weights[free] / np.where(lengths > 0, lengths, np.inf)
        unit = problem.penalty.directions(x)[free]
        same = labels[free, None] == labels[free]
        matrix += same * bend[:, None] * (np.eye(len(free)) - np.outer(unit, unit))
    matrix.ravel()[:: len(free) + 1] *= 1 + _DAMPING
    return matrix


def _newton_step(
    problem: Quadratic, x: Floats, slope: Floats, multipliers: Floats
) -> tuple[Floats, Floats] | None:
    """The step to the minimiser with the current zeros, signs and tight rows."""
    rows = problem.rows
    entering = (x == 0) & (slope != 0)
    tight = None if rows is None else rows.tight(x)
    while True:
        free = ((x != 0) | entering).nonzero()[0]
        step, updated = np.zeros(len(x)), multipliers
        if not len(free):
            return step, updated
        matrix = _curvature(problem, x, free)
        if rows is None or tight is None:
            _, step[free], failed = dposv(matrix.T, -slope[free], overwrite_a=True)
        else:
            kept = np.where(tight, multipliers, 0.0)
            net = (slope - (multipliers - kept) @ rows.matrix)[free]
            normals = rows.matrix[tight][:, free]
            _, solved, failed = dposv(matrix, np.column_stack([-net, normals.T]))
            excess = normals @ solved[:, 0] + (rows.matrix @ x - rows.bound)[tight]
            # Least squares, because tight rows may be dependent or touch only zeros.
            change = np.linalg.lstsq(normals @ solved[:, 1:], excess)[0] if not failed else excess
            step[free] = solved[:, 0] - solved[:, 1:] @ change
            kept[tight] += change
            updated = kept
            step[np.abs(step) <= 1e-12 * _size(problem, x, step)] = 0.0
        if failed:
            return None
        if entering.any() and (backwards := entering & (step * slope > 0) & _kinked(problem)).any():
            entering &= ~backwards
        elif rows is not None and tight is not None and (updated[~rows.equality] < 0).any():
            tight[np.argmin(np.where(rows.equality, 0.0, updated))] = False
        else:
            return step, updated


def _size(problem: Quadratic, x: Floats, step: Floats) -> Floats:
    """The largest entry of a move, in the units of each entry."""
    return ((np.abs(x) + np.abs(step)) * problem.scale).max() / problem.scale


def _advance(problem: Quadratic, x: Floats, gradient: Floats, step: Floats) -> Floats | None:
    """Take as much of the step as the kinks and rows allow."""
    penalty, rows = problem.penalty, problem.rows
    moved = x + step
    if penalty.labels is None and rows is None and not (moved * x < 0).any():
        return moved

    # The fraction of the step at which each entry, or its group, reaches zero.
    reaches = np.full(len(x), np.inf)
    inward = _kinked(problem) & (x * step < 0)
    reaches[inward] = -x[inward] / step[inward]
    if penalty.labels is not None:
        radial = penalty.total(x * step)
        inward = (penalty.weights > 0) & (radial < 0)
        reaches[inward] = np.minimum(
            reaches[inward], -penalty.total(x * x)[inward] / radial[inward]
        )
    first = min(1.0, reaches.min())

    def at(fraction: float) -> Floats:
        return np.where(reaches <= fraction * (1 + 1e-10), 0.0, x + fraction * step)

    if rows is not None:
        rise = rows.matrix @ step
        nearing = ~rows.tight(x) & (rise > 0)
        room = (rows.bound - rows.matrix @ x)[nearing] / rise[nearing]
        moved = at(min(first, room.min(initial=1.0)))
        # A row can hold an entry at zero, but only to rounding error.
        return np.where(np.abs(moved) * problem.scale < 1e-12, 0.0, moved)
    if first == 1 and (penalty.labels is None or _is_small(problem, x, step)):
        return at(1.0)
    # Dropping every entry that crosses zero at once usually pays, and saves many steps.
    if problem.change(x, gradient, at(1.0)) < 0:
        return at(1.0)
    if penalty.labels is None:
        return at(first)
    trials = (at(first / 2**halvings) for halvings in range(30))
    return next((trial for trial in trials if problem.change(x, gradient, trial) <= 0), None)


def _is_small(problem: Quadratic, x: Floats, step: Floats) -> bool:
    """Whether the norms are so nearly quadratic over the step that it needs no check."""
    penalty = problem.penalty
    return bool(
        ((penalty.lengths(step) <= 0.1 * penalty.lengths(x)) | (penalty.weights == 0)).all()
    )
