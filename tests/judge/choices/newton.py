"""The judge's own minimiser: Newton steps with a line search, within bounds if there are any."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear

# A step that promises less than this share of the first value ends the search. It is relative,
# since a user's loss may be in any units.
SETTLED = 1e-9
# Copies and separating columns make the Hessian singular. This share of its trace mends that.
DAMPING = 1e-13
MOST_STEPS = 200  # under separation a step only divides the loss by e
STEP_LENGTHS = 0.5 ** np.arange(40)


def minimise(expand, x, bounds=None):
    """The best point. ``expand(x)`` gives the value, the gradient and a semidefinite Hessian.

    Where there is no minimum, the value at the point returned is the infimum.
    """
    value, gradient, hessian = expand(x)
    negligible = SETTLED * abs(value)
    for _ in range(MOST_STEPS):
        step = _step(x, gradient, hessian, bounds)
        if -gradient @ step <= negligible:
            break
        for length in STEP_LENGTHS:
            trial = expand(x + length * step)
            if trial[0] < value:
                break
        else:
            break
        x, (value, gradient, hessian) = x + length * step, trial
    return x


def _step(x, gradient, hessian, bounds):
    hessian = hessian + (DAMPING * hessian.trace() or 1.0) * np.eye(len(x))
    step = -np.linalg.solve(hessian, gradient)
    if bounds is None:
        return step
    lower, upper = bounds[0] - x, bounds[1] - x
    if np.all((lower <= step) & (step <= upper)):
        return step
    root = cholesky(hessian)
    target = -solve_triangular(root, gradient, trans="T")
    return lsq_linear(root, target, (lower, upper), method="bvls").x
