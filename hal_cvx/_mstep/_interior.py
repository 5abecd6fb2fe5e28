"""Whether the constraints leave any point at which the objective is finite.

A solver sees only the closure of a domain. If the constraints just touch it, as when they force a
matrix under ``log_det`` to be singular, there are points as near to feasible as one likes. So no
solver can prove that none is, and it stalls, or returns one of them.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from hal_cvx._model._common import Expression, InfeasibleError
from hal_cvx._model._convexity import walk

_NO_ROOM = 1e-8  # a margin that the least accurate of our solves cannot tell from none
_CLEARLY = 1e3  # a smaller margin is still real if it is this many times the solve's own error
_ROUNDING = 1e-15  # of the largest entry; the least error that a margin can have
_NEAR_EDGE = 1e-5  # of the largest entry, or of 1; a stalled solver gets well within this

# From an objective and constraints to whether an accurate minimum was found.
Minimise = Callable[[Expression, list[Any]], bool]


def barriers(objective: Expression) -> list[tuple[Expression, bool]]:
    """What must be strictly positive for a finite objective, and whether as a matrix."""
    found = []
    for node in walk(objective):
        if isinstance(node, cp.log_det | cp.tr_inv):
            found.append((node.args[0], True))
        elif isinstance(node, cp.log1p):
            found.append((1 + node.args[0], False))
        elif isinstance(node, cp.log) or (isinstance(node, cp.Power) and node.p.value < 0):
            found.append((node.args[0], False))
    return [(each, matrix) for each, matrix in found if each.variables() and each.is_concave()]


def is_near_edge(positive: list[tuple[Expression, bool]]) -> bool:
    """At the variables' present values."""
    return any(least < _NEAR_EDGE * max(size, 1.0) for least, size in _extremes(positive))


def require_interior(
    positive: list[tuple[Expression, bool]], constraints: list[Any], minimise: Minimise
) -> None:
    """Raise if the widest margin that the constraints allow is none. Variables are overwritten."""
    margin = cp.Variable(name="margin")
    inside = [
        each >> margin * np.eye(each.shape[0]) if matrix else each >= margin
        for each, matrix in positive
    ]
    if not minimise(-margin, [*constraints, *inside, margin <= 1]):
        return
    least, sizes = zip(*_extremes(positive), strict=True)
    if margin.value > _NO_ROOM * max(*sizes, 1.0) or margin.value > 0.5:
        return
    with np.errstate(all="ignore"):
        errors = [np.max(each.violation()) for each in constraints if each.size]
    if min(least) <= _CLEARLY * max([_ROUNDING * max(sizes), *errors]):
        what = "matrix that must be positive definite is singular"
        if not any(matrix for _, matrix in positive):
            what = "value that must be positive is not"
        raise InfeasibleError(
            "The constraints are infeasible: no point satisfies them all with a finite loss, "
            f"because wherever they hold, a {what}. Remove them one at a time to find the conflict."
        )


def _extremes(positive: list[tuple[Expression, bool]]) -> list[tuple[float, float]]:
    """The least entry or eigenvalue of each, and the largest size."""
    values = [np.linalg.eigvalsh(each.value) if matrix else each.value for each, matrix in positive]
    return [(float(np.min(each)), float(np.max(np.abs(each)))) for each in values]
